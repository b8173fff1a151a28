"""Adds a small model of each kind in the current format version, with what it decodes.

Run `python -m tests.models.add` after raising the version. Files that exist are kept:
they stand for the files that users have.
"""

import dataclasses
import pathlib
import tempfile

import numpy as np

from jaxsvm import noise, systems
from jaxsvm.data.corpus import read_corpus
from jaxsvm.data.speech import load_speech
from jaxsvm.frontend import FrontEnd
from jaxsvm.systems import storage
from tests import synthetic

FOLDER = pathlib.Path(__file__).parent


def rescored(method, options=None):
  train, dev, test = (synthetic.speech(n, n, spread=1.6) for n in (60, 20, 8))
  init = synthetic.word_model().with_search(language_scale=1.0)
  return systems.train(train, method, options, init=init, dev=dev), test


def stacked():
  first, test = KINDS["svm"]()
  train, options = synthetic.speech(60, 60, 1.6), systems.StructuredOptions(c=1.0)
  model = systems.train(train, "structured", options, init=first, keep_rescorers=True)
  return model, test


def calibrated():
  train = synthetic.speech(200, spread=1.2)
  model = systems.train(train, "ml", hmm_options=synthetic.OPTIONS)
  assert model.calibration is not None
  return model, synthetic.speech(8, 8)


def triphones():
  options = dataclasses.replace(synthetic.OPTIONS, states=2, short_pause=True)
  model = systems.train(
    synthetic.speech(120), "ml", lexicon=synthetic.LEXICON, hmm_options=options
  )
  return model, synthetic.speech(8, 8)


def compensated():
  front_end = FrontEnd(synthetic.RATE, cepstra=4, deltas=1)
  with tempfile.TemporaryDirectory() as folder:
    speech = load_speech(
      read_corpus(synthetic.write_corpus(pathlib.Path(folder), 38)), front_end
    )
  options = dataclasses.replace(synthetic.OPTIONS, mixtures=1)
  model = systems.train(speech[8:], "ml", front_end=front_end, hmm_options=options)
  return model.replace(vts=noise.MAGNITUDE), speech[:8]


KINDS = {
  "ml": lambda: (synthetic.word_model(), synthetic.speech(8, 8)),
  "triphones": triphones,
  "vts": compensated,
  "svm": lambda: rescored("svm", systems.SvmOptions(dimensions=12, epsilon=0.0)),
  "confusion": lambda: rescored(
    "confusion",
    systems.ConfusionOptions(word_states=2, combination="threshold", doubt=1e-6),
  ),
  "structured": lambda: rescored(
    "structured", systems.StructuredOptions(kernel="polynomial", c=1.0)
  ),
  "multiclass": lambda: rescored(
    "multiclass", systems.StructuredOptions("multiclass", c=1.0)
  ),
  "cml": lambda: rescored("cml", systems.StructuredOptions("cml", c=1.0)),
  "mmi": lambda: rescored("mmi", systems.DiscriminativeOptions("mmi", updates=2)),
  "deep": lambda: rescored("deep", systems.DeepOptions(width=16, depth=1, steps=60)),
  "stack": stacked,
  "calibrated": calibrated,
}
# The version in which each later kind first appeared.
SINCE = {"deep": 2, "stack": 2, "calibrated": 2}


def decode(model, speech):
  """A row of recording, word, start and end for each segment."""
  decoded = systems.recognise(model, speech)
  return np.array([(i, *x[:3]) for i, y in enumerate(decoded) for x in y.segments])


if __name__ == "__main__":
  for kind, make in KINDS.items():
    path = FOLDER / f"v{storage.VERSION}-{kind}.model"
    if not path.exists():
      model, speech = make()
      features = [np.asarray(x.features) for x in speech]
      np.savez_compressed(
        path.with_suffix(".npz"),
        features=np.concatenate(features),
        lengths=list(map(len, features)),
        speakers=[x.speaker for x in speech],
        segments=decode(model, speech),
      )
      systems.save_model(path, model)
