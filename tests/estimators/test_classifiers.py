import functools
import pickle

import numpy as np
import pytest
from sklearn import base, linear_model, model_selection, pipeline, preprocessing
from sklearn.exceptions import NotFittedError

from jaxsvm.estimators import GenerativeKernelSVC, HMMClassifier, ScoreSpaceTransformer
from tests import synthetic


def data(seed, spread=0.6):
  speech = synthetic.speech(60, seed, spread, most=1)
  return [x.features for x in speech], np.array([x.words[0] for x in speech])


PAIRWISE = functools.partial(GenerativeKernelSVC, system="pairwise")


@pytest.mark.parametrize("kind", [HMMClassifier, GenerativeKernelSVC, PAIRWISE])
def test_classifiers_follow_scikit_learns_conventions(kind):
  (x, y), (test, truth) = data(0), data(1)
  with pytest.raises(NotFittedError):
    kind().predict(x)
  model = pickle.loads(pickle.dumps(base.clone(kind(states=4)).fit(x, y)))
  assert model.score(test, truth) > 0.95 and model.classes_.tolist() == [
    "ab",
    "ba",
    "cab",
  ]
  hard = [
    *data(2, spread=4)[0],
    test[0][:1],
    test[0].astype(int),
    test[0].astype(float),
  ]
  labels, probabilities = model.predict(hard), model.predict_proba(hard)
  np.testing.assert_array_equal(model.classes_[probabilities.argmax(1)], labels)
  np.testing.assert_array_equal(
    model.classes_[model.decision_function(hard).argmax(1)], labels
  )
  np.testing.assert_allclose(probabilities.sum(1), 1)

  flat = kind(states=4).fit(np.concatenate(x), y, lengths=list(map(len, x)))
  got = flat.decision_function(np.concatenate(test), list(map(len, test)))
  np.testing.assert_array_equal(got, model.decision_function(test))


def test_grid_search_with_two_classes_and_a_class_of_one_example():
  x, y = data(0)
  search = model_selection.GridSearchCV(GenerativeKernelSVC(4), {"C": [1, 10]}, cv=2)
  assert search.fit(x, y == "ab").best_score_ > 0.9
  np.testing.assert_array_equal(search.decision_function(x) > 0, search.predict(x))
  rare = GenerativeKernelSVC(4).fit([*x, x[0] + 9], [*y, "rare"])
  assert rare.predict([x[0] + 9, x[0]]).tolist() == ["rare", y[0]]


def test_the_transformer_feeds_a_pipeline_with_or_without_labels():
  x, y = data(0)
  steps = (
    ScoreSpaceTransformer(4),
    preprocessing.StandardScaler(),
    linear_model.RidgeClassifier(),
  )
  assert pipeline.make_pipeline(*steps).fit(x, y).score(*data(1)) > 0.9
  fisher = ScoreSpaceTransformer(4, topology="ergodic").fit_transform(x)
  assert fisher.shape == (60, 4 * 3)
  lengths = np.array(list(map(len, x)))  # The gradient vanishes at the ML estimate.
  assert np.abs(lengths @ fisher / lengths.sum()).max() < 0.02


@pytest.mark.parametrize(
  ("x", "y", "message"),
  [
    ([np.ones((5, 2))] * 2, [1, 1], "two classes"),
    ([np.ones((5, 2))] * 2, [1], "expected 2 labels"),
    (
      [np.ones((5, 2)), np.ones((5, 3))],
      [0, 1],
      r"sequence 1: expected shape \[time, 2\]",
    ),
    ([np.ones((5, 2)), np.full((5, 2), np.nan)], [0, 1], "sequence 1: holds NaN"),
    ([np.ones((0, 2))], [0], "sequence 0"),
    ([], [], "at least one"),
  ],
)
def test_bad_input_says_what_was_expected(x, y, message):
  with pytest.raises(ValueError, match=message):
    HMMClassifier().fit(x, y)


def test_series_of_many_channels_are_kept_whole():
  y = np.arange(12) % 2
  x = np.random.default_rng(0).normal(y[:, None, None], 1, (12, 8, 130))
  assert PAIRWISE(states=1, layout="time_first").fit(x, y).score(x, y) == 1
