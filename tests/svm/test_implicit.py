"""The derivatives of solved SVMs against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvm import svm
from jaxsvm.errors import InputError
from jaxsvm.svm import implicit

RANDOM = np.random.default_rng(0)
LABELS = np.resize([1.0, -1.0], 30)
X = RANDOM.normal(size=(30, 3)) + 0.6 * LABELS[:, None]
NEW, SHIFT = RANDOM.normal(size=(5, 3)).astype("f"), RANDOM.normal(size=X.shape)
EVEN = np.ones(30)


def differences(function, point, step=1e-5):
  moves = step * np.eye(len(point))
  return np.stack([function(point + x) - function(point - x) for x in moves], -1) / (
    2 * step
  )


@jax.jit
def outputs(point, x=X, labels=LABELS, weights=EVEN, shift=SHIFT):
  """New decisions, the bias, the objective and alpha, at a width, a cost and a move."""
  kernel, x = svm.Kernel("rbf", point[0]), x + point[2] * shift
  tolerance = 100 * jnp.finfo(x.dtype).eps
  c = point[1] * weights
  found = svm.solve_dual(svm.gram(kernel, x), labels, c, tolerance=tolerance)
  decisions = svm.gram(kernel, NEW, x) @ (found.alpha * labels) + found.bias
  return jnp.hstack([decisions, found.bias, found.objective, found.alpha])


FORWARD, REVERSE = jax.jit(jax.jacfwd(outputs)), jax.jit(jax.jacrev(outputs))
PADDED = np.where(np.arange(30) < 25, LABELS, 0)
TWICE = np.arange(30) % 16
CASES = {
  "plain": (2.0, X, LABELS, EVEN, SHIFT),
  "hard margin": (1e3, X, LABELS, EVEN, SHIFT),
  "padded and weighted": (2.0, X, PADDED, RANDOM.uniform(0.2, 2, 30), SHIFT),
  "none free": (2**-6, X, LABELS, EVEN, SHIFT),
  "singular": (2.0, X[TWICE], LABELS, EVEN, SHIFT[TWICE]),
}


@pytest.mark.parametrize("name", CASES)
def test_both_modes_equal_finite_differences(name, x64):
  c, *data = CASES[name]
  point = np.array([0.3, c, 0.0])
  alpha = outputs(point, *data)[7:]
  free = np.flatnonzero((alpha > 0) & (alpha < c * data[2]))
  assert (len(free) == 0) == (name == "none free")
  assert name != "singular" or len(set(TWICE[free])) < len(free)
  unique = slice(7 if name == "singular" else None)  # Twins may share alpha in any way.
  expected = differences(lambda x: outputs(x, *data), point)[unique]
  for mode in FORWARD, REVERSE:
    np.testing.assert_allclose(mode(point, *data)[unique], expected, 1e-5, 1e-6)


def test_float32_under_vmap_agrees_with_float64():
  names = "plain", "none free", "singular"
  c, *data = map(np.stack, zip(*map(CASES.get, names)))
  points = np.stack([np.full(3, 0.3), c, np.zeros(3)], 1)
  found = jax.vmap(REVERSE)(points, *data)
  assert found.dtype == np.float32
  with jax.enable_x64(True):
    expected = [REVERSE(*case)[:7] for case in zip(points, *data)]
  np.testing.assert_allclose(found[:, :7], expected, 2e-3, 2e-3)


def test_second_derivatives_equal_finite_differences(x64):
  point, data = np.array([0.3, 2.0, 0.0]), CASES["plain"][1:]
  expected = differences(lambda x: REVERSE(x, *data), point)
  np.testing.assert_allclose(jax.jacfwd(REVERSE)(point, *data), expected, 1e-4, 1e-5)


def cosine(power):
  return lambda x, y: jnp.exp(power * x @ y / jnp.sqrt((x @ x) * (y @ y)))


def gini(kernel, x, *arguments, **options):
  return svm.solve_gini(svm.gram(kernel, x), *arguments, **options)


@pytest.mark.parametrize(
  ("solve", "make"),
  [(svm.solve, lambda _: svm.Kernel()), (svm.solve, cosine), (gini, cosine)],
)
def test_the_other_solvers_equal_finite_differences(solve, make, x64, monkeypatch):
  monkeypatch.setattr(implicit, "BLOCK", 2)  # Offers the free block two sizes.

  def total(point):
    x = X + point[2] * SHIFT
    found = solve(make(point[0]), x, PADDED, point[1], tolerance=1e-12)
    return found.alpha @ SHIFT[:, 0] + found.bias + found.objective

  both, point = jax.jit(jax.value_and_grad(total)), np.array([0.7, 2.0, 0.0])
  expected = differences(lambda x: both(x)[0], point)
  np.testing.assert_allclose(both(point)[1], expected, 1e-4, 1e-6)


def test_a_gini_cost_of_zero_has_the_derivative_from_above(x64):
  gram = svm.gram(svm.Kernel("rbf"), X)

  @jax.jit
  def solved(c):
    found = svm.solve_gini(gram, PADDED, c, tolerance=1e-12)
    return jnp.hstack([found.alpha, found.bias, found.objective])

  c = np.where(np.arange(30) < 8, 0.0, 5.0)
  expected = [(solved(c + 1e-6 * x) - solved(c)) / 1e-6 for x in np.eye(30)]
  np.testing.assert_allclose(jax.jacrev(solved)(c).T, expected, atol=1e-4)


def test_many_problems_give_their_closed_forms():
  grams, labels = np.array([[[9.0, 3], [3, 1]]] * 2), np.array([[1, -1]] * 2)

  def total(scale, c):  # Each alpha is the lesser of 1 / (2 scale) and c.
    return svm.solve_duals(scale * grams, labels, c).alpha.sum()

  found = jax.grad(total, (0, 1))(1.0, np.array([10, 0.25]))
  np.testing.assert_allclose(np.hstack(found), [-1, 0, 2], atol=1e-5)


def test_two_points_give_the_closed_form_without_jit():
  def alpha(gram, steps=None):  # 2 / (K_00 + K_11 - K_01 - K_10).
    return svm.solve_dual(gram, [1, -1], 10, max_steps=steps).alpha[1]

  gram = np.array([[9.0, 3], [3, 1]])
  np.testing.assert_allclose(jax.grad(alpha)(gram) * 8, [[-1, 1], [1, -1]], 1e-5)
  assert np.isnan(jax.grad(alpha)(gram, 0)).all()  # It has not converged.


def test_the_host_solver_refuses_a_gradient(unchecked_shapes):
  with pytest.raises(InputError, match="use solve"):
    jax.grad(lambda c: svm.solve_linear([X], [LABELS], c).bias[0])(1.0)
