"""Maximum-likelihood training from untimed transcripts: `--method=ml`."""

import collections
import dataclasses
import math
from typing import Any

import numpy as np
from absl import logging
from jaxtyping import Float

from jaxsvm import hmm
from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.formats.text import some_of
from jaxsvm.frontend import FrontEnd
from jaxsvm.language import inventory as inventories
from jaxsvm.language import tying
from jaxsvm.language.inventory import GARBAGE, PAUSE, Inventory, Lexicon
from jaxsvm.parallel import cluster, host
from jaxsvm.systems import adaptation, vocabulary
from jaxsvm.systems.adaptation.pauses import with_noise_gaussians
from jaxsvm.systems.ml import mixtures, triphones, viterbi
from jaxsvm.systems.ml.baum_welch import Trainer
from jaxsvm.systems.model import Model, Search
from jaxsvm.systems.plan import MlOptions
from jaxsvm.systems.search.alignment import alignable
from jaxsvm.systems.storage import Checkpoints

_WORD_STATES = 16
_PHONE_STATES = 3
# Silence starts from this many frames at each end of every utterance.
_EDGE_FRAMES = 5
# Variances are floored at this even where a feature is constant.
_LEAST_VARIANCE = 1e-6
# A standard deviation below this share of the mean is rounding error.
_LEAST_SPREAD = 1e-6
# The default sizes, chosen on the dev sets of the benchmark tasks.
_FRAMES_PER_WORD_GAUSSIAN, _FRAMES_PER_PHONE_GAUSSIAN = 150, 80
_WORD_FLOOR, _PHONE_FLOOR = 0.01, 0.2
_MOST_MIXTURES = 8
_MONOPHONE_MIXTURES = 4
_STATES_PER_ROOT_FRAME = 0.6
# Tying takes memory in proportion to the cube of the phones: about 2 GB for these.
_MOST_CONTEXT_PHONES = 200
# Flat phones learn from the shortest utterances: this share of the frames, but at least
# so many, and so many examples of each phone.
_FIRST_SHARE, _FIRST_FRAMES, _FIRST_EXAMPLES = 0.25, 60_000, 30


def _sums(features: Any) -> Float[np.ndarray, "2 1+2*dim"]:
  """The sums of [1, x, x * x] over all frames, and over those near an end."""
  x, times = np.asarray(features, np.float64), np.arange(len(features))
  is_edge = (times < _EDGE_FRAMES) | (times >= len(x) - _EDGE_FRAMES)
  masks = np.stack([np.ones(len(x)), is_edge])
  return np.column_stack([masks.sum(1), masks @ x, masks @ (x * x)])


def flat_start(
  inventory: Inventory, log_transitions: np.ndarray, speech: Speech, floor: float
) -> Model:
  """Gives every state the Gaussian of the corpus, and silence that of its edges."""
  features = [x.features for x in speech]
  sums = cluster.total(sum(_sums(features[i]) for i in host.owned(features)))
  means, variances = tying.gaussian(np.asarray(sums), np.array(0.0))
  varies = variances[0] > np.square(_LEAST_SPREAD * means[0])
  least = np.where(varies, floor * variances[0], _LEAST_VARIANCE)
  quiet = np.zeros(inventory.unit_pdfs.max() + 1, int)
  for pause in inventory.variants[PAUSE]:
    pdfs = inventory.unit_pdfs[inventory.pronunciations[pause].phones[0]]
    quiet[pdfs[pdfs >= 0]] = 1
  gaussians = hmm.Gaussians(
    means[quiet, None].astype(np.float32),
    np.maximum(variances, least)[quiet, None].astype(np.float32),
    np.zeros((len(quiet), 1), np.float32),
  )
  return Model(
    inventory, hmm.HmmSet(gaussians, log_transitions), least.astype(np.float32)
  )


def _word_states(speech: Speech) -> int:
  """As many states as nearly every word has frames for."""
  frames = [len(x.features) // len(x.words) for x in speech if x.words]
  return int(np.clip(np.percentile(frames, 1, method="higher"), 1, _WORD_STATES))


def _start(
  speech: Speech, lexicon: Lexicon | None, options: MlOptions
) -> tuple[Model, Speech]:
  """The flat model, and the recordings that it can be trained on."""
  spoken = sorted({word for x in speech for word in x.words or ()})
  if not spoken:
    raise InputError("the training data has no transcripts")
  states = options.states or (_PHONE_STATES if lexicon else _word_states(speech))
  floor = options.variance_floor or (_PHONE_FLOOR if lexicon else _WORD_FLOOR)
  lexicon = lexicon or {word: [(word,)] for word in spoken}
  unknown = vocabulary.check_lexicon(lexicon, speech)
  vocabulary.report_unknown(unknown)
  if unknown:  # Kaldi's lexicons have a garbage word of their own.
    garbage = next((x for x in lexicon if inventories.fold(x) == GARBAGE), GARBAGE)
    lexicon = {garbage: [(GARBAGE,)], **lexicon}
  phones = sorted({x for variants in lexicon.values() for v in variants for x in v})
  inventory, log_transitions = inventories.context_free(
    lexicon,
    dict.fromkeys(phones, inventories.initial_matrix(states, options.topology)),
    silence=options.silence,
    short_pause=options.short_pause,
  )
  if unknown:
    inventory = dataclasses.replace(inventory, garbage=inventory.find(garbage))
  speech = alignable(inventory, speech)
  if lost := set(spoken) - {word for x in speech for word in x.words or ()}:
    message = f"no usable training utterance has the words {some_of(sorted(lost), 20)}"
    if phones == spoken:
      raise InputError(f"{message}; add examples, or lower --states from {states}")
    logging.warning(message)
  return flat_start(inventory, log_transitions, speech, floor), speech


def _shortest(inventory: Inventory, speech: Speech) -> Speech:
  """What flat phones start on. An utterance costs the square of its length to align."""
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


def _grow(
  model: Model, speech: Speech, options: MlOptions, most: int, frames_each: int = 1
) -> Model:
  """Aligns, and splits each state's mixture to the size that its frames can support."""
  most = options.mixtures or most
  if most == 1:
    return model
  model = mixtures.with_capacity(model, most)
  groups, frames = mixtures.frames_by_state(model, speech)
  supported = np.clip(np.rint(frames / frames_each), 1, most).astype(int)
  wanted = np.full_like(supported, most) if options.mixtures else supported
  return mixtures.grow(model, groups, wanted, options.frozen)


def _reestimate(
  model: Model, speech: Speech, options: MlOptions, checkpoints: Checkpoints, stage: str
) -> Model:
  trainer = Trainer(model, speech, options.frozen, passes=options.iterations)
  trainer.converge(options.iterations, checkpoints, stage)
  trainer.warn_of_starved()
  return trainer.model


def _to_full_size(
  model: Model, speech: Speech, options: MlOptions, phones: bool
) -> Model:
  """Ties any triphones, and grows the mixtures."""
  if phones and options.triphones:
    small = dataclasses.replace(options, mixtures=None)
    model = _grow(model, speech, small, _MONOPHONE_MIXTURES, _FRAMES_PER_PHONE_GAUSSIAN)
    frames = sum(len(x.features) for x in speech)
    states = options.tied_states or round(_STATES_PER_ROOT_FRAME * math.sqrt(frames))
    model = triphones.tie_triphones(model, speech, states)
    logging.info("Tied the triphones into %d states", len(model.hmms.gaussians.means))
  frames = _FRAMES_PER_PHONE_GAUSSIAN if phones else _FRAMES_PER_WORD_GAUSSIAN
  return _grow(model, speech, options, _MOST_MIXTURES, frames)


def train_ml(
  speech: Speech,
  front_end: FrontEnd | None = None,
  lexicon: Lexicon | None = None,
  options: MlOptions = MlOptions(),
  checkpoints: Checkpoints = Checkpoints(),
) -> Model:
  """Trains whole-word HMMs or, given a lexicon, phone HMMs. The search is untuned.

  Args:
    speech: Transcribed recordings. Those that cannot be aligned are listed and skipped.
    front_end: The one that made their features, which the model remembers.
    lexicon: The pronunciations of each word.
    options: See `MlOptions`.
    checkpoints: Where each iteration is saved.
  """
  model, speech = _start(speech, lexicon, options)
  count = len(model.inventory.phones)
  if lexicon and options.triphones and count > _MOST_CONTEXT_PHONES:
    logging.warning(
      "%d phones are too many for triphones, so they get no context", count
    )
    options = dataclasses.replace(options, triphones=False)
  isolated = all(len(x.words or ()) == 1 for x in speech)
  model = model.replace(front_end=front_end, search=Search(isolated=isolated))
  model = model.for_frames_of(speech)
  if viterbi.is_suited(model, speech, options):
    return viterbi.train(model, speech, options, checkpoints, bool(lexicon))
  first = _shortest(model.inventory, speech) if lexicon else speech
  trainer = Trainer(model, first, options.frozen, passes=3 * options.iterations)
  trainer.converge(3 * options.iterations, checkpoints, "flat")
  model = trainer.model
  del trainer  # Frees its batches.
  grown = checkpoints.once(
    "grown", lambda: _to_full_size(model, speech, options, bool(lexicon))
  )
  adaptive = options.speaker_adaptive
  if grown.inventory.has_context if adaptive is None else adaptive:
    grown = grown.replace(speaker_adaptive=True)
    speech = adaptation.adapt(grown, speech, transcribed=True)
  return _reestimate(grown, speech, options, checkpoints, "trained")


def retrain(
  model: Model,
  speech: Speech,
  options: MlOptions = MlOptions(),
  checkpoints: Checkpoints = Checkpoints(),
) -> Model:
  """Goes on from an existing model, splitting only if `options.mixtures` says to."""
  speech = alignable(model.inventory, speech)
  if options.speaker_adaptive is not None:
    model = model.replace(speaker_adaptive=options.speaker_adaptive)
  if model.speaker_adaptive or model.projection is not None:
    speech = adaptation.adapt(model, speech, transcribed=True)
  if viterbi.is_suited(model, speech, options):
    model = viterbi.reestimate(model, speech, options, checkpoints, "retrained")
  else:
    size = np.isfinite(model.hmms.gaussians.log_weights).sum(1).min()
    if options.mixtures and options.mixtures > size:
      model = _grow(model, speech, options, options.mixtures)
    model = _reestimate(model, speech, options, checkpoints, "retrained")
  return with_noise_gaussians(model)
