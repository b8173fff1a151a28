"""Times the whole `fit` of the unsupervised HMMs against hmmlearn's.

  python -m experiments.benchmarks.unsupervised --work=work

Both run the same number of iterations on one sequence, in processor seconds. hmmlearn
runs with its default, "log", and with its quicker "scaling", which can underflow.
"""

import time
from typing import Any

import jax
import numpy as np
from hmmlearn import hmm as hmmlearn

from experiments import common
from jaxsvm import estimators

_STATES, _FEATURES, _SYMBOLS, _ITERATIONS = 8, 13, 20, 20
# Up to this many frames, the same seed gives both the same start.
_SMALL, _LARGE = 5000, 100_000
_PRIORS = {"min_covar": 1e-3, "covars_prior": 1e-2}  # hmmlearn's defaults.
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
  "Diagonal": ("GaussianHMM", _PRIORS),
  "Categorical": ("CategoricalHMM", {}),
}


def frames(kind: str, count: int) -> np.ndarray:
  random = np.random.default_rng(0)
  states = np.repeat(random.integers(_STATES, size=count // 10), 10)[:, None]
  if kind == "CategoricalHMM":
    return (2 * states + random.integers(6, size=(count, 1))) % _SYMBOLS
  means = random.normal(size=(_STATES, _FEATURES))
  return means[states[:, 0]] + random.normal(size=(count, _FEATURES))


def timed_fit(module: Any, name: str, count: int, **extra: Any) -> tuple[float, float]:
  """The processor seconds of a fit, and its last log-likelihood."""
  kind, options = MODELS[name]
  fixed = {"n_iter": _ITERATIONS, "tol": -np.inf, "random_state": 0}
  model = getattr(module, kind)(_STATES, **fixed, **options, **extra)
  x, start = frames(kind, count), time.process_time()
  history = model.fit(x).monitor_.history
  return time.process_time() - start, history[-1]


def run(space: common.Workspace) -> None:
  jax.config.update("jax_enable_compilation_cache", False)
  rows = []
  for count in (500,) if space.quick else (_SMALL, _LARGE):
    for name in MODELS:
      jax.clear_caches()
      (first, _), (again, ours) = (timed_fit(estimators, name, count) for _ in range(2))
      default, theirs = timed_fit(hmmlearn, name, count)
      scaling, _ = timed_fit(hmmlearn, name, count, implementation="scaling")
      if count <= _SMALL:
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)
      ratios = f"{default / first:.1f}", f"{default / again:.1f}"
      rows.append([name, f"{count:,}", first, again, default, scaling, *ratios])
  seconds = "Ours, first", "Ours, again", "hmmlearn", 'With "scaling"'
  header = "Emissions", "Frames", *seconds, "Ratio, first", "Ratio, again"
  space.report("speed-unsupervised", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
