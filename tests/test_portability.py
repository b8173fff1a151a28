"""The core lowers for TPU and GPU, at full precision, with no callback or float64."""

import functools
import re

import jax
import numpy as np
import pytest

from jaxsvm import (
  discriminative,
  frontend,
  hmm,
  lattice,
  noise,
  scores,
  structured,
  svm,
)
from jaxsvm.hmm import search
from jaxsvm.language import inventory, network
from jaxsvm.structured.cutting_plane import solve_simplex
from tests import synthetic
from tests.hmm import oracles

FRONT_END = frontend.FrontEnd(8000, deltas=0, cepstra=2)
FRAMES, LABELS = np.ones((8, 3), "f"), np.array([1.0, -1] * 4, "f")
SECOND_ORDER = scores.ScoreSpace(("means", "variances"))


def _search(emissions):
  matrices = dict.fromkeys("abc", inventory.initial_matrix(2))
  words, transitions = inventory.context_free(synthetic.LEXICON, matrices)
  weighed = network.WordNetwork(words, network.word_loop(3)).weigh(transitions, 1, 0)
  return search.search(search.reverse(weighed), jax.numpy.tile(emissions, 3))


def _lattices(function, x):
  packed = lattice.pack(
    [lattice.make_lattice([0, 1], [0, 0], [1, 1], [0, 1], vocabulary="ab")]
  )
  return function(packed, jax.numpy.full(len(packed.source), x[0, 0]))


def _noise(model, x):
  transform = frontend.cepstral_transform(FRONT_END)
  means, variances, _ = model.gaussians
  start = noise.initial_noise(x, 7, transform)
  moments = hmm.statistics(model, x, 7).moments
  found = noise.estimate_noise(means, variances, moments, start, transform).noise
  return noise.compensate(means, variances, found, transform)


def _reestimate(model, x):
  new = hmm.update_gaussians(model.gaussians, hmm.statistics(model, x, 7).moments, 0.1)
  signed = discriminative.signed_moments(new, x, hmm.emission_scores(new, x))
  return hmm.split(discriminative.extended_baum_welch(new, signed, 0.1), 3, 4)


def _metric(x):
  kept = x[:, scores.select_dimensions(x, np.int32(LABELS), 2)]
  return scores.whiten(scores.fit_metric(kept, full=True), kept)


def _joint_kernel(x):
  segments = structured.Segments(np.arange(8) % 2, x)
  kernel = structured.JointKernel(svm.Kernel("polynomial"), 3)
  return structured.joint_kernel(kernel, segments, segments)


def _inference(function, model, x):
  return function(model.graph, hmm.emission_scores(model.gaussians, x), 7)


def _batch(model, x):
  infer = functools.partial(_inference, hmm.forward_backward, model)
  return jax.vmap(infer)(jax.numpy.stack([x] * 16))


CORE = {
  "features": lambda _, x: frontend.features(
    FRONT_END, jax.numpy.tile(x.ravel(), 20), 400
  ),
  "forward_backward": functools.partial(_inference, hmm.forward_backward),
  "forward_backward_of_a_batch": _batch,
  "viterbi": functools.partial(_inference, hmm.viterbi),
  "joint_posteriors": functools.partial(_inference, hmm.joint_posteriors),
  "joint_components": lambda m, x: hmm.joint_component_posteriors(m, x, 7),
  "search": lambda _, x: _search(x),
  "reestimation": _reestimate,
  "noise": _noise,
  "first_order": lambda m, x: scores.generative_scores(m, m, x, 7),
  "hessian": lambda m, x: scores.hessian(m, x, 7, SECOND_ORDER),
  "hessian_diagonal": lambda m, x: scores.hessian(m, x, 7, structure="diagonal"),
  "hessian_product": lambda m, x: scores.hessian_vector_product(m, x, 7, x.ravel()),
  "augmented": lambda m, x: scores.Augmented.of(m).unnormalised(x, 7),
  "metric": lambda _, x: _metric(x),
  "dual": lambda _, x: svm.solve_dual(svm.gram(svm.Kernel("rbf"), x), LABELS, 1.0),
  "gini": lambda _, x: svm.solve_gini(svm.gram(svm.Kernel("tanh"), x), LABELS, 1.0),
  "solve": lambda _, x: svm.solve(svm.Kernel("rbf"), x, LABELS, 1.0),
  "vote": lambda _, x: svm.vote(x[:3], 0),
  "lattice_sum": lambda _, x: _lattices(lattice.forward_backward, x),
  "lattice_max": lambda _, x: _lattices(lattice.viterbi, x),
  "joint_kernel": lambda _, x: _joint_kernel(x),
  "simplex": lambda _, x: solve_simplex(x[:3], x[0], x[0] > 0, x[0] / 3, 1e-3),
}


def imprecise_matmuls(text):
  """Those that a GPU would do in TF32, or a TPU in bfloat16."""
  products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
  return [x for x in products if x.count("HIGHEST") != 2]


@pytest.mark.parametrize("name", CORE)
def test_lowers_at_full_precision_without_callbacks_or_float64(name):
  model = oracles.random_hmm(np.random.default_rng(0), "loop")
  lower = jax.export.export(jax.jit(CORE[name]), platforms=("tpu", "cuda"))
  text = lower(jax.device_put(model), FRAMES).mlir_module()
  assert not re.search(r"custom_call @\w*callback|[<x]f64>", text)
  assert not imprecise_matmuls(text)
