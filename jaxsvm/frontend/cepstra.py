"""The cepstral front end: its settings, and the steps from a waveform to features.

The steps are those of Young et al., "The HTK Book", chapter 5, and of ETSI ES 201 108,
clause 4.2. Neither style dithers: logarithms are floored instead.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from jaxsvm.arrays import matmul
from jaxsvm.errors import InputError
from jaxsvm.frontend import frames
from jaxsvm.frontend.frames import FeatureExtractor, Features, Length

STYLES = ("htk", "etsi")
NORMALISATIONS = ("none", "utterance", "speaker")
MAX_WINDOW_SAMPLES = 16384
MAX_DELTA_WINDOW = 100
_DEFAULT_LOW_HZ = {"htk": 0.0, "etsi": 64.0}
_DEFAULT_LIFTER = {"htk": 22, "etsi": 0}
_ROUNDING = 1e-6  # Keeps a product such as 0.01 * 8000 from truncating to 79.
_MEL_KNEE_HZ = 700.0
FULL_SCALE = 32768.0  # Both styles are defined on 16-bit sample values.
OFFSET_POLE = 0.999
_PIECE_SAMPLES = 1 << 20
_LOG_FLOOR = {"htk": 1.0, "etsi": math.exp(-50)}


@dataclasses.dataclass(frozen=True)
class FrontEnd:
  """How features are made. The defaults give HTK's 39-dimensional MFCC_0_D_A.

  It is hashable, so it can be a static argument of `jax.jit`, and
  `FrontEnd(**dataclasses.asdict(front_end))` survives JSON. A frame holds c1 to cN (or
  the log filterbank), c0, log energy, and then each order of their deltas.

  Attributes:
    sample_rate: The rate of the waveform, in Hz.
    style: "htk", or "etsi" for the front end of ETSI ES 201 108.
    window_seconds: Length of a frame.
    shift_seconds: Time from one frame to the next.
    preemphasis: The k of s[n] - k s[n - 1].
    hamming: A Hamming window, or else a rectangular one.
    remove_offset: Subtracts each frame's mean sample first.
    power: Filters the power spectrum, or else the magnitudes.
    channels: Mel filters.
    low_hz: Lower edge of the filterbank; None is 0 for "htk" and 64 for "etsi".
    high_hz: Upper edge; None is half the sample rate.
    fbank: Keeps the log filterbank instead of taking cepstra.
    cepstra: Coefficients, not counting c0.
    lifter: Sinusoidal lifter, 0 for none; None is 22 for "htk" and 0 for "etsi".
    c0: Appends the zeroth cepstrum. Ignored with `fbank`.
    energy: Appends log energy.
    raw_energy: Measures it before pre-emphasis and windowing.
    normalise_energy: Rescales log energy so that an utterance peaks at 1.
    energy_scale: The slope of that rescaling.
    energy_range_db: How far below the peak that rescaling puts its floor.
    deltas: Orders of differences: 1 adds deltas, 2 accelerations, 3 third ones.
    delta_window: Frames on each side in the regression for deltas.
    acceleration_window: Frames on each side for the higher orders.
    normalisation: Removes the static mean of each "utterance" or "speaker", or "none".
    nominal_rate: The rate that frames and filters are computed for, if not the true
      one: HCopy's SOURCERATE = 227 takes 44.1 kHz audio for 44052.9 Hz.
  """

  sample_rate: int = 16000
  style: str = "htk"
  window_seconds: float = 0.025
  shift_seconds: float = 0.01
  preemphasis: float = 0.97
  hamming: bool = True
  remove_offset: bool = False
  power: bool = False
  channels: int = 23
  low_hz: float | None = None
  high_hz: float | None = None
  fbank: bool = False
  cepstra: int = 12
  lifter: int | None = None
  c0: bool = True
  energy: bool = False
  raw_energy: bool = True
  normalise_energy: bool = False
  energy_scale: float = 0.1
  energy_range_db: float = 50.0
  deltas: int = 2
  delta_window: int = 2
  acceleration_window: int = 2
  normalisation: str = "none"
  nominal_rate: float | None = None

  def __post_init__(self) -> None:
    for field in dataclasses.fields(self):
      value = _plain(field, getattr(self, field.name))
      object.__setattr__(self, field.name, value)
    for name, holds, requirement in self._requirements():
      if not holds:
        value = getattr(self, name)
        raise InputError(f"front end: {name} must {requirement}, not {value!r}")

  def _requirements(self) -> Iterator[tuple[str, bool, str]]:
    """Yields each rule only after those that it relies on."""
    yield "style", self.style in STYLES, f"be one of {', '.join(STYLES)}"
    yield (
      "normalisation",
      self.normalisation in NORMALISATIONS,
      f"be one of {', '.join(NORMALISATIONS)}",
    )
    yield "sample_rate", self.sample_rate > 0, "be positive"
    is_near = abs(self.analysis_rate / self.sample_rate - 1) < 0.1
    yield "nominal_rate", is_near, "be within a tenth of the sample rate"
    yield (
      "window_seconds",
      2 <= self.window_samples <= MAX_WINDOW_SAMPLES,
      f"span 2 to {MAX_WINDOW_SAMPLES} samples",
    )
    yield "shift_seconds", self.shift_samples >= 1, "span a sample or more"
    yield "preemphasis", 0 <= self.preemphasis <= 1, "lie between 0 and 1"
    (low, high), nyquist = self.band, max(self.sample_rate, self.analysis_rate) / 2
    yield "high_hz", 0 < high <= nyquist, f"lie between 0 and {nyquist:g}"
    yield "low_hz", 0 <= low < high, f"lie between 0 and {high:g}"
    bins = self.fft_size // 2
    yield "channels", 2 <= self.channels <= bins, f"lie between 2 and {bins}"
    yield (
      "cepstra",
      self.fbank or 0 < self.cepstra < self.channels,
      f"lie between 1 and {self.channels - 1}",
    )
    yield "lifter", self.lifter_length >= 0, "be 0 or more"
    yield "deltas", 0 <= self.deltas <= 3, "lie between 0 and 3"
    for name in ("delta_window", "acceleration_window"):
      holds = 1 <= getattr(self, name) <= MAX_DELTA_WINDOW
      yield name, holds, f"lie between 1 and {MAX_DELTA_WINDOW}"

  @property
  def analysis_rate(self) -> float:
    return self.sample_rate if self.nominal_rate is None else self.nominal_rate

  @property
  def window_samples(self) -> int:
    return int(self.window_seconds * self.analysis_rate + _ROUNDING)

  @property
  def shift_samples(self) -> int:
    return int(self.shift_seconds * self.analysis_rate + _ROUNDING)

  @property
  def fft_size(self) -> int:
    return 1 << (self.window_samples - 1).bit_length()

  @property
  def band(self) -> tuple[float, float]:
    """The edges of the filterbank, in Hz."""
    low = _DEFAULT_LOW_HZ[self.style] if self.low_hz is None else self.low_hz
    return low, self.analysis_rate / 2 if self.high_hz is None else self.high_hz

  @property
  def lifter_length(self) -> int:
    return _DEFAULT_LIFTER[self.style] if self.lifter is None else self.lifter

  @property
  def spectral_dimension(self) -> int:
    """Static coefficients other than log energy."""
    return self.channels if self.fbank else self.cepstra + self.c0

  @property
  def static_dimension(self) -> int:
    return self.spectral_dimension + self.energy

  @property
  def dimension(self) -> int:
    return self.static_dimension * (1 + self.deltas)

  @property
  def frame_seconds(self) -> float:
    """The time between frames, which is a whole number of samples."""
    return self.shift_samples / self.sample_rate

  @property
  def first_centre(self) -> float:
    """The time of the middle of the first frame."""
    return self.window_samples / self.sample_rate / 2

  @property
  def htk_kind(self) -> str:
    """HTK's name for these features, such as "MFCC_0_D_A"."""
    qualifiers = {
      "_0": self.c0 and not self.fbank,
      "_E": self.energy,
      "_D": self.deltas >= 1,
      "_A": self.deltas >= 2,
      "_T": self.deltas >= 3,
      "_Z": self.normalisation != "none",
    }
    base = "FBANK" if self.fbank else "MFCC"
    return base + "".join(name for name, present in qualifiers.items() if present)

  def extract(
    self, waveforms: Sequence[Real[np.ndarray, " _sample"]]
  ) -> list[Float[np.ndarray, "_time dim"]]:
    """Returns the float32 features of each waveform, whatever the others are.

    A waveform shorter than a window gives no frames, and NaN samples spoil only their
    own waveform. Normalisation by "speaker" is left to `normalise_speaker`. Working
    memory is a small multiple of the result.

    Args:
      waveforms: At the sample rate; floats in [-1, 1], or integers on the 16-bit scale.
    """
    waveforms = [np.asarray(waveform) for waveform in waveforms]
    for index, waveform in enumerate(waveforms):
      if waveform.ndim != 1 or waveform.dtype.kind not in "fi":
        raise InputError(
          f"waveform {index}: expected one channel of floats or signed integers, not"
          f" {waveform.dtype} of shape {waveform.shape}"
        )
    return [complete(self, own, len(own)) for own in _statics_of_each(self, waveforms)]

  def frame_count(self, samples: Any) -> Any:
    """Whole frames in that many samples: an int, or an array of them."""
    count = (samples - self.window_samples) // self.shift_samples + 1
    return count * (count > 0)


def _plain(field: dataclasses.Field, value: Any) -> Any:
  """Checks a setting's type, and turns NumPy scalars into Python ones."""
  if isinstance(value, numbers.Real) and not isinstance(value, bool):
    if not math.isfinite(value):
      raise InputError(f"front end: {field.name} must be finite, not {value!r}")
    number: Any = value
    value = int(number) if number == int(number) else float(number)
    if field.type in (float, float | None):
      value = float(value)
  expected: Any = field.type
  if not isinstance(value, expected):
    kind = getattr(expected, "__name__", expected)
    raise InputError(f"front end: {field.name} must be {kind}, not {value!r}")
  return value


def _mel(hz: np.ndarray) -> np.ndarray:
  """The mel scale without its constant factor, which cancels."""
  return np.log1p(hz / _MEL_KNEE_HZ)


def _triangles(
  points: np.ndarray, left: np.ndarray, centre: np.ndarray, right: np.ndarray
) -> Float[np.ndarray, "bin channel"]:
  rising = (points[:, None] - left) / (centre - left)
  falling = (right - points[:, None]) / (right - centre)
  return np.maximum(np.minimum(rising, falling), 0)


def mel_filters(front_end: FrontEnd) -> Float[np.ndarray, "bin channel"]:
  """The weight of each FFT bin in each filter.

  HTK's triangles are straight on the mel scale, and leave out the bin nearest to each
  edge of the band. ETSI's have corners rounded to bins, and reach one bin further.
  """
  bin_hz = front_end.analysis_rate / front_end.fft_size
  bins = np.arange(front_end.fft_size // 2 + 1)
  band = np.array(front_end.band)
  low, high = _mel(band)
  corners = np.linspace(low, high, front_end.channels + 2)
  if front_end.style == "etsi":
    corners = np.floor(_MEL_KNEE_HZ * np.expm1(corners) / bin_hz + 0.5)
    return _triangles(bins, corners[:-2] - 1, corners[1:-1], corners[2:] + 1)
  weights = _triangles(_mel(bins * bin_hz), corners[:-2], corners[1:-1], corners[2:])
  first, last = np.floor(band / bin_hz + 0.5)
  return weights * ((first < bins) & (bins < last))[:, None]


def cosine_transform(front_end: FrontEnd) -> Float[np.ndarray, "static channel"]:
  """Log filterbank to liftered cepstra, c0 last; the identity for `fbank`.

  c_i = (1 + L/2 sin(pi i / L)) s sum_j m_j cos(pi i (j - 1/2) / N) over N channels,
  where s is sqrt(2 / N) for HTK and 1 for ETSI.
  """
  channels = front_end.channels
  if front_end.fbank:
    return np.eye(channels)
  orders = np.array([*range(1, front_end.cepstra + 1), *[0] * front_end.c0])[:, None]
  matrix = np.cos(np.pi * orders * (np.arange(channels) + 0.5) / channels)
  if front_end.style == "htk":
    matrix *= np.sqrt(2 / channels)
  if lifter := front_end.lifter_length:
    matrix *= 1 + lifter / 2 * np.sin(np.pi * orders / lifter)
  return matrix


def _product(left: Array, right: np.ndarray) -> Array:
  return matmul(left, right.astype(left.dtype))


def _compensate_offset(samples: Float[Array, " sample"]) -> Float[Array, " sample"]:
  """ETSI's notch at 0 Hz, y[n] = x[n] - x[n - 1] + 0.999 y[n - 1].

  Each pass doubles the span of the past that y holds, so there are log2(n) passes.
  """
  filtered = jnp.diff(samples, prepend=0)
  span = 1
  while span < len(samples):
    filtered += OFFSET_POLE**span * jnp.pad(filtered[:-span], (span, 0))
    span *= 2
  return filtered


def _magnitudes(power: Array) -> Array:
  """A square root whose gradient is finite on digital silence."""
  silent = power == 0
  return jnp.where(silent, 0, jnp.sqrt(jnp.where(silent, 1, power)))


def _static_features(
  front_end: FrontEnd, windows: Float[Array, "time sample"]
) -> Float[Array, "time static"]:
  """Static coefficients of windows, each of which has the sample before it in front.

  ETSI's pre-emphasis uses that sample. HTK's repeats the window's first instead.
  """
  windows = windows * FULL_SCALE
  if front_end.remove_offset:
    windows -= windows[:, 1:].mean(axis=1, keepdims=True)
  raw, previous = windows[:, 1:], windows[:, :-1]
  if front_end.style == "htk":
    previous = jnp.where(np.arange(raw.shape[1])[None] == 0, raw, previous)
  shaped = raw - front_end.preemphasis * previous
  if front_end.hamming:
    shaped *= np.hamming(front_end.window_samples).astype(shaped.dtype)[None]
  spectrum = jnp.fft.rfft(shaped, front_end.fft_size)
  power = spectrum.real**2 + spectrum.imag**2
  filtered = _product(
    power if front_end.power else _magnitudes(power), mel_filters(front_end)
  )
  floor = _LOG_FLOOR[front_end.style]
  statics = _product(
    jnp.log(jnp.maximum(filtered, floor)), cosine_transform(front_end).T
  )
  if not front_end.energy:
    return statics
  energy = jnp.square(raw if front_end.raw_energy else shaped).sum(axis=1)
  return jnp.column_stack([statics, jnp.log(jnp.maximum(energy, floor))])


_compiled_statics = jax.jit(_static_features, static_argnums=0)


def features(
  front_end: FrontEnd, samples: Real[Array, " sample"], length: Length
) -> Float[Array, "time dim"]:
  """Features of the first `length` samples of a padded waveform.

  Rows from `front_end.frame_count(length)` on are zero. Normalisation by "speaker" is
  left to the caller. The cost is one FFT a frame.

  Args:
    front_end: The settings; static under `jit`.
    samples: Floats in [-1, 1], or integers on the 16-bit scale.
    length: How many of them are real.
  """
  samples = jnp.asarray(samples)
  if not jnp.issubdtype(samples.dtype, jnp.floating):
    samples = samples.astype(jnp.float32) / FULL_SCALE
  count = front_end.frame_count(len(samples))
  if not count:
    return jnp.zeros((0, front_end.dimension), samples.dtype)
  samples = jnp.where(jnp.arange(len(samples)) < length, samples, 0)
  if front_end.style == "etsi":
    samples = _compensate_offset(samples)
  delayed = jnp.pad(samples, (1, 0))
  starts = jnp.arange(count) * front_end.shift_samples
  size = (front_end.window_samples + 1,)
  windows = jax.vmap(lambda x: jax.lax.dynamic_slice(delayed, (x,), size))(starts)
  real = front_end.frame_count(jnp.minimum(length, len(samples)))
  return complete(front_end, _static_features(front_end, windows), real)


def normalise_speaker(
  front_end: FrontEnd, utterances: Sequence[Float[np.ndarray, "_time dim"]]
) -> list[Float[np.ndarray, "_time dim"]]:
  """Per-speaker CMVN, means only: removes the mean of the statics, except energy."""
  size = front_end.spectral_dimension
  mean = np.zeros(front_end.dimension)
  for features in utterances:
    mean[:size] += features[:, :size].sum(axis=0, dtype=np.float64)
  mean /= max(sum(map(len, utterances)), 1)
  return [features - mean.astype(features.dtype) for features in utterances]


def _normalise_energy(front_end: FrontEnd, energy: Any, length: Length) -> Any:
  xp = energy.__array_namespace__()
  peak = frames.fill_padding(energy, length, -math.inf).max()
  depth = front_end.energy_range_db * math.log(10) / 10
  return 1 - front_end.energy_scale * xp.clip(peak - energy, 0, depth)


def complete(front_end: FrontEnd, statics: Features, length: Length) -> Features:
  """Normalises one utterance's static coefficients and appends their deltas."""
  xp = statics.__array_namespace__()
  size = front_end.spectral_dimension
  spectral, energy = statics[:, :size], statics[:, size:]
  if front_end.normalisation == "utterance":
    spectral = frames.subtract_mean(spectral, length)
  if front_end.normalise_energy and energy.size:
    energy = _normalise_energy(front_end, energy, length)
  return frames.add_deltas(
    xp.concatenate([spectral, energy], axis=1),
    length,
    front_end.deltas,
    front_end.delta_window,
    front_end.acceleration_window,
  )


def as_cepstral(front_end: FeatureExtractor | None) -> FrontEnd | None:
  """Returns the front end if it makes cepstra or filterbanks, and otherwise None."""
  return front_end if isinstance(front_end, FrontEnd) else None


def _pieces(front_end: FrontEnd, waveform: np.ndarray) -> Iterator[np.ndarray]:
  """The waveform a piece at a time, scaled and, for ETSI, with its offset removed."""
  state = np.zeros(1)
  for start in range(0, len(waveform), _PIECE_SAMPLES):
    piece = waveform[start : start + _PIECE_SAMPLES]
    if piece.dtype.kind != "f":
      piece = piece / FULL_SCALE
    if front_end.style == "etsi":
      from scipy import signal  # Slow to import, and no other style needs it.

      piece, state = signal.lfilter([1, -1], [1, -OFFSET_POLE], piece, zi=state)
    yield piece


def _statics_of_each(
  front_end: FrontEnd, waveforms: Sequence[np.ndarray]
) -> list[np.ndarray]:
  """Returns the static coefficients of each waveform, through one compiled shape."""
  width, shift = front_end.window_samples + 1, front_end.shift_samples
  runs = (
    run
    for waveform in waveforms
    for run in frames.windows(_pieces(front_end, waveform), width, shift)
  )
  blocks = frames.map_windows(
    functools.partial(_compiled_statics, front_end), runs, width
  )
  none = np.empty((0, front_end.static_dimension), np.float32)
  ends = np.cumsum([front_end.frame_count(len(waveform)) for waveform in waveforms])
  return np.split(np.concatenate([none, *blocks]), ends.astype(int))[:-1]
