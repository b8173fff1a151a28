"""HCopy configuration files, read as front ends.

A setting that is left out takes HTK's default. One that would change the features and
that we do not implement is refused, never ignored. One that HTK does not know either is
ignored, as there, with a warning.
"""

import difflib
import math
import re
from collections.abc import Callable
from typing import Any

from absl import logging

from jaxsvm.errors import InputError, naming
from jaxsvm.formats import htk_parameters
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.htk_parameters import TICKS_PER_SECOND
from jaxsvm.formats.text import quietly, read_text, to_number
from jaxsvm.frontend import FrontEnd
from jaxsvm.frontend.cepstra import MAX_DELTA_WINDOW

_SETTING = re.compile(r"(?:(\w+)\s*:\s*)?(\w+)\s*=\s*(\S.*)")
_FEATURE_MODULES = ("", "HPARM", "HWAVE")


def _boolean(text: str) -> bool:
  if text not in ("T", "TRUE", "F", "FALSE"):
    raise ValueError("expected T or F")
  return text.startswith("T")


def _number(text: str) -> float:
  if "," in text or (value := to_number(text)) is None:
    raise ValueError("expected a number")
  return value


def _seconds(text: str) -> float:
  return _number(text) / TICKS_PER_SECOND


def _edge(text: str) -> float | None:
  return None if _number(text) < 0 else _number(text)


_FIELDS: dict[str, tuple[str, Callable[[str], Any]]] = {
  "WINDOWSIZE": ("window_seconds", _seconds),
  "TARGETRATE": ("shift_seconds", _seconds),
  "PREEMCOEF": ("preemphasis", _number),
  "USEHAMMING": ("hamming", _boolean),
  "ZMEANSOURCE": ("remove_offset", _boolean),
  "USEPOWER": ("power", _boolean),
  "NUMCHANS": ("channels", _number),
  "LOFREQ": ("low_hz", _edge),
  "HIFREQ": ("high_hz", _edge),
  "NUMCEPS": ("cepstra", _number),
  "CEPLIFTER": ("lifter", _number),
  "RAWENERGY": ("raw_energy", _boolean),
  "ENORMALISE": ("normalise_energy", _boolean),
  "ESCALE": ("energy_scale", _number),
  "SILFLOOR": ("energy_range_db", _number),
  "DELTAWINDOW": ("delta_window", _number),
  "ACCWINDOW": ("acceleration_window", _number),
  "THIRDWINDOW": ("third_window", _number),
}
# Where HTK's defaults differ from those of `FrontEnd`.
_HTK_DEFAULTS = {"window_seconds": 0.0256, "channels": 20, "normalise_energy": True}
_REQUIRED = {
  "TARGETKIND": "fbank",
  "TARGETRATE": "shift_seconds",
  "SOURCERATE": "sample_rate",
}
# Settings that we accept only at the value that turns them off.
_NEUTRAL: dict[str, tuple[Callable[[str], Any], str]] = {
  "ADDDITHER": (_number, "0"),
  "WARPFREQ": (_number, "1"),
  "CEPSCALE": (_number, "1"),
  "SIMPLEDIFFS": (_boolean, "F"),
  "DOUBLEFFT": (_boolean, "F"),
  "USESILDET": (_boolean, "F"),
  "V1COMPAT": (_boolean, "F"),
}
# Settings for storage, for other tools, or for steps that are refused when turned on.
_IRRELEVANT = re.compile(
  "(SOURCE|TARGET)(FORMAT|LABEL)|SAVE(COMPRESSED|WITHCRC)|BYTEORDER|HEADERSIZE|TRACE"
  "|NATURAL(READ|WRITE)ORDER|WARP[LU]CUTOFF|LPCORDER|COMPRESSFACT|MEASURESIL|OUTSILWARN"
  "|(FORCE|ALLOW)(CXT|XWRD)EXP|FORCE(LEFT|RIGHT)BI|NONUMESCAPES|KEEPDISTINCT"
  "|BINARYACCFORMAT|SAVEBINARY|ABORTONERR|SOURCEKIND"
)
# HTK's other settings that change features.
_UNSUPPORTED = re.compile(
  "CMEAN(DIR|MASK|PATHMASK)|VARSCALE(DIR|MASK|PATHMASK|FN)|MATTRANFN|SIDEXFORM(MASK|EXT)"
  "|STEREOMODE|FOURTHWINDOW|VQTABLE|(APPEND|INPUT)XFORM.*"
)
_USUAL_RATES = (11025, 12000, 22050, 24000, 32000, 44100, 48000, 88200, 96000)


def _kind_fields(kind: str) -> dict[str, Any]:
  base, *letters = kind.split("_")
  if base not in ("MFCC", "FBANK"):
    raise ValueError("only MFCC and FBANK are supported")
  if unknown := set(letters) - set("EDATZCK" + "0" * (base == "MFCC")):
    raise ValueError(f"_{min(unknown)} is not supported with {base}")
  orders = [letter in letters for letter in "DAT"]
  if orders != sorted(orders, reverse=True):
    raise ValueError("_A needs _D, and _T needs _A")
  return {
    "fbank": base == "FBANK",
    "c0": "0" in letters,
    "energy": "E" in letters,
    "deltas": sum(orders),
    "normalisation": "utterance" if "Z" in letters else "none",
  }


def _rate_fields(period: float, sample_rate: int | None) -> dict[str, Any]:
  """A rounded period, such as 227 for 44.1 kHz, is used as HCopy uses it: literally."""
  if period < 1:
    return {}
  rates = [*filter(None, [sample_rate]), *_USUAL_RATES]
  near = [x for x in rates if abs(period - TICKS_PER_SECOND / x) < 1]
  rate = near[0] if near else round(TICKS_PER_SECOND / period)
  is_exact = math.isclose(period * rate, TICKS_PER_SECOND, rel_tol=1e-9)
  nominal = None if is_exact else TICKS_PER_SECOND / period
  return {"sample_rate": rate, "nominal_rate": nominal}


def _fields(name: str, value: str, sample_rate: int | None) -> dict[str, Any]:
  """What one setting says about the front end; a ValueError gives the objection."""
  if name in _FIELDS:
    field, parse = _FIELDS[name]
    return {field: parse(value)}
  if name == "TARGETKIND":
    return _kind_fields(value)
  if name == "SOURCERATE":
    return _rate_fields(_number(value), sample_rate)
  if name in _NEUTRAL:
    parse, neutral = _NEUTRAL[name]
    if parse(value) != parse(neutral):
      raise ValueError(f"only {neutral} is supported")
  elif _UNSUPPORTED.fullmatch(name):
    raise ValueError("this setting is not supported")
  return {}


def _read_settings(path: StrPath) -> dict[str, tuple[str, str]]:
  """Each setting's place and value. A module's own line wins over a plain one."""
  plain: dict[str, tuple[str, str]] = {}
  specific: dict[str, tuple[str, str]] = {}
  known = [*_FIELDS, *_NEUTRAL, *_REQUIRED]
  for number, line in enumerate(read_text(path).splitlines(), start=1):
    place = f"{path}: line {number}"
    if re.match(r"\s*#\s*include\s*[\"<]", line):
      raise InputError(f"{place}: #include is not supported")
    if not (line := line.partition("#")[0].strip()):
      continue
    if not (setting := _SETTING.fullmatch(line.upper())):
      raise InputError(f"{place}: expected NAME = VALUE")
    module, name, value = setting.groups(default="")
    if module not in _FEATURE_MODULES or _IRRELEVANT.fullmatch(name):
      continue
    if name in known or _UNSUPPORTED.fullmatch(name):
      (specific if module else plain)[name] = place, value.strip("\"'")
    else:
      close = difflib.get_close_matches(name[:40], known, 1, 0.8)
      hint = f"; is {close[0]} meant?" if close else ""
      logging.warning("%s: ignored %s, as HCopy would%s", place, name[:40], hint)
  return plain | specific


def is_for_audio(path: StrPath, sample_rate: int | None) -> bool:
  """Whether a configuration can code waveforms, rather than only load features."""
  with quietly():
    settings = _read_settings(path)
  return "TARGETRATE" in settings and bool(sample_rate or "SOURCERATE" in settings)


def read_target(path: StrPath) -> htk_parameters.Target:
  """What a configuration asks of feature files: their kind and delta windows."""
  settings = _read_settings(path)
  if "TARGETKIND" not in settings:
    raise InputError(f"{path}: TARGETKIND is not set")
  place, kind = settings["TARGETKIND"]
  try:
    htk_parameters.kind_parts(kind)
    windows = []
    for name in ("DELTAWINDOW", "ACCWINDOW"):
      place, value = settings.get(name, (place, "2"))
      if not 1 <= (window := _number(value)) <= MAX_DELTA_WINDOW:
        raise ValueError(f"{name} must lie between 1 and {MAX_DELTA_WINDOW}")
      windows.append(int(window))
    place, value = settings.get("SIMPLEDIFFS", (place, "F"))
    _fields("SIMPLEDIFFS", value, None)
  except ValueError as error:
    raise InputError(f"{place}: {error}") from None
  return htk_parameters.Target(kind, *windows)


def read_htk_config(path: StrPath, sample_rate: int | None = None) -> FrontEnd:
  """The front end that computes what HCopy would with this file.

  Args:
    path: The configuration.
    sample_rate: The audio's rate. The file's SOURCERATE, if any, takes precedence.

  Raises:
    InputError: A setting is malformed, missing or unsupported; it is named.
  """
  fields: dict[str, Any] = {"sample_rate": sample_rate, **_HTK_DEFAULTS}
  for name, (place, value) in _read_settings(path).items():
    try:
      fields |= _fields(name, value, sample_rate)
    except ValueError as error:
      raise InputError(f"{place}: {name} = {value}: {error}") from None
  for name, field in _REQUIRED.items():
    if fields.get(field) is None:
      raise InputError(f"{path}: {name} is not set")
  third_window = fields.pop("third_window", 2)
  with naming(path):
    front_end = FrontEnd(**fields)
  if front_end.deltas == 3 and third_window != front_end.acceleration_window:
    raise InputError(f"{path}: THIRDWINDOW must equal ACCWINDOW")
  return front_end


def config_lines(front_end: FrontEnd) -> list[str] | None:
  """The settings with which HCopy computes these features, or None if it cannot."""
  if front_end.style != "htk" or front_end.normalisation == "speaker":
    return None
  lines = [
    "SOURCEFORMAT = WAV",
    f"SOURCERATE = {TICKS_PER_SECOND / front_end.analysis_rate:.12g}",
    f"TARGETKIND = {front_end.htk_kind}",
  ]
  values = vars(front_end) | {
    "lifter": front_end.lifter_length,
    "third_window": front_end.acceleration_window,
  }
  for name, (field, parse) in _FIELDS.items():
    if parse is _boolean:
      lines.append(f"{name} = {'T' if values[field] else 'F'}")
    elif values[field] is not None:
      unit = TICKS_PER_SECOND if parse is _seconds else 1
      lines.append(f"{name} = {values[field] * unit:.12g}")
  return lines
