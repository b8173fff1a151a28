"""What a GPU or TPU would meet in each pass: its batches, precision and round trips."""

import contextlib
import math
import re
from unittest import mock

import jax
import numpy as np
import pytest
from jax._src import api

from jaxsvm import svm, systems
from jaxsvm.parallel import programs, runner
from jaxsvm.structured.cutting_plane import solve_simplex
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.deep.training import Descent
from jaxsvm.systems.methods.discriminative import training
from jaxsvm.systems.ml import em
from tests import sharded_job, synthetic
from tests.models import test_stored_models
from tests.svm.test_dual import classes, problem
from tests.test_portability import imprecise_matmuls


@pytest.fixture(scope="module")
def passes():
  """Trains and decodes. Each pass's plan for a GPU, and each program, by name."""
  plans, texts, plan, bind = [], {}, runner.Batches.__init__, programs.bind

  def planning(self, examples, *arguments, **options):
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
      plan(self, examples, *arguments, **options)
    plans.append((self._description, len(examples), self._batches))
    plan(self, examples, *arguments, **options)

  def binding(function, *arguments):
    bound = bind(function, *arguments)

    def run(batch):
      if function.__name__ not in texts:
        texts[function.__name__] = bound.func.lower(*bound.args, batch).as_text()
      return bound(batch)

    return run

  with pytest.MonkeyPatch.context() as patch:
    patch.setattr(runner.Batches, "__init__", planning)
    patch.setattr(programs, "bind", binding)
    systems.train(synthetic.speech(60), "ml", hmm_options=synthetic.OPTIONS)
    sharded_job.results()
    for kind in "vts", "svm", "confusion", "triphones":
      test_stored_models.test_decodes_as_it_did(1, kind)
  return plans, texts


def test_a_small_job_gets_small_batches_in_every_pass(passes):
  for name, examples, batches in passes[0]:
    for (rows, shapes, _), _ in batches:
      assert rows < 4 * examples or rows * shapes[0][0] < 2**18, name
      assert 4 * rows * sum(map(math.prod, shapes)) < 2**24, name
  names = {name for name, _, _ in passes[0]}
  assert {"mixtures", "Baum-Welch", "accumulating", "fitting noise"} <= names


def test_only_a_network_multiplies_at_less_than_full_precision(passes):
  counts = {name: len(imprecise_matmuls(text)) for name, text in passes[1].items()}
  assert {name for name, count in counts.items() if count} == {"_gradient"}
  assert all(re.search("xbf16>", x) for x in imprecise_matmuls(passes[1]["_gradient"]))
  assert sum("dot_general" in text for text in passes[1].values()) >= 10


@contextlib.contextmanager
def launches():
  """The compiled programs that run, of which each can cost a round trip to the host."""
  names = []

  def after_each_call(hook):
    api._post_hook_state.set_global(hook)
    api._post_hook_state.set_local(hook)

  after_each_call(lambda function, *_: names.append(function.__name__))
  try:
    yield names
  finally:
    after_each_call(None)


def dual():
  gram, labels = problem()
  return lambda: svm.solve_dual(gram, labels, 1.0)


def gini():
  gram, labels = problem()
  return lambda: svm.solve_gini(gram, labels, 1.0)


def kernel_svm():
  return lambda: svm.solve(svm.Kernel("rbf"), *classes(), 1.0)


def quadratic_programme():
  arguments = np.eye(4, dtype="f"), np.arange(4, dtype="f"), np.ones(4, bool)
  return lambda: solve_simplex(*arguments, np.full(4, 0.25, "f"), 1e-3)


def baum_welch_iteration():
  model, speech = sharded_job.inputs()
  expectation = em.BaumWelch(model.inventory, speech, passes=1)
  return lambda: em.maximise(model, expectation(model))


def mmi_iteration():
  part = Part(*sharded_job.inputs())
  trainer, gaussians = (
    training.Trainer([part], 10.0),
    part.model.hmms.gaussians,
  )
  return lambda: trainer.step(
    part.model, gaussians, systems.DiscriminativeOptions("mmi")
  )


def network_update():
  model, speech = sharded_job.inputs()
  step = Descent.step
  with mock.patch.object(Descent, "step", autospec=True, side_effect=step) as spy:
    systems.train(speech, "deep", sharded_job.DEEP, init=model, dev=speech[:5])
  return lambda: step(*spy.call_args.args)


# With one batch of speech. A pass adds one launch for each further batch.
LAUNCHES = {
  dual: 3,
  gini: 4,
  kernel_svm: 3,
  quadratic_programme: 1,
  baum_welch_iteration: 2,
  mmi_iteration: 3,
  network_update: 2,
}


@pytest.mark.parametrize("make", LAUNCHES, ids=lambda make: make.__name__)
def test_a_solver_or_a_step_goes_to_the_device_a_few_times(make):
  work = make()
  work()
  with launches() as names:
    work()
  assert len(names) == LAUNCHES[make], names
