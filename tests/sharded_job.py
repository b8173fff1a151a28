"""Runs every kind of pass over a corpus that divides evenly among nothing.

`python -m tests.sharded_job OUTPUT [COORDINATOR PROCESS]` uses all the devices, or
joins one other process, and saves what `results` returns.
"""

import pathlib
import sys

import jax
import numpy as np

from jaxsvm import systems
from jaxsvm.parallel import cluster
from jaxsvm.scores import ScoreSpace
from jaxsvm.systems.acoustics import frames_of
from jaxsvm.systems.kernels import segment_scores
from jaxsvm.systems.ml import baum_welch
from tests import synthetic

MODEL = pathlib.Path(__file__).parent / "models" / "v1-ml.model"


def results():
  model = systems.load_model(MODEL).with_search(language_scale=1.0)
  speech = synthetic.speech(23, 7, spread=1.5)
  trainer = baum_welch.Trainer(model, speech, passes=1)
  trainer.step()
  models = segment_scores.word_models(model, range(3))
  scores = segment_scores.score_all(
    model, models, ScoreSpace(), list(map(frames_of, speech))
  )
  start = {"init": model, "dev": speech[:5]}
  mmi = systems.train(
    speech, "mmi", systems.DiscriminativeOptions("mmi", updates=1), **start
  )
  options = systems.StructuredOptions(c=1.0, scores=())
  structured = systems.train(speech, "structured", options, **start)
  duals = [curve[-1] for name, curve in structured.curves.items() if "dual" in name]
  return {
    "baum_welch": trainer.model.hmms.gaussians.means,
    "scores": np.array([x.derivatives for x in scores]),
    "words": np.array(
      [s[:3] for x in systems.recognise(model, speech) for s in x.segments]
    ),
    "mmi": np.concatenate([x for name, x in mmi.curves.items() if "objective" in name]),
    "cutting_planes": np.array(duals),
  }


if __name__ == "__main__":
  if sys.argv[2:]:
    cluster.connect(sys.argv[2], 2, int(sys.argv[3]))
  cluster.use_devices()
  found = results()
  if cluster.is_writer():
    np.savez(sys.argv[1], workers=jax.device_count(), **found)
