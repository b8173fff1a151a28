"""The examples of scores and kernels, run small, show what they claim."""

from experiments.examples import augmented_model, learned_kernel, second_order_scores


def test_scores_and_the_margin_update_each_repair_a_poor_base_model():
  errors = augmented_model.run(quick=True)
  base = errors.pop("Base models")
  assert len(errors) == 3 and max(errors.values()) < base / 2


def test_only_second_order_scores_find_the_echo():
  errors = second_order_scores.run(quick=True)
  assert errors["First order"] > 35 and errors["Second order"] < 20


def test_the_gradient_finds_the_dimensions_that_matter():
  errors, gammas = learned_kernel.run(quick=True)
  assert errors["Gradient"] < errors["Grid search"] / 2
  assert set(gammas.argsort()[-2:]) == {0, 1}
