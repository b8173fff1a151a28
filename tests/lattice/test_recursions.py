import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvm.errors import InputError
from jaxsvm.lattice import (
  arc_log_posteriors,
  best_path,
  forward_backward,
  log_total,
  pack,
  viterbi,
)
from tests.lattice.examples import all_paths, enumerated, lattice_of, random_lattice

LATTICES = [
  random_lattice(0),
  lattice_of({"a": 1}),
  random_lattice(1, nodes=4, arcs=30),
  random_lattice(2),
]
PACKED = pack(LATTICES)
PADDING = PACKED.source == PACKED.target


def joined_scores():
  return PACKED.join([lattice.scores() for lattice in LATTICES], np.float32)


def check_against_enumeration(scores):
  summed, best = forward_backward(PACKED, scores), viterbi(PACKED, scores)
  parts = map(PACKED.split, (scores.astype(float), summed.posteriors, best.on_path))
  for i, (lattice, own, posteriors, on_path) in enumerate(zip(LATTICES, *parts)):
    total, expected, path = enumerated(lattice, own)
    np.testing.assert_allclose(summed.log_total[i], total, rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(posteriors, expected, rtol=2e-5)
    np.testing.assert_allclose(best.score[i], own[path].sum(), rtol=1e-6)
    assert np.flatnonzero(on_path).tolist() == path
  assert not (summed.posteriors[PADDING].any() or best.on_path[PADDING].any())


def test_equals_enumeration_whatever_the_padding_holds():
  scores = np.where(PADDING, np.nan, joined_scores())
  scores[1] = -np.inf
  check_against_enumeration(scores)


def test_float32_is_accurate_with_scores_of_thousands():
  scores = [
    each.scores() - 4000 * (each.level[each.target] - each.level[each.source])
    for each in LATTICES
  ]
  check_against_enumeration(PACKED.join(scores, np.float32))


def test_a_lattice_without_a_path_has_zero_posteriors_and_gradients():
  scores = np.where(PACKED.owner == 0, -np.inf, joined_scores())
  scores[PADDING] = np.nan
  weights = np.array([1, 2, -3, 0.5], np.float32)
  summed, best = forward_backward(PACKED, scores), viterbi(PACKED, scores)
  assert summed.log_total[0] == best.score[0] == -np.inf
  for function, slopes in (
    (lambda s: log_total(PACKED, s), summed.posteriors),
    (lambda s: viterbi(PACKED, s).score, best.on_path),
  ):
    gradient = jax.jit(jax.grad(lambda s, f=function: f(s) @ weights))(scores)
    np.testing.assert_allclose(gradient, slopes * weights[PACKED.owner], rtol=1e-5)
    assert not gradient[PACKED.owner == 0].any()


def test_second_derivative_is_the_covariance_of_arc_counts(x64):
  lattice, packed = LATTICES[0], pack(LATTICES[:1])
  own = np.where(lattice.target == 1, -np.inf, lattice.scores())
  counts = np.array([np.isin(range(len(own)), p) for p in all_paths(lattice)])
  weights = np.exp([own[on_path].sum() for on_path in counts])
  direction = np.linspace(-1, 1, len(own))
  slopes = jax.grad(lambda s: log_total(packed, s)[0])
  curvature = jax.jit(jax.grad(lambda s: slopes(s) @ packed.join([direction])))
  result = curvature(packed.join([own]))
  expected = np.cov(counts.T, aweights=weights, ddof=0) @ direction
  assert result.dtype == jnp.float64
  np.testing.assert_allclose(result, packed.join([expected]), atol=1e-12)


def test_a_corpus_in_several_groups_agrees_with_the_host(monkeypatch):
  monkeypatch.setattr("jaxsvm.lattice.recursions._GROUP_ARCS", 3000)
  lattices = [random_lattice(s, nodes=8 + s % 5, arcs=20 * s + 20) for s in range(30)]
  packed = pack(lattices)
  assert packed.rows.size < 2 * sum(each.num_arcs for each in lattices)
  scores = packed.join([each.scores() for each in lattices], np.float32)
  both = np.stack([scores, np.zeros_like(scores)])  # The second has only ties.
  paths = np.asarray(jax.vmap(viterbi, (None, 0))(packed, both).on_path)
  logs = forward_backward(packed, scores).log_posteriors
  for lattice, own, (best, tied) in zip(
    lattices, packed.split(logs), map(np.transpose, packed.split(paths.T))
  ):
    scores = lattice.scores()
    np.testing.assert_allclose(own, arc_log_posteriors(lattice, scores), atol=1e-4)
    np.testing.assert_array_equal(np.flatnonzero(best), best_path(lattice, scores))
    np.testing.assert_array_equal(np.flatnonzero(tied), best_path(lattice, 0 * scores))


def test_many_sizes_share_few_shapes():
  sizes = range(20, 1500, 30)
  assert len({pack([random_lattice(0, 12, n)]).rows.shape for n in sizes}) <= 6


def test_lowers_for_accelerators():
  for function in (forward_backward, viterbi):
    export = jax.export.export(function, platforms=("tpu", "cuda"))
    assert "f64" not in export(PACKED, joined_scores()).mlir_module()


def test_refuses_scores_of_other_lattices():
  with pytest.raises(InputError, match="row for each arc"):
    PACKED.join([np.zeros(3)] * len(LATTICES))
