"""Boundary errors, against shifts that the tests make."""

import numpy as np
import pytest

from jaxsvm.formats.words import TimedWord
from jaxsvm.report import boundaries


def tier(text, late=0.0):
  return [TimedWord(x, i + late, i + 1 + late) for i, x in enumerate(text.split())]


def test_only_items_of_both_sides_count_however_they_are_spelt():
  true, found = tier("sil AH0 b Go, 1 @ h#"), tier("sp ah1 p go 2 @ sil", 0.02)
  np.testing.assert_allclose(boundaries.edge_errors(true, found), [[0.02] * 2] * 3)
  assert boundaries.edge_errors(true, []).shape == (0, 2)


def test_a_long_tier_is_paired_across_its_gaps():
  names = np.random.default_rng(0).choice(list("abcdefghijklmnopqrst"), 6000)
  true, found = tier(" ".join(names)), tier(" ".join(names), -0.01)
  errors = boundaries.edge_errors(true, found[:2000] + found[2700:])
  assert len(errors) == 5300 and np.mean(np.isclose(errors, -0.01)) > 0.999


def test_a_sentence_is_not_paired_with_its_repeat():
  said = " ".join("abcdefghijklmnopqrstuvwxyz")
  true = tier(f"{said.replace('h', 'hh')} {said}")
  found = tier(f"{said} {said.replace('t', 'tt')}")
  errors = boundaries.edge_errors(true, found)
  assert len(errors) == 50 and not errors.any()


def test_the_summary_is_of_sizes_and_includes_its_limits():
  errors = np.array([[0.31 - 0.3, -0.02], [0.03, 0.1]])
  assert boundaries.summary(errors) == pytest.approx((4, 40, 25, 25, 50, 75))
  assert boundaries.summary(np.zeros((0, 2))).edges == 0
