"""Keeps training lattices on disk, so that later runs and other methods share them."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator

import numpy as np

from jaxsvm.data.speech import Speech, checksums
from jaxsvm.formats.files import StrPath
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import Lattice
from jaxsvm.systems import storage
from jaxsvm.systems.model import Model

# A recording's lattice, if it has a path, and the alignment of its transcript.
Found = tuple[Lattice | None, list[Segment]]

_FOLDER: contextvars.ContextVar[StrPath | None] = contextvars.ContextVar(
  "lattice folder", default=None
)


@contextlib.contextmanager
def kept_in(cache: StrPath | None) -> Iterator[None]:
  """Within this, training and tuning keep their lattices in `cache`/lattices."""
  token = _FOLDER.set(cache and os.path.join(cache, "lattices"))
  try:
    yield
  finally:
    _FOLDER.reset(token)


def once(
  model: Model, speech: Speech, kind: object, compute: Callable[[], list[Found]]
) -> list[Found]:
  """What `compute` gave for the same model, speech and `kind`, or else its result.

  Only a pruned search is slow enough to be worth the disk.
  """
  if not (_FOLDER.get() and model.is_pruned) or model.scorer.generative.layers:
    return compute()
  decisive = model.replace(method="", speakers=(), curves={}, verbatim=False)
  decisive = decisive.replace(calibration=None, plan=None)
  parts = storage.contents(decisive), [x.words for x in speech], checksums(speech)
  key = storage.fingerprint(*parts, [x.noise for x in speech], kind)
  rows = storage.Checkpoints(_FOLDER.get(), key).once(
    key[:32], lambda: tuple(map(_packed, compute()))
  )
  return [_unpacked(model, *row) for row in rows]


def _packed(found: Found) -> tuple:
  lattice, reference = found
  table = np.array([(x.word, x.start, x.end, x.tag) for x in reference], np.int64)
  fields = lattice and tuple(lattice._replace(vocabulary=()))
  return fields, table, np.array([x.score for x in reference])


def _unpacked(
  model: Model, fields: tuple | None, table: np.ndarray, scores: np.ndarray
) -> Found:
  reference = [
    Segment._make([*x, y, None]) for x, y in zip(table.tolist(), scores.tolist())
  ]
  if fields is None:
    return None, reference
  return Lattice._make(fields)._replace(vocabulary=model.inventory.words), reference
