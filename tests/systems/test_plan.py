"""A run's choices are made once, reported and stored, and no option is lost unsaid."""

import dataclasses
import logging

import numpy as np
import pytest

from jaxsvm import systems
from jaxsvm.cli.main import run
from jaxsvm.errors import InputError
from jaxsvm.systems import planning, storage
from jaxsvm.systems.ml import recipes
from tests import synthetic


def train(method="ml", options=None, **more):
  speech = synthetic.speech(60)
  return systems.train(speech, method, options, dev=speech[:8], calibrate=False, **more)


def test_the_plan_is_logged_stored_and_shown(tmp_path, caplog, capsys):
  with caplog.at_level(logging.INFO, "absl"):
    model = train(hmm_options=synthetic.OPTIONS)
  logged = [x.removeprefix("Plan: ") for x in caplog.messages if x.startswith("Plan: ")]
  assert logged == list(model.plan.reasons)
  assert logged[0].startswith("Whole words of 3 states are trained by Baum-Welch")
  assert model.plan.hmm_options.viterbi is False
  systems.save_model(tmp_path / "model", model)
  assert systems.load_model(tmp_path / "model").plan == model.plan
  assert run(["info", f"--model={tmp_path}/model"]) == 0
  shown = capsys.readouterr().out
  assert all(reason in shown for reason in logged)


@pytest.mark.parametrize(("count", "is_large"), [(400, False), (401, True)])
def test_a_401st_pronunciation_is_announced(count, is_large, caplog):
  # The lexicon has four pronunciations, and silence is a fifth.
  lexicon = synthetic.LEXICON | {f"w{i}": [("a",)] for i in range(count - 5)}
  speech, options = synthetic.speech(10), synthetic.OPTIONS
  flat, _ = recipes.flat_model(speech, None, lexicon, options)
  request = planning.Request("sme_fc", lexicon=lexicon)
  with caplog.at_level(logging.INFO, "absl"):
    plan = planning.make_plan(request, flat, speech)
  assert plan.large_vocabulary is is_large
  assert f"The vocabulary is {'large' if is_large else 'small'}" in caplog.text
  assert f"it has {count} pronunciations" in caplog.text


def test_ml_takes_its_options_as_other_methods_do():
  model = train("ml", synthetic.OPTIONS)
  expected = synthetic.word_model().hmms.gaussians.means
  np.testing.assert_array_equal(model.hmms.gaussians.means, expected)


def test_the_options_of_another_method_are_refused():
  with pytest.raises(InputError, match="'svm' takes SvmOptions, not MlOptions"):
    train("svm", synthetic.OPTIONS)


def test_options_that_an_initial_model_makes_void_are_named(caplog):
  options = dataclasses.replace(synthetic.OPTIONS, states=7, topology="ergodic")
  model = train("ml", options, init=synthetic.word_model())
  assert "Ignoring --states, --topology: the initial model" in caplog.text
  assert model.pdf_count == synthetic.word_model().pdf_count
  assert model.plan.hmm_options.topology == "chain"


def test_a_plan_keeps_the_reasons_of_the_initial_model(caplog):
  first = train("ml", synthetic.OPTIONS)
  options = systems.MlOptions(mixtures=4, silence=False)
  second = train(
    "mmi", systems.DiscriminativeOptions(updates=1), init=first, hmm_options=options
  )
  assert second.plan.earlier_reasons == first.plan.reasons
  assert not any("trained further" in reason for reason in second.plan.reasons)
  assert "Ignoring --nosilence" in caplog.text and "Ignoring --mixtures" in caplog.text


def test_training_from_a_format_1_model_gives_a_model_of_today():
  old = synthetic.word_model().with_search(exact=True).replace(trained_in_format=1)
  model = train("ml", init=old)
  assert model.search.exact is None and model.trained_in_format == storage.VERSION
