"""Log-linear models on the lattices of a tiny language."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import optimize, special

from jaxsvm import hmm, svm
from jaxsvm.errors import InputError
from jaxsvm.structured import JointKernel, cutting_plane, kernels, segments
from jaxsvm.structured.segments import thin
from jaxsvm.systems import StructuredOptions, load_model, recognise, save_model, tuning
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.kernels import word_models
from jaxsvm.systems.methods.structured import training
from jaxsvm.systems.methods.structured.features import segment_space
from jaxsvm.systems.methods.structured.training import Settings, training_examples
from jaxsvm.systems.search import decoding
from jaxsvm.systems.storage import Checkpoints
from tests import synthetic

COUNT, SCALE = 24, 10.0


def shifted(seed):
  """Speech that the HMMs get wrong in a way that can be learned."""
  shift = np.float32([1.3, -1.3, 0.5])
  speech = synthetic.speech(COUNT, seed, spread=0.8, most=2)
  return [x._replace(features=x.features + shift) for x in speech]


@functools.cache
def examples():
  model, speech = synthetic.word_model(), shifted(1)
  return training_examples(
    model, segment_space(model, speech, StructuredOptions().derivatives), speech, 2.0
  )


@functools.cache
def all_paths():
  """For each lattice, a row for each path that marks its arcs among the corpus's."""
  graphs, found = examples().graphs, []
  for lattice, arcs in zip(graphs.lattices, graphs.split(np.arange(len(graphs.owner)))):
    paths = {0: [[]]}
    for arc, source, target in zip(arcs, lattice.source, lattice.target):
      paths.setdefault(target, []).extend([*x, arc] for x in paths[source])
    rows = [
      np.bincount(x, minlength=len(graphs.owner)) for x in paths[lattice.num_nodes - 1]
    ]
    found.append(np.array(rows))
  return found


def arc_features(data):
  """The explicit joint feature of each arc."""
  labels, features = data.segments
  joint = (np.eye(data.labels)[labels, :, None] * features[:, None]).reshape(
    len(labels), -1
  )
  return np.r_[joint, 0 * joint[:1]][data.graphs.segment]


def test_loss_augmented_search_equals_enumeration():
  data = examples().without_derivatives()
  problem = training.LatticeProblem(data, JointKernel(), SCALE)
  parts = np.arange(len(data.ratios))
  weights = cutting_plane.Weights(parts, np.cos(parts) / 20)
  scores = arc_features(data) @ problem.expansion(weights).weights.ravel()
  found = problem.search(weights)
  of_segments = np.zeros(len(parts) + 1)
  of_segments[data.graphs.segment] = scores
  expected = [
    (x @ (data.prior / SCALE + data.losses + scores)).max() for x in all_paths()
  ]
  assert max(map(len, all_paths())) > 5
  np.testing.assert_allclose(
    found.bias + of_segments[found.parts].sum(1), expected, atol=1e-3
  )


def test_lattice_training_solves_the_enumerated_programme_in_primal_and_dual():
  data, c = examples().without_derivatives(), 3.0
  features, bias = arc_features(data), data.prior / SCALE + data.losses
  reference, size = data.correct_paths(data.prior), features.shape[1]
  rows, losses = [], []
  for index, paths in enumerate(all_paths()):
    change = paths - reference * (data.graphs.owner == index)
    rows.append(np.c_[-change @ features, np.eye(COUNT)[[index] * len(paths)]])
    losses.append(change @ bias)
  best = optimize.minimize(
    lambda v: (
      v[:size] @ v[:size] / 2 + c * v[size:].mean(),
      np.r_[v[:size], np.full(COUNT, c / COUNT)],
    ),
    np.zeros(size + COUNT),
    jac=True,
    constraints=optimize.LinearConstraint(np.vstack(rows), np.hstack(losses)),
    method="SLSQP",
  )
  for kernel in (svm.Kernel(), svm.Kernel("polynomial", 1.0, 1, 0.0)):
    problem = training.LatticeProblem(data, JointKernel(kernel), SCALE)
    found = cutting_plane.solve(problem, problem.references(), c, 1e-4)
    assert found.primal == pytest.approx(best.fun, rel=3e-4)
    assert np.diff(found.duals).min() > -1e-5
    scores = data.scores(JointKernel(kernel), problem.expansion(found.weights))
    np.testing.assert_allclose(scores, features @ best.x[:size], atol=0.05)


def test_conditional_loss_and_gradient_equal_enumeration():
  data = examples().without_derivatives()
  zero = kernels.expand(
    JointKernel(), data.segments, np.zeros((1, len(data.ratios))), data.labels
  )
  weights = np.cos(np.arange(zero.weights.size, dtype=np.float32)) / 5
  features = arc_features(data)

  def loss(weights):
    scores = data.prior / SCALE + features @ weights
    return np.mean(
      [
        special.logsumexp(x @ scores)
        - special.logsumexp(x[x @ data.losses == 0] @ scores)
        for x in all_paths()
      ]
    )

  expansion = zero._replace(weights=weights.reshape(zero.weights.shape))
  value, gradient = training.conditional_loss(data, SCALE, expansion)
  assert value == pytest.approx(loss(weights), abs=1e-4)
  expected = optimize.approx_fprime(weights.astype(float), loss, 1e-6)
  np.testing.assert_allclose(gradient.ravel(), expected, atol=1e-3)


def test_features_are_likelihoods_and_their_derivatives():
  data, frames = examples(), shifted(1)[0].features
  row = np.ptp(data.graphs.tables[0][:, 1:], 1)[
    data.graphs.tables[0][:, 0] < 3
  ].argmax()
  word, start, end = data.graphs.table[row]
  models = word_models(data.model, (0, 1, 2, -1))
  each = jax.vmap(
    jax.value_and_grad(hmm.log_likelihood, allow_int=True), (0, None, None)
  )
  values, slopes = jax.jit(each)(models, frames[start:end], end - start)
  np.testing.assert_allclose(data.ratios[row], values - values.max(), atol=1e-3)
  slopes = jax.tree.map(lambda x: x[word] / (end - start), slopes.gaussians)
  shifts = (slopes.means * np.sqrt(models.gaussians.variances[word])).sum(1)
  size = 3 * segments.REGIONS
  derivatives, durations = np.split(data.segments.features[row, 6:], [-4])
  means, weights, variances = np.split(derivatives, [size, -size])
  scalings = (slopes.variances * models.gaussians.variances[word]).sum(1)
  variances = variances.reshape(-1, 3)[[0, 2, 5]]
  np.testing.assert_allclose(variances, segments.MEAN_SCALE * scalings, atol=1e-2)
  means = means.reshape(-1, 3)[[0, 2, 5]]
  np.testing.assert_allclose(means, segments.MEAN_SCALE * shifts, atol=1e-3)
  expected = segments.WEIGHT_SCALE * slopes.log_weights.ravel()
  np.testing.assert_allclose(weights, expected, atol=1e-3)
  frames_by_state = slopes.log_weights.sum(1) * (end - start)
  states, square = np.log((frames_by_state + 0.5) / 3), np.log((end - start) / 50) ** 2
  np.testing.assert_allclose(durations, [*states / 2, 2 * square], atol=1e-3)


def test_thinning_keeps_the_best_path_and_every_word():
  model = synthetic.word_model()
  for result in decoding.first_pass(model, shifted(1), lattices=True):
    thinned = thin(result.lattice, 100)
    assert set(thinned.word) == set(result.lattice.word)
    assert (thin(result.lattice, 0).tag >= 0).sum() == len(result.segments)


@pytest.mark.parametrize(
  "options",
  [
    StructuredOptions(margin=SCALE),
    StructuredOptions(scores=(), kernel="rbf", margin=SCALE),
    StructuredOptions("cml"),
  ],
)
def test_training_mends_a_mismatch_and_survives_storage(options, tmp_path):
  baseline = synthetic.word_model()
  test = [x for seed in (3, 4, 5, 6) for x in shifted(seed)]
  part = Part(baseline, shifted(1))
  model = training.train(Job(part, part, shifted(2)), options)
  save_model(tmp_path / "model", model)
  decoded = recognise(load_model(tmp_path / "model"), test)
  assert decoded == recognise(model, test)
  before, after = (
    tuning.decoded_errors(model, test, x).sum()
    for x in (recognise(baseline, test), decoded)
  )
  assert after < before


def test_multiclass_learns_to_swap_two_isolated_words():
  swap = {("ab",): ("ba",), ("ba",): ("ab",)}
  train, test = (
    [x._replace(words=swap.get(x.words, x.words)) for x in speech]
    for speech in (synthetic.speech(COUNT, seed, most=1) for seed in (1, 2))
  )
  part = Part(synthetic.word_model().with_search(isolated=True), train)
  options = StructuredOptions("multiclass", c=30.0, epsilon=1.0, tolerance=1e-4)
  model = training.train(Job(part, part, []), options)
  before, after = (
    tuning.decoded_errors(x, test, recognise(x, test)).sum()
    for x in (part.model, model)
  )
  assert 2 * after < before


def test_a_small_c_gives_back_the_baseline():
  model = training.fit(examples(), StructuredOptions(), Settings(1e-7, 1.0))
  test = shifted(3)
  test[0] = test[0]._replace(features=test[0].features[:1])  # It has no path.
  found, expected = (recognise(x, test) for x in (model, synthetic.word_model()))
  assert [model.words(x.segments) for x in found] == [
    model.words(x.segments) for x in expected
  ]


def test_a_killed_run_resumes_from_its_last_search(tmp_path, monkeypatch):
  options, searches = StructuredOptions(margin=SCALE, resegment=False), []
  search = training.LatticeProblem.search

  def run(checkpoints, limit):
    def counted(*arguments):
      if len(searches) == limit:
        raise KeyboardInterrupt
      searches.append(None)
      return search(*arguments)

    searches.clear()
    monkeypatch.setattr(training.LatticeProblem, "search", counted)
    model = training.fit(examples(), options, Settings(1.0, 1.0), checkpoints)
    return model.rescorer.expansion.weights, len(searches)

  expected, whole = run(Checkpoints(), None)
  with pytest.raises(KeyboardInterrupt):
    run(Checkpoints(tmp_path), whole - 1)
  found, rest = run(Checkpoints(tmp_path), None)
  assert rest < whole
  np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(
  "changes",
  [
    {"kernel": "tanh"},
    {"criterion": "cml", "kernel": "rbf"},
    {"criterion": "multiclass", "scores": ("means",)},
    {"scores": ("transitions",)},
    {"c": 0.0},
    {"margin": float("nan")},
  ],
)
def test_bad_options_are_named(changes):
  with pytest.raises(InputError, match=f"^{list(changes)[-1]}"):
    dataclasses.replace(StructuredOptions(), **changes)
