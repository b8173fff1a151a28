import itertools

import jax
import numpy as np
import scipy.special

from jaxsvm import hmm
from jaxsvm.language.inventory import PAUSE
from jaxsvm.language.trellis import Segment
from jaxsvm.systems import kernels
from jaxsvm.systems.methods.pairwise.rescorer import widened
from tests import synthetic


def test_words_reach_only_into_pauses_and_no_further_than_the_context():
  spans = [(PAUSE, 0, 30), (1, 30, 50), (2, 50, 70), (PAUSE, 70, 74), (0, 74, 90)]
  found = widened([Segment(*x, 0, 0.0) for x in spans], 20)
  assert [x[1:3] for x in found] == [(0, 30), (10, 50), (50, 74), (70, 74), (70, 90)]


def test_a_padded_model_sums_over_every_place_of_the_word():
  model, frames = synthetic.word_model(), synthetic.speech(1, most=1)[0].features
  plain, padded = (
    jax.tree.map(lambda x: x[0], kernels.word_models(model, [1], padded))
    for padded in (False, True)
  )
  inventory = model.inventory
  unit = inventory.units[0, inventory.phones.index("sil"), 0, 0]
  stay = model.hmms.log_transitions[inventory.unit_matrix[unit], 1, 1]
  emissions = np.asarray(hmm.emission_scores(model.hmms.gaussians, frames))
  silence = emissions[:, inventory.unit_pdfs[unit, 1]] + stay
  terms = [
    silence[:start].sum()
    + hmm.log_likelihood(plain, np.roll(frames, -start, 0), end - start)
    + silence[end:].sum()
    for start, end in itertools.combinations(range(len(frames) + 1), 2)
  ]
  found = hmm.log_likelihood(padded, frames, len(frames))
  np.testing.assert_allclose(found, scipy.special.logsumexp(terms), rtol=1e-5)
