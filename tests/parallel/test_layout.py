"""Later passes take the shapes of earlier ones, where that is quicker and is safe."""

import numpy as np

from jaxsvm.parallel import layout, runner


def counted():
  """A new function that gives an example's sum and width, and the shapes it has met."""
  shapes = []

  def measure(x):
    shapes.append(x.shape)
    return x.sum(), x.shape[1]

  def run(lengths, width=2, **options):
    examples = [np.ones((n, width), "f") for n in lengths]
    results = runner.Batches(examples, **options).map(measure)
    np.testing.assert_array_equal(results, [(n * width, width) for n in lengths])

  return run, shapes


def test_a_fold_with_shorter_examples_compiles_nothing():
  run, shapes = counted()
  run(range(1, 120))
  run(range(1, 50))
  assert shapes == [(128, 2)]


def test_only_examples_that_fit_no_earlier_shape_get_a_new_one():
  run, shapes = counted()
  run(range(1, 60), cost=100)
  run([*range(1, 60), 300], cost=100)
  assert [length >= 300 for length, _ in shapes] == [False, True]


def test_an_axis_of_one_size_is_never_padded_to_an_earlier_size():
  run, shapes = counted()
  run(range(1, 50), width=3)
  run(range(1, 50), width=2)
  assert [width for _, width in shapes] == [3, 2]


def test_padding_that_is_paid_again_and_again_ends_in_a_compilation():
  run, shapes = counted()
  run([1000, 1024], cost=10)
  counts = []
  for _ in range(12):
    run([7, 8] * 8, cost=1)
    counts.append(len(shapes))
  assert counts[0] == 1 and counts[-1] == 2


def test_examples_that_come_one_at_a_time_leave_no_history():
  (run, _), before = counted(), len(layout._HISTORIES)
  for length in range(1, 6):
    run([length])
  assert len(layout._HISTORIES) == before
