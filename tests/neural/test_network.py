import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from jaxsvm import neural
from jaxsvm.neural import correction, network
from jaxsvm.systems.methods.deep.training import muon


def random_network(inputs, outputs, seed=0):
  rng = np.random.default_rng(seed)
  shapes = jax.eval_shape(
    lambda: neural.conv_net(jax.random.key(0), inputs, outputs, 8)
  )
  return jax.tree.map(lambda x: rng.normal(0, 0.3, x.shape).astype(np.float32), shapes)


def encoder(classes):
  gains = np.ones(max(classes) + 1, np.float32)
  return neural.Encoder(np.ones(2), np.full(2, 0.5), np.array(classes), gains)


def test_the_convolution_and_its_gradients_equal_xlas():
  rng = np.random.default_rng(0)
  x, weights, pull = (rng.normal(size=x) for x in ((4, 9), (5, 12), (5, 9)))

  def oracle(x, weights):
    return jax.lax.conv_general_dilated(
      x[None],
      weights.reshape(5, 3, 4),
      (1,),
      "SAME",
      rhs_dilation=(2,),
      dimension_numbers=("NCW", "OWI", "NCW"),
    )[0]

  found, expected = (
    jax.jit(jax.value_and_grad(lambda *a, f=f: (f(*a) * pull).sum(), (0, 1)))(
      x, weights
    )
    for f in (lambda x, weights: network.convolve(x, weights, 2), oracle)
  )
  for got, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected)):
    np.testing.assert_allclose(got, wanted, atol=1e-4)


def test_a_gap_keeps_utterances_apart():
  net, rng = random_network(3, 2), np.random.default_rng(1)
  first, second = (np.c_[rng.normal(size=(7, 2)), np.ones(7)] for _ in range(2))
  run = jax.jit(neural.ConvNet.__call__)
  joined = run(net, np.r_[first, np.zeros((network.GAP, 3)), second])
  np.testing.assert_allclose(joined[:7], run(net, first), atol=1e-5)
  np.testing.assert_allclose(joined[-7:], run(net, second), atol=1e-5)


@pytest.mark.parametrize("stride", [1, 2, 3])
def test_every_frame_is_the_middle_of_its_own_step(stride):
  coder, half = encoder([0, 1, 2])._replace(step_frames=np.arange(stride)), stride // 2
  rows = np.random.default_rng(2).normal(size=(10, 6))
  inputs = jax.jit(lambda x: coder.at_every_frame(lambda y: y, x))(rows)
  padded = np.pad(rows, ((half, 1), (0, 0)))
  for time, found in enumerate(inputs):
    window = padded[time : time + stride]
    wanted = np.r_[window[:, :3].mean(0), window[:, 3:5].ravel(), window[half, 5]]
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_scores_interpolate_the_base_and_the_network_and_ignore_padding():
  coder, rng = encoder([0, 1, 1, 0]), np.random.default_rng(3)
  net = random_network(coder.input_size, 4)
  features, base = rng.normal(size=(14, 2)), rng.normal(-50, 9, (14, 4)).astype("f")
  features[11:] = np.nan
  run = jax.jit(lambda w, *x: neural.Correction(net, coder, w).scores(*x, 11))
  none, half, whole = (np.array(run(w, features, base))[:11] for w in (0.0, 0.5, 1.0))
  np.testing.assert_array_equal(none, base[:11])
  np.testing.assert_allclose(half, (none + whole) / 2, atol=1e-4)
  np.testing.assert_allclose(half, run(0.5, features[:11], base[:11]), atol=1e-4)
  outputs = jax.jit(lambda: coder.at_every_frame(net, coder.rows(features, base, 11)))()
  assert np.ptp(whole - correction.SCALE * np.array(outputs)[:11], axis=1).max() < 1e-3


def test_scores_are_summed_within_classes():
  scores = np.random.default_rng(4).normal(size=(5, 4))
  wanted = [scipy.special.logsumexp(scores[:, x], 1) for x in ([0, 3], [1, 2])]
  found = jax.jit(encoder([0, 1, 1, 0]).by_class)(jnp.asarray(scores))
  np.testing.assert_allclose(found.T, wanted, atol=1e-5)


def test_muon_evens_the_singular_values_of_hidden_matrices_alone():
  rng = np.random.default_rng(5)
  hidden, gradient = rng.normal(size=(2, 6, 18)).astype(np.float32)
  weights = [hidden * 1e-6, np.zeros_like(hidden)]
  optimiser = muon(weights, rate=1.0, steps=10)
  changes, _ = jax.jit(optimiser.update)(
    [gradient] * 2, optimiser.init(weights), weights
  )
  left, _, right = np.linalg.svd(gradient, full_matrices=False)
  values = -left.T @ np.array(changes[0]) @ right.T / (0.2 * 18**0.5)
  np.testing.assert_allclose(values, np.eye(6), atol=0.35)
  assert np.ptp(-np.array(changes[1]) * np.sign(gradient)) < 0.1  # Adam's first step.
