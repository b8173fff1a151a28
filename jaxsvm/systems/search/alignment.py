"""Forced alignment: the best path through a known transcript, exact or in a beam."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm import hmm
from jaxsvm.data.speech import Recording, Speech, report_skipped
from jaxsvm.errors import InputError
from jaxsvm.hmm import embedded
from jaxsvm.hmm.embedded import TiedGraph
from jaxsvm.hmm.graph import arcs
from jaxsvm.language import graphs
from jaxsvm.language.graphs import Sentence
from jaxsvm.language.inventory import Inventory
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import Lattice, make_lattice
from jaxsvm.parallel import runner
from jaxsvm.systems import vocabulary
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.scorer import Frames, FrameScorer, frames_of
from jaxsvm.systems.search import decoding

if TYPE_CHECKING:
  from jaxsvm.pruned.alignment import Path

# Frames times states of one alignment: five minutes of speech against its transcript.
_LARGEST_TRELLIS = 2**29
# A beam pays once the average frame meets this many states, about 15 words of phones,
# and there are this many frames times states in all.
_MANY_STATES, _LARGE_TRELLISES = 200, 5_000_000
# From this many, the beam search's loops are quicker than XLA's even with no beam.
_MANY_CELLS = 500_000
_STATES_PER_UNIT_OF_WORK = 30
UNSCORED = -1  # The tag of a segment whose word has changed since it was scored.

T = TypeVar("T")


class StatePath(NamedTuple):
  """The best path through a transcript; empty if none fits.

  Attributes:
    sentence: The transcript's graph.
    states: The state at each frame.
    scores: The score of emitting from it and leaving it, and at first of entering it.
  """

  sentence: Sentence
  states: Int[np.ndarray, " time"]
  scores: Float[np.ndarray, " time"]

  @property
  def pdfs(self) -> Int[np.ndarray, " time"]:
    tied_graph = self.sentence.tied_graph
    return np.asarray(tied_graph.pdfs[tied_graph.column[self.states]])


def sentence_of(inventory: Inventory, recording: Recording) -> Sentence:
  """Returns the graph of a recording's transcript."""
  if recording.words is None:
    raise InputError(f"{recording.id}: has no transcript")
  sentence = graphs.sentence(inventory, inventory.indices(recording.words))
  if len(recording.features) * len(sentence.instance) > _LARGEST_TRELLIS:
    raise InputError(
      f"{recording.id}: {len(recording.features):,} frames and {len(recording.words):,}"
      " words are too long to align in one piece; cut it with jaxsvm align --segments"
    )
  return sentence


def sentence_batches(
  examples: Sequence[tuple[Frames, TiedGraph]],
  description: str,
  passes: float = 1,
  kinds: Sequence[Hashable] | None = None,
) -> runner.Batches:
  """Makes batches whose sizes suit the graphs of these sentences."""
  states = sum(len(x.start) for _, x in examples) / max(len(examples), 1)
  cost = max(states / _STATES_PER_UNIT_OF_WORK, 1)
  # Sentences take more work than memory, and least if a batch shares its Gaussians.
  width = max(cost / 2, 0.5 if kinds else 1)
  return runner.Batches(
    examples, description, passes=passes, width=width, cost=cost / width, kinds=kinds
  )


def alignable(
  inventory: Inventory, speech: Speech, quiet: bool = False
) -> list[Recording]:
  """Drops, and lists, the recordings whose transcripts cannot be aligned with them."""
  skipped = {}
  for recording in speech:
    try:
      least = sentence_of(inventory, recording).fewest_frames
    except InputError as error:
      skipped[recording.id] = str(error)
      continue
    if least > len(recording.features):
      skipped[recording.id] = (
        f"{recording.id} is too short for its transcript: it has "
        f"{len(recording.features)} frames and needs {least:.0f}"
      )
  if not quiet:
    report_skipped(skipped, len(speech))
  return [recording for recording in speech if recording.id not in skipped]


def _exact_path(
  scorer: FrameScorer,
  log_transitions: Float[Array, "matrix slot slot"],
  example: tuple[Frames, TiedGraph],
) -> tuple[Int[Array, " time"], Float[Array, " time"]]:
  """Returns the states and scores of a `StatePath`, with state -1 for padding."""
  frames, tied_graph = example
  graph = embedded.graph_of(log_transitions, tied_graph)
  scores = scorer.scores_of_pdfs(frames, tied_graph.pdfs)[:, tied_graph.column]
  states = hmm.viterbi(graph, scores, frames.length).states
  source, target, weights = arcs(graph)
  taken = (states[:, None] == source) & (jnp.roll(states, -1)[:, None] == target)
  times = jnp.arange(len(states))
  leaving = jnp.where(
    times == frames.length - 1,
    graph.log_final[states],
    jnp.where(taken, weights, -jnp.inf).max(1),
  )
  entering = jnp.where(times == 0, graph.log_start[states], 0)
  return states, scores[times, states] + entering + leaving


def _cells(examples: Sequence[tuple[Frames, TiedGraph]]) -> int:
  """Frames times states in all; 0 if any need compensating, which only JAX can do."""
  size = sum(int(x.length) * len(tied_graph.start) for x, tied_graph in examples)
  return size if all(x.noise is None for x, _ in examples) else 0


def beam_is_worthwhile(examples: Sequence[tuple[Frames, TiedGraph]]) -> bool:
  """Whether graphs are large enough for a beam, and no frames need compensating."""
  frames = sum(int(x.length) for x, _ in examples)
  return _cells(examples) > max(_MANY_STATES * frames, _LARGE_TRELLISES)


def beam_paths(
  hmms: hmm.HmmSet,
  examples: Sequence[tuple[Frames, TiedGraph]],
  read: Callable[[int, "Path"], T],
  exact: bool = False,
) -> list[T]:
  """Aligns each example within a beam, and returns `read(index, path)`.

  With `exact`, there is no beam unless memory calls for one.
  """
  from jaxsvm.pruned import alignment, densities  # Numba takes a while to import.

  mixtures = densities.mixtures_of(hmms.gaussians)
  transitions = np.asarray(hmms.log_transitions)

  def work(index: int) -> T:
    frames, tied_graph = examples[index]
    features = np.asarray(frames.features)
    path = alignment.align(mixtures, transitions, tied_graph, features, exact)
    return read(index, path)

  return runner.map_host(work, [x.features for x, _ in examples], "aligning")


def viterbi_paths(
  model: Model, examples: Sequence[tuple[Frames, TiedGraph]], read: Callable[..., T]
) -> list[T]:
  """Aligns any frames to any graphs, and returns `read(index, states, scores)`."""
  scorer, hmms = model.scorer, model.hmms
  if scorer.is_gaussian and _cells(examples) > _MANY_CELLS:
    exact = not beam_is_worthwhile(examples)
    return beam_paths(hmms, examples, lambda i, x: read(i, x.states, x.scores), exact)

  def finish(index: int, path: tuple[np.ndarray, np.ndarray]) -> T:
    states, scores = path
    return read(index, states[states >= 0], scores[states >= 0])

  batches = sentence_batches(examples, "aligning")
  return batches.map(_exact_path, scorer, hmms.log_transitions, finish=finish)


def read_paths(model: Model, speech: Speech, read: Callable[..., T]) -> list[T]:
  """Aligns each recording, and returns `read(index, *fields of its StatePath)`."""
  sentences = [sentence_of(model.inventory, x) for x in speech]
  examples = [(frames_of(x), y.tied_graph) for x, y in zip(speech, sentences)]
  return viterbi_paths(model, examples, lambda i, *path: read(i, sentences[i], *path))


def state_paths(model: Model, speech: Speech) -> list[StatePath]:
  """Aligns each recording to its transcript, whose words must be the model's own."""
  return read_paths(model, speech, lambda _, *path: StatePath(*path))


def segments_of(inventory: Inventory, path: StatePath) -> list[Segment]:
  """Returns the words and pauses along a path."""
  sentence, states, scores = path
  if not len(states):
    return []
  starts = run_starts(sentence.instance[states])
  chosen = sentence.pronunciation[states[starts]].tolist()
  words = [inventory.pronunciations[x].word for x in chosen]
  tags = inventory.tags_in_sequence(chosen)
  bounds = [*starts.tolist(), len(states)]
  totals = np.add.reduceat(scores.astype(float), starts).tolist()
  return list(map(Segment, words, bounds, bounds[1:], tags, totals))


def run_starts(labels: Int[np.ndarray, " time"]) -> Int[np.ndarray, " run"]:
  """Returns the frames at which a label, which is at least 0, takes a new value."""
  return np.flatnonzero(np.diff(labels, prepend=-1))


def align(model: Model, speech: Speech) -> list[list[Segment]]:
  """Returns the timed words and pauses of each transcript; none if it cannot fit.

  The speech must have been projected or adapted. `force_align` sees to that itself.
  """

  def read(_: int, *path: Any) -> list[Segment]:
    return segments_of(model.inventory, StatePath(*path))

  return read_paths(model, vocabulary.normalised(model, speech), read)


def score_relabelled(
  model: Model, speech: Speech, decoded: Sequence[Decoded]
) -> list[Decoded]:
  """Gives each `UNSCORED` segment its word's best pronunciation and Viterbi score.

  Its contexts are the phones of its neighbours. One too short for its word scores -inf.
  """
  inventory, segments = model.inventory, [list(x.segments) for x in decoded]
  tied_graph = functools.cache(functools.partial(graphs.tag_graph, inventory))
  places, examples = [], []
  for recording, row in zip(speech, segments):
    spoken = [
      inventory.variants[x.word][0] if x.tag == UNSCORED else inventory.untag(x.tag)[0]
      for x in row
    ]
    for i in (i for i, segment in enumerate(row) if segment.tag == UNSCORED):
      for variant in inventory.variants[row[i].word]:
        tag = inventory.tags_in_sequence([*spoken[:i], variant, *spoken[i + 1 :]])[i]
        places.append((row, i, tag))
        examples.append(
          (frames_of(recording, row[i].start, row[i].end), tied_graph(tag))
        )

  def total(_: int, states: np.ndarray, scores: np.ndarray) -> float:
    return float(scores.sum(dtype=float)) if len(states) else -np.inf

  for (row, i, tag), score in zip(places, viterbi_paths(model, examples, total)):
    if row[i].tag == UNSCORED or score > row[i].score:
      row[i] = row[i]._replace(tag=tag, score=score)
  return [result._replace(segments=row) for result, row in zip(decoded, segments)]


def path_lattice(model: Model, segments: Sequence[Segment]) -> Lattice:
  """Returns a lattice of one path, scored as the decoder's lattices are."""
  word, _, end, tag, acoustic, _ = map(np.array, zip(*segments))
  language = np.zeros(len(word) + 1)
  language[np.r_[word >= 0, True]] = decoding.language_scores(model, word[word >= 0])
  language[:-1] += model.inventory.priors_of_tags(tag)
  nodes = np.arange(len(word) + 2)
  return make_lattice(
    np.r_[0, end, end[-1]] * model.frame_seconds,
    nodes[:-1],
    nodes[1:],
    np.r_[word, -1],
    np.r_[acoustic, 0],
    language,
    tag=np.r_[tag, -1],
    vocabulary=model.inventory.words,
    language_scale=model.search.language_scale,
    word_penalty=model.search.word_penalty,
  )
