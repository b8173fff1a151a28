"""Voting against the rules written out, on every tournament of four words."""

import itertools

import numpy as np
import pytest

from jaxsvm import svm
from jaxsvm.errors import InputError

WORDS = 4
PAIRS = list(itertools.combinations(range(WORDS), 2))


def by_the_rules(outcomes, fallback):
  winners = {pair: pair[sign < 0] for pair, sign in zip(PAIRS, outcomes) if sign}
  votes = [list(winners.values()).count(word) for word in range(WORDS)]
  leaders = tuple(word for word in range(WORDS) if votes[word] == max(votes))
  return leaders[0] if len(leaders) == 1 else winners.get(leaders, fallback)


def test_every_tournament():
  outcomes = np.array(list(itertools.product([-0.3, 0, 2], repeat=len(PAIRS))))
  decisions = np.full((len(outcomes), WORDS, WORDS), np.nan)
  decisions[:, *zip(*PAIRS)] = outcomes
  fallback = np.arange(len(outcomes)) % WORDS
  expected = [by_the_rules(*each) for each in zip(outcomes.tolist(), fallback)]
  np.testing.assert_array_equal(svm.vote(decisions, fallback), expected)


def test_wrong_shape(unchecked_shapes):
  with pytest.raises(InputError, match=r"word, word\], got \(2, 3\)"):
    svm.vote(np.ones((2, 3)), 0)
