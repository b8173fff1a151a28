"""Runs `hmm.stream` in float64 on frames from the host, in a few padded sizes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxsvm.errors import InputError
from jaxsvm.hmm import stream
from jaxsvm.parallel import buckets, programs

Scores = Float[np.ndarray, "frame state"]

_LEAST_FRAMES = 256
# Asks for the compiler's switches for a job of middling size.
_WORK = 1e6


@functools.cache
def _of_batch(function: Callable[..., Any]) -> Callable[..., Any]:
  """The function in the form that `programs.bind` takes."""
  return functools.wraps(function)(lambda arguments: (None, function(*arguments)))


class Sequences:
  """Where sequences start among the rows of X, and room for their frame scores."""

  def __init__(self, frames: int, lengths: ArrayLike | None, states: int) -> None:
    sizes = np.asarray([frames] if lengths is None else lengths)
    whole = sizes.ndim == 1 and sizes.dtype.kind in "iuf" and not (sizes % 1).any()
    if not whole or (sizes < 1).any() or sizes.sum() != frames:
      raise InputError(f"lengths must be positive and add up to the {frames} rows of X")
    size = buckets.round_up(max(frames, _LEAST_FRAMES), buckets.grid_steps(frames))
    real = np.arange(size) < frames
    first = ~real
    first[(sizes.cumsum() - sizes).astype(int)] = True
    self._stream = stream.Stream(np.zeros((size, states)), first, real)
    self._scaled = True
    self.scores: Scores = self._stream.scores[:frames]

  def _run(self, function: Callable[..., Any], *chain: np.ndarray) -> Any:
    with jax.enable_x64(True):
      run = programs.bind(_of_batch(function), (), (jax.local_devices()[0],), _WORK)
      return jax.device_get(run((*chain, self._stream))[1])

  def posteriors(
    self,
    start: Float[np.ndarray, " state"],
    transitions: Float[np.ndarray, "state state"],
  ) -> stream.StreamPosteriors:
    """Given `scores`. Once the quick way has failed, it is not tried again."""
    if self._scaled:
      out = self._run(stream.scaled_posteriors, start, transitions)
      self._scaled = bool(out.exact)
    if not self._scaled:
      out = self._run(stream.log_posteriors, start, transitions)
    return out._replace(occupancies=out.occupancies[: len(self.scores)])

  def best_states(
    self,
    start: Float[np.ndarray, " state"],
    transitions: Float[np.ndarray, "state state"],
  ) -> tuple[float, Int[np.ndarray, " frame"]]:
    """Given `scores`."""
    total, states = self._run(stream.best_states, start, transitions)
    return float(total), np.array(states[: len(self.scores)])
