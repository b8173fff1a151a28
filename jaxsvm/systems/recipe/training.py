"""Trains a network at length or, if dev speech has no use for one, a second pass."""

from absl import logging

from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.methods.deep import training as deep
from jaxsvm.systems.methods.deep.options import DeepOptions
from jaxsvm.systems.methods.pairwise import training as pairwise
from jaxsvm.systems.methods.structured import training as structured
from jaxsvm.systems.methods.structured.options import StructuredOptions
from jaxsvm.systems.model import Model
from jaxsvm.systems.recipe.options import BestOptions

_EFFORT = 2.0


def describe(model: Model) -> str:
  """The stages of a recogniser, in the order in which they run."""
  inventory, correction = model.inventory, model.correction
  phone = "triphone" if inventory.has_context else "phone"
  units = phone if inventory.has_phones else "word"
  stages = [f"{units} HMMs"]
  if model.vts or model.speaker_adaptive:
    stages.append("VTS compensation" if model.vts else "speaker transforms")
  if correction:
    stages.append(f"a network at weight {correction.weight:g}")
  if model.rescorer:
    stages.append(f"the second pass of --method={model.method}")
  return ", ".join(stages)


def _with_second_pass(job: Job) -> Model:
  """Pairwise SVMs for a few isolated words, and a structured SVM for anything else."""
  parts = job.final, job.trial
  final, trial = (Part(x.model.without_network(), x.speech) for x in parts)
  job = job._replace(final=final, trial=final if job.trial is job.final else trial)
  words = len(final.model.inventory.words)
  if not final.model.search.isolated:
    return structured.train(job, StructuredOptions())
  return pairwise.train(job) if 2 <= words <= pairwise.MAX_WORDS else final.model


def train(job: Job, options: BestOptions = BestOptions()) -> Model:
  """The recipe's model. It says what it chose."""
  model = deep.train(job, DeepOptions(effort=_EFFORT * options.effort))
  if not (model.correction and model.correction.weight):
    logging.info("The network does not help the dev speech, so SVMs take its place")
    model = _with_second_pass(job)
  logging.info("Chose %s", describe(model))
  return model
