import numpy as np
import pytest
import soundfile

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats import audio


def tone(rate, hertz=440):
  return 0.5 * np.sin(2 * np.pi * hertz * np.arange(rate) / rate)


@pytest.mark.parametrize(
  ("kind", "subtype", "tolerance"),
  [
    ("WAV", "PCM_U8", 1e-2),
    ("WAV", "PCM_24", 1e-6),
    ("WAV", "PCM_32", 1e-6),
    ("WAV", "FLOAT", 1e-6),
    ("WAV", "ULAW", 1e-2),
    ("NIST", "PCM_16", 1e-4),
    ("FLAC", "PCM_16", 1e-4),
    ("OGG", "VORBIS", 2e-2),
    ("MP3", "MPEG_LAYER_III", 2e-2),
  ],
)
def test_stereo_of_any_format_is_found_by_content(tmp_path, kind, subtype, tolerance):
  stereo = np.outer(tone(16000), [1.5, 0.5])
  soundfile.write(tmp_path / "a.wav", stereo, 16000, subtype, format=kind)
  samples, rate = audio.read_audio(tmp_path / "a.wav")
  assert (rate, samples.dtype) == (16000, np.float32)
  assert np.abs(samples - tone(16000)).mean() < tolerance


def test_segments(tmp_path):
  audio.write_audio(path := tmp_path / "a.flac", tone(8000), 8000)
  whole, _ = audio.read_audio(path)
  np.testing.assert_array_equal(audio.read_audio(path, 0.25, 0.5)[0], whole[2000:4000])
  np.testing.assert_array_equal(audio.read_audio(path, 0.5, 1.01)[0], whole[4000:])
  for span in [(0.5, 0.2), (-1, 1), (1.1, None), (0, 9)]:
    with pytest.raises(InputError, match="lasts 1 s"):
      audio.read_audio(path, *span)


def test_sixteen_bit_samples_survive_exactly(tmp_path):
  samples = np.arange(-(2**15), 2**15) / 2**15
  audio.write_audio(tmp_path / "a.wav", samples, 8000)
  np.testing.assert_array_equal(audio.read_audio(tmp_path / "a.wav")[0], samples)


def test_loud_signals_are_scaled_not_wrapped(tmp_path):
  audio.write_audio(tmp_path / "a.wav", np.array([4.0, -2.0, 1.0]), 8000)
  soundfile.write(tmp_path / "b.wav", [4.0, -2.0, 1.0], 8000, "FLOAT")
  for name in ("a.wav", "b.wav"):
    samples, _ = audio.read_audio(tmp_path / name)
    np.testing.assert_allclose(samples, [1, -0.5, 0.25], atol=1e-4)


@pytest.mark.parametrize("ending", [".wav", ".sph", ".flac", ".aiff"])
def test_truncated_files_are_refused(tmp_path, ending):
  audio.write_audio(path := tmp_path / f"a{ending}", tone(16000), 16000)
  path.write_bytes(path.read_bytes()[:-3000])
  with pytest.raises(InputError, match=r"a\.\w+: (truncated|not audio, or damaged)"):
    audio.read_audio(path)


def test_wav_written_to_a_pipe_has_no_true_size(tmp_path):
  audio.write_audio(path := tmp_path / "a.wav", tone(8000), 8000)
  content = path.read_bytes()
  path.write_bytes(content[:40] + b"\xff" * 4 + content[44:])
  assert len(audio.read_audio(path)[0]) == 8000


@pytest.mark.parametrize(
  ("content", "cause"),
  [
    (b"", "empty"),
    (b"just some text" * 9, "not audio"),
    (b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\n", "shorten"),
  ],
)
def test_bad_files(tmp_path, content, cause):
  (tmp_path / "a.wav").write_bytes(content)
  with pytest.raises(InputError, match=cause):
    audio.read_audio(tmp_path / "a.wav")


def test_nan_and_overlong_audio(tmp_path, monkeypatch):
  soundfile.write(path := tmp_path / "a.wav", [0, np.nan], 8000, "FLOAT")
  with pytest.raises(InputError, match="NaN"):
    audio.read_audio(path)
  monkeypatch.setattr(limits, "MAX_AUDIO_SAMPLES", 1)
  with pytest.raises(InputError, match="past the limit"):
    audio.read_audio(path)


@pytest.mark.parametrize(("rate", "new_rate"), [(44100, 8000), (8000, 16000)])
def test_resampling_keeps_the_band_and_adds_no_alias(rate, new_rate):
  signal = tone(rate, 3500) + (tone(rate, 4500) if rate > 9000 else 0)
  result = audio.resample(signal, rate, new_rate)
  assert result.dtype == np.float32
  np.testing.assert_allclose(
    result[200:-200], tone(new_rate, 3500)[200:-200], atol=1e-3
  )


def test_real_sphere_files(shared):
  def integers(name, **options):
    return audio.read_audio(shared / "formats/sphere" / name, **options)[0] * 2**15

  assert integers("libsndfile_an4_pcm_be.sph").sum() == 222228
  assert integers("libsndfile_an4_ulaw.sph").sum() == 222200
  second = integers("lhotse_stereo_pcm.sph", channel=1)
  np.testing.assert_array_equal(second, np.arange(16000, 24000))
