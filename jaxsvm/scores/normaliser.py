"""The normaliser of an augmented model.

Gales and Layton, "Training Augmented Models using SVMs", Eq. 4. The integral is over
sequences of one length, so a density is conditional on the length.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxsvm.errors import InputError
from jaxsvm.hmm import model as hmms
from jaxsvm.hmm.graph import floating
from jaxsvm.hmm.model import Hmm, log_likelihood
from jaxsvm.hmm.recursion import forward_backward
from jaxsvm.scores.augmented import Augmented, envelope, parabola

METHODS = ("closed_form", "quadrature", "sampling")
# The default number of points of a grid in each dimension that it is offered for.
_GRID_POINTS = {1: 1025, 2: 129**2, 3: 49**3}
_SAMPLES = 4096
_REACH = 7.0  # A grid ends this many standard deviations beyond every Gaussian.
_POINTS_AT_ONCE = 8192


class Normaliser(NamedTuple):
  """log tau, and how well it is known.

  Attributes:
    log_value: +inf unless `is_density`.
    error: The error of `log_value`: sampling's standard error, the change in quadrature
      on dropping every other point, or 0 for the closed form.
    is_density: See `Augmented.is_density`.
  """

  log_value: Float[Array, "*length"]
  error: Float[Array, "*length"]
  is_density: Bool[Array, "*length"]


@dataclasses.dataclass(frozen=True)
class Integration:
  """How to integrate: the method, its number of points, and the longest length."""

  method: str
  points: int
  longest: int


def choose_integration(
  base: Hmm, lengths: Any, method: str | None, points: int | None
) -> Integration:
  """Checks a choice of method, or makes the most exact one."""
  if not isinstance(base, Hmm):
    raise InputError("a normaliser needs a GMM or an HMM as its base model")
  states, mixes, dim = base.gaussians.means.shape
  able = states * mixes == 1, states == 1 and dim in _GRID_POINTS, True
  methods = [name for name, possible in zip(METHODS, able) if possible]
  if (method := method or methods[0]) not in methods:
    raise InputError(
      f"this model has no normaliser by {method!r}; choose from {methods}"
    )
  if isinstance(lengths, jax.core.Tracer):
    raise InputError("a normaliser needs lengths that are not traced: close over them")
  if np.size(lengths) == 0 or np.min(lengths) < 1:
    raise InputError("a normaliser needs lengths of at least 1")
  if points is None:
    points = _GRID_POINTS[dim] if method == "quadrature" else _SAMPLES
  if points < 2:
    raise InputError(f"a normaliser needs at least 2 points, not {points}")
  return Integration(method, points, int(np.max(lengths)))


def _each(function: Any, sequences: Array) -> Array:
  if len(sequences) <= _POINTS_AT_ONCE:
    return jax.vmap(function)(sequences)
  return jax.lax.map(function, sequences, batch_size=_POINTS_AT_ONCE)


def _closed_form(model: Augmented) -> tuple[Array, Array]:
  value, gradient, curvature = parabola(model)
  precision = jnp.where(curvature < 0, -curvature, 1)
  terms = gradient * gradient / precision + jnp.log(2 * math.pi / precision)
  return value + 0.5 * terms.sum(), jnp.zeros_like(value)


def _quadrature(model: Augmented, points: int) -> tuple[Array, Array]:
  """Integrates by the trapezoid rule, which converges geometrically on smooth tails."""
  both = model.base.gaussians, envelope(model, 1).gaussians
  means, variances, weights = jax.lax.stop_gradient(
    [jnp.concatenate(x, 1)[0] for x in zip(*both)]
  )
  reach = jnp.where(weights[:, None] > -jnp.inf, _REACH * jnp.sqrt(variances), -jnp.inf)
  low, high, dim = (means - reach).min(0), (means + reach).max(0), means.shape[1]
  side = max(round(points ** (1 / dim)), 2)
  index = np.indices([side] * dim).reshape(dim, -1).T
  spacing = (high - low) / (side - 1)
  values = _each(lambda x: model.unnormalised(x[None], 1), low + index * spacing)
  fine = jax.nn.logsumexp(values)
  coarse = jax.nn.logsumexp(values, where=~(index % 2).any(1)) + dim * math.log(2)
  return fine + jnp.log(spacing).sum(), jnp.abs(fine - coarse)


def _draw(
  hmm: Hmm, key: PRNGKeyArray, length: Array, count: int, time: int
) -> tuple[Float[Array, "count time dim"], Float[Array, ""]]:
  """Draws sequences of one length; also returns the model's log weight at it."""
  means, variances, log_weights = hmm.gaussians
  scores = jnp.tile(jax.nn.logsumexp(log_weights, 1), (time, 1))
  paths = forward_backward(hmm.graph, scores, length)
  last = paths.occupancies[length - 1]
  for_states, for_components, for_noise = jax.random.split(key, 3)

  def retreat(chances: Array, frame: tuple[Array, ...]) -> tuple[Array, Array]:
    now, origins, key = frame
    chances = jnp.where(now >= length - 1, last, chances)
    state = jax.random.categorical(key, jnp.log(chances))
    return origins[state], state

  keys = jax.random.split(for_states, time)
  frames = jnp.arange(time), hmms.origins(hmm.graph, scores), keys
  state = jax.lax.scan(retreat, jnp.tile(last, (count, 1)), frames, reverse=True)[1].T
  chosen = state, jax.random.categorical(for_components, log_weights[state])
  noise = jax.random.normal(for_noise, means[chosen].shape, means.dtype)
  return means[chosen] + jnp.sqrt(variances[chosen]) * noise, paths.log_likelihood


def _sampling(
  model: Augmented, key: PRNGKeyArray, length: Array, points: int, time: int
) -> tuple[Array, Array]:
  """Integrates by importance sampling, from the base model and the envelope equally.

  The envelope keeps the weights' variance finite. The base model helps where the
  envelope has moved Gaussians to where they have no posterior.
  """
  both = jax.tree.map(lambda *x: jnp.stack(x), model.base, envelope(model, length))
  proposals, keys = jax.lax.stop_gradient(both), jax.random.split(key)
  draw = functools.partial(_draw, length=length, count=points // 2, time=time)
  drawn, totals = jax.vmap(draw)(proposals, keys)

  def log_weight(x: Array) -> Array:
    each = jax.vmap(log_likelihood, (0, None, None))(proposals, x, length) - totals
    return model.unnormalised(x, length) - jax.nn.logsumexp(each) + math.log(2)

  possible = totals[0] > -jnp.inf
  values = _each(log_weight, drawn.reshape(-1, *drawn.shape[2:]))
  values = jnp.where(possible, values, 0)  # Keeps NaN out of the gradient.
  mean = jax.nn.logsumexp(values) - math.log(len(values))
  error = jnp.exp(values - mean).std() / math.sqrt(len(values) - 1)
  return jnp.where(possible, mean, -jnp.inf), jnp.where(possible, error, 0)


def _of_mixture(
  model: Augmented, key: PRNGKeyArray, lengths: Array, how: Integration
) -> tuple[Array, Array]:
  """Integrates a GMM. Its frames are independent, so one integral serves any length."""
  if how.method == "closed_form":
    value, error = _closed_form(model)
  elif how.method == "quadrature":
    value, error = _quadrature(model, how.points)
  else:
    value, error = _sampling(model, key, jnp.asarray(1), how.points, 1)
  if how.longest > 1:  # Each further frame also takes the self-loop.
    twice = jnp.tile(model.base.gaussians.means[0, 0], (2, 1))
    one, two = jax.vmap(model.unnormalised, (None, 0))(twice, jnp.arange(1, 3))
    return lengths * value + (lengths - 1) * (two - 2 * one), lengths * error
  return lengths * value, lengths * error


@functools.partial(jax.jit, static_argnames="how")
def integrate(
  model: Augmented, key: PRNGKeyArray, lengths: Int[Array, " length"], how: Integration
) -> Normaliser:
  """Returns the normaliser at each length. Its gradient holds the points still."""
  if len(model.base.gaussians.means) == 1:
    value, error = _of_mixture(model, key, lengths, how)
  else:
    value, error = jax.lax.map(
      lambda x: _sampling(model, key, x, how.points, how.longest), lengths
    )
  valid = jax.vmap(model.is_density)(lengths)
  value, error = (jnp.where(valid, x, jnp.inf) for x in (value, error))
  return Normaliser(value, error, valid)


def log_normaliser(
  model: Augmented,
  length: Int[ArrayLike, "*length"] = 1,
  *,
  method: str | None = None,
  points: int | None = None,
  key: PRNGKeyArray | None = None,
) -> Normaliser:
  """Returns log tau for sequences of a length, or of each of several (Eq. 4).

  Args:
    model: The augmented model.
    length: Not traced. An HMM costs one integration for each distinct length.
    method: By default the first that applies of "closed_form", for one Gaussian;
      "quadrature", for a GMM in up to three dimensions; and "sampling".
    points: How many to evaluate the model at, in all.
    key: For sampling; by default a fixed one.
  """
  how = choose_integration(model.base, length, method, points)
  lengths, place = np.unique(np.asarray(length), return_inverse=True)
  estimates = integrate(model, jax.random.key(0) if key is None else key, lengths, how)
  return jax.tree.map(lambda x: x[place.reshape(np.shape(length))], estimates)


def as_batch(frames: ArrayLike, lengths: Any) -> tuple[Array, Any]:
  """Reads [example, dim] as sequences of one frame, and no lengths as no padding."""
  batch = floating(frames)
  if batch.ndim not in (2, 3) or not batch.size:
    raise InputError(
      "expected frames of shape [example, time, dim] or [example, dim], "
      f"but got {batch.shape}"
    )
  batch = batch[:, None] if batch.ndim == 2 else batch
  count, time, _ = batch.shape
  if not isinstance(lengths, jax.core.Tracer):
    lengths = np.full(count, time) if lengths is None else np.asarray(lengths)
    if (lengths > time).any():
      raise InputError(f"a length is {lengths.max()}, but there are only {time} frames")
  if lengths.shape != (count,):
    raise InputError(f"expected {count} lengths, one a sequence, not {lengths.shape}")
  return batch, lengths


def log_density(
  model: Augmented,
  frames: Float[ArrayLike, "example *time dim"],
  lengths: Int[ArrayLike, " example"] | None = None,
  **integration: Any,
) -> Float[Array, " example"]:
  """Returns the log of Eq. 2 for a batch of padded sequences, or of single frames.

  The keywords are those of `log_normaliser`.

  Raises:
    InputError: The model fails `is_density`. Under a transform, the result is NaN.
  """
  batch, lengths = as_batch(frames, lengths)
  normaliser = log_normaliser(model, lengths, **integration)
  valid = normaliser.is_density
  if not isinstance(valid, jax.core.Tracer) and not valid.all():
    raise InputError(
      "alpha is too large for the normaliser to be proven finite, so this model may "
      "not be a density; its `unnormalised` scores can still be compared"
    )
  return _normalised(model, batch, lengths, normaliser)


@jax.jit
def _normalised(
  model: Augmented, batch: Array, lengths: Array, by: Normaliser
) -> Array:
  values = jax.vmap(model.unnormalised)(batch, lengths)
  values = jnp.where(values > -jnp.inf, values - by.log_value, values)
  return jnp.where(by.is_density, values, jnp.nan)
