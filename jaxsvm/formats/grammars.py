"""Written grammars as word networks. The notation is found from the content.

JSGF is `public <order> = [please] (left | right)+;`. HParse's notation, from Young et
al., "The HTK Book", is `$side = left | right; ( [please] <$side> )`.
"""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxsvm import limits
from jaxsvm.errors import InputError, check_limit, naming
from jaxsvm.formats import files, htk_strings, slf
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import decode, quoted, to_number

__all__ = ["read_grammar"]

_JSGF = re.compile(
  r"^[ \t]*(#JSGF|grammar[ \t]+[^\s;]+[ \t]*;|(public[ \t]*)?<[^<>\n]+>[ \t]*=)",
  re.IGNORECASE | re.MULTILINE,
)
_SLF = re.compile(
  r"^[ \t]*(VERSION|N|NODES|I|NODE|J|LINK)=", re.IGNORECASE | re.MULTILINE
)
_DECLARED = re.compile(rb"#JSGF[ \t]+V[\d.]+[ \t]+([\w-]{1,20})", re.IGNORECASE)
_DEPTH_OF_A_LEVEL = 4  # A bracket may be an option of a repeat of a choice of series.
# Spaces, the header, comments and tags are skipped.
_JSGF_TOKEN = re.compile(
  r"\s+|(?i:#JSGF)[^;\n]*;?|//[^\n]*|/\*.*?\*/|\{(?:\\.|[^\\}])*+\}"
  r'|(<[^<>\n]+>|"(?:\\.|[^"\\])*+"|/[^/*\n]+/|[;=|*+()[\]]|[^\s;=|*+()[\]<>{}/"]+)',
  re.DOTALL,
)
_JSGF_ENDS = ("", ";", "=", "|", ")", "]", "*", "+")
_HPARSE_TOKEN = re.compile(
  r"\s+|/\*.*?\*/|(?!/\*)(</?[sS]>|[;=|()[\]{}<>]"
  r"|\$?(?:\\.|(?!/\*)[^\s;=|()[\]{}<>$\\])++)",
  re.DOTALL,
)
_CLOSING = {"(": ")", "[": "]", "{": "}", "<": ">"}
_HPARSE_ENDS = ("", ";", "=", "|", *_CLOSING.values())


def read_grammar(path: StrPath) -> slf.WordNetwork:
  """Reads JSGF, HParse's notation or an SLF network, for `Model.with_word_network`."""
  content = decode(_as_declared(files.read_bytes(path)), path)
  if _SLF.search(content) and not _JSGF.search(content):
    return slf.parse_network(content, path)
  parse = _parse_jsgf if _JSGF.search(content) else _parse_hparse
  with naming(path):
    return _network(*parse(content))


def _as_declared(content: bytes) -> bytes:
  """UTF-8, if the content is not that but is in the encoding that its header names."""
  header = _DECLARED.match(content)
  for encoding in ("utf-8", header[1].decode()) if header else ():
    try:
      return content.decode(encoding).encode()
    except (LookupError, ValueError):
      continue
  return content


class Reference(NamedTuple):
  """The use of a rule, as it is spelt, and its line."""

  name: str
  line: int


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
Rules = dict[str, Expansion]
_SPECIAL: Rules = {"<NULL>": Series(()), "<VOID>": Choice(())}


def optional(part: Expansion) -> Choice:
  return Choice(((part, 0.0), (Series(()), 0.0)))


class Tokens:
  """A grammar's tokens, one after another, for a parser that descends by brackets."""

  def __init__(self, text: str, pattern: re.Pattern[str]) -> None:
    """`pattern` has a group for a token, and otherwise matches what is skipped."""
    self._depth = 0
    self.line, self._rest = 1, self._scan(text, pattern)
    self.next = next(self._rest, "")

  def _scan(self, text: str, pattern: re.Pattern[str]) -> Iterator[str]:
    place = counted = count = 0
    while place < len(text):
      self.line += text.count("\n", counted, counted := place)
      if not (match := pattern.match(text, place)):
        raise self.error(f"cannot read {quoted(text[place:].splitlines()[0])}")
      place = match.end()
      if match[1]:
        count += 1
        check_limit(count, limits.MAX_GRAMMAR_ARCS, "tokens")
        yield match[1]

  def error(self, cause: str) -> InputError:
    return InputError(f"line {self.line}: {cause}")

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
    with naming(f"line {self.line}"):
      check_limit(self._depth, limits.MAX_GRAMMAR_DEPTH, "levels of brackets")
    return self.take()

  def close(self, bracket: str) -> None:
    self._depth -= 1
    self.expect(bracket)


def _rule_name(reference: Reference, rules: Rules, folded: Mapping[str, str]) -> str:
  """The rule that is spelt as the reference is, or else differs only in letter case."""
  name = reference.name
  if name not in rules and (name := folded.get(name.casefold(), "")) not in rules:
    raise InputError(f"line {reference.line}: {quoted(reference.name)} is not defined")
  return name


def _size(top: Expansion, rules: Rules, folded: Mapping[str, str]) -> int:
  """At least the work of building a grammar. Each rule is counted once."""
  sizes: dict[str, int | None] = {}

  def size(part: Expansion, depth: int) -> int:
    check_limit(depth / _DEPTH_OF_A_LEVEL, limits.MAX_GRAMMAR_DEPTH, "levels of rules")
    if isinstance(part, str):
      return 1
    if isinstance(part, Repeat):
      return 3 + size(part.part, depth + 1)
    if not isinstance(part, Reference):
      inner = part.parts if isinstance(part, Series) else [x for x, _ in part.branches]
      total = 1
      for x in inner:  # A comprehension would double the depth of Python's stack.
        total += size(x, depth + 1)
      return total
    if (name := _rule_name(part, rules, folded)) not in sizes:
      sizes[name] = None
      sizes[name] = size(rules[name], depth + 1)
    if (counted := sizes[name]) is None:
      remedy = "write a repetition instead"
      raise InputError(f"line {part.line}: {quoted(name)} is recursive; {remedy}")
    return 1 + counted

  return size(top, 0)


def _network(top: Expansion, rules: Rules) -> slf.WordNetwork:
  """Thompson's construction, with a copy of a rule for each use, in O(arcs).

  A grammar that is recursive or too large is refused in O(its text).
  """
  folded = {name.casefold(): name for name in rules}
  check_limit(_size(top, rules, folded), limits.MAX_GRAMMAR_ARCS, "arcs")
  arcs: list[tuple[int, int, str, float]] = []
  nodes, waiting = 2, [(top, 0, 1, 0.0)]
  while waiting:
    part, start, end, score = waiting.pop()
    if isinstance(part, str):
      arcs.append((start, end, part, score))
    elif isinstance(part, Reference):
      waiting.append((rules[_rule_name(part, rules, folded)], start, end, score))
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
    raise InputError("allows no string of words")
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


def _parse_jsgf(text: str) -> tuple[Expansion, Rules]:
  """Returns the choice of any one of the public rules, and all the rules."""
  tokens = Tokens(text, _JSGF_TOKEN)
  rules: Rules = {}
  public = []
  while tokens.next:
    if tokens.skip("grammar"):
      tokens.take()
    elif tokens.next.lower() == "import":
      raise tokens.error("imports are not supported; copy those rules into this file")
    else:
      is_public = tokens.skip("public")
      if not tokens.next.startswith("<"):
        raise tokens.unexpected("a rule such as public <name> = word;")
      if (rule := _reference(tokens)).name in rules:
        raise tokens.error(f"{quoted(rule.name)} is defined twice")
      tokens.expect("=")
      rules[rule.name] = _jsgf_choice(tokens)
      public += [(rule, 0.0)] * is_public
    tokens.expect(";")
  if not public:
    raise tokens.error("no rule is public")
  return Choice(tuple(public)), rules


def _reference(tokens: Tokens) -> Reference:
  """A rule's name, without that of its grammar."""
  line = tokens.line
  return Reference(f"<{tokens.take()[1:-1].strip().rpartition('.')[2]}>", line)


def _jsgf_choice(tokens: Tokens) -> Expansion:
  branches: list[Expansion] = []
  weights = []
  while not branches or tokens.skip("|"):
    if tokens.next.startswith("/"):
      weight = to_number(tokens.next[1:-1].strip().rstrip("fF"))
      if weight is None or not 0 <= weight < 1e30:
        raise tokens.unexpected("a weight of 0 or more")
      weights.append(weight)
      tokens.take()
    parts = [_jsgf_item(tokens)]
    while tokens.next not in _JSGF_ENDS:
      parts.append(_jsgf_item(tokens))
    branches.append(Series(tuple(parts)) if parts[1:] else parts[0])
  if weights and len(weights) < len(branches):
    raise tokens.error("give a weight to every alternative, or to none")
  total = sum(weights)
  scores = [math.log(x) - math.log(total) if x else -math.inf for x in weights]
  return Choice(tuple(zip(branches, scores or [0.0] * len(branches))))


def _jsgf_item(tokens: Tokens) -> Expansion:
  item: Expansion
  if tokens.next in ("(", "["):
    is_group = tokens.open() == "("
    item = _jsgf_choice(tokens) if is_group else optional(_jsgf_choice(tokens))
    tokens.close(")" if is_group else "]")
  elif tokens.next in _JSGF_ENDS or tokens.next.startswith("/"):
    raise tokens.unexpected("a word, a <rule> or a bracket")
  elif tokens.next.upper() in _SPECIAL:
    item = _SPECIAL[tokens.take().upper()]
  elif tokens.next in slf.MARKERS - {"<sil>", "<SIL>"} or tokens.next[0] not in '<"':
    item = tokens.take()
  elif tokens.next.startswith("<"):
    item = _reference(tokens)
  else:
    item = Series(tuple(re.sub(r"\\(.)", r"\1", tokens.take()[1:-1]).split()))
  marks = set()
  while tokens.next in ("*", "+"):
    marks.add(tokens.take())
  return optional(Repeat(item)) if "*" in marks else Repeat(item) if marks else item


def _parse_hparse(text: str) -> tuple[Expansion, Rules]:
  """Returns the last expression, which is in round brackets, and the variables."""
  tokens = Tokens(text, _HPARSE_TOKEN)
  rules: Rules = {}
  while tokens.next.startswith("$"):
    if tokens.next in rules:
      raise tokens.error(f"{quoted(tokens.next)} is defined twice")
    variable = tokens.take()
    tokens.expect("=")
    rules[variable] = _hparse_choice(tokens)
    tokens.expect(";")
  if tokens.next != "(":
    raise tokens.unexpected("a JSGF grammar, an SLF network, or HParse's ( words )")
  top = _hparse_choice(tokens)
  tokens.skip(";")
  if tokens.next:
    raise tokens.unexpected("the end")
  return top, rules


def _hparse_choice(tokens: Tokens) -> Expansion:
  branches: list[tuple[Expansion, float]] = []
  while not branches or tokens.skip("|"):
    parts = [_hparse_item(tokens)]
    while tokens.next not in _HPARSE_ENDS:
      parts.append(_hparse_item(tokens))
    branches.append((Series(tuple(parts)) if parts[1:] else parts[0], 0.0))
  return Choice(tuple(branches))


def _hparse_item(tokens: Tokens) -> Expansion:
  if tokens.next in _HPARSE_ENDS:
    raise tokens.unexpected("a word, a $variable or a bracket")
  if tokens.next.startswith("$"):
    return Reference(line=tokens.line, name=tokens.take())
  if tokens.next not in _CLOSING:
    return htk_strings.unescape(tokens.take())
  bracket = tokens.open()
  if bracket == tokens.next == "<":
    raise tokens.error("context-dependent loops, << >>, are not supported")
  inner = _hparse_choice(tokens)
  tokens.close(_CLOSING[bracket])
  inner = Repeat(inner) if bracket in "{<" else inner
  return optional(inner) if bracket in "[{" else inner
