"""Pickles a release's estimators and models, with what they predict.

To add those of a release, run this file with that release first on the path:

  PYTHONPATH=RELEASE python tests/models/pickles.py

An archive that exists is kept: it stands for the pickles that users have.
"""

import json
import pathlib
import pickle
import zipfile

import numpy as np

import jaxsvm
from jaxsvm import estimators, systems
from jaxsvm.data.speech import Recording
from jaxsvm.formats import slf

FOLDER = pathlib.Path(__file__).parent
METHODS = "predict", "predict_proba", "decision_function", "transform", "score_samples"
LABELS = np.arange(18) % 3
_NOISE = np.random.RandomState(0).normal(size=(18, 12, 2))
_MEASURED = _NOISE + np.linspace(-1, 1, 12)[:, None] * (LABELS[:, None, None] - 1)
_SYMBOLS = np.digitize(_MEASURED[..., 0], [-1, 0, 1])
DATA = {
  "sequences": list(_MEASURED),
  "rows": _MEASURED[:, :3, 0],
  "integers": list(_SYMBOLS[..., None]),
  "text": ["".join("ACGT"[i] for i in row) for row in _SYMBOLS],
  # The multiscale system keeps thousands of scores for each example.
  "few": list(_MEASURED[:6, ::2, :1]),
  "few texts": ["AACG", "CCGT", "GTTT", "ACAG", "CGGT", "TGTT"],
  "stream": _MEASURED.reshape(-1, 2)[:48],
  "symbol stream": _SYMBOLS.reshape(-1, 1)[:48],
}
_EM = {"n_components": 2, "n_iter": 3, "random_state": 0}
# For each release: an estimator's class, the data that it is fitted on, its arguments.
ESTIMATORS = {
  1: {
    "classifier-rows": ("HMMClassifier", "rows", {}),
    "classifier-integers": ("HMMClassifier", "integers", {"states": 2}),
    "svc-rows": ("GenerativeKernelSVC", "rows", {}),
  },
  2: {
    "classifier": ("HMMClassifier", "sequences", {"states": 2, "mixtures": 2}),
    "classifier-text": ("HMMClassifier", "text", {"states": 2}),
    "multiscale": ("GenerativeKernelSVC", "few", {"states": 2}),
    "multiscale-linear": (
      "GenerativeKernelSVC",
      "rows",
      {"states": 2, "kernel": "linear"},
    ),
    "multiscale-text": ("GenerativeKernelSVC", "few texts", {"states": 2}),
    "pairwise": ("GenerativeKernelSVC", "sequences", {"states": 2, "epsilon": 1.0}),
    "scores": ("ScoreSpaceTransformer", "sequences", {"states": 2}),
    "scores-order-2": ("ScoreSpaceTransformer", "sequences", {"states": 2, "order": 2}),
    "multiscale-scores": ("MultiscaleTransformer", "few", {"states": 2}),
    "gaussian-hmm": ("GaussianHMM", "stream", _EM | {"covariance_type": "full"}),
    "gmm-hmm": ("GMMHMM", "stream", _EM | {"n_mix": 2}),
    "categorical-hmm": ("CategoricalHMM", "symbol stream", _EM),
  },
}
# For each release: the kind of stored model, and what is done to it before pickling.
MODELS = {
  1: {x: (x, None) for x in ("svm", "confusion", "structured", "triphones", "vts")},
  2: {x: (x, None) for x in ("stack", "confusion", "deep", "triphones", "vts")}
  | {
    "grammar": ("ml", lambda x: x.with_word_network(_network_of("ab", "ba"))),
    "garbage": ("triphones", lambda x: systems.with_garbage(x)),
    "spotter": ("ml", lambda x: systems.spotter(x)),
  },
}


def _network_of(first, second):
  """A word network that allows only these two words, in order."""
  path = pathlib.Path("network.slf")
  path.write_text(f"N=2 L=1\nI=0 W={first}\nI=1 W={second}\nJ=0 S=0 E=1\n")
  try:
    return slf.read_network(path)
  finally:
    path.unlink()


def predictions(estimator, data):
  """What each of an estimator's methods gives for the data that it was fitted on."""
  found = {
    x: getattr(estimator, x)(DATA[data]) for x in METHODS if hasattr(estimator, x)
  }
  if "score_samples" in found:
    found["score_samples"] = found["score_samples"][0]
  if "transform" in found:
    step = 1 + found["transform"].shape[1] // 200
    found["transform"] = found["transform"][:2, ::step]
  return {name: np.round(values, 5).tolist() for name, values in found.items()}


def speech_of(path):
  """The recordings that are stored beside a model file."""
  with np.load(path.with_suffix(".npz")) as saved:
    features = np.split(saved["features"], np.cumsum(saved["lengths"])[:-1])
    pairs = enumerate(zip(features, saved["speakers"]))
    return [Recording(str(i), x, None, str(speaker)) for i, (x, speaker) in pairs]


def segments(model, speech):
  """The word, start and end of each segment of each recording."""
  decoded = systems.recognise(model, speech)
  return [[list(map(int, x[:3])) for x in result.segments] for result in decoded]


def _estimators(version):
  for name, (kind, data, arguments) in ESTIMATORS[version].items():
    labels = () if "stream" in data else (LABELS[: len(DATA[data])],)
    estimator = getattr(estimators, kind)(**arguments).fit(DATA[data], *labels)
    pickled = pickle.dumps(estimator)
    fitted = [
      x for x in dir(estimator) if x[-1] == "_" != x[0] and hasattr(estimator, x)
    ]
    yield name, pickled, {"values": predictions(estimator, data), "attributes": fitted}


def _models(version):
  for name, (kind, change) in MODELS[version].items():
    path = FOLDER / f"v{version}-{kind}.model"
    model = systems.load_model(path)
    model = change(model) if change else model
    found = segments(model, speech_of(path))  # First, so that caches are pickled too.
    yield f"model-{name}", pickle.dumps(model), found


if __name__ == "__main__":
  release = int(jaxsvm.__version__.split(".")[1])
  entries = [*_estimators(release), *_models(release)]
  target = FOLDER / f"v{release}-pickles.zip"
  with zipfile.ZipFile(target, "x", zipfile.ZIP_DEFLATED) as archive:
    for entry, content, expected in entries:
      archive.writestr(f"{entry}.pickle", content)
      archive.writestr(f"{entry}.json", json.dumps(expected))
