"""A tiny language of three words, as features and as audio, for tests of whole systems.

The sizes are fixed, so that the tests which use it share their compilations.
"""

import functools

import numpy as np

from jaxsvm.data.speech import Recording
from jaxsvm.formats.audio import write_audio
from jaxsvm.systems import ml
from jaxsvm.systems.ml import em

LEXICON = {"ab": [("a", "b")], "ba": [("b", "a")], "cab": [("c", "a", "b"), ("c", "b")]}
OPTIONS = ml.MlOptions(states=3, mixtures=2, iterations=2)
_PHONES = {"a": (2, 0, 1), "b": (0, 2, -1), "c": (-1.5, -1.5, 1), "": (0, 0, -4)}
_TONES = {"a": 500, "b": 1200, "c": 2600}
RATE = 8000


def _script(rng, most):
  words = tuple(str(x) for x in rng.choice(list(LEXICON), rng.integers(1, most + 1)))
  phones = [""]
  for word in words:
    phones += [*LEXICON[word][0], *[""] * (rng.random() < 0.3)]
  return words, [*phones, ""]


def speech(count, seed=0, spread=0.6, most=3):
  """Recordings of 1 to `most` words in at most 64 frames, by eight speakers."""
  rng, recordings = np.random.default_rng(seed), []
  for index in range(count):
    words, phones = _script(rng, most)
    means = np.repeat([_PHONES[x] for x in phones], rng.integers(3, 5, len(phones)), 0)
    features = (means + spread * rng.normal(size=means.shape)).astype(np.float32)
    recordings.append(
      Recording(f"u{seed}-{index}", features, words, f"s{seed}-{index % 8}")
    )
  return recordings


@functools.cache
def word_model():
  return ml.train_ml(speech(60), options=OPTIONS)


def baum_welch(model, recordings):
  """The model after one iteration."""
  return em.em(model, em.BaumWelch(model.inventory, recordings, passes=1), 1)


def write_corpus(folder, count, seed=0, most=3, rate=RATE):
  """Writes tones as WAV files, and returns their manifest."""
  rng, rows = np.random.default_rng(seed), ["path,text,speaker"]
  times = np.arange(int(0.045 * rate)) / rate
  for index in range(count):
    words, phones = _script(rng, most)
    samples = np.concatenate(
      [np.sin(2 * np.pi * _TONES.get(x, 0) * times) for x in phones]
    )
    noise = 0.003 * rng.normal(size=len(samples))
    write_audio(
      folder / f"u{index}.wav", (0.3 * samples + noise).astype(np.float32), rate
    )
    rows.append(f"u{index}.wav,{' '.join(words)},s{index % 8}")
  (folder / "data.csv").write_text("\n".join(rows))
  return folder / "data.csv"
