"""How right guessed pronunciations are, and how well they align.

  python -m experiments.pronunciations --tasks=tasks --work=work --timit=DATA/timit

The first part needs the `align` extra. `--timit` holds `corpus`, with a labelled
TextGrid beside each recording, and `words.dic`.
"""

import dataclasses
import pathlib
import time
import zlib
from collections.abc import Container

import numpy as np
from absl import flags

from experiments import alignment, common
from jaxsvm.data.corpus import read_corpus
from jaxsvm.data.speech import load_speech
from jaxsvm.formats.dictionary import read_dictionary
from jaxsvm.formats.transcripts import read_transcripts
from jaxsvm.formats.words import first_variant
from jaxsvm.language import letter_to_sound
from jaxsvm.language.english import english_dictionary
from jaxsvm.report import boundaries
from jaxsvm.systems import aligner, vocabulary
from jaxsvm.systems.model import Model

# Words are dealt into 20 lots. Settings were chosen on one, and another is the test.
_LOTS, _TEST, _DEV = 20, 0, 1


def _lot(word: str) -> int:
  return zlib.crc32(word.lower().encode()) % _LOTS


def held_out_words(space: common.Workspace) -> None:
  dictionary, rows = english_dictionary(), []
  test = [x for x in dictionary if _lot(x) == _TEST][:: 20 if space.quick else 1]
  others = [x for x in dictionary if _lot(x) not in (_TEST, _DEV)]
  for step in (100,) if space.quick else (1, 10, 100):
    start = time.process_time()
    model = letter_to_sound.learn({x: dictionary[x] for x in others[::step]})
    seconds = time.process_time() - start
    assert model
    guesses = letter_to_sound.guess(model, test)
    wrong = [
      np.mean([set(dictionary[x]).isdisjoint(guesses.get(x, [])[:most]) for x in test])
      for most in (1, None)
    ]
    sizes = f"{len(others[::step]):,}", f"{seconds:.1f}", f"{len(test):,}"
    rows.append([*sizes, *(f"{100 * x:.1f}%" for x in wrong)])
  header = "Words learned from", "Processor s", "Held-out words", "First guess wrong"
  space.report("guessed-words", common.table((*header, "All guesses wrong"), rows))


def _keeping(model: Model, kept: Container[str]) -> Model:
  """Renames the other words as labels, which are neither found nor learned from."""
  words = tuple(x if x.lower() in kept else f"[{x}]" for x in model.inventory.words)
  return model.replace(inventory=dataclasses.replace(model.inventory, words=words))


def withheld_words(space: common.Workspace) -> None:
  folder = pathlib.Path(flags.FLAGS.timit)
  model = alignment.ml_model(space, "books").replace(language=None)
  model = vocabulary.with_lexicon(model, read_dictionary(folder / "words.dic"))
  corpus = read_corpus(folder / "corpus", transcripts=".textgrid")
  speech = load_speech(corpus, model.front_end)
  grids = {
    k: x for y in folder.rglob("*.TextGrid") for k, x in read_transcripts(y).items()
  }
  spoken = {word for x in speech for word in x.words or ()}
  withheld = {x for x in spoken if len(x) > 3 and _lot(x) % 2}
  listed = {x.lower() for x in model.inventory.words} - withheld
  few = (spoken - withheld) | set(sorted(listed - spoken)[::100])
  labelled = [
    x._replace(words=tuple(f"<{y}>" if y in withheld else y for y in x.words or ()))
    for x in speech
  ]
  conditions = {
    "The dictionary's": (model, speech),
    f"Guessed from {len(listed):,} words": (_keeping(model, listed), speech),
    f"Guessed from {len(few):,} words": (_keeping(model, few), speech),
    "The garbage model": (model, labelled),
  }
  rows = []
  for name, (system, text) in conditions.items():
    errors = [
      (found.start - true.start, found.end - true.end)
      for x, aligned in zip(speech, aligner.force_align(system, text))
      for true, found in zip(first_variant(grids[x.id]), aligned.words, strict=True)
      if true.word in withheld
    ]
    total = boundaries.summary(np.array(errors))
    shares = (f"{x:.0f}%" for x in (total.within_20_ms, total.within_50_ms))
    rows.append([name, total.edges, f"{total.mean_ms:.1f}", *shares])
  header = "Pronunciations", "Edges", "Mean error, ms", "Within 20 ms", "Within 50 ms"
  space.report("guessed-alignment", common.table(header, rows))


PARTS = {x.__name__: x for x in (held_out_words, withheld_words)}

if __name__ == "__main__":
  flags.DEFINE_string("timit", "timit", "The folder of speech with labelled times.")
  alignment.define_flags(PARTS)
  common.main(lambda space: alignment.run_parts(space, PARTS))
