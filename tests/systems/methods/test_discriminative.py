"""Discriminative training of whole systems, on the synthetic language."""

import functools

import jax
import numpy as np
import pytest

from jaxsvm import discriminative, frontend, hmm, noise, systems
from jaxsvm.discriminative import updates
from jaxsvm.discriminative.criteria import select_frames
from jaxsvm.errors import InputError
from jaxsvm.language import graphs
from jaxsvm.language.inventory import context_free, initial_matrix
from jaxsvm.parallel import runner
from jaxsvm.systems import ml, storage, tuning
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.methods.discriminative import training
from jaxsvm.systems.methods.discriminative.training import (
  DiscriminativeOptions,
  TrainingLattices,
)
from jaxsvm.systems.methods.options import CRITERIA
from tests import synthetic

SCALE, BEAM = 0.2, 2.0
# Far noisier than what the models were trained on, so they make errors.
SPEECH = synthetic.speech(8, seed=1, spread=1.6)
# Three utterances as one, which is longer than a block of the arc scorer.
LONG = SPEECH[0]._replace(
  id="long",
  features=np.concatenate([x.features for x in SPEECH[:3]]),
  words=sum((x.words for x in SPEECH[:3]), ()),
)
SOME = [LONG, *SPEECH[3:8]]
THREE_CEPSTRA = frontend.FrontEnd(8000, cepstra=2, deltas=0)


def untied(hmms, tied_graph):
  return hmm.embedded.sentence_model(
    hmms, tied_graph._replace(pdfs=tied_graph.pdfs[tied_graph.column])
  )


def counts_by_arc(model, speech, pairs, packed):
  """For each arc, the frames and mixtures of its Viterbi path, found one by one."""
  sentence_model, found = jax.jit(untied), []
  emit = jax.jit(hmm.emission_scores)
  total, size = sum(len(x.features) for x in speech), len(model.hmms.gaussians.means)

  @functools.cache
  def path(index, start, end, tag):
    tied_graph = graphs.tag_graph(model.inventory, tag)
    gaussians, graph = sentence_model(model.hmms, tied_graph)
    frames = np.resize(speech[index].features[start:], (128, model.dimension))
    best = hmm.viterbi(graph, emit(gaussians, frames), end - start)
    pdfs = tied_graph.pdfs[tied_graph.column[np.array(best.states)[: end - start]]]
    return pdfs, float(best.log_likelihood)

  for index, contrast in enumerate(pairs):
    first = sum(len(x.features) for x in speech[:index])
    found.append([np.zeros((x.num_arcs, total, size), bool) for x in contrast[:2]])
    for x, counts in zip(contrast, found[-1]):
      frames = np.rint(100 * x.times).astype(int)
      for arc in np.flatnonzero(x.tag >= 0):
        start, end = frames[x.source[arc]], frames[x.target[arc]]
        pdfs, score = path(index, start, end, int(x.tag[arc]))
        assert score == pytest.approx(x.acoustic[arc], abs=0.01)
        counts[arc, first + np.arange(start, end), pdfs] = True
  return packed.join(found).reshape(-1, total * size).astype(np.float32)


@functools.cache
def dense_problem():
  """The arc scores as a plain function of a step from some Gaussians."""
  model, speech = synthetic.word_model(), SOME
  assert len(LONG.features) > 64
  (decoded,) = training.training_lattices(model, speech, BEAM)
  pairs = training._lattice_pairs(model, decoded)
  packed = discriminative.pack_lattice_pairs(pairs)
  counts = counts_by_arc(model, speech, pairs, packed)
  frames = np.concatenate([x.features for x in speech])
  start = hmm.emission_scores(model.hmms.gaussians, frames)
  scale = model.search.language_scale
  first = packed.join([[scale * x.scores() for x in y[:2]] for y in pairs])
  means, variances, log_weights = model.hmms.gaussians
  here = hmm.Gaussians(means + 0.05, variances * 1.1, log_weights)

  @jax.jit
  def scores(step):
    moved = hmm.Gaussians(
      here.means + np.sqrt(here.variances) * step.means,
      here.variances * jax.numpy.exp(2 * step.variances),
      jax.nn.log_softmax(here.log_weights + step.log_weights),
    )
    change = hmm.emission_scores(moved, frames) - start
    return SCALE * (first + counts @ change.ravel())

  return TrainingLattices(model, SOME, BEAM), packed, here, scores


@pytest.mark.parametrize("name", CRITERIA)
def test_the_statistics_give_the_gradient_of_the_objective(name):
  (sparse, packed, here, scores), criterion = dense_problem(), CRITERIA[name]
  arc_scores, pull_back = jax.vjp(scores, jax.tree.map(np.zeros_like, here))
  wanted, slopes = training._value_and_gradient(criterion, packed, arc_scores)
  (slopes,) = pull_back(slopes)
  value, statistics = sparse.statistics(here, criterion, SCALE, 0.0)
  assert value == pytest.approx(float(wanted), rel=1e-3)
  for found, slope in zip(updates.gradient(here, statistics.moments), slopes):
    assert np.any(slope)
    np.testing.assert_allclose(SCALE * found, slope, atol=2e-3 * np.abs(slope).max())


def trainer_of(lattices):
  trainer = training.Trainer([], BEAM)
  trainer.lattices = [lattices]
  return trainer


@pytest.mark.parametrize(
  "options",
  [
    # So small a step that no frame crosses a threshold, where the loss would jump.
    *(DiscriminativeOptions(x, smoothing=2e4, selection="arcs") for x in CRITERIA),
    DiscriminativeOptions("mmi", boost=0.3, i_smoothing=5.0),
    DiscriminativeOptions("sme_u", optimiser="gpd"),
  ],
  ids=lambda x: f"{x.criterion}-{x.optimiser}-{x.smoothing}",
)
def test_a_small_step_raises_the_objective(options):
  model = trainer_of(dense_problem()[0]).trajectory(synthetic.word_model(), options)(2)
  before, after = model.curves[training.OBJECTIVE]
  assert after > before


@functools.cache
def mismatched():
  """Lattices and other speech, both shifted from what the HMMs were trained on."""
  shift = np.float32([1.3, -1.3, 0.5])
  train, test = (
    [x._replace(features=x.features + shift) for x in synthetic.speech(60, seed, 0.8)]
    for seed in (1, 2)
  )
  return TrainingLattices(synthetic.word_model(), train, BEAM), test


@pytest.mark.parametrize("name", CRITERIA)
def test_each_criterion_lowers_the_errors_on_held_out_speech(name):
  lattices, test = mismatched()
  # So few Gaussians call for smaller steps than a real model does.
  options = DiscriminativeOptions(name, smoothing=30)
  model = trainer_of(lattices).trajectory(lattices.model, options)(3)
  before, after = (
    tuning.decoded_errors(x, test, systems.recognise(x, test)).sum()
    for x in (lattices.model, model)
  )
  assert after < before


def test_boosting_does_not_turn_errors_into_outliers():
  sparse = dense_problem()[0]
  gaussians, near = sparse.model.hmms.gaussians, CRITERIA["sme_uc"]
  kept = sparse.separations(gaussians, SCALE) > near.outlier
  _, statistics = sparse.statistics(gaussians, near, SCALE, 100.0)
  assert kept.any() and statistics.denominator.sum() > 1


def test_frame_weights_turn_the_gradient_of_the_log_posterior_into_the_hinges():
  criterion = DiscriminativeOptions("sme_fc").objective
  logs = np.log(np.float32([0.05, 0.05, 0.3, 0.7, 0.9]))
  unboosted = np.float32([0.05, 0.5, 0.3, 0.7, 0.9])
  gradient, weights = jax.grad(
    lambda x: select_frames(criterion, jax.numpy.exp(x), unboosted), has_aux=True
  )(logs)
  np.testing.assert_allclose(weights, gradient, rtol=1e-4)
  assert (weights > 0).tolist() == [False, True, True, True, False]


def test_frames_outside_the_selection_give_no_statistics():
  sparse = dense_problem()[0]
  gaussians = sparse.model.hmms.gaussians
  criteria = (discriminative.Criterion("label", x, 0.1) for x in (0.1001, 0.5, 0.9))
  none, some, more = (
    sparse.statistics(gaussians, x, SCALE, 0.0)[1].denominator.sum() for x in criteria
  )
  assert 0 == none < some < more


def test_boosting_favours_only_competitors():
  sparse = dense_problem()[0]
  plain, boosted = (
    sparse.statistics(sparse.model.hmms.gaussians, CRITERIA["mmi"], SCALE, x)[0]
    for x in (0.0, 0.3)
  )
  assert boosted < plain - 1


@pytest.mark.parametrize(("name", "boost"), [("mmi", 0.3), ("mce", 0.0)])
def test_whole_words_are_boosted_by_default_except_under_mce(name, boost):
  sparse = dense_problem()[0]
  default, given = (
    trainer_of(sparse).step(
      sparse.model, sparse.model.hmms.gaussians, DiscriminativeOptions(name, boost=x)
    )
    for x in (None, boost)
  )
  assert default[0] == given[0]


def test_chunks_add_up_to_the_whole(monkeypatch):
  whole = dense_problem()[0]
  arguments = whole.model.hmms.gaussians, CRITERIA["mmi"], SCALE, 0.1
  frames = sum(len(x.features) for x in SOME)
  monkeypatch.setattr(runner, "_CHUNK_FRAMES", frames)
  parts = TrainingLattices(whole.model, SOME * 2, BEAM)
  for found, wanted in zip(
    *(jax.tree.leaves(x.statistics(*arguments)) for x in (parts, whole))
  ):
    np.testing.assert_allclose(found, 2 * wanted, atol=0.01)
  assert parts.chunks.sum(len) > 1


def test_homophones_are_one_word():
  lexicon = {"a": ["x"], "o": ["y"], "oh": ["xy", "y"], "owe": ["xy"], "b": ["yx"]}
  inventory, _ = context_free(lexicon, dict.fromkeys("xy", initial_matrix(1)))
  assert training.homophones(inventory).tolist() == [0, 1, 1, 1, 4, -1]


def job_of(dev, model=None, **fields):
  part = Part(model or synthetic.word_model(), SOME)
  return Job(part, part, dev, **fields)


def test_training_removes_errors_and_resumes(tmp_path, monkeypatch):
  options = DiscriminativeOptions("mmi", updates=3, training_beam=BEAM, smoothing=30)
  job = job_of(SOME, checkpoints=storage.Checkpoints(tmp_path))
  model = training.train(job, options)
  errors = model.curves[training.DEV_ERRORS]
  assert model.method == "mmi" and min(errors) < errors[0]
  systems.save_model(tmp_path / "model", model)
  monkeypatch.setattr(training.Trainer, "step", lambda *_: pytest.fail("not resumed"))
  np.testing.assert_array_equal(
    training.train(job, options).hmms.gaussians.means,
    systems.load_model(tmp_path / "model").hmms.gaussians.means,
  )


def test_a_trial_takes_no_statistics_from_its_own_fold():
  model, options = synthetic.word_model(), DiscriminativeOptions("mmi")
  halves = [Part(model, x) for x in (SOME[::2], SOME[1::2])]
  both, other = (training.Trainer(x, BEAM) for x in (halves, halves[1:]))
  found = both.trajectory(model, options, without=0)(2).hmms.gaussians
  expected = other.trajectory(model, options)(2).hmms.gaussians
  np.testing.assert_allclose(found.means, expected.means, atol=1e-5)


def test_a_run_that_harms_gives_back_the_start():
  swap = {"ab": "ba", "ba": "ab", "cab": "cab"}
  wrong = [x._replace(words=tuple(map(swap.get, x.words))) for x in SOME]
  part = Part(synthetic.word_model(), wrong)
  job = Job(part, part, synthetic.speech(40, seed=2))
  model = training.train(job, DiscriminativeOptions("mmi", 3, training_beam=BEAM))
  assert model.hmms is part.model.hmms and model.method == "ml"
  assert model.plan.outcome.startswith("The start was kept, since mmi took")


def test_triphones_train_without_dev_data():
  small = ml.MlOptions(states=1, mixtures=1, iterations=1)
  start = ml.train_ml(synthetic.speech(60), lexicon=synthetic.LEXICON, options=small)
  options = DiscriminativeOptions("mmi", updates=3, training_beam=BEAM)
  values = training.train(job_of([], start), options).curves[training.OBJECTIVE]
  assert start.inventory.has_context and values[0] < values[1] < values[2]


def test_a_channel_alone_gives_the_statistics_of_the_clean_speech():
  clean = dense_problem()[0]
  channels = np.float32(np.random.default_rng(0).normal(size=(len(SOME), 3)))
  silence = np.float32([0, 0, -1000])
  speech = [
    x._replace(features=x.features + y, noise=noise.Noise(silence, 1 + y * y, y))
    for x, y in zip(SOME, channels)
  ]
  model = clean.model.replace(front_end=THREE_CEPSTRA, vts=noise.MAGNITUDE)
  arguments = model.hmms.gaussians, CRITERIA["mmi"], SCALE, 0.1
  found = TrainingLattices(model, speech, BEAM).statistics(*arguments)
  for one, other in zip(*map(jax.tree.leaves, (found, clean.statistics(*arguments)))):
    np.testing.assert_allclose(one, other, atol=0.01)


@pytest.mark.parametrize(
  ("fields", "message"),
  [
    ({"criterion": "mpe"}, "no criterion 'mpe'"),
    ({"optimiser": "adam"}, "no optimiser"),
    ({"updates": 0}, "updates must be above 0"),
    ({"boost": float("nan")}, "boost must be at least 0"),
    ({"criterion": "mmi", "margin": 1.0}, "margin does not apply to mmi"),
    ({"criterion": "sme_fc", "margin": 0.05}, "above outlier"),
    ({"criterion": "sme_f", "margin": 5.0}, "is a probability"),
  ],
)
def test_bad_options_are_named(fields, message):
  with pytest.raises(InputError, match=message):
    DiscriminativeOptions(**fields)
