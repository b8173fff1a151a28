"""The dual solvers against LIBSVM, closed forms and awkward input."""

import signal
import threading

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import strategies
from sklearn.svm import SVC

from jaxsvm import svm
from jaxsvm.errors import InputError
from jaxsvm.svm import decomposition

SIZE = 300  # More than two blocks.
SMALL = 24
LINEAR, RBF = svm.Kernel(), svm.Kernel("rbf")


def classes(seed=0, size=SIZE):
  random = np.random.default_rng(seed)
  labels = random.permutation(np.where(np.arange(size) < 0.4 * size, 1, -1))
  x = random.normal(size=(size, 8)) + 0.4 * labels[:, None]
  return x.astype(np.float32), labels


def problem(seed=0, size=SIZE, kernel=RBF):
  x, labels = classes(seed, size)
  return np.array(svm.gram(kernel, x)), labels


def assert_matches_libsvm(solution, gram, labels, c):
  real = labels != 0
  gram, labels = gram[np.ix_(real, real)].astype(float), labels[real]
  c, alpha = np.broadcast_to(c, real.shape)[real], np.asarray(solution.alpha)
  model = SVC(kernel="precomputed", tol=1e-5).fit(gram, labels, sample_weight=c)
  theirs = np.zeros(len(labels))
  theirs[model.support_] = model.dual_coef_[0]
  ours = labels * alpha[real]
  expected, reached = (
    labels @ beta - beta @ gram @ beta / 2 for beta in (theirs, ours)
  )
  assert solution.converged
  assert not alpha[~real].any()
  assert np.all((alpha[real] >= 0) & (alpha[real] <= c * (1 + 1e-6)))
  assert abs(ours.sum()) < 1e-5 * alpha.sum()
  np.testing.assert_allclose([reached, solution.objective], expected, rtol=1e-4)
  np.testing.assert_allclose(
    gram @ ours + float(solution.bias), model.decision_function(gram), atol=0.02
  )


def one_of(solutions, index):
  return jax.tree.map(lambda field: np.asarray(field)[index], solutions)


@hypothesis.given(
  strategies.integers(0, 999),
  strategies.sampled_from([LINEAR, RBF, svm.Kernel("polynomial")]),
  strategies.sampled_from([1e-4, 0.03, 1.0, 10.0]),
)
def test_objective_and_decisions_equal_libsvm(seed, kernel, c):
  gram, labels = problem(seed, kernel=kernel)
  assert_matches_libsvm(svm.solve_dual(gram, labels, c), gram, labels, c)


def test_each_example_may_have_its_own_cost():
  gram, labels = problem()
  c = np.random.default_rng(0).uniform(0.1, 3, SIZE)
  assert_matches_libsvm(svm.solve_dual(gram, labels, c), gram, labels, c)


def test_duality_gap_is_primal_less_dual_even_when_stopped_early():
  gram, labels = problem()
  solution = svm.solve_dual(gram, labels, 1.0, max_steps=2)
  beta = labels * np.asarray(solution.alpha, float)
  hinge = np.maximum(1 - labels * (gram @ beta + float(solution.bias)), 0)
  primal = beta @ gram @ beta / 2 + hinge.sum()
  assert solution.steps == 2 and not solution.converged and solution.gap > 0.01
  np.testing.assert_allclose(solution.duality_gap, primal - solution.objective, 1e-4)


def test_warm_starts_save_steps_and_need_not_be_feasible():
  gram, labels = problem()
  cold = svm.solve_dual(gram, labels, 1.0)
  assert svm.solve_dual(gram, labels, 1.0, alpha=cold.alpha).steps <= 1 < cold.steps
  warm = svm.solve_dual(gram, labels, 0.5, alpha=np.full(SIZE, 7.0))
  assert_matches_libsvm(warm, gram, labels, 0.5)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_many_problems_with_nan_in_their_padding(transform):
  grams, labels = map(np.stack, zip(*(problem(seed) for seed in range(3))))
  for gram, signs, padding in zip(grams, labels, (np.s_[:0], np.s_[::3], np.s_[40:])):
    signs[padding] = 0
    gram[padding] = gram[:, padding] = np.nan
  c = np.array([0.1, 1.0, 3.0])
  solutions = transform(svm.solve_duals)(grams, labels, c)
  for index in range(3):
    assert_matches_libsvm(
      one_of(solutions, index), grams[index], labels[index], c[index]
    )


def test_gradient_of_the_optimum_equals_finite_differences():
  gram, labels = problem()

  def optimum(scale):
    return svm.solve_dual(scale * jnp.asarray(gram), labels, 1.0).objective

  expected = (optimum(1.02) - optimum(0.98)) / 0.04
  np.testing.assert_allclose(jax.grad(optimum)(1.0), expected, rtol=5e-3)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int64])
def test_two_points_of_any_type_give_the_closed_form(dtype, wide):
  gram = np.array([[9, 3], [3, 1]], dtype)  # The points 3 and 1.
  with jax.enable_x64(wide):
    solution = svm.solve_dual(gram, [1, -1], 10)
    many = svm.solve_duals(gram[None], [[1, -1]], 10)
  expected = np.float64 if wide and dtype == np.float64 else np.float32
  assert solution.alpha.dtype == many.alpha.dtype == expected
  np.testing.assert_allclose([solution.alpha, np.asarray(many.alpha)[0]], 0.5)
  np.testing.assert_allclose([solution.bias, solution.objective], [-2, 0.5])


def test_a_class_with_one_example_works():
  gram, _ = problem()
  labels = np.where(np.arange(SIZE) == 200, 1, -1)
  assert_matches_libsvm(svm.solve_dual(gram, labels, 5.0), gram, labels, 5.0)


def test_an_indefinite_kernel_stops_at_a_stationary_point():
  gram, labels = problem(kernel=svm.Kernel("tanh", gamma=1.0, offset=-1.0))
  assert np.linalg.eigvalsh(gram)[0] < -1
  solution = svm.solve_dual(gram, labels, 1.0)
  assert solution.converged and solution.gap < 1e-3 and solution.objective > 0


@pytest.mark.parametrize("degree", [2, 3])
def test_unscaled_polynomial_features_stop_and_report_their_gap(degree):
  x, labels = classes()
  x[:, 0] = 99999
  x[:, 1:] *= 1000
  gram = svm.gram(svm.Kernel("polynomial", 1.0, degree), x)
  solution = svm.solve_dual(gram, labels, 1.0, max_steps=50)
  assert solution.steps <= 50 and not solution.converged and solution.gap > 1e-3
  assert np.isfinite(solution.alpha).all()


def test_points_that_rounding_merges_give_the_answer_for_equal_points():
  gram = svm.gram(svm.Kernel("polynomial", 1.0, 3), [[1, 99999], [2, 99999]])
  solution = svm.solve_dual(gram, [1, -1], 1.0)
  assert solution.steps == 1 and np.isfinite(solution.gap)
  np.testing.assert_array_equal(solution.alpha, 1)


@pytest.mark.parametrize("solver", [svm.solve_dual, svm.solve_duals])
def test_ctrl_c_ends_a_hopeless_run(solver):
  x, labels = classes()
  gram = x @ x.T
  svm.solve_dual(gram, labels, 1.0, max_steps=1)  # Compiles.
  if solver is svm.solve_duals:
    gram, labels = gram[None], labels[None]
  main = threading.get_ident()
  timer = threading.Timer(0.1, signal.pthread_kill, (main, signal.SIGINT))
  previous = signal.signal(signal.SIGINT, signal.default_int_handler)
  try:
    with pytest.raises(KeyboardInterrupt):
      timer.start()
      solver(gram, labels, 1e7, max_steps=10**9)
  finally:
    timer.cancel()
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(
  ("change", "message"),
  [
    ({"gram": np.ones((3, 2))}, r"expected shape \(3, 3\).*got \(3, 2\)"),
    ({"gram": np.eye(4)}, r"expected shape \(3, 3\)"),
    ({"gram": np.diag([1, np.nan, 1])}, r"expected finite.*nan at \[1, 1\]"),
    ({"gram": np.eye(3) * 1e60}, "expected finite float32"),
    ({"gram": np.tri(3)}, "expected a symmetric"),
    ({"gram": [[1], [1, 2]]}, "expected a rectangular"),
    ({"labels": [1, 1, 1]}, "expected both classes, got 3 of"),
    ({"labels": [0, 1, 1]}, "0 marks padding"),
    ({"labels": [1, 2, -1]}, "got 2 for example 1"),
    ({"labels": ["a", "b", "a"]}, "expected real numbers"),
    ({"labels": []}, "one label an example"),
    ({"c": -1}, "not negative"),
    ({"c": np.inf}, "expected finite"),
    ({"c": 0}, "above 0"),
    ({"c": [1, 2]}, r"a scalar or shape \(3,\)"),
    ({"alpha": [0, np.nan, 0]}, "alpha: expected finite"),
    ({"tolerance": np.nan}, "tolerance: expected"),
  ],
)
def test_bad_input_says_what_was_expected(change, message, unchecked_shapes):
  with pytest.raises(InputError, match=message):
    svm.solve_dual(**{"gram": np.eye(3), "labels": [1, -1, 1], "c": 1} | change)


def test_a_bad_problem_among_many_is_named():
  with pytest.raises(InputError, match="problem 1: labels: expected both"):
    svm.solve_duals([np.eye(2)] * 2, [[1, -1], [1, 1]], 1)


@pytest.mark.parametrize(
  ("kernel", "cache_bytes"), [(LINEAR, 0), (RBF, 0), (svm.Kernel("polynomial"), 2**30)]
)
def test_solving_from_features_equals_libsvm(kernel, cache_bytes):
  x, labels = classes()
  gram = np.asarray(svm.gram(kernel, x))
  x[::7], labels[::7] = np.nan, 0
  if kernel == RBF:
    x += 300
  solution = svm.solve(kernel, x, labels, 1.0, cache_bytes=cache_bytes)
  assert_matches_libsvm(solution, gram, labels, 1.0)


def test_solving_from_features_under_vmap_with_a_warm_start():
  x, labels = classes(size=SMALL)
  gram = np.asarray(svm.gram(RBF, x))
  x[0], labels[0] = np.nan, 0
  c = np.array([0.3, 3.0])
  solve = jax.vmap(lambda x, c: svm.solve(RBF, x, labels, c, alpha=0.1))
  solutions = jax.jit(solve)(np.stack([x, x]), c)
  for index in range(2):
    assert_matches_libsvm(one_of(solutions, index), gram, labels, c[index])


@pytest.mark.parametrize("kernel", [LINEAR, svm.Kernel("polynomial", degree=5)])
def test_a_kernel_that_overflows_is_refused(kernel):
  with pytest.raises(InputError, match="overflows float32 at example 1"):
    svm.solve(kernel, [[1.0], [1e25 if kernel == LINEAR else 99999]], [1, -1], 1)


def test_linear_problems_of_many_sizes_share_one_compilation():
  features, labels = zip(*(classes(size, size) for size in (30, 1500, 140, 700)))
  c = [1.0, 0.01, 0.1, 0.1]
  before = decomposition.advance._cache_size()
  solution = svm.solve_linear(iter(features), labels, c)
  assert decomposition.advance._cache_size() <= before + 1
  for index, (x, signs) in enumerate(zip(features, labels)):
    model = SVC(kernel="linear", C=c[index], tol=1e-5).fit(x, signs)
    ours = one_of(solution, index)
    np.testing.assert_allclose(ours.weights, model.coef_[0], atol=5e-3)
    np.testing.assert_allclose(ours.bias, model.intercept_[0], atol=5e-3)
    assert ours.converged and abs(ours.support - len(model.support_)) <= 2


@pytest.mark.parametrize(
  ("features", "c", "message"),
  [
    ([], 1, "problem 0: features: expected 1 arrays"),
    ([np.eye(3)], 1, r"problem 0: x: expected shape \(2, dimension\)"),
    ([[[0], [np.nan]]], 1, r"nan at \[1, 0\]"),
    ([np.eye(2)], [1, 2], "1 problems and 2 costs"),
  ],
)
def test_bad_linear_problems_are_named(features, c, message, unchecked_shapes):
  with pytest.raises(InputError, match=message):
    svm.solve_linear(features, [np.array([1, -1])], c)


def gini_by_scipy(gram, labels, c):
  """Solves the dual in the training examples' probabilities of class +1."""
  targets = (labels > 0).astype(float)

  def loss(p):
    beta = c * (targets - p)
    value = beta @ gram @ beta / 2 - c * p @ (1 - p)
    return value, -c * gram @ beta - c * (1 - 2 * p)

  return scipy.optimize.minimize(
    loss,
    targets,
    jac=True,
    method="SLSQP",
    bounds=[(0, 1)] * len(labels),
    constraints=scipy.optimize.LinearConstraint(
      np.ones(len(labels)), *[targets.sum()] * 2
    ),
    options={"ftol": 1e-12, "maxiter": 500},
  )


def test_padded_gini_svms_equal_a_general_qp_solver():
  gram, labels = problem(size=SMALL, kernel=LINEAR)
  padded = np.pad(gram, (0, 4), constant_values=np.nan), np.pad(labels, (0, 4))
  costs = np.array([0.05, 2.0])
  solutions = jax.jit(jax.vmap(svm.solve_gini, (None, None, 0)))(*padded, costs)
  for index, c in enumerate(costs):
    ours, theirs = (
      one_of(solutions, index),
      gini_by_scipy(gram.astype(float), labels, c),
    )
    decisions = gram @ (labels * ours.alpha[:SMALL]) + ours.bias
    assert ours.converged and theirs.success
    np.testing.assert_allclose(ours.objective, -theirs.fun, rtol=1e-4)
    np.testing.assert_allclose(svm.gini_probability(decisions), theirs.x, atol=2e-3)


@hypothesis.given(strategies.floats(allow_nan=False, allow_subnormal=False, width=32))
@hypothesis.example(1e-20)
@hypothesis.example(-1e-20)
def test_probabilities_never_disagree_with_decisions(decision):
  probability = float(svm.gini_probability(np.float32(decision)))
  assert 0 <= probability <= 1
  assert np.sign(probability - 0.5) == np.sign(decision)


@pytest.mark.parametrize(
  "solver",
  [svm.solve_gini, lambda *a: svm.solve(RBF, *a), lambda *a: svm.solve(LINEAR, *a)],
)
def test_solvers_lower_for_accelerators(solver):
  export = jax.export.export(jax.jit(solver), platforms=["tpu", "cuda"])
  text = export(*problem(), 1.0).mlir_module()
  assert "f64" not in text and "callback" not in text and "xla_cpu" not in text
