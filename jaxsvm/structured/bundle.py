"""A fixed number of slots for cutting planes, with their Gram matrix.

Zhang and Gales, "Kernelized Log Linear Models for Continuous Speech Recognition",
Eqs. 5 and 6. Slot 0 holds the plane of the references themselves, which is zero; with
it the dual variables, C times the multipliers here, sum to exactly C.
"""

import numpy as np
from jaxtyping import Float

from jaxsvm.renaming import formerly
from jaxsvm.structured.cache import Constraints
from jaxsvm.structured.simplex import solve_simplex

CAPACITY = 96
# A plane is dropped once it has had no multiplier for this many steps.
IDLE_STEPS = 20


class Bundle:
  """Planes as coefficients of cached constraints, and each one's margins on them all.

  With the margins at hand, a new row of the Gram matrix and the margins of any mixture
  of planes need no kernel.
  """

  @formerly(multipliers="shares")
  def __init__(
    self,
    constraints: Constraints,
    planes: Float[np.ndarray, "plane competitor"],
    multipliers: Float[np.ndarray, " plane"],
  ) -> None:
    """Starts from planes and multipliers that `active` once returned."""
    self._constraints = constraints
    slots = slice(1, 1 + len(planes))
    self._planes, self._margins = np.zeros((2, CAPACITY, planes.shape[1]))
    self._planes[slots], self._margins[slots] = planes, constraints.margins(planes)
    gram = self._planes @ self._margins.T
    self._gram = (gram + gram.T) / 2
    self._losses = self._planes @ constraints.losses
    self._multipliers = np.zeros(CAPACITY)
    self._multipliers[0], self._multipliers[slots] = (
      max(1 - multipliers.sum(), 0),
      multipliers,
    )
    self._idle = np.where(np.arange(CAPACITY) <= len(planes), 0, IDLE_STEPS)

  def active(
    self,
  ) -> tuple[Float[np.ndarray, "plane competitor"], Float[np.ndarray, " plane"]]:
    """The planes in use, without the zero plane, and their multipliers."""
    slots = 1 + np.flatnonzero(self._multipliers[1:])
    return self._planes[slots], self._multipliers[slots]

  def dual(self, c: float) -> float:
    """The objective of Eq. 5, which is a lower bound on that of Eq. 4."""
    duals = c * self._multipliers
    return float(duals @ self._losses - duals @ self._gram @ duals / 2)

  def solve(self, c: float, tolerance: float) -> Float[np.ndarray, "2 competitor"]:
    """Raises the dual, and returns its weights (Eq. 9) and their margins."""
    before, start = self.dual(c), self._multipliers
    used = self._idle < IDLE_STEPS
    mixture = solve_simplex(c * self._gram, self._losses, used, start, tolerance / c)
    multipliers = np.asarray(mixture.multipliers, np.float64)
    self._multipliers = multipliers / multipliers.sum()
    if self.dual(c) < before:  # By rounding, in float32.
      self._multipliers = start
    self._idle = np.where(self._multipliers > 0, 0, self._idle + 1)
    self._idle[0] = 0
    duals = c * self._multipliers
    return np.stack([duals @ self._planes, duals @ self._margins])

  def add(self, plane: Float[np.ndarray, " competitor"]) -> None:
    """Takes the slot that has been idle longest, or frees one by a merger."""
    if self._multipliers[1:].all():
      self._merge(*(1 + np.argsort(self._multipliers[1:])[:2]))
    slot = 1 + int(np.where(self._multipliers > 0, -1, self._idle)[1:].argmax())
    self._write(slot, plane, self._constraints.margins(plane[None])[0])

  def _merge(self, freed: int, kept: int) -> None:
    """A mixture of two planes is a plane too, and this one leaves the dual as it is."""
    pair = [freed, kept]
    total = self._multipliers[pair].sum()
    mixture = self._multipliers[pair] / total
    self._write(kept, mixture @ self._planes[pair], mixture @ self._margins[pair])
    self._multipliers[pair] = 0, total

  def _write(self, slot: int, plane: np.ndarray, margins: np.ndarray) -> None:
    self._planes[slot], self._margins[slot] = plane, margins
    self._gram[slot] = self._gram[:, slot] = self._planes @ margins
    self._losses[slot] = plane @ self._constraints.losses
    self._idle[slot] = 0
