"""Whisper's encoder: its arithmetic, its files, and its windows."""

import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvm import frontend
from jaxsvm.data import encoder, reading
from jaxsvm.data.corpus import read_corpus
from jaxsvm.data.speech import load_speech
from jaxsvm.errors import InputError
from jaxsvm.formats import audio
from jaxsvm.formats.whisper import read_whisper
from tests import whispers

SAMPLES = whispers.chirps(0.4)  # 20 frames.
encode = jax.jit(frontend.encode, static_argnums=3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
  return whispers.write(tmp_path_factory.mktemp("encoder"))


@pytest.fixture
def float32_front_end(tmp_path, monkeypatch):
  monkeypatch.setattr(encoder, "_has_quick_bfloat16", lambda: False)
  return encoder.encoder_front_end(whispers.write(tmp_path / "encoder"))


def test_the_frames_are_those_of_plain_numpy(folder):
  first, second = whispers.oracle(whispers.tensors(), SAMPLES)
  found = encode(read_whisper(folder), SAMPLES, 20, (2, 1))
  np.testing.assert_allclose(found, np.c_[second, first], atol=1e-3)


def test_padding_in_a_batch_changes_nothing(folder):
  lengths, batch = np.array([20, 7]), np.full((2, 32 * 320), np.nan, np.float32)
  for row, length in zip(batch, lengths):
    row[: 320 * length] = SAMPLES[: 320 * length]
  batched = jax.jit(jax.vmap(frontend.encode, (None, 0, 0)))
  for found, length in zip(batched(read_whisper(folder), batch, lengths), lengths):
    wanted = whispers.oracle(whispers.tensors(), SAMPLES[: 320 * length])[-1]
    np.testing.assert_allclose(
      found, np.pad(wanted, ((0, 32 - length), (0, 0))), atol=1e-3
    )


def test_gradients_are_the_finite_differences_of_plain_numpy(folder):
  rng, weights = np.random.default_rng(0), whispers.tensors()
  samples, step = rng.normal(0, 0.1, (2, 6400)).astype("f")
  samples[2000:3000] = step[2000:3000] = 0  # Digital silence must not give NaN.
  probe = rng.normal(size=(15, whispers.WIDTH)).astype("f")

  def loss(whisper, samples):
    return (frontend.encode(whisper, samples, 15)[:15] * probe).sum()

  def slope(changed):
    up, down = (whispers.oracle(*changed(np.float64(h)))[-1] for h in (1e-6, -1e-6))
    return ((up - down) * probe).sum() / 2e-6

  of_weights, of_samples = jax.jit(jax.grad(loss, (0, 1)))(
    read_whisper(folder), samples
  )
  wanted = slope(lambda h: (weights, (samples + h * step.astype(float))[:4800]))
  np.testing.assert_allclose(of_samples @ step, wanted, rtol=1e-2)
  key = "model.encoder.conv2.bias"
  bias = weights[key].astype(float)
  wanted = slope(lambda h: (weights | {key: bias + h}, samples[:4800]))
  np.testing.assert_allclose(of_weights.second.bias.sum(), wanted, rtol=1e-2)


def test_whisper_tiny_gives_the_frames_of_transformers():
  try:
    whisper = read_whisper("openai/whisper-tiny")
  except InputError as error:
    if "the hub did not give it" not in str(error):
      raise
    pytest.skip("the Hugging Face hub cannot be reached")
  wanted = np.loadtxt(pathlib.Path(__file__).with_name("whisper_tiny.txt"))
  found = np.asarray(encode(whisper, whispers.chirps(2), 100, (2, 4)))
  np.testing.assert_allclose(found[::3, ::77], wanted, atol=2e-3)


@pytest.mark.parametrize(
  ("dtype", "shards"), [(np.float32, 3), (np.float16, 1), (jnp.bfloat16, 1)]
)
def test_weights_may_be_sharded_or_of_half_precision(tmp_path, dtype, shards):
  stored = {name: x.astype(dtype) for name, x in whispers.tensors().items()}
  whisper = read_whisper(whispers.write(tmp_path, stored, shards))
  wanted = whispers.oracle({x: y.astype(float) for x, y in stored.items()}, SAMPLES)
  found = encode(whisper, SAMPLES, 20, (2, 1))
  np.testing.assert_allclose(found, np.hstack(wanted[::-1]), atol=1e-3)


def test_the_front_end_is_near_float32_on_any_cpu_and_survives_pickling(folder):
  front_end = pickle.loads(pickle.dumps(encoder.encoder_front_end(folder)))
  (found,) = front_end.extract([SAMPLES])
  heard = np.pad(SAMPLES[160:], (0, 160 + 8 * 320))
  wanted = whispers.oracle(whispers.tensors(), heard)[-1][:20]
  np.testing.assert_allclose(found, wanted, atol=0.05)


@pytest.mark.parametrize("frames", [1, 92, 93, 1000, 1001])
def test_windows_keep_each_frame_once_and_give_it_context(frames):
  windows = list(encoder._windows(0, frames, 92))
  assert [t for x in windows for t in range(x.first, x.last)] == list(range(frames))
  assert all(x.end - x.start <= 92 for x in windows)
  assert all(x.end > x.last for x in windows[:-1])
  assert all(x.start < x.first for x in windows[1:])


def test_a_long_recording_has_the_frames_of_its_windows(float32_front_end):
  samples = np.random.default_rng(0).normal(0, 0.1, 200 * 320 + 170).astype("f")
  found, empty = float32_front_end.extract([samples, samples[:100]])
  assert (len(found), len(empty)) == (200, 0)
  for _, start, first, last, end in encoder._windows(0, 200, whispers.POSITIONS - 8):
    heard = np.pad(samples[160:][320 * start : 320 * end], (0, 8 * 320))
    wanted = whispers.oracle(whispers.tensors(), heard)[-1][first - start :]
    np.testing.assert_allclose(found[first:last], wanted[: last - first], atol=1e-3)


def test_a_file_that_is_read_in_spans_keeps_its_times(
  float32_front_end, tmp_path, monkeypatch
):
  samples = np.random.default_rng(0).normal(0, 0.003, 200 * 320).astype("f")
  samples[150 * 320 : 160 * 320] += 0.5 * np.sin(np.arange(3200))
  audio.write_audio(tmp_path / "data/long.wav", samples, 16000)
  corpus = read_corpus(tmp_path / "data", needs_words=False)
  (whole,) = load_speech(corpus, float32_front_end)
  monkeypatch.setattr(reading, "long_extent", lambda _: (4.0, 16000))
  monkeypatch.setattr(reading, "_SPAN_FRAMES", 50)
  monkeypatch.setattr(reading, "_CONTEXT_FRAMES", 5)
  (spans,) = load_speech(corpus, float32_front_end, cache=tmp_path / "cache")
  monkeypatch.delattr(encoder.EncoderFrontEnd, "extract")
  (cached,) = load_speech(corpus, float32_front_end, cache=tmp_path / "cache")
  np.testing.assert_array_equal(cached.features, spans.features)
  assert spans.features.shape == whole.features.shape
  near = (np.asarray(x.features)[145:165] for x in (spans, whole))
  np.testing.assert_allclose(*near, atol=0.3)
