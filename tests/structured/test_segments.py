import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsvm import hmm, svm
from jaxsvm.report.errors import count_errors
from jaxsvm.structured import JointKernel, Segments, joint_kernel, kernels
from jaxsvm.structured.segments import arc_losses, make_bank, segment_log_likelihoods
from tests.svm.mercer import assert_mercer

SQUARE = svm.Kernel("polynomial", gamma=1.0)


def segments(count, seed=0):
  rng = np.random.default_rng(seed)
  features = rng.normal(size=(count, 4)).astype(np.float32)
  return Segments(rng.choice([0, 0, 1, 3], count), features)


def explicit_square(bag):
  """For each label, the sum over its segments of all products of two of [1, x]."""
  x = np.c_[np.ones(len(bag.labels)), bag.features]
  return np.einsum("sl,si,sj->lij", np.eye(4)[bag.labels], x, x).ravel()


def test_degree_two_kernel_equals_its_explicit_features():
  first, second = segments(5), segments(7, 1)
  expected = explicit_square(first) @ explicit_square(second)
  padded = Segments(np.r_[first.labels, -1], np.r_[first.features, np.ones((1, 4))])
  found = joint_kernel(JointKernel(SQUARE), padded, second)
  assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
  ("kernel", "formula"),
  [
    (JointKernel(), lambda x: x @ x.T),
    (JointKernel(SQUARE), lambda x: (1 + x @ x.T) ** 2),
    (
      JointKernel(svm.Kernel("rbf"), 2),
      lambda x: (
        np.exp(-((x[:, None, :2] - x[:, :2]) ** 2).sum(-1) / 2) + x[:, 2:] @ x[:, 2:].T
      ),
    ),
  ],
)
def test_tiled_product_equals_the_whole_gram_matrix(kernel, formula):
  bag, rng = segments(2300), np.random.default_rng(1)
  gram = formula(bag.features.astype(float)) * (bag.labels[:, None] == bag.labels)
  multiply = kernels.gram_product(kernel, bag, 5)
  for rows in (1, 18):
    values = rng.normal(size=(rows, 2300)) * (rng.random((rows, 2300)) < 0.3)
    np.testing.assert_allclose(multiply(values), values @ gram, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize(
  "kernel", [JointKernel(SQUARE), JointKernel(svm.Kernel("rbf"), 2)]
)
@given(seed=st.integers(0, 2**32 - 1))
def test_joint_kernels_are_symmetric_and_positive_semi_definite(kernel, seed):
  """Twelve hypotheses of up to five segments, drawn from a pool that they share."""
  rng = np.random.default_rng(seed)
  pool, bags = segments(6, seed), []
  for length in rng.integers(6, size=12):
    bag = pool.take(rng.integers(6, size=5))
    bags.append(bag._replace(labels=np.where(np.arange(5) < length, bag.labels, -1)))
  assert_mercer([[joint_kernel(kernel, a, b) for b in bags] for a in bags])


def test_shared_passes_equal_a_forward_pass_on_each_segment():
  rng = np.random.default_rng(0)
  loop = np.array([[0.5, 0.3, 0.2], [0, 0.6, 0.4], [0.2, 0, 0.5]])
  chain = np.array([[0.5, 0.5, 0], [0, 0.4, 0], [0, 0, 0]])
  with np.errstate(divide="ignore"):
    starts, finals = np.log([[1, 0, 0]] * 2), np.log([[0, 0, 0.3], [0, 0.6, 0]])
    matrices = np.log([loop, chain])
  graphs = jax.jit(jax.vmap(hmm.dense_graph))(starts, matrices, finals)
  columns = np.array([[0, 1, 2], [3, 1, 0]])
  scores = (10 * rng.normal(size=(40, 4)) - 50).astype(np.float32)
  start = np.r_[0, rng.integers(40, size=59)]
  end = np.r_[1, rng.integers(start[1:] + 1, 41)]
  padded = np.pad(start, (0, 4)), np.pad(end, (0, 4))
  found = segment_log_likelihoods(make_bank(graphs, columns), scores, *padded)

  def one(graph, column, start, end):
    shifted = jax.numpy.roll(scores, -start, 0)[:, column]
    return hmm.forward_backward(graph, shifted, end - start).log_likelihood

  each = jax.vmap(jax.vmap(one, (0, 0, None, None)), (None, None, 0, 0))
  expected = jax.jit(each)(graphs, columns, start, end)
  assert len(set(start)) > 16 and np.isinf(expected[0]).all()
  np.testing.assert_allclose(found[:60], expected, rtol=1e-5)
  export = jax.export.export(segment_log_likelihoods, platforms=["tpu", "cuda"])
  assert export(make_bank(graphs, columns), scores, *padded).platforms


def test_path_loss_bounds_edit_distance_and_is_zero_only_for_the_reference():
  reference = np.array([[-1, 0, 1], [0, 1, 4], [1, 4, 6], [1, 6, 8]])
  for cuts in itertools.combinations(range(1, 8), 3):
    bounds = np.r_[0, cuts, 8]
    for words in itertools.product((-1, 0, 1), repeat=4):
      loss = arc_losses(np.c_[words, bounds[:-1], bounds[1:]], reference).sum()
      spoken = [str(x) for x in words if x >= 0]
      assert loss >= count_errors(["0", "1", "1"], spoken).errors
  shifted = np.array([[0, 0, 3], [1, 3, 5], [-1, 5, 6], [1, 6, 8]])
  np.testing.assert_array_equal(arc_losses(shifted, reference), 0)
  wrong = np.array([[1, 0, 1], [1, 1, 4], [-1, 4, 8]])
  np.testing.assert_array_equal(arc_losses(wrong, reference), [1, 1, 2])
