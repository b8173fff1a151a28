"""A corpus, from any of the forms that `--data` takes."""

import dataclasses
import os
import pathlib
import unicodedata
from collections.abc import Iterator

from jaxsvm.data import kaldi_folder
from jaxsvm.data.kaldi_folder import write_kaldi_folder
from jaxsvm.data.manifest import read_manifest, write_manifest
from jaxsvm.data.utterance import Utterance, load_audio, load_features
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, features, files, kaldi
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import numbered_lines, read_text
from jaxsvm.formats.words import add_once, ids_from_paths, split_words

__all__ = [
  "Corpus",
  "Utterance",
  "load_audio",
  "load_features",
  "read_corpus",
  "write_kaldi_folder",
  "write_manifest",
]


@dataclasses.dataclass(frozen=True)
class Corpus:
  """Utterances with distinct ids, and a name for messages: the path they came from."""

  name: str
  utterances: tuple[Utterance, ...]

  def __len__(self) -> int:
    return len(self.utterances)

  def __iter__(self) -> Iterator[Utterance]:
    return iter(self.utterances)


def read_corpus(path: StrPath, *, allow_commands: bool = False) -> Corpus:
  """Lists a corpus. A missing or bad recording fails later, when it is loaded.

  Args:
    path: A Kaldi data folder, scp file or archive; a CSV or TSV manifest; a folder of
      audio or feature files, labelled by subfolder; a list of such files; or just one.
    allow_commands: Whether a wav.scp may hold shell commands, which loading then runs.
  """
  if not os.path.exists(path):
    raise InputError(f"{path}: no such file or folder")
  utterances = _utterances(pathlib.Path(path), allow_commands)
  if not utterances:
    wanted = (
      "wav.scp, feats.scp or audio files" if os.path.isdir(path) else "utterances"
    )
    raise InputError(f"{path}: holds no {wanted}")
  return Corpus(os.fspath(path), tuple(utterances))


def _utterances(path: pathlib.Path, allow_commands: bool) -> list[Utterance]:
  if path.is_dir():
    for name in kaldi_folder.INDEXES:
      if (path / name).exists():
        return kaldi_folder.read_kaldi_index(path / name, allow_commands)
    return _from_files(path, _media_files(path))
  ending = files.ending(path)
  if ending in audio.ENDINGS | features.ENDINGS:
    return _from_files(path.parent, [pathlib.Path(path.name)])
  if ending == ".ark":
    return kaldi_folder.with_labels(_from_archive(path), path.parent)
  if path.name in kaldi_folder.INDEXES or (ending == ".scp" and _has_keys(path)):
    return kaldi_folder.read_kaldi_index(path, allow_commands)
  return read_manifest(path)


def _has_keys(script: pathlib.Path) -> bool:
  """Tells Kaldi's `id file` lines from HTK's bare file names."""
  _, line = next(numbered_lines(read_text(script), ("#",)), (0, ""))
  return len(line.split()) > 1 and not os.path.exists(files.locate(line, script.parent))


def _from_archive(path: pathlib.Path) -> list[Utterance]:
  utterances: dict[str, Utterance] = {}
  for key, offset, _ in kaldi.read_archive(path):
    add_once(utterances, key, Utterance(key, path=path, address=str(offset)), str(path))
  return list(utterances.values())


def _media_files(folder: pathlib.Path) -> list[pathlib.Path]:
  """The audio files under a folder or, if it has none, the feature files."""
  paths: list[pathlib.Path] = []
  visited = set()
  for parent, subfolders, names in os.walk(folder, followlinks=True):
    visited.add(os.path.realpath(parent))
    subfolders[:] = sorted(
      name
      for name in subfolders
      if name[0] != "." and os.path.realpath(os.path.join(parent, name)) not in visited
    )
    inner = pathlib.Path(parent).relative_to(folder)
    paths += [inner / name for name in sorted(names) if name[0] != "."]
  recordings = [path for path in paths if files.ending(path) in audio.ENDINGS]
  return recordings or [p for p in paths if files.ending(p) in features.ENDINGS]


def _from_files(folder: pathlib.Path, paths: list[pathlib.Path]) -> list[Utterance]:
  names = [_readable(path.as_posix()) for path in paths]
  utterances: dict[str, Utterance] = {}
  for path, name, key in zip(paths, names, ids_from_paths(names)):
    words = split_words(name.partition("/")[0]) if "/" in name else None
    add_once(
      utterances, key, Utterance(key, words, path=folder / path), str(folder / path)
    )
  return list(utterances.values())


def _readable(name: str) -> str:
  """A file name as text in form NFC, even if its bytes are not UTF-8."""
  return unicodedata.normalize(
    "NFC", os.fsencode(name).decode(errors="backslashreplace")
  )
