"""Statistics through VTS, against automatic differentiation and a planted model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvm import hmm
from jaxsvm import noise as vts
from tests.noise.test_vts import (
  DIM,
  GAUSSIANS,
  STATIC,
  TRANSFORM,
  example,
  flat,
  jacobians,
)


@pytest.mark.parametrize("mismatch", [vts.MAGNITUDE, vts.phase_sensitive(2.5)])
def test_clean_moments_give_the_gradient_in_the_clean_parameters(mismatch, x64):
  means, variances, noise = example()
  centres, spreads = vts.compensate(means, variances, noise, TRANSFORM, mismatch)
  random = np.random.default_rng(1)
  frames = centres + np.sqrt(spreads) * random.normal(size=(7, GAUSSIANS, DIM))
  weights = random.normal(size=(7, GAUSSIANS, 1))  # Of either sign, as under MMI.
  a = jacobians(means[:, :STATIC], noise.mean, noise.channel, TRANSFORM, mismatch)[0]

  def through(matrices, rows):
    by_order = rows.reshape(GAUSSIANS, 3, STATIC)
    return jnp.einsum("gij,goj->goi", matrices, by_order).reshape(GAUSSIANS, DIM)

  def log_likelihood(new_means, new_variances):
    centre = centres + through(a, new_means - means)
    deviation = jnp.sqrt(spreads + through(a**2, new_variances - variances))
    return (weights * jax.scipy.stats.norm.logpdf(frames, centre, deviation)).sum()

  by_means, by_variances = jax.jit(jax.grad(log_likelihood, (0, 1)))(means, variances)
  sums = [(weights * (frames - centres) ** power).sum(0) for power in (1, 2)]
  noisy = hmm.Moments(weights.sum((0, 2)), *sums)
  count, first, second = vts.clean_moments(
    means, variances, noisy, noise, TRANSFORM, mismatch
  )
  np.testing.assert_allclose(first / variances, by_means, atol=1e-9)
  excess = second - count[:, None] * variances
  np.testing.assert_allclose(excess / (2 * variances**2), by_variances, atol=1e-9)


def test_faint_noise_changes_no_moment_and_loud_noise_teaches_nothing():
  means, variances, noise = example()
  first, second = np.random.default_rng(1).uniform(size=(2, GAUSSIANS, DIM))
  noisy = hmm.Moments(np.full(GAUSSIANS, 3.0), first, second)
  faint, loud = (
    vts.clean_moments(means, variances, noisy, noise._replace(mean=flat(x)), TRANSFORM)
    for x in (-1000, 40)
  )
  np.testing.assert_allclose(faint.first, first, atol=1e-5)
  np.testing.assert_allclose(faint.second, second, atol=1e-3)
  np.testing.assert_allclose(loud.first, 0, atol=1e-4)
  np.testing.assert_allclose(loud.second, 3 * variances, rtol=1e-4)


def test_em_finds_a_planted_clean_model_from_speech_in_three_noises():
  means, variances, noise = example()
  means, variances = means[-8:], variances[-8:]
  noises = [noise._replace(mean=noise.mean + flat(x)) for x in (0, 0.5, 1)]
  heard = [vts.compensate(means, variances, x, TRANSFORM) for x in noises]

  @jax.jit
  def iterate(model):
    parts = []
    for noise, (centres, spreads) in zip(noises, heard):
      offsets = centres - vts.compensate(*model, noise, TRANSFORM)[0]
      noisy = hmm.Moments(np.ones(8), offsets, spreads + offsets**2)
      parts.append(vts.clean_moments(*model, noisy, noise, TRANSFORM))
    moments = jax.tree.map(lambda *x: sum(x)[:, None], *parts)
    gaussians = hmm.Gaussians(*(x[:, None] for x in model), np.zeros((8, 1)))
    new = hmm.update_gaussians(gaussians, moments, 1e-4)
    return new.means[:, 0], new.variances[:, 0]

  model = np.float32(means + np.sqrt(variances)), np.float32(2 * variances)
  for _ in range(200):
    model = iterate(model)
  np.testing.assert_allclose((model[0] - means) / np.sqrt(variances), 0, atol=0.01)
  np.testing.assert_allclose(model[1], variances, rtol=0.01)
