import itertools

import numpy as np
import pytest
from scipy import optimize

from jaxsvm import structured
from jaxsvm.structured import segmentation
from jaxsvm.structured.segmentation import FREE


def allowed(room, width):
  for chosen in itertools.product(range(width), repeat=len(room)):
    if (room[:-1] + np.diff(chosen) >= np.minimum(room[:-1], 2)).all():
      yield np.array(chosen)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_best_of_all_ordered_segmentations(seed):
  rng = np.random.default_rng(seed)
  scores, room = rng.normal(size=(5, 4)), rng.choice([1, 2, 3, FREE], 5)
  best = max(allowed(room, 4), key=lambda x: scores[np.arange(5), x].sum())
  assert segmentation.search(scores, room).tolist() == best.tolist()


def test_cutting_planes_reach_the_optimum_of_the_whole_programme():
  rng, rows, c = np.random.default_rng(0), np.arange(4), 3.0
  contexts, features = rng.normal(size=(4, 2)), rng.normal(size=(4, 3, 2))
  room, right = np.array([2, FREE, 3, FREE]), np.array([0, 1, 2, 1])
  losses = abs(np.arange(3) - right[:, None]).astype(float)
  candidates = segmentation.Candidates(contexts, features)
  problem = segmentation.SegmentationProblem(candidates, room, right, losses)
  solution = structured.solve(problem, problem.references, c, 1e-4)

  def margins(values):
    joint = np.einsum("kc,cf,kyf->ky", contexts, values[:4].reshape(2, 2), features)
    excess = joint - joint[rows, right][:, None] + losses
    runs = [excess[rows, x].reshape(2, 2).sum(1) for x in allowed(room, 3)]
    return (values[4:] - np.array(runs)).ravel()

  exact = optimize.minimize(
    lambda x: x[:4] @ x[:4] / 2 + c * x[4:].mean(),
    np.zeros(6),
    constraints={"type": "ineq", "fun": margins},
  )
  assert solution.primal == pytest.approx(exact.fun, rel=1e-3)
  np.testing.assert_allclose(
    problem.matrix(solution.weights).ravel(), exact.x[:4], atol=0.03
  )
