"""HTK's text model definitions (master macro files), and its lists of models.

See "HMM Definition Files" in Young et al., "The HTK Book". We take one stream of
diagonal Gaussians; whatever else HTK can define is refused by name.
"""

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsvm.errors import InputError
from jaxsvm.formats import files, htk_parameters, htk_strings
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import decode, numbered_lines, quoted, read_text, to_number

Vector = Float[np.ndarray, " dim"]

_FLOOR = "varFloor1"
_SUM_TOLERANCE = 0.01
# Squares and inverses within this range stay finite in float32.
_LARGEST = 1e18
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


class Component(NamedTuple):
  """One Gaussian of a mixture."""

  weight: float
  mean: Vector
  variance: Vector


class Definition(NamedTuple):
  """One HMM, as indices into the states and the matrices of its `ModelSet`."""

  states: tuple[int, ...]
  matrix: int


class ModelSet(NamedTuple):
  """What some definition files hold.

  Attributes:
    hmms: Each physical model, by name.
    states: The mixtures. Shared Gaussians, means and variances are repeated.
    matrices: Transition probabilities, with the entry first and the exit last.
    kind: The parameter kind, such as "MFCC_D_A_0".
    variance_floor: The macro varFloor1, if there is one.
  """

  hmms: dict[str, Definition]
  states: list[tuple[Component, ...]]
  matrices: list[Float[np.ndarray, "_ _"]]
  kind: str = "USER"
  variance_floor: Vector | None = None


def read_models(*paths: StrPath) -> ModelSet:
  """Reads files in order, as HTK's -H options do: later ones may use earlier macros."""
  parser = _Parser()
  for path in paths:
    parser.read(path)
  if not parser.hmms:
    raise InputError(f"{paths[-1]}: defines no HMM")
  floor = parser.macros.get(("~v", _FLOOR))
  kind = parser.kind or "USER"
  return ModelSet(parser.hmms, parser.states, parser.matrices, kind, floor)


class _Cursor:
  """A place in a file. `tag` is the next token: in capitals if in angle brackets."""

  def __init__(self, path: StrPath) -> None:
    content = files.read_bytes(path)
    if re.match(rb"\s*~[a-z]", content) and b"\0" in content:
      raise InputError(
        f"{path}: binary HTK models are not supported; save them with HHEd, without -B"
      )
    self._path, self._text = path, decode(content, path)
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
    actual = quoted(self.tag) if self.tag else "the end of the file"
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
    """Reads numbers up to the next tag, allocating nothing on the word of `count`."""
    run = _NUMBERS.match(self._text, self._start)
    assert run  # It may be empty.
    self._move(run.end())
    if len(fields := run[0].split()) != count:
      raise self.error(f"expected {count} numbers, not {len(fields)}")
    try:
      values = np.array(fields, float)
    except ValueError:
      values = np.array([to_number(x.replace(",", "?")) for x in fields], float)
    if not (fits := (least <= values) & (values <= most)).all():
      field = quoted(fields[fits.argmin()])
      raise self.error(f"expected a number from {least:g} to {most:g}, not {field}")
    return values


class _Parser:
  """Recursive descent, with a method for each part that a macro can name."""

  def __init__(self) -> None:
    self.hmms: dict[str, Definition] = {}
    self.states: list[tuple[Component, ...]] = []
    self.matrices: list[np.ndarray] = []
    self.macros: dict[tuple[str, str], Any] = {}
    self.kind, self._dimension = "", 0
    self._parts: dict[str, Callable[[], Any]] = {
      "~s": self._state,
      "~t": self._matrix,
      "~m": self._gaussian,
      "~u": lambda: self._vector("<MEAN>", -_LARGEST),
      "~v": lambda: self._vector("<VARIANCE>", 1 / _LARGEST),
    }

  def read(self, path: StrPath) -> None:
    self._at = at = _Cursor(path)
    while at.tag:
      if at.take("~o"):
        self._options()
      elif at.tag == "<BEGINHMM>":  # A model without a name takes its file's.
        self._hmm(os.path.basename(path))
      elif at.take("~h"):
        self._hmm(at.name())
      elif (letter := at.tag) in self._parts and at.take(letter):
        if (key := (letter, at.name())) in self.macros and key[1] != _FLOOR:
          raise at.error(f"{letter} {quoted(key[1])} is defined twice")
        self.macros[key] = self._parts[letter]()
      else:
        raise at.unexpected("a macro such as ~h")

  def _part(self, letter: str) -> Any:
    """A part that is written out here, or named."""
    if not self._at.take(letter):
      return self._parts[letter]()
    if (key := (letter, self._at.name())) not in self.macros:
      raise self._at.error(
        f"{letter} {quoted(key[1])} is not defined; is a macro file missing?"
      )
    return self.macros[key]

  def _options(self) -> None:
    at = self._at
    while True:
      if at.take("<STREAMINFO>"):
        if at.count() != 1:
          raise at.error("several streams (<STREAMINFO>) are not supported")
        self._check_dimension(at.count())
      elif at.take("<VECSIZE>"):
        self._check_dimension(at.count())
      elif at.take("<HMMSETID>"):
        at.name()
      elif kind := _parameter_kind(at.tag):
        if self.kind not in ("", kind):
          raise at.error(f"the kind {kind} differs from the earlier {self.kind}")
        self.kind = kind
        at.take(at.tag)
      elif not (at.take("<DIAGC>") or at.take("<NULLD>")):
        return

  def _check_dimension(self, size: int) -> None:
    if self._dimension not in (0, size):
      raise self._at.error(f"a vector has size {size}, not {self._dimension}")
    self._dimension = size

  def _hmm(self, name: str) -> None:
    at, states = self._at, {}
    if name in self.hmms:
      raise at.error(f"~h {quoted(name)} is defined twice")
    at.expect("<BEGINHMM>")
    self._options()
    at.expect("<NUMSTATES>")
    size = at.count()
    self._options()
    while at.take("<STATE>"):
      if not 1 < (number := at.count()) < size or number in states:
        raise at.error(f"<STATE> {number} is repeated, or not from 2 to {size - 1}")
      states[number] = self._part("~s")
    matrix = self._part("~t")
    if not size == len(states) + 2 == len(self.matrices[matrix]) > 2:
      raise at.error(f"the states or matrix of {quoted(name)} do not fit <NUMSTATES>")
    at.expect("<ENDHMM>")
    self.hmms[name] = Definition(tuple(states[i] for i in sorted(states)), matrix)

  def _state(self) -> int:
    at, components = self._at, {}
    size = at.count() if at.take("<NUMMIXES>") else 1
    if at.take("<SWEIGHTS>") and at.numbers(at.count()).tolist() != [1]:
      raise at.error("stream weights (<SWEIGHTS>) are not supported")
    if at.take("<STREAM>") and at.count() != 1:
      raise at.error("several streams (<STREAM>) are not supported")
    while at.take("<MIXTURE>"):
      if (number := at.count()) > size or number in components:
        raise at.error(f"<MIXTURE> {number} is repeated, or past <NUMMIXES> {size}")
      weight = at.numbers(1, 0, 1 + _SUM_TOLERANCE).item()
      components[number] = Component(weight, *self._part("~m"))
    components = components or {1: Component(1.0, *self._part("~m"))}
    self.states.append(tuple(x for _, x in sorted(components.items()) if x.weight))
    if not self.states[-1]:
      raise at.error("a state's mixture weights are all zero")
    return len(self.states) - 1

  def _gaussian(self) -> tuple[Vector, Vector]:
    if self._at.take("<RCLASS>"):
      self._at.numbers(1)
    mean, variance = self._part("~u"), self._part("~v")
    if self._at.take("<GCONST>"):  # It follows from the variances.
      self._at.numbers(1)
    return mean, variance

  def _vector(self, tag: str, least: float) -> Vector:
    self._at.expect(tag)
    self._check_dimension(size := self._at.count())
    return self._at.numbers(size, least, _LARGEST).astype(np.float32)

  def _matrix(self) -> int:
    self._at.expect("<TRANSP>")
    size = self._at.count()
    matrix = self._at.numbers(size**2, 0, 1 + _SUM_TOLERANCE).reshape(size, size)
    if matrix[:, 0].any() or (abs(matrix[:-1].sum(1) - 1) > _SUM_TOLERANCE).any():
      raise self._at.error("<TRANSP> needs rows that sum to 1, and no way into state 1")
    self.matrices.append(matrix)
    return len(self.matrices) - 1


def _parameter_kind(tag: str) -> str | None:
  try:
    kind = htk_parameters.kind_name(htk_parameters.kind_code(tag.strip("<>")))
  except InputError:
    return None
  return None if kind.startswith("DISCRETE") else kind


def read_model_list(path: StrPath, models: ModelSet) -> dict[str, Definition]:
  """Gives each logical name of a list, tied or not, its physical model."""
  listed = {}
  for number, line in numbered_lines(read_text(path)):
    if len(names := htk_strings.split_fields(line)) not in (1, 2):
      raise InputError(f"{path}: line {number}: expected one or two model names")
    if names[-1] not in models.hmms:
      raise InputError(f"{path}: line {number}: no HMM is named {quoted(names[-1])}")
    listed[names[0]] = models.hmms[names[-1]]
  if not listed:
    raise InputError(f"{path}: lists no models")
  return listed


def write_model_list(path: StrPath, physical: Mapping[str, str]) -> None:
  """Writes each logical name, followed by its physical one if that differs."""
  rows = (dict.fromkeys(pair) for pair in physical.items())
  files.write_lines(path, (" ".join(map(htk_strings.quote_if_needed, x)) for x in rows))


def write_models(definitions: StrPath, macros: StrPath, models: ModelSet) -> None:
  """Writes the HMMs to one file and the variance floor to another, without rounding."""
  size = len(models.states[0][0].mean)
  header = ["~o", f"<STREAMINFO> 1 {size}"]
  header.append(f"<VECSIZE> {size}<NULLD><{models.kind}><DIAGC>")
  files.write_lines(definitions, [*header, *_definition_lines(models)])
  if models.variance_floor is not None:
    header += [f'~v "{_FLOOR}"', *_vector_lines("VARIANCE", models.variance_floor)]
  files.write_lines(macros, header)


def _vector_lines(tag: str, values: Vector) -> Iterable[str]:
  return f"<{tag}> {len(values)}", "".join(f" {x:.8e}" for x in values.tolist())


def _definition_lines(models: ModelSet) -> Iterator[str]:
  for index, matrix in enumerate(models.matrices):
    yield from (f'~t "T_{index}"', f"<TRANSP> {len(matrix)}")
    yield from ("".join(f" {x!r}" for x in row) for row in matrix.tolist())
  for index, mixture in enumerate(models.states):
    yield from (f'~s "S_{index}"', f"<NUMMIXES> {len(mixture)}")
    for number, (weight, mean, variance) in enumerate(mixture, 1):
      yield f"<MIXTURE> {number} {weight!r}"
      yield from (*_vector_lines("MEAN", mean), *_vector_lines("VARIANCE", variance))
      yield f"<GCONST> {np.log(2 * np.pi * variance.astype(float)).sum():.8e}"
  for name, hmm in models.hmms.items():
    yield from (f"~h {htk_strings.quote(name)}", "<BEGINHMM>")
    yield f"<NUMSTATES> {len(hmm.states) + 2}"
    for number, state in enumerate(hmm.states, 2):
      yield from (f"<STATE> {number}", f'~s "S_{state}"')
    yield from (f'~t "T_{hmm.matrix}"', "<ENDHMM>")
