"""Written grammars as word networks. The notation is found from the content.

JSGF is `public <order> = [please] (left | right)+;`. HParse's notation, from Young et
al., "The HTK Book", is `$side = left | right; ( [please] <$side> )`.
"""

import collections
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from absl import logging

from jaxsvm import limits
from jaxsvm.errors import InputError, check_limit, naming
from jaxsvm.formats import files, htk_strings, slf
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import decode, quoted, some_of, to_number

__all__ = ["read_grammar"]

_JSGF = re.compile(
  r"^[ \t]*(#JSGF|grammar[ \t]+[^\s;]+[ \t]*;|(public[ \t]*)?<[^<>\n]+>[ \t]*=)",
  re.IGNORECASE | re.MULTILINE,
)
_SLF = re.compile(
  r"^[ \t]*(VERSION|N|NODES|I|NODE|J|LINK)=", re.IGNORECASE | re.MULTILINE
)
_DECLARED = re.compile(rb"#JSGF[ \t]+V[\d.]+[ \t]+([\w-]{1,20})", re.IGNORECASE)
_RULES_TO_A_LEVEL = 4  # Rules need no stack, so they may nest deeper than brackets.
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
    self.grammar = ""  # Its name, once that has been declared.
    self.assumed: set[str] = set()  # Names taken for its own, for want of that.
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


def _rule_name(use: Reference, rules: Rules, folded: Mapping[str, list[str]]) -> str:
  """The rule that is spelt as the use is, or the one that differs only in case."""
  names = [use.name] if use.name in rules else folded.get(use.name.casefold(), [])
  if len(names) == 1:
    return names[0]
  cause = "is not defined"
  if names:
    cause = f"could be any of {some_of(names)}"
  elif use.name[0] == "<" and (owner := use.name[1:].rpartition(".")[0]):
    cause = f"needs the grammar {quoted(owner)}; copy its rules into this file"
  raise InputError(f"line {use.line}: {quoted(use.name)} {cause}")


def _uses_rules(whole: Expansion) -> bool:
  parts = [whole]
  for part in parts:
    if isinstance(part, Series):
      parts.extend(part.parts)
    elif isinstance(part, Choice):
      parts.extend(x for x, _ in part.branches)
    elif isinstance(part, Repeat):
      parts.append(part.part)
  return any(isinstance(part, Reference) for part in parts)


def _network(top: Expansion, rules: Rules) -> slf.WordNetwork:
  """Thompson's construction, in O(arcs).

  A rule that uses others gets one copy for each node that follows it. A use at the
  rule's own end therefore leads back to the start of that copy, which makes a loop.
  """
  folded = collections.defaultdict(list)
  for name in (name for name, body in rules.items() if not isinstance(body, str)):
    folded[name.casefold()].append(name)
  nesting = {name for name, body in rules.items() if _uses_rules(body)}
  arcs: list[tuple[int, int, str, float]] = []
  copies: dict[tuple[str, int], int] = {}
  nodes, work, waiting = 2, 0, [(top, 0, 1, 0.0, tuple[str, ...]())]
  while waiting:
    check_limit(work := work + 1, limits.MAX_GRAMMAR_ARCS, "arcs")
    part, start, end, score, inside = waiting.pop()
    if isinstance(part, str):
      arcs.append((start, end, part, score))
    elif isinstance(part, Reference):
      if (name := _rule_name(part, rules, folded)) not in nesting:
        waiting.append((rules[name], start, end, score, inside))
        continue
      if (name, end) not in copies:
        if name in inside:
          cause = "is recursive before its end; write a repetition instead"
          raise InputError(f"line {part.line}: {quoted(name)} {cause}")
        depth = len(inside) / _RULES_TO_A_LEVEL
        check_limit(depth, limits.MAX_GRAMMAR_DEPTH, "levels of rules")
        waiting.append((rules[name], nodes, end, 0.0, (*inside, name)))
        copies[name, end], nodes = nodes, nodes + 1
      arcs.append((start, copies[name, end], slf.NULL, score))
    elif isinstance(part, Choice):
      possible = ((x, y) for x, y in part.branches if y > -math.inf)
      waiting += [(x, start, end, score + y, inside) for x, y in possible]
    elif isinstance(part, Repeat):
      first, last, nodes = nodes, nodes + 1, nodes + 2
      joints = (start, first, score), (last, first, 0.0), (last, end, 0.0)
      arcs += [(i, j, slf.NULL, weight) for i, j, weight in joints]
      waiting.append((part.part, first, last, 0.0, inside))
    else:
      steps = part.parts or (slf.NULL,)
      path = [start, *range(nodes, nodes := nodes + len(steps) - 1), end]
      scores = [score, *[0.0] * len(steps)]
      waiting += zip(steps, path, path[1:], scores, [inside] * len(steps))
  if not arcs:
    raise InputError("allows no string of words")
  source, target, labels, language = zip(*arcs)
  return slf.WordNetwork(
    times=np.zeros(nodes),
    source=np.array(source, np.int32),
    target=np.array(target, np.int32),
    labels=labels,
    acoustic=np.zeros(len(arcs)),
    language=np.array(language),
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
      if tokens.grammar:
        raise tokens.error("a file holds one grammar, and this is a second")
      tokens.grammar = tokens.take()
    elif tokens.next.lower() == "import":
      raise tokens.error("imports are not supported; copy those rules into this file")
    else:
      is_public = tokens.skip("public")
      if not tokens.next.startswith("<"):
        raise tokens.unexpected("a rule such as public <name> = word;")
      if (rule := _reference(tokens)).name in rules:
        raise tokens.error(f"{quoted(rule.name)} is defined twice")
      if rule.name in _SPECIAL:
        raise tokens.error(f"{rule.name} is reserved, and cannot be defined")
      tokens.expect("=")
      rules[rule.name] = _jsgf_choice(tokens)
      public += [(rule, 0.0)] * is_public
    tokens.expect(";")
  if not public:
    raise tokens.error("no rule is public")
  # Sphinx's grammars use sentence marks without defining them.
  marks = ["<s>", "</s>", "<eps>", *["<S>", "</S>"] * ("</S>" in text)]
  defined = {name.upper() for name in rules}
  for name in re.findall("(?i)<null>|<void>", text):
    if name.upper() not in defined:
      rules[name] = _SPECIAL[name.upper()]
  if tokens.assumed:
    logging.warning(
      "The grammar has no `grammar NAME;` line, so %s is taken for its own name",
      some_of(sorted(tokens.assumed)),
    )
  return Choice(tuple(public)), {**{x: x for x in marks}, **rules}


def _reference(tokens: Tokens) -> Reference:
  """A rule's name, less that of this grammar, with or without its package."""
  line, name = tokens.line, tokens.take()[1:-1].strip()
  owner, _, simple = name.rpartition(".")
  own = tokens.grammar.casefold()
  if owner and not own:
    tokens.assumed.add(owner)
  # Either may leave out the package that the other gives.
  shorter, longer = sorted((own, owner.casefold()), key=len)
  is_local = not own or shorter in (longer, longer.rpartition(".")[2])
  return Reference(f"<{simple if is_local else name}>", line)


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
  if not (total := sum(weights)) and weights:
    raise tokens.error("at least one alternative needs a weight above 0")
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
  elif tokens.next.startswith("<"):
    reference = _reference(tokens)
    item = _SPECIAL.get(reference.name, reference)
  elif not tokens.next.startswith('"'):
    item = tokens.take()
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
