"""ARPA back-off language models. Files hold base-10 logs; `NGram` natural ones."""

import array
import math
import re
from collections.abc import Iterator

import numpy as np
from absl import logging

from jaxsvm import limits
from jaxsvm.errors import InputError, check_limit, naming
from jaxsvm.formats.files import StrPath, write_lines
from jaxsvm.formats.text import (
  FIELD_SPACES,
  numbered_lines,
  quoted,
  read_text,
  split_fields,
)
from jaxsvm.language.ngram import SENTENCE_END, SENTENCE_START, NGram, NGramTable

_LOG_10 = math.log(10)
_LOG_ZERO = -99.0  # The format's own spelling of an impossible event.
_LARGEST_LOG = 1e6
_COUNT = re.compile(r"ngram\s+(\d{1,9})\s*=\s*(\d{1,18})", re.IGNORECASE)
_SECTION = re.compile(r"\\(\d{1,9})-grams\s*:", re.IGNORECASE)


class _Section:
  """Gathers the n-grams of one order."""

  def __init__(self, order: int, index: dict[str, int]) -> None:
    self.order, self.index = order, index
    self.words, self.scores = array.array("i"), array.array("d")
    self.lines = self.skipped = 0

  def add(self, fields: list[str]) -> None:
    """Adds one line; raises `ValueError` if it is not an n-gram of this order."""
    if len(fields) - self.order not in (1, 2):
      raise ValueError
    scores = float(fields[0]), float(*fields[self.order + 1 :])
    if not (scores[0] < _LARGEST_LOG and scores[1] < _LARGEST_LOG):
      raise ValueError
    self.lines += 1
    if self.order == 1:
      self.index.setdefault(fields[1], len(self.index))
    try:
      self.words.extend([self.index[word] for word in fields[1 : self.order + 1]])
    except KeyError:
      self.skipped += 1
    else:
      self.scores.extend(scores)

  def table(self) -> NGramTable:
    scores = np.array(self.scores).reshape(-1, 2)
    scores = np.where(scores < -_LARGEST_LOG, -np.inf, scores) * _LOG_10
    return NGramTable(np.array(self.words).reshape(-1, self.order), *scores.T)


def read_arpa(path: StrPath) -> NGram:
  """Reads a model, which may be gzip and may have prose before its data."""
  return parse_arpa(read_text(path), path)


def parse_arpa(text: str, name: StrPath) -> NGram:
  """Reads a model from text that came from the file `name`."""
  lines = numbered_lines(text, spaces=FIELD_SPACES)
  if not any(line.lower() == "\\data\\" for _, line in lines):
    raise InputError(f"{name}: not an ARPA language model: it has no \\data\\ line")
  with naming(name):
    declared, sections = _read_sections(lines)
  if not sections or not sections[0].lines:
    raise InputError(f"{name}: the language model has no unigrams")
  _warn_of_oddities(declared, sections, name)
  unigrams = sections[0]
  # Without a sentence end, the model says nothing about where sentences stop.
  for marker, score in ((SENTENCE_START, _LOG_ZERO), (SENTENCE_END, 0.0)):
    if marker not in unigrams.index and marker.upper() not in unigrams.index:
      unigrams.add([str(score), marker])
  return NGram.from_tables(list(unigrams.index), [each.table() for each in sections])


def _read_sections(
  lines: Iterator[tuple[int, str]],
) -> tuple[dict[int, int], list[_Section]]:
  declared: dict[int, int] = {}
  sections: list[_Section] = []
  index: dict[str, int] = {}
  total = 0
  for number, line in lines:
    if sections and line[0] != "\\":
      total += 1
      try:
        sections[-1].add(split_fields(line))
      except ValueError:
        raise InputError(
          f"line {number}: expected a log probability, {len(sections)} word(s) "
          f"and perhaps a back-off weight, not {quoted(line)}"
        ) from None
    elif line.lower() == "\\end\\":
      return declared, sections
    elif count := _COUNT.fullmatch(line):
      declared[int(count[1])] = int(count[2])
      with naming(f"line {number}"):
        check_limit(sum(declared.values()), limits.MAX_NGRAMS, "n-grams")
        check_limit(int(count[1]), limits.MAX_NGRAM_ORDER, "words in an n-gram")
    elif (title := _SECTION.fullmatch(line)) and int(title[1]) == len(sections) + 1:
      sections.append(_Section(len(sections) + 1, index))
      check_limit(len(sections), limits.MAX_NGRAM_ORDER, "words in an n-gram")
    else:
      expected = f"\\{len(sections) + 1}-grams:"
      raise InputError(f"line {number}: expected {expected} not {quoted(line)}")
    check_limit(total, limits.MAX_NGRAMS, "n-grams")
  raise InputError("the file is cut short: it has no \\end\\ line")


def _warn_of_oddities(
  declared: dict[int, int], sections: list[_Section], name: StrPath
) -> None:
  counts = {section.order: section.lines for section in sections}
  for order, count in declared.items():
    if count != (held := counts.get(order, 0)):
      logging.warning("%s: declares %d %d-grams but holds %d", name, count, order, held)
  if skipped := sum(section.skipped for section in sections):
    logging.warning("%s: skipped %d n-grams of words with no unigram", name, skipped)


def write_arpa(path: StrPath, model: NGram) -> None:
  """Writes a model, packed if the name ends in `.gz`."""
  if spaced := [
    word for word in model.words if split_fields(word) != [word] or "\n" in word
  ]:
    raise InputError(f"{path}: an ARPA file cannot hold the word {quoted(spaced[0])}")
  tables = model.tables()
  lines = ["\\data\\"]
  lines += [f"ngram {n}={len(table.words)}" for n, table in enumerate(tables, 1)]
  for order, table in enumerate(tables, 1):
    lines += ["", f"\\{order}-grams:"]
    scores = np.column_stack([table.log_probability, table.back_off]) / _LOG_10
    scores = np.nan_to_num(scores, neginf=_LOG_ZERO)
    for words, (score, back_off) in zip(table.words.tolist(), scores.tolist()):
      line = f"{score:.8f}\t{' '.join(model.words[word] for word in words)}"
      lines.append(f"{line}\t{back_off:.8f}" if back_off else line)
  write_lines(path, [*lines, "", "\\end\\"])
