"""Makes the `Plan` of a training run. It chooses among algorithms for the HMMs."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from absl import logging

from jaxsvm.data.augmentation import Augmentation
from jaxsvm.data.speech import Speech, total_frames
from jaxsvm.frontend import FeatureExtractor
from jaxsvm.language.inventory import Lexicon
from jaxsvm.language.ngram import NGram
from jaxsvm.noise import MAGNITUDE, Mismatch
from jaxsvm.systems import vocabulary
from jaxsvm.systems.adaptation import projection, vts
from jaxsvm.systems.job import Part, copy_count
from jaxsvm.systems.model import COMPENSATED_CURVE, MOST_EXACT, Model
from jaxsvm.systems.plan import MOST_HELD_FRAMES, MlOptions, Plan
from jaxsvm.systems.scorer import frames_of
from jaxsvm.systems.search import alignment
from jaxsvm.systems.search.alignment import sentence_of

# Tying takes memory in proportion to the cube of the phones: about 2 GB for these.
_MOST_CONTEXT_PHONES = 200
_SPLICE = 4
# Wider frames than this are reduced: to so many values, and so many under Viterbi.
_WIDE, _REDUCED = 128, (48, 64)
# HMMs of fewer speakers than this get copies, if there are frames for mixtures to hold
# the variety.
_FEW_SPEAKERS, _FEW_FRAMES, _VOICE_COPIES = 15, 30_000, 3
# The options that shape new HMMs, and those that only ML training of old ones reads.
_OF_NEW_HMMS = (
  *("states", "topology", "tied_states", "triphones", "silence", "short_pause"),
  *("variance_floor", "splice", "dimension"),
)
_OF_ML_TRAINING = "mixtures", "iterations", "speaker_adaptive"


class Request(NamedTuple):
  """The arguments of `train` that decide its plan and its first HMMs."""

  method: str
  init: Model | None = None
  front_end: FeatureExtractor | None = None
  lexicon: Lexicon | None = None
  language: NGram | None = None
  vts: Mismatch | bool | None = None
  hmm_options: MlOptions = MlOptions()
  augmentation: Augmentation = Augmentation()
  frame_seconds: float | None = None

  @property
  def mismatch(self) -> Mismatch | None:
    """The mismatch function, if VTS was asked for."""
    return MAGNITUDE if self.vts is True else self.vts or None


def choose_algorithm(
  model: Model, speech: Speech, options: MlOptions
) -> tuple[bool, str]:
  """Returns whether the HMMs get Viterbi training in place of Baum-Welch, and why."""
  if any(x.noise is not None for x in speech):
    return False, "Baum-Welch, since the speech has noise models"
  if options.viterbi is not None:
    return (
      options.viterbi,
      f"{'Viterbi' if options.viterbi else 'Baum-Welch'}, as asked",
    )
  sample = speech[:: len(speech) // 1000 + 1]
  examples = [
    (frames_of(x), sentence_of(model.inventory, x).tied_graph) for x in sample
  ]
  if alignment.beam_is_worthwhile(examples):
    return True, "Viterbi, since the transcripts are long (--noviterbi for Baum-Welch)"
  return False, "Baum-Welch, since the transcripts are short or few (or --viterbi)"


def for_new_hmms(
  flat: Model, speech: Speech, options: MlOptions, has_lexicon: bool
) -> Plan:
  """Chooses the units, the algorithm and the transforms of HMMs that start flat."""
  triphones, phones = has_lexicon and options.triphones, len(flat.inventory.phones)
  if triphones and phones > _MOST_CONTEXT_PHONES:
    logging.warning("%d phones are too many for triphones: none gets context", phones)
    triphones = False
  viterbi, algorithm = choose_algorithm(flat, speech, options)
  splice, dimension = options.splice, options.dimension
  if dimension is None:
    is_wide = flat.dimension > _WIDE and not flat.cepstral_front_end
    dimension = _REDUCED[viterbi] * is_wide
  if dimension := dimension * (dimension < flat.dimension):
    splice = 0
  if splice is None:
    splice = _SPLICE if flat.cepstral_front_end and not options.frozen else 0
  fills_frame = (1 + 2 * splice) * projection.statics_of(flat) >= flat.dimension
  if (adaptive := options.speaker_adaptive) is None:
    adaptive = triphones and not dimension
  options = dataclasses.replace(
    options,
    triphones=triphones,
    viterbi=viterbi,
    speaker_adaptive=adaptive,
    splice=splice if viterbi and triphones and fills_frame else 0,
    dimension=dimension,
  )
  units = "Triphones" if triphones else "Phones" if has_lexicon else "Whole words"
  reasons = [f"{units} of {options.states} states are trained by {algorithm}."]
  if viterbi:
    reasons.append(
      "Viterbi training takes more states and Gaussians than Baum-Welch does, and a "
      "lower variance floor."
    )
  if viterbi and total_frames(speech) > MOST_HELD_FRAMES:
    reasons.append(
      f"Past {MOST_HELD_FRAMES:,} frames, the trees and mixtures grow on a sample, and "
      "then all the speech trains them."
    )
  if options.splice:
    reasons.append(f"LDA projects each frame with the {options.splice} on either side.")
  if dimension:
    reasons.append(
      f"LDA reduces the frames from {flat.dimension} values to {dimension} "
      "(or --dimension)."
    )
  if adaptive:
    reasons.append("Each speaker gets an fMLLR transform (or --nospeaker_adaptive).")
  return Plan(options, has_lexicon, reasons=tuple(reasons))


def _warn_of_unused(options: MlOptions, names: Sequence[str], why: str) -> None:
  given = [x for x in names if getattr(options, x) != getattr(MlOptions, x)]
  if flags := [f"--{'no' * (getattr(options, x) is False)}{x}" for x in given]:
    logging.warning("Ignoring %s: %s", ", ".join(flags), why)


def _for_initial_hmms(init: Model, speech: Speech, request: Request) -> Plan:
  """Chooses the algorithm for any further ML training. The HMMs keep their shape."""
  options, earlier = request.hmm_options, init.plan or Plan()
  why = "the initial model has its own HMMs. Drop --init to train new ones"
  _warn_of_unused(options, _OF_NEW_HMMS, why)
  # Noisy speech must not train clean HMMs, except through VTS.
  retrains = request.method == "ml" and (init.vts_by_default or not init.vts)
  if not retrains:
    why = "an initial model's HMMs take them only under --method=ml, without --vts"
    _warn_of_unused(options, _OF_ML_TRAINING, why)
  viterbi, algorithm = choose_algorithm(init, speech, options)
  shape = {name: getattr(earlier.hmm_options, name) for name in _OF_NEW_HMMS}
  shape["triphones"] = init.inventory.has_context
  return Plan(
    dataclasses.replace(options, viterbi=viterbi, **shape),
    has_lexicon=init.inventory.has_phones,
    reasons=(f"The initial HMMs are trained further by {algorithm}.",) * retrains,
    earlier_reasons=(*earlier.earlier_reasons, *earlier.reasons),
  )


def _with_vocabulary(plan: Plan, model: Model) -> Plan:
  count, most = len(model.inventory.pronunciations), MOST_EXACT[model.search.isolated]
  why = f"it has {count:,} pronunciations, pauses included, and the limit is {most:,}"
  if model.search.exact is not None:
    why = "the initial model's search says so"
  if not model.has_large_vocabulary:
    return plan.with_choice(f"The vocabulary is small: {why}.")
  return plan.with_choice(
    f"The vocabulary is large: {why}. So searches use a beam, tuning takes a finer "
    "grid, and margin training takes lattices from a unigram, smooths its updates and "
    "weighs the HMMs more.",
    large_vocabulary=True,
  )


def _with_copies(plan: Plan, flat: Model, speech: Speech, request: Request) -> Plan:
  """Whole words that hear few voices get distorted copies, to stand in for others."""
  speakers = len({x.speaker for x in speech})
  is_few = speakers < _FEW_SPEAKERS and total_frames(speech) > _FEW_FRAMES
  if not is_few or request.augmentation.copies is not None or flat.inventory.has_phones:
    return plan
  if not (count := copy_count(Part(flat, speech), Augmentation(), _VOICE_COPIES)):
    return plan
  return plan.with_choice(
    f"The HMMs also get {count} distorted copies of each utterance, since there are "
    f"only {speakers} speakers, fewer than {_FEW_SPEAKERS} (or --copies=0).",
    voice_copies=count,
  )


def _with_noise(plan: Plan, model: Model, request: Request) -> Plan:
  """Chooses whether new HMMs get VTS unasked, and whether any train through it."""
  init, options = request.init, plan.hmm_options
  # Phone models have mean normalisation and fMLLR to meet another microphone.
  is_plain = not (init or plan.has_lexicon or options.speaker_adaptive)
  if request.vts is None and is_plain and vts.can_compensate(model):
    reason = "VTS compensates the HMMs for each utterance's noise (or --novts)."
    plan = plan.with_choice(reason, default_vts=True)
  has_vts = model.vts or plan.default_vts or request.mismatch
  is_noisy = request.augmentation.noises or (init and not init.vts_by_default)
  # It would undo discriminative training, and unsettle whatever was trained on top.
  is_trained = model.is_discriminative or COMPENSATED_CURVE in model.curves
  is_free = not (model.rescorer or model.correction)
  if not (
    has_vts and is_noisy and is_free and (request.method == "ml" or not is_trained)
  ):
    return plan
  if options.adaptive_training:
    reason = "The noisy speech trains the HMMs through VTS (or --noadaptive_training)."
    return plan.with_choice(reason, noisy_speech=True, adaptive_training=True)
  if request.method == "ml":
    logging.warning(
      "Without adaptive training, HMMs with VTS learn nothing from noisy speech, "
      "--noises or --copies"
    )
  return dataclasses.replace(plan, noisy_speech=True)


def make_plan(request: Request, model: Model, speech: Speech) -> Plan:
  """Completes and logs the plan for a flat model, or makes one for the initial model.

  Args:
    request: What the user asked for.
    model: The flat or the initial model.
    speech: All the training speech.
  """
  if request.init or not model.plan:
    plan = _for_initial_hmms(model, speech, request)
  else:
    plan = _with_copies(model.plan, model, speech, request)
    model = vocabulary.with_spellings(model.replace(language=request.language))
  plan = _with_vocabulary(_with_noise(plan, model, request), model)
  plan = dataclasses.replace(plan, trains_network=request.method in ("deep", "best"))
  for reason in plan.reasons:
    logging.info("Plan: %s", reason)
  return plan
