from absl import logging

from jaxsvm.parallel import progress


def test_a_line_follows_each_ten_silent_seconds(monkeypatch, caplog):
  now = [0.0]
  monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
  with caplog.at_level("INFO", "absl"), progress.breaking_silences():
    for index in progress.shown(range(10), "aligning"):
      if index == 5:
        logging.info("Something else")
      now[0] += 4
  assert caplog.messages == [
    "Progress (aligning): 4 of 10",
    "Something else",
    "Progress (aligning): 9 of 10",
  ]
