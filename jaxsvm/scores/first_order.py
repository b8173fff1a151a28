"""First-order score-spaces (Fisher vectors): the gradient of a log-likelihood.

Gales and Flego, "Discriminative Classifiers with Generative Kernels for Noise Robust
Speech Recognition", Eqs. 16 to 18 and 24.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsvm.arrays import AnyArray
from jaxsvm.hmm import gaussians as mixtures
from jaxsvm.hmm import graph as graphs
from jaxsvm.hmm.model import Hmm, Statistics, statistics
from jaxsvm.hmm.recursion import Transitions, forward_backward
from jaxsvm.scores import second_order
from jaxsvm.scores.space import AnyModel, BaseModel, ScoreSpace, log_prob, no_step

# A true root would have an infinite derivative at the many scores that are zero.
_LINEAR_BELOW = 0.01
# A state that is hardly visited pools to near zero, as if it had so many empty frames.
_PRIOR_FRAMES = 1.0
# The weight of the frames of the next state, and of the last, in a state's average.
_NEIGHBOUR_WEIGHT = 0.5


def gaussian_derivatives(
  count: Float[AnyArray, "*#gaussian #dim"],
  first: Float[AnyArray, "*#gaussian dim"],
  second: Float[AnyArray, "*#gaussian dim"],
  variances: Float[AnyArray, "*#gaussian dim"],
  scaling: str,
) -> dict[str, Float[AnyArray, "*#gaussian dim"]]:
  """Returns the gradient of log p in "means" and "variances", from the moments.

  Like `softmax_derivatives` and `signed_roots`, it takes NumPy or JAX arrays.

  Args:
    count: The sum over frames of each Gaussian's posterior, gamma.
    first: The sum of gamma (x - mean).
    second: The sum of gamma (x - mean)^2.
    variances: The Gaussians' variances.
    scaling: As in `ScoreSpace`.
  """
  spread = 0.5 * (second / variances - count)
  if scaling == "variance":
    return {"means": first / variances, "variances": spread / variances}
  return {"means": first / variances**0.5, "variances": spread}


def softmax_derivatives(counts: AnyArray, probabilities: AnyArray) -> AnyArray:
  """Returns observed less expected counts: the gradient in the last axis's logits."""
  return counts - probabilities * counts.sum(-1, keepdims=True)


def root_divisors(
  scores: Float[AnyArray, "*batch score"],
) -> Float[AnyArray, "*batch score"]:
  """Returns what `signed_roots` divides each score by."""
  sizes = abs(scores)
  mean = sizes.sum(-1, keepdims=True) / max(scores.shape[-1], 1)
  mean = mean + (mean == 0)
  return mean * (sizes / mean + _LINEAR_BELOW) ** 0.5


def signed_roots(
  scores: Float[AnyArray, "*batch score"],
) -> Float[AnyArray, "*batch score"]:
  """Returns sign(x) sqrt(|x| / mean |x|), of unit mean square, made smooth at zero.

  No few Gaussians can then outweigh the rest, and the scores keep their size in any
  noise (Perronnin et al., "Improving the Fisher Kernel for Large-Scale Image
  Classification").
  """
  return scores / root_divisors(scores)


def _transition_derivatives(graph: graphs.Graph, counts: Transitions) -> Array:
  """Returns count(arc) - P(arc) x count(its source), for the arcs, then the exits."""
  source, _, weights = graphs.arcs(graph)
  source = jnp.concatenate([source, jnp.arange(len(graph.log_final))])
  mass = jnp.exp(jnp.concatenate([weights, graph.log_final]))
  used = jnp.concatenate([counts.bands.ravel(), counts.jumps, counts.final])

  def by_source(x: Array) -> Array:
    return jnp.zeros_like(counts.final).at[source].add(x)[source]

  return used - by_source(used) * mass / jnp.maximum(by_source(mass), 1e-30)


def _with_neighbours(sums: Float[Array, "state dim"]) -> Float[Array, "state dim"]:
  padded = jnp.pad(sums, ((1, 1), (0, 0)))
  return sums + _NEIGHBOUR_WEIGHT * (padded[:-2] + padded[2:])


def _derivatives(space: ScoreSpace, hmm: Hmm, stats: Statistics) -> list[Array]:
  """Returns the gradient of log p in the order of `space.parameters`.

  Weights and transitions are differentiated through a softmax, so that they stay
  normalised. Nothing is divided by the length, though `space.by_state` averages.
  """
  (count, first, second), (_, variances, log_weights) = stats.moments, hmm.gaussians
  parts = gaussian_derivatives(
    count[..., None], first, second, variances, space.scaling
  )
  if space.pooled:
    parts = {name: part.sum(-2) for name, part in parts.items()}
  if space.by_state:
    frames = _PRIOR_FRAMES + _with_neighbours(count.sum(-1, keepdims=True))
    parts = {name: _with_neighbours(part) / frames for name, part in parts.items()}
  parts["weights"] = softmax_derivatives(count, jnp.exp(log_weights))
  if "transitions" in space.parameters:
    parts["transitions"] = _transition_derivatives(hmm.graph, stats.transitions)
  return [parts[name] for name in space.parameters]


@functools.partial(jax.jit, static_argnames="space")
def fisher_scores(
  hmm: AnyModel,
  frames: Any,
  length: Int[ArrayLike, ""],
  space: ScoreSpace = ScoreSpace(),
) -> tuple[Float[Array, ""], Float[Array, " score"]]:
  """Returns log p and its gradient, the Fisher vector, at the cost of one E-step.

  Both are divided by the length if the space asks for it. A sequence that the model
  cannot produce gives -inf and zeros. A space of order 2 appends the upper triangle of
  its part of `hessian`, with the diagonal halved, at that function's cost.

  `frames` is [time, dim] for an `Hmm`, and any one example for a `BaseModel`.
  """
  if isinstance(hmm, BaseModel):
    gradient = second_order.gradient_function(hmm, frames, length, space)
    parts = [gradient(no_step(hmm, space))]
    if space.order == 2:
      parts.append(second_order.second_order_scores(hmm, frames, length, space))
    value = log_prob(hmm, frames, length) / space.divisor(length)
    scores = jnp.where(value == -jnp.inf, 0, jnp.concatenate(parts))
    return value, signed_roots(scores) if space.root else scores
  stats = statistics(hmm, frames, length)
  return scores_of_statistics(space, frames, length, hmm, stats)


def scores_of_statistics(
  space: ScoreSpace, frames: ArrayLike, length: ArrayLike, hmm: Hmm, stats: Statistics
) -> tuple[Array, Array]:
  """Returns what `fisher_scores` does, given the statistics of the E-step."""
  divisor = space.divisor(length)
  parts = [x / divisor for x in _derivatives(space, hmm, stats)]
  if space.order == 2:
    parts.append(second_order.second_order_scores(hmm, frames, length, space))
  nothing = jnp.zeros(0, stats.log_likelihood.dtype)
  scores = jnp.concatenate([nothing, *map(jnp.ravel, parts)])
  scores, count = (
    signed_roots(scores) if space.root else scores,
    stats.moments.occupancy,
  )
  if space.by_state:
    scores = jnp.hstack([scores, signed_roots(count.ravel()), jnp.log1p(count.sum(-1))])
  return stats.log_likelihood / divisor, scores


@functools.partial(jax.jit, static_argnames="space")
def generative_scores(
  first: AnyModel,
  second: AnyModel,
  frames: Any,
  length: Int[ArrayLike, ""],
  space: ScoreSpace = ScoreSpace(),
) -> Float[Array, " score"]:
  """Returns [log p_1 - log p_2, gradient of log p_1, gradient of log p_2] (Eq. 16).

  The second model's derivatives are not negated, as they are in Eq. 15 of Gales and
  Layton, "Training Augmented Models using SVMs". Kernels are the same either way.
  """
  one, of_one = fisher_scores(first, frames, length, space)
  two, of_two = fisher_scores(second, frames, length, space)
  return jnp.concatenate([(one - two)[None], of_one, of_two])


def pooled_hidden(
  hmms: Hmm,
  frames: Float[ArrayLike, "time dim"],
  hidden: Float[ArrayLike, "time width"],
  length: Int[ArrayLike, ""],
) -> Float[Array, "model state width"]:
  """Returns sum_t gamma_ts h_t / (1 + sum_t gamma_ts), under each of stacked models.

  If a network scores frame t in state s by w_s . h_t, then d log p / d w_s is
  sum_t gamma_ts h_t. So these are Fisher scores in the weights of its output layer.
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
