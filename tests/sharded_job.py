"""Runs every kind of pass over a corpus that divides evenly among nothing.

`python -m tests.sharded_job OUTPUT [COORDINATOR PROCESS]` uses all the devices, or
joins one other process, and saves what `results` returns. The other's own results are
a little off, as those of a GPU may be, and each can read only its share of the speech.
"""

import pathlib
import sys
from unittest import mock

import jax
import numpy as np

from jaxsvm import discriminative, systems
from jaxsvm.data.store import Stored
from jaxsvm.parallel import cluster
from jaxsvm.parallel.runner import Batches
from jaxsvm.scores import ScoreSpace
from jaxsvm.structured.cutting_plane import Bundle
from jaxsvm.systems import kernels
from jaxsvm.systems.confidence import training as calibration
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.methods.discriminative import arc_scores, training
from jaxsvm.systems.scorer import frames_of
from tests import synthetic

MODEL = pathlib.Path(__file__).parent / "models" / "v1-ml.model"
DEEP = systems.DeepOptions(width=16, depth=1, steps=4, correction_weight=0.4)


def shared_out(speech):
  def stored(index, features):
    source = features if cluster.owns(index, features) else None
    return Stored(source, features.shape, cluster.owner(index))

  return [x._replace(features=stored(i, x.features)) for i, x in enumerate(speech)]


def disagree():
  """Left to itself, this process would stop cutting at once and pick other blocks."""
  dual = Bundle.dual
  Bundle.dual = lambda self, c: dual(self, c) + 1e6
  arc_scores._NEGLIGIBLE_IN_BLOCKS = 1e-9


def sent_by_an_iteration(model, speech):
  """How many numbers an iteration on lattices sends, for each that a model has."""
  held = training.TrainingLattices(model, speech, 10.0)
  arguments = model.hmms.gaussians, discriminative.Criterion("mmi"), 0.1, 0.0
  held.statistics(*arguments)
  real = cluster.encode_message
  with mock.patch.object(cluster, "encode_message", wraps=real) as encode:
    held.statistics(*arguments)
  sent = jax.tree.leaves([call.args for call in encode.call_args_list])
  return sum(map(np.size, sent)) / sum(map(np.size, model.hmms.gaussians))


def confidences(model, speech):
  with mock.patch.multiple(calibration, _LEAST_SECONDS=0, _LEAST_DEV_WORDS=0):
    job = Job(Part(model, speech), Part(model, speech), speech)
    model = calibration.calibrated(model, job, speech)
  decoded = systems.recognise(model, speech, confidences=True)
  return [x.confidence for y in decoded for x in systems.timed_words(model, y.segments)]


def inputs():
  model = systems.load_model(MODEL).with_search(language_scale=1.0)
  return model, shared_out(synthetic.speech(23, 7, spread=1.5))


def results():
  model, speech = inputs()
  trained = synthetic.baum_welch(model, speech)
  models = kernels.word_models(model, range(3))
  scores = kernels.score_all(model, models, ScoreSpace(), list(map(frames_of, speech)))
  start = {"init": model, "dev": speech[:5]}
  with mock.patch.object(training, "arc_scorer", arc_scores.BlockArcScorer):
    one_update = systems.DiscriminativeOptions("mmi", updates=1)
    mmi = systems.train(speech, "mmi", one_update, **start)
  options = systems.StructuredOptions(c=1.0, scores=())
  structured = systems.train(speech, "structured", options, **start)
  duals = [curve[-1] for name, curve in structured.curves.items() if "dual" in name]
  cml = systems.train(speech, "cml", options, **start)
  deep = systems.train(speech, "deep", DEEP, **start)
  pruned = systems.recognise(model.with_search(exact=False), speech)
  assert sent_by_an_iteration(model, speech) < 2
  return {
    "deep": np.concatenate([x for name, x in deep.curves.items() if "network" in name]),
    "pruned": np.array([s[:3] for x in pruned for s in x.segments]),
    "confidences": np.array(confidences(model, speech)),
    "baum_welch": trained.hmms.gaussians.means,
    "scores": np.array([x.derivatives for x in scores]),
    "words": np.array(
      [s[:3] for x in systems.recognise(model, speech) for s in x.segments]
    ),
    "mmi": np.concatenate([x for name, x in mmi.curves.items() if "objective" in name]),
    "cutting_planes": np.array(duals),
    "cml": np.array([x[-1] for name, x in cml.curves.items() if "objective" in name]),
  }


if __name__ == "__main__":
  if sys.argv[2:]:
    cluster.connect(sys.argv[2], 2, int(sys.argv[3]))
    assert jax.config.read("jax_cuda_visible_devices") == sys.argv[3]
    if not cluster.is_writer():
      disagree()
  else:
    with jax.default_device(last := jax.devices()[-1]):
      batches = Batches([np.ones(3)] * 2, passes=2)
      batches.map(jax.numpy.sum)
      assert batches._load(0).devices() == {last} == {*cluster.devices()}
  cluster.use_devices()
  found = results()
  if cluster.is_writer():
    np.savez(sys.argv[1], workers=jax.device_count(), **found)
