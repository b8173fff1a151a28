"""The one place where bytes become text."""

import codecs
import contextlib
import contextvars
import math
import re
import unicodedata
from collections.abc import Iterator

from absl import logging

from jaxsvm.errors import InputError
from jaxsvm.formats.files import StrPath, read_bytes

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
  codecs.BOM_UTF32_LE: "utf-32",
  codecs.BOM_UTF32_BE: "utf-32",
  codecs.BOM_UTF16_LE: "utf-16",
  codecs.BOM_UTF16_BE: "utf-16",
  codecs.BOM_UTF8: "utf-8",
}
_LEGACY_CODE_PAGE = "cp1252"
# Byte-order marks of joined files, zero-width spaces and the DOS end-of-file mark.
_INVISIBLE = ("\ufeff", "\u200b", "\x1a")
# What parts the fields of a file that a program wrote.
FIELD_SPACES = " \t\f\v"
_FIELD = re.compile(f"[^{FIELD_SPACES}]+")
_SNIFFED_BYTES = 4096
_QUOTED_CHARACTERS = 40
_MOST_LINES = 10
# The command line's --list_all; None outside it.
LIST_ALL = contextvars.ContextVar[bool | None]("list_all", default=None)


def read_text(path: StrPath, limit: int | None = None, *, quiet: bool = False) -> str:
  """Returns a file's text in Unicode form NFC, with Unix line ends.

  The file may be gzip, and UTF-8, UTF-16 or UTF-32. Anything else is read as
  Windows-1252, with a warning unless `quiet`. `limit` is as in `read_bytes`.
  """
  return decode(read_bytes(path, limit), path, quiet=quiet)


def decode(content: bytes, name: StrPath, *, quiet: bool = False) -> str:
  """Turns bytes that came from the file `name` into text, as `read_text` does."""
  encoding = _marked_encoding(content)
  if encoding is None and b"\0" in content:
    raise InputError(f"{name}: not a text file")
  try:
    text = content.decode(encoding or "utf-8")
  except UnicodeDecodeError as error:
    line = content.count(b"\n", 0, error.start) + 1
    if encoding:
      raise InputError(f"{name}: line {line}: damaged {encoding} text") from error
    text = _decode_legacy(content, f"{name}: line {line}", quiet)
  if "\0" in text:
    raise InputError(f"{name}: not a text file")
  for character in _INVISIBLE:
    text = text.replace(character, "")
  return unicodedata.normalize("NFC", re.sub(r"\r\r?\n|\r", "\n", text))


def is_text(opening: bytes) -> bool:
  """Whether the first bytes of a file could be text, or gzip: few control codes."""
  letters = opening.decode(_marked_encoding(opening) or "latin-1", errors="replace")
  controls = len(re.findall("[\0-\x08\x0e-\x19\ufffd-\uffff]", letters))
  return opening.startswith(b"\x1f\x8b") or controls <= 1 + len(letters) // 200


def is_legacy(content: bytes) -> bool:
  """Whether `decode` has to guess the encoding."""
  is_utf8 = content.decode(errors="ignore").encode() == content
  return not (is_utf8 or _marked_encoding(content))


def _marked_encoding(content: bytes) -> str | None:
  for mark, encoding in _MARKS.items():
    if content.startswith(mark):
      return encoding
  # Unmarked UTF-16 has a zero in every other byte of its spaces and Latin letters.
  even, odd = (content[first:_SNIFFED_BYTES:2].count(0) for first in (0, 1))
  if max(even, odd) > 8 * min(even, odd) + len(content[:_SNIFFED_BYTES]) // 16:
    return "utf-16-be" if even > odd else "utf-16-le"
  return None


def _decode_legacy(content: bytes, place: str, quiet: bool) -> str:
  advice = "save the file as UTF-8"
  if not content.decode("utf-8", errors="ignore").isascii():
    raise InputError(f"{place}: a mixed or unknown encoding; {advice}")
  try:
    text = content.decode(_LEGACY_CODE_PAGE)
  except UnicodeDecodeError as error:
    raise InputError(f"{place}: neither UTF-8 nor Windows-1252; {advice}") from error
  if quiet:
    return text
  example = next((word for word in text.split() if not word.isascii()), "")
  logging.warning(
    "%s: not UTF-8, so read as Windows-1252; if %s is wrong, %s",
    *(place, quoted(example), advice),
  )
  return text


def numbered_lines(
  text: str, comments: tuple[str, ...] = (), spaces: str | None = None
) -> Iterator[tuple[int, str]]:
  """Yields the number and trimmed text of each line but blank ones and comments."""
  for number, line in enumerate(text.split("\n"), 1):
    if (line := line.strip(spaces)) and not line.startswith(comments):
      yield number, line


def split_fields(line: str) -> list[str]:
  """Splits at `FIELD_SPACES` alone, so that a word may hold a no-break space."""
  return line.split() if line.isascii() else _FIELD.findall(line)


def warn_of_title(place: str, line: str) -> None:
  """Tells the user of a first line that was judged not to be data."""
  logging.warning("%s: skipped as a title: %s", place, quoted(line))


def to_number(field: str) -> float | None:
  """The finite number that a field spells, with a decimal point or comma, if any."""
  try:
    value = float(field.replace(",", "."))
  except ValueError:
    return None
  return value if math.isfinite(value) else None


def parse_number(field: str, what: str, place: str) -> float:
  """The finite number in a field that has to hold one."""
  if (value := to_number(field)) is None:
    raise InputError(f"{place}: {what} should be a number, not {quoted(field)}")
  return value


def quoted(text: str) -> str:
  """Quotes a user's text for a message: on one line, and cut if long."""
  cut = len(text) > _QUOTED_CHARACTERS
  return repr(text[:_QUOTED_CHARACTERS] + "..." * cut)


def _and_more(count: int) -> str:
  return f"and {count:,} more" + " (see --list_all)" * (LIST_ALL.get() is not None)


def some_of(names: list[str], most: int = 5) -> str:
  """Lists the first few names for a message, and counts the rest."""
  if LIST_ALL.get():
    return ", ".join(map(repr, names))
  shown = ", ".join(map(quoted, names[:most]))
  return f"{shown} {_and_more(len(names) - most)}" if len(names) > most else shown


def some_lines(lines: list[str], most: int = _MOST_LINES) -> list[str]:
  """The first few lines of a report, and one that counts the rest."""
  if len(lines) <= most + 1 or LIST_ALL.get():
    return lines
  return [*lines[:most], f"... {_and_more(len(lines) - most)}"]


@contextlib.contextmanager
def quietly() -> Iterator[None]:
  """Holds back warnings, while a file is tried that may turn out to be irrelevant."""

  def refuse(_: object) -> bool:
    return False

  logging.get_absl_logger().addFilter(refuse)
  try:
    yield
  finally:
    logging.get_absl_logger().removeFilter(refuse)
