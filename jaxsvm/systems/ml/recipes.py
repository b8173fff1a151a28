"""Maximum-likelihood training from untimed transcripts: `--method=ml`.

There is one list of stages: a flat start, `start`, `grow` and `reestimate`. The modules
`baum_welch` and `viterbi` each have the last three, and the plan says whose are run.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from absl import logging
from jaxtyping import Float

from jaxsvm import hmm
from jaxsvm.data import splits
from jaxsvm.data.speech import Speech, stated_period, total_frames
from jaxsvm.errors import InputError
from jaxsvm.formats.htk_parameters import USUAL_PERIOD
from jaxsvm.formats.text import some_of
from jaxsvm.frontend import FeatureExtractor, as_cepstral
from jaxsvm.language import inventory as inventories
from jaxsvm.language import tying
from jaxsvm.language.inventory import GARBAGE, Inventory, Lexicon
from jaxsvm.parallel import runner
from jaxsvm.systems import adaptation, planning, vocabulary
from jaxsvm.systems.adaptation import projection, vts
from jaxsvm.systems.adaptation.projection import Projection
from jaxsvm.systems.ml import baum_welch, em, viterbi
from jaxsvm.systems.model import Model, Search, plan_of
from jaxsvm.systems.plan import MlOptions
from jaxsvm.systems.pronunciations import pronounce
from jaxsvm.systems.search.alignment import StatePath, alignable, read_paths
from jaxsvm.systems.storage import Checkpoints

# At the usual 10 ms a frame. Longer frames get fewer.
_WORD_STATES, _PHONE_STATES = 16, 3
_WORD_FLOOR, _PHONE_FLOOR = 0.01, 0.2
# With up to this many takes of a word, no variance is below the corpus's.
_FEW_TAKES = 15
# Silence starts from this many frames at each end of every utterance.
_EDGE_FRAMES = 5
# Variances are floored at this even where a feature is constant.
_LEAST_VARIANCE = 1e-6
# A standard deviation below this share of the mean is rounding error.
_LEAST_SPREAD = 1e-6
# Wide frames get their projection from this many, with so much added to each variance.
_REDUCTION_FRAMES, _SHRINKAGE = 120_000, 0.1
# With fewer frames than this for each dimension, an LDA of other speech is better.
_FRAMES_PER_DIMENSION = 10
# For phones under Viterbi training, tuning starts from these, which suit read speech.
_LANGUAGE_SCALE, _WORD_PENALTY = 14.0, -25.0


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

  def sums_of(indices: Sequence[int]) -> np.ndarray:
    return np.asarray(sum(_sums(speech[i].features) for i in indices))

  sums = runner.Shares([x.features for x in speech]).sum(sums_of)
  means, variances = tying.gaussian(sums, np.array(0.0))
  varies = variances[0] > np.square(_LEAST_SPREAD * means[0])
  least = np.where(varies, floor * variances[0], _LEAST_VARIANCE)
  row = inventory.silent_pdfs(inventory.unit_pdfs.max() + 1).astype(int)
  gaussians = hmm.Gaussians(
    means[row, None].astype(np.float32),
    np.maximum(variances, least)[row, None].astype(np.float32),
    np.zeros((len(row), 1), np.float32),
  )
  hmms = hmm.HmmSet(gaussians, log_transitions)
  return Model(inventory, hmms, least.astype(np.float32))


def _word_states(speech: Speech, most: int) -> int:
  """Returns as many states as nearly every word has frames for."""
  frames = [len(x.features) // len(x.words) for x in speech if x.words]
  return int(np.clip(np.percentile(frames, 1, method="higher"), 1, most))


def _inventory(
  lexicon: Lexicon, speech: Speech, states: int, options: MlOptions
) -> tuple[Inventory, np.ndarray]:
  """HMMs without context, and their transitions. Unsayable words become garbage."""
  unknown = vocabulary.check_lexicon(lexicon, speech)
  if unknown:
    lexicon = {**lexicon, **pronounce(unknown, lexicon)}
    unknown = [word for word in unknown if word not in lexicon]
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
  return inventory, log_transitions


def _floor(
  speech: Speech, options: MlOptions, has_lexicon: bool, is_sound: bool
) -> float:
  """Returns the least variance, as a share of the corpus's. Few takes need it high."""
  if options.variance_floor or has_lexicon or not is_sound:
    return options.variance_floor or (_PHONE_FLOOR if has_lexicon else _WORD_FLOOR)
  counts = collections.Counter(word for x in speech for word in x.words or ())
  takes = np.median([*counts.values()])
  return float(np.clip((_FEW_TAKES / takes) ** 2, _WORD_FLOOR, 1))


def flat_model(
  speech: Speech,
  front_end: FeatureExtractor | None,
  lexicon: Lexicon | None,
  options: MlOptions,
  frame_seconds: float | None = None,
) -> tuple[Model, Speech]:
  """Untrained HMMs with the plan of their training, and the speech that fits them."""
  spoken = sorted({word for x in speech for word in x.words or ()})
  if not spoken:
    raise InputError("the training data has no transcripts")
  period = (
    front_end.frame_seconds if front_end else stated_period(speech) or frame_seconds
  )
  pace = min(USUAL_PERIOD / (period or USUAL_PERIOD), 1)
  usual = max(round(pace * (_PHONE_STATES if lexicon else _WORD_STATES)), 1)
  states = options.states or (usual if lexicon else _word_states(speech, usual))
  whole_words = {word: [(word,)] for word in spoken}
  inventory, transitions = _inventory(lexicon or whole_words, speech, states, options)
  speech = alignable(inventory, speech)
  if lost := set(spoken) - {word for x in speech for word in x.words or ()}:
    message = f"no usable training utterance has the words {some_of(sorted(lost), 20)}"
    if not lexicon:
      raise InputError(f"{message}; add examples, or lower --states from {states}")
    logging.warning(message)
  floor = _floor(speech, options, bool(lexicon), is_sound=front_end is not None)
  if as_cepstral(front_end):  # It is stored whole, period and all.
    period = None
  model = flat_start(inventory, transitions, speech, floor).replace(
    front_end=front_end,
    feature_period=period,
    search=Search(isolated=all(len(x.words or ()) == 1 for x in speech)),
  )
  options = dataclasses.replace(options, states=states)
  plan = planning.for_new_hmms(model, speech, options, has_lexicon=bool(lexicon))
  if lexicon and plan.hmm_options.viterbi:
    model = model.with_search(
      language_scale=_LANGUAGE_SCALE, word_penalty=_WORD_PENALTY
    )
  return model.replace(plan=plan).for_frames_of(speech), speech


def _reestimated(
  model: Model, speech: Speech, options: MlOptions, checkpoints: Checkpoints, stage: str
) -> Model:
  """The last stage, on speech that is first adapted to the model."""
  if model.speaker_adaptive or model.projection is not None:
    speech = adaptation.adapt(model, speech, transcribed=True)
  recipe = viterbi if options.viterbi else baum_welch
  model = recipe.reestimate(model, speech, options, checkpoints, stage)
  em.log_progress(model)
  return model.replace(speakers=tuple(sorted({x.speaker for x in speech})))


def _projected(flat: Model, speech: Speech, matrix: Projection) -> tuple[Model, Speech]:
  """Returns the flat model and the speech in a projection's space."""
  plan = plan_of(flat)
  speech = projection.project(flat.replace(projection=matrix, plan=None), speech)
  floor = _floor(speech, plan.hmm_options, plan.has_lexicon, is_sound=True)
  new = flat_start(flat.inventory, flat.hmms.log_transitions, speech, floor)
  changes = {"hmms": new.hmms, "variance_floor": new.variance_floor}
  return flat.replace(projection=matrix, **changes), speech


def _reduction(flat: Model, speech: Speech, recipe: Any) -> Projection:
  """LDA of wide frames, on the states of small HMMs of their principal components."""
  options = plan_of(flat).hmm_options
  small = dataclasses.replace(options, mixtures=1, speaker_adaptive=False)
  sample = splits.one_in(speech, math.ceil(total_frames(speech) / _REDUCTION_FRAMES))
  size = options.dimension or 0
  ready = getattr(flat.front_end, "ready_projection", None)
  is_little = total_frames(speech) < _FRAMES_PER_DIMENSION * flat.dimension
  if is_little and ready is not None and ready.shape[1] == size:
    logging.info(
      "With so little speech, the projection is one learned from read English"
    )
    return ready[None]
  model, narrow = _projected(flat, sample, projection.principal(sample, size))
  model = recipe.start(model, narrow, small, Checkpoints())
  model = recipe.grow(model, narrow, small, Checkpoints())
  pdfs = read_paths(model, narrow, lambda _, *path: StatePath(*path).pdfs)
  return projection.estimate(sample, pdfs, 1, flat.dimension, size, _SHRINKAGE)


def train_flat(model: Model, speech: Speech, checkpoints: Checkpoints) -> Model:
  """Takes what `flat_model` gave through the stages that its plan names."""
  options = plan_of(model).hmm_options
  recipe = viterbi if options.viterbi else baum_welch
  if options.dimension:
    matrix = checkpoints.once("projection", lambda: _reduction(model, speech, recipe))
    model, speech = _projected(model, speech, matrix)
  model = recipe.start(model, speech, options, checkpoints)
  em.log_progress(model)
  grown = checkpoints.once(
    "grown", lambda: recipe.grow(model, speech, options, checkpoints)
  )
  if options.triphones:
    logging.info("Tied the triphones into %d states", grown.pdf_count)
  grown = grown.replace(speaker_adaptive=options.speaker_adaptive)
  return _reestimated(grown, speech, options, checkpoints, "trained")


def train_ml(
  speech: Speech,
  front_end: FeatureExtractor | None = None,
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
  model = train_flat(*flat_model(speech, front_end, lexicon, options), checkpoints)
  return model.replace(plan=None)  # It covered the HMMs alone, not a whole recogniser.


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
  use_viterbi, _ = planning.choose_algorithm(model, speech, options)
  options = dataclasses.replace(options, viterbi=use_viterbi)
  model = _reestimated(model, speech, options, checkpoints, "retrained")
  return vts.with_noise_gaussians(model)
