"""Estimates each recording's noise, so that every later pass compensates for it.

The procedure is that of Section 5 of Gales and Flego, "Discriminative Classifiers with
Generative Kernels for Noise Robust Speech Recognition".
"""

import contextlib
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvm import frontend, hmm, noise
from jaxsvm.batching import in_turn
from jaxsvm.data.speech import Recording, Speech, chunks
from jaxsvm.errors import InputError
from jaxsvm.hmm.embedded import TiedGraph
from jaxsvm.language import graphs
from jaxsvm.language.inventory import PAUSE
from jaxsvm.language.trellis import Segment
from jaxsvm.noise.initial import with_gain
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.scorer import Acoustics, Frames, frames_of
from jaxsvm.systems.search import decoding

# The noise is fitted to this many of an utterance's most occupied Gaussians, or to
# half as many for one word.
_GAUSSIANS = 256
_LEAST_OCCUPANCY = 0.01
# Noise blurs the difference between words and pauses, so a penalty that suits clean
# speech deletes or inserts words. This range suits the dev sets of the benchmark tasks.
WORD_PENALTY_RANGE = (-70.0, -35.0)
# Compensation makes these passes dearer than their memory suggests.
_COST = 6
# A recording is decoded this often in all, which repays more programs and less padding.
_DECODINGS = 4
_LEVEL_SAMPLE = 1000
# The weight of a silence state's noise Gaussian, and how far it lies below the state's
# heaviest, as a log magnitude: 87 dB.
_NOISE_WEIGHT, _NOISE_DEPTH = 0.3, 10.0
# The log-likelihood per frame that compensation must gain. Fitting it to matched speech
# gains about 1, and to a noise 20 dB below the speech about 6.
_LEAST_GAIN = 3.0


class _Occupied(NamedTuple):
  """Some Gaussians, and for each its occupancy, first and second moments in a row."""

  indices: Int[Any, " gaussian"]
  sums: Float[Any, "gaussian 1+2*dim"]


def with_vts(model: Model, mismatch: noise.Mismatch = noise.MAGNITUDE) -> Model:
  """The model with compensation on. Refuses, with the reason, if it cannot work.

  A clean model without a language model also gets a word penalty that suits noise.
  """
  if model.cepstral_front_end is None:
    raise InputError(
      "VTS needs a cepstral transform, and this model has no front end that has one"
    )
  if model.projection is not None:
    raise InputError("VTS needs cepstra, and LDA mixes them; train with --splice=0")
  frontend.cepstral_transform(model.cepstral_front_end)
  if not (0 < mismatch.gamma < np.inf and -1 < mismatch.alpha < np.inf):
    raise InputError(f"VTS needs gamma above 0 and alpha above -1, not {mismatch}")
  if model.vts is None and model.language is None:
    penalty = float(np.clip(model.search.word_penalty, *WORD_PENALTY_RANGE))
    model = model.with_search(word_penalty=penalty)
  return model.replace(vts=mismatch, vts_by_default=False)


def can_compensate(model: Model) -> bool:
  """Whether `with_vts` would accept the model."""
  with contextlib.suppress(InputError):
    return bool(with_vts(model))
  return False


def with_noise_gaussians(model: Model) -> Model:
  """Lets the silence of a model with VTS be the noise itself, as a masked word can be.

  A state that the noise hides becomes the noise's own Gaussian. Silence that was
  trained on louder rooms does not, so a word would better explain a long pause. So the
  lightest Gaussian of each silence state gives way to one far below any noise. Training
  without VTS gives that no frames, so it is the lightest again afterwards.
  """
  transform = model.scorer.acoustics.transform
  gaussians = jax.tree.map(np.array, model.hmms.gaussians)
  means, variances, log_weights = gaussians
  if transform is None or means.shape[1] < 2:
    return model
  pdfs = np.flatnonzero(model.inventory.silent_pdfs(model.pdf_count))
  order = log_weights[pdfs].argsort(1)
  lightest, heaviest = order[:, 0], order[:, -1]
  flat = np.sum(transform.matrix, 1)
  statics = means[pdfs, heaviest, : len(flat)] - _NOISE_DEPTH * flat
  means[pdfs, lightest] = np.pad(statics, ((0, 0), (0, model.dimension - len(flat))))
  variances[pdfs, lightest] = variances[pdfs, heaviest]
  log_weights[pdfs, lightest] = -np.inf
  others = np.logaddexp.reduce(log_weights[pdfs], 1, keepdims=True)
  log_weights[pdfs] += np.log1p(-_NOISE_WEIGHT) - others
  log_weights[pdfs, lightest] = np.log(_NOISE_WEIGHT)
  return model.replace(hmms=model.hmms._replace(gaussians=gaussians))


def _with_noises(speech: Speech, noises: Iterable[noise.Noise]) -> list[Recording]:
  return [x._replace(noise=estimate) for x, estimate in zip(speech, noises)]


def _initial(
  transform: frontend.CepstralTransform, usual_level: Array | None, frames: Frames
) -> noise.Noise:
  start = noise.initial_noise(frames.features, frames.length, transform)
  if usual_level is None:
    return start
  level = noise.speech_level(frames.features, frames.length, start, transform)
  return with_gain(start, level - usual_level, transform)


def start_noise(model: Model, speech: Speech) -> list[Recording]:
  """Takes each recording's noise from its ends, and its gain from its loud frames."""
  examples = [frames_of(x._replace(noise=None)) for x in speech]
  batches = Batches(examples, "finding noise", width=0.25)
  level = None if model.speech_level is None else np.float32(model.speech_level)
  transform = model.scorer.acoustics.transform
  return _with_noises(speech, batches.map(_initial, transform, level))


def _level(transform: frontend.CepstralTransform, frames: Frames) -> Float[Array, ""]:
  start = noise.initial_noise(frames.features, frames.length, transform)
  return noise.speech_level(frames.features, frames.length, start, transform)


def with_speech_level(model: Model, speech: Speech) -> Model:
  """The model with the median level of its training speech, if VTS could use it."""
  if not can_compensate(model):
    return model
  transform = model.replace(vts=noise.MAGNITUDE).scorer.acoustics.transform
  sample = list(map(frames_of, speech[:: len(speech) // _LEVEL_SAMPLE + 1]))
  levels = Batches(sample, "finding levels", width=0.25).map(_level, transform)
  return model.replace(speech_level=float(np.median(levels)))


def _segment_moments(acoustics: Acoustics, example: tuple[Frames, TiedGraph]) -> Any:
  frames, tied_graph = example
  return tied_graph.pdfs, acoustics.statistics(tied_graph, frames).moments


def _occupied(_: int, moments: tuple[np.ndarray, Any]) -> _Occupied:
  pdfs, (occupancy, first, second) = moments
  kept = column, mixture = np.nonzero(occupancy > _LEAST_OCCUPANCY)
  sums = np.column_stack([occupancy[kept], first[kept], second[kept]])
  return _Occupied(pdfs[column] * occupancy.shape[1] + mixture, sums)


def _most_occupied(parts: Sequence[_Occupied], rows: int, dimension: int) -> _Occupied:
  """Adds up a recording's segments, and keeps so many rows; spare ones are 0."""
  indices = np.unique(
    np.concatenate([np.arange(-rows, 0), *(x.indices for x in parts)])
  )
  sums = np.zeros((len(indices), 1 + 2 * dimension), np.float32)
  for part in parts:
    sums[indices.searchsorted(part.indices)] += part.sums
  kept = (-sums[:, 0]).argsort()[:rows]
  return _Occupied(indices[kept].clip(min=0).astype(np.int32), sums[kept])


def _words_with_pauses(segments: Sequence[Segment]) -> list[tuple[int, int, tuple]]:
  """The start, the end and the word of each word with the pauses that follow it."""
  if not segments:
    return []
  words = [x for x in segments if x.word != PAUSE]
  bounds = [segments[0].start, *(x.start for x in words[1:]), segments[-1].end]
  said: list[tuple] = [(x.word,) for x in words]
  return list(zip(bounds, bounds[1:], said or [()]))


def _collect(
  model: Model, speech: Speech, decoded: Sequence[Decoded], runs: int
) -> list[_Occupied]:
  """Takes the moments of each decoded word and its pauses between their times.

  Each frame then meets the Gaussians of one word and not those of a whole sentence.
  """
  spans = [_words_with_pauses(x.segments) for x in decoded]
  examples = [
    (
      frames_of(recording, start, end),
      graphs.sentence(model.inventory, word).tied_graph,
    )
    for recording, own in zip(speech, spans)
    for start, end, word in own
  ]
  batches = Batches(examples, "aligning", width=2, cost=_COST * runs)
  moments = iter(
    batches.map(_segment_moments, model.scorer.acoustics, finish=_occupied)
  )
  parts = (list(itertools.islice(moments, len(x))) for x in spans)
  rows = _GAUSSIANS // 2 if model.search.isolated else _GAUSSIANS
  return [_most_occupied(x, rows, model.dimension) for x in parts]


def _reestimate(
  acoustics: Acoustics, example: tuple[_Occupied, noise.Noise]
) -> noise.Noise:
  (indices, sums), start = example
  means, variances, _ = acoustics.hmms.gaussians
  size = means.shape[-1]
  clean = (x.reshape(-1, size)[indices] for x in (means, variances))
  moments = hmm.Moments(sums[:, 0], sums[:, 1 : 1 + size], sums[:, 1 + size :])
  setting = acoustics.transform, acoustics.mismatch
  return in_turn(noise.estimate_noise)(*clean, moments, start, *setting).noise


def _without_needless_noise(
  model: Model, speech: Speech, decoded: Sequence[Decoded], runs: int
) -> tuple[Speech, Sequence[Decoded]]:
  """Gives a recording no noise, and the plain HMMs' words, unless VTS fits far better.

  The HMMs hold the background of their own training speech, and adding it again masks
  weak sounds. A noise far below any speech is none, and stays so when re-estimated.
  """
  transform: Any = model.scorer.acoustics.transform
  depth = _NOISE_DEPTH * np.sum(transform.matrix, 1, np.float32)
  faint = (noise.Noise(n - depth, v, 0 * h) for n, v, h in (x.noise for x in speech))
  plain = _with_noises(speech, faint)

  def fit(recording: Recording, result: Decoded) -> float:
    return sum(x.score for x in result.segments) / max(len(recording.features), 1)

  rivals = zip(plain, decoding.first_pass(model, plain, runs=runs))
  chosen = [
    own if fit(*own) > fit(*rival) + _LEAST_GAIN else rival
    for own, rival in zip(zip(speech, decoded), rivals)
  ]
  return [x for x, _ in chosen], [x for _, x in chosen]


def refine_noise(
  model: Model, speech: Speech, may_drop: bool = False
) -> list[Recording]:
  """Decodes, and re-estimates each noise model by maximum likelihood on the result.

  A word that this decoding missed would be taken for noise, and then missed again. So
  it never uses a harsh word penalty. With `may_drop`, a recording that the plain HMMs
  fit nearly as well loses its noise, and only its channel is estimated.
  """
  penalty = max(model.search.word_penalty, WORD_PENALTY_RANGE[1])
  model, noises = model.with_search(word_penalty=penalty), []
  parts = list(chunks(speech))
  runs = _DECODINGS * len(parts)
  for part in parts:
    decoded: Sequence[Decoded] = decoding.first_pass(model, part, runs=runs)
    if may_drop:
      part, decoded = _without_needless_noise(model, part, decoded, runs)
    moments = _collect(model, part, decoded, len(parts))
    problems = list(zip(moments, (x.noise for x in part)))
    batches = Batches(problems, "fitting noise", width=4, cost=_COST * len(parts))
    noises += batches.map(_reestimate, model.scorer.acoustics)
  return _with_noises(speech, noises)


def adapt(model: Model, speech: Speech, for_training: bool = False) -> Speech:
  """The speech with its noise models, if the model uses VTS and it has none yet.

  One estimate rests on a poor first decoding in loud noise or a new channel, so there
  are two. Training, which has many copies to adapt, makes one, and so do the models of
  the first release, which have no `speech_level`. From format 3 on, the second
  estimate may find that there is no noise to compensate.
  """
  if model.vts is None or all(x.noise is not None for x in speech):
    return speech
  speech = refine_noise(model, start_noise(model, speech))
  if for_training or model.speech_level is None:
    return speech
  return refine_noise(model, speech, may_drop=model.trained_in_format >= 3)
