"""Maximum-likelihood training of augmented models.

Gales and Layton, "Training Augmented Models using SVMs", Section 2.3.
"""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxsvm.errors import InputError
from jaxsvm.hmm.gaussians import PARAMETERS
from jaxsvm.scores import normaliser
from jaxsvm.scores.augmented import Augmented, flattening
from jaxsvm.scores.space import ScoreSpace, displace, no_step, parameter_count
from jaxsvm.svm import checks

if TYPE_CHECKING:
  import optax

# Alpha is shrunk so that it never cancels more than this fraction of a precision.
_MOST_FLATTENING = 0.95
_LEARNING_RATE = 0.1
# Each start is judged with this many times the points that it was trained with.
_JUDGING_POINTS = 4


class AugmentedFit(NamedTuple):
  """The best model, and the mean log density of a training sequence.

  Attributes:
    model: The best start's. It passes `is_density` at the training lengths.
    log_likelihood: The mean under that model, with a finer normaliser than training's.
    curves: The mean before each step of each start.
  """

  model: Augmented
  log_likelihood: Float[Array, ""]
  curves: Float[Array, "start step"]


class _Data(NamedTuple):
  frames: Float[Array, "example time dim"]
  lengths: Int[ArrayLike, " distinct"]
  place: Int[ArrayLike, " example"]  # Of each sequence's length in `lengths`.


def _log_likelihood(
  model: Augmented, data: _Data, key: PRNGKeyArray, how: normaliser.Integration
) -> Array:
  """Returns the mean log density of the sequences that the base model can produce."""
  lengths = jnp.asarray(data.lengths)
  log_tau = normaliser.integrate(model, key, lengths, how).log_value[data.place]
  values = jax.vmap(model.unnormalised)(data.frames, lengths[data.place])
  return (values - log_tau).mean(where=values != -jnp.inf)


def _as_density(model: Augmented, longest: int) -> Augmented:
  """Shrinks alpha as far as need be, which `flattening` is proportional to."""
  worst = flattening(model, longest).max()
  shrink = _MOST_FLATTENING / jnp.maximum(worst, _MOST_FLATTENING)
  return Augmented(model.base, model.alpha * shrink, model.space)


@functools.cache
def _adam(steps: int) -> "optax.GradientTransformation":
  import optax  # Slow to import, and nothing else in this package needs it.

  return optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps))


@functools.partial(jax.jit, static_argnames=("moving", "optimizer", "steps", "how"))
def _fit(
  model: Augmented,
  data: _Data,
  spreads: Float[Array, " start"],
  key: PRNGKeyArray,
  moving: ScoreSpace,
  optimizer: "optax.GradientTransformation",
  steps: int,
  how: normaliser.Integration,
) -> AugmentedFit:
  def built(point: Any) -> Augmented:
    return Augmented(displace(model.base, point[0], moving), point[1], model.space)

  def allowed(point: Any) -> Any:
    return point[0], _as_density(built(point), how.longest).alpha

  def loss(point: Any, key: PRNGKeyArray) -> Array:
    return -_log_likelihood(built(point), data, key, how)

  def step(carry: Any, key: PRNGKeyArray) -> tuple[Any, Array]:
    point, state = carry
    value, gradient = jax.value_and_grad(loss)(point, key)
    change, state = optimizer.update(gradient, state, point)
    return (allowed(jax.tree.map(jnp.add, point, change)), state), -value

  def run(start: tuple[Array, PRNGKeyArray]) -> AugmentedFit:
    spread, keys = start[0], jax.random.split(start[1], steps + 1)
    zero = no_step(model.base, moving)
    noise = spread * jax.random.normal(keys[0], zero.shape, zero.dtype)
    point = allowed((noise.astype(zero.dtype), model.alpha.astype(zero.dtype)))
    (point, _), curve = jax.lax.scan(step, (point, optimizer.init(point)), keys[1:])
    finer = normaliser.Integration(
      how.method, _JUDGING_POINTS * how.points, how.longest
    )
    fitted = built(point)
    return AugmentedFit(fitted, _log_likelihood(fitted, data, key, finer), curve)

  fits = jax.lax.map(run, (spreads, jax.random.split(key, len(spreads))))
  best = jnp.nan_to_num(fits.log_likelihood, nan=-jnp.inf).argmax()
  return jax.tree.map(lambda x: x[best], fits)._replace(curves=fits.curves)


def fit_augmented(
  model: Augmented,
  frames: Float[ArrayLike, "example *time dim"],
  lengths: Int[ArrayLike, " example"] | None = None,
  *,
  parameters: tuple[str, ...] = PARAMETERS,
  steps: int = 300,
  starts: int = 16,
  spread: float = 2.0,
  optimizer: "optax.GradientTransformation | None" = None,
  method: str | None = None,
  points: int | None = None,
  key: PRNGKeyArray | None = None,
) -> AugmentedFit:
  """Trains alpha and the base model together, by gradient ascent on Eq. 2.

  At an ML base model the gradient in first-order alpha is zero, so all starts but the
  first displace the base model at random. A step costs the gradient of the scores of
  all the data and of all the normaliser's points.

  Args:
    model: Where to start, such as `Augmented.of(base, space)`.
    frames: Padded sequences, or single frames.
    lengths: The sequences' lengths, if they are padded. Not traced.
    parameters: Which parameters of the base model may move.
    steps: How many steps each start takes.
    starts: How many to take the best of.
    spread: The size of the displacements, in the units of "deviation" scaling.
    optimizer: By default Adam, with a rate that falls from 0.1 to 0.
    method: As for `log_normaliser`.
    points: As for `log_normaliser`.
    key: Seeds the starts and the sampling; by default a fixed one.
  """
  if steps < 1 or starts < 1:
    raise InputError(f"steps and starts must be at least 1, not {steps} and {starts}")
  base, space = model.base, model.space
  batch, lengths = normaliser.as_batch(frames, lengths)
  how = normaliser.choose_integration(base, lengths, method, points)
  if (
    space.order == 2
    and "variances" in space.parameters
    and base.gaussians.log_weights.size > 1
  ):
    raise InputError(
      "second-order scores of variances can be proven to give a density only for one "
      "Gaussian; leave the variances out of the space"
    )
  data = _Data(batch, *np.unique(np.asarray(lengths), return_inverse=True))
  moving = ScoreSpace(parameters, "deviation")
  spreads = spread * (np.arange(starts if parameter_count(base, moving) else 1) > 0)
  key = jax.random.key(0) if key is None else key
  fit = _fit(model, data, spreads, key, moving, optimizer or _adam(steps), steps, how)
  if not (checks.is_traced(fit) or np.isfinite(fit.log_likelihood)):
    raise InputError(
      "no start reached a finite likelihood: the frames must be finite, and the base "
      "model must be able to produce some of the sequences"
    )
  return checks.without_gradient("fit_augmented", fit)
