"""The one rule for choosing settings by held-out errors, with the start as a candidate.

The setting to beat is a method's usual one or, if that makes more errors than the
starting model, the starting model. Another takes its place only by a clear gain.
"""

import dataclasses
import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy
from absl import logging
from jaxtyping import Float, Int

from jaxsvm.data import splits
from jaxsvm.data.speech import Speech, total_words
from jaxsvm.language.inventory import fold
from jaxsvm.parallel import runner
from jaxsvm.report.errors import count_errors
from jaxsvm.report.significance import Interval, paired_bootstrap
from jaxsvm.systems.adaptation import vts
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.model import Decoded, Model, plan_of
from jaxsvm.systems.search import decoding
from jaxsvm.systems.training_lattices import LatticeBatch, training_lattices

Settings = dict[str, Any]
Grid = Mapping[str, Sequence[Any]]
Errors = Int[np.ndarray, " utterance"]
# A fold's errors under the start, and what counts them under a method's settings.
Counted = tuple[Errors, Callable[..., Errors]]

UNMEASURED = "No speech was held out, so the settings are the usual ones, unmeasured."
_LANGUAGE_SCALES = (6.0, 8.0, 10.0, 12.0, 15.0, 18.0, 22.0, 27.0)
_WORD_PENALTIES = (-200, -150, -110, -85, -65, -50, -35, -20, -10, 0, 10, 20, 35)
# A large vocabulary is more sensitive, and a beam leaves no paths for distant settings.
_FINE_GRID = (
  (6.0, 8.0, 10.0, 12.0, 14.0, 16.0, 18.0, 21.0, 25.0),
  (-85, -65, -45, -35, -25, -15, -5, 0, 10),
)
# How far, in grid steps, a setting's errors are shared with its neighbours.
_SMOOTHING = 0.8
# Added to the variance of a gain, which a few errors cannot estimate.
_PRIOR_VARIANCE = 16
# With fewer speakers than this, an interval draws utterances.
_LEAST_SPEAKERS = 10


class Choice(NamedTuple):
  """The chosen settings, or None for the start, and a sentence on what they gained."""

  settings: Settings | None
  outcome: str


def least_gain(before: Errors, after: Float[np.ndarray, "*grid utterance"]) -> Any:
  """The errors saved, less their standard error: above 0 only if the gain is clear."""
  differences = before - np.asarray(after, float)
  variance = np.square(differences).sum(-1) + _PRIOR_VARIANCE
  return differences.sum(-1) - np.sqrt(variance)


def best_supported(
  errors: Float[np.ndarray, "*grid utterance"],
  default: tuple[int, ...],
  start: Errors | None = None,
  is_ordered: bool = True,
) -> Any:
  """The rule: returns a point of the grid, or None for the start.

  The point with the highest `least_gain` wins, if any is above 0. One that beats its
  neighbours in an ordered grid first loses half of its lead, which may be luck.
  """
  totals, to_beat = errors.sum(-1, dtype=float), errors[default]
  is_harmful = start is not None and totals[default] > start.sum()
  if start is not None and is_harmful:
    to_beat = start
  smooth = scipy.ndimage.gaussian_filter(
    totals, _SMOOTHING * is_ordered, mode="nearest"
  )
  bounds = least_gain(to_beat, errors) - np.maximum(smooth - totals, 0) / 2
  if not bounds.max() > 0:
    return None if is_harmful else default
  return tuple(map(int, np.unravel_index(bounds.argmax(), bounds.shape)))


def _search(
  grid: Grid,
  default: Settings,
  errors: Callable[..., Errors],
  start: Errors | None = None,
  patience: float = math.inf,
) -> tuple[Settings | None, Errors]:
  """The settings that the rule picks, and their errors or else the usual ones'."""
  usual = tuple(
    list(values).index(default[name]) if default[name] in values else 0
    for name, values in grid.items()
  )
  (firsts, *others), rows, fewest = grid.values(), [], []
  for first in firsts:
    points = itertools.product([first], *others)
    rows.append([errors(**dict(zip(grid, point))) for point in points])
    fewest.append(np.sum(rows[-1], 1).min())
    is_stale = len(rows) - 1 - np.argmin(fewest) >= patience
    if runner.agreed(bool(is_stale and len(rows) > usual[0])):
      break
  table = np.reshape(rows, [len(rows), *map(len, others), -1])
  is_ordered, totals = isinstance(firsts[0], numbers.Real), table.sum(-1)
  best = runner.agreed(best_supported(table, usual, start, is_ordered))
  logging.debug("Held-out errors by %s:\n%s", " and ".join(grid), totals)
  if best is None:
    return None, table[usual]
  settings = {name: grid[name][index] for name, index in zip(grid, best)}
  listed = ", ".join(f"{name} {value}" for name, value in settings.items())
  if best == usual:
    logging.info("Kept %s: %d held-out errors", listed, totals[best])
  else:
    logging.info(
      "Chose %s: %d held-out errors, from %d", listed, totals[best], totals[usual]
    )
  return settings, table[best]


def search(grid: Grid, default: Settings, errors: Callable[..., Errors]) -> Settings:
  """The settings that the rule picks, given `errors(**settings)` for each."""
  return _search(grid, default, errors)[0] or default


def choose(
  name: str,
  grid: Grid,
  default: Settings,
  errors: Callable[..., Errors],
  speech: Speech,
  start: Errors,
  patience: float = math.inf,
) -> Choice:
  """`search`, with the starting model as a candidate.

  Args:
    name: What to call the method.
    grid: The values of each setting.
    default: The usual settings.
    errors: Gives the errors in each held-out recording, under `errors(**settings)`.
    speech: Those recordings.
    start: The starting model's errors in them.
    patience: For a first setting whose values are dear. They are tried in order, past
      the usual one, until so many in a row have brought no fewer errors.
  """
  settings, after = _search(grid, default, errors, start, patience)
  return Choice(settings, outcome(name, speech, start, after, kept=settings is None))


def choose_over_folds(
  name: str, grid: Grid, default: Settings, job: Job, folds: Sequence[Counted]
) -> Choice:
  """`choose`, given what was counted in each of `job.tested`."""
  starts, counters = zip(*folds)
  return choose(
    name, grid, default, over_folds(counters), job.held_out, np.hstack(starts)
  )


def gain(speech: Speech, before: Errors, after: Errors) -> Interval:
  """The percentage of errors removed, with its 95% interval from a paired bootstrap.

  It draws speakers or, if there are under ten, utterances with all their copies.
  """
  groups = [splits.original(x.speaker) for x in speech]
  if len(set(groups)) < _LEAST_SPEAKERS:
    groups = [splits.original(x.id) for x in speech]
  words = [len(x.words or ()) for x in speech]
  return paired_bootstrap(before, after, words, groups).relative_gain


def outcome(
  name: str, speech: Speech, before: Errors, after: Errors, kept: bool = False
) -> str:
  """Says what was gained on held-out speech, or why the start was kept."""
  words = _amount(speech)
  if kept:
    counts = f"from {before.sum():,} to {after.sum():,} in {words}"
    return f"The start was kept, since {name} took its held-out errors {counts}."
  if np.array_equal(before, after):
    return f"Held-out errors stayed at {before.sum():,} in {words} with {name}."
  value, low, high = gain(speech, before, after)
  interval = f" (95% interval {low:z.0f} to {high:z.0f})" * math.isfinite(low)
  counts = f"from {before.sum():,} to {after.sum():,} in {words}"
  return f"Held-out errors went {counts} with {name}: {value:z.0f}% fewer{interval}."


def _amount(speech: Speech) -> str:
  has_copies = any(splits.original(x.id) != x.id for x in speech)
  return f"{total_words(speech):,} words{' (noisy copies included)' * has_copies}"


def with_outcome(model: Model, sentence: str) -> Model:
  return model.replace(plan=dataclasses.replace(plan_of(model), outcome=sentence))


def chosen_model(
  job: Job,
  default: Settings,
  tune: Callable[[], Choice],
  fit: Callable[[Settings], Model],
) -> Model:
  """Trains a method, or gives back the start. The model's plan says which, and why.

  Args:
    job: The data.
    default: The settings if no speech is held out.
    tune: Trains without each of `job.tested` in turn, and chooses by their errors.
    fit: Trains on all the folds with given settings.
  """
  settings, sentence = (
    job.checkpoints.once("choice", lambda: cast(Choice, tuple(tune())))
    if job.dev
    else (default, UNMEASURED)
  )
  return with_outcome(job.final.model if settings is None else fit(settings), sentence)


def tune_and_refit(
  job: Job,
  default: Settings,
  tune: Callable[[Part, Speech], tuple[Settings, Model]],
  fit: Callable[[Part, Settings], Model],
) -> Model:
  """Trains a method that is tuned on one fold alone, which rejoins for a last fit.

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


def first_pass_errors(parts: Sequence[Part]) -> Errors:
  """The errors in each recording of some parts, when its own model decodes it."""
  return np.hstack([decoded_errors(*x, decoding.first_pass(*x)) for x in parts])


class HeldOutLattices:
  """The lattices of a part's speech, to count errors on under any scores.

  Attributes:
    speech: The recordings that have lattices. Any other has all its words deleted.
    batch: Their lattices.
  """

  def __init__(self, model: Model, speech: Speech) -> None:
    decoded = [*itertools.chain(*training_lattices(model, speech, align=False))]
    self.speech, self._all = [x.recording for x in decoded], speech
    self.batch = LatticeBatch([x.lattice for x in decoded])

  def errors_of(self, hypotheses: Iterable[Sequence[str]]) -> Errors:
    """The errors in every recording, given the words of those that have lattices."""
    heard = dict(zip(map(id, self.speech), hypotheses))
    return word_errors(self._all, (heard.get(id(x), ()) for x in self._all))

  def errors(
    self,
    acoustic: Float[np.ndarray, " arc"],
    language_scale: float,
    word_penalty: float,
  ) -> Errors:
    """The errors of the best paths, given each arc's acoustic score."""
    language, penalties = (
      self.batch.join("language"),
      word_penalty * (self.batch.words >= 0),
    )
    scores = acoustic + language_scale * language + penalties
    return self.errors_of(self.batch.hypotheses(scores))


def over_folds(counters: Sequence[Callable[..., Errors]]) -> Callable[..., Errors]:
  """Joins the errors that some functions count, each in a fold, under one setting."""
  return functools.cache(lambda **x: np.hstack([count(**x) for count in counters]))


def search_grid(model: Model) -> tuple[Grid, Settings]:
  """The LM scales and insertion penalties to try, and the model's own among them."""
  is_large = plan_of(model).large_vocabulary
  grids: Any = _FINE_GRID if is_large else (_LANGUAGE_SCALES, _WORD_PENALTIES)
  own = {x: getattr(model.search, x) for x in ("language_scale", "word_penalty")}
  if model.vts and not model.language:
    # A harsher penalty may suit the noises at hand, but deletes words in a new channel.
    grids = grids[0], tuple(x for x in grids[1] if x >= vts.WORD_PENALTY_RANGE[0])
  is_free = not model.search.isolated
  matters = is_free and model.language is not None, is_free
  grid = {
    x: sorted({own[x], *map(float, y * z)}) for x, y, z in zip(own, grids, matters)
  }
  return grid, own


def choose_search(
  parts: Sequence[Part], errors: Callable[..., Errors] | None = None
) -> tuple[Settings, Errors, Errors]:
  """Returns an LM scale and an insertion penalty, and the errors before and after.

  Lattices only estimate the errors of a distant setting. So for a small vocabulary,
  whose grid is wide, the winner must win again in a new search.

  Args:
    parts: Each fold's model and held-out speech.
    errors: Counts their errors under any weights; by default, on new lattices.
  """
  grid, own = search_grid(parts[0].model)
  if errors is None:
    folds = [HeldOutLattices(x.replace(rescorer=None), y) for x, y in parts]
    errors = over_folds(
      [functools.partial(x.errors, x.batch.join("acoustic")) for x in folds]
    )
  settings = search(grid, own, errors)
  before, after = errors(**own), errors(**settings)
  if settings == own or plan_of(parts[0].model).large_vocabulary:
    return settings, before, after
  before, after = (
    first_pass_errors([Part(x.with_search(**weights), y) for x, y in parts])
    for weights in (own, settings)
  )
  if runner.agreed(bool(least_gain(before, after) > 0)):
    return settings, before, after
  logging.info("Decoded afresh, that makes %d, so it is not used", after.sum())
  return own, before, before


def tune_search(model: Model, dev: Speech) -> Model:
  """The model with the weights that `choose_search` finds on some adapted speech."""
  if model.search.isolated or not dev:
    return model
  return model.with_search(**choose_search([Part(model, dev)])[0])


def with_tuned_search(job: Job) -> Job:
  """The job with the weights that `choose_search` finds on its held-out speech."""

  def tune() -> tuple[Settings, str]:
    settings, before, after = choose_search(
      [Part(x.model, x.dev) for x in job.tested.values()]
    )
    is_new = settings != search_grid(job.final.model)[1]
    name = (
      "new weights for the search" if is_new else "the search's weights as they were"
    )
    return settings, outcome(name, job.held_out, before, after)

  settings, sentence = job.checkpoints.once("search", tune)
  return job.with_models(lambda x: with_outcome(x.with_search(**settings), sentence))
