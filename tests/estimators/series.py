"""Small sets of sequences, of few enough shapes that the tests share their programs."""

import numpy as np


def bumps(count, seed, channels=2, noise=0.3):
  """[case, 30, channel]: the first channel has a bump or a dip, at any time."""
  random = np.random.default_rng(seed)
  y, centres = np.arange(count) % 2, random.integers(5, 25, count)
  x = noise * random.normal(size=(count, 30, channels))
  x[..., 0] += (4 * y[:, None] - 2) * np.exp(
    -((np.arange(30) - centres[:, None]) ** 2) / 6
  )
  return x, np.array(["dip", "bump"])[y], centres


def genes(count, seed):
  """Random DNA, in half of which a motif lies somewhere."""
  random, texts = np.random.default_rng(seed), []
  for index in range(count):
    text = "".join(random.choice(list("ACGT"), random.integers(24, 31)))
    start = random.integers(len(text) - 8)
    texts.append(text[:start] + "GATTACAG" + text[start + 8 :] if index % 2 else text)
  return texts, np.arange(count) % 2
