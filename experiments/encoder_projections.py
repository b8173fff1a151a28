"""Makes the projections that the package holds for training from a few takes.

  python -m experiments.encoder_projections --tasks=tasks --work=work

Each is an LDA of one encoder's usual layer on the triphone states of twenty minutes of
`books`, with a distorted copy of each utterance. Half of the copies are at 8 kHz.
`books` is from LibriSpeech (Panayotov, Chen, Povey and Khudanpur; CC BY 4.0).
"""

import numpy as np

from experiments import common
from jaxsvm.data import encoder
from jaxsvm.data.augmentation import Variation, make_copies
from jaxsvm.data.corpus import Corpus
from jaxsvm.data.speech import load_speech
from jaxsvm.formats.dictionary import read_dictionary
from jaxsvm.systems import adaptation
from jaxsvm.systems.adaptation import projection
from jaxsvm.systems.methods.deep.examples import alignments
from jaxsvm.systems.ml import MlOptions, train_ml

_SIZES = "base", "tiny", "small"  # The first aligns the speech for all.
_UTTERANCES, _STATES, _DIMENSION, _SHRINKAGE = 100, 1000, 48, 0.1
_VARIATIONS = {16000: Variation(snrs=(0, 25)), 8000: Variation(snrs=(0, 25), noisy=0.6)}


def run(space: common.Workspace) -> None:
  lexicon = read_dictionary(space.tasks / "books" / "books.dic")
  books = space.corpus("books", "train")
  known = [x for x in books if all(word in lexicon for word in x.words or ())]
  sample = Corpus("books", tuple(known[:: len(known) // _UTTERANCES]))
  matrices, pdfs = {}, None
  for name in (f"openai/whisper-{size}" for size in _SIZES):
    front_end = encoder.encoder_front_end(name)
    clean = load_speech(sample, front_end)
    speech = list(clean)
    for half, (rate, variation) in enumerate(_VARIATIONS.items()):
      at_rate = encoder.encoder_front_end(name, sample_rate=rate)
      speech += make_copies(clean[half::2], at_rate, 1, variation=variation)
    if pdfs is None:
      options = MlOptions(tied_states=_STATES, mixtures=1, viterbi=True)
      model = train_ml(clean, front_end, lexicon, options)
      pdfs = alignments(model, adaptation.adapt(model, speech))
    sizes = 1, front_end.dimension, _DIMENSION
    (matrix,) = projection.estimate(speech, pdfs, *sizes, _SHRINKAGE)
    matrices[front_end.projection_key] = matrix.astype(np.float16)
  np.savez_compressed(encoder.PROJECTIONS, **matrices)


if __name__ == "__main__":
  common.main(run)
