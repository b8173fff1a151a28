"""Discriminative training of the HMMs: `--method=mmi`, `mce` and the `sme_` family.

Li, Yan, Lee and Wang, "A Study on Soft Margin Estimation for LVCSR", Section 2.4.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import optax
from absl import logging
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from jaxsvm import discriminative, hmm
from jaxsvm.data.speech import Speech
from jaxsvm.data.store import Spooled
from jaxsvm.discriminative import Criterion, LatticePair, SignedMoments, updates
from jaxsvm.discriminative.criteria import select_frames
from jaxsvm.discriminative.separation import arc_frames
from jaxsvm.errors import InputError
from jaxsvm.hmm.gaussians import moved_like
from jaxsvm.language.inventory import Inventory
from jaxsvm.language.ngram import estimate_ngram
from jaxsvm.lattice import NO_WORD, Lattice
from jaxsvm.parallel import runner
from jaxsvm.systems import cross_fitting, tuning
from jaxsvm.systems.job import Job, Part, with_copies
from jaxsvm.systems.methods.discriminative.arc_scores import Segments, arc_scorer
from jaxsvm.systems.methods.options import DiscriminativeOptions
from jaxsvm.systems.model import DISCRIMINATIVE_CURVE, Model, plan_of
from jaxsvm.systems.search import alignment
from jaxsvm.systems.storage import Checkpoints
from jaxsvm.systems.training_lattices import (
  TrainingLattice,
  training_lattices,
)

OBJECTIVE, DEV_ERRORS = DISCRIMINATIVE_CURVE, "dev errors"
_UPDATES, _MOST_UPDATES, _EXPECTED_PASSES = 3, 15, 10
# Training stops after this many iterations in a row without fewer held-out errors.
_PATIENCE = 2
# A large vocabulary's lattices hold errors enough with less.
_BOOST, _LARGE_BOOST = 0.3, 0.1
# Without this, a large model overfits its lattices within four iterations. MCE's
# statistics are a hundred times smaller, and it would swamp them.
_LARGE_I_SMOOTHING = 50.0
# A word that only a longer n-gram allows must stay possible.
_LEAST_UNIGRAM = -30.0
# These limit a pruned search for competitors, which need not find the very best path.
_SHARE_OF_BEAM, _ARCS_PER_FRAME = 0.85, 1.0

T = TypeVar("T")

_value_and_gradient = jax.jit(jax.value_and_grad(discriminative.objective, argnums=2))


class TrainingLattices:
  """Numerator and denominator lattices, made once and shared by every criterion.

  An arc scores scale x (acoustic + word penalty + LM scale x unigram), so that the best
  path is the same at any scale. Its state path stays that of the starting model. Each
  process keeps the lattices of its own recordings, and sends only their sums.
  """

  def __init__(self, model: Model, speech: Speech, beam: float) -> None:
    """Nothing is decoded until it is needed. `beam` is as in `Search`."""
    self.model, self.speech, self._beam = model, speech, beam

  def statistics(
    self, gaussians: hmm.Gaussians, criterion: Criterion, scale: float, boost: float
  ) -> tuple[float, SignedMoments]:
    """Returns the objective, and the statistics of its gradient divided by `scale`.

    `boost` is added to a competitor's score for each frame in the wrong phone.
    """

    def sums(chunks: list[_Chunk]) -> Any:
      parts = (x.statistics(gaussians, criterion, scale, boost) for x in chunks)
      return functools.reduce(_added, parts) if chunks else None

    value, statistics = functools.reduce(_added, filter(None, self.chunks.map(sums)))
    return float(value), jax.tree.map(np.float32, statistics)

  def separations(
    self, gaussians: hmm.Gaussians, scale: float
  ) -> Float[np.ndarray, " utterance"]:
    """Returns each utterance's separation measure, in the order of their processes."""
    return self._measure(discriminative.separation, gaussians, scale)

  def frame_posteriors(
    self, gaussians: hmm.Gaussians, scale: float
  ) -> Float[np.ndarray, " frame"]:
    """Returns the transcript's posterior at each frame, in the same order."""

    def posteriors(pairs: Any, scores: np.ndarray) -> np.ndarray:
      local = discriminative.local_separation(pairs, pairs.frames, scores)
      return np.asarray(local.posterior).repeat(pairs.frames.weight)

    return self._measure(posteriors, gaussians, scale)

  def _measure(
    self, measure: Callable[..., Any], gaussians: hmm.Gaussians, scale: float
  ) -> np.ndarray:
    shares = self.chunks.map(
      lambda own: [measure(*x.scored(gaussians, scale)) for x in own]
    )
    return np.concatenate([*itertools.chain(*shares)])

  @functools.cached_property
  def chunks(self) -> "runner.Shares[list[_Chunk]]":
    """The lattices and their state paths, which are made on first use."""
    model, own = self.model, list[_Chunk]()

    def add(decoded: list[TrainingLattice], indices: Sequence[int]) -> None:
      passes = _EXPECTED_PASSES if len(decoded) == len(self.speech) else 1
      own.append(_Chunk(model, [decoded[i] for i in indices], passes))

    for decoded in training_lattices(model, self.speech, self._beam):
      features = [x.recording.features for x in decoded]
      runner.Shares[Sequence[int]](features).map(functools.partial(add, decoded))
    return runner.Shares([x.features for x in self.speech], lambda _: own)


def _added(first: T, second: T) -> T:
  return jax.tree.map(np.add, first, second)


class _Chunk:
  """The packed lattices of some recordings, and the state paths of their arcs."""

  def __init__(self, model: Model, decoded: list[TrainingLattice], passes: int) -> None:
    speech, pairs = [x.recording for x in decoded], _lattice_pairs(model, decoded)
    packed = discriminative.pack_lattice_pairs(pairs, model.frame_seconds)
    both = [(x.numerator, x.denominator) for x in pairs]
    arcs = packed.join(
      [[_segments(model, i, x) for x in y] for i, y in enumerate(both)]
    )
    truth = np.vstack([_segments(model, i, x.alignment) for i, x in enumerate(pairs)])
    truth, lengths = truth[truth[:, 2] > truth[:, 1]], arcs[:, 2] - arcs[:, 1]
    # The scorer's segments are the arcs that have frames, and then the alignments'.
    timed, self._aligned = np.flatnonzero(lengths > 0), len(truth)
    self._scorer = arc_scorer(model, speech, np.vstack([arcs[timed], truth]), passes)
    self._phones, scale = _phone_of_pdf(model.inventory), model.search.language_scale
    # What no iteration changes of an arc's score: transitions, LM and word penalty.
    fixed = packed.join([[_total(x, scale) for x in y] for y in both])
    fixed[timed] -= self._scorer.scores(model.hmms.gaussians)[: len(timed)]
    # Every path of an utterance has the same frames, so a score per frame comes off all
    # alike. That leaves small totals, whose differences float32 can hold.
    rates = [
      x.alignment.acoustic.sum() / len(y.features) for x, y in zip(pairs, speech)
    ]
    fixed -= np.array(rates)[arcs[:, 0]] * lengths
    # A competitor's frames in another phone than the transcript's.
    wrong, aligned = np.zeros(len(fixed)), len(timed) + np.arange(len(truth))
    wrong[timed] = self._scorer.mismatches(self._phones, aligned)[: len(timed)]
    self._arcs = Spooled((packed, timed, fixed, wrong * (packed.lattices.owner % 2)))

  def scored(
    self, gaussians: hmm.Gaussians, scale: float
  ) -> tuple[discriminative.PackedLatticePairs, Float[np.ndarray, " arc"]]:
    """Returns the lattices, and the scaled score of each arc."""
    pairs, timed, fixed, _ = self._arcs.read()
    total = fixed.astype(float)
    total[timed] += self._scorer.scores(gaussians)[: len(timed)]
    return pairs, (scale * total).astype(np.float32)

  def statistics(
    self, gaussians: hmm.Gaussians, criterion: Criterion, scale: float, boost: float
  ) -> tuple[float, SignedMoments]:
    """Returns this chunk's part of `TrainingLattices.statistics`."""
    (pairs, plain), (_, timed, _, wrong) = (
      self.scored(gaussians, scale),
      self._arcs.read(),
    )
    boosted = (plain + boost * wrong).astype(np.float32)
    unboosted = plain if boost and criterion.outlier > -np.inf else None

    def weigh(criterion: Criterion, *scores: Any) -> tuple[float, np.ndarray]:
      value, gradient = _value_and_gradient(criterion, pairs, *scores)
      return float(value), np.pad(np.asarray(gradient)[timed], (0, self._aligned))

    if criterion.loss != "label":
      value, weights = weigh(criterion, boosted, unboosted)
      return value, self._scorer.statistics(gaussians, weights)
    # MMI's gradient tells how far all paths share the transcript's phone posteriors.
    _, weights = weigh(Criterion("mmi"), boosted, None)
    posteriors = plain_posteriors = 1 - self._scorer.excess(self._phones, weights)
    if unboosted is not None:
      _, plain_weights = weigh(Criterion("mmi"), unboosted, None)
      plain_posteriors = 1 - self._scorer.excess(self._phones, plain_weights)
    total, selected = select_frames(criterion, posteriors, plain_posteriors)
    return float(total), self._scorer.statistics(
      gaussians, weights, np.asarray(selected)
    )


def _segments(model: Model, recording: int, lattice: Lattice) -> Segments:
  times = arc_frames(lattice, model.frame_seconds)
  return np.c_[np.full(lattice.num_arcs, recording), *times, lattice.tag]


def _total(lattice: Lattice, language_scale: float) -> Float[np.ndarray, " arc"]:
  """The decoder's score. An arc that the language model forbids stays forbidden."""
  allowed = np.isfinite(lattice.language)
  language = np.where(allowed, lattice.language, 0)
  total = lattice._replace(language=language_scale * language).scores(1.0)
  return np.where(allowed, total, -np.inf)


def homophones(inventory: Inventory) -> Int[np.ndarray, " word+1"]:
  """For each word, the first that a shared pronunciation links it to; then -1."""
  first: dict[tuple[int, ...], int] = {}
  links = np.array(
    [(x, first.setdefault(y, x)) for x, y in inventory.pronunciations if x != NO_WORD]
  )
  shape = (len(inventory.words),) * 2
  graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape)
  _, group = csgraph.connected_components(graph, directed=False)
  return np.r_[np.unique(group, return_index=True)[1][group], NO_WORD]


def _phone_of_pdf(inventory: Inventory) -> Int[np.ndarray, " pdf"]:
  """Pauses come last and in reverse, so a state that they share counts as silence."""
  phones = np.zeros(inventory.unit_pdfs.max() + 2, int)
  for phone in reversed(range(len(inventory.phones))):
    phones[inventory.unit_pdfs[np.unique(inventory.units[:, phone])]] = phone
  return phones[:-1]


def _lattice_pairs(model: Model, decoded: list[TrainingLattice]) -> list[LatticePair]:
  """Numerator and denominator lattices under the unigram, with homophones as one."""
  unigram = np.r_[model.grammar.unigram.clip(min=_LEAST_UNIGRAM), 0]
  sounds_like = homophones(model.inventory)

  def rescored(x: Lattice) -> Lattice:
    return x._replace(language=unigram[x.word], word=sounds_like[x.word])

  pairs = ((x.lattice, alignment.path_lattice(model, x.reference)) for x in decoded)
  return [discriminative.split_lattice(*map(rescored, pair)) for pair in pairs]


def _weakened(model: Model, speech: Speech) -> Model:
  """For a large vocabulary, the model with the unigram of the transcripts as its LM.

  Its own LM may lack many of their words, and would prune too many competitors.
  """
  if not plan_of(model).large_vocabulary:
    return model
  names, indices = model.inventory.words, model.inventory.indices
  text = [[names[i] for i in indices(x.words or ())] for x in speech]
  unigram = estimate_ngram(text, sorted(set(itertools.chain(*text))), order=1)
  return model.replace(language=unigram).with_search(
    search_beam=_SHARE_OF_BEAM * model.search.search_beam,
    arcs_per_frame=_ARCS_PER_FRAME,
  )


class RescoredDev(tuning.HeldOutLattices):
  """Counts new Gaussians' errors on lattices, twenty times faster than a search."""

  def __init__(self, start: Model, speech: Speech) -> None:
    super().__init__(start, speech)
    arcs = np.vstack([_segments(start, *x) for x in enumerate(self.batch.lattices)])
    self._timed = arcs[:, 2] > arcs[:, 1]
    self._scorer = arc_scorer(start, self.speech, arcs[self._timed])
    self._fixed = self.batch.join("acoustic")
    self._fixed[self._timed] -= self._scorer.scores(start.hmms.gaussians)

  def counter(self, model: Model) -> Callable[..., tuning.Errors]:
    """Returns what counts a model's errors, given the weights of its search."""
    scores = self._fixed.copy()
    scores[self._timed] += self._scorer.scores(model.hmms.gaussians)
    return functools.partial(self.errors, scores)


def _boost_and_smoothing(
  model: Model, options: DiscriminativeOptions
) -> tuple[float, float]:
  """Returns the options' `boost` and `i_smoothing`, or those that suit the model.

  Without a boost, whole words separate their training data so well that little would be
  selected. So do the labels of single frames. MCE's shallow sigmoid keeps all anyway.
  """
  whole_words, is_large = (
    not model.inventory.has_phones,
    plan_of(model).large_vocabulary,
  )
  boost = _LARGE_BOOST if is_large else _BOOST
  boost *= whole_words or options.objective.loss == "label"
  frames = _LARGE_I_SMOOTHING * is_large
  if options.criterion == "mce":
    boost = frames = 0.0
  return (
    boost if options.boost is None else options.boost,
    frames if options.i_smoothing is None else options.i_smoothing,
  )


@jax.jit
def _descend(
  gaussians: hmm.Gaussians, statistics: SignedMoments, floor: np.ndarray, size: float
) -> hmm.Gaussians:
  scale = updates.mean_denominator(gaussians, statistics)
  optimiser = optax.chain(optax.sgd(size / scale.clip(min=1e-20)), optax.clip(1.0))
  state = optimiser.init(gaussians)
  return updates.descend(gaussians, statistics.moments, floor, optimiser, state)[0]


class Trainer:
  """Trains Gaussians on the lattices of some folds, each from HMMs without that fold.

  HMMs make too few errors on their own training speech. So a fold is scored by its own
  Gaussians, which take the same steps as the Gaussians that are being trained.
  """

  def __init__(self, folds: Sequence[Part], beam: float) -> None:
    """Every criterion can share one trainer."""
    speech = [x for fold in folds for x in fold.speech]
    self.lattices = [TrainingLattices(_weakened(x, speech), y, beam) for x, y in folds]

  def step(
    self,
    start: Model,
    gaussians: hmm.Gaussians,
    options: DiscriminativeOptions,
    folds: dict[int, hmm.Gaussians] | None = None,
  ) -> tuple[float, hmm.Gaussians]:
    """Runs one iteration. Returns the objective before it, and the new Gaussians.

    `folds` has, for each fold to train on, the Gaussians of `start` without that fold.
    By default they are those that made the lattices.
    """
    origin, floor = start.hmms.gaussians, start.variance_floor
    boost, frames = _boost_and_smoothing(start, options)
    setting = options.objective, options.acoustic_scale, boost
    folds = folds or {i: x.model.hmms.gaussians for i, x in enumerate(self.lattices)}

    def sums(number: int) -> tuple[float, SignedMoments]:
      own = jax.device_get(moved_like(folds[number], origin, gaussians))
      value, statistics = self.lattices[number].statistics(own, *setting)
      return value, updates.about(gaussians, statistics, own)

    value, statistics = functools.reduce(_added, map(sums, folds))
    if frames:
      statistics = updates.i_smooth(gaussians, statistics, origin, frames)
    if options.optimiser == "gpd":
      new = _descend(gaussians, statistics, floor, options.step_size)
    else:
      constants = options.smoothing, options.damping
      new = updates.extended_baum_welch(gaussians, statistics, floor, *constants)
    return float(value), runner.agreed(jax.device_get(new))

  def trajectory(
    self,
    start: Model,
    options: DiscriminativeOptions,
    without: int | None = None,
    checkpoints: Checkpoints = Checkpoints(),
  ) -> Callable[[int], Model]:
    """Returns what gives the model after any number of iterations. Each is run once.

    `without` is the number of a fold to leave out. The other folds' Gaussians have
    heard it, and would steer training away from it, so `start` is cross-fitted anew for
    them. Each iteration is a checkpoint.
    """

    @functools.cache
    def folds() -> dict[int, hmm.Gaussians] | None:
      if without is None:
        return None
      others = {i: x.speech for i, x in enumerate(self.lattices) if i != without}
      return dict(zip(others, cross_fitting.fold_gaussians(start, [*others.values()])))

    @functools.cache
    def after(count: int) -> Model:
      if not count:
        return start
      last = after(count - 1)
      value, gaussians = checkpoints.once(
        f"iteration-{count}",
        lambda: self.step(start, last.hmms.gaussians, options, folds()),
      )
      logging.debug("Iteration %d: objective %.6g", count, value)
      values = *(last.curves[OBJECTIVE] if count > 1 else ()), value
      return start.replace(
        hmms=start.hmms._replace(gaussians=gaussians),
        method=options.criterion,
        curves=start.curves | {OBJECTIVE: values},
      )

    return after


def _choose(
  job: Job, trials: Sequence[Callable[[int], Model]], options: DiscriminativeOptions
) -> tuning.Choice:
  """Chooses how many iterations to take, and then the weights of the search."""
  start, name = job.final.model, options.criterion
  weights = tuning.search_grid(start)[1]
  rescored = [RescoredDev(x.model, x.dev) for x in job.tested.values()]
  curve: dict[int, tuning.Errors] = {}

  def on_lattices(updates: int) -> Callable[..., tuning.Errors]:
    return tuning.over_folds([x.counter(y(updates)) for x, y in zip(rescored, trials)])

  def errors(updates: int) -> tuning.Errors:
    curve[updates] = on_lattices(updates)(**weights)
    logging.info("Iteration %d: %d held-out errors", updates, curve[updates].sum())
    return curve[updates]

  most = options.updates or _MOST_UPDATES
  counts, usual = {"updates": range(1, most + 1)}, {"updates": min(most, _UPDATES)}
  choice = tuning.choose(
    name, counts, usual, errors, job.held_out, errors(0), _PATIENCE
  )
  curves = {DEV_ERRORS: tuple(float(x.sum()) for x in curve.values())}
  if choice.settings is None:  # No iteration is the start, which gains the curve.
    return choice._replace(settings={"updates": 0, "search": {}, "curves": curves})
  last = curve[updates := choice.settings["updates"]]
  if not start.search.isolated:
    parts = [Part(x(updates), y.dev) for x, y in zip(trials, job.tested.values())]
    tuned, _, errors_of_tuned = tuning.choose_search(parts, on_lattices(updates))
    weights, last = tuned, last if tuned == weights else errors_of_tuned
  settings = {"updates": updates, "search": weights, "curves": curves}
  return tuning.Choice(settings, tuning.outcome(name, job.held_out, curve[0], last))


def train_on(job: Job, trainer: Trainer, options: DiscriminativeOptions) -> Model:
  """`train`, given a trainer of `job.parts`."""
  final = trainer.trajectory(job.final.model, options, None, job.checkpoints)
  trials = [
    trainer.trajectory(model, options, number, job.checkpoints.within(f"fold{number}"))
    if speech
    else final
    for number, (model, speech, _) in job.tested.items()
  ]

  def fit(settings: tuning.Settings) -> Model:
    model = final(settings["updates"]).with_search(**settings["search"])
    return model.replace(curves=model.curves | settings["curves"])

  default = {"updates": options.updates or _UPDATES, "search": {}, "curves": {}}
  return tuning.chosen_model(job, default, lambda: _choose(job, trials, options), fit)


def check(model: Model, options: DiscriminativeOptions) -> None:
  if model.rescorer:
    raise InputError(f"{options.criterion} changes the HMMs, so rescorers cannot stay")


def train(job: Job, options: DiscriminativeOptions = DiscriminativeOptions()) -> Model:
  """Moves the starting HMMs' Gaussians, unless held-out speech finds a loss."""
  check(job.final.model, options)
  boost, frames = _boost_and_smoothing(job.final.model, options)
  reason = f"Competitors get a boost of {boost:g}, and I-smoothing is {frames:g}."
  job = with_copies(job.announcing(reason), usual=0)
  return train_on(job, Trainer(job.parts, options.training_beam), options)
