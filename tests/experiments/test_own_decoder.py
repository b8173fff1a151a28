from experiments.examples import own_decoder


def test_the_matching_is_learned():
  assert own_decoder.run(quick=True) > 0.9  # Chance is one in eight.
