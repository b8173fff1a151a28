"""Transcribes a corpus with Whisper itself, as a peer for the models on its encoder.

  python -m experiments.whisper_peer --data=CORPUS --size=base --output=FILE

It runs in int8 on one thread under faster-whisper, in English, with a beam of five and
no timestamps. The time leaves out loading the model and reading the audio, and is also
saved in FILE.json. Whisper may not write numerals, since "240" does not say which words
were spoken. The references serve only to list the task's words.
"""

import difflib
import json
import pathlib
import re
import time
from collections.abc import Iterable, Sequence
from typing import Any

from absl import app, flags, logging

from jaxsvm.data.corpus import load_audio, read_corpus
from jaxsvm.formats import audio
from jaxsvm.frontend.whisper import SAMPLE_RATE

_DATA = flags.DEFINE_string("data", None, "The corpus.", required=True)
_OUTPUT = flags.DEFINE_string("output", None, "The transcripts.", required=True)
_SIZE = flags.DEFINE_enum("size", "base", ["tiny", "base", "small"], "Which Whisper.")
_EVERY = flags.DEFINE_integer("every", 1, "Takes one utterance in so many.", 1)
_VOCABULARY = flags.DEFINE_bool(
  "vocabulary", False, "Tells Whisper the corpus's words, and holds it to them."
)

_CONVERTED = pathlib.Path.home() / ".cache" / "jaxsvm-whisper-peer"
_SPOKEN = {"mr": "mister", "mrs": "missus", "dr": "doctor", "st": "saint"}
_AMERICAN = {
  r"(?<=\w{3})our": "or",
  r"(?<=\w{4})is(?=e[ds]?$|ing$|ation)": "iz",
  r"(?<=\w{2}t)re$": "er",
  r"^grey": "gray",
}
# Nobody says more tokens than this in a second, so it only cuts loops short.
_TOKENS_A_SECOND = 10


def load(size: str) -> Any:
  """Returns the model, which is converted from OpenAI's weights on first use."""
  import ctranslate2
  import faster_whisper

  if not (folder := _CONVERTED / size).exists():
    converter = ctranslate2.converters.TransformersConverter(
      f"openai/whisper-{size}", copy_files=["tokenizer.json"]
    )
    partial = converter.convert(f"{folder}.partial", quantization="int8", force=True)
    pathlib.Path(partial).rename(folder)
  return faster_whisper.WhisperModel(
    str(folder), "cpu", compute_type="int8", cpu_threads=1
  )


def suppressed(tokenizer: Any, vocabulary: Sequence[str]) -> list[int]:
  """The tokens that no word of a vocabulary has; without one, those with numerals."""
  tokens = range(tokenizer.token_to_id("<|endoftext|>"))
  if not vocabulary:
    return [-1, *(x for x in tokens if re.search(r"\d", tokenizer.decode([x])))]
  forms = [f" {x}" for word in vocabulary for x in (word, word.capitalize())]
  forms += [x.upper() for x in vocabulary if len(x) == 1]  # As in "E-R-I-C".
  encoded = tokenizer.encode_batch([*forms, *",.-!?"], add_special_tokens=False)
  return sorted(set(tokens).difference(*(x.ids for x in encoded)))


def normalised(text: str, vocabulary: Sequence[str]) -> list[str]:
  """Whisper's text as lower-case words, each the nearest in any vocabulary."""
  words = re.findall(r"\w+(?:'\w+)*", text.replace("\u2019", "'"))
  if not vocabulary:
    return [_SPOKEN.get(x.lower(), x.lower()) for x in words]

  def nearest(word: str) -> Iterable[str]:
    is_spelt = word.isupper() and set(word.lower()) <= set(vocabulary)
    if is_spelt and word.lower() not in vocabulary:
      return word.lower()
    return difflib.get_close_matches(word.lower(), vocabulary, 1)

  held = [x for word in words for x in nearest(word)]
  for index, word in enumerate(held):  # Away from other letters, "O" is the digit.
    letters = sum(len(x) == 1 for x in held[max(index - 1, 0) : index + 2])
    if word == "o" and letters == 1 and "oh" in vocabulary:
      held[index] = "oh"
  return held


def spellings_of(words: Iterable[str]) -> dict[str, str]:
  """Takes lower-case words, and their American forms, to the references' spelling."""
  exact = {word.lower(): word for word in words}
  american = {}
  for form, word in exact.items():
    for pattern, replacement in _AMERICAN.items():
      american[re.sub(pattern, replacement, form)] = word
  return american | exact


def main(_: Sequence[str]) -> None:
  logging.set_verbosity(logging.WARNING)
  utterances = read_corpus(_DATA.value).utterances
  written = sorted({word for x in utterances for word in x.words or ()})
  spellings = spellings_of(written)
  vocabulary = sorted({x.lower() for x in written}) if _VOCABULARY.value else []
  is_isolated = vocabulary and all(len(x.words or ()) == 1 for x in utterances)
  model = load(_SIZE.value)
  banned = suppressed(model.hf_tokenizer, vocabulary)
  prompt = ", ".join(x.upper() if len(x) == 1 else x for x in vocabulary)
  lines, cost = [], {"processor": 0.0, "audio": 0.0}
  for utterance in utterances[:: _EVERY.value]:
    samples = audio.resample(*load_audio(utterance), SAMPLE_RATE)
    seconds, start = len(samples) / SAMPLE_RATE, time.process_time()
    segments, _ = model.transcribe(
      samples,
      language="en",
      without_timestamps=True,
      temperature=0,
      no_speech_threshold=None,
      initial_prompt=f"{prompt}." if prompt else None,
      suppress_tokens=banned,
      max_new_tokens=min(round(_TOKENS_A_SECOND * seconds), 200),
    )
    words = normalised(" ".join(x.text for x in segments), vocabulary)
    cost["processor"] += time.process_time() - start
    cost["audio"] += seconds
    words = [spellings.get(x, x) for x in (words[:1] if is_isolated else words)]
    lines.append(" ".join([utterance.id, *words]) + "\n")
  output = pathlib.Path(_OUTPUT.value)
  output.parent.mkdir(parents=True, exist_ok=True)
  output.write_text("".join(lines))
  pathlib.Path(f"{output}.json").write_text(json.dumps(cost))
  print(f"{cost['processor']:.1f} processor seconds for {cost['audio']:.1f} s of audio")


if __name__ == "__main__":
  app.run(main)
