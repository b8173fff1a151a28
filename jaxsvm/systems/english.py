"""The small English model that comes with the package, for aligning without training.

`experiments/english_model.py` trains it, on speech from LibriSpeech (Panayotov, Chen,
Povey and Khudanpur; CC BY 4.0).
"""

import pathlib

import numpy as np
from absl import logging

from jaxsvm import data
from jaxsvm.data.speech import Speech, total_frames
from jaxsvm.language.english import english_dictionary
from jaxsvm.systems import adaptation, aligner, storage, vocabulary
from jaxsvm.systems.ml import viterbi
from jaxsvm.systems.model import Model
from jaxsvm.systems.search.alignment import alignable

# Less speech than this is only adapted to, by each speaker's transform.
_ENOUGH_SECONDS = 120.0
# A Gaussian's old mean counts as this many frames.
_PRIOR_FRAMES = 10.0


def model_path() -> str:
  """Returns the model's file, or fails if its dictionary is not installed."""
  english_dictionary()
  return str(pathlib.Path(data.__file__).with_name("english.model"))


def english_model() -> Model:
  """Loads the model, whose words are those of the dictionary of the `align` extra."""
  return storage.load_model(model_path())


def retrained(model: Model, speech: Speech) -> Model:
  """Moves the means towards some transcribed speech, if there is enough of it.

  This is one step of MAP estimation (Gauvain and Lee, 1994), on the best paths. The
  result also has the words of that speech.
  """
  spoken = [x for x in vocabulary.normalised(model, speech) if x.words]
  model = vocabulary.for_transcripts(model, spoken, quiet=True)
  enough = model.frames_in(_ENOUGH_SECONDS)
  if total_frames(spoken) < enough:
    return model
  usable = alignable(model.inventory, aligner.cut_long(model, spoken), quiet=True)
  if (frames := total_frames(usable)) < enough:  # The rest was other sound.
    return model
  minutes = frames * model.frame_seconds / 60
  logging.info("Retraining the model on these %.0f minutes of speech", minutes)
  expected, _ = viterbi.expectation(model, adaptation.adapt(model, usable, True))
  assert expected.moments is not None
  (occupancy, first, _), gaussians = expected.moments, model.hmms.gaussians
  means = gaussians.means + np.float32(first / (occupancy[..., None] + _PRIOR_FRAMES))
  return model.replace(
    hmms=model.hmms._replace(gaussians=gaussians._replace(means=means))
  )
