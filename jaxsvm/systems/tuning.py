"""Chooses settings on dev data, without chasing its noise."""

import itertools
from collections.abc import Iterable, Sequence

import jax
import numpy as np
import scipy.ndimage
from absl import logging
from jaxtyping import Float, Int

from jaxsvm import lattice as lattices
from jaxsvm.data.speech import Speech
from jaxsvm.language.inventory import fold
from jaxsvm.report.errors import count_errors
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.search import decoding

_LANGUAGE_SCALES = (6.0, 8.0, 10.0, 12.0, 15.0, 18.0, 22.0, 27.0)
_WORD_PENALTIES = (-200, -150, -110, -80, -55, -35, -20, -10, 0, 10, 20, 35)
# How far, in grid steps, a setting's errors are shared with its neighbours.
_SMOOTHING = 0.8
# The errors that a setting must save for each grid step away from the default.
_ERRORS_PER_STEP = 0.1


def word_errors(
  speech: Speech, hypotheses: Iterable[Sequence[str]]
) -> Int[np.ndarray, " utterance"]:
  """The errors in each hypothesis, whatever its letter case."""
  return np.array(
    [
      count_errors([*map(fold, x.words or ())], [*map(fold, words)]).errors
      for x, words in zip(speech, hypotheses)
    ]
  )


def decoded_errors(
  model: Model, speech: Speech, decoded: Iterable[Decoded]
) -> Int[np.ndarray, " utterance"]:
  """The errors in each of a model's results."""
  return word_errors(speech, (model.words(x.segments) for x in decoded))


def choose(
  errors: Float[np.ndarray, "*grid"],
  default: Sequence[int],
  caution: float = _ERRORS_PER_STEP,
) -> tuple[int, ...]:
  """The best point of a smoothed grid of error counts; near ties go to the default."""
  smooth = scipy.ndimage.gaussian_filter(
    np.asarray(errors, float), _SMOOTHING, mode="nearest"
  )
  steps = sum(abs(axis - at) for axis, at in zip(np.indices(smooth.shape), default))
  best = np.unravel_index((smooth + caution * steps).argmin(), smooth.shape)
  return tuple(map(int, best))


def tune_search(model: Model, dev: Speech) -> Model:
  """Sets the language model's scale and the word penalty, by rescoring dev lattices."""
  search = model.search
  if search.isolated or not dev:
    return model
  decoded = decoding.first_pass(model, dev, lattices=True)
  found = [(x, y.lattice) for x, y in zip(dev, decoded) if y.lattice is not None]
  if not found:
    return model
  dev, graphs = [x for x, _ in found], [y for _, y in found]
  packed = lattices.pack(graphs)
  acoustic = packed.join([x.acoustic for x in graphs], np.float32)
  language = packed.join([x.language for x in graphs], np.float32)
  spoken = packed.join([x.word >= 0 for x in graphs], np.float32)
  on_device = jax.device_put(packed)

  def errors(scale: float, penalty: float) -> int:
    best = lattices.viterbi(on_device, acoustic + scale * language + penalty * spoken)
    paths = map(np.flatnonzero, packed.split(best.on_path))
    return word_errors(dev, map(lattices.Lattice.words, graphs, paths)).sum()

  scales = _LANGUAGE_SCALES if model.language else (search.language_scale,)
  grid = np.reshape(
    list(itertools.starmap(errors, itertools.product(scales, _WORD_PENALTIES))),
    (len(scales), -1),
  )
  nearest = np.abs(np.subtract(scales, search.language_scale)).argmin()
  row, column = choose(grid, (int(nearest), _WORD_PENALTIES.index(0)))
  scale, penalty = scales[row], float(_WORD_PENALTIES[column])
  logging.info(
    "LM scale %g and word penalty %g: %d dev errors", scale, penalty, grid[row, column]
  )
  return model.with_search(language_scale=scale, word_penalty=penalty)
