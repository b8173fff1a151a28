"""Maximum-margin training of the base models inside a generative kernel.

Gales and Layton, "Training Augmented Models using SVMs", Eq. 18. The optimum of the
SVM's dual equals |w|^2 / 2 + C x slack, and is lowered by gradient steps on the base
models. Its gradient holds the dual variables still, but goes through the metric. The
print has max min; as it describes, we solve the dual inside and descend outside.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Real

from jaxsvm import svm
from jaxsvm.arrays import AnyArray, matmul
from jaxsvm.errors import InputError
from jaxsvm.hmm.model import Hmm
from jaxsvm.scores.augmented import AugmentedClassifier, augmented_from_svm
from jaxsvm.scores.first_order import generative_scores
from jaxsvm.scores.normaliser import as_batch
from jaxsvm.scores.pairs import fit_metric, whiten
from jaxsvm.scores.space import ScoreSpace, displace, no_step
from jaxsvm.svm import checks

MOVING = ("means", "variances")
# The longest move of any parameter in the first trial, in "deviation" units.
_FIRST_REACH = 0.2
_LONGEST_REACH = 1.0
_GROWTH, _BACK_OFF = 1.5, 0.4
_SHRINKAGE = 1e-3  # Of a full metric.
_TOLERANCE = 1e-4


class Trial(NamedTuple):
  """A displacement of the base models, and the dual's optimum there.

  The optimum is between `objective` and `objective + gap`.
  """

  point: Any
  objective: Float[AnyArray, ""]
  gap: Float[AnyArray, ""]
  gradient: Any


class Descent(NamedTuple):
  """The best trial so far, and how far from it to try next."""

  best: Trial
  reach: Float[AnyArray, ""]


def begin(origin: Any) -> Descent:
  """Starts a descent, whose first proposal is `origin`, a pytree of zeros."""
  zero = jnp.zeros((), jax.tree.leaves(origin)[0].dtype)
  best = Trial(origin, zero + jnp.inf, zero, origin)
  return Descent(best, zero + _FIRST_REACH / _GROWTH)


@jax.jit
def propose(descent: Descent) -> Any:
  """Returns the point down the gradient where no parameter moves beyond the reach."""
  point, _, _, gradient = descent.best
  largest = jnp.stack([jnp.abs(x).max() for x in jax.tree.leaves(gradient)]).max()
  rate = descent.reach / jnp.where(largest > 0, largest, 1)
  return jax.tree.map(
    lambda value, derivative: value - rate * derivative, point, gradient
  )


def improves(descent: Descent, objective: AnyArray, gap: AnyArray) -> AnyArray:
  """Whether an optimum is below the best one's, however inexactly each was solved."""
  return objective + abs(gap) < descent.best.objective


@jax.jit
def judge(descent: Descent, trial: Trial) -> Descent:
  """Accepts a trial and reaches further, or backs off."""
  better = improves(descent, trial.objective, trial.gap)
  best = jax.tree.map(functools.partial(jnp.where, better), trial, descent.best)
  reach = descent.reach * jnp.where(better, _GROWTH, _BACK_OFF)
  return Descent(best, jnp.minimum(reach, _LONGEST_REACH))


def _whitened(scores: Array, real: Array, full: bool) -> Array:
  """Whitens, up to a rotation. Unlike eigh, Cholesky always has a gradient."""
  whitened = jnp.where(real[:, None], whiten(fit_metric(scores, real), scores), 0)
  if not full:
    return whitened
  correlation = matmul(whitened.T, whitened) / real.sum()
  identity = jnp.eye(whitened.shape[1], dtype=whitened.dtype)
  factor = jnp.linalg.cholesky((1 - _SHRINKAGE) * correlation + _SHRINKAGE * identity)
  return jax.scipy.linalg.solve_triangular(factor, whitened.T, lower=True).T


def dual_optimum(
  scores: Float[Array, "example score"],
  labels: Real[AnyArray, " example"],
  c: Real[ArrayLike, "*#example"],
  kernel: svm.Kernel = svm.Kernel(),
  full_metric: bool = False,
  alpha: Float[Array, " example"] | None = None,
) -> tuple[Float[Array, ""], svm.DualSolution]:
  """Solves Eq. 13 under Eq. 17's metric, differentiably in scores. 0 labels padding."""
  whitened = _whitened(scores, labels != 0, full_metric)
  still = jax.lax.stop_gradient(whitened)
  solution = svm.solve(kernel, still, labels, c, tolerance=_TOLERANCE, alpha=alpha)
  signed = solution.alpha * labels
  if kernel.name == "linear":
    square = (matmul(signed, whitened) ** 2).sum()
  else:
    square = matmul(signed, matmul(svm.gram(kernel, whitened), signed))
  return solution.alpha.sum() - 0.5 * square, solution


class MarginFit(NamedTuple):
  """The SVM as two augmented models, whose base models have been moved.

  Attributes:
    classifier: The last accepted models, with their SVM.
    objectives: The dual's optimum at the start and after each trial. It falls where a
      trial was accepted, and is level where one was backed off.
  """

  classifier: AugmentedClassifier
  objectives: Float[Array, " trial"]


@functools.partial(jax.jit, static_argnames=("space", "moving", "steps", "full"))
def _train(
  models: tuple[Hmm, Hmm],
  batch: tuple[Array, Array, Array],
  c: Array,
  space: ScoreSpace,
  moving: ScoreSpace,
  steps: int,
  full: bool,
) -> MarginFit:
  frames, lengths, labels = batch

  def moved(point: Any) -> list[Hmm]:
    return [displace(x, step, moving) for x, step in zip(models, point)]

  def optimum(point: Any, alpha: Array) -> tuple[Array, Any]:
    score = functools.partial(generative_scores, *moved(point), space=space)
    features = jax.vmap(score)(frames, lengths)
    usable = jnp.isfinite(features[:, 0]) & (labels != 0)
    features = jnp.where(usable[:, None], features, 0)
    signs = jnp.where(usable, labels, 0)
    value, solution = dual_optimum(features, signs, c, full_metric=full, alpha=alpha)
    return value, (solution, features, signs)

  def step(carry: Any, _: None) -> tuple[Any, Array]:
    descent, kept = carry
    point = propose(descent)
    warm = kept[0].alpha
    (value, solved), gradient = jax.value_and_grad(optimum, has_aux=True)(point, warm)
    gap = solved[0].duality_gap
    keep = functools.partial(jnp.where, improves(descent, value, gap))
    descent = judge(descent, Trial(point, value, gap, gradient))
    return (descent, jax.tree.map(keep, solved, kept)), descent.best.objective

  origin = [no_step(model, moving) for model in models]
  shapes = jax.eval_shape(optimum, origin, None)[1]
  start = (begin(origin), jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))
  (descent, kept), objectives = jax.lax.scan(step, start, length=steps + 1)
  solution, features, signs = kept
  metric = fit_metric(features, signs != 0, full=full, shrinkage=_SHRINKAGE)
  weights = matmul(solution.alpha * signs, whiten(metric, features))
  first, second = moved(descent.best.point)
  classifier = augmented_from_svm(first, second, space, metric, weights, solution.bias)
  return MarginFit(classifier, objectives)


def train_margin(
  first: Hmm,
  second: Hmm,
  frames: Float[ArrayLike, "example *time dim"],
  labels: Real[ArrayLike, " example"],
  lengths: Int[ArrayLike, " example"] | None = None,
  *,
  space: ScoreSpace = ScoreSpace(),
  c: float = 1.0,
  steps: int = 30,
  parameters: tuple[str, ...] = MOVING,
  full_metric: bool = False,
) -> MarginFit:
  """Trains a linear SVM, and the two base models of its kernel (Eq. 18).

  Each trial costs the scores of all the data, their gradient, and a warm-started SVM.
  Sequences that either model cannot produce are left out.

  Args:
    first: The base model of the class with label +1, usually an ML one.
    second: The base model of the class with label -1. It must differ from `first`.
    frames: Padded sequences, or single frames.
    labels: +1, -1, or 0 for padding.
    lengths: The sequences' lengths, if they are padded.
    space: The derivatives; `ScoreSpace(())` is the log-likelihood ratio alone (Eq. 26).
    c: The cost of a margin error.
    steps: How many moves to try. With 0, only the SVM is trained.
    parameters: Which parameters of the base models may move.
    full_metric: Whether to decorrelate the scores as well as scale them.
  """
  if steps < 0 or not parameters:
    raise InputError("train_margin needs steps of at least 0, and some parameters")
  batch, lengths = as_batch(frames, lengths)
  signs = checks.labels(labels, batch.dtype)
  if signs.shape != (len(batch),):
    raise InputError(f"expected {len(batch)} labels, one a sequence, not {signs.shape}")
  data, moving = (batch, lengths, signs), ScoreSpace(parameters, "deviation")
  costs = checks.costs(c, signs)
  fit = _train((first, second), data, costs, space, moving, steps, full_metric)
  if not checks.is_traced(fit) and not abs(fit.classifier.scale) > 0:
    raise InputError(
      "the log-likelihood ratio tells the classes nothing: the base models must "
      "differ, and both must be able to produce sequences of each class"
    )
  return fit
