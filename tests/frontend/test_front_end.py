"""The front end against a frame-by-frame ETSI reference, and its laws."""

import dataclasses
import json

import jax
import numpy as np
import pytest

from jaxsvm import frontend
from jaxsvm.errors import InputError
from jaxsvm.frontend import FrontEnd, cepstra, extract

HTK, ETSI = FrontEnd(8000), FrontEnd(8000, "etsi")
NORMALISED = FrontEnd(
  8000,
  energy=True,
  normalise_energy=True,
  normalisation="utterance",
  remove_offset=True,
)


def sound(count, seed=0):
  random = np.random.default_rng(seed)
  envelope = 0.05 * (1.1 + np.sin(np.arange(count) / 300))
  return np.float32(0.02 + envelope * random.normal(size=count))


def etsi_reference(samples):
  """Clause 4.2 of ES 201 108 at 8 kHz, a sample and a bin at a time."""
  x, y = [0, *np.float64(samples) * 32768], [0]
  for n in range(1, len(x)):
    y.append(x[n] - x[n - 1] + 0.999 * y[-1])
  y = np.array(y)
  mels = np.linspace(*2595 * np.log10(1 + np.array([64, 4000]) / 700), 25)
  corners = np.round(700 * (10 ** (mels / 2595) - 1) / 8000 * 256).astype(int)
  for start in range(1, len(y) - 199, 80):
    frame = y[start : start + 200]
    emphasised = frame - 0.97 * y[start - 1 : start + 199]
    window = 0.54 - 0.46 * np.cos(2 * np.pi * np.arange(200) / 199)
    bins = np.abs(np.fft.fft(emphasised * window, 256))
    logs = np.log(
      [
        sum(bins[i] * (i - low + 1) / (top - low + 1) for i in range(low, top + 1))
        + sum(
          bins[i] * (1 - (i - top) / (end - top + 1)) for i in range(top + 1, end + 1)
        )
        for low, top, end in zip(corners, corners[1:], corners[2:])
      ]
    )
    c = [logs @ np.cos(np.pi * i / 23 * (np.arange(1, 24) - 0.5)) for i in range(13)]
    yield [*c[1:], c[0], np.log(frame @ frame)]


def test_etsi_follows_the_standard():
  samples = sound(3000)
  (got,) = extract(FrontEnd(8000, "etsi", energy=True, deltas=0), [samples])
  np.testing.assert_allclose(got, list(etsi_reference(samples)), atol=1e-3)


@pytest.mark.parametrize("kilohertz", [8, 16])
def test_etsi_matches_the_standards_own_test_vectors(shared, kilohertz):
  stem = shared / "formats" / "etsi" / f"instchk_{kilohertz}kHz"
  samples = np.fromfile(stem.with_suffix(".raw"), ">i2") / np.float32(32768)
  # An HTK file: after its header, c1 to c12, c0 and the log energy of each frame.
  expected = np.fromfile(stem.with_suffix(".fea"), ">f4", offset=12).reshape(-1, 14)
  front_end = FrontEnd(1000 * kilohertz, "etsi", energy=True, deltas=0)
  (features,) = extract(front_end, [samples])
  np.testing.assert_allclose(features, expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("front_end", [HTK, ETSI, NORMALISED])
def test_a_batch_padded_with_nan_equals_extract(front_end):
  lengths = np.array([2000, 1234, 200, 199, 0])
  padded = np.where(np.arange(2000) < lengths[:, None], sound(2000), np.nan)
  batch = jax.jit(jax.vmap(lambda *x: frontend.features(front_end, *x)))(
    padded, lengths
  )
  alone = extract(front_end, [sound(2000)[:length] for length in lengths])
  assert (
    [len(x) for x in alone] == [*front_end.frame_count(lengths)] == [23, 13, 1, 0, 0]
  )
  for got, expected in zip(np.asarray(batch), alone):
    assert expected.shape[1] == front_end.dimension and expected.dtype == np.float32
    np.testing.assert_allclose(got[: len(expected)], expected, atol=1e-3)
    assert not got[len(expected) :].any()


@pytest.mark.parametrize("front_end", [ETSI, NORMALISED])
def test_digital_silence_has_finite_features_and_gradients(front_end):
  def total(samples):
    return (frontend.features(front_end, samples, 400) ** 2).sum()

  samples = np.where(np.arange(500) < 400, 0, np.nan)
  value, gradient = jax.jit(jax.value_and_grad(total))(samples)
  assert np.isfinite(value) and np.isfinite(gradient).all()


def test_many_lengths_in_any_order_give_the_same_bits_from_one_compilation():
  waveforms = [sound(100 + 37 * n, n) for n in range(150)]
  before = cepstra._compiled_statics._cache_size()
  forwards, backwards = extract(HTK, waveforms), extract(HTK, waveforms[::-1])
  assert cepstra._compiled_statics._cache_size() <= before + 1
  for one, other in zip(forwards, backwards[::-1], strict=True):
    np.testing.assert_array_equal(one, other)
  assert extract(HTK, []) == []


@pytest.mark.parametrize("front_end", [HTK, ETSI, FrontEnd(8000, shift_seconds=0.1)])
def test_a_long_waveform_has_no_seams(front_end, monkeypatch):
  (whole,) = extract(front_end, [sound(50_000)])
  monkeypatch.setattr(cepstra, "_PIECE_SAMPLES", 333)
  np.testing.assert_array_equal(extract(front_end, [sound(50_000)])[0], whole)


def test_integers_are_16_bit_samples_and_nan_stays_in_its_waveform(unchecked_shapes):
  integers = np.int16(sound(900) * 32768)
  spoilt, *same = extract(HTK, [np.full(900, np.nan), integers, integers / 32768])
  assert np.isnan(spoilt).all() and np.isfinite(same).all()
  np.testing.assert_array_equal(*same)
  with pytest.raises(InputError, match=r"waveform 0: .*\(900, 2\)"):
    extract(HTK, [np.zeros((900, 2))])


def test_deltas_of_a_parabola_are_its_derivatives():
  times = np.arange(20.0)[:, None]
  got = frontend.add_deltas(times**2, 20, window=3, acceleration_window=1)
  np.testing.assert_allclose(got[4:-4], np.c_[times**2, 2 * times, 0 * times + 2][4:-4])


def test_normalisation_centres_the_statics_and_energy_peaks_at_one():
  (got,) = extract(NORMALISED, [sound(3000)])
  np.testing.assert_allclose(got[:, :13].mean(0), 0, atol=1e-4)
  assert got[:, 13].max() == 1
  raw = extract(HTK, [sound(3000), sound(900, 1) / 9])
  centred, raw = np.vstack(frontend.normalise_speaker(HTK, raw)), np.vstack(raw)
  np.testing.assert_allclose(centred[:, :13], (raw - raw.mean(0))[:, :13], atol=1e-4)
  np.testing.assert_array_equal(centred[:, 13:], raw[:, 13:])


@pytest.mark.parametrize("front_end", [HTK, ETSI, FrontEnd(8000, power=True)])
def test_the_cepstral_transform_maps_log_magnitudes_to_the_statics(front_end):
  matrix, inverse = frontend.cepstral_transform(front_end)
  (logs,) = extract(dataclasses.replace(front_end, fbank=True, deltas=0), [sound(900)])
  logs = logs / 2 if front_end.power else logs
  statics = extract(front_end, [sound(900)])[0][:, :13]
  np.testing.assert_allclose(logs @ matrix.T, statics, atol=1e-3)
  np.testing.assert_allclose(matrix @ inverse, np.eye(13), atol=1e-10)


@pytest.mark.parametrize(
  ("setting", "reason"),
  [
    ({"normalisation": "speaker"}, "speaker mean normalisation"),
    ({"energy": True}, "log energy"),
    ({"c0": False}, "without c0"),
    ({"lifter": 2}, "erases"),
  ],
)
def test_vts_refuses_other_features_with_the_reason(setting, reason):
  with pytest.raises(InputError, match=reason):
    frontend.cepstral_transform(FrontEnd(**setting))


@pytest.mark.parametrize(
  ("name", "value"),
  [
    *[("style", "kaldi"), ("sample_rate", 0), ("sample_rate", "8000"), ("deltas", 4)],
    *[("window_seconds", 25), ("shift_seconds", float("nan")), ("high_hz", 9000)],
    *[("cepstra", 23), ("channels", 2.5), ("normalisation", True), ("low_hz", -1)],
  ],
)
def test_a_bad_setting_is_named(name, value):
  with pytest.raises(InputError, match=f"{name} must"):
    FrontEnd(**{name: value})


def test_settings_survive_json():
  front_end = FrontEnd(np.int64(8000), low_hz=np.float32(64))
  copy = FrontEnd(**json.loads(json.dumps(dataclasses.asdict(front_end))))
  assert {copy} == {front_end}
  assert (copy.dimension, copy.htk_kind, copy.frame_seconds) == (39, "MFCC_0_D_A", 0.01)
