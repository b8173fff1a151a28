"""Trains a chain of labels: |w|^2 / 2 + C x a loss summed over the sequences.

With s(y) the score of a labelling, r the reference, and d(y) the number of steps at
which y is wrong, the losses are:

- the hinge, max_y [s(y) + d(y)] - s(r), which is Eq. 4 of Zhang and Gales;
- the softmax margin, log sum_y exp[s(y) + margin x d(y)] - s(r), of Gimpel and Smith,
  "Softmax-Margin CRFs". With no margin it is the loss of a CRF, their Eq. 1.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsvm import structured
from jaxsvm.estimators.labelling.lanes import Lanes, Transitions
from jaxsvm.estimators.labelling.spaces import LinearSpace, Weights
from jaxsvm.estimators.labelling.steps import Lengths
from jaxsvm.structured import conditional
from jaxsvm.structured.cache import Product

Labels = Int[np.ndarray, " step"]

# The usual second derivative of the smooth loss in one score, late in training.
_CURVATURE = 0.005


class Trained(NamedTuple):
  """The parameters, their objective, and the passes over the data that it took."""

  weights: Weights
  transitions: Transitions
  objective: float
  passes: int
  converged: bool


class Chains:
  """Labelled sequences, as a smooth loss and as a `structured.Problem`.

  The parts of a labelling are its transitions, and its pairs of a step and a label.
  """

  def __init__(self, space: LinearSpace, labels: Labels, lengths: Lengths) -> None:
    self._space, self._labels, self._lengths = space, labels, lengths[lengths > 0]
    self._lanes, self._classes = Lanes(lengths), int(labels.max()) + 1
    self._arcs, self._right = (self._classes + 1) ** 2, (np.arange(len(labels)), labels)
    self._ends = self._lengths.cumsum()
    self._counts = np.bincount(self._transitions(labels), minlength=self._arcs)

  def _transitions(self, labels: Labels) -> Int[np.ndarray, " transition"]:
    """Numbers the transitions of each sequence, from the boundary and back to it."""
    after = np.insert(labels, self._ends, self._classes)
    return np.roll(after, 1) * (self._classes + 1) + after

  def _split(self, vector: np.ndarray) -> tuple[np.ndarray, Transitions]:
    vector = vector.astype(np.float32, copy=False)
    transitions = vector[: self._arcs].reshape(self._classes + 1, -1)
    return vector[self._arcs :].reshape(-1, self._classes), transitions

  def _loss(self, vector: np.ndarray, margin: float) -> tuple[float, np.ndarray]:
    weights, transitions = self._split(vector)
    scores = self._space.scores(weights)
    scores -= scores[self._right][:, None] - margin
    scores[self._right] = 0
    total, counts, slopes = self._lanes.posteriors(transitions, scores)
    slopes[self._right] -= 1
    slopes[abs(slopes) < 1e-20] = 0  # Subnormal products are many times slower.
    parts = counts.ravel() - self._counts, self._space.gradient(slopes).ravel()
    gradient = np.concatenate(parts, dtype=np.float32)
    return total - self._counts @ transitions.ravel(), gradient

  def fit_smooth(
    self, c: float, margin: float, tolerance: float, limit: int
  ) -> Trained:
    """Minimises the softmax margin by L-BFGS."""
    on_weights = self._space.preconditioner(c * _CURVATURE)
    on_transitions = 1 / (1 + c * (0.1 * self._counts + 1e-5 * self._counts.sum()))

    def precondition(vector: np.ndarray) -> np.ndarray:
      weights, transitions = self._split(vector)
      parts = transitions.ravel() * on_transitions, on_weights(weights).ravel()
      return np.concatenate(parts, dtype=np.float32)

    start = np.zeros(self._arcs + self._space.size * self._classes, np.float32)
    vector, objectives = conditional.minimise(
      lambda x: self._loss(x, margin),
      start,
      c,
      tolerance,
      precondition=precondition,
      max_steps=limit,
    )
    steps = len(objectives) - 1
    return Trained(*self._split(vector), objectives[-1], steps, steps < limit)

  def _outputs(self, labels: Labels) -> structured.Outputs:
    places = np.arange(self._lengths.max() + 1)
    parts = np.full((len(self._lengths), 2, len(places)), structured.NO_PART)
    parts[:, 0][places <= self._lengths[:, None]] = self._transitions(labels)
    steps = self._arcs + np.arange(len(labels)) * self._classes + labels
    parts[:, 1][places < self._lengths[:, None]] = steps
    errors = np.add.reduceat(labels != self._labels, self._ends - self._lengths)
    return structured.Outputs(parts.reshape(len(parts), -1), errors.astype(float))

  def _parameters(self, weights: structured.Weights) -> tuple[Weights, Transitions]:
    counts = np.zeros(self._arcs + len(self._labels) * self._classes, np.float32)
    counts[weights.parts] = weights.coefficients
    slopes, transitions = self._split(counts)
    return self._space.gradient(slopes), transitions

  def search(self, weights: structured.Weights) -> structured.Outputs:
    on_features, transitions = self._parameters(weights)
    scores = self._space.scores(on_features)
    scores[self._right] -= 1
    return self._outputs(self._lanes.best(transitions, scores))

  def product(self, parts: Int[np.ndarray, " part"]) -> Product:
    def row(coefficients: Float[np.ndarray, " part"]) -> Float[np.ndarray, " part"]:
      weights, transitions = self._parameters(structured.Weights(parts, coefficients))
      return np.append(transitions, self._space.scores(weights))[parts]

    return lambda rows: np.reshape([row(x) for x in rows], rows.shape)

  def fit_hinge(self, c: float, tolerance: float, limit: int) -> Trained:
    """Minimises the hinge by cutting planes."""
    references, c = self._outputs(self._labels), c * len(self._lengths)
    found = structured.solve(self, references, c, tolerance, max_searches=limit)
    parameters = self._parameters(found.weights)
    return Trained(*parameters, found.primal, found.searches, found.converged)
