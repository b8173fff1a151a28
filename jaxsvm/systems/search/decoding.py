"""The first pass: the Viterbi hypothesis of each recording, and its lattice."""

import jax.numpy as jnp
import numpy as np
from absl import logging
from jaxtyping import Float, Int

from jaxsvm import limits
from jaxsvm.data.speech import Speech, total_frames
from jaxsvm.errors import InputError
from jaxsvm.hmm import search
from jaxsvm.language.rescoring import apply_language_model, shared_indices
from jaxsvm.language.trellis import Segment, Traceback
from jaxsvm.lattice import Lattice, best_path
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.scorer import Frames, FrameScorer, frames_of
from jaxsvm.systems.search import memory

UNLISTED = -15.0  # The log probability of a transcript's word that the LM lacks.
# A frame of a network of this many states costs about one frame of Baum-Welch.
_STATES_PER_UNIT_OF_WORK = 400
# So does scoring it under this many Gaussians.
_GAUSSIANS_PER_UNIT = 100
# The exact search takes this much more work than its memory suggests.
_COST_OF_A_STATE = 3
# Enough to make each utterance of a beam search a batch, and to keep few in memory.
_BEAM_SEARCH_WIDTH = 64
# A smaller LM scale does not make the acoustic scores any closer.
_LEAST_BEAM_SCALE = 8.0
# A word pays its penalty at once, so one above this share of the beam must widen it.
_HARMLESS_PENALTY = 0.25


def first_pass(
  model: Model, speech: Speech, lattices: bool = False, runs: int = 1
) -> list[Decoded]:
  """Searches each recording: exactly, or within a beam if `model.is_pruned`.

  A recording that is too short for any path gets no segments and no lattice. Many
  `runs` of this size repay a longer compilation.
  """
  if decoded := memory.recall(model, speech):
    return decoded if lattices else [Decoded(x.segments) for x in decoded]
  if model.is_pruned:
    decoded = _beam_search(model, speech, lattices)
  else:
    decoded = _exact_search(model, speech, lattices, runs)
  if lattices:
    memory.keep(model, speech, decoded)
  return decoded


def _check_lengths(model: Model, speech: Speech, most_frames: float) -> None:
  longest = max((len(x.features) for x in speech), default=0)
  if longest > most_frames:
    raise InputError(
      f"an utterance of {longest:,} frames is too long to search in one piece with "
      f"{len(model.inventory.words):,} words; cut it with a segments file"
    )


def _trellises(
  scorer: FrameScorer, network: search.Network, both_ways: bool, frames: Frames
) -> tuple[search.Trellis, search.Trellis | None]:
  scores = scorer.scores(frames)
  forward = search.search(network, scores)
  if not both_ways:
    return forward, None
  backwards = scores[frames.length - 1 - jnp.arange(len(scores))]
  return forward, search.search(search.reverse(network), backwards)


def _exact_search(
  model: Model, speech: Speech, lattices: bool, runs: int
) -> list[Decoded]:
  """Searches under the LM's bigrams. One of higher order then rescores the lattices."""
  settings, network, language = model.search, model.network, model.language
  ports = len(network.entries.state) + network.start
  _check_lengths(model, speech, limits.MAX_SEARCH_CELLS / ports)
  weights = settings.language_scale, settings.word_penalty
  traceback = Traceback(network, *weights)
  higher_order = language is not None and language.order > 2
  beam = settings.beam * max(settings.language_scale, 1)

  def finish(index: int, trellises: tuple) -> Decoded:
    forward, backward = trellises
    length = len(speech[index].features)
    segments = traceback.best_path(forward, length)
    if backward is None or not segments:
      return Decoded(segments)
    lattice = traceback.lattice(forward, backward, length, beam, model.frame_seconds)
    if language is not None and higher_order:
      lattice = apply_language_model(lattice, language)
      priors = model.inventory.priors_of_tags(lattice.tag)
      lattice = lattice._replace(language=lattice.language + priors)
      segments = path_segments(model, lattice, best_path(lattice, lattice.scores()))
    return Decoded(segments, lattice if lattices else None)

  width = max(network.states / _STATES_PER_UNIT_OF_WORK, 1)
  gaussians = model.hmms.gaussians.log_weights.size / _GAUSSIANS_PER_UNIT
  cost = runs * max(gaussians / width, _COST_OF_A_STATE * (1 + lattices))
  batches = Batches(list(map(frames_of, speech)), "decoding", width=width, cost=cost)
  weighed = network.weigh(model.hmms.log_transitions, *weights)
  both_ways = lattices or higher_order
  return batches.map(_trellises, model.scorer, weighed, both_ways, finish=finish)


def _beam_search(model: Model, speech: Speech, lattices: bool) -> list[Decoded]:
  """Scores the frames in JAX, and searches them in Numba under the whole LM."""
  from jaxsvm.pruned import decoder  # Numba takes a while to import.
  from jaxsvm.pruned.search import Settings

  _check_lengths(model, speech, limits.MAX_FRAME_SCORES / model.pdf_count)
  settings, scale = model.search, float(model.search.language_scale)
  beam = settings.search_beam * max(scale, _LEAST_BEAM_SCALE)
  beam += 2 * max(-settings.word_penalty - _HARMLESS_PENALTY * beam, 0)
  beams = Settings(
    scale,
    float(settings.word_penalty),
    float(beam),
    float(settings.beam * max(scale, 1)),
    int(min(settings.max_active, limits.MAX_ACTIVE)),
    float(settings.arcs_per_frame * lattices),
  )
  searcher = decoder.decoder_for(model.inventory, model.language, settings.isolated)
  transitions = np.asarray(model.hmms.log_transitions)

  def finish(index: int, scores: np.ndarray) -> decoder.Result:
    scores = scores[: len(speech[index].features)]
    return searcher.decode(scores, transitions, beams, model.frame_seconds)

  examples = list(map(frames_of, speech))
  batches = Batches(examples, "decoding", width=_BEAM_SEARCH_WIDTH, cost=2)
  results = batches.map(FrameScorer.scores, model.scorer, finish=finish)
  frames = total_frames(speech)
  if 2 * (tightened := sum(x.tightened for x in results)) > frames:
    logging.log_first_n(
      logging.WARNING,
      f"The beam was tightened at {tightened / frames:.0%} of the frames, to keep "
      f"{settings.max_active:,} hypotheses; --max_active allows more",
      1,
    )
  return [Decoded(x.segments, x.lattice) for x in results]


def language_scores(
  model: Model, words: Int[np.ndarray, " word"]
) -> Float[np.ndarray, " word+1"]:
  """Returns the log probabilities that `first_pass` gives some words, and their end."""
  if (language := model.language) is None:
    return model.grammar.sentence_scores(words)
  known = shared_indices(language, model.inventory.words)[words]
  if language.order <= 2 and (model.search.isolated or not model.is_pruned):
    scores = model.grammar.sentence_scores(words)
  else:
    scores = language.sentence_scores(known)
  return np.where(np.r_[known < 0, False], UNLISTED, scores)


def node_frames(model: Model, lattice: Lattice) -> Int[np.ndarray, " node"]:
  """Returns the frame boundary at each node of a lattice."""
  return np.rint(lattice.times / model.frame_seconds).astype(np.int32)


def path_segments(
  model: Model, lattice: Lattice, path: Int[np.ndarray, " step"]
) -> list[Segment]:
  """Returns the words and pauses along some arcs of a decoder's lattice."""
  path, frames = path[lattice.tag[path] >= 0], node_frames(model, lattice)
  start, end = frames[lattice.source[path]], frames[lattice.target[path]]
  columns = lattice.word[path], start, end, lattice.tag[path], lattice.acoustic[path]
  return list(map(Segment, *(column.tolist() for column in columns)))
