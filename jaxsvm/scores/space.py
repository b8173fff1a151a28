"""What a score-space holds, and the coordinates that its derivatives are taken in."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsvm.errors import InputError
from jaxsvm.hmm.gaussians import PARAMETERS, Gaussians
from jaxsvm.hmm.graph import Graph, arcs, floating
from jaxsvm.hmm.model import Hmm, log_likelihood

SCALINGS = ("variance", "deviation")
STRUCTURES = ("diagonal", "block", "full")


@dataclasses.dataclass(frozen=True)
class ScoreSpace:
  """Which derivatives make up a score, and how they are scaled.

  Attributes:
    parameters: Any of "means", "variances", "weights" and "transitions". With none,
      a generative score is the log-likelihood ratio alone.
    scaling: "variance" gives true derivatives (Gales and Flego's Eqs. 17 and 18).
      "deviation" measures means in standard deviations and variances by their
      logarithms (their Eq. 24), which keeps the range of the scores when noise
      compensation changes the variances.
    normalise_length: Whether to divide by the number of frames.
    order: 2 adds second derivatives in all of `parameters` but the transitions.
    hessian: Which of those: the "diagonal", a "block" for each Gaussian, or "full".
    root: Whether a model's derivatives are replaced by their `signed_roots`.
    pooled: Whether the Gaussians of a state move together, so that their mean and
      variance scores add. A word visits few of them, and its scores are then dense.
    clean: Whether noise-compensated models are differentiated in the parameters of the
      clean ones, which matters only where there is a compensation to go through.
    hidden: The width of a deep model's hidden layer, if that is pooled by each state
      and follows the derivatives; see `pooled_hidden`. `fisher_scores` leaves it out.
    by_state: Whether pooled scores are averaged over the frames of each state and its
      neighbours, so that a short sound counts as much as a long one. The occupancies
      then follow: the root of each Gaussian's, and the logarithm of each state's.
  """

  parameters: tuple[str, ...] = ("means",)
  scaling: str = "variance"
  normalise_length: bool = True
  order: int = 1
  hessian: str = "diagonal"
  root: bool = False
  pooled: bool = False
  clean: bool = False
  hidden: int = 0
  by_state: bool = False

  def __post_init__(self) -> None:
    object.__setattr__(self, "parameters", tuple(dict.fromkeys(self.parameters)))
    if unknown := set(self.parameters) - set(PARAMETERS):
      raise InputError(f"no scores for {sorted(unknown)}; choose from {PARAMETERS}")
    if self.scaling not in SCALINGS:
      raise InputError(f"no scaling {self.scaling!r}; choose from {SCALINGS}")
    if self.order not in (1, 2):
      raise InputError(f"the order of scores must be 1 or 2, not {self.order}")
    if self.hessian not in STRUCTURES:
      raise InputError(f"no Hessian {self.hessian!r}; choose from {STRUCTURES}")
    if self.order == 2 and not self.gaussian_parameters:
      raise InputError("scores of order 2 need means, variances or weights")
    if self.order == 2 and (self.pooled or self.clean):
      raise InputError("scores of order 2 cannot be pooled, or taken through VTS")
    if self.by_state and not self.pooled:
      raise InputError("only pooled scores can be averaged by state")

  @property
  def gaussian_parameters(self) -> tuple[str, ...]:
    return tuple(x for x in self.parameters if x != "transitions")

  def divisor(self, length: ArrayLike) -> ArrayLike:
    """Returns what the scores of a sequence are divided by."""
    return jnp.maximum(length, 1) if self.normalise_length else 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BaseModel:
  """Any generative model, to use in place of an `Hmm`. A pytree.

  Its scores come by automatic differentiation. A `ScoreSpace` takes them in all the
  floating-point leaves of `params`, in order and unscaled, or in none if its own
  `parameters` are empty. Where a function takes `frames`, it takes any x; the `length`
  beside it only divides the scores, so a padded x must hold its own length or mask.

  Attributes:
    log_prob: A pure function `log_prob(params, x)` of one example, giving a scalar.
    params: Any pytree. Training moves it freely, so hold a variance by its logarithm.
  """

  log_prob: Callable[[Any, Any], Any] = dataclasses.field(metadata={"static": True})
  params: Any


AnyModel = Hmm | BaseModel


def log_prob(model: AnyModel, x: Any, length: ArrayLike) -> Float[Array, ""]:
  """Returns the log-likelihood of one example under either kind of model."""
  if not isinstance(model, BaseModel):
    return log_likelihood(model, x, length)
  value = jnp.asarray(model.log_prob(model.params, x))
  if value.shape:
    raise InputError(f"expected log_prob to give a scalar, but got shape {value.shape}")
  # A derivative that is NaN at an impossible example must not reach a batch's sum.
  finite = functools.partial(jnp.where, jnp.isfinite(value))
  params = _map_floats(lambda p: finite(p, jax.lax.stop_gradient(p)), model.params)
  return jnp.asarray(model.log_prob(params, x))


def _is_float(leaf: Any) -> bool:
  return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _map_floats(function: Callable[[Any], Any], params: Any) -> Any:
  return jax.tree.map(lambda x: function(x) if _is_float(x) else x, params)


def _floats(model: BaseModel, space: ScoreSpace) -> list[Any]:
  """Returns the leaves that the space differentiates in."""
  if space.pooled or space.clean or (space.order, space.hessian) == (2, "block"):
    raise InputError("pooled, clean and block scores need the Gaussians of an Hmm")
  if not (leaves := list(filter(_is_float, jax.tree.leaves(model.params)))):
    raise InputError("expected some floating-point params to differentiate in")
  return leaves if space.parameters else []


def _shapes(hmm: AnyModel, space: ScoreSpace) -> dict[str, tuple[int, ...]]:
  if isinstance(hmm, BaseModel):
    return {str(i): jnp.shape(x) for i, x in enumerate(_floats(hmm, space))}
  (means, _, weights), graph = hmm
  transitions = graph.bands.size + graph.jumps.size + graph.log_final.size
  shape = (*means.shape[:-2], 1, means.shape[-1]) if space.pooled else means.shape
  shapes = dict(zip(PARAMETERS, (shape, shape, weights.shape)))
  return {x: shapes.get(x, (transitions,)) for x in space.parameters}


def parameter_count(hmm: AnyModel, space: ScoreSpace) -> int:
  """Returns the number of first derivatives."""
  return sum(map(math.prod, _shapes(hmm, space).values()))


def no_step(hmm: AnyModel, space: ScoreSpace) -> Float[Array, " parameter"]:
  """Returns the step of zeros, with which `displace` leaves a model unchanged."""
  like = _floats(hmm, space) if isinstance(hmm, BaseModel) else [hmm.gaussians.means]
  return jnp.zeros(parameter_count(hmm, space), jnp.result_type(*like, float))


def by_parameter(
  hmm: AnyModel, vector: ArrayLike, space: ScoreSpace
) -> dict[str, Array]:
  """Cuts a vector with an entry for each first derivative into the model's shapes."""
  rest, count, parts = floating(vector), parameter_count(hmm, space), {}
  if rest.shape != (count,):
    raise InputError(
      f"expected a vector of {count} values for the {space.parameters} of this model, "
      f"but got shape {rest.shape}"
    )
  for name, shape in _shapes(hmm, space).items():
    size = math.prod(shape)
    parts[name], rest = rest[:size].reshape(shape), rest[size:]
  return parts


def _reweighted(log_weights: Array, step: Array, group: Array, groups: int) -> Array:
  """Adds a step to log weights, keeping the total weight of each group."""
  before, after = (
    jax.ops.segment_sum(jnp.exp(x), group, groups)
    for x in (log_weights, log_weights + step)
  )
  used = before > 0
  growth = jnp.where(used, after, 1) / jnp.where(used, before, 1)
  return log_weights + step - jnp.log(growth)[group]


def _displace_graph(graph: Graph, step: Array) -> Graph:
  source, _, weights = arcs(graph)
  states, banded = graph.log_final.size, graph.bands.size
  source = jnp.concatenate([source, jnp.arange(states)])
  new = _reweighted(jnp.concatenate([weights, graph.log_final]), step, source, states)
  bands = new[:banded].reshape(graph.bands.shape)
  return graph._replace(bands=bands, jumps=new[banded:-states], log_final=new[-states:])


@functools.partial(jax.jit, static_argnames="space")
def displace(
  hmm: AnyModel, step: Float[ArrayLike, " parameter"], space: ScoreSpace = ScoreSpace()
) -> AnyModel:
  """Returns the model after a step along the axes of a score-space.

  Scores of every order are the derivatives of its log-likelihood in `step`, at zero.
  Weights and transitions move through a softmax, and so stay normalised.
  """
  parts, plain = by_parameter(hmm, step, space), space.scaling == "variance"
  if isinstance(hmm, BaseModel):
    steps = iter(parts.values())
    params = _map_floats(lambda x: (x + next(steps, 0)).astype(x.dtype), hmm.params)
    return BaseModel(hmm.log_prob, params)
  (means, variances, log_weights), graph = hmm
  if (part := parts.get("means")) is not None:
    means = means + (part if plain else part * jnp.sqrt(variances))
  if (part := parts.get("variances")) is not None:
    variances = variances + part if plain else variances * jnp.exp(part)
  if (part := parts.get("weights")) is not None:
    state = jnp.arange(part.size) // part.shape[1]
    flat = _reweighted(log_weights.ravel(), part.ravel(), state, len(part))
    log_weights = flat.reshape(part.shape)
  if (part := parts.get("transitions")) is not None:
    graph = _displace_graph(graph, part)
  return Hmm(Gaussians(means, variances, log_weights), graph)
