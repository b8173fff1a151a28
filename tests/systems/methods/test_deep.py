"""`--method=deep`, on features with a channel that only the network can remove."""

import dataclasses
import functools
import pathlib

import jax
import numpy as np
import pytest
from scipy import special

from jaxsvm import neural, systems
from jaxsvm.errors import InputError
from jaxsvm.systems import tuning
from jaxsvm.systems.confidence import rejection
from jaxsvm.systems.methods.deep import examples, training
from tests import synthetic

MODELS = pathlib.Path(__file__).parents[2] / "models"
OPTIONS = systems.DeepOptions(width=16, depth=1, steps=60, learning_rate=0.03)


def offset_speech(count, seed):
  """Every frame of a recording has the same random offset, as a channel would give."""
  rng = np.random.default_rng(seed)
  return [
    x._replace(features=x.features + rng.normal(0, 1.5, 3).astype(np.float32))
    for x in synthetic.speech(count, seed)
  ]


TRAIN, DEV, TEST = offset_speech(200, 1), offset_speech(60, 2), offset_speech(60, 3)


@functools.cache
def base():
  return systems.load_model(MODELS / "v1-ml.model")


def train(options=OPTIONS, **arguments):
  return systems.train(
    TRAIN, "deep", options, init=base(), **{"dev": DEV, "calibrate": False} | arguments
  )


trained = functools.cache(train)


def errors(model):
  return tuning.decoded_errors(model, TEST, systems.recognise(model, TEST)).sum()


def test_the_network_removes_errors_on_new_speech_and_survives_a_file(tmp_path):
  model = trained()
  assert errors(model) < 0.7 * errors(model.replace(correction=None))
  curve = model.curves[training.CURVE]
  assert curve[-1] < curve[0]
  systems.save_model(tmp_path / "deep.model", model)
  loaded = systems.load_model(tmp_path / "deep.model")
  assert systems.recognise(loaded, TEST) == systems.recognise(model, TEST)


def test_a_zero_correction_decodes_exactly_as_the_base_model():
  model = trained()
  zero = model.replace(correction=model.correction._replace(weight=0.0))
  plain = model.replace(correction=None)
  assert systems.recognise(zero, TEST) == systems.recognise(plain, TEST)


def test_alignments_and_lattices_have_the_corrected_scores():
  model = trained()
  decoded = systems.recognise(model, TEST, lattices=True)
  said = [x._replace(words=model.words(y.segments)) for x, y in zip(TEST, decoded)]
  for (segments, lattice), aligned in zip(decoded, systems.align(model, said)):
    scores = [x.score for x in segments]
    assert sum(scores) == pytest.approx(sum(x.score for x in aligned), abs=0.05)
    assert all(np.abs(lattice.acoustic - x).min() < 0.05 for x in scores)


def test_a_network_that_harms_gets_no_weight():
  network = trained().correction.network
  upside_down = network._replace(last=jax.tree.map(lambda x: -30 * x, network.last))
  harmful = trained().correction._replace(network=upside_down)
  assert training.tune_weight(base(), harmful, DEV, None)[:2] == (0.0, base().search)


def test_a_killed_run_resumes_to_the_same_weights(tmp_path, monkeypatch):
  monkeypatch.setattr(training, "ROUND", 2)
  options = dataclasses.replace(OPTIONS, steps=8, correction_weight=0.0)
  whole, step, calls = train(options, dev=None), training.Descent.step, []

  def diverging(self, batch):
    calls.append(batch)
    return np.nan if len(calls) == 7 else step(self, batch)

  monkeypatch.setattr(training.Descent, "step", diverging)
  with pytest.raises(InputError, match=r"to nan after step 6.*lower learning_rate"):
    train(options, dev=None, checkpoint_folder=tmp_path)
  resumed = train(options, dev=None, checkpoint_folder=tmp_path)
  assert len(calls) == 10
  assert resumed.curves == whole.curves
  jax.tree.map(np.testing.assert_array_equal, resumed.correction, whole.correction)


def test_a_network_of_your_own_trains_but_is_not_saved(tmp_path):
  equinox = pytest.importorskip("equinox")

  class Filter(equinox.Module):
    convolution: equinox.nn.Conv1d
    layers: equinox.nn.MLP

    def __call__(self, inputs):
      return jax.vmap(self.layers)(self.convolution(inputs.T).T)

  def network(key, inputs, outputs):
    convolution = equinox.nn.Conv1d(inputs, 16, 5, padding=2, key=key)
    return Filter(convolution, equinox.nn.MLP(16, outputs, 16, 1, key=key))

  changes = {"network": network, "loss": "cross_entropy", "correction_weight": 0.45}
  model = train(dataclasses.replace(OPTIONS, **changes))
  assert errors(model) < errors(model.replace(correction=None))
  with pytest.raises(InputError, match="cannot hold a network of your own"):
    systems.save_model(tmp_path / "own.model", model)


def test_many_tied_states_are_grouped_by_phone_and_state(monkeypatch):
  model = systems.load_model(MODELS / "v1-triphones.model")
  inventory = model.inventory
  monkeypatch.setattr(examples, "MOST_CLASSES", len(inventory.phones))
  classes = examples.pdf_classes(model)
  assert classes.max() + 1 < model.pdf_count
  for phone in range(3):
    pdfs = np.unique(inventory.unit_pdfs[inventory.units[:, phone]])
    assert np.flatnonzero(classes == classes[pdfs[-1]]).tolist() == [*pdfs[pdfs >= 0]]


@pytest.mark.parametrize("part", ["weight", "bias", "classes"])
def test_a_damaged_network_is_refused(tmp_path, part):
  correction = trained().correction
  network, encoder, _ = correction
  changes = {
    "weight": {"weight": np.nan},
    "bias": {"network": network._replace(last=network.last._replace(bias=np.ones(2)))},
    "classes": {"encoder": encoder._replace(classes=encoder.classes + 1)},
  }
  damaged = trained().replace(correction=correction._replace(**changes[part]))
  systems.save_model(tmp_path / "bad.model", damaged)
  with pytest.raises(InputError, match="its network does not fit it"):
    systems.load_model(tmp_path / "bad.model")


def test_float32_takes_over_where_xla_lacks_a_bfloat16_matmul(monkeypatch):
  step, tried = training.Descent._step, []

  def lacking(self, batch):
    tried.append(np.dtype(self._dtype).name)
    if tried[-1] != "float32":
      raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: Unsupported element type")
    return 1.0 if len(tried) > 2 else step(self, batch)

  monkeypatch.setattr(training.Descent, "_step", lacking)
  model = train(dataclasses.replace(OPTIONS, steps=2, correction_weight=0.0))
  assert tried == ["bfloat16", "float32", "float32"]
  assert np.isfinite(model.curves[training.CURVE]).all()


def best_of(speech, caplog):
  options, start = systems.BestOptions(effort=0.05), {"init": base(), "dev": DEV}
  with caplog.at_level("INFO", "absl"):
    return systems.train(speech, "best", options, **start, calibrate=False)


def test_best_keeps_a_network_that_helps(caplog):
  model = best_of(TRAIN, caplog)
  assert "Chose word HMMs, a network at weight" in caplog.text
  assert model.rescorer is None and errors(model) < 0.8 * errors(base())


def test_best_trains_a_second_pass_in_place_of_a_network_that_harms(caplog):
  swap = {"ab": "ba", "ba": "cab", "cab": "ab"}
  misleading = [x._replace(words=tuple(map(swap.get, x.words))) for x in TRAIN]
  model = best_of(misleading, caplog)
  assert "Chose word HMMs, the second pass of --method=structured" in caplog.text
  assert model.correction is None and model.rescorer.fits(model)


# With `hidden_scores=False`, none of these second passes comes within its bound.
@pytest.mark.parametrize(
  ("method", "bound"), [("svm", 0.85), ("confusion", 0.9), ("structured", 0.65)]
)
def test_a_second_pass_learns_from_the_hidden_layer(
  method, bound, tmp_path, monkeypatch
):
  # At this weight the first pass makes the errors that the network would avoid.
  deep = trained().replace(correction=trained().correction._replace(weight=0.01))
  options = {
    "svm": systems.SvmOptions(scores=(), c=3.0, epsilon=0.0),
    "confusion": systems.ConfusionOptions(6, 0, scores=("ratio",), c=3.0, beta=0.02),
    "structured": systems.StructuredOptions(scores=("weights",), c=3.0, epsilon=1.0),
  }[method]
  model = systems.train(TRAIN, method, options, init=deep, dev=[], calibrate=False)
  systems.save_model(tmp_path / "both.model", model)
  loaded = systems.load_model(tmp_path / "both.model")
  assert errors(loaded) < bound * errors(deep)
  assert not loaded.rescorer.fits(loaded.replace(correction=None))
  # A spotter whose filler never wins leaves the hidden layer, and so the words, alone.
  monkeypatch.setattr(rejection, "_FILLER_COST", 1e6)
  usual, spotted = (
    [loaded.words(y.segments) for y in systems.recognise(x, TEST)]
    for x in (loaded, systems.spotter(loaded))
  )
  assert spotted == usual


def test_cross_entropy_is_that_of_the_class_and_then_of_the_pdf_within_it():
  rng, classes = np.random.default_rng(0), np.array([0, 0, 1, 1, 1, 2], np.int32)
  pdfs, outputs = rng.integers(6, size=64), rng.normal(size=(64, 6)).astype(np.float32)
  encoder = neural.Encoder(np.zeros(1), np.ones(1), classes, np.ones(3))
  options = systems.DeepOptions(loss="cross_entropy")
  loss = examples.objective_for(encoder, [examples.Excerpt(0, pdfs, "")], options)
  counts, sharpness, steps = np.bincount(pdfs) + 1, examples._SHARPNESS, range(64)
  members, totals = np.eye(3)[classes], np.bincount(classes, counts)
  masses = np.exp(sharpness * outputs) * counts / totals[classes]
  within = masses / (masses @ members)[:, classes]
  of_class = special.softmax(np.log(masses @ members) / sharpness + np.log(totals), 1)
  expected = -np.log(of_class[steps, classes[pdfs]] * within[steps, pdfs]).mean()
  assert loss.of_outputs(*jax.device_put((outputs, pdfs))) == pytest.approx(
    expected, rel=1e-4
  )


def test_a_network_without_base_scores_learns_from_the_features_alone():
  model = train(dataclasses.replace(OPTIONS, base_scores=False, correction_weight=0.65))
  assert not model.correction.encoder.gains.any()
  assert errors(model) < errors(model.replace(correction=None))


def test_a_step_of_the_network_keeps_its_duration_at_another_frame_period():
  model = base().replace(feature_period=0.015)
  made = examples.Examples(model, DEV)
  batch = next(made.batches(made.excerpts, 64, np.random.default_rng(0)))
  made.close()
  assert made.encoder.stride == 2
  inputs = made.encoder.inputs(jax.device_put(batch.rows))
  assert inputs.shape == (64, made.encoder.input_size)
