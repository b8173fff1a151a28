"""`--method=confusion`, from the table of sets to the command line."""

import functools
import itertools

import numpy as np
import pytest
from rapidfuzz.distance import Levenshtein
from scipy import special

from jaxsvm import lattice, systems
from jaxsvm.cli import main
from jaxsvm.errors import InputError
from jaxsvm.formats.transcripts import read_transcripts
from jaxsvm.language.inventory import PAUSE
from jaxsvm.scores.pairs import ClassScores
from jaxsvm.systems import tuning
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.confusion import rescorer as confusion
from jaxsvm.systems.methods.confusion import sets as confusion_sets
from jaxsvm.systems.methods.confusion import training
from jaxsvm.systems.methods.confusion.rescorer import Combination
from jaxsvm.systems.methods.confusion.training import ConfusionOptions, examples
from tests import synthetic

SPREAD = 1.8


def sausage(*slots):
  """The sets of a lattice with the given {word: probability} in each 0.1 seconds."""
  model = synthetic.word_model()
  arcs = [(i, i + 1, w, np.log(p)) for i, x in enumerate(slots) for w, p in x.items()]
  times = np.arange(len(slots) + 1) / 10
  graph = lattice.make_lattice(times, *zip(*arcs), vocabulary=model.inventory.words)
  return confusion_sets.sets_of(model, [None, graph])


def errors(model, speech):
  return tuning.decoded_errors(model, speech, systems.recognise(model, speech)).sum()


@functools.cache
def trained(**options):
  speech, dev = synthetic.speech(120, 1, SPREAD), synthetic.speech(60, 2, SPREAD)
  options, init = ConfusionOptions(**options), synthetic.word_model()
  return systems.train(speech, "confusion", options, init=init, dev=dev)


def test_sets_hold_the_posteriors_times_and_ratios():
  sets = sausage({0: 0.2, 1: 0.7, 2: 0.1}, {2: 1.0}, {PAUSE: 0.6, 0: 0.4})
  assert sets.recording.tolist() == [1, 1, 1]
  assert sets.word[:, :2].tolist() == [[1, 0], [2, confusion_sets.ABSENT], [PAUSE, 0]]
  np.testing.assert_allclose(np.exp(sets.log_doubt), [0.3, 0, 0.4])
  assert sets.between((0, 1)).tolist() == [True, False, False]
  assert sets.ratios((0, 1))[0] == pytest.approx(np.log(2 / 7))
  assert sets.spans((PAUSE, 0))[2].tolist() == [20, 30]


def test_the_truth_gives_the_fewest_errors_of_any_choice():
  model = synthetic.word_model()
  sets = sausage({0: 0.9, 1: 0.1}, {PAUSE: 0.7, 2: 0.3}, {1: 0.6, 0: 0.4})
  readings = [[x for x in row if x >= PAUSE] for row in sets.word.tolist()]

  def distance(words, reference):
    return Levenshtein.distance([x for x in words if x != PAUSE], reference)

  for size in range(5):
    for reference in itertools.product(range(3), repeat=size):
      words = tuple(model.inventory.words[x] for x in reference)
      speech = [x._replace(words=words) for x in synthetic.speech(2)]
      truth = confusion_sets.with_truth(model, speech, sets).truth
      chosen = [x if x in row else row[0] for x, row in zip(truth, readings)]
      least = min(distance(x, reference) for x in itertools.product(*readings))
      assert distance(chosen, reference) == least


def test_pairs_and_their_examples():
  slots = [{0: 0.6, 1: 0.4}, {2: 1}] * 2 + [{1: 1}, {2: 1}, {PAUSE: 0.8, 1: 0.2}]
  sets = sausage(*slots)._replace(truth=np.array([0, 2, 1, 2, 1, 2, PAUSE]))
  assert confusion_sets.frequent_pairs(sets, 5) == [(0, 1), (PAUSE, 1)]
  assert [x.tolist() for x in examples(sets, (0, 1), False)] == [[0], [2]]
  assert [x.tolist() for x in examples(sets, (0, 1), True)] == [[0], [2, 4]]
  assert [x.tolist() for x in examples(sets, (PAUSE, 1), True)] == [[6], []]


def test_combinations_follow_their_equations():
  sets = sausage({0: 0.6, 1: 0.4}, {1: 1 - 1e-11, 2: 1e-11}, {2: 0.7, 0: 0.3})
  outputs = np.array([-0.5, -0.5, np.nan])
  shares = Combination("sum", beta=0.5).probabilities(sets, outputs)
  np.testing.assert_allclose(shares, [special.expit(np.log(1.5) - 1), 1, 0.7])
  assert Combination("sum", beta=2).choose(sets, outputs).tolist() == [0, 0, 0]
  for doubt, choice in {1: [0, 0, 0], 1e-10: [1, 0, 0], 1e-12: [1, 1, 0]}.items():
    rule = Combination("threshold", doubt=doubt)
    assert rule.choose(sets, outputs).tolist() == choice
  shares = Combination("dimension").probabilities(sets, outputs, gini=True)
  np.testing.assert_allclose(shares, [0.25, 0.25, 0.7])


def separable(column):
  """A problem in which only one of the second model's derivatives tells the label."""
  random, labels = np.random.default_rng(0), np.resize([1, -1], 64)
  derivatives = random.normal(size=(64, 2, 3)).astype(np.float32)
  derivatives[:, 1, column] += 5 * labels
  scores = ClassScores(np.zeros((64, 2), np.float32), derivatives)
  return training.Problem(scores, labels, np.arange(64) < 24)


def accuracy(problem, combination="sum", **options):
  design = ConfusionOptions(**options).design(combination)
  one = training.fit_svm(problem, design, 256)
  outputs = confusion.apply_svm(one, design.kernel, problem.scores)
  return np.mean(outputs * problem.labels > 0)


@pytest.mark.parametrize("changes", [{}, {"gini": True}, {"kernel": "tanh"}])
def test_svms_separate_what_is_separable(changes):
  assert accuracy(separable(0), **changes) == 1


def test_posteriors_are_read_only_as_a_dimension():
  assert accuracy(separable(-1)) < 0.75
  assert accuracy(separable(-1), "dimension") == 1


def test_a_word_without_examples_always_loses():
  assert accuracy(separable(0)._replace(labels=np.full(64, -1))) == 1


def test_voting_removes_errors_and_survives_saving(tmp_path):
  model, test = trained(), synthetic.speech(100, 3, SPREAD)
  assert errors(model, test) < 0.9 * errors(model.replace(rescorer=None), test)
  systems.save_model(tmp_path / "model", model)
  decoded = systems.recognise(model, test)
  assert systems.recognise(systems.load_model(tmp_path / "model"), test) == decoded
  for result in decoded:
    times = [time for x in result.segments for time in (x.start, x.end)]
    assert times == sorted(times)
    assert all(0 < x.confidence <= 1 for x in result.segments if x.word != PAUSE)


def test_a_recording_too_short_for_any_word_gets_none():
  short, usual = synthetic.speech(2, 3)
  short = short._replace(features=short.features[:1])
  decoded = systems.recognise(trained(), [short, usual])
  assert not decoded[0].segments and decoded[1].segments


def test_training_sets_are_harder_than_those_of_seen_speech():
  speech = synthetic.speech(24, 1, SPREAD)
  part = Part(systems.train(speech, "ml", init=synthetic.word_model(), dev=[]), speech)
  seen, held = confusion_sets.decode_sets(*part), confusion_sets.training_sets(part)
  assert (held.word[:, 0] != held.truth).sum() > (seen.word[:, 0] != seen.truth).sum()


def test_without_confusions_the_model_decodes_by_consensus(tmp_path):
  speech = synthetic.speech(40, 4, spread=0.1)
  init = synthetic.word_model().with_search(language_scale=1.0, word_penalty=-10.0)
  model = systems.train(speech, "confusion", init=init, dev=speech)
  assert model.rescorer.pairs == ()
  systems.save_model(tmp_path / "model", model)
  assert errors(systems.load_model(tmp_path / "model"), speech) == errors(init, speech)


def test_the_decoders_own_models_can_give_the_scores():
  model, test = trained(word_states=0, beta=0.5), synthetic.speech(100, 3, SPREAD)
  assert model.rescorer.scorer.clean
  assert errors(model, test) < errors(model.replace(rescorer=None), test)


def test_isolated_words_stay_single():
  speech = synthetic.speech(120, 5, SPREAD, most=1)
  init = synthetic.word_model().with_search(isolated=True)
  model = systems.train(speech, "confusion", init=init)
  assert model.rescorer.pairs and PAUSE not in np.ravel(model.rescorer.pairs)
  assert {len(model.words(x.segments)) for x in systems.recognise(model, speech)} == {1}


@pytest.mark.parametrize(
  "options",
  [
    {"pairs": -1},
    {"c": 0.0},
    {"scores": ()},
    {"scores": ("pitch",)},
    {"combination": "product"},
    {"combination": "sum", "doubt": 0.1},
    {"beta": float("nan")},
    {"doubt": 2.0},
  ],
)
def test_bad_options_are_refused(options):
  with pytest.raises(InputError):
    ConfusionOptions(**options)


def test_command_line_writes_confidences(tmp_path):
  data = f"--data={synthetic.write_corpus(tmp_path, 40)}"
  model, output = f"--model={tmp_path}/model", tmp_path / "words.ctm"
  shape = ["--states=3", "--mixtures=1", "--iterations=2"]
  main.run(["train", data, model, "--method=confusion", "--beta=1", *shape])
  main.run(["decode", data, model, f"--output={output}"])
  words = [x for line in read_transcripts(output).values() for x in line]
  assert len(words) >= 40 and all(0 < x.confidence <= 1 for x in words)
