"""scikit-learn's own checks, in which each row of a table is a short sequence."""

import pytest
from sklearn.utils import estimator_checks

from jaxsvm import estimators

# For unsupervised HMMs a row is a frame, whose state depends on the rows around it.
ROWS_ARE_FRAMES = {
  "check_methods_sample_order_invariance": "shuffled frames are another sequence",
  "check_methods_subset_invariance": "a part of a sequence has less context",
}


class TakesY:
  """The checks pass `y` second, where hmmlearn's interface has `lengths`."""

  def fit(self, X, y=None):
    return super().fit(X)

  def score(self, X, y=None):
    return super().score(X)


class Gaussian(TakesY, estimators.GaussianHMM):
  pass


class Mixture(TakesY, estimators.GMMHMM):
  pass


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
  "estimator",
  [
    estimators.HMMClassifier(),
    estimators.GenerativeKernelSVC(),
    estimators.ScoreSpaceTransformer(),
    estimators.MultiscaleTransformer(),
    Gaussian(2, n_iter=2),
    Mixture(2, n_iter=2),
  ],
  ids=lambda x: type(x).__name__,
)
def test_check_estimator_passes(estimator):
  excused = ROWS_ARE_FRAMES if isinstance(estimator, TakesY) else {}
  results = estimator_checks.check_estimator(
    estimator, expected_failed_checks=excused, on_fail=None
  )
  failed = {x["check_name"]: x["exception"] for x in results if x["status"] == "failed"}
  assert failed == {} and len(results) > 30


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
  "check",
  [
    estimator_checks.check_dataframe_column_names_consistency,
    estimator_checks.check_transformer_get_feature_names_out,
    estimator_checks.check_transformer_get_feature_names_out_pandas,
    estimator_checks.check_set_output_transform_pandas,
  ],
)
def test_feature_names_and_output_follow_the_conventions(check):
  check("ScoreSpaceTransformer", estimators.ScoreSpaceTransformer(2))
