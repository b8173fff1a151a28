"""HTK's quoting: either quote mark, backslash escapes, and bytes in octal."""

import re
import unicodedata

# A quote mark that is never closed is an ordinary character, as in 'bout.
_FIELD = re.compile(
  r""""((?:\\.|[^"\\])*+)"(?!\S)|'((?:\\.|[^'\\])*+)'(?!\S)|((?:\\.|\S)+)""",
  re.ASCII,
)
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|.)")


def split_fields(line: str) -> list[str]:
  """Splits a line at spaces outside quotes, and undoes quotes and escapes."""
  if line.isascii() and not re.search(r"""["'\\]""", line):
    return line.split()
  return [unescape("".join(groups)) for groups in _FIELD.findall(line)]


def unescape(field: str) -> str:
  """Undoes escapes. Octal bytes are UTF-8 or, failing that, Latin-1."""
  content = _ESCAPE.sub(
    lambda match: bytes([int(match[1], 8)]) if len(match[1]) == 3 else match[1],
    field.encode(),
  )
  try:
    return unicodedata.normalize("NFC", content.decode())
  except UnicodeDecodeError:
    return content.decode("latin-1")


def quote(text: str) -> str:
  """Puts text in double quotes."""
  return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def escape_if_needed(word: str) -> str:
  """Quotes a word if HTK needs it, or escapes an opening quote mark: `\\'em`."""
  return (
    "\\" + word if re.fullmatch(r"""["'][^\s\\]*""", word) else quote_if_needed(word)
  )


def quote_if_needed(word: str) -> str:
  """Quotes a word that HTK would take for a number, a mark or several words."""
  return quote(word) if re.search(r"""^$|^["'\d.+#/-]|[\s\\]""", word) else word
