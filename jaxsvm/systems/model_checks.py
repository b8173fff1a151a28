"""Checks that a model from a file is whole, before any work relies on it."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsvm.data.encoder import EncoderFrontEnd
from jaxsvm.errors import InputError
from jaxsvm.frontend import FrontEnd
from jaxsvm.hmm import Gaussians, Hmm, HmmSet
from jaxsvm.language.english import ENGLISH
from jaxsvm.language.inventory import PAUSE, Inventory, Pronunciation
from jaxsvm.language.ngram import NGram
from jaxsvm.neural import Correction, Encoder
from jaxsvm.noise import Mismatch
from jaxsvm.scores import ScoreSpace
from jaxsvm.scores.pairs import PairSvms
from jaxsvm.systems.kernels import score_size
from jaxsvm.systems.model import Model, Search
from jaxsvm.systems.plan import Plan

_WRONG_KIND = "a part is missing or of the wrong kind"


def check_model(model: Any, place: str) -> None:
  """Raises an `InputError` that starts with `place` at the first fault."""
  try:
    fault = next((fault for holds, fault in _rules(model) if not holds), None)
  except InputError:  # It needs a network that has not been registered.
    raise
  except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
    fault = _WRONG_KIND
  if fault:
    raise InputError(f"{place}: {fault}")


def all_of(values: Any, kind: Any) -> bool:
  """Whether `values` is a tuple of things of that kind."""
  return isinstance(values, tuple) and all(isinstance(x, kind) for x in values)


def finite(*values: Any) -> bool:
  """Whether each is a finite number, or an array of finite floats."""
  return all(
    x.dtype.kind == "f" and np.isfinite(x).all() if np.ndim(x) else math.isfinite(x)
    for x in values
  )


def within(values: Any, low: int, high: int) -> bool:
  """Whether all are integers from `low` to below `high`."""
  values = np.asarray(values)
  return values.dtype.kind in "iu" and low <= values.min() and values.max() < high


def _are_valid(gaussians: Gaussians) -> bool:
  means, variances, weights = gaussians
  return finite(means, variances) and (variances > 0).all() and (weights < 1).all()


def pairs_fit(
  models: Hmm, space: ScoreSpace, svms: PairSvms, dimension: int, extra: int = 0
) -> bool:
  """Whether SVMs can read the scores of stacked models, with `extra` more for each."""
  gaussians, graph = models
  count, states, mixes = gaussians.log_weights.shape
  pairs, support, kept = svms.support.shape
  jumps = count, graph.jumps.shape[-1]
  ends = graph.source, graph.target
  weights = graph.log_start, graph.log_final, graph.bands, graph.jumps
  shapes = [
    *(
      (x, (count, states, mixes, dimension))
      for x in (gaussians.means, gaussians.variances)
    ),
    *((x, (count, states)) for x in (graph.log_start, graph.log_final)),
    (graph.bands, (count, graph.bands.shape[1], states)),
    *((x, jumps) for x in (graph.jumps, *ends)),
    (svms.classes, (pairs, 2)),
    *((x, (pairs, kept)) for x in (svms.dimensions, svms.metric.mean)),
    (svms.metric.whitener, (pairs, kept, kept)[: max(svms.metric.whitener.ndim, 2)]),
    *((x, (pairs,)) for x in (svms.ratio_scale, svms.bias)),
    (svms.coefficients, (pairs, support)),
  ]
  return (
    all(x.shape == shape for x, shape in shapes)
    and _are_valid(gaussians)
    and all(x.dtype.kind == "f" and (x < np.inf).all() for x in weights)
    and all(within(np.append(x, 0), 0, states) for x in ends)
    and finite(
      *svms.metric, svms.ratio_scale, svms.support, svms.coefficients, svms.bias
    )
    and within(svms.classes, 0, max(count, 2))
    and within(svms.dimensions, 0, 1 + 2 * (score_size(models, space) + extra))
  )


def _layer_fits(layer: Any, model: Model) -> bool:
  network, encoder, weight = layer.correction
  pdfs, dimension, count = model.pdf_count, model.input_dimension, len(encoder.gains)
  return (
    (type(layer.correction), type(encoder)) == (Correction, Encoder)
    and network.fits(encoder.input_size, pdfs)
    and [x.shape for x in encoder[:4]]
    == [(dimension,), (dimension,), (pdfs,), (count,)]
    and encoder.stride > 0
    and within(encoder.classes, 0, count)
    and finite(encoder.mean, encoder.precision, encoder.gains)
    and all(np.isfinite(x).all() for x in jax.tree.leaves(network))
    and np.ndim(weight) == 0
    and 0 <= weight <= 1
  )


def _has_right_kinds(model: Model) -> bool:
  inventory, (gaussians, transitions) = model.inventory, model.hmms
  kinds: list[tuple[Any, Any]] = [
    (model, Model),
    (inventory, Inventory),
    (model.hmms, HmmSet),
    (gaussians, Gaussians),
    (model.front_end, FrontEnd | EncoderFrontEnd | None),
    (model.language, NGram | None),
    (model.word_network, type(None)),
    (model.plan, Plan | None),
    (model.trained_in_format, int),
    (model.search, Search),
    (model.search.isolated, bool),
    (model.search.exact, bool | None),
    (inventory.garbage, int | None),
    (model.vts, Mismatch | None),
  ]
  names = *inventory.words, *inventory.phones, *inventory.aliases, *model.speakers
  return (
    all(isinstance(part, kind) for part, kind in kinds)
    and all_of((inventory.words, inventory.phones, model.speakers), tuple)
    and all_of((*names, model.method, *model.curves), str)
    and all_of(inventory.pronunciations, Pronunciation)
    and all(all_of((x.word, *x.phones), int) for x in inventory.pronunciations)
    and all(all_of(x, float | int) for x in model.curves.values())
    and all(np.array(x).dtype.kind in "fi" for x in model.curves.values())
    and all(
      x.dtype.kind == "f" for x in (*gaussians, transitions, model.variance_floor)
    )
    and all(np.ndim(x) == 0 and math.isfinite(x) for x in model.vts or ())
    and all_of((model.speaker_adaptive, model.vts_by_default, model.verbatim), bool)
    and model.dictionary in (None, ENGLISH)
    and (model.speech_level is None or math.isfinite(model.speech_level))
  )


def _rules(model: Model) -> Iterator[tuple[Any, str]]:
  """Yields each rule only after those that it relies on."""
  yield _has_right_kinds(model), _WRONG_KIND
  (means, variances, weights), transitions = model.hmms
  inventory = model.inventory
  left, phones, right, _ = inventory.units.shape
  slots = inventory.unit_pdfs.shape[1] + 1
  fits = (
    means.shape == variances.shape == (*weights.shape, *model.variance_floor.shape)
    and (means.ndim, weights.ndim, inventory.unit_pdfs.ndim) == (3, 2, 2)
    and transitions.shape
    == inventory.topology.shape
    == (len(transitions), slots, slots)
    and inventory.unit_matrix.shape == inventory.unit_pdfs.shape[:1]
    and left == right in (1, phones)
    and phones == len(inventory.phones)
    and (model.front_end is None or model.front_end.dimension == model.input_dimension)
  )
  yield fits and means.size, "its arrays do not fit together"
  valid = _are_valid(model.hmms.gaussians) and (model.variance_floor >= 0).all()
  yield valid, "its Gaussians are not valid"
  yield (transitions < np.inf).all(), "its transitions are not valid"
  if (projection := model.projection) is not None:
    fits = projection.shape[2:] == (model.dimension,) and model.vts is None
    yield fits and finite(projection), "its projection does not fit it"
  words = [x.word for x in inventory.pronunciations]
  refers = (
    within(inventory.units, 0, len(inventory.unit_pdfs))
    and within(inventory.unit_pdfs, -1, len(means))
    and within(inventory.unit_matrix, 0, len(transitions))
    and all_of(inventory.derived, int)
    and within(inventory.garbage or 0, 0, len(inventory.words))
    and within(words, PAUSE, len(inventory.words))
    and all(
      all_of(x, int) and within(x, 0, len(words)) for x in inventory.aliases.values()
    )
    and within([x for y in inventory.pronunciations for x in y.phones], 0, phones)
  )
  yield refers, "it refers to words or states that it does not hold"
  priors = inventory.priors
  yield priors.ndim == 1 and finite(priors), "its pronunciations' priors are not valid"
  spoken = len({*words, PAUSE}) == len(inventory.words) + 1 > 1
  whole = spoken and all(x.phones for x in inventory.pronunciations)
  yield whole, "a word has no pronunciation"
  reached = (inventory.topology.sum(1) + inventory.topology.sum(2) > 0)[:, :-1]
  absent = inventory.unit_pdfs < 0
  stray = (absent & reached[inventory.unit_matrix]).any() or absent[:, 0].any()
  yield not stray, "a transition leads to a state that it does not hold"
  yield all(_layer_fits(x, model) for x in model.layers), "its network does not fit it"
  yield 0 < model.frame_seconds < math.inf, "its frame period is not valid"
  kind = model.feature_kind
  yield kind is None or kind.is_valid(), "its kind of features is not valid"
  placer = model.boundaries
  yield placer is None or placer.fits(), "its model of boundaries is not valid"
  fitted = model.calibration
  yield fitted is None or fitted.fits(model), "its confidences do not fit it"
  second = model.rescorer
  yield second is None or second.fits(model), "its second pass does not fit it"
