"""The settings that turn a waveform into features."""

import dataclasses
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

from jaxsvm.errors import InputError

STYLES = ("htk", "etsi")
NORMALISATIONS = ("none", "utterance", "speaker")
MAX_WINDOW_SAMPLES = 16384
MAX_DELTA_WINDOW = 100
_DEFAULT_LOW_HZ = {"htk": 0.0, "etsi": 64.0}
_DEFAULT_LIFTER = {"htk": 22, "etsi": 0}
_ROUNDING = 1e-6  # Keeps a product such as 0.01 * 8000 from truncating to 79.


@dataclasses.dataclass(frozen=True)
class FrontEnd:
  """How features are made. The defaults give HTK's 39-dimensional MFCC_0_D_A.

  It is hashable, so it can be a static argument of `jax.jit`, and
  `FrontEnd(**dataclasses.asdict(front_end))` survives JSON. A frame holds c1 to cN (or
  the log filterbank), c0, log energy, and then each order of their deltas.

  Attributes:
    sample_rate: Of the waveform, in Hz.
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
    acceleration_window: The same for higher orders.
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

  def extract(self, waveforms: Sequence[Any]) -> list[Any]:
    """Returns `frontend.extract(self, waveforms)`."""
    from jaxsvm.frontend import blocks

    return blocks.extract(self, waveforms)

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
