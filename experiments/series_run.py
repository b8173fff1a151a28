"""Fits and scores one classifier on time series, for `experiments.series`.

  python -m experiments.series_run {ours,multirocket} PATH/NAME_TRAIN.ts ...

It prints a line of JSON for each set. It imports only the classifier that it runs, so
that a peer may have an environment of its own, with what `jaxsvm.formats` imports.
"""

import json
import sys
import time
from typing import Any

import numpy as np

from jaxsvm.formats.ts import read_ts

# MultiRocket's kernels span nine of a series' differences.
_LEAST_PEER_LENGTH = 10


def read(path: str) -> tuple[list[np.ndarray], np.ndarray]:
  """A set with its channels first, as aeon takes it."""
  series, labels = read_ts(path)
  return [x.T.copy() for x in series], np.asarray(labels)


def classifier(name: str) -> Any:
  if name == "ours":
    from jaxsvm.estimators import GenerativeKernelSVC

    return GenerativeKernelSVC(layout="channels_first")
  from aeon.classification.convolution_based import MultiRocketClassifier

  return MultiRocketClassifier(random_state=0)


def measure(name: str, path: str) -> dict[str, float] | None:
  """Accuracy and processor seconds; None if the classifier cannot run."""
  x, y = read(path)
  test, truth = read(path.replace("_TRAIN.ts", "_TEST.ts"))
  lengths = {series.shape[1] for series in x + test}
  if name != "ours" and (len(lengths) > 1 or min(lengths) < _LEAST_PEER_LENGTH):
    return None
  model, start = classifier(name), time.process_time()
  predicted = model.fit(x, y).predict(test)
  return {
    "seconds": time.process_time() - start,
    "accuracy": 100 * float(np.mean(predicted == truth)),
  }


if __name__ == "__main__":
  for argument in sys.argv[2:]:
    print(json.dumps(measure(sys.argv[1], argument)), flush=True)
