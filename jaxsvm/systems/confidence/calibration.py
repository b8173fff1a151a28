"""Turns the evidence about a word into the probability that it is right.

P(right) = P(a known word | the verifier) P(right | a known word, all the cues). Both
are logistic. A model without a verifier has only the second, which then has to notice
unknown words and noises by their poor fit.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Float

from jaxsvm.data.speech import Speech
from jaxsvm.systems import model_checks as checks
from jaxsvm.systems.confidence import evidence
from jaxsvm.systems.confidence.evidence import CUES, Evidence
from jaxsvm.systems.confidence.verifier import PARTS, Verifier, supervectors
from jaxsvm.systems.model import Decoded, Model

# The weights of `CUES`, of the verifier's log ratio and of 1, for a model that has not
# been calibrated. They are rounded from fits on the dev speakers of the benchmarks.
DEFAULT_WEIGHTS = {
  "words": (0.15, 0.1, 0.05, -1.7, 4, -0.7, -1.4, 0, 0, 0, -3.2),
  "verified words": (0.15, 0.2, 0.1, -0.5, 0, 0, 0, 0, 0, 0.5, 1.8),
  "phones": (0.45, 0, 0.1, -0.8, 3, 0.8, -1.6, 0.4, -0.9, 0.2, -4.6),
}
# The share of unknown words that is expected in commands, and in connected speech.
_UNKNOWN_COMMANDS, _UNKNOWN_WORDS = 0.15, 0.03
# The verifier's log ratio for a word that it has no examples of.
_USUAL_RATIO = 1.5
# Three decimals of a CTM file must not round a confidence to certainty.
_LEAST_DOUBT = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
  """What a model knows about its own mistakes.

  Attributes:
    weights: Of the columns of `design`.
    verifier: For a small vocabulary.
    unknown_share: The prior probability that a word is outside the vocabulary.
    steady_words: Those that were steady sounds in training, and so are never silence.
  """

  weights: Float[np.ndarray, " column"]
  verifier: Verifier | None = None
  unknown_share: float = _UNKNOWN_WORDS
  steady_words: tuple[int, ...] = ()

  def fits(self, model: Model) -> bool:
    """Whether its parts agree with each other and the model, as a file's may not."""
    return (
      self.weights.shape == (len(CUES) + 2,)
      and checks.finite(self.weights)
      and 0 < self.unknown_share < 1
      and checks.all_of(self.steady_words, int)
      and (self.verifier is None or _verifier_fits(self.verifier, model))
    )

  def design(self, measured: Evidence) -> Float[np.ndarray, "word column"]:
    """The cues of each word, the verifier's log ratio, and 1."""
    ratios = np.zeros(len(measured.words))
    if self.verifier and measured.vectors is not None:
      ratios = self.verifier.log_ratios(measured.vectors, measured.words)
    ratios = np.nan_to_num(ratios, nan=_USUAL_RATIO)
    return np.c_[measured.cues, ratios, np.ones(len(ratios))]

  def probabilities(self, measured: Evidence) -> Float[np.ndarray, " word"]:
    """That each word is right."""
    design = self.design(measured)
    right = scipy.special.expit(design @ self.weights)
    if self.verifier:
      prior = scipy.special.logit(self.unknown_share)
      right *= scipy.special.expit(design[:, len(CUES)] - prior)
    return right.clip(_LEAST_DOUBT, 1 - _LEAST_DOUBT)


def _verifier_fits(verifier: Verifier, model: Model) -> bool:
  frame = np.zeros((1, model.dimension))
  part, count = (
    supervectors(model.cepstral_front_end, frame, []).shape[2:],
    len(verifier.examples),
  )
  arrays = verifier.centre, verifier.scale, verifier.examples, verifier.weights
  return (
    isinstance(verifier, Verifier)
    and [x.shape for x in arrays]
    == [part, part, (count, PARTS, *part), (2, count, *verifier.words.shape)]
    and checks.finite(*arrays, verifier.bias)
    and bool((verifier.scale > 0).all())
    and count > 0
    and checks.within(verifier.words, 0, len(model.inventory.words))
  )


def default_calibration(model: Model, verifier: Verifier | None = None) -> Calibration:
  """The usual weights for this kind of model."""
  kind = "verified words" if verifier else "words"
  kind = "phones" if model.inventory.has_phones else kind
  share = _UNKNOWN_COMMANDS if model.search.isolated else _UNKNOWN_WORDS
  return Calibration(np.array(DEFAULT_WEIGHTS[kind], float), verifier, share)


def with_confidences(
  model: Model, speech: Speech, decoded: Sequence[Decoded]
) -> list[Decoded]:
  """Gives each word its confidence. It takes adapted speech, and lattices."""
  calibration = model.calibration or default_calibration(model)
  measured = evidence.gather(model, speech, decoded, calibration.verifier is not None)

  def revised(result: Decoded, words: Evidence) -> Decoded:
    values = iter(calibration.probabilities(words).tolist())
    segments = [
      x._replace(confidence=next(values)) if x.word >= 0 else x for x in result.segments
    ]
    return result._replace(segments=segments)

  return list(map(revised, decoded, measured))
