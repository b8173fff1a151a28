import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

from jaxsvm import structured
from jaxsvm.errors import InputError
from jaxsvm.structured import cutting_plane

OUTPUTS = list(itertools.product(range(2), repeat=3))


def examples(count=5, seed=0):
  rng = np.random.default_rng(seed)
  labels = rng.integers(2, size=(count, 3))
  return [(rng.normal(size=(3, 2)) + y[:, None], tuple(y.tolist())) for y in labels]


def features(x, y):
  labels = np.eye(2)[list(y)]
  return np.r_[(labels.T @ x).ravel(), (labels[:-1].T @ labels[1:]).ravel()]


def hamming(y, reference):
  return sum(a != b for a, b in zip(y, reference))


def decode(model, x, reference):
  score = model if callable(model) else lambda x, y: model @ features(x, y)
  best = max(OUTPUTS, key=lambda y: score(x, y) + hamming(y, reference))
  return best, hamming(best, reference)


def enumerated(data, c):
  """The primal with a slack for each example and a constraint for every output."""
  slack = np.eye(len(data))
  rows = [
    np.r_[features(x, reference) - features(x, y), slack[i]]
    for i, (x, reference) in enumerate(data)
    for y in OUTPUTS
  ]
  losses = [hamming(y, reference) for _, reference in data for y in OUTPUTS]
  found = optimize.minimize(
    lambda v: v[:8] @ v[:8] / 2 + c * v[8:].mean(),
    np.zeros(8 + len(data)),
    constraints=optimize.LinearConstraint(np.array(rows), losses),
    method="SLSQP",
    options={"ftol": 1e-10, "maxiter": 500},
  )
  return found.x[:8], found.fun


@pytest.mark.parametrize("c", [0.1, 3.0, 50.0])
def test_solution_is_that_of_the_enumerated_programme(c):
  weights, objective = enumerated(examples(), c)
  machine = structured.fit_features(examples(), features, decode, c, 1e-5)
  assert machine.converged
  assert machine.objective == pytest.approx(objective, rel=2e-5)
  assert machine.objective - machine.gap <= objective + 1e-7
  np.testing.assert_allclose(machine.model, weights, atol=0.02)
  assert np.diff(machine.duals).min() > -1e-10


def primal(data, c, weights):
  """The objective of any weights, from every output of every example."""
  slacks = [
    max(
      hamming(y, reference) - weights @ (features(x, reference) - features(x, y))
      for y in OUTPUTS
    )
    for x, reference in data
  ]
  return weights @ weights / 2 + c * np.mean(slacks)


@given(
  seed=st.integers(0, 2**32 - 1),
  count=st.integers(1, 6),
  c=st.sampled_from([0.01, 1.0, 30.0]),
  tolerance=st.sampled_from([0.3, 1e-3]),
)
def test_the_dual_rises_and_stays_below_every_primal_value(seed, count, c, tolerance):
  data = examples(count, seed)
  machine = structured.fit_features(data, features, decode, c, tolerance)
  assert machine.objective == pytest.approx(primal(data, c, machine.model))
  assert np.diff(machine.duals).min() > -1e-10
  # Weak duality holds for any weights, and is tightest at those of another solver.
  least = primal(data, c, enumerated(data, c)[0])
  assert max(machine.duals) <= least + 1e-9
  assert machine.converged and machine.objective * (1 - tolerance) <= least + 1e-9


def test_kernel_training_agrees_with_the_primal():
  def kernel(first, second):
    return features(*first) @ features(*second)

  primal = structured.fit_features(examples(), features, decode, 3.0, 1e-5)
  dual = structured.fit_kernel(examples(), kernel, decode, 3.0, 1e-5)
  x = np.array([[1.0, -1], [0, 2], [0.5, 0.5]])
  np.testing.assert_allclose(
    [dual.model(x, y) for y in OUTPUTS],
    [primal.model @ features(x, y) for y in OUTPUTS],
    atol=0.02,
  )


def test_a_full_bundle_merges_planes_and_still_converges(monkeypatch):
  monkeypatch.setattr(cutting_plane, "CAPACITY", 5)
  machine = structured.fit_features(examples(), features, decode, 3.0, 1e-3)
  assert machine.objective == pytest.approx(enumerated(examples(), 3.0)[1], rel=1e-3)
  assert np.diff(machine.duals).min() > -1e-10


def test_the_growing_programme_is_compiled_once():
  cutting_plane.solve_simplex.clear_cache()
  machine = structured.fit_features(examples(), features, decode, 50.0)
  assert len(machine.duals) > 10
  assert cutting_plane.solve_simplex._cache_size() == 1


def test_nothing_to_learn_gives_zero_weights():
  machine = structured.fit_features(examples(), features, lambda _, x, y: (y, 0))
  assert machine.converged
  np.testing.assert_array_equal(machine.model, np.zeros(8))


@pytest.mark.parametrize(
  ("data", "function", "c", "message"),
  [
    ([], features, 1, "at least one"),
    (examples(), features, 0, "above 0"),
    (examples(), lambda x, y: np.ones(1 + sum(y)), 1, "one size"),
    (examples(), lambda x, y: features(x, y) * np.nan, 1, "not finite"),
  ],
)
def test_bad_input_is_named(data, function, c, message):
  with pytest.raises(InputError, match=message):
    structured.fit_features(data, function, decode, c)


def test_simplex_projects_a_point():
  """With the identity as the Gram matrix, the solution is max(losses - level, 0)."""
  losses, used = np.array([0.9, 0.5, -1, 7]), np.arange(4) < 3
  found = cutting_plane.solve_simplex(np.eye(4), losses, used, np.eye(4)[2], 1e-7)
  np.testing.assert_allclose(found.multipliers, [0.7, 0.3, 0, 0], atol=1e-6)
  export = jax.export.export(cutting_plane.solve_simplex, platforms=["tpu", "cuda"])
  assert export(np.eye(4), losses, used, np.eye(4)[2], 1e-7).platforms


def test_a_batched_decoder_and_sparse_features_give_the_same_machine():
  def all_at_once(model, inputs, references):
    return tuple(zip(*(decode(model, x, y) for x, y in zip(inputs, references))))

  def row(x, y):
    return sparse.csr_array(features(x, y)[None])

  one = structured.fit_features(examples(), features, decode, 3)
  other = structured.fit_features(examples(), row, all_at_once, 3, batched=True)
  np.testing.assert_array_equal(one.model, other.model)


def test_steps_by_hand_are_those_of_solve_and_a_limit_stops_them():
  problem, seen = structured.FeatureProblem(examples(), features, decode), []
  arguments = problem, problem.references, 50.0
  limited = structured.solve(*arguments, 1e-5, max_searches=2, progress=seen.append)
  assert [x.searches for x in seen] == [1, 2] and not limited.converged
  state = structured.init()
  for expected in seen:
    solution = structured.step(*arguments, state, 1e-5)
    state, weights = solution.state, problem.model(solution.weights)
    assert solution.primal == expected.primal
    assert solution.primal == pytest.approx(primal(examples(), 50, weights))


def test_a_warm_start_reaches_the_optimum_in_fewer_searches():
  problem = structured.FeatureProblem(examples(), features, decode)
  cold = structured.solve(problem, problem.references, 50, 1e-4)
  state = structured.solve(problem, problem.references, 30, 1e-4).state
  warm = structured.solve(problem, problem.references, 50, 1e-4, state)
  assert warm.primal == pytest.approx(enumerated(examples(), 50)[1], rel=2e-4)
  assert warm.searches < cold.searches


def test_a_search_that_misses_an_example_is_an_error():
  problem = structured.FeatureProblem(examples(), features, decode)
  problem.search = lambda _: structured.Outputs(np.zeros((4, 1), int), np.ones(4))
  with pytest.raises(InputError, match=r"search's outputs need parts of shape \[5 ex"):
    structured.solve(problem, problem.references, 1)


def test_a_state_of_another_problem_is_refused():
  first, second = (
    structured.FeatureProblem([(0, 0)], lambda _, y: np.eye(2)[y], lambda *_: (1, 1))
    for _ in range(2)
  )
  state = structured.solve(first, first.references, 1).state
  with pytest.raises(InputError, match="the very problem"):
    structured.solve(second, second.references, 1, state=state)
