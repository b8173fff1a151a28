import json

import numpy as np
import pytest
from sklearn import metrics

from jaxsvm.cli.main import run
from jaxsvm.formats.words import Alternation, TimedWord
from jaxsvm.report import confidences, scoring


def test_the_measures_equal_scikit_learns_even_with_ties():
  rng = np.random.default_rng(0)
  values = rng.uniform(0.05, 0.95, 400).round(1).clip(0.05, 0.95)
  words = confidences.judged(values, rng.random(400) < values)
  result, constant = confidences.summary(words), np.full(400, words.right.mean())
  losses = [metrics.log_loss(words.right, x) for x in (values, constant)]
  assert result["nce"] == pytest.approx(1 - losses[0] / losses[1])
  assert result["auc"] == pytest.approx(metrics.roc_auc_score(words.right, values))
  alarms, hits, _ = metrics.roc_curve(words.right, values, drop_intermediate=False)
  curve = confidences.detection(words)
  np.testing.assert_allclose([curve.false_alarms, 1 - curve.misses], [alarms, hits])
  means, shares, counts = confidences.reliability(words)
  np.testing.assert_allclose(means, shares, atol=0.12)
  assert counts.sum() == 400


def test_a_confidence_follows_its_word_through_alternations_and_dropped_words():
  def word(name, confidence):
    return TimedWord(name, confidence=confidence)

  either = Alternation(((word("x", 0.1),), (word("b", 0.2),)))
  heard = [word("um", 0.5), word("a", 0.9), either, word("z", 0.3)]
  judged = scoring.score({"u": list("abcd")}, {"u": heard}, ignore=["um"]).judged
  assert judged.confidences.tolist() == [0.9, 0.2, 0.3]
  assert judged.right.tolist() == [True, True, False]


def test_score_reports_and_draws_confidences(tmp_path, capsys, caplog):
  def score(confidences, *more):
    rows = [
      f"u 1 {i}.0 1.0 {x} {p}" for i, (x, p) in enumerate(zip("abx", confidences))
    ]
    (tmp_path / "hyp.ctm").write_text("\n".join(rows))
    paths = f"--ref={tmp_path}/ref", f"--hyp={tmp_path}/hyp.ctm"
    status = run(["score", *paths, "--json", *more])
    return json.loads(capsys.readouterr().out) if status == 0 else None

  (tmp_path / "ref").write_text("u a b c\n")
  result = score([0.5, 0.5, 0.25], f"--plot={tmp_path}/quality.png")
  bits = 3 * np.log2(3) - 2
  assert result["nce"] == pytest.approx((bits - 2 + np.log2(0.75)) / bits)
  assert (result["auc"], result["eer"]) == (1, 0)
  assert (tmp_path / "quality.png").read_bytes()[1:4] == b"PNG"
  assert np.isfinite(score([1, 1, 1])["nce"])
  spotted = score([0.5, 0.5, 0.25], "--keywords=A,b")
  assert (spotted["words"], spotted["wer"], spotted["nce"]) == (2, 0, None)
  assert "nce" not in score([-3, 0.5, 0.5]) and "1 words lack" in caplog.text
  assert score(["", "", ""], f"--plot={tmp_path}/none.png") is None
