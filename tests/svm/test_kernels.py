"""Gram matrices against scikit-learn's, and Mercer's conditions."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import pairwise

from jaxsvm import svm
from jaxsvm.errors import InputError
from jaxsvm.svm import kernels
from tests.svm.mercer import assert_mercer

X, Y = np.split(np.random.default_rng(0).normal(size=(12, 4)), [7])


@pytest.mark.parametrize(
  ("kernel", "expected"),
  [
    (svm.Kernel(), pairwise.linear_kernel(X, Y)),
    (svm.Kernel("polynomial", 0.5, 3, 2), pairwise.polynomial_kernel(X, Y, 3, 0.5, 2)),
    (svm.Kernel("rbf"), pairwise.rbf_kernel(X, Y)),
    (svm.Kernel("tanh", 0.3, offset=-1), pairwise.sigmoid_kernel(X, Y, 0.3, -1)),
  ],
)
def test_values(kernel, expected):
  np.testing.assert_allclose(svm.gram(kernel, X, Y), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
  "kernel",  # The tanh kernel is not positive semi-definite.
  [svm.Kernel(), svm.Kernel("polynomial", degree=3), svm.Kernel("rbf")],
  ids=lambda kernel: kernel.name,
)
@given(
  seed=st.integers(0, 2**32 - 1),
  distinct=st.integers(1, 12),
  spread=st.sampled_from([1e-3, 1, 10]),
  centre=st.sampled_from([0, 1000]),
)
def test_gram_matrices_are_symmetric_and_positive_semi_definite(
  kernel, seed, distinct, spread, centre
):
  rng = np.random.default_rng(seed)
  points = centre + spread * rng.normal(size=(distinct, 4))
  assert_mercer(svm.gram(kernel, points[np.arange(12) % distinct]))


def test_rbf_is_accurate_far_from_the_origin_and_beside_padding():
  x = (X + 1000).astype(np.float32)
  expected = pairwise.rbf_kernel(x[1:].astype(float))
  for padding in (np.nan, 0, 1e30):
    x[0] = padding
    gram = svm.gram(svm.Kernel("rbf"), x)
    np.testing.assert_allclose(np.asarray(gram)[1:, 1:], expected, atol=1e-5)


def test_integers_do_not_wrap():
  assert svm.gram(svm.Kernel(), np.array([[100, 100]], np.int8)) == 20000


@pytest.mark.parametrize(
  "settings", [{"name": "cubic"}, {"gamma": 0}, {"degree": 1.5}, {"offset": np.nan}]
)
def test_bad_settings(settings):
  with pytest.raises(InputError, match="kernel: expected"):
    svm.Kernel(**settings)


def test_unequal_dimensions(unchecked_shapes):
  with pytest.raises(InputError, match=r"\(7, 4\) and \(5, 3\)"):
    svm.gram(svm.Kernel(), X, Y[:, :3])


@dataclasses.dataclass
class Gaussian:
  """A callable without a hash."""

  gamma: float

  def __call__(self, x, y):
    return jnp.exp(-self.gamma * jnp.sum((x - y) ** 2))


@pytest.mark.parametrize("make", [Gaussian, lambda gamma: svm.Kernel("rbf", gamma)])
def test_a_width_may_be_mapped_and_differentiated(make, monkeypatch):
  monkeypatch.setattr(kernels, "VALUES_AT_ONCE", 3 * Y.size)
  widths, distances = np.array([0.1, 0.5]), pairwise.euclidean_distances(X, Y) ** 2
  expected = np.exp(-widths[:, None, None] * distances)
  np.testing.assert_allclose(svm.gram(make(0.5), X, Y), expected[1], atol=1e-6)
  total = jax.grad(lambda gamma: svm.gram(make(gamma), X, Y).sum())
  slopes = jax.jit(jax.vmap(total))(widths)
  np.testing.assert_allclose(slopes, -(distances * expected).sum((1, 2)), rtol=1e-5)


def test_a_kernel_of_concrete_arrays_is_a_plain_value():
  kernel = svm.Kernel("tanh", jnp.asarray(0.5), offset=np.array(2.0))
  assert {pickle.loads(pickle.dumps(kernel))} == {svm.Kernel("tanh", 0.5, offset=2.0)}


@pytest.mark.parametrize("kernel", ["rbf", lambda x, y: x * y])
def test_what_is_not_a_kernel_is_refused(kernel):
  with pytest.raises(InputError, match="kernel: expected"):
    svm.gram(kernel, X)
