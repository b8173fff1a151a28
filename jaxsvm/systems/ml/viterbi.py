"""The stages of Viterbi training, for long utterances: align in a beam, fit, repeat.

As in Kaldi's recipes, an alignment is used many times: for EM, for the trees and for
the projection. Every step costs time in proportion to the frames.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import logging
from jaxtyping import Int

from jaxsvm import hmm
from jaxsvm.data import splits
from jaxsvm.data.speech import Speech, chunks, total_frames
from jaxsvm.errors import InputError
from jaxsvm.language import tying
from jaxsvm.language.inventory import PAUSE, Inventory
from jaxsvm.parallel import runner
from jaxsvm.systems import adaptation
from jaxsvm.systems.adaptation import projection
from jaxsvm.systems.ml import em, mixtures, triphones
from jaxsvm.systems.model import Model
from jaxsvm.systems.plan import MOST_HELD_FRAMES, MlOptions
from jaxsvm.systems.scorer import frames_of
from jaxsvm.systems.search import alignment
from jaxsvm.systems.search.alignment import sentence_of
from jaxsvm.systems.storage import Checkpoints

# As a share of each dimension's variance. Hours of speech need only a low floor.
_VARIANCE_FLOOR = 0.02
# The flat start takes the shortest utterances, up to this many frames.
_STARTING_FRAMES = 200_000
# The Gaussians of a state after each of its alignments.
_STARTING_MIXTURES = (1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 4, 4, 4)
_SMALL_MIXTURES, _MOST_MIXTURES = 4, 12
_FRAMES_PER_GAUSSIAN = 60
_STATES_PER_ROOT_FRAME = 1.2
# Speech past `MOST_HELD_FRAMES` gets up to this many times the states, each of which
# still has about 600 of the frames that are held.
_MOST_SHARE = 2.5


class _Counts(NamedTuple):
  """Sums over the best paths of some recordings."""

  transitions: Int[np.ndarray, "matrix slot slot"]
  pronunciations: Int[np.ndarray, " pronunciation"]
  log_likelihood: float
  frames: int


class _Labelled(NamedTuple):
  """Speech with the phone and state of each frame, in the recordings with a path."""

  speech: Speech
  contexts: list[triphones.Contexts]

  def pdfs(self, inventory: Inventory) -> list[Int[np.ndarray, " time"]]:
    return [triphones.pdfs_of(inventory, x) for x in self.contexts]


def _best_paths(model: Model, speech: Speech) -> tuple[_Labelled, _Counts]:
  """Aligns some recordings, whose graphs must fit in memory together."""
  inventory, shape = model.inventory, model.hmms.log_transitions.shape
  sentences = [sentence_of(inventory, x) for x in speech]

  def read(index: int, path: Any) -> tuple:
    sentence, states = sentences[index], path.states
    firsts = states[np.diff(sentence.instance[states], prepend=-1) != 0]
    contexts = triphones.contexts_of(inventory, sentence, states)
    taken = np.unique_counts(path.factors)
    return contexts, sentence.pronunciation[firsts], taken, path.scores.sum(dtype=float)

  examples = [(frames_of(x), y.tied_graph) for x, y in zip(speech, sentences)]
  paths = alignment.beam_paths(model.hmms, examples, read)
  contexts, spoken, taken, scores = zip(*paths)
  factors, times = map(np.concatenate, zip(*taken))
  # Factor 0 stands for no transition.
  transitions = np.bincount(factors, times, 1 + math.prod(shape))[1:].reshape(shape)
  said = np.bincount(np.concatenate(spoken), minlength=len(inventory.pronunciations))
  counts = _Counts(transitions, said, sum(scores), sum(map(len, contexts)))
  return _Labelled(speech, list(contexts)), counts


def _total(parts: Sequence[Any]) -> Any:
  return jax.tree.map(lambda *x: sum(x[1:], x[0]), *parts)


def _expected(model: Model, counts: _Counts, lost: list[str]) -> em.Expected:
  """The transition counts and the log-likelihood of a corpus's best paths."""
  if not counts.frames:
    raise InputError("no training utterance can be aligned with its transcript")
  if lost:
    logging.warning("%d utterances did not align, such as %s", len(lost), lost[0])
  # One more of each, since no path would ever again take a transition of count 0.
  taken = (counts.transitions + 1) * (model.hmms.log_transitions > -np.inf)
  return em.Expected(None, taken, float(counts.log_likelihood / counts.frames))


def _realigned(
  model: Model, speech: Speech, options: MlOptions
) -> tuple[Model, _Labelled, _Counts]:
  """The best paths, and the model with the transition probabilities that they give."""
  parts, counts = zip(*(_best_paths(model, chunk) for chunk in chunks(speech)))
  contexts, total = [x for part in parts for x in part.contexts], _total(counts)
  lost = [x.id for x, y in zip(speech, contexts) if not len(y)]
  model = em.maximise(model, _expected(model, total, lost), options.frozen)
  return model, _Labelled(speech, contexts), total


def expectation(
  model: Model, speech: Speech
) -> tuple[em.Expected, Int[np.ndarray, " pronunciation"]]:
  """The E-step on the best paths, and how often each pronunciation was on them.

  It keeps only sums and sends only sums, so its memory does not grow with the corpus.
  """
  from jaxsvm.pruned import densities  # Numba takes a while to import.

  def sums_of(indices: Sequence[int]) -> tuple[hmm.Moments, _Counts, list[str]]:
    sums, lost = densities.Sums(model.hmms.gaussians), []
    counts: list[_Counts] = []
    for chunk in chunks([speech[i] for i in indices]):
      labelled, more = _best_paths(model, chunk)
      counts = [_total([*counts, more])]
      for recording, pdfs in zip(chunk, labelled.pdfs(model.inventory)):
        frames = np.array(recording.features, np.float32, order="C")
        times = np.arange(len(pdfs), dtype=np.int32)
        sums.add(frames, times, pdfs.astype(np.int32), np.ones(len(pdfs)))
        lost += [recording.id] * (not len(pdfs))
    return sums.moments()[0], counts[0], lost

  moments, counts, lost = zip(*runner.Shares([x.features for x in speech]).map(sums_of))
  total = _total(counts)
  expected = _expected(model, total, [*itertools.chain(*lost)])
  return expected._replace(moments=_total(moments)), total.pronunciations


def _uniform(inventory: Inventory, speech: Speech) -> _Labelled:
  """Shares the frames equally among the states, with silence at both ends."""
  contexts, silence = [], inventory.variants[PAUSE][:1]
  for recording in speech:
    words = inventory.indices(recording.words or ())
    states = [
      (0, phone, 0, slot, 0)
      for index in (*silence, *(inventory.variants[x][0] for x in words), *silence)
      for phone in inventory.pronunciations[index].phones
      for slot in np.flatnonzero(inventory.unit_pdfs[phone] >= 0)
    ]
    length = len(recording.features)
    contexts.append(np.array(states)[np.arange(length) * len(states) // length])
  return _Labelled(speech, contexts)


def _fitted(model: Model, labelled: _Labelled, options: MlOptions, most: int) -> Model:
  """EM on the alignment, splitting up to `most` Gaussians where frames allow."""
  pdfs = labelled.pdfs(model.inventory)
  groups, frames = mixtures.grouped(labelled.speech, pdfs, model.pdf_count)
  frames_each = None if most == options.mixtures else _FRAMES_PER_GAUSSIAN
  wanted = mixtures.supported_sizes(model, frames, most, frames_each)
  return mixtures.grow(model, groups, wanted, options.frozen, iterations=2)


def _flattened(model: Model, data: tying.ContextSums, options: MlOptions) -> Model:
  """A flat model of features that have changed, with a floor to suit them."""
  mean, variance = tying.gaussian(data.sums.sum(0), np.array(1e-6))
  shape = model.pdf_count, 1, len(mean)
  means, variances = (np.full(shape, x, np.float32) for x in (mean, variance))
  flat = hmm.Gaussians(means, variances, np.zeros(shape[:2], np.float32))
  floor = np.float32((options.variance_floor or _VARIANCE_FLOOR) * variance)
  return model.replace(hmms=model.hmms._replace(gaussians=flat), variance_floor=floor)


def _tied(
  monophones: Model, model: Model, labelled: _Labelled, options: MlOptions, share: float
) -> Model:
  """`model` with new trees of single Gaussians, and `share` times the usual states."""
  frames = sum(map(len, labelled.contexts))
  states = options.tied_states or _STATES_PER_ROOT_FRAME * math.sqrt(frames)
  data = triphones.context_sums(*labelled)
  hmms = monophones.hmms._replace(log_transitions=model.hmms.log_transitions)
  untied = model.replace(inventory=monophones.inventory, hmms=hmms)
  return triphones.tied(_flattened(untied, data, options), data, round(share * states))


def _small_triphones(monophones: Model, speech: Speech, options: MlOptions) -> Model:
  """Triphones that are good enough to align, in the space of any LDA projection."""
  model, labelled, _ = _realigned(monophones, speech, options)
  model = _tied(monophones, model, labelled, options, share=0.5)
  model = _fitted(model, labelled, options, _SMALL_MIXTURES)
  model, labelled, _ = _realigned(model, speech, options)
  if not options.splice:
    return model
  width, pdfs = 1 + 2 * options.splice, labelled.pdfs(model.inventory)
  matrix = projection.estimate(speech, pdfs, width, projection.statics_of(model))
  model = model.replace(projection=matrix)
  labelled = labelled._replace(speech=projection.project(model, speech))
  model = _flattened(model, triphones.context_sums(*labelled), options)
  return _fitted(model, labelled, options, _SMALL_MIXTURES)


def _with_priors(model: Model, spoken: Int[np.ndarray, " pronunciation"]) -> Model:
  """Gives each pronunciation its count plus one, over that of its word's commonest."""
  words = np.array([x.word for x in model.inventory.pronunciations])
  counts = spoken + 1.0
  most = np.zeros(len(model.inventory.words) + 1)
  np.maximum.at(most, words, counts)
  priors = np.where(words == PAUSE, 0, np.log(counts / most[words])).astype(np.float32)
  inventory = dataclasses.replace(model.inventory, log_priors=priors)
  return model.replace(inventory=inventory)


def _stride(speech: Speech) -> int:
  """One recording in this many has alignments and frames that fit in memory."""
  return math.ceil(total_frames(speech) / MOST_HELD_FRAMES)


def start(
  model: Model, speech: Speech, options: MlOptions, checkpoints: Checkpoints
) -> Model:
  """Trains a flat start on short utterances without unknown words, the easiest."""
  inventory = model.inventory

  def difficulty(recording: Any) -> tuple[bool, int]:
    words = inventory.indices(recording.words)
    return inventory.garbage in words, len(recording.features)

  def trained(model: Model) -> Model:
    ranked = sorted(speech, key=difficulty)
    sizes = np.cumsum([len(x.features) for x in ranked])
    labelled = _uniform(inventory, ranked[: sizes.searchsorted(_STARTING_FRAMES) + 1])
    flat = _flattened(model, triphones.context_sums(*labelled), options)
    model = model.replace(variance_floor=flat.variance_floor)
    for size in _STARTING_MIXTURES:
      model = _fitted(model, labelled, options, min(size, options.mixtures or size))
      model, labelled, _ = _realigned(model, labelled.speech, options)
    return model

  return checkpoints.once("flat", lambda: trained(model))


def grow(
  monophones: Model, speech: Speech, options: MlOptions, checkpoints: Checkpoints
) -> Model:
  """Ties any triphones, on adapted speech, and grows the mixtures to full size."""
  model, sample = monophones, splits.one_in(speech, _stride(speech))
  if options.triphones:
    model = checkpoints.once("small", lambda: _small_triphones(model, sample, options))
  model = model.replace(speaker_adaptive=options.speaker_adaptive)
  adapted = adaptation.adapt(model, sample, transcribed=True)
  model, labelled, _ = _realigned(model, adapted, options)
  if options.triphones:
    # The last rounds have all the speech, which can support more states.
    share = 1.0 if options.tied_states else min(math.sqrt(_stride(speech)), _MOST_SHARE)
    model = _tied(monophones, model, labelled, options, share)
  return _fitted(model, labelled, options, options.mixtures or _MOST_MIXTURES)


def reestimate(
  model: Model, speech: Speech, options: MlOptions, checkpoints: Checkpoints, stage: str
) -> Model:
  """Aligns adapted speech and fits to it, half of `options.iterations` times.

  Mixtures are split only on speech, or a sample of it, that fits in memory.
  """
  done, model = checkpoints.load(stage) or (0, model)
  rounds, stride = math.ceil(options.iterations / 2), _stride(speech)
  for iteration in range(done, rounds):
    if stride == 1 or (options.mixtures and not iteration):
      sample = splits.one_in(speech, stride)
      model, labelled, counts = _realigned(model, sample, options)
      model = _fitted(model, labelled, options, options.mixtures or 1)
      spoken = counts.pronunciations
    if stride > 1:
      expected, spoken = expectation(model, speech)
      model = em.maximise(model, expected, options.frozen)
    if iteration == rounds - 1:
      model = _with_priors(model, spoken)
    checkpoints.save(stage, (iteration + 1, model))
  return model
