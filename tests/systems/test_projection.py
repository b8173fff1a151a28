import jax
import jax.numpy as jnp
import numpy as np

from jaxsvm import hmm
from jaxsvm.data.speech import Recording
from jaxsvm.systems.adaptation import fmllr, projection
from jaxsvm.systems.scorer import frames_of
from jaxsvm.systems.search.alignment import sentence_of
from tests import synthetic


def test_the_semi_tied_transform_diagonalises_covariances_that_share_axes():
  rng = np.random.default_rng(0)
  mixing = np.eye(4) + 0.4 * rng.normal(size=(4, 4))
  covariances = mixing * rng.uniform(0.1, 3, (30, 1, 4)) @ mixing.T
  found = projection.semi_tied(np.ones(30), covariances)
  for covariance in found @ covariances @ found.T:
    deviations = np.sqrt(covariance.diagonal())
    correlations = covariance / deviations / deviations[:, None]
    np.testing.assert_allclose(correlations, np.eye(4), atol=0.01)


def test_lda_finds_the_neighbouring_frame_that_tells_the_states_apart():
  features = np.random.default_rng(0).normal(size=(4000, 1)).astype("f")
  pdfs = (np.roll(features[:, 0], -1) > 0).astype(int)
  matrix = projection.estimate([Recording("u", features)], [pdfs], 3, 1).ravel()
  assert np.abs(matrix[:2]).max() < 0.05 * abs(matrix[2])


def test_the_sums_along_a_path_are_those_of_a_graph_with_no_other():
  model, (recording,) = synthetic.word_model(), synthetic.speech(1, most=1)
  recording = recording._replace(features=recording.features[3:6])  # A frame a state.
  tied_graph = sentence_of(model.inventory, recording).tied_graph
  silent = model.inventory.silent_pdfs(model.pdf_count)
  example = jax.tree.map(jnp.asarray, (frames_of(recording), tied_graph))
  acoustics = fmllr.Acoustics(hmm.HmmSet(*model.hmms))
  wanted = jax.jit(fmllr._sums)(acoustics, silent, example)
  (found,) = fmllr._utterance_sums(model, [(frames_of(recording), tied_graph)], "best")
  for a, b in zip(found, wanted):
    np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3)
