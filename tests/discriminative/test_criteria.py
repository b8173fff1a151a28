"""Separation measures and objectives against the enumeration of paths."""

import jax
import numpy as np
import pytest
from scipy import special

from jaxsvm import discriminative
from jaxsvm.discriminative import Criterion
from jaxsvm.errors import InputError
from jaxsvm.lattice import make_lattice
from tests.lattice.examples import all_paths

VOCABULARY = ("a", "b", "c")


def lattice_of(arcs):
  """Arcs are (first frame, frame after the last, word, score); nodes are frames."""
  start, end, word, score = zip(*arcs)
  times = np.arange(max(end) + 1) / 100
  return make_lattice(times, start, end, word, score, vocabulary=VOCABULARY)


def random_case(seed):
  rng = np.random.default_rng(seed)
  spans = [(i, j) for i in range(6) for j in range(i + 1, min(i + 4, 7))]
  arcs = [(*x, w, rng.normal()) for x in spans for w in rng.choice(4, 2, False) - 1]
  lattice = lattice_of(arcs)
  paths = all_paths(lattice)
  said = lattice.words(paths[rng.integers(len(paths))])
  same = [x for x in paths if lattice.words(x) == said]
  best = max(same, key=lambda x: lattice.acoustic[x].sum())
  return arcs, arcs_of(lattice, best)


def arcs_of(lattice, path):
  frames = np.rint(100 * lattice.times).astype(int)
  ends = frames[lattice.source[path]], frames[lattice.target[path]]
  return list(zip(*ends, lattice.word[path], lattice.acoustic[path]))


SAID = [(0, 2, 0, -1.0), (2, 6, 1, -2.0)]
CASES = {
  "dominant": ([*SAID, (2, 6, 2, -2 + np.log(1e-12))], SAID),
  "several alignments": (
    [*SAID, (0, 3, 0, -2.0), (3, 6, 1, -2.0), (2, 3, -1, -0.5), (3, 6, 2, -1.0)],
    SAID,
  ),
  "missing": ([SAID[0], (2, 6, 2, -1.0), (0, 6, 1, -2.5)], SAID),
  "hopeless": ([SAID[0], (2, 6, 2, 200.0), (0, 6, 1, 400.0)], SAID),
  "better aligned": ([(0, 3, 0, -3.0), (3, 6, 1, -3.0), (3, 6, 2, -1.0)], SAID),
  "no competitor": ([*SAID, (0, 3, 0, -2.0), (3, 6, 1, -2.0)], SAID),
  "prefix and extension": (
    [*SAID, (2, 6, -1, -2.0), (2, 4, 1, 0), (4, 6, 1, -1)],
    SAID,
  ),
  "nothing said": ([(0, 6, -1, -1.0), (0, 6, 0, -2.0)], [(0, 6, -1, -1.0)]),
  **{f"random {seed}": random_case(seed) for seed in range(4)},
}
PAIRS = [
  discriminative.split_lattice(*map(lattice_of, case)) for case in CASES.values()
]
PACKED = discriminative.pack_lattice_pairs(PAIRS)
SCORES = PACKED.join([[x.scores() for x in y[:2]] for y in PAIRS]).astype("f")


def enumerated(arcs, aligned):
  """d, and for each frame and each aligned word (d, posterior), by Eqs. 5 to 11."""
  lattice = lattice_of(arcs)
  paths = {tuple(arcs_of(lattice, x)) for x in all_paths(lattice)} | {tuple(aligned)}

  def is_right(path):
    return [x[2] for x in path if x[2] >= 0] == [x[2] for x in aligned if x[2] >= 0]

  def mass(wanted):
    totals = [sum(x[3] for x in path) for path in paths if wanted(path)]
    return special.logsumexp(totals) if totals else -np.inf

  def local(arc_is_right):
    right = mass(lambda path: is_right(path) or any(map(arc_is_right, path)))
    return right - wrong, np.exp(right - mass(bool))

  def overlaps(arc, word):
    first, second = set(range(*arc[:2])), set(range(*word[:2]))
    return arc[2] == word[2] and len(first & second) > len(first | second) / 2

  wrong = mass(lambda path: not is_right(path))
  known = {x[:3] for path in paths if is_right(path) for x in path}
  frames = [local(lambda x, t=t: x[:3] in known and x[0] <= t < x[1]) for t in range(6)]
  words = [local(lambda x, word=word: overlaps(x, word)) for word in aligned]
  return mass(is_right) - wrong, np.array(frames), np.array(words)


EXPECTED = [enumerated(*case) for case in CASES.values()]


@pytest.mark.parametrize("index", range(len(CASES)), ids=list(CASES))
def test_separations_equal_enumeration(index):
  whole, *expected = EXPECTED[index]
  found = discriminative.separation(PACKED, SCORES)[index]
  np.testing.assert_allclose(found, whole, rtol=1e-6, atol=1e-5)
  for spans, wanted in zip((PACKED.frames, PACKED.words), expected):
    local = np.transpose(discriminative.local_separation(PACKED, spans, SCORES))
    found = local.repeat(spans.weight * (spans.owner == index), 0)
    np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-5)


def loss(criterion, whole, frames, words):
  if criterion.loss == "mmi":
    return np.logaddexp(0, -whole)
  if criterion.loss == "mce":
    return special.expit(-criterion.slope * whole)
  rows = {"utterance": [(whole, whole)], "frame": frames, "word": words}[criterion.loss]
  low, high = criterion.outlier, criterion.margin
  return sum(high - d for d, measure in rows if low < measure < high)


@pytest.mark.parametrize(
  "criterion",
  [
    Criterion("mmi"),
    Criterion("mce", slope=0.3),
    Criterion("utterance", 2.0),
    Criterion("utterance", 2.0, -2.5),
    Criterion("frame", 0.8),
    Criterion("frame", 0.8, 0.1),
    Criterion("word", 0.8, 0.1),
  ],
  ids=str,
)
def test_objectives_equal_enumeration_and_have_finite_slopes(criterion):
  slopes_of = jax.value_and_grad(discriminative.objective, argnums=2)
  value, slopes = slopes_of(criterion, PACKED, SCORES)
  np.testing.assert_allclose(-value, sum(loss(criterion, *x) for x in EXPECTED), 1e-5)
  assert np.isfinite(slopes).all() and np.any(slopes)
  alone = PACKED.lattices.owner // 2 == list(CASES).index("no competitor")
  assert not np.any(slopes[alone])


def test_bad_arguments_are_named():
  with pytest.raises(InputError, match="no loss 'mpe'"):
    discriminative.objective(Criterion("mpe"), PACKED, SCORES)
  lattice = lattice_of(SAID)
  with pytest.raises(InputError, match="same vocabulary"):
    discriminative.split_lattice(lattice, lattice._replace(vocabulary=("x", "y")))


def test_the_objective_lowers_for_accelerators():
  exported = jax.export.export(discriminative.objective, platforms=("tpu", "cuda"))
  assert "f64" not in exported(Criterion("frame"), PACKED, SCORES).mlir_module()
