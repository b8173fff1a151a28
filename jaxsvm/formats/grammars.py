"""Grammars in any notation, which is found from the content."""

import re

from jaxsvm.formats import files, hparse, jsgf, slf, text
from jaxsvm.formats.files import StrPath

__all__ = ["read_grammar"]

_JSGF = re.compile(
  r"^[ \t]*(#JSGF|grammar[ \t]+[^\s;]+[ \t]*;|(public[ \t]*)?<[^<>\n]+>[ \t]*=)",
  re.IGNORECASE | re.MULTILINE,
)
_SLF = re.compile(
  r"^[ \t]*(VERSION|N|NODES|I|NODE|J|LINK)=", re.IGNORECASE | re.MULTILINE
)
_DECLARED = re.compile(rb"#JSGF[ \t]+V[\d.]+[ \t]+([\w-]{1,20})", re.IGNORECASE)


def read_grammar(path: StrPath) -> slf.WordNetwork:
  """Reads JSGF, HParse's notation or an SLF network, for `Model.with_word_network`."""
  content = text.decode(_as_declared(files.read_bytes(path)), path)
  if _JSGF.search(content):
    return jsgf.parse_jsgf(content, path)
  if _SLF.search(content):
    return slf.parse_network(content, path)
  return hparse.parse_hparse(content, path)


def _as_declared(content: bytes) -> bytes:
  """UTF-8, if the content is not that but is in the encoding that its header names."""
  header = _DECLARED.match(content)
  for encoding in ("utf-8", header[1].decode()) if header else ():
    try:
      return content.decode(encoding).encode()
    except (LookupError, ValueError):
      continue
  return content
