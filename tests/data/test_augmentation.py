import numpy as np
import pytest

from jaxsvm.data import augmentation, mixing, splits, store
from jaxsvm.data.augmentation import Augmentation, Variation, make_copies
from jaxsvm.data.corpus import read_corpus
from jaxsvm.data.speech import load_speech
from jaxsvm.errors import InputError
from jaxsvm.formats.audio import write_audio
from jaxsvm.frontend import FrontEnd
from tests import synthetic

RATE, FRONT_END = synthetic.RATE, FrontEnd(synthetic.RATE)
TONE = np.sin(2 * np.pi * 1000 * np.arange(RATE) / RATE).astype(np.float32)


@pytest.fixture
def speech(tmp_path):
  return load_speech(read_corpus(synthetic.write_corpus(tmp_path, 16)), FRONT_END)


def same(first, second):
  return all(np.array_equal(x.features, y.features) for x, y in zip(first, second))


@pytest.mark.parametrize("speed", [0.88, 1.0, 1.12])
def test_a_tone_changes_in_pitch_length_and_level_as_asked(speed):
  changed = augmentation.filtered(TONE, RATE, np.full(6, 6.0), speed)
  assert len(changed) == pytest.approx(RATE / speed, rel=0.01)
  peak = np.abs(np.fft.rfft(changed)).argmax() * RATE / len(changed)
  assert peak == pytest.approx(1000 * speed, rel=0.01)
  assert 20 * np.log10(changed.std() / TONE.std()) == pytest.approx(6, abs=0.1)


def test_every_kind_of_noise_is_mixed_at_its_snr():
  random = np.random.default_rng(0)
  hiss = random.normal(size=300).astype(np.float32)
  for _ in range(20):
    noise = augmentation.random_noise(random, RATE, RATE, [hiss], [TONE, hiss])
    noise = mixing.noise_gain(TONE, noise, RATE, 10) * noise
    power = np.abs(np.fft.rfft(noise)[100:]) ** 2 * 2 / RATE**2
    assert 10 * np.log10(0.5 / power.sum()) == pytest.approx(10, abs=1)


def test_copies_follow_the_seed_alone_in_memory_or_on_disk(speech, monkeypatch):
  first = make_copies(speech, FRONT_END, 2)
  assert [splits.original(x.id) for x in first] == [x.id for x in speech] * 2
  assert not same(first[:16], first[16:]) and not same(first, speech)
  assert not same(first, make_copies(speech, FRONT_END, 2, Augmentation(seed=1)))
  monkeypatch.setattr(store, "MEMORY_BYTES", 0)
  assert same(first, make_copies(speech, FRONT_END, 2))


def test_a_copy_without_variation_is_its_original(speech):
  copies = make_copies(speech, FRONT_END, 1, variation=Variation(0, 0, 0, noisy=0))
  for copy, original in zip(copies, speech, strict=True):
    np.testing.assert_allclose(copy.features, original.features, atol=0.05)


def test_folds_keep_copies_with_their_originals(speech):
  for parts in splits.folds([*speech, *make_copies(speech, FRONT_END, 2)], 3):
    train, test = ({splits.original(x.speaker) for x in part} for part in parts)
    assert train and test and not train & test


def test_bad_noises_are_named(speech, tmp_path):
  (tmp_path / "empty").mkdir()
  with pytest.raises(InputError, match="empty: holds no recordings"):
    Augmentation((str(tmp_path / "empty"),))
  write_audio(tmp_path / "zeros.wav", 0 * TONE, RATE)
  with pytest.raises(InputError, match=r"zeros\.wav: is silent"):
    make_copies(speech, FRONT_END, 1, Augmentation((str(tmp_path / "zeros.wav"),)))


def test_a_recording_whose_audio_is_gone_gets_no_copy(speech, tmp_path):
  (tmp_path / "u0.wav").unlink()
  copies = make_copies(speech, FRONT_END, 1)
  assert [splits.original(x.id) for x in copies] == [x.id for x in speech[1:]]
