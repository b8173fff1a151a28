import numpy as np
import pytest

from jaxsvm.data import reading
from jaxsvm.data.corpus import read_corpus
from jaxsvm.data.speech import load_speech
from jaxsvm.formats.audio import write_audio
from jaxsvm.frontend import FrontEnd


@pytest.mark.parametrize(("rate", "seconds"), [(8000, 6.02), (44100, 7.3)])
def test_spans_give_the_features_of_the_whole(tmp_path, monkeypatch, rate, seconds):
  samples = np.random.default_rng(0).normal(0, 0.1, round(rate * seconds))
  write_audio(tmp_path / "long.wav", samples.astype(np.float32), rate)
  corpus, front_end = read_corpus(tmp_path), FrontEnd(8000, normalisation="utterance")
  (whole,) = load_speech(corpus, front_end)
  for name, value in ("_LONG_SAMPLES", 1), ("_LEAST_BYTES", 1), ("_SPAN_FRAMES", 200):
    monkeypatch.setattr(reading, name, value)
  assert reading.long_extent(corpus.utterances[0]) == (pytest.approx(seconds), rate)
  (joined,) = load_speech(corpus, front_end)
  np.testing.assert_allclose(joined.features, whole.features, atol=2e-3)
