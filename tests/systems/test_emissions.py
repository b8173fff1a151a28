from typing import NamedTuple

import numpy as np
import pytest

from jaxsvm import hmm, systems
from jaxsvm.errors import InputError
from jaxsvm.systems import long_recordings
from tests import synthetic


class Given(NamedTuple):
  def scores(self, frames):
    return frames.features


def scored(model, speech):
  """Recordings whose features are the Gaussians' scores."""
  frames = np.concatenate([x.features for x in speech])
  scores = np.asarray(hmm.emission_scores(model.hmms.gaussians, frames))
  parts = np.split(scores, np.cumsum([len(x.features) for x in speech]))
  return [x._replace(features=y) for x, y in zip(speech, parts)]


def assert_same_segments(first, second):
  first, second = ([x for row in rows for x in row] for rows in (first, second))
  assert [x[:4] for x in first] == [x[:4] for x in second] != []
  np.testing.assert_allclose(
    *([x.score for x in y] for y in (first, second)), atol=0.01
  )


def test_given_scores_decode_align_and_cut_as_the_gaussians_do(monkeypatch):
  monkeypatch.setattr(long_recordings, "LONGEST_SECONDS", 0.64)
  monkeypatch.setattr(long_recordings, "_PAUSE_SECONDS", 0.05)
  model, speech = synthetic.word_model(), synthetic.speech(8, 8)
  mine = model.with_emissions(Given())
  assert_same_segments(
    systems.align(mine, scored(model, speech)), systems.align(model, speech)
  )
  speech.append(speech[0]._replace(features=np.vstack([x.features for x in speech])))
  ours = systems.recognise(model, speech, lattices=True)
  theirs = systems.recognise(mine, scored(model, speech), lattices=True)
  assert_same_segments(*([x.segments for x in y] for y in (ours, theirs)))
  best = [[x.lattice.scores().max() for x in y] for y in (ours, theirs)]
  np.testing.assert_allclose(*best, atol=0.01)


def test_scores_of_the_wrong_shape_are_refused_and_none_are_stored(tmp_path):
  mine = synthetic.word_model().with_emissions(Given())
  with pytest.raises(InputError, match=rf"\[time, {mine.pdf_count}\] scores"):
    systems.recognise(mine, synthetic.speech(2))
  with pytest.raises(InputError, match="m: a model file cannot hold emissions"):
    systems.save_model(tmp_path / "m", mine)
