"""The best paths of a corpus, and the updates that Viterbi training takes from them."""

import operator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from absl import logging
from jaxtyping import Int

from jaxsvm.data.speech import Speech, chunks
from jaxsvm.errors import InputError
from jaxsvm.hmm import reestimation
from jaxsvm.language.inventory import Inventory
from jaxsvm.parallel import cluster, host
from jaxsvm.systems.ml import triphones
from jaxsvm.systems.ml.baum_welch import CURVE
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import frames_of
from jaxsvm.systems.search import alignment
from jaxsvm.systems.search.alignment import sentence_of

if TYPE_CHECKING:
  from jaxsvm.pruned.alignment import Path


class Alignment(NamedTuple):
  """Each recording's contexts, or none for no path; each pronunciation's count."""

  speech: Speech
  contexts: list[triphones.Contexts]
  spoken: Int[np.ndarray, " pronunciation"] = np.zeros(0, int)

  def pdfs(self, inventory: Inventory) -> list[Int[np.ndarray, " time"]]:
    return [triphones.pdfs_of(inventory, x) for x in self.contexts]


class _Counts(NamedTuple):
  """Sums over best paths.

  Attributes:
    factors: How often each transition was taken, numbered as in `Wiring`.
    spoken: How often each pronunciation was.
    score: The log-likelihood.
    frames: The paths' length.
  """

  factors: Int[np.ndarray, " factor"]
  spoken: Int[np.ndarray, " pronunciation"]
  score: float
  frames: int


def _best_paths(
  model: Model, speech: Speech, before: _Counts
) -> tuple[list[triphones.Contexts], _Counts]:
  """Each recording's contexts, and the counts so far."""
  sentences = [sentence_of(model.inventory, x) for x in speech]

  def read(index: int, path: "Path") -> tuple:
    sentence, states = sentences[index], path.states
    firsts = states[np.diff(sentence.instance[states], prepend=-1) != 0]
    contexts = triphones.contexts_of(model.inventory, sentence, states)
    taken = np.unique_counts(path.factors)
    return contexts, sentence.pronunciation[firsts], taken, path.scores.sum(dtype=float)

  examples = [(frames_of(x), y.wiring) for x, y in zip(speech, sentences)]
  contexts, spoken, taken, scores = zip(
    *alignment.beam_paths(model.hmms, examples, read)
  )
  factors, times = map(np.concatenate, zip(*taken))
  counts = _Counts(
    np.bincount(factors, times, len(before.factors)).astype(int),
    np.bincount(np.concatenate(spoken), minlength=len(before.spoken)),
    sum(scores),
    sum(map(len, contexts)),
  )
  return list(contexts), jax.tree.map(operator.add, before, counts)


def _no_counts(model: Model) -> _Counts:
  sizes = 1 + model.hmms.log_transitions.size, len(model.inventory.pronunciations)
  return _Counts(np.zeros(sizes[0], int), np.zeros(sizes[1], int), 0.0, 0)


def _with_counts(
  model: Model, counts: _Counts, lost: list[str], frozen: tuple[str, ...]
) -> Model:
  """The model with new transition probabilities, and one more point on its curve."""
  if not counts.frames:
    raise InputError("no training utterance can be aligned with its transcript")
  if lost:
    logging.warning("%d utterances did not align, such as %s", len(lost), lost[0])
  if "transitions" not in frozen:
    old = model.hmms.log_transitions
    # One more of each, since no path would ever again take a transition of count 0.
    taken = np.float32(counts.factors[1:].reshape(old.shape) + 1) * (old > -np.inf)
    new = np.asarray(reestimation.probabilities(old, taken))
    model = model.replace(hmms=model.hmms._replace(log_transitions=new))
  curve = *model.curves.get(CURVE, ()), float(counts.score / counts.frames)
  return model.replace(curves=model.curves | {CURVE: curve})


def realigned(
  model: Model, speech: Speech, frozen: tuple[str, ...] = ()
) -> tuple[Model, Alignment]:
  """The best paths, and the model with the transition probabilities that they give."""
  contexts, counts = [], _no_counts(model)
  for chunk in chunks(speech):
    more, counts = _best_paths(model, chunk, counts)
    contexts += more
  lost = [x.id for x, y in zip(speech, contexts) if not len(y)]
  aligned = Alignment(speech, contexts, counts.spoken)
  return _with_counts(model, counts, lost, frozen), aligned


def iterate(
  model: Model, speech: Speech, frozen: tuple[str, ...] = ()
) -> tuple[Model, Int[np.ndarray, " pronunciation"]]:
  """One step of EM on the best paths, and how often each pronunciation was on them.

  It keeps only sums and sends only sums, so its memory does not grow with the corpus.
  """
  from jaxsvm.pruned import densities  # Numba takes a while to import.

  sums, counts, lost = densities.Sums(model.hmms.gaussians), _no_counts(model), []
  for chunk in chunks([speech[i] for i in host.owned([x.features for x in speech])]):
    with cluster.alone():
      contexts, counts = _best_paths(model, chunk, counts)
    for recording, own in zip(chunk, contexts):
      pdfs = triphones.pdfs_of(model.inventory, own).astype(np.int32)
      frames = np.array(recording.features, np.float32, order="C")
      sums.add(frames, np.arange(len(own), dtype=np.int32), pdfs, np.ones(len(own)))
      lost += [recording.id] * (not len(own))
  moments, counts = cluster.total((sums.moments()[0], counts))
  gaussians = reestimation.update_gaussians(
    model.hmms.gaussians,
    jax.tree.map(np.float32, moments),
    model.variance_floor,
    frozen,
  )
  model = model.replace(hmms=model.hmms._replace(gaussians=jax.device_get(gaussians)))
  lost = [name for share in cluster.gather(lost) for name in share]
  return _with_counts(model, counts, lost, frozen), counts.spoken
