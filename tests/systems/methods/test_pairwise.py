"""The pairwise SVMs' training data: every example is used, whatever the memory."""

import jax
import numpy as np

from jaxsvm.systems import SvmOptions
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.pairwise import training
from tests import synthetic


def test_scoring_pair_by_pair_gives_the_same_svms(monkeypatch):
  part = Part(synthetic.word_model(), synthetic.speech(60))
  options = SvmOptions(dimensions=12)
  (together,) = training.fit(part, options, [1.0])
  monkeypatch.setattr(training, "_SCORE_BYTES", 0)
  (apart,) = training.fit(part, options, [1.0])
  assert together.svms.support.any()
  for one, other in zip(*(jax.tree.leaves(x.svms) for x in (together, apart))):
    np.testing.assert_allclose(one, other, atol=0.02)


def test_the_usual_context_keeps_its_duration_at_another_frame_period():
  model = synthetic.word_model().replace(feature_period=0.02)
  part, options = Part(model, synthetic.speech(60)), SvmOptions(dimensions=12)
  assert training.fit(part, options, [1.0])[0].context_frames == 10


def test_ratios_that_noise_has_shrunk_keep_their_weight_beside_rooted_scores():
  part = Part(synthetic.word_model(), synthetic.speech(60))

  def share_kept(options):
    (rescorer,) = training.fit(part, options, [1.0])
    terms = np.zeros((1, 2, len(rescorer.svms.bias)), np.float32)
    terms[:, 1] = 2
    return rescorer.decisions(terms / 2)[0, 0, 1] / rescorer.decisions(terms)[0, 0, 1]

  assert share_kept(SvmOptions(dimensions=12)) > 0.9
  assert share_kept(SvmOptions(dimensions=12, root=False)) == 0.5
