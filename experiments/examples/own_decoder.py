"""Trains a structured SVM by cutting planes, with a decoder of your own.

  python -m experiments.examples.own_decoder

The task is to match each of some points with its own copy, which is turned, noisy and
shuffled. An output is a permutation, and its parts are the pairs that it matches. A
pair's features are the outer product of its two points, and the decoder is the
Hungarian algorithm, with the Hamming loss added to its scores.
"""

from collections.abc import Callable

import numpy as np
from absl import app, flags
from scipy import optimize

from jaxsvm import structured

POINTS, DIMENSION = 8, 6


def best_matches(scores: np.ndarray) -> np.ndarray:
  """Returns the best permutations, given [example, point, copy] scores."""
  return np.stack([optimize.linear_sum_assignment(-x)[1] for x in scores])


class Matching:
  """A `structured.Problem`. A part is an example, a point and a copy."""

  def __init__(self, count: int, turn: np.ndarray, random: np.random.Generator) -> None:
    points = random.normal(size=(count, POINTS, DIMENSION))
    order = random.permuted(np.tile(np.arange(POINTS), (count, 1)), axis=1)
    copies = np.take_along_axis(points, order[..., None], axis=1) @ turn
    copies += 0.3 * random.normal(size=copies.shape)
    self.matches = order.argsort(axis=1)
    pairs = np.einsum("eia,ejb->eijab", points, copies)
    self.features = pairs.reshape(-1, DIMENSION**2)

  def outputs(self, matches: np.ndarray) -> structured.Outputs:
    """Returns the parts and the loss of each example's permutation."""
    parts = np.arange(matches.size).reshape(matches.shape) * POINTS + matches
    return structured.Outputs(parts, (matches != self.matches).sum(axis=1))

  def vector(self, weights: structured.Weights) -> np.ndarray:
    return weights.coefficients @ self.features[weights.parts]

  def scores(self, vector: np.ndarray) -> np.ndarray:
    return (self.features @ vector).reshape(-1, POINTS, POINTS)

  def search(self, weights: structured.Weights) -> structured.Outputs:
    losses = 1 - np.eye(POINTS)[self.matches]
    return self.outputs(best_matches(self.scores(self.vector(weights)) + losses))

  def product(self, parts: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    features = self.features[parts]
    return lambda coefficients: coefficients @ features @ features.T


def run(quick: bool = False) -> float:
  """Trains at a rising C, and returns the share of new points matched right."""
  random = np.random.default_rng(0)
  turn, _ = np.linalg.qr(random.normal(size=(DIMENSION, DIMENSION)))
  train, test = (Matching(30 if quick else 1000, turn, random) for _ in range(2))
  references, state = train.outputs(train.matches), structured.init()
  for c in (0.1, 1.0):
    solution = structured.solve(
      train,
      references,
      c,
      state=state,  # Each C starts from the solution at the last.
      max_searches=30,
      progress=lambda x: print(f"  search {x.searches}: duality gap {x.gap:.4f}"),
    )
    state, vector = solution.state, train.vector(solution.weights)
    right = float(np.mean(best_matches(test.scores(vector)) == test.matches))
    print(f"C = {c}: objective {solution.primal:.3f}, {right:.1%} matched right")
  return right


def main(_: list[str]) -> None:
  run(flags.FLAGS.quick)


if __name__ == "__main__":
  flags.DEFINE_bool("quick", False, "Run on a little data.")
  app.run(main)
