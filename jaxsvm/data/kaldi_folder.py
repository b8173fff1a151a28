"""Kaldi data folders: `wav.scp` or `feats.scp`, with `text`, `utt2spk`, `segments`."""

import dataclasses
import itertools
import os
import pathlib
from collections.abc import Iterable, Iterator

from absl import logging

from jaxsvm.data import listing
from jaxsvm.data.manifest import parse_channel, warn_of_empty_transcripts
from jaxsvm.data.utterance import Utterance, load_sound
from jaxsvm.errors import InputError
from jaxsvm.formats import features, files
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import numbered_lines, parse_number, quoted, read_text, some_of
from jaxsvm.formats.transcripts import id_text_entries
from jaxsvm.formats.words import add_once, as_id, ids_from_paths, split_words

# Audio comes first: a model trained on it keeps its front end.
INDEXES = ("wav.scp", "feats.scp")


def read_kaldi_index(index: pathlib.Path, allow_commands: bool) -> list[Utterance]:
  """Reads an scp file, with the transcripts, speakers and segments beside it."""
  folder = index.parent
  # Kaldi's paths start at the recipe's root, which is usually two folders up.
  roots = (folder, pathlib.Path(), *list(folder.absolute().parents)[:3])
  pairs = _read_pairs(index)
  locations = {
    key: features.split_location(_unquoted(value))
    for key, (_, value) in pairs.items()
    if not value.endswith("|")
  }
  paths = listing.locate_all((file for file, _ in locations.values()), index, roots)
  sources = {}
  for key, (place, value) in pairs.items():
    if key in locations:
      file, address = locations[key]
      sources[key] = Utterance(key, path=paths[file], address=address)
    elif allow_commands:
      sources[key] = Utterance(key, path=index, command=value[:-1].strip())
    else:
      raise InputError(
        f"{place}: is a shell command; if you trust the file, pass --allow_commands"
      )
  utterances = list(sources.values())
  has_audio = index.name == INDEXES[0] or any(x.has_audio for x in utterances[:1])
  if (folder / "segments").exists() and has_audio:
    utterances = list(_segments(folder / "segments", sources))
  return _with_labels(utterances, folder)


def read_kaldi_archive(path: pathlib.Path) -> list[Utterance]:
  """Lists the entries of an archive, with the transcripts and speakers beside it."""
  utterances: dict[str, Utterance] = {}
  for key, offset in features.archive_keys(path):
    add_once(utterances, key, Utterance(key, path=path, address=str(offset)), str(path))
  return _with_labels(list(utterances.values()), path.parent)


def _with_labels(utterances: list[Utterance], folder: pathlib.Path) -> list[Utterance]:
  """Gives utterances the words and speakers in a folder's `text` and `utt2spk`."""
  words = _read_labels(folder / "text", utterances)
  speakers = _read_labels(folder / "utt2spk", utterances)
  return [
    dataclasses.replace(
      u, words=words.get(u.id), speaker="_".join(speakers.get(u.id, ()))
    )
    for u in utterances
  ]


def _read_pairs(path: pathlib.Path) -> dict[str, tuple[str, str]]:
  """Each line's place and the rest of it, by its first word."""
  values: dict[str, str] = {}
  places = {}
  for number, line in numbered_lines(read_text(path), ("# ",)):
    key, *value = line.split(None, 1)
    places[key] = f"{path}: line {number}"
    if not value:
      raise InputError(f"{places[key]}: nothing follows the id {quoted(key)}")
    add_once(values, key, value[0], places[key])
  return {key: (places[key], value) for key, value in values.items()}


def _unquoted(value: str) -> str:
  return value[1:-1] if value[0] == value[-1] and value[0] in "\"'" else value


def _segments(
  path: pathlib.Path, recordings: dict[str, Utterance]
) -> Iterator[Utterance]:
  for key, (place, value) in _read_pairs(path).items():
    recording, *times = value.split()
    if len(times) not in (2, 3):
      raise InputError(
        f"{place}: expected utterance, recording, start, end and any channel"
      )
    if recording not in recordings:
      raise InputError(f"{place}: the recording {quoted(recording)} is not in wav.scp")
    start, end = (parse_number(time, "a time", place) for time in times[:2])
    yield dataclasses.replace(
      recordings[recording],
      id=key,
      start=start,
      end=None if end == -1 else end,
      channel=parse_channel(times[2], place) if times[2:] else None,
      recording=recording,
    )


def _read_labels(
  path: pathlib.Path, utterances: list[Utterance]
) -> dict[str, tuple[str, ...]]:
  if not path.is_file():
    return {}
  labels: dict[str, tuple[str, ...]] = {}
  for place, key, text in id_text_entries(read_text(path), path):
    add_once(labels, key, split_words(text), place)
  if missing := [u.id for u in utterances if u.id not in labels]:
    logging.warning("%s: has no line for %s", path, some_of(missing))
  if unused := sorted(labels.keys() - {u.id for u in utterances}):
    logging.warning("%s: no audio or features for %s", path, some_of(unused))
  return labels


def write_kaldi_folder(
  folder: StrPath, utterances: Iterable[Utterance], *, keep_ids: bool = False
) -> None:
  """Writes the lists of a data folder, as Kaldi's validate_data_dir.sh wants them.

  No audio is copied. Ids get their speakers in front if they do not sort by speaker,
  unless `keep_ids` is set because other files refer to them.
  """
  ordered = sorted(utterances, key=lambda utterance: utterance.id)
  if not (keep_ids or _is_sorted_by_speaker(ordered)):
    ordered = _with_speakers_in_ids(ordered, folder)
  elif not _is_sorted_by_speaker(ordered):
    logging.info("%s: jaxsvm convert can sort it by speaker, for Kaldi", folder)
  warn_of_empty_transcripts(ordered, folder)
  lists = {**_source_lists(ordered), **_label_lists(ordered)}
  for name in sorted({*INDEXES, "segments", "text"} - lists.keys()):
    if os.path.exists(stale := os.path.join(folder, name)):
      raise InputError(f"{stale}: belongs to other data; use an empty folder")
  for name, lines in lists.items():
    files.write_lines(os.path.join(folder, name), lines)


def _is_sorted_by_speaker(ordered: list[Utterance]) -> bool:
  pairs = itertools.pairwise(ordered)
  return all(u.id < v.id and as_id(u.speaker) <= as_id(v.speaker) for u, v in pairs)


def _with_speakers_in_ids(
  utterances: list[Utterance], folder: StrPath
) -> list[Utterance]:
  """Puts speakers before ids, joined by `-` or else `!`, which sorts before all."""
  for mark in "-!":
    renamed = []
    for utterance in utterances:
      prefix = as_id(utterance.speaker) + mark
      name = prefix + utterance.id.removeprefix(prefix)
      renamed.append(dataclasses.replace(utterance, id=name))
    if _is_sorted_by_speaker(renamed := sorted(renamed, key=lambda u: u.id)):
      logging.warning(
        "%s: Kaldi needs ids that sort by speaker, so they are now like %s; "
        "--keep_ids, or keep_ids=True, leaves them as they were",
        *(folder, quoted(renamed[0].id)),
      )
      return renamed
  raise InputError(f"{folder}: these ids cannot be sorted by speaker, as Kaldi needs")


def _location(utterance: Utterance) -> str:
  if utterance.command is not None:
    return f"{utterance.command} |"
  file = os.path.abspath(utterance.path)
  return file if utterance.address is None else f"{file}:{utterance.address}"


def _source_lists(utterances: list[Utterance]) -> dict[str, list[str]]:
  index = INDEXES[0] if all(u.has_audio for u in utterances) else INDEXES[1]
  if all((u.start, u.end, u.channel) == (None,) * 3 for u in utterances):
    return {index: [f"{u.id} {_location(u)}" for u in utterances]}
  firsts = {_location(u): u for u in reversed(utterances)}
  stems = ids_from_paths([os.fspath(u.path) for u in firsts.values()])
  names = [u.recording or stem for u, stem in zip(firsts.values(), stems)]
  if len(set(names)) < len(names):
    names = [u.id for u in firsts.values()]
  recordings = dict(zip(firsts, names))
  segments = [
    f"{u.id} {recordings[_location(u)]} {u.start or 0} {u.end or _end(u)}"
    + f" {u.channel}" * (u.channel is not None)
    for u in utterances
  ]
  return {
    index: sorted(f"{key} {at}" for at, key in recordings.items()),
    "segments": segments,
  }


def _end(utterance: Utterance) -> float:
  """Returns the time at which the recording ends, or Kaldi's -1 if it is not here."""
  try:
    samples, rate, _ = load_sound(utterance)
  except InputError:
    return -1
  return round((utterance.start or 0) + len(samples) / rate, 6)


def _label_lists(utterances: list[Utterance]) -> dict[str, list[str]]:
  by_speaker: dict[str, list[str]] = {}
  for utterance in utterances:
    by_speaker.setdefault(as_id(utterance.speaker), []).append(utterance.id)
  lists = {
    "utt2spk": [f"{u.id} {as_id(u.speaker)}" for u in utterances],
    "spk2utt": [
      " ".join([speaker, *ids]) for speaker, ids in sorted(by_speaker.items())
    ],
  }
  if any(u.words is not None for u in utterances):
    lists["text"] = [" ".join([u.id, *(u.words or ())]) for u in utterances]
  return lists
