"""The lattices of a training set, ready to be rescored under any Gaussians."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from jaxsvm import discriminative, hmm
from jaxsvm.data.speech import Speech, report_skipped
from jaxsvm.discriminative import Criterion, SignedMoments
from jaxsvm.discriminative.contrast import Contrast, arc_frames
from jaxsvm.language.inventory import Inventory
from jaxsvm.lattice import NO_WORD, Lattice
from jaxsvm.systems import tuning
from jaxsvm.systems.methods.discriminative.fixed_paths import FixedPaths
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment, decoding

# Emission scores and occupancies are held for about this many frames at a time.
_CHUNK_FRAMES = 300_000
_EXPECTED_PASSES = 10
# A word that only a longer n-gram allows must stay possible.
_LEAST_UNIGRAM = -30.0

_value_and_slopes = jax.jit(jax.value_and_grad(discriminative.objective, argnums=2))


def homophones(inventory: Inventory) -> Int[np.ndarray, " word+1"]:
  """For each word, the first that a shared pronunciation links it to; then -1."""
  first: dict[tuple[int, ...], int] = {}
  links = np.array(
    [(x, first.setdefault(y, x)) for x, y in inventory.pronunciations if x != NO_WORD]
  )
  shape = (len(inventory.words),) * 2
  group = csgraph.connected_components(
    sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape), directed=False
  )[1]
  return np.r_[np.unique(group, return_index=True)[1][group], NO_WORD]


def _phone_of_pdf(inventory: Inventory) -> Int[np.ndarray, " pdf"]:
  """Pauses come last and in reverse, so a state that they share counts as silence."""
  phones = np.zeros(inventory.unit_pdfs.max() + 2, int)
  for phone in reversed(range(len(inventory.phones))):
    phones[inventory.unit_pdfs[np.unique(inventory.units[:, phone])]] = phone
  return phones[:-1]


def _contrasts(model: Model, speech: Speech) -> list[Contrast | None]:
  """Decodes and aligns, rescores with the unigram, and takes homophones as one word."""
  unigram = np.r_[model.network.grammar.unigram.clip(min=_LEAST_UNIGRAM), 0]
  sounds_like = homophones(model.inventory)

  def rescored(x: Lattice) -> Lattice:
    return x._replace(language=unigram[x.word], word=sounds_like[x.word])

  def contrast(lattice: Lattice | None, segments: list) -> Contrast | None:
    if not segments:
      return None
    path = alignment.path_lattice(model, segments)
    return discriminative.split_lattice(rescored(lattice or path), rescored(path))

  decoded = decoding.first_pass(model, speech, lattices=True)
  paths = [x.segments for x in decoded]  # One that is right is its own alignment.
  wrong = np.flatnonzero(tuning.decoded_errors(model, speech, decoded)).tolist()
  for index, path in zip(wrong, alignment.align(model, [speech[i] for i in wrong])):
    paths[index] = path
  return [contrast(x.lattice, y) for x, y in zip(decoded, paths)]


class _Chunk:
  """The packed lattices of some recordings, and the state paths of their arcs."""

  def __init__(
    self, model: Model, speech: Speech, contrasts: list[Contrast], passes: int
  ) -> None:
    packed = discriminative.pack_contrasts(contrasts, model.frame_seconds)

    def stretches(index: int, x: Lattice) -> np.ndarray:
      return np.c_[
        np.full(x.num_arcs, index), *arc_frames(x, model.frame_seconds), x.tag
      ]

    arcs = packed.join(
      [[stretches(i, x) for x in y[:2]] for i, y in enumerate(contrasts)]
    )
    truth = np.vstack([stretches(i, x.alignment) for i, x in enumerate(contrasts)])
    self._timed = np.flatnonzero(arcs[:, 2] > arcs[:, 1])
    rows = np.vstack([arcs[self._timed], truth[truth[:, 2] > truth[:, 1]]])
    self._paths, self._stretches = FixedPaths(model, speech, rows, passes), len(rows)

    # What does not change: the transitions, the language model and the word penalty.
    search = model.search
    self._fixed = packed.join(
      [[_total(x, search.language_scale) for x in y[:2]] for y in contrasts]
    )
    self._fixed -= self._on_arcs(self._paths.scores(model.hmms.gaussians))
    wrong = self._paths.mismatches(
      _phone_of_pdf(model.inventory), np.arange(len(self._timed), len(rows))
    )
    self._wrong = self._on_arcs(wrong) * (packed.lattices.owner % 2)
    # Every path of an utterance has the same frames, so a score per frame comes off all
    # alike. That leaves small totals, whose differences float32 can hold.
    rates = [
      x.alignment.acoustic.sum() / len(y.features) for x, y in zip(contrasts, speech)
    ]
    self._fixed -= np.array(rates)[arcs[:, 0]] * (arcs[:, 2] - arcs[:, 1])
    self.contrasts = jax.device_put(packed)

  def scores(
    self, gaussians: hmm.Gaussians, scale: float, boost: float = 0.0
  ) -> Float[np.ndarray, " arc"]:
    total = self._fixed + self._on_arcs(self._paths.scores(gaussians))
    return (scale * total + boost * self._wrong).astype(np.float32)

  def statistics(
    self, hmms: hmm.HmmSet, slopes: Float[np.ndarray, " arc"]
  ) -> SignedMoments:
    weights = np.pad(slopes[self._timed], (0, self._stretches - len(self._timed)))
    return self._paths.statistics(hmms, weights)

  def _on_arcs(
    self, values: Float[np.ndarray, " stretch"]
  ) -> Float[np.ndarray, " arc"]:
    spread = np.zeros(len(self._fixed))
    spread[self._timed] = values[: len(self._timed)]
    return spread


def _total(lattice: Lattice, language_scale: float) -> Float[np.ndarray, " arc"]:
  """The decoder's score. An arc that the language model forbids stays forbidden."""
  allowed = np.isfinite(lattice.language)
  language = np.where(allowed, lattice.language, 0)
  total = lattice._replace(language=language_scale * language).scores(1.0)
  return np.where(allowed, total, -np.inf)


class TrainingLattices:
  """Numerator and denominator lattices, made once and shared by every criterion.

  An arc scores scale x (acoustic + word penalty + LM scale x unigram), so that the best
  path is the same at any scale. Its state path stays that of the starting model.
  """

  def __init__(self, model: Model, speech: Speech, beam: float) -> None:
    """Nothing is decoded until it is needed. `beam` is as in `Search`."""
    self.model, self._speech, self._beam = model, speech, beam

  def statistics(
    self, gaussians: hmm.Gaussians, criterion: Criterion, scale: float, boost: float
  ) -> tuple[float, SignedMoments]:
    """The objective, and the statistics of its gradient divided by `scale`.

    `boost` is added to a competitor's score for each frame in the wrong phone.
    """
    hmms, results = self.model.hmms._replace(gaussians=gaussians), []
    for chunk in self._chunks:
      scores = chunk.scores(gaussians, scale, boost)
      value, slopes = _value_and_slopes(criterion, chunk.contrasts, scores)
      results.append((float(value), chunk.statistics(hmms, np.asarray(slopes))))
      results = [jax.tree.map(lambda *x: sum(x), *results)]
    value, statistics = results[0]
    return value, jax.tree.map(np.float32, statistics)

  def separations(
    self, gaussians: hmm.Gaussians, scale: float
  ) -> Float[np.ndarray, " utterance"]:
    """Each utterance's separation measure."""
    scored = self._scored(gaussians, scale)
    return np.concatenate(list(itertools.starmap(discriminative.separation, scored)))

  def frame_posteriors(
    self, gaussians: hmm.Gaussians, scale: float
  ) -> Float[np.ndarray, " frame"]:
    """The transcript's posterior at each frame of the corpus."""
    parts = []
    for contrasts, scores in self._scored(gaussians, scale):
      local = discriminative.local_separation(contrasts, contrasts.frames, scores)
      parts.append(np.asarray(local.posterior).repeat(contrasts.frames.weight))
    return np.concatenate(parts)

  def _scored(
    self, gaussians: hmm.Gaussians, scale: float
  ) -> Iterator[tuple[Any, Any]]:
    return ((x.contrasts, x.scores(gaussians, scale)) for x in self._chunks)

  @functools.cached_property
  def _chunks(self) -> list[_Chunk]:
    model, speech = self.model.with_search(beam=self._beam), self._speech
    count = math.ceil(sum(len(x.features) for x in speech) / _CHUNK_FRAMES)
    size, passes = math.ceil(len(speech) / count), _EXPECTED_PASSES if count == 1 else 1
    chunks = []
    skipped: dict[str, str] = {}
    for first in range(0, len(speech), size):
      part = speech[first : first + size]
      found = list(zip(part, _contrasts(model, part)))
      skipped |= {
        x.id: f"{x.id}: the model cannot produce its transcript"
        for x, y in found
        if not y
      }
      if usable := [(x, y) for x, y in found if y]:
        recordings, contrasts = zip(*usable)
        chunks.append(_Chunk(model, recordings, list(contrasts), passes))
    report_skipped(skipped, len(speech))
    return chunks
