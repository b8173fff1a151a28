"""The objectives of MMI, MCE and soft margin estimation, as functions of arc scores.

Equation numbers are those of Li, Yan, Lee and Wang, "A Study on Soft Margin Estimation
for LVCSR". The gradient in the arc scores is each arc's numerator occupancy less its
denominator occupancy, and is all that the updates need of a criterion.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsvm.discriminative.lattice_pairs import PackedLatticePairs
from jaxsvm.discriminative.separation import local_separation, separation
from jaxsvm.errors import InputError
from jaxsvm.renaming import formerly

LOSSES = ("mmi", "mce", "utterance", "word", "frame")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Criterion:
  """What to optimise. Under `jit`, only `loss` is static.

  Attributes:
    loss: "mmi", "mce", or a soft margin that selects by "utterance", "word" or "frame".
      "label" is for `select_frames`, which works on frames and not on arcs.
    margin: rho, on an utterance's separation or on a word's or a frame's posterior.
    outlier: tau, on the same scale. What is not above it is left out.
    slope: Of MCE's sigmoid.
  """

  loss: str = dataclasses.field(metadata={"static": True})
  margin: float = 0.8
  outlier: float = -math.inf
  slope: float = 0.04


def _hinge(
  criterion: Criterion, measure: Array, unboosted: Array, separations: Array
) -> Array:
  """Eqs. 3, 4, 9 and 10: rho - d where rho > measure > tau.

  Eq. 4 is printed with rho - d > tau, against its own text; this follows Eq. 10.
  """
  selected = (criterion.margin > measure) & (unboosted > criterion.outlier)
  return jnp.where(selected, criterion.margin - separations, 0)


@jax.jit
@formerly(pairs="contrasts")
def objective(
  criterion: Criterion,
  pairs: PackedLatticePairs,
  scores: Float[Array, " arc"],
  unboosted: Float[Array, " arc"] | None = None,
) -> Float[Array, ""]:
  """Minus the summed loss, which training raises. The cost is linear in the arcs.

  With d the separation, an utterance loses -log sigmoid(d) under MMI, which is minus
  its log posterior, and sigmoid(-slope d) under MCE. The soft margins are Eq. 1 without
  its constants lambda / rho and 1 / N. An utterance without competitors loses nothing.

  If `scores` favour the competitors, outliers are judged on the `unboosted` ones:
  boosting would push every real error past tau.
  """
  if criterion.loss not in LOSSES:
    raise InputError(f"no loss {criterion.loss!r}; choose from {', '.join(LOSSES)}")
  if criterion.loss in ("word", "frame"):
    spans = pairs.words if criterion.loss == "word" else pairs.frames
    separations, posteriors = local_separation(pairs, spans, scores)
    plain = posteriors
    if unboosted is not None:
      plain = local_separation(pairs, spans, unboosted).posterior
    return -(spans.weight * _hinge(criterion, posteriors, plain, separations)).sum()
  separations = separation(pairs, scores)
  contested = separations < jnp.inf
  separations = jnp.where(contested, separations, 0)
  if criterion.loss == "mmi":
    losses = jax.nn.softplus(-separations)
  elif criterion.loss == "mce":
    losses = jax.nn.sigmoid(-criterion.slope * separations)
  else:
    plain = separations if unboosted is None else separation(pairs, unboosted)
    losses = _hinge(criterion, separations, plain, separations)
  return -jnp.where(contested, losses, 0).sum()
