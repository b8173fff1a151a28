from experiments.examples import sequence_margin


def test_the_network_learns_from_transcripts_alone():
  before, after = sequence_margin.run(steps=250, depth=1)
  assert before > 0.9 and after < 0.2
