import itertools
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, special
from sklearn import exceptions, metrics, model_selection

from jaxsvm.errors import InputError
from jaxsvm.estimators import SequenceLabeller
from jaxsvm.estimators.labelling import lanes, spaces

LENGTHS = (3, 1, 4, 0, 2, 3)


def data(seed=0):
  rng = np.random.default_rng(seed)
  y = [rng.integers(3, size=n) for n in LENGTHS]
  return [rng.normal(size=(len(x), 2)) + x[:, None] for x in y], y


def enumerated(scores, transitions):
  """Every labelling, and its score."""
  paths = np.array(list(itertools.product(range(3), repeat=len(scores))), int)
  framed = np.pad(paths, ((0, 0), (1, 1)), constant_values=3)
  moves = transitions[framed[:, :-1], framed[:, 1:]].sum(1)
  return paths, scores[np.arange(len(scores)), paths].sum(1) + moves


def constraints(X, y):
  """For each sequence: each labelling's features less the reference's, and errors."""
  for x, labels in zip(X, y):
    if len(x):
      paths = enumerated(np.zeros((len(x), 3)), np.zeros((4, 4)))[0]
      framed = np.eye(4)[np.pad(paths, ((0, 0), (1, 1)), constant_values=3)]
      emitted = np.einsum("td,ptl->pdl", np.c_[x, np.ones(len(x))], np.eye(3)[paths])
      moved = np.einsum("pti,ptj->pij", framed[:, :-1], framed[:, 1:])
      rows = np.c_[emitted.reshape(len(paths), -1), moved.reshape(len(paths), -1)]
      errors = (paths != labels).sum(1)
      yield rows - rows[errors.argmin()], errors


def least_smooth_objective(X, y, c, margin):
  parts = list(constraints(X, y))

  def objective(w):
    scores = [rows @ w + margin * errors for rows, errors in parts]
    slope = sum(special.softmax(x) @ rows for x, (rows, _) in zip(scores, parts))
    return w @ w / 2 + c * sum(map(special.logsumexp, scores)), w + c * slope

  return optimize.minimize(objective, np.zeros(parts[0][0].shape[1]), jac=True).fun


@given(st.integers(0, 2**16), st.sampled_from([1, 8, 60]))
def test_packed_inference_is_enumeration(seed, size):
  rng = np.random.default_rng(seed)
  lengths = rng.permutation(LENGTHS)
  scores = size * rng.normal(size=(sum(LENGTHS), 3)).astype(np.float32)
  transitions = size * rng.uniform(-3, 3, size=(4, 4)).astype(np.float32)
  transitions[3, 3] = total = 0
  packed = lanes.Lanes(lengths)
  found, counts, marginals = packed.posteriors(transitions, scores)
  best = packed.best(transitions, scores)
  for steps in np.split(np.arange(len(scores)), lengths.cumsum()):
    paths, values = enumerated(scores[steps], transitions)
    total += special.logsumexp(values)
    expected = np.einsum("p,ptl->tl", special.softmax(values), np.eye(3)[paths])
    np.testing.assert_allclose(marginals[steps], expected, atol=1e-4)
    np.testing.assert_array_equal(best[steps], paths[values.argmax()])
    framed = np.pad(paths, ((0, 0), (1, 1)), constant_values=3)
    shares = special.softmax(values)[:, None] * (len(steps) > 0)
    np.subtract.at(counts, (framed[:, :-1], framed[:, 1:]), shares)
  assert found == pytest.approx(total, abs=1e-3)
  np.testing.assert_allclose(counts, 0, atol=1e-3)


@pytest.mark.parametrize("criterion, margin", [("crf", 0), ("margin", 3)])
def test_training_reaches_the_enumerated_optimum(criterion, margin, monkeypatch):
  monkeypatch.setattr(lanes, "_BLOCK_STEPS", 16)  # Several blocks.
  model = SequenceLabeller(criterion=criterion, tol=1e-6, standardise=False)
  expected = least_smooth_objective(*data(), 2, margin)
  assert model.fit(*data()).objective_ == pytest.approx(expected, rel=1e-4)


def test_the_hinge_is_that_of_the_enumerated_programme():
  parts = list(constraints(*data()))
  slacks = [np.eye(len(parts))[[i] * len(x)] for i, (x, _) in enumerate(parts)]
  rows, errors = map(np.concatenate, zip(*parts))
  size = rows.shape[1]
  found = optimize.minimize(
    lambda v: v[:size] @ v[:size] / 2 + v[size:].sum(),
    np.zeros(size + len(parts)),
    constraints=optimize.LinearConstraint(np.c_[-rows, np.concatenate(slacks)], errors),
    method="SLSQP",
  )
  model = SequenceLabeller(criterion="hinge", C=1, tol=1e-3, standardise=False)
  assert model.fit(*data()).objective_ == pytest.approx(found.fun, rel=2e-3)


@pytest.mark.parametrize(
  "options",
  [
    {"kernel": "rbf", "gamma": 0.5},
    {"kernel": lambda x, y: jnp.exp(-((x - y) ** 2).sum() / 2)},
    {"kernel": lambda X, Y: metrics.pairwise.rbf_kernel(X, Y, gamma=0.5)},
  ],
)
def test_a_kernel_is_the_linear_model_on_its_eigenvectors(options):
  X, y = data()
  gram = metrics.pairwise.rbf_kernel(np.concatenate(X), gamma=0.5)
  values, vectors = np.linalg.eigh(gram * spaces._KERNEL_VARIANCE / (1 - gram.mean()))
  explicit = np.split(vectors * values**0.5, np.cumsum(LENGTHS))[:-1]
  model = SequenceLabeller(**options, tol=1e-6).fit(X, y)
  expected = least_smooth_objective(explicit, y, 2, 3)
  assert model.objective_ == pytest.approx(expected, rel=1e-3)
  linear = SequenceLabeller(tol=1e-6, standardise=False).fit(explicit, y)
  found = np.concatenate(model.predict_proba(X))
  np.testing.assert_allclose(
    found, np.concatenate(linear.predict_proba(explicit)), 0, 0.01
  )


@pytest.mark.parametrize("kernel", ["linear", "polynomial"])
def test_every_form_of_the_features_and_any_unit_give_one_model(kernel):
  X, y = data()
  forms = [
    [x * [1e-4, 50] + [0, 1e5] for x in X],
    [sparse.csr_matrix(x) for x in X],
    [sparse.hstack([sparse.csr_array(x), sparse.csr_array((len(x), 99))]) for x in X],
    [[{"a": a, "b": {"c": b}} for a, b in x] for x in X],
    [pd.DataFrame(x, columns=["a", "b"]) for x in X],
  ]
  model = SequenceLabeller(kernel, tol=1e-6)
  expected = np.concatenate(model.fit(X, y).predict_proba(X))
  for form in forms:
    found = np.concatenate(model.fit(form, y).predict_proba(form))
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_named_features_and_labels_of_any_kind():
  X = [[{"word": "a", "first": True}, {"word": "b", "tags": ["x", "y"]}], [["word:c"]]]
  y = [[("B", 1), None], ["007"]]
  model = pickle.loads(pickle.dumps(SequenceLabeller().fit(X, y)))
  assert " ".join(model.reader_.columns) == "word:a first word:b tags:x tags:y word:c"
  assert model.predict([*X, []]) == [*y, []] and model.predict([]) == []
  ((marginals,),) = model.predict_marginals([[{"word": "c", "new": "name"}]])
  assert max(marginals, key=marginals.get) == "007"
  assert sum(marginals.values()) == pytest.approx(1)


def test_a_frames_columns_go_by_name():
  X, y = data()
  frames = [pd.DataFrame(x, columns=["a", "b"]) for x in X]
  model = SequenceLabeller().fit(frames, y)
  assert model.predict([x[["b", "a"]] for x in frames]) == model.predict(frames)
  with pytest.raises(InputError, match=r"X\[0\] lacks the columns \['b'\]"):
    model.predict([x[["a"]] for x in frames])
  with pytest.warns(UserWarning, match="none of the features"):
    model.predict([[{"A": 1.0}]])


def test_a_kernel_of_dense_matrices_takes_sparse_features():
  y = np.arange(30).reshape(10, 3) % 2
  X = [[{"word": f"{i} {t}"} for t in range(3)] for i in range(10)]
  own = SequenceLabeller(lambda X, Y: (X @ Y.T + 1) ** 3).fit(X, y)
  named = SequenceLabeller("polynomial", gamma=1).fit(X, y)
  assert not own.reader_.dense
  np.testing.assert_allclose(own.predict_proba(X), named.predict_proba(X), atol=1e-4)


def test_a_grid_search_finds_that_a_kernel_is_needed():
  X = np.random.default_rng(0).normal(size=(20, 3, 2))
  grid = {"kernel": ["linear", "polynomial"]}
  search = model_selection.GridSearchCV(SequenceLabeller(), grid, cv=2)
  scores = search.fit(X, X.prod(axis=2) > 0).cv_results_["mean_test_score"]
  assert scores[0] < 0.7 < scores[1]


def test_stopping_early_is_a_warning():
  with pytest.warns(exceptions.ConvergenceWarning, match="max_iter=2"):
    SequenceLabeller(max_iter=2).fit(*data())


@pytest.mark.parametrize(
  "X, y, options, message",
  [
    ([[1, 2], [3, 4]], ["ab", "abc"], {}, r"X\[1\] has 2 steps, but y\[1\] has 3"),
    ([[1, 2]], ["ab", "ab"], {}, "X has 1 sequences, but y has 2"),
    ([[1, 2], [3, 4]], [0, 1], {}, r"y\[0\] is a int, not a sequence"),
    ([{"a": 1}], ["a"], {}, r"if X is one sequence, give \[X\]"),
    ([[1], [2, np.nan]], ["a", "ab"], {}, r"X\[1\] holds NaN or infinity at step 1"),
    ([[[1, 2]], [[1]]], ["a", "b"], {}, r"X\[1\] has shape \(1, 1\), not \[steps, 2\]"),
    ([[{"a": None}]], ["a"], {}, r"X\[0\]: expected the name of a feature, got a:None"),
    ([[1]], [[[0]]], {}, "must be hashable"),
    ([[1]], [[np.nan]], {}, "each step needs a label"),
    ([], [], {}, "X has 0 steps"),
    ([[1]], ["a"], {"kernel": "cubic"}, "kernel must be one of"),
    ([[1]], ["a"], {"C": 0}, "C must be a number above 0"),
    ([[1, 2]], ["ab"], {"kernel": lambda X, Y: -X @ Y.T}, "not positive semi-definite"),
  ],
)
def test_bad_input_is_named(X, y, options, message):
  with pytest.raises(InputError, match=message):
    SequenceLabeller(**options).fit(X, y)
