"""Sorts an HTK dictionary into words and pauses, and puts its phones in context."""

import collections
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np
from absl import logging
from jaxtyping import Int

from jaxsvm import limits
from jaxsvm.errors import InputError, check_limit
from jaxsvm.formats.dictionary import Entry
from jaxsvm.formats.slf import MARKERS
from jaxsvm.formats.text import some_of
from jaxsvm.language.inventory import PAUSE, SHORT_PAUSE, Pronunciation

EXPANSIONS = ("none", "word_internal", "cross_word")
Phones = tuple[str, ...]
Triphone = tuple[str, str, str]  # A context that is absent is empty.

_NAME = re.compile(r"(?:([^-+]+)-)?([^-+]+)(?:\+([^-+]+))?")
_SILENCES = ("sil", "SIL")


def split(name: str) -> Triphone:
  """The left context, the phone and the right context in a model's name."""
  match = _NAME.fullmatch(name)
  return (match[1] or "", match[2], match[3] or "") if match else ("", name, "")


def join(left: str, phone: str, right: str) -> str:
  """The name `left-phone+right`, less any context that is empty."""
  return f"{left}-" * bool(left) + phone + f"+{right}" * bool(right)


class Names:
  """The logical models of a system, each with the number of its physical model."""

  def __init__(self, physical: Mapping[str, int]) -> None:
    self.physical = physical
    parts = [x for x in map(split, physical) if x[0] or x[2]]
    self._lefts, self._dependent, self._rights = (
      {x[side] for x in parts} for side in range(3)
    )

  def choose_expansion(self, words: Collection[Phones]) -> str:
    """The least expansion that finds a model for every phone."""
    if not self._dependent or all(x in self.physical for y in words for x in y):
      return "none"
    found = [x in self.physical for word in words for x in self.within_word(word)]
    edges = {(x[0], x[1]) for x in words if len(x) > 1}
    crosses = not any(join("", *edge) in self.physical for edge in edges)
    return "cross_word" if crosses and not all(found) else "word_internal"

  def is_phone(self, name: str) -> bool:
    """Whether a name has a model, alone or in some context."""
    return self.has_model(name) or name in self._dependent

  def has_model(self, name: str) -> bool:
    """Whether a name, or else its monophone, has a model."""
    return name in self.physical or split(name)[1] in self.physical

  def is_context(self, phone: str) -> bool:
    return phone in self._lefts or phone in self._rights

  def in_context(self, left: str, phone: str, right: str) -> str:
    """A phone's name between two others, less the contexts that no model has."""
    if phone not in self._dependent:
      return phone
    return join(left * (left in self._lefts), phone, right * (right in self._rights))

  def within_word(self, phones: Phones) -> Phones:
    return tuple(map(self.in_context, ("", *phones), phones, (*phones[1:], "")))

  def resolve(self, names: Iterable[str]) -> dict[str, int]:
    """The physical model of each name or, failing that, of its monophone."""
    names = list(dict.fromkeys(names))
    absent = [x for x in names if x not in self.physical]
    if missing := [x for x in absent if split(x)[1] not in self.physical]:
      raise InputError(
        f"needs models that are neither defined nor in a tied list: {some_of(missing)}"
      )
    if absent:
      logging.warning("Monophones stand in for the unlisted %s", some_of(absent))
    return {x: self.physical[x if x in self.physical else split(x)[1]] for x in names}

  def cross_word_table(
    self, phones: Phones, words: Collection[Phones], silence: str
  ) -> Int[np.ndarray, "left phone right"]:
    """The physical model of every triphone.

    One that these words cannot form copies another, and so adds no state to a search.
    """
    check_limit(len(phones), limits.MAX_CONTEXT_PHONES, "phones for cross-word models")
    needed = {x: self.in_context(*x) for x in cross_word_triphones(words, silence)}
    number = {phone: index for index, phone in enumerate(phones)}
    alone = set(phones) - {phone for _, phone, _ in needed}
    found = self.resolve([*needed.values(), *sorted(alone)])
    table = np.full((len(phones),) * 3, -1, np.int32)
    for (left, phone, right), name in needed.items():
      table[number[left], number[phone], number[right]] = found[name]
    for phone in alone:
      table[:, number[phone]] = found[phone]
    edge = [number[silence]]
    for other in (table[edge], table[:, :, edge], table[edge][:, :, edge]):
      table = np.where(table < 0, other, table)
    return np.where(table < 0, table.max((0, 2), keepdims=True), table)


def cross_word_triphones(
  words: Collection[Sequence[str]], silence: str
) -> list[Triphone]:
  """Every triphone of any string of these pronunciations, with or without pauses."""
  lasts, firsts = ({silence, *(x[end] for x in words)} for end in (-1, 0))
  inside = {x for word in words for x in zip(("", *word), word, (*word[1:], ""))}
  blocks = [
    ({left} if left else lasts, phone, {right} if right else firsts)
    for left, phone, right in inside
  ]
  count = sum(len(x) * len(y) for x, _, y in blocks)
  check_limit(count, limits.MAX_TRIPHONES, "triphones that the words can form")
  return sorted(
    {(x, phone, y) for left, phone, right in blocks for x in left for y in right}
  )


def _pause(phone: str) -> Entry:
  return Entry(phone, (phone,), "", 1.0)


def _words_and_pauses(
  entries: list[Entry], names: Names
) -> tuple[list[Entry], list[Entry]]:
  """Parts words from pauses, which are markers or print nothing. Silence is first."""
  silent = {x.phones for x in entries if not x.output or x.word in MARKERS}
  silent |= {(x,) for x in _SILENCES}
  words = [x for x in entries if x.phones not in silent]
  pauses = [x._replace(output="") for x in entries if x.phones in silent]
  pauses = pauses or [_pause(x) for x in _SILENCES if x in names.physical][:1]
  if not words:
    raise InputError("holds silences but no words")

  def rank(pause: Entry) -> tuple[bool, bool, bool]:
    first = pause.phones[0]
    return first not in _SILENCES, first == SHORT_PAUSE, pause.word not in MARKERS

  return words, sorted(pauses, key=rank)


def _detach_pauses(
  words: list[Entry], pauses: list[Entry], names: Names
) -> tuple[list[Entry], list[Entry]]:
  """Turns the `sp` or `sil` that ends a word into a pause of its own."""
  if not pauses:
    raise InputError("cross-word models need a silence, such as SENT-START [] sil")
  lasts = {x.phones[-1] for x in words if len(x.phones) > 1}
  silent = {x.phones[0] for x in pauses if len(x.phones) == 1}
  short = {x for x in lasts & MARKERS if not names.is_context(x)} - silent
  silent |= short
  words = [
    x._replace(phones=x.phones[:-1]) if x.phones[1:] and x.phones[-1] in silent else x
    for x in words
  ]
  return words, [*pauses, *map(_pause, sorted(short))]


def _defined(entries: list[Entry], is_defined: Callable[[str], bool]) -> list[Entry]:
  """Leaves out, and names, the pronunciations that need a model which is not there."""
  lacks = [[x for x in entry.phones if not is_defined(x)] for entry in entries]
  kept = [entry for entry, absent in zip(entries, lacks) if not absent]
  if faults := [
    f"{x.word} ({absent[0]})" for x, absent in zip(entries, lacks) if absent
  ]:
    cause = "models that are neither defined nor in a tied list"
    if not any(x.output and x.word not in MARKERS for x in kept):
      raise InputError(f"needs {cause}: {some_of(faults)}")
    logging.warning("Left out pronunciations that need %s: %s", cause, some_of(faults))
  return kept


def expand(
  entries: list[Entry], names: Names, expansion: str | None
) -> tuple[list[Entry], Phones, Int[np.ndarray, "left phone right"]]:
  """The entries in their final phones, those phones, and their physical models.

  Pauses come last and have no output. A word-internal triphone becomes a phone.
  """
  if any(x.probability != 1 for x in entries):
    logging.warning("The dictionary's pronunciation probabilities are not used")
  entries = _defined(entries, names.is_phone)
  words, pauses = _words_and_pauses(entries, names)
  expansion = expansion or names.choose_expansion([x.phones for x in words])
  if expansion == "cross_word":
    words, pauses = _detach_pauses(words, pauses, names)
  elif expansion == "word_internal":
    words = [x._replace(phones=names.within_word(x.phones)) for x in words]
  if expansion != "cross_word":
    words = _defined(words, names.has_model)
  phones = tuple(dict.fromkeys(x for entry in words + pauses for x in entry.phones))
  if expansion == "cross_word":
    spoken, silence = [x.phones for x in words], pauses[0].phones[0]
    table = names.cross_word_table(phones, spoken, silence)
  else:
    table = np.array([*names.resolve(phones).values()])[None, :, None]
  return words + pauses, phones, table


def numbered(
  entries: list[Entry], phones: Phones
) -> tuple[tuple[str, ...], tuple[Pronunciation, ...], dict[str, tuple[int, ...]]]:
  """The `words`, `pronunciations` and `aliases` of an `Inventory`."""
  words = tuple(dict.fromkeys(x.output for x in entries if x.output))
  word = {"": PAUSE} | {name: index for index, name in enumerate(words)}
  phone = {name: index for index, name in enumerate(phones)}
  places: dict[Pronunciation, int] = {}
  named = collections.defaultdict(list)
  for entry in entries:
    spoken = Pronunciation(word[entry.output], tuple(phone[x] for x in entry.phones))
    named[entry.word].append(places.setdefault(spoken, len(places)))
  aliases = {x.word: tuple(named[x.word]) for x in entries if x.output != x.word}
  return words, tuple(places), aliases
