"""A data frame's index orders its times, and pairs its cases with their labels."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV

from jaxsvm import estimators
from jaxsvm.estimators import layouts

NAMES = [f"T{n}" for n in range(1, 13)]
Y = pd.Series(["up", "down"] * 6, NAMES)
RAMP = np.linspace(-1, 1, 12)
NOISE = np.random.default_rng(0).normal(0, 0.1, (12, 12))
VALUES = np.array([RAMP, -RAMP] * 6) + NOISE
DAYS = pd.date_range("2020-01-01", periods=12)


def frames(times):
  return [pd.DataFrame({"x": x}, times) for x in VALUES]


X = pd.concat(frames(range(12)), keys=NAMES)


@pytest.mark.parametrize(
  "times",
  [
    pd.RangeIndex(12, name="t"),
    pd.Index(map(str, range(12)), name="t"),
    DAYS,
    DAYS.tz_localize("UTC"),
    DAYS.to_period(),
    DAYS.strftime("%Y-%m-%d").rename("day"),
  ],
)
def test_every_layout_is_ordered_by_its_times(times):
  backwards = [x[::-1] for x in frames(times)]
  nested = pd.DataFrame({"x": pd.Series([x["x"] for x in backwards], dtype=object)})
  for x, lengths in (
    (backwards, None),
    (nested, None),
    (pd.concat(backwards, keys=NAMES), None),
    (pd.concat(backwards), [12] * 12),
  ):
    arrays = layouts.split(x, lengths, None).arrays
    np.testing.assert_array_equal(arrays, VALUES[..., None])


def test_old_row_numbers_are_not_times():
  arrays = layouts.split(frames(range(12, 0, -1)), None, None).arrays
  np.testing.assert_array_equal(arrays, VALUES[..., None])


def test_labels_and_weights_are_paired_by_index():
  weights = pd.Series(np.where(Y == "up", 3, 1), NAMES).sort_index()
  model = estimators.HMMClassifier(2).fit(X, Y.sort_index(), sample_weight=weights)
  assert model.predict(X).tolist() == Y.tolist()
  np.testing.assert_allclose(np.exp(model.class_log_prior_), [0.25, 0.75])
  assert model.score(X[::-1], Y) == model.score(X.loc[NAMES[3:6]], Y) == 1
  assert model.score(X, Y.reset_index(drop=True)) == 1
  assert model.score(pd.DataFrame(VALUES, NAMES), Y.sort_index()) == 1
  with pytest.raises(ValueError, match="no entry for the case 'T2'"):
    model.score(X, Y.rename({"T2": "T20"}))


def test_a_default_index_that_may_name_cases_gets_a_warning():
  x = pd.concat(frames(range(12))[:3], keys=[2, 0, 1])
  with pytest.warns(UserWarning, match="by index; .* y.to_numpy"):
    assert layouts.paired(pd.Series(list("abc")), x, "y").tolist() == list("cab")
  with pytest.warns(UserWarning, match="by index"):
    layouts.paired(pd.Series(list("abc"), [2, 0, 1]), x.sort_index(), "y")


def test_the_manual_s_way_to_search():
  y, x = Y.sort_index(), X[::-1]
  search = GridSearchCV(estimators.HMMClassifier(), {"states": [2]}, cv=2)
  search.fit([x.loc[[case]] for case in y.index], y)
  assert search.best_score_ == search.score(X, Y) == 1


def test_a_labeller_pairs_steps_with_labels_by_index():
  x = frames(DAYS)
  y = [table["x"].gt(0) for table in x]
  model = estimators.SequenceLabeller().fit(x, [labels[::-1] for labels in y])
  assert model.score(x, y) == model.score(x, [labels[::-1] for labels in y]) > 0.9
