"""Fits an affine transform of the features to each speaker: fMLLR, or CMLLR.

Gales, "Maximum Likelihood Linear Transformations for HMM-Based Speech Recognition".
The transform W maximises sum_t log |A| + log p(W [x_t, 1]) under the HMMs.
"""

import collections
import itertools
from collections.abc import Container, Mapping, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxsvm import hmm
from jaxsvm.arrays import AnyArray
from jaxsvm.data import store
from jaxsvm.data.speech import Recording, Speech
from jaxsvm.hmm.embedded import TiedGraph
from jaxsvm.hmm.graph import LOG_ZERO
from jaxsvm.hmm.model import gaussian_posteriors
from jaxsvm.language import graphs
from jaxsvm.parallel import runner
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Acoustics, Frames, frames_of
from jaxsvm.systems.search import alignment, decoding

# The paths that sums are taken over. The best alone takes half the time of all.
Paths = Literal["all", "best", "best in a beam"]

# Each speaker also gets this many imaginary frames that need no transform.
_PRIOR_FRAMES = 300.0
# Silence says little about a speaker, but it must not be moved just anywhere.
_SILENCE_WEIGHT = 0.1
_SWEEPS = 10
_ROUNDS = 2
# No speaker needs more utterances or frames than this.
_MOST_UTTERANCES, _ENOUGH_FRAMES = 512, 30_000
# The frames of a speaker that each round decodes in a pruned search, and its share
# of the search's beam.
_SAMPLED_FRAMES, _QUICK_BEAM = (3_000, 15_000), 0.7
# The sums of an utterance take as much memory as the lattice of this many frames.
_FRAMES_OF_SUMS = 300


class Sums(NamedTuple):
  """Over frames, with z = [x, 1]: gamma, gamma z mean_i / var_i, gamma z z' / var_i."""

  count: Float[AnyArray, "*batch"]
  linear: Float[AnyArray, "*batch dim dim+1"]
  square: Float[AnyArray, "*batch dim dim+1 dim+1"]


def _sums(
  acoustics: Acoustics,
  silent: Bool[AnyArray, " pdf"],
  example: tuple[Frames, TiedGraph],
) -> Sums:
  frames, tied_graph = example
  sentence = acoustics.sentence(tied_graph, frames)
  gamma = gaussian_posteriors(
    sentence, frames.features, frames.length, tied_graph.column
  )
  gamma *= jnp.where(silent[tied_graph.pdfs], _SILENCE_WEIGHT, 1)
  gaussians = sentence.gaussians
  with jax.default_matmul_precision("highest"):
    rows = jnp.concatenate([gaussians.means, jnp.ones_like(gaussians.means)], -1)
    rows /= jnp.tile(gaussians.variances, 2)
    pulls, precisions = jnp.split(jnp.einsum("tms,smd->td", gamma, rows), 2, 1)
    z = jnp.pad(frames.features, ((0, 0), (0, 1)), constant_values=1)
    square = z.T @ (precisions[:, :, None] * z[:, None]).reshape(len(z), -1)
    square = square.reshape(z.shape[1], -1, z.shape[1]).swapaxes(0, 1)
    return Sums(gamma.sum(), pulls.T @ z, square)


def _prior(gaussians: hmm.Gaussians, silent: Bool[np.ndarray, " pdf"]) -> Sums:
  """The expected sums of frames that are drawn from the model itself."""
  weights = np.exp(gaussians.log_weights[~silent], dtype=float).ravel()
  weights *= _PRIOR_FRAMES / weights.sum()
  means = gaussians.means[~silent].reshape(len(weights), -1)
  variances = gaussians.variances[~silent].reshape(means.shape)
  precisions = weights[:, None] / variances
  z = np.c_[means, np.ones(len(means))]
  square = np.stack([(z.T * row) @ z for row in precisions.T])
  diagonal = np.arange(means.shape[1])
  square[:, diagonal, diagonal] += precisions.T @ variances
  return Sums(_PRIOR_FRAMES, (precisions * means).T @ z, square)


def estimate_transforms(sums: Sums) -> Float[np.ndarray, "speaker dim dim+1"]:
  """Maximises each row in turn, in closed form, from the identity. O(dim^4) a sweep."""
  count, dim = sums.linear.shape[:2]
  transforms = np.tile(np.eye(dim, dim + 1), (count, 1, 1))
  inverses = np.linalg.inv(sums.square)
  fitted = np.einsum("sijk,sik->sij", inverses, sums.linear)
  undo = transforms[:, :, :dim].copy()  # The inverse of A, whose columns are cofactors.
  for row in np.tile(np.arange(dim), _SWEEPS):
    cofactors = undo[:, :, row].copy()
    direction = np.einsum("sjk,sk->sj", inverses[:, row, :, :dim], cofactors)
    a, b = ((cofactors * x[:, :dim]).sum(1) for x in (direction, fitted[:, row]))
    step = (np.sqrt(b * b + 4 * a * sums.count) - b) / (2 * a)
    new = fitted[:, row] + step[:, None] * direction
    change = np.einsum("sj,sjk->sk", (new - transforms[:, row])[:, :dim], undo)
    undo -= cofactors[:, :, None] * (change / (1 + change[:, row, None]))[:, None]
    transforms[:, row] = new
  return transforms


def _natural(gaussians: hmm.Gaussians) -> Float[np.ndarray, "pdf mix 2*dim+1"]:
  """What [x, -x * x / 2, 1] is multiplied by for each Gaussian's log density."""
  means, variances, log_weights = (np.asarray(x, float) for x in gaussians)
  offsets = log_weights - 0.5 * (np.log(variances) + means**2 / variances).sum(-1)
  return np.dstack([means / variances, 1 / variances, offsets.clip(min=LOG_ZERO)])


def _sums_along(
  natural: Float[np.ndarray, "pdf mix 2*dim+1"],
  silent: Bool[np.ndarray, " pdf"],
  features: Float[np.ndarray, "time dim"],
  pdfs: Int[np.ndarray, " time"],
) -> Sums:
  """`_sums` for one path, on which a frame meets only its own mixture."""
  x, dim, rows = features[: len(pdfs)], features.shape[1], natural[pdfs]
  z = np.pad(x, ((0, 0), (0, 1)), constant_values=1)
  terms = np.hstack([x, -0.5 * np.square(x, dtype=float), z[:, -1:]])
  gamma = scipy.special.softmax((rows @ terms[..., None])[..., 0], axis=1)
  gamma[silent[pdfs]] *= _SILENCE_WEIGHT
  expected = (gamma[:, None] @ rows)[:, 0, :-1].T.astype(z.dtype, order="C")
  pulls, precisions = np.split(expected, 2)
  columns = np.ascontiguousarray(z.T)
  square = np.stack([(columns * row) @ z for row in precisions])
  return Sums(gamma.sum(), pulls @ z, square.reshape(dim, dim + 1, dim + 1))


def _utterance_sums(
  model: Model, examples: Sequence[tuple[Frames, TiedGraph]], paths: Paths
) -> list[Sums]:
  """The sums of each example, over some of the paths through its graph."""
  silent = model.inventory.silent_pdfs(model.pdf_count)
  if paths == "all":
    batches = alignment.sentence_batches(examples, "adapting to speakers", _ROUNDS)
    return batches.map(_sums, Acoustics(model.hmms), silent)

  natural = _natural(model.hmms.gaussians)

  def read(index: int, states: Int[np.ndarray, " time"]) -> Sums:
    frames, tied_graph = examples[index]
    pdfs = tied_graph.pdfs[tied_graph.column[states]]
    return _sums_along(natural, silent, np.asarray(frames.features), pdfs)

  if paths == "best in a beam":
    return alignment.beam_paths(model.hmms, examples, lambda i, x: read(i, x.states))
  return alignment.viterbi_paths(model, examples, lambda i, x, _: read(i, x))


def _by_speaker(speech: Speech) -> list[list[int]]:
  members = collections.defaultdict(list)
  for index, recording in enumerate(speech):
    members[recording.speaker or recording.id].append(index)
  return list(members.values())


def _sample(speech: Speech, frames: float) -> list[int]:
  """Utterances from all through each speaker's, with about this many frames."""
  chosen = []
  for group in _by_speaker(speech):
    total = sum(len(speech[index].features) for index in group)
    count = int(np.clip(np.ceil(len(group) * frames / total), 1, len(group)))
    count = min(count, _MOST_UTTERANCES)
    chosen += [group[step * len(group) // count] for step in range(count)]
  return chosen


def _fit(
  model: Model, speech: Speech, tied_graphs: Mapping[int, TiedGraph], paths: Paths
) -> list[Recording]:
  """Transforms each speaker's features towards the sentence models of some of them."""
  prior = _prior(model.hmms.gaussians, model.inventory.silent_pdfs(model.pdf_count))
  speakers, adapted = _by_speaker(speech), list(speech)
  sizes = [_FRAMES_OF_SUMS * sum(i in tied_graphs for i in group) for group in speakers]
  for groups in runner.chunks(speakers, sizes):
    samples = [[i for i in group if i in tied_graphs] for group in groups]
    examples = [
      (frames_of(speech[i]), tied_graphs[i]) for group in samples for i in group
    ]
    sums = iter(_utterance_sums(model, examples, paths))
    totals = [
      [sum(parts) for parts in zip(prior, *itertools.islice(sums, len(group)))]
      for group in samples
    ]
    transforms = estimate_transforms(Sums(*map(np.array, zip(*totals))))
    for group, transform in zip(groups, transforms.astype(np.float32)):
      for i in group:
        features = store.transformed(speech[i].features, transform)
        adapted[i] = speech[i]._replace(features=features, adapted=True)
  return adapted


def fit_to_transcripts(
  model: Model,
  speech: Speech,
  among: Container[int] | None = None,
  paths: Paths = "best",
) -> list[Recording]:
  """For training: adapts to the words of all the recordings, or of those `among`."""
  paths = "best in a beam" if model.is_pruned else paths
  frames: float = _ENOUGH_FRAMES
  if model.trained_in_format == 1:  # It aligns as it did in the first release.
    paths, frames = "all", np.inf
  tied_graphs = {
    index: alignment.sentence_of(model.inventory, speech[index]).tied_graph
    for index in _sample(speech, frames)
    if among is None or index in among
  }
  return _fit(model, speech, tied_graphs, paths)


def fit_to_other_half(model: Model, speech: Speech) -> list[Recording]:
  """Adapts each half of a speaker's speech to the transcripts of the other half.

  No recording's own words then help it, as in decoding, and nothing need be decoded.
  """
  odd = {index for group in _by_speaker(speech) for index in group[1::2]}
  halves = odd, {*range(len(speech))} - odd
  adapted = [fit_to_transcripts(model, speech, half) for half in halves]
  return [adapted[index in odd][index] for index in range(len(speech))]


def fit_to_hypotheses(model: Model, speech: Speech) -> Speech:
  """For decoding: adapts to the words that the HMMs find, and then does so again.

  A pruned search takes a narrow beam here, and a sample of each speaker's
  speech. Where there is no more to sample, the second round keeps the first's words.
  """
  pruned = model.is_pruned
  tied_graphs: dict[int, TiedGraph] = {}
  if pruned:
    beam = _QUICK_BEAM * model.search.search_beam
    model = model.with_search(
      search_beam=beam, max_active=model.search.max_active // 4 + 1
    )
  for frames in _SAMPLED_FRAMES if pruned else (np.inf,) * _ROUNDS:
    sample = _sample(speech, frames)
    if not (pruned and len(sample) == len(tied_graphs)):
      decoded = decoding.first_pass(model, [speech[index] for index in sample])
      words = [tuple(x.word for x in y.segments if x.word >= 0) for y in decoded]
      sentences = [graphs.sentence(model.inventory, x) for x in words]
      tied_graphs = {index: x.tied_graph for index, x in zip(sample, sentences)}
    speech = _fit(model, speech, tied_graphs, "best in a beam" if pruned else "all")
  return speech
