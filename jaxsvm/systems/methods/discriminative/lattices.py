"""The lattices of a training set, ready to be rescored under any Gaussians."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from jaxsvm import discriminative, hmm
from jaxsvm.data.speech import Speech
from jaxsvm.data.store import Spooled
from jaxsvm.discriminative import Criterion, SignedMoments
from jaxsvm.discriminative.criteria import select_frames
from jaxsvm.discriminative.separation import LatticePair, arc_frames
from jaxsvm.language.inventory import Inventory
from jaxsvm.language.ngram import estimate_ngram
from jaxsvm.lattice import NO_WORD, Lattice
from jaxsvm.parallel import cluster, host
from jaxsvm.systems.methods.discriminative.fixed_paths import FixedPaths
from jaxsvm.systems.model import Model
from jaxsvm.systems.search import alignment
from jaxsvm.systems.training_lattices import TrainingLattice, training_lattices

_EXPECTED_PASSES = 10
# A word that only a longer n-gram allows must stay possible.
_LEAST_UNIGRAM = -30.0
# Of a pruned search for competitors, which need not find the very best path.
_SHARE_OF_BEAM, _ARCS_PER_FRAME = 0.85, 1.0

_value_and_gradient = jax.jit(jax.value_and_grad(discriminative.objective, argnums=2))


def homophones(inventory: Inventory) -> Int[np.ndarray, " word+1"]:
  """For each word, the first that a shared pronunciation links it to; then -1."""
  first: dict[tuple[int, ...], int] = {}
  links = np.array(
    [(x, first.setdefault(y, x)) for x, y in inventory.pronunciations if x != NO_WORD]
  )
  shape = (len(inventory.words),) * 2
  group = csgraph.connected_components(
    sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape), directed=False
  )[1]
  return np.r_[np.unique(group, return_index=True)[1][group], NO_WORD]


def _phone_of_pdf(inventory: Inventory) -> Int[np.ndarray, " pdf"]:
  """Pauses come last and in reverse, so a state that they share counts as silence."""
  phones = np.zeros(inventory.unit_pdfs.max() + 2, int)
  for phone in reversed(range(len(inventory.phones))):
    phones[inventory.unit_pdfs[np.unique(inventory.units[:, phone])]] = phone
  return phones[:-1]


def _lattice_pairs(model: Model, decoded: list[TrainingLattice]) -> list[LatticePair]:
  """Numerator and denominator lattices under the unigram, with homophones as one."""
  unigram = np.r_[model.grammar.unigram.clip(min=_LEAST_UNIGRAM), 0]
  sounds_like = homophones(model.inventory)

  def rescored(x: Lattice) -> Lattice:
    return x._replace(language=unigram[x.word], word=sounds_like[x.word])

  return [
    discriminative.split_lattice(
      rescored(lattice), rescored(alignment.path_lattice(model, reference))
    )
    for _, lattice, reference in decoded
  ]


def _weakened(model: Model, speech: Speech) -> Model:
  """For a large vocabulary, the model with the unigram of the transcripts as its LM.

  Its own LM may lack many of their words, and would prune too many competitors.
  """
  if not model.is_pruned:
    return model
  inventory = model.inventory
  text = [
    [inventory.words[i] for i in inventory.indices(x.words or ())] for x in speech
  ]
  unigram = estimate_ngram(text, sorted(set(itertools.chain(*text))), order=1)
  return model.replace(language=unigram).with_search(
    search_beam=_SHARE_OF_BEAM * model.search.search_beam,
    arcs_per_frame=_ARCS_PER_FRAME,
  )


def _paths(model: Model, speech: Speech, rows: np.ndarray, passes: int) -> Any:
  if not model.is_pruned or model.vts:
    return FixedPaths(model, speech, rows, passes)
  from jaxsvm.systems.methods.discriminative.sparse_paths import SparsePaths

  return SparsePaths(model, speech, rows)


class _Arcs(NamedTuple):
  """Packed lattices, and what no iteration changes.

  Attributes:
    pairs: The numerators and denominators.
    timed: The arcs that have frames, in the order of the first segments.
    fixed: Each arc's score less its emissions: transitions, LM and word penalty.
    wrong: Its frames in another phone than the transcript's, if it is a competitor.
  """

  pairs: Any
  timed: Int[np.ndarray, " timed"]
  fixed: Float[np.ndarray, " arc"]
  wrong: Float[np.ndarray, " arc"]


class _Chunk:
  """The packed lattices of some recordings, and the state paths of their arcs."""

  def __init__(
    self, model: Model, speech: Speech, pairs: list[LatticePair], passes: int
  ) -> None:
    packed = discriminative.pack_lattice_pairs(pairs, model.frame_seconds)

    def segments(index: int, x: Lattice) -> np.ndarray:
      return np.c_[
        np.full(x.num_arcs, index), *arc_frames(x, model.frame_seconds), x.tag
      ]

    arcs = packed.join(
      [
        [segments(i, x) for x in (y.numerator, y.denominator)]
        for i, y in enumerate(pairs)
      ]
    )
    truth = np.vstack([segments(i, x.alignment) for i, x in enumerate(pairs)])
    timed = np.flatnonzero(arcs[:, 2] > arcs[:, 1])
    rows = np.vstack([arcs[timed], truth[truth[:, 2] > truth[:, 1]]])
    self._paths, self._segments = _paths(model, speech, rows, passes), len(rows)
    self._phones, scale = _phone_of_pdf(model.inventory), model.search.language_scale
    fixed = packed.join(
      [[_total(x, scale) for x in (y.numerator, y.denominator)] for y in pairs]
    )
    fixed[timed] -= self._paths.scores(model.hmms.gaussians)[: len(timed)]
    mismatches = self._paths.mismatches(self._phones, np.arange(len(timed), len(rows)))
    wrong = np.zeros(len(fixed))
    wrong[timed] = mismatches[: len(timed)]
    wrong *= packed.lattices.owner % 2
    # Every path of an utterance has the same frames, so a score per frame comes off all
    # alike. That leaves small totals, whose differences float32 can hold.
    rates = [
      x.alignment.acoustic.sum() / len(y.features) for x, y in zip(pairs, speech)
    ]
    fixed -= np.array(rates)[arcs[:, 0]] * (arcs[:, 2] - arcs[:, 1])
    self._arcs: _Arcs | Spooled[_Arcs] = _Arcs(packed, timed, fixed, wrong)
    if model.is_pruned:
      self._arcs = Spooled(self._arcs)
    else:
      self._arcs = self._arcs._replace(pairs=jax.device_put(packed))

  @property
  def arcs(self) -> _Arcs:
    return self._arcs.read() if isinstance(self._arcs, Spooled) else self._arcs

  def scores(self, gaussians: hmm.Gaussians, scale: float) -> Float[np.ndarray, " arc"]:
    total, timed = self.arcs.fixed.astype(float), self.arcs.timed
    total[timed] += self._paths.scores(gaussians)[: len(timed)]
    return (scale * total).astype(np.float32)

  def statistics(
    self, hmms: hmm.HmmSet, criterion: Criterion, scale: float, boost: float
  ) -> tuple[float, SignedMoments]:
    plain = self.scores(hmms.gaussians, scale)
    boosted = (plain + boost * self.arcs.wrong).astype(np.float32)
    unboosted = plain if boost and criterion.outlier > -np.inf else None
    if criterion.loss != "label":
      value, gradient = _value_and_gradient(
        criterion, self.arcs.pairs, boosted, unboosted
      )
      return float(value), self._paths.statistics(hmms, self._on_segments(gradient))
    gradient, posteriors = self._label_posteriors(boosted)
    plain = posteriors if unboosted is None else self._label_posteriors(unboosted)[1]
    value, selected = select_frames(criterion, posteriors, plain)
    return float(value), self._paths.statistics(hmms, gradient, np.asarray(selected))

  def _label_posteriors(
    self, scores: Float[np.ndarray, " arc"]
  ) -> tuple[Float[np.ndarray, " segment"], Float[np.ndarray, "piece time"]]:
    """MMI's gradient, and how far all paths share the transcript's phone posteriors."""
    _, gradient = _value_and_gradient(Criterion("mmi"), self.arcs.pairs, scores, None)
    gradient = self._on_segments(gradient)
    return gradient, 1 - self._paths.excess(self._phones, gradient)

  def _on_segments(
    self, values: Float[ArrayLike, " arc"]
  ) -> Float[np.ndarray, " segment"]:
    spare = self._segments - len(self.arcs.timed)
    return np.pad(np.asarray(values)[self.arcs.timed], (0, spare))


def _total(lattice: Lattice, language_scale: float) -> Float[np.ndarray, " arc"]:
  """The decoder's score. An arc that the language model forbids stays forbidden."""
  allowed = np.isfinite(lattice.language)
  language = np.where(allowed, lattice.language, 0)
  total = lattice._replace(language=language_scale * language).scores(1.0)
  return np.where(allowed, total, -np.inf)


class TrainingLattices:
  """Numerator and denominator lattices, made once and shared by every criterion.

  An arc scores scale x (acoustic + word penalty + LM scale x unigram), so that the best
  path is the same at any scale. Its state path stays that of the starting model. Each
  process keeps the lattices of its own recordings, and sends only their sums.
  """

  def __init__(self, model: Model, speech: Speech, beam: float) -> None:
    """Nothing is decoded until it is needed. `beam` is as in `Search`."""
    self.model, self._speech, self._beam = model, speech, beam

  def prepare(self) -> None:
    """Makes the lattices and their state paths now, and not on their first use."""
    _ = self._chunks

  def statistics(
    self, gaussians: hmm.Gaussians, criterion: Criterion, scale: float, boost: float
  ) -> tuple[float, SignedMoments]:
    """The objective, and the statistics of its gradient divided by `scale`.

    `boost` is added to a competitor's score for each frame in the wrong phone.
    """
    hmms, results = self.model.hmms._replace(gaussians=gaussians), []
    for chunk in self._chunks:
      with cluster.alone():
        results.append(chunk.statistics(hmms, criterion, scale, boost))
      results = [jax.tree.map(lambda *x: sum(x), *results)]
    shares = itertools.chain(*cluster.gather(results))
    value, statistics = jax.tree.map(lambda *x: sum(x), *shares)
    return value, jax.tree.map(np.float32, statistics)

  def separations(
    self, gaussians: hmm.Gaussians, scale: float
  ) -> Float[np.ndarray, " utterance"]:
    """Each utterance's separation measure, in the order of their processes."""
    return self._measure(discriminative.separation, gaussians, scale)

  def frame_posteriors(
    self, gaussians: hmm.Gaussians, scale: float
  ) -> Float[np.ndarray, " frame"]:
    """The transcript's posterior at each frame of the corpus, likewise."""

    def posteriors(pairs: Any, scores: np.ndarray) -> np.ndarray:
      local = discriminative.local_separation(pairs, pairs.frames, scores)
      return np.asarray(local.posterior).repeat(pairs.frames.weight)

    return self._measure(posteriors, gaussians, scale)

  def _measure(
    self, measure: Callable[..., Any], gaussians: hmm.Gaussians, scale: float
  ) -> np.ndarray:
    chunks = self._chunks
    with cluster.alone():
      parts = [measure(x.arcs.pairs, x.scores(gaussians, scale)) for x in chunks]
    return np.concatenate([*itertools.chain(*cluster.gather(parts))])

  @functools.cached_property
  def _chunks(self) -> list[_Chunk]:
    model, chunks = _weakened(self.model, self._speech), []
    for decoded in training_lattices(model, self._speech, self._beam):
      passes = _EXPECTED_PASSES if len(decoded) == len(self._speech) else 1
      if own := [
        decoded[i] for i in host.owned([x.recording.features for x in decoded])
      ]:
        speech = [x.recording for x in own]
        with cluster.alone():
          chunks.append(_Chunk(model, speech, _lattice_pairs(model, own), passes))
    return chunks
