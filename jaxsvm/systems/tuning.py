"""The one tuning loop: try a method's settings on dev data, and refit with the best."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from absl import logging
from jaxtyping import Float, Int

from jaxsvm.data.speech import Speech
from jaxsvm.language.inventory import fold
from jaxsvm.parallel import runner
from jaxsvm.report.errors import count_errors
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.model import Decoded, Model, plan_of
from jaxsvm.systems.search import decoding
from jaxsvm.systems.training_lattices import LatticeBatch, training_lattices

Settings = dict[str, Any]
Errors = Int[np.ndarray, " utterance"]

_LANGUAGE_SCALES = (6.0, 8.0, 10.0, 12.0, 15.0, 18.0, 22.0, 27.0)
_WORD_PENALTIES = (-200, -150, -110, -85, -65, -50, -35, -20, -10, 0, 10, 20, 35)
# A large vocabulary is more sensitive, and a beam leaves no paths for distant settings.
_FINE_GRID = (
  (6.0, 8.0, 10.0, 12.0, 14.0, 16.0, 18.0, 21.0),
  (-85, -65, -45, -35, -25, -15, -5, 0, 10),
)
# How far, in grid steps, a setting's errors are shared with its neighbours.
_SMOOTHING = 0.8
# The errors that a setting must save for each grid step away from the default.
_ERRORS_PER_STEP = 0.1
# A gain counts as evidence only past this many of its standard errors.
_STANDARD_ERRORS = 2.0


def tune_and_refit(
  job: Job,
  default: Settings,
  tune: Callable[[Part, Speech], tuple[Settings, Model]],
  fit: Callable[[Part, Settings], Model],
) -> Model:
  """Trains a method. Speakers that were split off for tuning rejoin for a last fit.

  Args:
    job: The data.
    default: The settings if there is no dev data.
    tune: Trains on a part, and returns the best settings on dev speech and their model.
    fit: Trains on a part with given settings.
  """
  if not job.dev:
    return fit(job.final, default)
  if not job.holds_out:
    return tune(job.trial, job.dev)[1]
  settings = job.checkpoints.once("settings", lambda: tune(job.trial, job.dev)[0])
  return fit(job.final, settings)


def search(
  grid: Mapping[str, Sequence[Any]], default: Settings, errors: Callable[..., Errors]
) -> Settings:
  """The settings that `best_supported` picks, given `errors(**settings)` for each."""
  points = [dict(zip(grid, values)) for values in itertools.product(*grid.values())]
  table = np.reshape([errors(**x) for x in points], [*map(len, grid.values()), -1])
  usual = tuple(
    list(values).index(default[name]) if default[name] in values else 0
    for name, values in grid.items()
  )
  best, totals = runner.agreed(best_supported(table, usual)), table.sum(-1)
  settings = {name: grid[name][index] for name, index in zip(grid, best)}
  logging.debug("Dev errors by %s:\n%s", " and ".join(grid), totals)
  listed = ", ".join(f"{name} {value}" for name, value in settings.items())
  if best == usual:
    logging.info("Kept %s: %d dev errors", listed, totals[best])
  else:
    logging.info(
      "Chose %s: %d dev errors, from %d", listed, totals[best], totals[usual]
    )
  return settings


def least_gain(before: Errors, after: Float[np.ndarray, "*grid utterance"]) -> Any:
  """A lower confidence bound on the errors saved: above 0 only if the gain is clear."""
  differences = before - np.asarray(after, float)
  standard_error = np.sqrt(np.square(differences).sum(-1))
  return differences.sum(-1) - _STANDARD_ERRORS * standard_error


def best_supported(
  errors: Float[np.ndarray, "*grid utterance"], default: tuple[int, ...]
) -> tuple[int, ...]:
  """The point with the highest `least_gain` over the default, if any is above 0.

  A point that beats its neighbours loses half of its lead, which may be luck.
  """
  totals = errors.sum(-1, dtype=float)
  smooth = scipy.ndimage.gaussian_filter(totals, _SMOOTHING, mode="nearest")
  bounds = least_gain(errors[default], errors) - np.maximum(smooth - totals, 0) / 2
  if not bounds.max() > 0:
    return default
  return tuple(map(int, np.unravel_index(bounds.argmax(), bounds.shape)))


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


@functools.lru_cache(maxsize=2**16)
def _errors(reference: tuple[str, ...], hypothesis: tuple[str, ...]) -> int:
  return count_errors([*map(fold, reference)], [*map(fold, hypothesis)]).errors


def word_errors(speech: Speech, hypotheses: Iterable[Sequence[str]]) -> Errors:
  """The errors in each hypothesis, whatever its letter case."""
  references = (tuple(recording.words or ()) for recording in speech)
  return np.array(list(map(_errors, references, map(tuple, hypotheses))), int)


def decoded_errors(model: Model, speech: Speech, decoded: Iterable[Decoded]) -> Errors:
  """The errors in each of a model's results."""
  return word_errors(speech, (model.words(x.segments) for x in decoded))


def tune_search(model: Model, dev: Speech) -> Model:
  """Sets the language model's scale and the insertion penalty, on dev lattices.

  Lattices only estimate a setting's errors, and the best of a hundred may be luck. So
  with the exact search, whose grid is wide, it must also win clearly in a new search.
  """
  if model.search.isolated:
    return model
  chunks = training_lattices(model.replace(rescorer=None), dev, align=False)
  if not (decoded := list(itertools.chain(*chunks))):
    return model
  speech = [x.recording for x in decoded]
  batch = LatticeBatch([x.lattice for x in decoded])
  tuned = tune_on_lattices(model, speech, batch, batch.join("acoustic"))
  usual = model.with_search(**_search_grid(model)[1])
  if plan_of(model).large_vocabulary or tuned.search == usual.search:
    return tuned
  before, after = (
    decoded_errors(x, speech, decoding.first_pass(x.replace(rescorer=None), speech))
    for x in (usual, tuned)
  )
  if runner.agreed(bool(least_gain(before, after) > 0)):
    return tuned
  logging.info(
    "Decoded afresh, that makes %d dev errors against %d, so it is not used",
    after.sum(),
    before.sum(),
  )
  return usual


def tune_on_lattices(
  model: Model, speech: Speech, batch: LatticeBatch, acoustic: Float[np.ndarray, " arc"]
) -> Model:
  """`tune_search`, given the lattices and the model's score for each of their arcs."""
  language = batch.join("language")

  def errors(language_scale: float, word_penalty: float) -> Errors:
    scores = acoustic + language_scale * language + word_penalty * (batch.words >= 0)
    return word_errors(speech, batch.hypotheses(scores))

  return model.with_search(**search(*_search_grid(model), errors))


def _search_grid(model: Model) -> tuple[dict[str, list[float]], Settings]:
  """The settings to try, and those of them that are nearest to the model's."""
  scale = model.search.language_scale
  is_large = plan_of(model).large_vocabulary
  scales, penalties = _FINE_GRID if is_large else (_LANGUAGE_SCALES, _WORD_PENALTIES)
  tried = [*scales] if model.language else [scale]
  grid = {"language_scale": tried, "word_penalty": [*map(float, penalties)]}
  nearest = min(tried, key=lambda x: abs(x - scale))
  usual = min(penalties, key=lambda x: abs(x - model.search.word_penalty))
  return grid, {"language_scale": nearest, "word_penalty": float(usual)}
