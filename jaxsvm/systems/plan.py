"""The plan of a training run: each choice that depends on the data, with its reason.

`planning` makes it before any training, and the code that trains reads it instead of
measuring the job again. A method adds the reasons for what it can choose only from the
trained HMMs. The plan is logged, stored in the model and shown by `jaxsvm info`.
"""

import dataclasses
from typing import Any

from absl import logging

from jaxsvm.errors import check_range

# Viterbi training grows trees and mixtures on at most about this many frames: 11 hours.
MOST_HELD_FRAMES = 4_000_000


@dataclasses.dataclass(frozen=True)
class MlOptions:
  """The HMMs and their training. Fields left as `None` are sized to the corpus.

  Attributes:
    states: The number of states in each word or phone: 16 or 3 at 10 ms a frame, and
      fewer for longer frames or very short words.
    topology: "chain", "skip" (a state may be skipped) or "ergodic".
    mixtures: The Gaussians in each state; by default, more where there are more frames.
    tied_states: The most that triphone trees may give.
    triphones: With a lexicon, whether phones depend on their neighbours.
    speaker_adaptive: Whether each speaker gets an fMLLR transform, in training and
      in decoding; by default, for triphones.
    silence: Whether silence may come before, between and after words.
    short_pause: Whether a one-state pause may come between words too.
    iterations: The most Baum-Welch iterations at the end; thrice as many at the start.
      Phones get half as many more once held-out speech rejoins.
    variance_floor: The least variance, as a share of the corpus's: 0.01 for words, and
      0.2 for phones, whose many Gaussians have few frames each.
    frozen: Any of "means", "variances", "weights" and "transitions", to leave alone.
    adaptive_training: Whether noisy speech, given with --vts and --init or made with
      --noises, first re-estimates the clean Gaussians through VTS.
    viterbi: Whether to train on alignments found within a beam, in place of Baum-Welch;
      by default, if transcripts are long. Its variance floor is 0.02.
    splice: For triphones under `viterbi`, the frames on each side that LDA and a
      semi-tied transform project: 4 for audio. 0 keeps the features as they are.
    dimension: What LDA reduces an encoder's frames to, or any of over 128 values: 48,
      or 64 under `viterbi`. 0 keeps them whole.
  """

  states: int | None = None
  topology: str = "chain"
  mixtures: int | None = None
  tied_states: int | None = None
  triphones: bool = True
  speaker_adaptive: bool | None = None
  silence: bool = True
  short_pause: bool = False
  iterations: int = 4
  variance_floor: float | None = None
  frozen: tuple[str, ...] = ()
  adaptive_training: bool = True
  viterbi: bool | None = None
  splice: int | None = None
  dimension: int | None = None

  def __post_init__(self) -> None:
    positive = "states mixtures tied_states iterations variance_floor"
    check_range(self, positive, not_negative="splice dimension")


@dataclasses.dataclass(frozen=True)
class Plan:
  """How a model is trained.

  Attributes:
    hmm_options: The user's, with the algorithm, units and transforms filled in.
    has_lexicon: Whether the HMMs are phones, and not whole words.
    large_vocabulary: Whether there are too many pronunciations to search exactly.
      Lattices then come from a beam search, and methods take settings to suit them.
    voice_copies: The copies of each utterance that stand in for unheard speakers.
    default_vts: Whether new HMMs get VTS unasked.
    noisy_speech: Whether the speech is noisy, so that it may train the clean HMMs only
      through VTS.
    adaptive_training: Whether it does train them so, before any other method.
    trains_network: Whether the method is one that trains a network.
    reasons: A plain sentence for each choice.
    earlier_reasons: The reasons of the runs that made the initial model.
    outcome: What the run gained on held-out speech, or why it kept its start.
  """

  hmm_options: MlOptions = MlOptions()
  has_lexicon: bool = False
  large_vocabulary: bool = False
  voice_copies: int = 0
  default_vts: bool = False
  noisy_speech: bool = False
  adaptive_training: bool = False
  reasons: tuple[str, ...] = ()
  earlier_reasons: tuple[str, ...] = ()
  outcome: str = ""
  trains_network: bool = False

  def with_choice(self, reason: str, **fields: Any) -> "Plan":
    """Returns the plan with some fields set, and the reason for them."""
    return dataclasses.replace(self, reasons=(*self.reasons, reason), **fields)

  def announcing(self, reason: str) -> "Plan":
    """Logs a choice that was made after planning, and returns the plan with it."""
    logging.info("Plan: %s", reason)
    return self.with_choice(reason)
