"""Programs and pickles made with the first release keep working.

The files that these tests read were written by that release, and are never rewritten.
"""

import importlib
import pathlib
import pickle

import jax
import numpy as np
import pytest

from jaxsvm import discriminative, estimators, frontend, lattice, systems
from jaxsvm.data.speech import Recording
from jaxsvm.estimators import kernel_classifier
from jaxsvm.formats import textgrid, transcripts
from jaxsvm.formats.words import TimedWord
from jaxsvm.language.trellis import Segment
from jaxsvm.systems.confidence import rejection
from jaxsvm.systems.confidence.calibration import Calibration
from jaxsvm.systems.model import Decoded
from tests.models import interface

MODELS = pathlib.Path(__file__).parent / "models"
LABELS = np.arange(12) % 2
SEQUENCES = np.random.default_rng(0).normal(3 * LABELS[:, None, None], size=(12, 9, 2))


def test_every_released_module_and_name_imports():
  missing = []
  for path, names in interface.released_modules().items():
    module = importlib.import_module(path)
    missing += [f"{path}.{name}" for name in names if not hasattr(module, name)]
  assert missing == []


@pytest.mark.parametrize(
  ("estimator", "method"),
  [
    ("HMMClassifier", "predict_proba"),
    ("GenerativeKernelSVC", "decision_function"),
    ("ScoreSpaceTransformer", "transform"),
  ],
)
def test_a_pickled_estimator_predicts_as_it_did(estimator, method):
  loaded = pickle.loads((MODELS / f"v1-{estimator}.pickle").read_bytes())
  with np.load(MODELS / "v1-estimators.npz") as saved:
    sequences = saved["sequences"]
    values = getattr(loaded, method)(sequences)
    np.testing.assert_allclose(values, saved[f"{estimator}.{method}"], atol=1e-4)
    if method != "transform":
      labels = saved[f"{estimator}.predict"]
      np.testing.assert_array_equal(loaded.predict(sequences), labels)
  # `clone` and `repr` read every parameter, so one added since needs a default.
  assert type(loaded)(**loaded.get_params()).states == 2


def test_an_estimator_pickled_with_a_table_reads_any_width_and_size_of_value():
  for loaded, cases in pickle.loads((MODELS / "v1-tables.pickle").read_bytes()):
    assert [table.shape for table, _ in cases] == [(60, 3), (5, 2), (5, 6)]
    for table, decisions in cases:
      np.testing.assert_allclose(loaded.decision_function(table), decisions, atol=1e-3)


@pytest.mark.parametrize("kind", ["HMMClassifier", "GenerativeKernelSVC"])
def test_small_integers_still_give_hmms_and_take_fractions(kind):
  counts = np.rint(SEQUENCES).astype(int) + 8  # From 6 to 13, which sort oddly as text.
  fitted = getattr(estimators, kind)(1).fit(counts, LABELS)
  assert fitted.emissions_ == "categorical"
  means, variances, _ = fitted.hmms_.gaussians
  for label in 0, 1:
    own = counts[label == LABELS].reshape(-1, 2)
    np.testing.assert_allclose(means[label, 0, 0], own.mean(0), atol=0.05)
    np.testing.assert_allclose(variances[label, 0, 0], own.var(0), atol=0.2)
  with pytest.warns(UserWarning, match='rounded.*emissions="gaussian"'):
    decisions = fitted.decision_function(SEQUENCES + 8)
  np.testing.assert_array_equal(decisions, fitted.decision_function(counts))


def test_integers_that_are_declared_symbols_take_no_fractions():
  fitted = estimators.HMMClassifier(1, emissions="categorical")
  fitted.fit(SEQUENCES.astype(int), LABELS)
  assert not hasattr(fitted, "hmms_")
  with pytest.raises(ValueError, match='emissions="gaussian"'):
    fitted.predict(SEQUENCES)


@pytest.mark.parametrize("dtype", [float, int])
def test_the_default_svc_trains_a_rescorer_for_its_model_when_asked(dtype):
  sequences = (SEQUENCES + 50).astype(dtype)
  fitted = estimators.GenerativeKernelSVC(2).fit(sequences, LABELS)
  before = fitted.decision_function(sequences)
  assert "rescorer_" not in dir(fitted) and "hmms_" not in vars(fitted)
  with pytest.warns(UserWarning, match='system="pairwise"'):
    model = fitted.model_.replace(rescorer=fitted.rescorer_)
  assert model.rescorer.epsilon == 1
  speech = [Recording("", np.float32(x)) for x in sequences]
  words = [x.segments[0].word for x in systems.recognise(model, speech)]
  assert words == LABELS.tolist()
  np.testing.assert_array_equal(fitted.decision_function(sequences), before)


def test_parameters_left_alone_read_as_numbers_but_are_cloned_as_none():
  svc, hmms = estimators.GenerativeKernelSVC(2), estimators.HMMClassifier()
  assert (svc.C, svc.epsilon, svc.dimensions) == (3, 1, 1500)
  assert (hmms.iterations, hmms.variance_floor) == (4, 0.01)
  assert svc.fit(SEQUENCES, LABELS).C == svc.C_ != 3
  assert (svc.system_, svc.system_reason_) == ("multiscale", "it is the default")
  assert svc.get_params()["C"] is None and repr(svc) == "GenerativeKernelSVC(states=2)"
  svc.set_params(epsilon=1.0).fit(SEQUENCES, LABELS)
  assert (svc.system_, svc.system_reason_) == ("pairwise", "epsilon was given")
  assert (svc.C, svc.C_, svc.scores, svc.iterations) == (3, 3, ("means",), 4)


def test_a_transformer_warns_of_fractions_that_look_like_classes():
  with pytest.warns(UserWarning, match="pass them as strings"):
    estimators.ScoreSpaceTransformer(2).fit(SEQUENCES, LABELS + 0.5)


@pytest.mark.parametrize("kept_values", [2**20, 1])
def test_the_default_svc_has_an_hmm_for_each_class(kept_values, monkeypatch):
  monkeypatch.setattr(kernel_classifier, "_KEPT_VALUES", kept_values)
  fitted = estimators.GenerativeKernelSVC().fit(SEQUENCES, LABELS)
  before = fitted.decision_function(SEQUENCES)
  loaded = pickle.loads(pickle.dumps(fitted))
  means = loaded.hmms_.gaussians.means
  assert means.shape == (2, loaded.states_, 1, 2) and loaded.model_.dimension == 2
  np.testing.assert_allclose(means.mean((1, 2, 3)), [0, 3], atol=0.7)
  np.testing.assert_array_equal(loaded.decision_function(SEQUENCES), before)


@pytest.mark.parametrize(
  "estimator",
  [
    estimators.GenerativeKernelSVC(2, epsilon=1.0),
    estimators.ScoreSpaceTransformer(2, order=2),
    estimators.ScoreSpaceTransformer(2, scores=("variances",)),
  ],
)
def test_integers_are_measurements_where_symbols_are_not_offered(estimator):
  assert estimator.fit(SEQUENCES.astype(int), LABELS).emissions_ == "gaussian"


@pytest.mark.parametrize("kind", ["HMMClassifier", "GenerativeKernelSVC"])
def test_labels_may_be_fractions(kind):
  fitted = getattr(estimators, kind)(2).fit(SEQUENCES, LABELS + 0.5)
  assert fitted.classes_.tolist() == [0.5, 1.5]
  assert fitted.score(SEQUENCES, LABELS + 0.5) == 1


def test_renamed_fields_and_keywords_answer_to_their_old_names():
  from jaxsvm.discriminative.contrast import Contrast

  words = ("bee", "dee")
  said = lattice.make_lattice([0, 0.3], [0], 1, 0, -1, vocabulary=words)
  other = lattice.make_lattice([0, 0.3], [0], 1, 1, -4, vocabulary=words)
  pair = Contrast(reference=said, competitors=other, alignment=said)
  assert pair.reference is pair.numerator is said
  assert pair._replace(competitors=said).denominator is said
  assert pickle.loads(pickle.dumps(pair)).competitors.word == [1]

  packed = discriminative.pack_contrasts(contrasts=[pair])
  scores = packed.join([[said.scores(), other.scores()]]).astype(np.float32)
  separation = discriminative.separation(contrasts=packed, scores=scores)
  assert jax.device_get(separation)[0] == pytest.approx(3)
  with pytest.raises(TypeError, match="multiple values"):
    discriminative.pack_contrasts(contrasts=[pair], pairs=[pair])


def test_a_model_that_was_pickled_with_its_network_builds_it_again():
  model = systems.load_model(MODELS / "v1-ml.model")
  states = model.network.states
  vars(model)["network"] = "as the first release built it"
  assert pickle.loads(pickle.dumps(model)).network.states == states


def test_an_uncalibrated_model_keeps_words_that_are_steady_sounds():
  front_end = frontend.FrontEnd(8000)
  model = systems.load_model(MODELS / "v1-ml.model").replace(front_end=front_end)
  (tone,) = frontend.extract(front_end, [np.sin(np.arange(8000) * np.pi / 8) / 2])
  speech, found = [Recording("a", tone, None)], [Decoded([Segment(0, 0, 90, 0, 0.0)])]
  assert rejection.without_steady(model, speech, found) == found
  model = model.replace(calibration=Calibration(np.zeros(1)))
  assert rejection.without_steady(model, speech, found)[0].segments[0].word < 0


@pytest.mark.parametrize("ids", [["a"], ["phones"], ["a", "b"], ["a", "phones"]])
def test_one_textgrid_with_phones_reads_back_as_its_utterances(ids, tmp_path):
  tiers = transcripts.Tiers([TimedWord("go", 0, 1)], [TimedWord("G", 0, 1)], 1.0)
  transcripts.write_words(path := tmp_path / "x.TextGrid", dict.fromkeys(ids, tiers))
  found = textgrid.parse_textgrid(path.read_text(), path)
  assert {name: x[0].word for name, x in found.items()} == dict.fromkeys(ids, "go")
