"""HParse's notation: `$side = left | right; ( [please] <$side> )`.

See "HParse" in Young et al., "The HTK Book".
"""

import re

from jaxsvm.formats import grammar_rules, htk_strings, slf
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.grammar_rules import (
  Choice,
  Expansion,
  Reference,
  Repeat,
  Series,
  Tokens,
  optional,
)
from jaxsvm.formats.text import quoted

_TOKEN = re.compile(
  r"\s+|/\*.*?\*/|(?!/\*)(</?[sS]>|[;=|()[\]{}<>]"
  r"|\$?(?:\\.|(?!/\*)[^\s;=|()[\]{}<>$\\])++)",
  re.DOTALL,
)
_CLOSING = {"(": ")", "[": "]", "{": "}", "<": ">"}
_ENDS = ("", ";", "=", "|", *_CLOSING.values())


def parse_hparse(text: str, name: StrPath) -> slf.WordNetwork:
  """Returns the network of the last expression, which is in round brackets."""
  tokens = Tokens(text, name, _TOKEN)
  rules: dict[str, Expansion] = {}
  while tokens.next.startswith("$"):
    if tokens.next in rules:
      raise tokens.error(f"{quoted(tokens.next)} is defined twice")
    variable = tokens.take()
    tokens.expect("=")
    rules[variable] = _choice(tokens)
    tokens.expect(";")
  if tokens.next != "(":
    raise tokens.unexpected("a JSGF grammar, an SLF network, or HParse's ( words )")
  top = _choice(tokens)
  tokens.skip(";")
  if tokens.next:
    raise tokens.unexpected("the end")
  return grammar_rules.network_of(top, rules, name)


def _choice(tokens: Tokens) -> Expansion:
  branches: list[tuple[Expansion, float]] = []
  while not branches or tokens.skip("|"):
    parts = [_item(tokens)]
    while tokens.next not in _ENDS:
      parts.append(_item(tokens))
    branches.append((Series(tuple(parts)) if parts[1:] else parts[0], 0.0))
  return Choice(tuple(branches))


def _item(tokens: Tokens) -> Expansion:
  if tokens.next in _ENDS:
    raise tokens.unexpected("a word, a $variable or a bracket")
  if tokens.next.startswith("$"):
    place = tokens.place
    return Reference(tokens.take(), place)
  if tokens.next not in _CLOSING:
    return htk_strings.unescape(tokens.take())
  bracket = tokens.open()
  if bracket == tokens.next == "<":
    raise tokens.error("context-dependent loops, << >>, are not supported")
  inner = _choice(tokens)
  tokens.close(_CLOSING[bracket])
  inner = Repeat(inner) if bracket in "{<" else inner
  return optional(inner) if bracket in "[{" else inner
