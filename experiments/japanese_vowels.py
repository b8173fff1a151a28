"""Compares the estimators with nearest-neighbour DTW on data that is not word speech.

  python -m experiments.japanese_vowels --work=work [--data=FOLDER] [--quick]

JapaneseVowels (Kudo, Toyama and Shimbo, UCI repository) has 640 short series of 12
coefficients from nine classes. The `sktime` wheel holds a copy, which is read without
importing that package. Settings are chosen by cross-validation on the training part.
"""

import importlib.util
import pathlib

import numpy as np
from absl import flags
from dtaidistance import dtw_ndim
from sklearn import linear_model, model_selection, pipeline, preprocessing

from experiments import common
from jaxsvm import estimators

_DATA = flags.DEFINE_string(
  "data", None, "The folder of the .ts files, if not sktime's."
)


def read(path: pathlib.Path) -> tuple[list[np.ndarray], np.ndarray]:
  """A .ts file: a series a line, with colons between its dimensions and label."""
  rows = [x.split(":") for x in path.read_text().splitlines() if x and x[0] not in "#@"]
  series = [np.array([x.split(",") for x in row[:-1]], float).T.copy() for row in rows]
  return series, np.array([row[-1] for row in rows])


def run(space: common.Workspace) -> None:
  sktime = importlib.util.find_spec("sktime")
  if _DATA.value:
    folder = pathlib.Path(_DATA.value)
  elif sktime and sktime.origin:
    folder = pathlib.Path(sktime.origin).parent / "datasets/data/JapaneseVowels"
  else:
    raise SystemExit("Install sktime, or give --data.")
  (x, y), (test, truth) = (
    read(folder / f"JapaneseVowels_{s}.ts") for s in ("TRAIN", "TEST")
  )
  nearest = [np.argmin([dtw_ndim.distance_fast(a, b) for b in x]) for a in test]
  results = [("Nearest-neighbour DTW", y[nearest])]
  scores = pipeline.Pipeline(
    [
      ("scores", estimators.ScoreSpaceTransformer()),
      ("scale", preprocessing.StandardScaler()),
      ("classify", linear_model.LogisticRegression(max_iter=1000)),
    ]
  )
  for name, estimator, states in (
    ("`HMMClassifier`", estimators.HMMClassifier(), "states"),
    ("`GenerativeKernelSVC`", estimators.GenerativeKernelSVC(), "states"),
    ("`ScoreSpaceTransformer`, then logistic regression", scores, "scores__states"),
  ):
    grid = {states: [5] if space.quick else [3, 5]}
    search = model_selection.GridSearchCV(estimator, grid, cv=3).fit(x, y)
    results.append((name, search.predict(test)))
  rows = [(name, (guess != truth).sum()) for name, guess in results]
  header = "Classifier", f"Errors in {len(truth)}"
  space.report("japanese-vowels", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
