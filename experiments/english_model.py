"""Trains the small English model that `jaxsvm align` uses when it is given none.

  python -m experiments.english_model --tasks=tasks --work=work

It writes WORK/english.model, to be copied to jaxsvm/data. The speech is `books`,
from LibriSpeech (Panayotov, Chen, Povey and Khudanpur; CC BY 4.0). Few tied states, on
frames that are not spliced, keep boundaries nearer to the sound than a recogniser's do.
"""

import dataclasses

import numpy as np

from experiments import common
from jaxsvm import systems
from jaxsvm.data.augmentation import Variation, make_copies
from jaxsvm.data.corpus import Corpus, Utterance
from jaxsvm.data.speech import load_speech
from jaxsvm.formats import audio
from jaxsvm.formats.dictionary import read_dictionary
from jaxsvm.frontend import FrontEnd
from jaxsvm.language.english import ENGLISH
from jaxsvm.language.inventory import PAUSE, Inventory, Pronunciation
from jaxsvm.systems.boundaries.placing import Boundaries
from jaxsvm.systems.ml import MlOptions, train_ml

_RATE, _TELEPHONE_RATE = 16_000, 8_000
_FRONT_END = FrontEnd(_RATE, normalisation="speaker")
_OPTIONS = MlOptions(tied_states=700, mixtures=14, splice=0)
# One utterance in so many is heard again in noise, and another at the telephone's rate.
_STEP = 6


def narrowed(_: Utterance, samples: np.ndarray) -> np.ndarray:
  narrow = audio.resample(samples, _RATE, _TELEPHONE_RATE)
  return audio.resample(narrow, _TELEPHONE_RATE, _RATE)


def with_garbage_alone(inventory: Inventory) -> Inventory:
  """Drops the words, which come from the dictionary as texts need them."""
  kept = [
    Pronunciation(PAUSE if word == PAUSE else 0, phones)
    for word, phones in inventory.pronunciations
    if word in (inventory.garbage, PAUSE)
  ]
  return dataclasses.replace(
    inventory,
    words=(inventory.words[inventory.garbage or 0],),
    pronunciations=tuple(kept),
    garbage=0,
    log_priors=None,
  )


def run(space: common.Workspace) -> None:
  corpus = space.corpus("books", "train")
  clean = load_speech(corpus, _FRONT_END)
  variation = Variation(snrs=(5, 25))
  noisy = make_copies(
    clean[1::_STEP], _FRONT_END, 1, variation=variation, by_speaker=True
  )
  calls = tuple(
    dataclasses.replace(x, id=f"{x.id}-call", speaker=f"{x.speaker}-call")
    for x in corpus.utterances[::_STEP]
  )
  narrow = load_speech(Corpus(corpus.name, calls), _FRONT_END, distort=narrowed)
  lexicon = read_dictionary(space.tasks / "books" / "books.dic")
  speech = [  # The words that the lexicon lacks train the garbage model.
    x._replace(words=tuple(y if y in lexicon else "[unknown]" for y in x.words or ()))
    for x in (*clean, *noisy, *narrow)
  ]
  model = train_ml(speech, _FRONT_END, lexicon, _OPTIONS)
  model = model.replace(
    inventory=with_garbage_alone(model.inventory),
    speakers=(),
    curves={},
    verbatim=False,
    dictionary=ENGLISH,
    boundaries=Boundaries(),
  )
  systems.save_model(space.work / "english.model", model)


if __name__ == "__main__":
  common.main(run)
