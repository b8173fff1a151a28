"""Minimum Bayes risk decisions under the word edit distance.

The equations are those of Section 2.2 of Venkataramani and Das, "Support Vector
Machines for Segmental Minimum Bayes Risk Decoding".
"""

from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Float
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein

from jaxsvm.lattice.confusion import Alternative, ConfusionSet
from jaxsvm.lattice.search import Hypothesis

# Only this many of the likeliest strings may win; all of them count as evidence.
_MAX_CANDIDATES = 100
# Homophones tie, and the first of them should win whatever the rounding.
_RISK_DECIMALS = 9


def expected_errors(
  strings: Sequence[Sequence[str]], log_weights: Sequence[float]
) -> Float[np.ndarray, " candidate"]:
  """Returns sum_W l(W, W') P(W) for the first 100 strings W'; P is the softmax."""
  index: dict[str, int] = {}
  coded = [[index.setdefault(word, len(index)) for word in each] for each in strings]
  distances = process.cdist(coded[:_MAX_CANDIDATES], coded, scorer=Levenshtein.distance)
  return np.round(distances @ scipy.special.softmax(log_weights), _RISK_DECIMALS)


def n_best_minimum_risk(hypotheses: Sequence[Hypothesis]) -> Hypothesis:
  """Picks from an N-best list, in which each string weighs as much as its best path."""
  strings, _, scores = zip(*hypotheses)
  return hypotheses[int(expected_errors(strings, scores).argmin())]


def segmental_minimum_risk(sets: Sequence[ConfusionSet]) -> list[Alternative]:
  """Picks the hypothesis with the fewest expected errors within each segment."""
  choices = []
  for hypotheses in sets:
    strings = [each.words for each in hypotheses]
    risks = expected_errors(strings, [each.log_posterior for each in hypotheses])
    choices.append(hypotheses[int(risks.argmin())])
  return choices
