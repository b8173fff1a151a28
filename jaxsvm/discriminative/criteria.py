"""The objectives of MMI, MCE and soft margin estimation, as functions of arc scores.

Equation numbers are those of Li, Yan, Lee and Wang, "A Study on Soft Margin Estimation
for LVCSR". The gradient in the arc scores is each arc's numerator occupancy less its
denominator occupancy, and is all that the updates need of a criterion.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, ArrayLike, Float

from jaxsvm.aliases import formerly
from jaxsvm.discriminative.separation import (
  PackedLatticePairs,
  local_separation,
  separation,
)
from jaxsvm.errors import InputError

LOSSES = ("mmi", "mce", "utterance", "word", "frame")
_TINY = 1e-5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Criterion:
  """What to optimise. Under `jit`, only `loss` is static.

  Attributes:
    loss: "mmi", "mce", or a soft margin that selects by "utterance", "word" or "frame".
      "label" is for `select_frames`, which works on frames and not on arcs.
    margin: rho, on an utterance's separation or on a word's or a frame's posterior.
    outlier: tau, on the same scale. What is not above it is left out.
    slope: The slope of MCE's sigmoid.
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


@jax.jit
def select_frames(
  criterion: Criterion,
  posteriors: Float[ArrayLike, "*frame"],
  unboosted: Float[ArrayLike, "*frame"],
) -> tuple[Float[Array, ""], Float[Array, "*frame"]]:
  """Minus the summed hinge loss, and the weight of each frame's MMI statistics.

  A frame with posterior p has the separation d = log(p / (1 - p)) of Eq. 11. It loses
  what d lacks of the margin's log odds, unless its posterior without boosting marks it
  as an outlier. MMI's statistics at a frame are the gradient of log p in that frame's
  own emission scores, so those of d are 1 / (1 - p) times them. The cost is linear.

  This departs from the paper's Section 2.3. There an arc is right only at the
  reference's exact times, so most frames are chosen for a boundary that is a little
  off, and each one's gradient also moves the rest of its utterance. Here a frame counts
  as wrong only as far as all paths give it labels that the transcript's paths do not,
  and it moves nothing but itself.
  """
  posteriors = jnp.clip(posteriors, _TINY, 1 - _TINY)
  margin = jnp.minimum(criterion.margin, 1 - _TINY)
  selected = (posteriors < margin) & jnp.greater(unboosted, criterion.outlier)
  losses = jnp.where(selected, logit(margin) - logit(posteriors), 0)
  return -losses.sum(), selected / (1 - posteriors)
