"""A folder of recordings: finds where its transcripts and its speakers' names are."""

import collections
import dataclasses
import itertools
import os
import pathlib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from absl import logging

from jaxsvm.data import labelling, listing, manifest
from jaxsvm.data.labelling import AmbiguityError, gist
from jaxsvm.data.utterance import Utterance
from jaxsvm.errors import InputError
from jaxsvm.formats import files, transcripts
from jaxsvm.formats.text import quietly, some_of
from jaxsvm.formats.words import add_once, as_id, ids_from_paths, split_words

SUBFOLDERS = "subfolders"
BY_SUBFOLDER = "subfolders that are named for what is said"

# Folders that name neither a word nor a speaker.
_CONTAINER = re.compile(
  r"(train(ing)?|test(ing)?|dev|eval|val|valid(ation)?)([-_].*)?|(wave?s?|flac|mp3)[\d_].*"
  r"|wavs?|flac|mp3|m4a|audios?|clips|recordings|data|corpus|feats|features|mfcc?|dr\d",
  re.IGNORECASE,
)
_SPEAKER = re.compile(
  r"(speaker|spkr?|talker|reader|subject|participant)[-_ ]?(\d+|[a-z])|p\d{3}",
  re.IGNORECASE,
)
_LISTS = (*manifest.ENDINGS, "", ".txt", ".trn", ".mlf", ".data", ".transcription")
_NAMED_AS_TRANSCRIPTS = re.compile(
  r"(text|metadata|prompts|transcript(ion)?s?|txt\.done)(\.\w+)?", re.IGNORECASE
)
_MOST_LISTS = 32


class Reading(NamedTuple):
  """One way to take a folder: its utterances, in words, and the other files it uses."""

  utterances: list[Utterance]
  layout: str
  choice: str = ""  # The value of --transcripts that asks for it.
  sources: Sequence[str] = ()

  @property
  def transcribed(self) -> int:
    return sum(x.words is not None for x in self.utterances)


def recordings(folder: pathlib.Path, names: list[str]) -> list[Utterance]:
  """Untranscribed utterances, whose speakers are named by their folders."""
  spelt = list(map(listing.readable, names))
  nests = [[y for y in x.split("/")[:-1] if not _CONTAINER.fullmatch(y)] for x in spelt]
  shared = len(list(itertools.takewhile(lambda x: len(set(x)) == 1, zip(*nests))))
  keys = ids_from_paths(spelt)
  uses = collections.Counter(keys)
  if twins := [key for key, count in uses.items() if count > 1]:
    logging.warning(
      "%s: several files are named %s, so their ids have their endings",
      *(folder, some_of(twins)),
    )
  utterances: dict[str, Utterance] = {}
  for name, nest, key in zip(names, nests, keys):
    key += os.path.splitext(name)[1] * (uses[key] > 1)
    speaker = as_id(nest[min(shared, len(nest) - 1)]) if nest else ""
    path = folder / name
    add_once(utterances, key, Utterance(key, None, speaker, path), str(path))
  return list(utterances.values())


def read_folder(folder: pathlib.Path, choice: str | None, needs_words: bool) -> Reading:
  """Takes a folder in the one way that fits it, and names the files that are left out.

  Args:
    folder: With audio or feature files at any depth.
    choice: `SUBFOLDERS`, the ending of the files beside the recordings, or a path.
    needs_words: Whether to raise `AmbiguityError` where several ways fit. Otherwise
      the recordings are then returned without words.
  """
  names = list(listing.walk(folder))
  media = listing.media(names)
  bare = recordings(folder, media)
  others = [os.fspath(folder / x) for x in sorted({*names} - {*media})]
  if not bare:
    return Reading([], "")
  by_subfolder = _by_subfolder(bare, media)
  if choice == SUBFOLDERS:
    reading = by_subfolder
  elif choice and choice not in labelling.ENDINGS:
    inside = [
      x for x in others if os.path.abspath(x).startswith(os.path.abspath(choice))
    ]
    reading = Reading(labelling.with_transcripts(bare, choice), "a folder", "", inside)
  else:
    try:
      found = list(_readings(folder, bare, others, [choice] if choice else None))
      reading = _only(folder, found, bare, None if choice else by_subfolder)
    except AmbiguityError:
      if needs_words:
        raise
      return Reading(bare, "a folder of recordings")
  used = set(reading.sources)
  if unused := [os.path.relpath(x, folder) for x in others if x not in used]:
    unused.sort(key=lambda name: files.ending(name) in (*_LISTS, *labelling.ENDINGS))
    logging.warning("%s: left out the files %s", folder, some_of(unused))
  return reading._replace(utterances=_without_words_as_speakers(reading.utterances))


def _without_words_as_speakers(utterances: list[Utterance]) -> list[Utterance]:
  named = [x for x in utterances if x.words]
  alike = sum(gist(x.speaker.split("_")) == gist(x.words or ()) for x in named[::7])
  if 2 * alike <= len(named[::7]):
    return utterances
  return [dataclasses.replace(x, speaker="") for x in utterances]


def _by_subfolder(bare: list[Utterance], media: list[str]) -> Reading:
  tops = [listing.readable(x).partition("/")[0] if "/" in x else None for x in media]
  utterances = [
    Utterance(x.id, None if top is None else split_words(top), path=x.path)
    for x, top in zip(bare, tops)
  ]
  return Reading(utterances, BY_SUBFOLDER, SUBFOLDERS)


def _readings(
  folder: pathlib.Path,
  bare: list[Utterance],
  others: list[str],
  endings: list[str] | None,
) -> Iterator[Reading]:
  """Every way of finding words but by the names of subfolders."""
  paths = (x.path for x in bare)
  if found := labelling.companions(paths, others, endings or labelling.ENDINGS):
    used = [name for group in found.values() for name in group]
    kinds = sorted({files.ending(name) for name in used})
    layout = f"recordings with a {' or '.join(kinds)} file each"
    yield Reading(labelling.with_companions(bare, found), layout, kinds[0], used)
    others = sorted({*others} - {*used})
  if endings:
    return
  if chapters := [x for x in others if x.lower().endswith(".trans.txt")]:
    by_id = {k: v for x in chapters for k, v in transcripts.read_words(x).items()}
    utterances = [
      dataclasses.replace(
        x, speaker=x.id.partition("-")[0] if "-" in x.id else x.speaker
      )
      for x in labelling.with_words(bare, by_id)
    ]
    yield Reading(utterances, "LibriSpeech's layout", "FILE", chapters)
  each = [x for x in others if os.path.basename(x).lower().startswith("metadata.")]
  places = {os.fspath(folder), os.fspath(folder / "etc"), ""}
  near = [x for x in others if os.path.dirname(x) in places]
  lists = [x for x in dict.fromkeys(each + near) if files.ending(x) in _LISTS]
  for name in sorted(lists, key=lambda x: not _is_authoritative(x))[:_MOST_LISTS]:
    with quietly():
      reading = _from_list(name, bare)
    if reading and name not in chapters:
      yield reading


def _is_authoritative(name: str) -> bool:
  """Whether a file could not be a recogniser's output, which must not be trained on."""
  is_named = _NAMED_AS_TRANSCRIPTS.fullmatch(os.path.basename(name))
  return bool(is_named) or manifest.is_manifest(name)


def _from_list(name: str, bare: list[Utterance]) -> Reading | None:
  """The recordings with the words that a manifest or transcript file has for any."""
  try:
    if not manifest.is_manifest(name):
      utterances = labelling.with_words(bare, transcripts.read_words(name))
    else:
      rows = manifest.read_manifest(name)
      listed = {os.path.abspath(x.path): x for x in rows}
      utterances = []
      for x in bare:
        row = listed.get(os.path.abspath(x.path), x)
        speaker = x.speaker if row.speaker == row.id else row.speaker
        utterances.append(dataclasses.replace(x, words=row.words, speaker=speaker))
      if any(x.start is not None for x in rows):
        utterances = rows + [x for x in bare if os.path.abspath(x.path) not in listed]
  except InputError as error:
    if os.path.basename(name).lower().startswith("metadata."):
      raise AmbiguityError(str(error)) from error
    return None
  if not any(x.words for x in utterances):
    return None
  layout = f"recordings with the transcripts in {os.path.basename(name)}"
  return Reading(utterances, layout, name, [name])


def _agree(one: Reading, other: Reading, share: float) -> bool:
  """Whether `other` has the same words for that share of what `one` transcribes."""
  theirs = {x.id: x.words for x in other.utterances if x.words is not None}
  ours = [x for x in one.utterances if x.words is not None]
  same = sum(x.id in theirs and gist(x.words or ()) == gist(theirs[x.id]) for x in ours)
  return same >= share * len(ours)


def _only(
  folder: pathlib.Path,
  found: list[Reading],
  bare: list[Utterance],
  by_subfolder: Reading | None,
) -> Reading:
  """The reading that the others do not contradict."""
  sure = [
    x for x in found if not os.path.isfile(x.choice) or _is_authoritative(x.choice)
  ]
  names = (
    {" ".join(x.words) for x in by_subfolder.utterances if x.words}
    if by_subfolder
    else ()
  )
  are_words = not all(_SPEAKER.fullmatch(x) or _CONTAINER.fullmatch(x) for x in names)
  is_open = are_words and not any(2 * x.transcribed > len(bare) for x in sure)
  if by_subfolder and is_open and all(_agree(x, by_subfolder, 0.5) for x in found):
    return by_subfolder
  if not found or not (sure or are_words):
    offers = [x.choice for x in found] + [SUBFOLDERS] * bool(names)
    hint = " or ".join(f"--transcripts={x}" for x in offers)
    return Reading(
      bare, "a folder with no transcripts" + f"; is {hint} meant?" * bool(hint)
    )
  if sure:
    best = max(sure, key=lambda x: x.transcribed)
    is_most = 2 * best.transcribed >= len(bare) or not are_words
    if is_most and all(x is best or _agree(x, best, 1) for x in sure):
      return best
  choices = [x.choice for x in sure or found] + [SUBFOLDERS] * are_words
  if any(map(manifest.is_manifest, choices)):
    tables = [x for x in choices if x != SUBFOLDERS]
    ask = f"give one of {some_of(tables)} as the data"
    ask += f", or add --transcripts={SUBFOLDERS}" * are_words
  else:
    ask = "give " + " or ".join(f"--transcripts={x}" for x in choices[:_MOST_LISTS])
  raise AmbiguityError(f"{folder}: cannot tell which transcripts are meant; {ask}")
