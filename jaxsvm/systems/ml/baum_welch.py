"""The stages of Baum-Welch training, which sums over all paths of each transcript."""

import collections
import math

import numpy as np

from jaxsvm.data.speech import Speech, total_frames
from jaxsvm.language.inventory import Inventory
from jaxsvm.systems.ml import em, mixtures, triphones
from jaxsvm.systems.model import COMPENSATED_CURVE, Model, plan_of
from jaxsvm.systems.plan import MlOptions
from jaxsvm.systems.storage import Checkpoints

# The default sizes, chosen on the dev sets of the benchmark tasks.
_FRAMES_PER_WORD_GAUSSIAN, _FRAMES_PER_PHONE_GAUSSIAN = 150, 80
_MONOPHONE_MIXTURES, _MOST_MIXTURES = 4, 8
_STATES_PER_ROOT_FRAME = 0.6
# Flat HMMs learn from the shortest utterances: this share of the frames, but at least
# so many, and so many examples of each phone or whole word.
_FIRST_SHARE, _FIRST_FRAMES, _FIRST_EXAMPLES = 0.25, 60_000, 30
_ADAPTIVE_ITERATIONS = 2


def _shortest(inventory: Inventory, speech: Speech) -> Speech:
  """What flat HMMs start on. An utterance costs the square of its length to align."""
  lengths = [len(x.features) for x in speech]
  room = max(_FIRST_SHARE * sum(lengths), _FIRST_FRAMES)
  counts, chosen = collections.Counter[int](), []
  for index in np.argsort(lengths, kind="stable").tolist():
    phones = [
      phone
      for word in inventory.indices(speech[index].words or ())
      for phone in inventory.pronunciations[inventory.variants[word][0]].phones
    ]
    if room > 0 or any(counts[phone] < _FIRST_EXAMPLES for phone in phones):
      room -= lengths[index]
      counts.update(phones)
      chosen.append(index)
  return [speech[index] for index in sorted(chosen)]


def _grown(
  model: Model, speech: Speech, options: MlOptions, most: int, frames_each: int | None
) -> Model:
  """Aligns, and splits each state's mixture to `mixtures.supported_sizes`."""
  if most == 1:
    return model
  model = mixtures.split(model, 0, capacity=most)
  groups, frames = mixtures.frames_by_state(model, speech)
  wanted = mixtures.supported_sizes(model, frames, most, frames_each)
  return mixtures.grow(model, groups, wanted, options.frozen)


def start(
  model: Model, speech: Speech, options: MlOptions, checkpoints: Checkpoints
) -> Model:
  """Trains a flat start, with one Gaussian a state."""
  speech = _shortest(model.inventory, speech)
  iterations = 3 * options.iterations
  expectation = em.BaumWelch(model.inventory, speech, passes=iterations)
  return em.em(model, expectation, iterations, options.frozen, checkpoints, "flat")


def grow(
  model: Model, speech: Speech, options: MlOptions, checkpoints: Checkpoints
) -> Model:
  """Ties any triphones, and grows the mixtures to full size."""
  has_phones = plan_of(model).has_lexicon
  frames_each = _FRAMES_PER_PHONE_GAUSSIAN if has_phones else _FRAMES_PER_WORD_GAUSSIAN
  if options.triphones:
    model = _grown(model, speech, options, _MONOPHONE_MIXTURES, frames_each)
    usual = round(_STATES_PER_ROOT_FRAME * math.sqrt(total_frames(speech)))
    model = triphones.tie_triphones(model, speech, options.tied_states or usual)
  if options.mixtures:
    return _grown(model, speech, options, options.mixtures, None)
  return _grown(model, speech, options, _MOST_MIXTURES, frames_each)


def reestimate(
  model: Model, speech: Speech, options: MlOptions, checkpoints: Checkpoints, stage: str
) -> Model:
  """Iterates on adapted speech, having split any mixture below `options.mixtures`."""
  if options.mixtures and options.mixtures > mixtures.sizes_of(model).min():
    model = _grown(model, speech, options, options.mixtures, None)
  iterations, frozen = options.iterations, options.frozen
  expectation = em.BaumWelch(model.inventory, speech, passes=iterations)
  model = em.em(model, expectation, iterations, frozen, checkpoints, stage)
  expectation.warn_of_starved(model)
  return model


def through_vts(
  model: Model,
  speech: Speech,
  frozen: tuple[str, ...] = (),
  iterations: int = _ADAPTIVE_ITERATIONS,
) -> Model:
  """VTS adaptive training, on alignable speech whose noise models stay as they are."""
  expectation = em.BaumWelch(model.inventory, speech, iterations, through_vts=True)
  model = em.em(model, expectation, iterations, frozen)
  em.log_progress(model, COMPENSATED_CURVE)
  speakers = {*model.speakers, *(x.speaker for x in speech)}
  return model.replace(speakers=tuple(sorted(speakers)))
