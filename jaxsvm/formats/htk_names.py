"""Finds the HTK model that each phone of a dictionary stands for, as HVite does.

A model in context is named `left-phone+right`. See "Building a Word Network" and
"Word Network Expansion" in Young et al., "The HTK Book".
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
from absl import logging
from jaxtyping import Int

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats.text import some_of

EXPANSIONS = ("none", "word_internal", "cross_word")
Phones = tuple[str, ...]
Triphone = tuple[str, str, str]  # A context that is absent is empty.

_NAME = re.compile(r"(?:([^-+]+)-)?([^-+]+)(?:\+([^-+]+))?")


def split(name: str) -> Triphone:
  """The left context, the phone and the right context in a model's name."""
  match = _NAME.fullmatch(name)
  return (match[1] or "", match[2], match[3] or "") if match else ("", name, "")


def join(left: str, phone: str, right: str) -> str:
  """The inverse of `split`."""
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
    """Whether it has a model, alone or in some context."""
    return self.has_model(name) or name in self._dependent

  def has_model(self, name: str) -> bool:
    """Whether `resolve` finds one for it."""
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
    if len(phones) > limits.MAX_CONTEXT_PHONES:
      raise InputError(
        f"has {len(phones)} phones, past the limit of {limits.MAX_CONTEXT_PHONES} for "
        "cross-word models"
      )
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
  if sum(len(x) * len(y) for x, _, y in blocks) > limits.MAX_TRIPHONES:
    raise InputError(
      f"the words form more than the limit of {limits.MAX_TRIPHONES:,} triphones"
    )
  return sorted(
    {(x, phone, y) for left, phone, right in blocks for x in left for y in right}
  )
