"""The tags, names and numbers that HTK's model definitions are made of."""

import math
import re

import numpy as np
from jaxtyping import Float

from jaxsvm.errors import InputError
from jaxsvm.formats import files, htk_strings, text
from jaxsvm.formats.files import StrPath

_TOKEN = re.compile(r"\s*+(<[^<>\s]*+>|~[a-zA-Z]|[^<~\s]++|\S|)")
_NAME = re.compile(r""""((?:\\.|[^"\\\n])++)"|'((?:\\.|[^'\\\n])++)'|([^<~"\s]\S*)""")
_NUMBERS = re.compile(r"[^<~]*")
_COUNT = re.compile(r"0*[1-9][0-9]{0,8}")
_LONGEST_COUNT = 20
_UNSUPPORTED = {
  "full covariances": "<FULLC> <INVCOVAR> ~i <LLTC> <LLTCOVAR> ~c",
  "inverted variances": "<INVDIAGC>",
  "transforms": "<XFORMC> <XFORM> ~x <INPUTXFORM> ~j <PARENTXFORM> ~a ~f ~y <PROJSIZE>",
  "regression classes": "~r ~b",
  "duration models": "<POISSOND> <GAMMAD> <GEND> <RELD> <DURATION> ~d",
  "tied-mixture weights": "<TMIX>",
  "discrete models": "<DPROB> <DISCRETE> <DISCRETE_V>",
  "stream weights": "~w",
  "multi-space distributions": "<MSDINFO>",
  "neural networks": "~N ~L ~M ~V ~F",
}


class Cursor:
  """A place in a file. `tag` is the next token: in capitals if in angle brackets."""

  def __init__(self, path: StrPath) -> None:
    content = files.read_bytes(path)
    if re.match(rb"\s*~[a-z]", content) and b"\0" in content:
      raise InputError(
        f"{path}: binary HTK models are not supported; save them with HHEd, without -B"
      )
    self._path, self._text = path, text.decode(content, path)
    self._start = 0
    self._move(0)

  def _move(self, position: int) -> None:
    token = _TOKEN.match(self._text, position)
    assert token  # The pattern's last choice is empty.
    self._last, (self._start, self._end) = self._start, token.span(1)
    self.tag = token[1].upper() if token[1].startswith("<") else token[1]

  def error(self, cause: str, position: int | None = None) -> InputError:
    """An error that names the line of what was last read."""
    line = self._text.count("\n", 0, self._last if position is None else position) + 1
    return InputError(f"{self._path}: line {line}: {cause}")

  def unexpected(self, wanted: str) -> InputError:
    """An error about the next token."""
    for feature, tags in _UNSUPPORTED.items():
      if self.tag in tags.split():
        return self.error(f"{feature} ({self.tag}) are not supported", self._start)
    actual = text.quoted(self.tag) if self.tag else "the end of the file"
    return self.error(f"expected {wanted}, not {actual}", self._start)

  def take(self, tag: str) -> bool:
    """Steps over the next token if it is this one."""
    if matches := self.tag == tag:
      self._move(self._end)
    return matches

  def expect(self, tag: str) -> None:
    if not self.take(tag):
      raise self.unexpected(tag)

  def name(self) -> str:
    if not (match := _NAME.match(self._text, self._start)):
      raise self.unexpected("a name")
    self._move(match.end())
    return htk_strings.unescape("".join(match.groups("")))

  def count(self) -> int:
    if len(digits := self.tag) > _LONGEST_COUNT or not _COUNT.fullmatch(digits):
      raise self.unexpected("a whole number from 1")
    self._move(self._end)
    return int(digits)

  def numbers(
    self, count: int, least: float = -math.inf, most: float = math.inf
  ) -> Float[np.ndarray, " count"]:
    """All up to the next tag. Nothing is allocated on the word of `count`."""
    run = _NUMBERS.match(self._text, self._start)
    assert run  # It may be empty.
    self._move(run.end())
    if len(fields := run[0].split()) != count:
      raise self.error(f"expected {count} numbers, not {len(fields)}")
    try:
      values = np.array(fields, float)
    except ValueError:
      values = np.array([text.to_number(x.replace(",", "?")) for x in fields], float)
    if not (fits := (least <= values) & (values <= most)).all():
      field = text.quoted(fields[fits.argmin()])
      raise self.error(f"expected a number from {least:g} to {most:g}, not {field}")
    return values
