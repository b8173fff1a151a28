"""The lines of an SLF file: `name=value` fields, their long names and their quoting."""

import re
from typing import NamedTuple

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.htk_strings import unescape
from jaxsvm.formats.text import numbered_lines, quoted, split_fields

Fields = dict[str, str]

_SHORT_NAMES = {
  "utterance": "U",
  "sublat": "S",
  "nodes": "N",
  "links": "L",
  "node": "I",
  "link": "J",
  "time": "t",
  "word": "W",
  "acoustic": "a",
  "language": "l",
}
# On arcs only: in the header these two name the first and the last node.
_ARC_ENDS = {"start": "S", "end": "E"}
_FIELD = re.compile(
  r"""\s*([^\s=]+)=(?:"((?:\\.|[^"\\])*+)"(?!\S)|'((?:\\.|[^'\\\s])++)'(?!\S)"""
  r"|((?:\\.|\S)*+))",
  re.ASCII,
)
_NEEDS_CARE = re.compile(r"""["'\\#]""")


class Lines(NamedTuple):
  """A file's fields under their short names; nodes and arcs by line number."""

  header: Fields
  nodes: dict[int, Fields]
  arcs: dict[int, Fields]


def split_lines(text: str, name: StrPath) -> Lines:
  """Sorts the lines of a file into its header, nodes and arcs."""
  lines = Lines({}, {}, {})
  for number, line in numbered_lines(text, comments=("#",)):
    try:
      fields = _split_fields(line)
    except ValueError:
      raise InputError(
        f"{name}: line {number}: expected the name=value fields of an SLF lattice, not "
        f"{quoted(line)}"
      ) from None
    if "J" in fields:
      lines.arcs[number] = fields
    elif "I" in fields:
      lines.nodes[number] = fields
    else:
      lines.header.update(fields)
    if max(len(lines.arcs), len(lines.nodes)) > limits.MAX_LATTICE_ARCS:
      most = limits.MAX_LATTICE_ARCS
      raise InputError(f"{name}: past the limit of {most:,} arcs or nodes")
  return lines


def _split_fields(line: str) -> Fields:
  if _NEEDS_CARE.search(line):
    fields = _split_quoted_fields(line)
  else:
    fields = dict(field.split("=", 1) for field in split_fields(line))
  if max(map(len, fields)) == 1:
    return fields
  is_arc = not fields.keys().isdisjoint(("J", "LINK", "link"))
  short = _SHORT_NAMES | _ARC_ENDS if is_arc else _SHORT_NAMES
  return {
    short.get(key.lower(), key.lower()) if len(key) > 1 else key: value
    for key, value in fields.items()
  }


def _split_quoted_fields(line: str) -> Fields:
  """A quote that is never closed, as in `'em`, is part of its word."""
  fields, position = {}, 0
  while match := _FIELD.match(line, position):
    fields[match[1]] = unescape(match[2] or match[3] or match[4] or "")
    position = match.end()
  if line[position:].lstrip()[:1] not in ("", "#"):
    raise ValueError(line)
  return fields


def escape(value: str) -> str:
  """Spells a value so that HTK, and `split_lines`, read it back as it is."""
  value = re.sub(r"""\\|^["']""", r"\\\g<0>", value)
  return re.sub(r"\s", lambda m: "".join(f"\\{b:03o}" for b in m[0].encode()), value)
