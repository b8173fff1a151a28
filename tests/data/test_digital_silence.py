"""Zeros from editors and noise gates, and other audio that would mislead a model."""

import numpy as np
import pytest
import scipy.signal

from jaxsvm.data import digital_silence, store
from jaxsvm.data.corpus import read_corpus
from jaxsvm.data.speech import load_speech, without_padding
from jaxsvm.formats import audio
from jaxsvm.frontend import FrontEnd
from jaxsvm.systems import long_recordings
from tests import synthetic

RATE = synthetic.RATE
RANDOM = np.random.default_rng(0)
ROOM = scipy.signal.lfilter([0.002], [1, -0.8], RANDOM.normal(size=2 * RATE))
TONE = 0.3 * np.sin(np.arange(2 * RATE)) * (np.arange(2 * RATE) // 4000 == 1)
SPEECH = (ROOM + TONE).astype(np.float32)


@pytest.mark.parametrize(
  "silence",
  [np.zeros(4000), np.full(4000, 2.0**-12), RANDOM.integers(-1, 2, 4000) / 2**15],
)
def test_the_fill_has_the_spectrum_of_the_pauses(silence):
  parts = [silence, SPEECH[:9001], silence, SPEECH[9001:], silence, silence]
  samples = np.concatenate(parts, dtype=np.float32)
  filled, seconds = digital_silence.fill(samples, RATE)
  assert seconds == pytest.approx((0.5, 1), abs=0.001)
  np.testing.assert_array_equal(filled[4003:12998], SPEECH[3:8998])
  for noise in (filled[13001:17001], filled[-8000:]):
    ours, true = (scipy.signal.welch(x, nperseg=32)[1][1:-1] for x in (noise, ROOM))
    assert np.abs(10 * np.log10(ours / true)).max() < 3.5
  np.testing.assert_array_equal(digital_silence.fill(samples, RATE)[0], filled)


def test_other_audio_is_left_alone_and_a_tone_is_no_background():
  assert digital_silence.fill(SPEECH, RATE)[0] is SPEECH
  filled, _ = digital_silence.fill(TONE.astype("f"), RATE)
  assert 20 * np.log10(filled[:3000].std() / filled[4000:8000].std()) < -30


@pytest.mark.parametrize("normalisation", ["none", "utterance", "speaker"])
def test_zeros_at_the_ends_change_no_feature_and_are_cut_off(tmp_path, normalisation):
  audio.write_audio(tmp_path / "in/a.wav", SPEECH, RATE)
  audio.write_audio(tmp_path / "in/b.wav", np.pad(SPEECH, RATE), RATE)
  front_end = FrontEnd(RATE, normalisation=normalisation)
  for _ in range(2):  # The second reads the cache.
    plain, padded = load_speech(read_corpus(tmp_path / "in"), front_end, cache=tmp_path)
    assert store.sounding(padded.features) == (100, 298)
    inner = np.asarray(padded.features)[105:293], np.asarray(plain.features)[5:-5]
    np.testing.assert_allclose(*inner, atol=1e-3)
  assert len(without_padding([padded])[0].features) == 198 + 20
  (piece,) = long_recordings.cut(synthetic.word_model(), [padded])
  assert (piece.start, len(piece.recording.features)) == (97, 204)


def test_narrowband_audio_gets_advice(tmp_path, caplog):
  audio.write_audio(tmp_path / "a.wav", SPEECH, RATE)
  load_speech(read_corpus(tmp_path), FrontEnd(16000))
  assert "no sound above 4000 Hz" in caplog.text and "--sample_rate=8000" in caplog.text
