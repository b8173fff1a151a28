"""A user's own front end and network, and features of another frame period."""

import dataclasses
import pickle
import re
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvm import frontend, systems
from jaxsvm.cli.main import run
from jaxsvm.data.augmentation import Augmentation
from jaxsvm.data.corpus import read_corpus
from jaxsvm.data.speech import load_speech
from jaxsvm.errors import InputError
from jaxsvm.formats.grammars import read_grammar
from jaxsvm.formats.htk_parameters import read_parameters, write_parameters
from jaxsvm.systems import htk, networks, tuning
from tests import synthetic
from tests.models.add import FOLDER

SMALL = ["--method=ml", "--states=3", "--mixtures=2", "--iterations=2"]


def write_features(folder, period):
  """The synthetic corpus as HTK files of a period or, without one, as NumPy files."""
  folder.mkdir()
  rows = ["path,text,speaker"]
  for name, features, words, speaker, *_ in synthetic.speech(60):
    path = folder / f"{name}.{'htk' if period else 'npy'}"
    write_parameters(path, features, period) if period else np.save(path, features)
    rows.append(f"{path.name},{' '.join(words)},{speaker}")
  (folder / "data.csv").write_text("\n".join(rows))
  return f"--data={folder}/data.csv"


def times(command, data, model, output):
  assert run([command, data, f"--model={model}", f"--output={output}"]) == 0
  return np.array(
    [line.split()[2:4] for line in output.read_text().splitlines()], float
  )


@pytest.mark.parametrize("command", ["decode", "align"])
def test_times_follow_the_period_of_feature_files(command, tmp_path):
  systems.save_model(model := tmp_path / "model", synthetic.word_model())
  usual, slow = (
    times(command, write_features(tmp_path / str(x), x), model, tmp_path / "out.ctm")
    for x in (0.01, 0.02)
  )
  np.testing.assert_allclose(slow, 2 * usual, atol=1e-6)


@pytest.mark.parametrize(
  ("period", "flags"), [(0.02, []), (None, ["--frame_seconds=0.02"])]
)
def test_a_model_stores_its_frame_period(period, flags, tmp_path):
  data = write_features(tmp_path / "data", period)
  assert (
    run(["train", data, f"--model={tmp_path}/m", "--nocalibrate", *SMALL, *flags]) == 0
  )
  assert systems.load_model(tmp_path / "m").frame_seconds == 0.02
  htk.export_model(tmp_path / "htk", systems.load_model(tmp_path / "m"))
  assert htk.import_model(tmp_path / "htk").frame_seconds == 0.02


def test_feature_files_do_not_change_the_period_of_a_models_audio(tmp_path, caplog):
  front_end = frontend.FrontEnd(8000, cepstra=2, deltas=0)
  data = write_features(tmp_path / "data", 0.02).removeprefix("--data=")
  speech = load_speech(read_corpus(data), None)
  init = synthetic.word_model().replace(front_end=front_end)
  model = systems.train(speech, "ml", init=init, dev=speech[:8], calibrate=False)
  assert "come every 20 ms" in caplog.text and model.frame_seconds == 0.01


def test_copied_features_keep_their_period(tmp_path):
  data = write_features(tmp_path / "data", 0.02)
  assert run(["features", data, f"--output={tmp_path}/out"]) == 0
  assert read_parameters(tmp_path / "out" / "u0-0.htk").period == 0.02


class ToneEnergies:
  """A front end with the protocol's four members, and no others."""

  sample_rate, dimension, frame_seconds = synthetic.RATE, 3, 0.0125

  def extract(self, waveforms):
    waves = np.exp(2j * np.pi * np.outer(np.arange(100), [500, 1200, 2600]) / 8000)
    frames = [x[: len(x) // 100 * 100].reshape(-1, 100) for x in waveforms]
    return [np.log(1 + np.abs(x @ waves)) for x in frames]


def test_a_front_end_of_ones_own_trains_and_decodes(tmp_path):
  front_end = ToneEnergies()
  speech = load_speech(read_corpus(synthetic.write_corpus(tmp_path, 60)), front_end)
  given = {"front_end": front_end, "augmentation": Augmentation(copies=1)}
  model = systems.train(
    speech[10:], "ml", synthetic.OPTIONS, checkpoint_folder=tmp_path / "stages", **given
  )
  decoded = systems.recognise(model, speech[:10], confidences=True)
  assert tuning.decoded_errors(model, speech[:10], decoded).sum() <= 3  # Of about 20.
  for result in decoded:  # Each starts with 45 ms of silence.
    assert systems.timed_words(model, result.segments)[0].start == pytest.approx(
      0.045, abs=0.02
    )
  with pytest.raises(InputError, match="cannot hold a front end of your own"):
    systems.save_model(tmp_path / "model", model)
  systems.save_model(tmp_path / "model", model.replace(front_end=None))
  assert systems.load_model(tmp_path / "model").frame_seconds == 0.0125
  with pytest.raises(InputError, match="VTS needs a cepstral transform"):
    systems.train(speech, "ml", init=model, vts=True)


def test_the_usual_front_end_follows_the_protocol():
  front_end, waveform = frontend.FrontEnd(8000), np.sin(np.arange(800.0))
  np.testing.assert_array_equal(
    front_end.extract([waveform])[0], frontend.extract(front_end, [waveform])[0]
  )


def two_layers(key, inputs, outputs):
  weights = jax.random.normal(key, (inputs, 8)) / 4, jnp.zeros((8, outputs))
  return jax.tree_util.Partial(lambda w, x: jnp.tanh(x @ w[0]) @ w[1], weights)


def test_a_registered_network_is_saved_as_a_name_and_weights(tmp_path, monkeypatch):
  monkeypatch.setattr(networks, "_REGISTERED", {})
  systems.register_network("two layers", two_layers)
  options = systems.DeepOptions(
    network=two_layers, loss="cross_entropy", steps=20, correction_weight=0.5
  )
  speech = synthetic.speech(60)
  given = {"init": synthetic.word_model(), "dev": speech[:8], "calibrate": False}
  model = systems.train(speech, "deep", options, **given)
  assert np.abs(model.correction.network.weights[1]).max() > 0
  systems.save_model(path := tmp_path / "model", model)
  assert __name__ not in zipfile.ZipFile(path).read("header.json").decode()
  decoded = systems.recognise(systems.load_model(path), speech[:8])
  assert decoded == systems.recognise(model, speech[:8])
  assert decoded != systems.recognise(model.without_network(), speech[:8])

  systems.register_network("two layers", lambda key, x, y: two_layers(key, x + 1, y))
  with pytest.raises(InputError, match="its network does not fit it"):
    systems.load_model(path)
  monkeypatch.setattr(networks, "_REGISTERED", {})
  with pytest.raises(InputError, match=f"{re.escape(str(path))}: .*register_network"):
    systems.load_model(path)


def test_the_released_fields_are_views_of_the_scorers_layers():
  deep = systems.load_model(FOLDER / "v2-deep.model")
  assert deep.scorer.hidden_width == 16 and deep.scorer.generative.is_gaussian
  for plain in (
    deep.replace(correction=None),
    dataclasses.replace(deep, correction=None),
  ):
    assert plain.scorer.is_gaussian and plain.correction is None
  assert dataclasses.replace(deep, method="other").layers == deep.layers
  assert plain.replace(correction=deep.correction).correction is deep.correction
  assert pickle.loads(pickle.dumps(deep)).scorer.hidden_width == 16
  mine = deep.replace(emissions=(emissions := object()))
  assert mine.emissions is emissions and mine.correction is deep.correction
  assert mine.replace(emissions=None).layers == deep.layers


def test_what_a_file_cannot_hold_is_refused_by_name(tmp_path):
  (tmp_path / "g.jsgf").write_text("#JSGF V1.0; grammar g; public <s> = ab ba;")
  model = synthetic.word_model().with_word_network(read_grammar(tmp_path / "g.jsgf"))
  with pytest.raises(InputError, match="model: a model file cannot hold a grammar"):
    systems.save_model(tmp_path / "model", model)
  with pytest.raises(InputError, match="cannot hold a spotter's filler"):
    systems.save_model(tmp_path / "model", systems.spotter(synthetic.word_model()))
  assert not (tmp_path / "model").exists()
