"""A network's hidden layer as a score-space, pooled by the occupancies of HMM states.

If state s scores frame t by w_s . h_t, then d log p / d w_s = sum_t gamma_ts h_t. So
these are Fisher scores too, in the weights of the network's output layer.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.hmm import gaussians as mixtures
from jaxsvm.hmm.model import Hmm
from jaxsvm.hmm.recursion import forward_backward

# A state that is hardly visited scores near zero, as if it had this many empty frames.
_PRIOR_FRAMES = 1.0


def pooled_hidden(
  hmms: Hmm,
  frames: Float[ArrayLike, "time dim"],
  hidden: Float[ArrayLike, "time width"],
  length: Int[ArrayLike, ""],
) -> Float[Array, "model state width"]:
  """sum_t gamma_ts h_t / (1 + sum_t gamma_ts), under each model along a first axis.

  It costs a forward-backward pass, and is zero for a model that does not fit.
  """
  frames, hidden = (mixtures.blank_padding(x, length) for x in (frames, hidden))
  joined = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), hmms.gaussians)
  scores = mixtures.emission_scores(joined, frames)
  scores = scores.reshape(-1, *hmms.graph.log_start.shape)
  posteriors = jax.vmap(forward_backward, (0, 1, None))(hmms.graph, scores, length)
  gamma = posteriors.occupancies
  sums = jnp.einsum("mts,tw->msw", gamma, hidden, precision="highest")
  return sums / (_PRIOR_FRAMES + gamma.sum(1)[..., None])
