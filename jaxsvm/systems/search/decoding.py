"""The first pass: the Viterbi hypothesis of each recording, and its lattice."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxsvm import limits
from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.hmm import search
from jaxsvm.language.rescoring import apply_language_model
from jaxsvm.language.trellis import Segment, Traceback
from jaxsvm.lattice import Lattice
from jaxsvm.lattice.search import best_path
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.scorer import Emissions, Frames, frames_of
from jaxsvm.systems.search import beam_decoding

# A frame of a network of this many states costs about one frame of Baum-Welch.
_STATES_PER_UNIT_OF_WORK = 400
# So does scoring it under this many Gaussians.
_GAUSSIANS_PER_UNIT = 100
# The search takes this much more work than its memory suggests.
_COST_OF_A_STATE = 3


def _search(
  emissions: Emissions, network: search.Network, both_ways: bool, frames: Frames
) -> tuple[search.Trellis, search.Trellis | None]:
  scores = emissions.scores(frames)
  forward = search.search(network, scores)
  if not both_ways:
    return forward, None
  backwards = scores[frames.length - 1 - jnp.arange(len(scores))]
  return forward, search.search(search.reverse(network), backwards)


def first_pass(
  model: Model, speech: Speech, lattices: bool = False, runs: int = 1
) -> list[Decoded]:
  """Searches each recording: exactly, or within a beam if `model.is_pruned`.

  The exact search takes the bigram part of the language model, and one of higher order
  then rescores the lattices. A recording that is too short for any path gets no
  segments and no lattice. Many `runs` of this size repay a longer compilation.
  """
  if model.is_pruned:
    return beam_decoding.first_pass(model, speech, lattices)
  settings, network, language = model.search, model.network, model.language
  longest = max((len(x.features) for x in speech), default=0)
  if longest * (len(network.entries.state) + network.start) > limits.MAX_SEARCH_CELLS:
    raise InputError(
      f"an utterance of {longest:,} frames is too long to search in one piece with "
      f"{len(model.inventory.words):,} words; cut it with a segments file"
    )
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
  return Batches(list(map(frames_of, speech)), "decoding", width=width, cost=cost).map(
    _search,
    model.scorer,
    network.weigh(model.hmms.log_transitions, *weights),
    lattices or higher_order,
    finish=finish,
  )


def node_frames(model: Model, lattice: Lattice) -> Int[np.ndarray, " node"]:
  """The frame boundary at each node of a lattice."""
  return np.rint(lattice.times / model.frame_seconds).astype(np.int32)


def path_segments(
  model: Model, lattice: Lattice, path: Int[np.ndarray, " step"]
) -> list[Segment]:
  """The words and pauses along some arcs of a decoder's lattice."""
  path, frames = path[lattice.tag[path] >= 0], node_frames(model, lattice)
  start, end = frames[lattice.source[path]], frames[lattice.target[path]]
  columns = lattice.word[path], start, end, lattice.tag[path], lattice.acoustic[path]
  return list(map(Segment, *(column.tolist() for column in columns)))
