import numpy as np
import pytest

from jaxsvm.svm import decomposition
from tests.svm.test_dual import SMALL, problem


@pytest.mark.parametrize("c", [0.0, 0.01, 10.0])
def test_an_accelerators_longer_trips_reach_the_same_optimum(c):
  gram, labels = problem(size=SMALL)
  labels = np.float32(np.where(np.arange(SMALL) < 3, 0, labels))
  box = decomposition.Box(np.minimum(c * labels, 0), np.maximum(c * labels, 0))
  start = gram, box, 0 * labels, labels, np.float32(1e-5)
  one, many = (
    decomposition._update_pairs(*start, per_trip=x)
    for x in (1, decomposition.PAIRS_PER_TRIP)
  )
  np.testing.assert_allclose(many, one, atol=1e-3)
  assert decomposition.violation(box, many, labels - gram @ many) < 1e-4
