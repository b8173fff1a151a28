"""`--method=best`: a network or, if dev speech has no use for one, a second pass."""

from absl import logging

from jaxsvm.systems.job import Job
from jaxsvm.systems.methods.deep import training as deep
from jaxsvm.systems.methods.options import MOST_PAIRWISE_WORDS, BestOptions, DeepOptions
from jaxsvm.systems.methods.pairwise import training as pairwise
from jaxsvm.systems.methods.structured import training as structured
from jaxsvm.systems.model import Model

_EFFORT = 2.0
check = deep.check


def describe(model: Model) -> str:
  """Names the stages of a recogniser, in the order in which they run."""
  inventory, correction = model.inventory, model.correction
  phone = "triphone" if inventory.has_context else "phone"
  stages = [f"{phone if inventory.has_phones else 'word'} HMMs"]
  if model.vts or model.speaker_adaptive:
    stages.append("VTS compensation" if model.vts else "speaker transforms")
  if correction:
    stages.append(f"a network at weight {correction.weight:g}")
  if model.rescorer:
    stages.append(f"the second pass of --method={model.method}")
  return ", ".join(stages)


def _with_second_pass(job: Job) -> Model:
  """Trains pairwise SVMs for a few isolated words, and else a structured SVM."""
  job = job.with_models(Model.without_network)
  model = job.final.model
  if not model.search.isolated:
    return structured.train(job)
  suits_pairs = 2 <= len(model.inventory.words) <= MOST_PAIRWISE_WORDS
  return pairwise.train(job) if suits_pairs else model


def train(job: Job, options: BestOptions = BestOptions()) -> Model:
  """Trains the stack of methods that suits the data, and says what it chose."""
  model = deep.train(job, DeepOptions(effort=_EFFORT * options.effort))
  if not (model.correction and model.correction.weight):
    reason = (
      "A network did not help the dev speech, so a second pass may take its place."
    )
    model = _with_second_pass(job.announcing(reason))
  logging.info("Chose %s", describe(model))
  return model
