"""Sorts an HTK dictionary into words and pauses, and puts its phones in context."""

import collections
from collections.abc import Callable

import numpy as np
from absl import logging
from jaxtyping import Int

from jaxsvm.errors import InputError
from jaxsvm.formats.dictionary import Entry
from jaxsvm.formats.htk_names import Names, Phones
from jaxsvm.formats.slf import MARKERS
from jaxsvm.formats.text import some_of
from jaxsvm.language.inventory import PAUSE, SHORT_PAUSE, Pronunciation

_SILENCES = ("sil", "SIL")


def _pause(phone: str) -> Entry:
  return Entry(phone, (phone,), "", 1.0)


def _words_and_pauses(
  entries: list[Entry], names: Names
) -> tuple[list[Entry], list[Entry]]:
  """A pause sounds like a marker or a word that prints nothing. Silence comes first."""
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
