"""A folder of recordings: finds where its transcripts and its speakers' names are.

The words may be in files, or be the names of the subfolders. Files that cover most of
the recordings and agree with each other win. Otherwise the subfolders do.
"""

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
from jaxsvm.formats.text import quietly, read_text, some_of
from jaxsvm.formats.words import add_once, as_id, ids_from_paths, split_words

# Values of --transcripts.
SUBFOLDERS, NONE = "subfolders", "none"
BY_SUBFOLDER = "subfolders that are named for what is said"

_LIBRISPEECH = "LibriSpeech's layout"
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
  """Returns untranscribed utterances, whose speakers are named by their folders."""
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
  """Takes a folder in the way that fits it best, and names the files left out.

  Args:
    folder: With audio or feature files at any depth.
    choice: `SUBFOLDERS`, `NONE`, the ending of the files beside the recordings, or the
      path of the transcripts.
    needs_words: Whether the words matter. If not, nothing is asked about them.
  """
  names = list(listing.walk(folder))
  media = listing.media(names)
  found = _Folder(folder, media, sorted({*names} - {*media}))
  if not media:
    return Reading([], "")
  try:
    reading = found.chosen(choice) if choice else found.guessed(needs_words)
  except AmbiguityError as question:
    if not needs_words:
      return Reading(found.bare, "a folder of recordings")
    if choice or not found.has_word_names:
      raise
    reading = found.labelled_instead(str(question))
  if manifest.is_manifest(reading.choice):  # It was only tried, without its notices.
    manifest.read_listing(reading.choice)
  used = set(reading.sources)
  if unused := [os.path.relpath(x, folder) for x in found.others if x not in used]:
    unused.sort(key=lambda name: files.ending(name) in (*_LISTS, *labelling.ENDINGS))
    logging.warning("%s: left out the files %s", folder, some_of(unused))
  if reading.layout == BY_SUBFOLDER:
    if found.doubtful and needs_words and not choice:
      logging.warning(
        "%s: taking %s as words (--transcripts=%s); if they are parts of the corpus, "
        "give one of them as the data",
        *(folder, some_of(found.doubtful), SUBFOLDERS),
      )
    return reading
  return reading._replace(utterances=_without_words_as_speakers(reading.utterances))


class _Folder:
  """A folder's files, and the ways to read them.

  Attributes:
    bare: The recordings, without words.
    others: The paths of the other files.
    doubtful: Subfolders such as `train` that count as labels, but have subfolders.
    has_word_names: Whether some subfolder is not named like `speaker1` or `train`.
  """

  def __init__(self, path: pathlib.Path, media: list[str], others: list[str]) -> None:
    self._path = path
    self.bare = recordings(path, media)
    self.others = [os.fspath(path / name) for name in others]
    whole = [listing.readable(x).split("/")[:-1] for x in media]
    nests = _past_containers(whole)
    tops = [x[0] if x else None for x in nests]
    self.doubtful = sorted(
      {x[0] for x in nests if x[1:] and _CONTAINER.fullmatch(x[0])}
    )
    labelled = [
      Utterance(x.id, None if top is None else split_words(top), path=x.path)
      for x, top in zip(self.bare, tops)
    ]
    self._by_subfolder = Reading(labelled, BY_SUBFOLDER, SUBFOLDERS)
    self._labels = sorted({" ".join(x.words) for x in labelled if x.words})
    # Under `wav` or `train`, speakers are as likely, unless a name is in several parts.
    places = {(x[0], *y[: -len(x)]) for x, y in zip(nests, whole) if x}
    self._is_sure = nests == whole or len(places) > len({x[0] for x in places})
    self.has_word_names = self._is_sure and not all(
      _SPEAKER.fullmatch(x) or _CONTAINER.fullmatch(x) for x in self._labels
    )

  def chosen(self, choice: str) -> Reading:
    """Returns the reading that a value of --transcripts asks for."""
    if choice == SUBFOLDERS:
      return self._by_subfolder
    if choice == NONE:
      whole = self._by_subfolder.utterances if self.has_word_names else self.bare
      utterances = [dataclasses.replace(x, words=None) for x in whole]
      return Reading(utterances, "a folder of recordings", NONE, self.others)
    if choice in labelling.ENDINGS:
      return self._beside([choice]) or self._untranscribed([])
    source = os.path.abspath(choice)
    inside = [x for x in self.others if os.path.abspath(x).startswith(source)]
    return Reading(
      labelling.with_transcripts(self.bare, choice), "a folder", "", inside
    )

  def guessed(self, needs_words: bool) -> Reading:
    """Returns the reading that no other contradicts, or raises `AmbiguityError`."""
    found = list(self._readings())
    sure = [
      x for x in found if not os.path.isfile(x.choice) or _is_authoritative(x.choice)
    ]
    best = max(sure, key=lambda x: x.transcribed, default=None)
    share = best.transcribed / len(self.bare) if best else 0
    if self.has_word_names and share <= 0.5:
      agreeing = [x for x in found if _agree(x, self._by_subfolder, 0.5)]
      if len(agreeing) == len(found):
        return self._by_subfolder
    if not (best or self.has_word_names):
      if self._labels and not self._is_sure:
        return self._untranscribed([*found, self._by_subfolder])
      if needs_words and self._labels:
        return self._labelled_for_want_of_others(found)
      return self._untranscribed(found)
    is_enough = share >= 0.5 or not self.has_word_names
    if best and is_enough and all(x is best or _agree(x, best, 1) for x in sure):
      self._warn_of_other_reading(best, needs_words)
      return best
    choices = [x.choice for x in sure or found]
    if any(map(manifest.is_manifest, choices)):
      ask = f"give one of {some_of(choices)} as the data"
    else:
      ask = "give " + " or ".join(f"--transcripts={x}" for x in choices[:_MOST_LISTS])
    raise AmbiguityError(
      f"{self._path}: cannot tell which transcripts are meant; {ask}"
    )

  def labelled_instead(self, question: str) -> Reading:
    """Returns the reading by subfolders, with a warning of what else was possible."""
    logging.warning(
      "Taking the subfolders' names, %s, as the words (--transcripts=%s). If they are "
      "not: %s",
      *(some_of(self._labels), SUBFOLDERS, question),
    )
    return self._by_subfolder

  def _labelled_for_want_of_others(self, found: list[Reading]) -> Reading:
    """Folders such as `speaker1` give the words, and still name the speakers."""
    ask = f"--transcripts={found[0].choice if found else 'FILE'}"
    reading = self.labelled_instead(
      f"{self._path}: has no transcripts, and its subfolders seem to name speakers or "
      f"parts; if so, give {ask}"
    )
    utterances = [
      dataclasses.replace(x, words=labelled.words)
      for x, labelled in zip(self.bare, reading.utterances)
    ]
    return reading._replace(utterances=utterances)

  def _untranscribed(self, found: list[Reading]) -> Reading:
    hint = " or ".join(f"--transcripts={x.choice}" for x in found)
    layout = "a folder with no transcripts" + f"; is {hint} meant?" * bool(hint)
    return Reading(self.bare, layout)

  def _warn_of_other_reading(self, taken: Reading, needs_words: bool) -> None:
    labelling.warn_of_segments(taken.utterances, self._path, taken.choice)
    may_be_labelled = self.has_word_names or len(self._labels) > 1
    if not (needs_words and may_be_labelled) or taken.layout == _LIBRISPEECH:
      return
    if not _agree(taken, self._by_subfolder, 1):
      logging.warning(
        "%s: read as %s (--transcripts=%s); if the words are the subfolders' names, "
        "%s, give --transcripts=%s",
        *(self._path, taken.layout, taken.choice, some_of(self._labels), SUBFOLDERS),
      )

  def _beside(self, endings: Sequence[str]) -> Reading | None:
    """Returns the reading in which a recording has a transcript file of its own."""
    found = labelling.companions((x.path for x in self.bare), self.others, endings)
    if not found:
      return None
    used = [name for group in found.values() for name in group]
    kinds = sorted({files.ending(name) for name in used})
    layout = f"recordings with a {' or '.join(kinds)} file each"
    return Reading(labelling.with_companions(self.bare, found), layout, kinds[0], used)

  def _readings(self) -> Iterator[Reading]:
    """Yields every way of finding words but by the names of subfolders."""
    others = self.others
    if reading := self._beside(labelling.ENDINGS):
      others = sorted({*others} - {*reading.sources})
      if any(x.words for x in reading.utterances) or not self.has_word_names:
        yield reading
    if chapters := [x for x in others if x.lower().endswith(".trans.txt")]:
      yield _from_chapters(chapters, self.bare)
    places = {os.fspath(self._path), os.fspath(self._path / "etc"), ""}
    near = [x for x in others if os.path.dirname(x) in places]
    candidates = dict.fromkeys([*filter(_is_metadata, others), *near])
    lists = [x for x in candidates if files.ending(x) in _LISTS and x not in chapters]
    for name in sorted(lists, key=lambda x: not _is_authoritative(x))[:_MOST_LISTS]:
      with quietly():
        reading = _from_list(name, self.bare)
      if reading:
        yield reading


def _past_containers(nests: list[list[str]]) -> list[list[str]]:
  """Each file's folders, without the top levels of mostly `train`, `test` or `wav`."""
  while tops := {x[0] for x in nests if x[1:]}:
    names = {x[0] for x in nests if x}
    is_part = [bool(_CONTAINER.fullmatch(x)) for x in names]
    if 2 * sum(is_part) <= len(names) or not any(map(_CONTAINER.fullmatch, tops)):
      break
    nests = [x[1:] for x in nests]
  return nests


def _without_words_as_speakers(utterances: list[Utterance]) -> list[Utterance]:
  sample = [x for x in utterances if x.words][::7]
  alike = sum(gist(x.speaker.split("_")) == gist(x.words or ()) for x in sample)
  if 2 * alike <= len(sample):
    return utterances
  return [dataclasses.replace(x, speaker="") for x in utterances]


def _is_metadata(name: str) -> bool:
  return os.path.basename(name).lower().startswith("metadata.")


def _is_authoritative(name: str) -> bool:
  """Whether a file could not be a recogniser's output, which must not be trained on."""
  is_named = _NAMED_AS_TRANSCRIPTS.fullmatch(os.path.basename(name))
  return bool(is_named) or manifest.is_manifest(name)


def _from_chapters(chapters: list[str], bare: list[Utterance]) -> Reading:
  by_id = {k: v for x in chapters for k, v in transcripts.read_words(x).items()}
  utterances = [
    dataclasses.replace(x, speaker=x.id.partition("-")[0]) if "-" in x.id else x
    for x in labelling.with_words(bare, by_id)
  ]
  return Reading(utterances, _LIBRISPEECH, "FILE", chapters)


def _from_list(name: str, bare: list[Utterance]) -> Reading | None:
  """Returns the recordings with the words that a manifest or transcript file has."""
  try:
    if manifest.is_manifest(name):
      utterances = _with_rows(bare, manifest.read_listing(name)[0])
    else:
      utterances = labelling.with_words(
        bare, transcripts.read_words(name, [x.id for x in bare])
      )
  except InputError as error:
    if _is_metadata(name) and _mentions_most(name, bare):
      raise AmbiguityError(str(error)) from error
    return None
  if not any(x.words for x in utterances):
    return None
  layout = f"recordings with the transcripts in {os.path.basename(name)}"
  return Reading(utterances, layout, name, [name])


def _with_rows(bare: list[Utterance], rows: list[Utterance]) -> list[Utterance]:
  listed = {os.path.abspath(x.path): x for x in rows}
  if any(x.start is not None for x in rows):
    return rows + [x for x in bare if os.path.abspath(x.path) not in listed]
  utterances = []
  for x in bare:
    row = listed.get(os.path.abspath(x.path), x)
    speaker = x.speaker if row.speaker == row.id else row.speaker
    utterances.append(
      dataclasses.replace(
        x, words=row.words, speaker=speaker, end=row.end, channel=row.channel
      )
    )
  return utterances


def _mentions_most(name: str, bare: list[Utterance]) -> bool:
  """Whether a file that cannot be read as transcripts may be damaged ones."""
  try:
    tokens = set(re.findall(r"[\w-]+", read_text(name, quiet=True)))
  except InputError:
    return False
  return 2 * sum(x.path.stem in tokens for x in bare) > len(bare)


def _agree(one: Reading, other: Reading, share: float) -> bool:
  """Whether `other` has the same words for that share of what `one` transcribes."""
  theirs = {x.id: x.words for x in other.utterances if x.words is not None}
  ours = [x for x in one.utterances if x.words is not None]
  same = sum(x.id in theirs and gist(x.words or ()) == gist(theirs[x.id]) for x in ours)
  return same >= share * len(ours)
