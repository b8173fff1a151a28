"""Chooses the weight of a network's correction, and the search's settings with it."""

import numpy as np
from absl import logging

from jaxsvm.data.speech import Speech
from jaxsvm.neural import Correction
from jaxsvm.systems import tuning
from jaxsvm.systems.methods.deep.examples import is_large
from jaxsvm.systems.model import Model, Search
from jaxsvm.systems.search import decoding

_WEIGHTS = (0.0, 0.2, 0.4, 0.65)
# The Gaussians of triphones from little speech fit new speakers less well than others.
_USUAL_WEIGHT, _TRIPHONE_WEIGHT = 0.4, 0.65
# The network knows how long words are, so it needs no harsher insertion penalty.
_LEAST_PENALTY = -80.0
# With such triphones it would delete words, unless the penalty were this much milder.
_TRIPHONE_BONUS = 20.0
# More dev words than this would not change the choice.
_MOST_WORDS = 3000


def _has_few_triphones(model: Model) -> bool:
  return model.inventory.has_context and not is_large(model)


def _usual_weight(model: Model) -> float:
  return _TRIPHONE_WEIGHT if _has_few_triphones(model) else _USUAL_WEIGHT


def _weighted(model: Model, correction: Correction, weight: float) -> Model:
  penalty = model.search.word_penalty
  if weight and not model.correction:
    bonus = _TRIPHONE_BONUS if _has_few_triphones(model) else 0
    penalty = min(max(penalty + bonus, _LEAST_PENALTY), max(penalty, bonus))
  model = model.replace(correction=correction._replace(weight=weight), method="deep")
  return model.with_search(word_penalty=penalty)


def _best_weight(model: Model, correction: Correction, dev: Speech) -> float:
  """The usual weight needs clear evidence to rise, but one standard error to fall."""
  errors = {}
  for weight in _WEIGHTS:
    decoded = decoding.first_pass(_weighted(model, correction, weight), dev)
    errors[weight] = tuning.decoded_errors(model, dev, decoded)
  logging.info("The HMMs alone make %d dev errors", errors[0].sum())
  name = "correction_weight"
  grid, default = {name: _WEIGHTS}, {name: _usual_weight(model)}
  chosen = tuning.search(grid, default, lambda **x: errors[x[name]])[name]

  def harms(weight: float) -> bool:
    added = errors[weight] - errors[0]
    return added.sum() > np.linalg.norm(added)

  weight = max(x for x in _WEIGHTS if x <= chosen and not harms(x))
  if weight != chosen:
    logging.info("That is more than the HMMs make, so the weight is %g", weight)
  return weight


def tune(
  model: Model, correction: Correction, dev: Speech, weight: float | None
) -> tuple[float, Search]:
  """The correction's weight, unless one is given, and the search's settings."""
  dev = dev[:: sum(len(x.words or ()) for x in dev) // _MOST_WORDS + 1]
  if weight is None:
    weight = _best_weight(model, correction, dev) if dev else _usual_weight(model)
  model = _weighted(model, correction, weight)
  return weight, (tuning.tune_search(model, dev) if weight and dev else model).search
