"""The rules of a written grammar, whatever its notation, and their word network."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats import slf
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import quoted


class Reference(NamedTuple):
  """The use of a rule, as it is spelt, and where."""

  name: str
  place: str


class Series(NamedTuple):
  """Each part in turn. With none, it is said by saying nothing."""

  parts: tuple["Expansion", ...]


class Choice(NamedTuple):
  """Any one branch, at its log probability. With none, it cannot be said."""

  branches: tuple[tuple["Expansion", float], ...]


class Repeat(NamedTuple):
  """The part, once or more."""

  part: "Expansion"


Expansion = str | Reference | Series | Choice | Repeat


def optional(part: Expansion) -> Choice:
  return Choice(((part, 0.0), (Series(()), 0.0)))


class Tokens:
  """A grammar's tokens, one after another, for a parser that descends by brackets."""

  def __init__(self, text: str, name: StrPath, pattern: re.Pattern[str]) -> None:
    """`pattern` has a group for a token, and otherwise matches what is skipped."""
    self._name, self._depth = name, 0
    self._line, self._rest = 1, self._scan(text, pattern)
    self.next = next(self._rest, "")

  def _scan(self, text: str, pattern: re.Pattern[str]) -> Iterator[str]:
    place = counted = count = 0
    while place < len(text):
      self._line += text.count("\n", counted, counted := place)
      if not (match := pattern.match(text, place)):
        raise self.error(f"cannot read {quoted(text[place:].splitlines()[0])}")
      place = match.end()
      if match[1]:
        if (count := count + 1) > limits.MAX_GRAMMAR_ARCS:
          raise self.error(f"past the limit of {limits.MAX_GRAMMAR_ARCS:,} tokens")
        yield match[1]

  @property
  def place(self) -> str:
    return f"{self._name}: line {self._line}"

  def error(self, cause: str) -> InputError:
    return InputError(f"{self.place}: {cause}")

  def unexpected(self, wanted: str) -> InputError:
    found = quoted(self.next) if self.next else "the end"
    return self.error(f"expected {wanted}, not {found}")

  def take(self) -> str:
    token, self.next = self.next, next(self._rest, "")
    return token

  def skip(self, token: str) -> bool:
    """Takes the next token if it is this one, in any letter case."""
    return self.next.lower() == token and bool(self.take())

  def expect(self, token: str) -> None:
    if not self.skip(token):
      raise self.unexpected(token)

  def open(self) -> str:
    """Takes an opening bracket."""
    self._depth += 1
    _check_depth(self._depth, self.place)
    return self.take()

  def close(self, bracket: str) -> None:
    self._depth -= 1
    self.expect(bracket)


def _check_depth(depth: int, place: StrPath, per_level: int = 1) -> None:
  if depth > per_level * limits.MAX_GRAMMAR_DEPTH:
    raise InputError(
      f"{place}: nested past the limit of {limits.MAX_GRAMMAR_DEPTH} levels"
    )


def _parts(expansion: Series | Choice | Repeat) -> tuple[Expansion, ...]:
  if isinstance(expansion, Choice):
    return tuple(branch for branch, _ in expansion.branches)
  return expansion.parts if isinstance(expansion, Series) else (expansion.part,)


class _Rules:
  """Finds rules by name, and counts their arcs before any is built."""

  def __init__(self, rules: Mapping[str, Expansion], name: StrPath) -> None:
    self._rules, self._name = rules, name
    self._folded = {key.casefold(): key for key in rules}
    self._sizes: dict[str, int | None] = {}

  def key(self, reference: Reference) -> str:
    if reference.name in self._rules:
      return reference.name
    if (key := self._folded.get(reference.name.casefold())) is None:
      raise InputError(f"{reference.place}: {quoted(reference.name)} is not defined")
    return key

  def size(self, expansion: Expansion, depth: int = 0) -> int:
    """At least the work of building it. Each rule is counted once."""
    _check_depth(depth, self._name, per_level=4)
    if isinstance(expansion, str):
      return 1
    if not isinstance(expansion, Reference):
      size = 1 + 2 * isinstance(expansion, Repeat)
      for part in _parts(expansion):
        size += self.size(part, depth + 1)
      return size
    if (key := self.key(expansion)) not in self._sizes:
      self._sizes[key] = None
      self._sizes[key] = self.size(self._rules[key], depth + 1)
    if (counted := self._sizes[key]) is None:
      raise InputError(
        f"{expansion.place}: {quoted(key)} is recursive; write a repetition instead"
      )
    return 1 + counted


def network_of(
  top: Expansion, rules: Mapping[str, Expansion], name: StrPath
) -> slf.WordNetwork:
  """Thompson's construction, with a copy of a rule for each use, in O(arcs).

  A grammar that is recursive or too large is refused in O(its text).
  """
  known = _Rules(rules, name)
  if known.size(top) > limits.MAX_GRAMMAR_ARCS:
    raise InputError(
      f"{name}: expands past the limit of {limits.MAX_GRAMMAR_ARCS:,} arcs"
    )
  arcs: list[tuple[int, int, str, float]] = []
  nodes, waiting = 2, [(top, 0, 1, 0.0)]
  while waiting:
    part, start, end, score = waiting.pop()
    if isinstance(part, str):
      arcs.append((start, end, part, score))
    elif isinstance(part, Reference):
      waiting.append((rules[known.key(part)], start, end, score))
    elif isinstance(part, Choice):
      waiting += [(x, start, end, score + y) for x, y in part.branches if y > -math.inf]
    elif isinstance(part, Repeat):
      first, last, nodes = nodes, nodes + 1, nodes + 2
      joints = (start, first, score), (last, first, 0.0), (last, end, 0.0)
      arcs += [(i, j, slf.NULL, weight) for i, j, weight in joints]
      waiting.append((part.part, first, last, 0.0))
    else:
      steps = part.parts or (slf.NULL,)
      path = [start, *range(nodes, nodes := nodes + len(steps) - 1), end]
      waiting += zip(steps, path, path[1:], [score, *[0.0] * len(steps)])
  if not arcs:
    raise InputError(f"{name}: allows no string of words")
  source, target, labels, scores = zip(*arcs)
  return slf.WordNetwork(
    times=np.zeros(nodes),
    source=np.array(source, np.int32),
    target=np.array(target, np.int32),
    labels=labels,
    acoustic=np.zeros(len(arcs)),
    language=np.array(scores),
    start=0,
    end=1,
    language_scale=1.0,
    word_penalty=0.0,
    utterance="",
  )
