"""Soft margin estimation on single frames, chosen by the posterior of their label.

This departs from Section 2.3 of Li, Yan, Lee and Wang, "A Study on Soft Margin
Estimation for LVCSR". There an arc is right only at the reference's exact times, so
most frames are chosen for a boundary that is a little off, and each one's gradient also
moves the rest of its utterance. Here a frame counts as wrong only as far as all paths
give it labels that the transcript's paths do not, and it moves nothing but itself.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, ArrayLike, Float

from jaxsvm.discriminative.criteria import Criterion

_TINY = 1e-5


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
  """
  posteriors = jnp.clip(posteriors, _TINY, 1 - _TINY)
  margin = jnp.minimum(criterion.margin, 1 - _TINY)
  selected = (posteriors < margin) & jnp.greater(unboosted, criterion.outlier)
  losses = jnp.where(selected, logit(margin) - logit(posteriors), 0)
  return -losses.sum(), selected / (1 - posteriors)
