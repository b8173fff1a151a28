"""Maximum-margin training of the base models inside a generative kernel.

Gales and Layton, "Training Augmented Models using SVMs", Eq. 18. The optimum of the
SVM's dual equals |w|^2 / 2 + C x slack, and is lowered by gradient steps on the base
models. Its gradient holds the dual variables still, but goes through the metric. The
print has max min; as it describes, we solve the dual inside and descend outside.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Real

from jaxsvm import svm
from jaxsvm.arrays import AnyArray, matmul
from jaxsvm.errors import InputError
from jaxsvm.hmm.model import Hmm
from jaxsvm.scores.augmented import augmented_from_svm
from jaxsvm.scores.first_order import generative_scores
from jaxsvm.scores.normaliser import as_batch
from jaxsvm.scores.pairs import Metric, fit_metric, whiten
from jaxsvm.scores.space import AnyModel, ScoreSpace, displace, no_step
from jaxsvm.svm import checks, kernels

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


def _whitened(scores: Array, real: Array, full: bool) -> tuple[Metric, Array]:
  """Whitens as `fit_metric` does, up to a rotation: eigh may have no gradient."""
  metric = fit_metric(scores, real)
  whitened = jnp.where(real[:, None], whiten(metric, scores), 0)
  if not full:
    return metric, whitened
  correlation = matmul(whitened.T, whitened) / real.sum()
  identity = jnp.eye(whitened.shape[1], dtype=whitened.dtype)
  factor = jnp.linalg.cholesky((1 - _SHRINKAGE) * correlation + _SHRINKAGE * identity)
  solve = functools.partial(jax.scipy.linalg.solve_triangular, factor, lower=True)
  return Metric(metric.mean, solve(jnp.diag(metric.whitener)).T), solve(whitened.T).T


def dual_optimum(
  scores: Float[Array, "example score"],
  labels: Real[AnyArray, " example"],
  c: Real[ArrayLike, "*#example"],
  kernel: kernels.AnyKernel = svm.Kernel(),
  full_metric: bool = False,
  alpha: Float[Array, " example"] | None = None,
) -> tuple[Float[Array, ""], svm.DualSolution]:
  """Solves Eq. 13 under Eq. 17's metric, differentiably. 0 labels padding."""
  _, whitened = _whitened(scores, labels != 0, full_metric)
  solution = svm.solve(kernel, whitened, labels, c, tolerance=_TOLERANCE, alpha=alpha)
  return solution.objective, solution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class KernelClassifier:
  """An SVM with any kernel on the whitened scores of two base models. A pytree."""

  first: AnyModel
  second: AnyModel
  space: ScoreSpace = dataclasses.field(metadata={"static": True})
  metric: Metric
  kernel: kernels.Parametrised
  support: Float[Array, "example score"]
  coefficients: Float[Array, " example"]
  bias: Float[Array, ""]

  @jax.jit
  def decision(self, frames: Any, length: Int[ArrayLike, ""]) -> Float[Array, ""]:
    """Returns the SVM's output, or the log-likelihood ratio if that is not finite."""
    scores = generative_scores(self.first, self.second, frames, length, self.space)
    row = svm.gram(self.kernel, whiten(self.metric, scores)[None], self.support)[0]
    output = jnp.sum(row * self.coefficients, where=self.coefficients != 0) + self.bias
    return jnp.where(jnp.isfinite(scores[0]), output, scores[0])


class MarginFit(NamedTuple):
  """An SVM whose base models have been moved.

  Attributes:
    classifier: The last accepted models, with their SVM: an `AugmentedClassifier` if
      the kernel is linear, and otherwise a `KernelClassifier`.
    objectives: The dual's optimum at the start and after each trial. It falls where a
      trial was accepted, and is level where one was backed off.
  """

  classifier: Any
  objectives: Float[Array, " trial"]


@functools.partial(jax.jit, static_argnames=("space", "moving", "steps", "full"))
def _train(
  models: tuple[AnyModel, AnyModel],
  batch: tuple[Any, Array, Array],
  c: Array,
  kernel: kernels.Parametrised,
  space: ScoreSpace,
  moving: ScoreSpace,
  steps: int,
  full: bool,
) -> MarginFit:
  frames, lengths, labels = batch

  def moved(point: Any) -> list[AnyModel]:
    return [displace(x, step, moving) for x, step in zip(models, point)]

  def optimum(point: Any, alpha: Array) -> tuple[Array, Any]:
    score = functools.partial(generative_scores, *moved(point), space=space)
    features = jax.vmap(score)(frames, lengths)
    usable = jnp.isfinite(features[:, 0]) & (labels != 0)
    features = jnp.where(usable[:, None], features, 0)
    signs = jnp.where(usable, labels, 0)
    value, solution = dual_optimum(features, signs, c, kernel, full, alpha)
    return value, (solution, features, signs)

  def step(carry: Any, _: None) -> tuple[Any, Array]:
    descent, kept = carry
    point = propose(descent)
    warm = kept[0].alpha
    (value, solved), gradient = jax.value_and_grad(optimum, has_aux=True)(point, warm)
    # A model that can no longer produce some example has not improved by losing it.
    value = jnp.where(((kept[2] != 0) & (solved[2] == 0)).any(), jnp.inf, value)
    gap = solved[0].duality_gap
    keep = functools.partial(jnp.where, improves(descent, value, gap))
    descent = judge(descent, Trial(point, value, gap, gradient))
    return (descent, jax.tree.map(keep, solved, kept)), descent.best.objective

  origin = [no_step(model, moving) for model in models]
  shapes = jax.eval_shape(optimum, origin, None)[1]
  start = (begin(origin), jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))
  (descent, kept), objectives = jax.lax.scan(step, start, length=steps + 1)
  solution, features, signs = kept
  metric, whitened = _whitened(features, signs != 0, full)
  (first, second), (alpha, bias, *_) = moved(descent.best.point), solution
  if kernel.name == "linear":
    weights = matmul(alpha * signs, whitened)
    pair = augmented_from_svm(first, second, space, metric, weights, bias)
    return MarginFit(pair, objectives)
  machine = kernel, whitened, alpha * signs, bias
  return MarginFit(KernelClassifier(first, second, space, metric, *machine), objectives)


def _examples(x: Any, lengths: Any) -> tuple[Any, Array]:
  """Checks a pytree with a row for each example, whose lengths are 1 by default."""
  x = jax.tree.map(jnp.asarray, x)
  shapes = [leaf.shape for leaf in jax.tree.leaves(x)]
  counts = {shape[:1] for shape in shapes}
  if lengths is not None:
    counts.add((lengths := jnp.asarray(lengths)).shape)
  if len(counts) != 1 or () in counts:
    raise InputError(f"expected a row, and any length, for each example, not {shapes}")
  return x, jnp.ones(counts.pop(), int) if lengths is None else lengths


def train_margin(
  first: AnyModel,
  second: AnyModel,
  frames: Any,
  labels: Real[ArrayLike, " example"],
  lengths: Int[ArrayLike, " example"] | None = None,
  *,
  space: ScoreSpace = ScoreSpace(),
  c: float = 1.0,
  steps: int = 30,
  parameters: tuple[str, ...] = MOVING,
  full_metric: bool = False,
  kernel: kernels.AnyKernel = svm.Kernel(),
) -> MarginFit:
  """Trains an SVM, and the two base models of its kernel (Eq. 18).

  Each trial costs the scores of all the data, their gradient, and a warm-started SVM.
  Sequences that either model cannot produce are left out.

  Args:
    first: The base model of the class with label +1, usually an ML one.
    second: The base model of the class with label -1. It must differ from `first`.
    frames: Padded sequences, or single frames. For two `BaseModel`s, any pytree with a
      row for each example.
    labels: +1, -1, or 0 for padding.
    lengths: The sequences' lengths, if they are padded.
    space: The derivatives; `ScoreSpace(())` is the log-likelihood ratio alone (Eq. 26).
    c: The cost of a margin error.
    steps: How many moves to try. With 0, only the SVM is trained.
    parameters: Which parameters of an `Hmm` may move. All of a `BaseModel`'s do.
    full_metric: Whether to decorrelate the scores as well as scale them.
    kernel: A `Kernel` or a callable, on the whitened scores.
  """
  if steps < 0 or not parameters:
    raise InputError("train_margin needs steps of at least 0, and some parameters")
  has_hmm = isinstance(first, Hmm) or isinstance(second, Hmm)
  batch, lengths = (as_batch if has_hmm else _examples)(frames, lengths)
  score = jax.vmap(functools.partial(generative_scores, first, second, space=space))
  features = jax.eval_shape(score, batch, lengths)
  signs = checks.labels(labels, features.dtype)
  if signs.shape != lengths.shape:
    raise InputError(
      f"expected {len(lengths)} labels, one a sequence, not {signs.shape}"
    )
  data, moving = (batch, lengths, signs), ScoreSpace(parameters, "deviation")
  costs, kernel = checks.costs(c, signs), kernels.parametrise(kernel, features)
  fit = _train((first, second), data, costs, kernel, space, moving, steps, full_metric)
  found = fit.classifier
  weights = found.scale if kernel.name == "linear" else found.coefficients
  if not checks.is_traced(fit) and not (abs(weights) > 0).any():
    raise InputError(
      "the log-likelihood ratio tells the classes nothing: the base models must "
      "differ, and both must be able to produce sequences of each class"
    )
  return checks.without_gradient("train_margin", fit)
