"""Recognises commands in a live stream of 16-bit little-endian mono samples.

  arecord -q -t raw -f S16_LE -r 16000 | jaxsvm listen --model=MODEL --rate=16000

Each utterance that it accepts is printed at once, as a line of JSON with its start,
end, text, confidence and words. Times are seconds from the start of the stream.
"""

import json
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from absl import flags, logging

from jaxsvm.cli import common
from jaxsvm.errors import InputError, naming
from jaxsvm.systems import listening
from jaxsvm.systems.listening import Heard

_MOST_BYTES = 2**14
_WAV, _WAV_DATA, _LONGEST_HEADER = b"RIFF", b"data", 4096


def define_flags(values: flags.FlagValues) -> None:
  common.define_paths(values, True, model="The model file.")
  flags.DEFINE_integer(
    "rate", None, "The samples in a second.", flag_values=values, required=True
  )
  common.define_paths(
    values,
    False,
    grammar=common.GRAMMAR,
    lexicon=common.LEXICON,
    encoder=common.MOVED_ENCODER,
  )
  flags.DEFINE_float(
    "reject",
    listening.USUAL_REJECT,
    "Ignore utterances of less confidence than this.",
    0,
    1,
    flag_values=values,
  )
  flags.DEFINE_float(
    "pause_seconds",
    listening.USUAL_PAUSE_SECONDS,
    "A pause of this length ends an utterance.",
    0.1,
    2,
    flag_values=values,
  )
  common.define_vts_flags(values)


def _past_header(stream: Any, rate: int) -> bytes:
  """Reads any WAV header, which must agree with the flags. Returns other bytes read."""
  if (header := stream.read(len(_WAV))) != _WAV:
    return header
  while not header.endswith(_WAV_DATA) and len(header) < _LONGEST_HEADER:
    if not (byte := stream.read(1)):
      return b""
    header += byte
  stream.read(4)  # The size of the data, which a live recorder cannot know.
  fields = header.partition(b"fmt ")[2][6:].ljust(14)
  found = [int.from_bytes(fields[x], "little") for x in np.s_[:2, 2:6, 12:14]]
  if found != [1, rate, 16]:
    raise InputError(
      "standard input: is a WAV of {} channels, {} Hz and {} bits; ".format(*found)
      + f"listen needs 1 channel of 16 bits, at --rate={rate}"
    )
  return b""


def _chunks(stream: Any, rate: int) -> Iterator[np.ndarray]:
  """Yields samples as soon as they come. Half a sample waits for its other byte."""
  held = _past_header(stream, rate)
  while more := stream.read1(_MOST_BYTES):
    held += more
    yield np.frombuffer(held, "<i2", len(held) // 2).astype(np.int16)
    held = held[len(held) // 2 * 2 :]


def _print(utterances: Iterable[Heard]) -> None:
  def fields(item: Any, **text: str) -> dict[str, Any]:
    times = {"start": round(item.start, 3), "end": round(item.end, 3)}
    return times | text | {"confidence": round(item.confidence, 3)}

  for heard in utterances:
    words = [fields(x, word=x.word) for x in heard.words]
    print(json.dumps(fields(heard, text=heard.text) | {"words": words}), flush=True)


def run(values: flags.FlagValues) -> None:
  if sys.stdin is None or sys.stdin.isatty():
    raise InputError(
      "listen reads samples from standard input; pipe a recorder into it"
    )
  model = common.with_lexicon(values, common.load_model(values, values.model))
  if values.grammar:
    model = common.with_grammar(model, values.grammar)
  with naming(values.model):
    listener = listening.Listener(
      model, values.rate, reject=values.reject, pause_seconds=values.pause_seconds
    )
  logging.info("Listening")
  for samples in _chunks(sys.stdin.buffer, values.rate):
    _print(listener.feed(samples))
  _print(listener.finish())
