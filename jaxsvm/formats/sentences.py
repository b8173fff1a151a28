"""Text with a sentence on each line and no ids."""

import os
from collections.abc import Sequence

from jaxsvm.errors import InputError
from jaxsvm.formats import files, transcripts
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.text import numbered_lines, read_text
from jaxsvm.formats.words import Transcript

_PUNCTUATION = ".,;:!?\"'()\u2018\u2019\u201c\u201d\u3002\uff0c\uff01\uff1f"
_SNIFFED_LINES = 200


def read_parallel(paths: Sequence[StrPath]) -> list[dict[str, Transcript]]:
  """Each file's sentences by line number. Blank lines after the last do not count."""
  texts = [read_text(path) for path in paths]
  counts = [text.rstrip().count("\n") + bool(text.strip()) for text in texts]
  count, sides = max(counts), []
  for path, text in zip(paths, texts):
    lines = text.removesuffix("\n").split("\n")
    if len(lines) < count:
      raise InputError(
        f"{path}: has {len(lines)} lines, and {paths[counts.index(count)]} has {count}"
      )
    sides.append(
      {
        str(number): transcripts.parse_words(line, f"{path}: line {number}")
        for number, line in enumerate(lines[:count], 1)
      }
    )
  return sides


def lacks_ids(path: StrPath) -> bool:
  """Whether nearly all lines of a plain transcript file open with a word."""
  if not os.path.isfile(path) or files.ending(path) in transcripts.ENDINGS:
    return False
  text = read_text(path, quiet=True)
  lines = [line for _, line in numbered_lines(text, ("# ", ";;"))][:_SNIFFED_LINES]
  openings = [x.split()[0].strip(_PUNCTUATION) for x in lines if not x.endswith(")")]
  words = [x for x in openings if x.replace("'", "").replace("\u2019", "").isalpha()]
  return len(words) > 0.8 * len(lines) and any(len(word) > 1 for word in words)
