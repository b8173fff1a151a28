"""A corpus, from any of the forms that `--data` takes."""

import dataclasses
import os
import pathlib
import re
from collections.abc import Iterator

from absl import logging

from jaxsvm.data import folder, kaldi_folder, labelling, manifest
from jaxsvm.data.kaldi_folder import write_kaldi_folder
from jaxsvm.data.manifest import write_manifest
from jaxsvm.data.utterance import Utterance, load_audio, load_features
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, features, files, htk_parameters, sound_files, text
from jaxsvm.formats.files import StrPath

__all__ = [
  "Corpus",
  "Utterance",
  "load_audio",
  "load_features",
  "read_corpus",
  "write_kaldi_folder",
  "write_manifest",
]

_KEYWORDS = (*labelling.ENDINGS, folder.SUBFOLDERS, folder.NONE)
_SNIFFED_BYTES = 4096
# The start of a path, or HTK's `name=`: a line that has it does not open with an id.
_NOT_AN_ID = re.compile(r"""["']?([/\\~]|\.\.?[/\\]|[A-Za-z]:[/\\])|[^\s=]+=""")


@dataclasses.dataclass(frozen=True)
class Corpus:
  """Utterances with distinct ids.

  Attributes:
    name: For messages: the path that they came from.
    utterances: In the order of that file or folder.
    layout: What it was taken to be, such as "a Kaldi data folder".
  """

  name: str
  utterances: tuple[Utterance, ...]
  layout: str = dataclasses.field(default="", compare=False)

  def __len__(self) -> int:
    return len(self.utterances)

  def __iter__(self) -> Iterator[Utterance]:
    return iter(self.utterances)


def read_corpus(
  path: StrPath,
  *,
  allow_commands: bool = False,
  transcripts: StrPath | None = None,
  needs_words: bool = True,
) -> Corpus:
  """Lists a corpus. A missing or bad recording fails later, when it is loaded.

  Args:
    path: A Kaldi data folder, scp file or archive; a CSV, TSV or JSON Lines manifest;
      a folder of audio or feature files; a list of such files; or just one.
    allow_commands: Whether a wav.scp may hold shell commands, which loading then runs.
    transcripts: A file or folder of them, in place of any that the corpus has. Or the
      ending of those beside the recordings, such as ".lab"; "subfolders"; or "none".
    needs_words: Whether the words matter. If not, transcripts that can be read in two
      ways are left out in silence, and folders such as `speaker1` are not labels.
  """
  if not os.path.exists(path):
    raise InputError(f"{path}: no such file or folder")
  place, choice = pathlib.Path(path), _choice(transcripts)
  indexes = [x for name in kaldi_folder.INDEXES if os.path.exists(x := place / name)]
  if place.is_dir() and not indexes:
    utterances, layout, *_ = folder.read_folder(place, choice, needs_words)
  elif choice == folder.SUBFOLDERS:
    raise InputError(f"{path}: --transcripts={choice} needs a folder of recordings")
  else:
    utterances, layout = _listed(indexes[0] if indexes else place, allow_commands)
    if choice == folder.NONE:
      utterances = [dataclasses.replace(x, words=None) for x in utterances]
    elif choice and choice not in _KEYWORDS:
      utterances = labelling.with_transcripts(utterances, choice)
    elif choice or (needs_words and all(x.words is None for x in utterances)):
      labelled = labelling.with_files_beside(utterances, choice, path)
      layout += ", with transcripts beside the recordings" * bool(labelled)
      utterances = labelled or utterances
  if not utterances:
    wanted = "wav.scp, feats.scp or audio files" if place.is_dir() else "utterances"
    raise InputError(f"{path}: holds no {wanted}")
  missing = [x.id for x in utterances if x.words is None]
  if needs_words and (choice or not indexes) and 0 < len(missing) < len(utterances):
    logging.warning("%s: no transcript for %s", path, text.some_of(missing))
  if choice and choice not in _KEYWORDS:
    layout += f", with the transcripts in {choice}"
  return Corpus(os.fspath(path), tuple(utterances), layout)


def _choice(transcripts: StrPath | None) -> str | None:
  """Returns one of `_KEYWORDS`, however it was spelt, or else the path as text."""
  if not transcripts:
    return None
  choice = os.fspath(transcripts)
  if os.path.exists(choice):
    return os.path.join(".", choice) if choice == folder.NONE else choice
  ending = "." + choice.lower().lstrip("*.")
  return ending if ending in labelling.ENDINGS else choice


def _listed(path: pathlib.Path, allow_commands: bool) -> tuple[list[Utterance], str]:
  ending = files.ending(path)
  if ending == ".ark":
    return kaldi_folder.read_kaldi_archive(path), "a Kaldi archive"
  if ending in audio.ENDINGS | features.ENDINGS or _is_recording(path):
    return folder.recordings(path.parent, [path.name]), "one recording"
  if path.name in kaldi_folder.INDEXES or (ending == ".scp" and _has_keys(path)):
    utterances = kaldi_folder.read_kaldi_index(path, allow_commands)
    return utterances, f"Kaldi's {path.name} and the lists beside it"
  return manifest.read_listing(path)


def _is_recording(path: pathlib.Path) -> bool:
  """Judges a file by its content, and names the remedy for one that is not text."""
  header = files.read_start(path, _SNIFFED_BYTES)
  if files.ending(path) in manifest.ENDINGS or text.is_text(header):
    return False
  if sound_files.has_audio_header(header) or htk_parameters.is_parameter_file(path):
    return True
  raise InputError(
    f"{path}: neither text nor audio with a header; for headerless audio, "
    + sound_files.RAW_REMEDY
  )


def _has_keys(script: pathlib.Path) -> bool:
  """Tells Kaldi's `id file` lines from HTK's bare file names."""
  lines = text.numbered_lines(text.read_text(script, quiet=True), ("#",))
  _, line = next(lines, (0, ""))
  if len(fields := line.split()) < 2 or _NOT_AN_ID.match(line):
    return False
  is_hcopy = files.ending(fields[0]) in audio.ENDINGS and (
    files.ending(line) in features.ENDINGS
  )
  return not (is_hcopy or os.path.exists(files.locate(line, script.parent)))
