"""The JSpeech Grammar Format: `public <order> = [please] (left | right)+;`."""

import math
import re

from jaxsvm.formats import grammar_rules, slf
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
from jaxsvm.formats.text import quoted, to_number

# Spaces, the header, comments and tags are skipped.
_TOKEN = re.compile(
  r"\s+|(?i:#JSGF)[^;\n]*;?|//[^\n]*|/\*.*?\*/|\{(?:\\.|[^\\}])*+\}"
  r'|(<[^<>\n]+>|"(?:\\.|[^"\\])*+"|/[^/*\n]+/|[;=|*+()[\]]|[^\s;=|*+()[\]<>{}/"]+)',
  re.DOTALL,
)
_SPECIAL: dict[str, Expansion] = {"<NULL>": Series(()), "<VOID>": Choice(())}
_ENDS = ("", ";", "=", "|", ")", "]", "*", "+")


def parse_jsgf(text: str, name: StrPath) -> slf.WordNetwork:
  """Returns the network in which any one of the public rules may be said."""
  tokens = Tokens(text, name, _TOKEN)
  rules: dict[str, Expansion] = {}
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
      rules[rule.name] = _choice(tokens)
      public += [(rule, 0.0)] * is_public
    tokens.expect(";")
  if not public:
    raise tokens.error("no rule is public")
  return grammar_rules.network_of(Choice(tuple(public)), rules, name)


def _reference(tokens: Tokens) -> Reference:
  """A rule's name, without that of its grammar."""
  place = tokens.place
  return Reference(f"<{tokens.take()[1:-1].strip().rpartition('.')[2]}>", place)


def _choice(tokens: Tokens) -> Expansion:
  branches: list[Expansion] = []
  weights = []
  while not branches or tokens.skip("|"):
    if tokens.next.startswith("/"):
      weight = to_number(tokens.next[1:-1].strip().rstrip("fF"))
      if weight is None or not 0 <= weight < 1e30:
        raise tokens.unexpected("a weight of 0 or more")
      weights.append(weight)
      tokens.take()
    parts = [_item(tokens)]
    while tokens.next not in _ENDS:
      parts.append(_item(tokens))
    branches.append(Series(tuple(parts)) if parts[1:] else parts[0])
  if weights and len(weights) < len(branches):
    raise tokens.error("give a weight to every alternative, or to none")
  total = sum(weights)
  scores = [math.log(x) - math.log(total) if x else -math.inf for x in weights]
  return Choice(tuple(zip(branches, scores or [0.0] * len(branches))))


def _item(tokens: Tokens) -> Expansion:
  item: Expansion
  if tokens.next in ("(", "["):
    is_group = tokens.open() == "("
    item = _choice(tokens) if is_group else optional(_choice(tokens))
    tokens.close(")" if is_group else "]")
  elif tokens.next in _ENDS or tokens.next.startswith("/"):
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
