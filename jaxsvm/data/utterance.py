"""An utterance, and the loading of its audio or features."""

import dataclasses
import functools
import io
import math
import pathlib
import subprocess
import tempfile

import numpy as np
from jaxtyping import Float

from jaxsvm import limits
from jaxsvm.errors import InputError, naming
from jaxsvm.formats import audio, features, files, htk_parameters, sound_files
from jaxsvm.formats.text import quoted


@dataclasses.dataclass(frozen=True)
class Utterance:
  """What was said, by whom, and where it is stored. Nothing is read until loading.

  Attributes:
    id: Unique in its corpus, and without spaces.
    words: The transcript, or None if there is none.
    speaker: The id, when the speaker is unknown.
    path: The recording or feature file.
    start: Seconds into the recording, if the utterance is only a part of it.
    end: The second at which such a part ends.
    address: Its place in a Kaldi archive, or a range of frames.
    command: A shell command that prints the recording; `path` is then its wav.scp.
    channel: The one to use, from 0; by default, all together.
    recording: The id of the recording of a segment, unless a manifest lists it.
    transcript: The recording's own file of text, labels or cues, if it gave the words.
    lines: The lines or cues of that file, as they were written.
  """

  id: str
  words: tuple[str, ...] | None = None
  speaker: str = ""
  path: pathlib.Path = dataclasses.field(default_factory=pathlib.Path)
  start: float | None = None
  end: float | None = None
  address: str | None = None
  command: str | None = None
  channel: int | None = None
  recording: str | None = dataclasses.field(default=None, compare=False)
  transcript: str | None = dataclasses.field(default=None, compare=False, repr=False)
  lines: tuple[str, ...] = dataclasses.field(default=(), compare=False, repr=False)

  def __post_init__(self) -> None:
    if not self.speaker:
      object.__setattr__(self, "speaker", self.id)

  def part(self, start: float, end: float) -> "Utterance":
    """The audio between two times, in seconds from this utterance's own start."""
    first, last = (round((self.start or 0) + x, 6) for x in (start, end))
    return dataclasses.replace(self, start=first, end=last)

  @property
  def has_audio(self) -> bool:
    """Whether the utterance is stored as audio, rather than as features."""
    ending = files.ending(self.path)
    if self.address is not None:
      return features.holds_wave(self.path, self.address)
    if ending in features.ENDINGS:
      return False
    if self.command is not None or ending in audio.ENDINGS:
      return True
    return not htk_parameters.is_parameter_file(self.path)


def load_audio(utterance: Utterance) -> tuple[audio.Samples, int]:
  """Returns float32 mono samples in [-1, 1], and their rate in hertz."""
  return load_sound(utterance).reported(utterance.path)


def load_sound(utterance: Utterance) -> audio.Sound:
  """Returns an utterance's samples and rate, with any remark for the caller to log."""
  part = utterance.start, utterance.end, utterance.channel
  if not utterance.has_audio:
    with files.open_input(utterance.path):  # A missing archive is named as that.
      raise InputError("holds features, and audio is needed")
  if utterance.address is not None:
    stream = io.BytesIO(features.read_wave(utterance.path, utterance.address))
    return audio.decode_sound(stream, f"{utterance.path}:{utterance.address}", *part)
  if utterance.command is None:
    return audio.read_sound(utterance.path, *part)
  place = f"{utterance.path}: the output of {quoted(utterance.command)}"
  with naming(place):
    stream = io.BytesIO(_output(utterance.command))
  return audio.decode_sound(stream, place, *part)


def duration(utterance: Utterance) -> float | None:
  """The seconds of an utterance's audio; None for features or an unreadable file."""
  try:
    if utterance.command or utterance.address or not utterance.has_audio:
      samples, rate, _ = load_sound(utterance)
      return len(samples) / rate
    with sound_files.open_sound(utterance.path) as source:
      count = source.frames
      if source.is_estimate and utterance.end is None:
        count = sum(map(len, source.blocks(0, count)))
  except InputError:
    return None
  return min(count / source.rate, utterance.end or math.inf) - (utterance.start or 0)


def load_features(utterance: Utterance) -> Float[np.ndarray, "time dim"]:
  """Returns stored features as float32: finite, and at least one frame of them."""
  return load_parameters(utterance).features


def load_parameters(utterance: Utterance) -> htk_parameters.Parameters:
  """An utterance's features, with the kind and period of an HTK file or defaults."""
  if utterance.has_audio:
    raise InputError(f"{utterance.path}: not a feature file, and features are needed")
  if utterance.start or utterance.end is not None:
    raise InputError(f"{utterance.path}: start and end apply to audio, not features")
  return features.read_with_kind(utterance.path, utterance.address)


@functools.lru_cache(maxsize=2)  # The segments of a recording come one after another.
def _output(command: str) -> bytes:
  with tempfile.TemporaryFile() as output:
    try:
      result = subprocess.run(
        command,
        shell=True,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=subprocess.PIPE,
        timeout=limits.MAX_COMMAND_SECONDS,
      )
    except subprocess.TimeoutExpired as error:
      raise InputError(f"unfinished after {error.timeout:.0f} s") from error
    if result.returncode:
      complaint = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
      raise InputError(f"failed with status {result.returncode}: {complaint}")
    output.seek(0)
    return files.read_bounded(output)
