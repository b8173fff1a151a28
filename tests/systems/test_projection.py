import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from jaxsvm import hmm
from jaxsvm.data.speech import Recording
from jaxsvm.data.store import Stored
from jaxsvm.frontend import FrontEnd
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.adaptation import fmllr, projection
from jaxsvm.systems.ml import recipes
from jaxsvm.systems.plan import MlOptions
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


def test_the_reduction_spans_the_discriminants_of_scikit_learn():
  rng = np.random.default_rng(0)
  pdfs = rng.choice([0, 1, 2, 4, 5], 900)  # One state has no frames.
  frames = rng.normal(size=(6, 9))[pdfs] + rng.normal(size=(900, 9))
  frames = (5 + frames @ rng.normal(size=(9, 9))).astype("f")
  speech = [Recording(str(i), x) for i, x in enumerate(np.split(frames, 90))]
  (found,) = projection.estimate(speech, np.split(pdfs, 90), 1, 9, 2, shrinkage=1e-9)
  wanted = LinearDiscriminantAnalysis().fit(frames, pdfs).scalings_[:, :2]
  assert scipy.linalg.subspace_angles(found, wanted).max() < 1e-3


@pytest.mark.parametrize("lengths", [[13], [13, 13], [3, 11, 70]])
def test_wide_frames_are_padded_as_their_projections_are(lengths):
  speech = []
  for length in lengths:
    wide = Stored(np.ones((length, 5), "f"), (length, 5))
    speech.append(
      Recording("u", Stored(np.ones((length, 2), "f"), (length, 2), wide=wide))
    )
  batches = Batches(list(map(frames_of, speech)))
  sums = batches.map(lambda x: jnp.hstack([x.features, x.network_features]).sum())
  assert sums == [7 * length for length in lengths]


def test_principal_components_are_the_widest_and_come_out_white():
  frames = np.random.default_rng(0).normal(3, [1, 9, 1, 5], (2000, 4)).astype("f")
  (found,) = projection.principal([Recording("u", frames)], 2)
  np.testing.assert_allclose(np.cov((frames @ found).T), np.eye(2), atol=1e-2)
  assert abs(found).argmax(0).tolist() == [1, 3]


@pytest.mark.parametrize(
  ("takes", "asked", "share"),
  [(1, None, 1), (15, None, 1), (30, None, 0.25), (200, None, 0.01), (1, 0.1, 0.1)],
)
def test_the_fewer_the_takes_the_higher_the_variance_floor(takes, asked, share):
  front_end = FrontEnd(8000)
  frames = np.random.default_rng(0).normal(0, 2, (takes, 20, 39)).astype("f")
  speech = [Recording(str(i), x, ("go",)) for i, x in enumerate(frames)]
  options = MlOptions(variance_floor=asked)
  model, _ = recipes.flat_model(speech, front_end, None, options)
  np.testing.assert_allclose(model.variance_floor, share * frames.var((0, 1)), 1e-3)
