"""What a model or a corpus holds, as rows of a name and a line of text."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxsvm.data.corpus import Corpus
from jaxsvm.data.encoder import EncoderFrontEnd
from jaxsvm.data.reading import survey
from jaxsvm.formats.text import some_lines
from jaxsvm.language.inventory import PAUSE
from jaxsvm.systems import vocabulary
from jaxsvm.systems.model import Model, plan_of

Rows = list[tuple[str, str]]

_MOST_NAMED = 12
_MOST_LINES = 5
_DEEPEST_PART = 3


def _listing(names: Sequence[str], most: int = _MOST_NAMED) -> str:
  shown = " ".join(names[:most]) + " ..." * (len(names) > most)
  return f"{len(names):,}: {shown}" if names else "none"


def _features(model: Model) -> str:
  period, front_end = (
    f"every {1000 * model.frame_seconds:.3g} ms",
    model.cepstral_front_end,
  )
  size = f"{model.input_dimension} values a frame"
  if model.reduces_frames:
    size += f", reduced to {model.dimension}"
  if isinstance(encoder := model.front_end, EncoderFrontEnd):
    layers = " and ".join(f"layer {number}" for number in encoder.layers)
    source = f"{layers} of {encoder.name} (digest {encoder.digest[:12]})"
    return f"{size}, from {source}, {period}, of {encoder.sample_rate} Hz audio"
  if front_end is None:
    return f"{size}, from feature files, {period}"
  means = front_end.normalisation
  less = "" if means == "none" else f", less each {means}'s mean"
  kind = f"{model.dimension} {front_end.htk_kind} ({front_end.style})"
  return f"{kind} {period}, from {front_end.sample_rate} Hz audio{less}"


def _parts(value: Any, name: str = "", depth: int = 0) -> Iterator[str]:
  """A line for each setting and array in any tree of records."""
  fields = getattr(value, "_fields", None)
  if dataclasses.is_dataclass(value):
    fields = [x.name for x in dataclasses.fields(value)]
  if fields and depth < _DEEPEST_PART:
    for field in fields:
      yield from _parts(getattr(value, field), f"{name}.{field}".lstrip("."), depth + 1)
  elif isinstance(value, tuple) and all(isinstance(x, str) for x in value):
    yield f"{name}: {', '.join(value) or 'none'}"
  elif isinstance(value, tuple | list | dict):
    yield f"{name}: {len(value):,} items"
  elif getattr(value, "ndim", 0):
    yield f"{name}: array of {' x '.join(map(str, value.shape))}"
  elif isinstance(value, float | np.ndarray):
    yield f"{name}: {value:.4g}"
  elif value is not None:
    yield f"{name}: {type(value).__name__ if fields else value}"


def _confidences(model: Model) -> str:
  if not (model.calibration and (verifier := model.calibration.verifier)):
    return "from posteriors, fit and durations"
  return (
    f"also from {len(verifier.examples):,} examples of {len(verifier.words):,} words"
  )


def describe_model(model: Model) -> Rows:
  """Its front end, words, HMMs, search, training and second pass of whatever kind."""
  inventory, search, language = model.inventory, model.search, model.language
  sizes = np.isfinite(model.hmms.gaussians.log_weights).sum(1)
  pauses = [inventory.pronunciations[x].phones for x in inventory.variants[PAUSE]]
  contexts = " cross-word triphones" * inventory.has_context
  grammar = (
    f"{language.order}-gram, {len(language.word) - 1:,} entries" if language else ""
  )
  rows = [
    ("Method", model.method),
    ("Features", _features(model)),
    ("Words", _listing(inventory.words)),
    ("Pronunciations", f"{len(inventory.pronunciations) - len(pauses):,}"),
    (
      "Pauses",
      _listing(["+".join(inventory.phones[i] for i in pause) for pause in pauses]),
    ),
    ("Phones", _listing(inventory.phones)),
    ("HMMs", f"{len(inventory.unit_pdfs):,}{contexts}"),
    ("States", f"{len(sizes):,}"),
    ("Gaussians", f"{sizes.sum():,}, up to {sizes.max()} a state"),
    ("Language model", grammar or "none"),
    ("Utterances", "one word each" if search.isolated else "any number of words"),
    ("Search", ", ".join(x for x in _parts(search) if not x.startswith("isolated"))),
    ("VTS", ", ".join(_parts(model.vts)) or "off"),
    ("Adaptation", "to each speaker" if model.speaker_adaptive else "off"),
    ("Confidences", _confidences(model)),
    ("Speakers", _listing(model.speakers) if model.speakers else "not recorded"),
  ]
  if model.projection is not None:
    spliced = (
      f"{width} frames" if (width := len(model.projection)) > 1 else "each frame"
    )
    rows.append(("Projection", f"LDA and semi-tied, of {spliced}"))
  if model.dictionary:
    rows.append(("Dictionary", f"{model.dictionary}, for any word that it lacks"))
  if model.boundaries:
    kind = "as labelled" if model.boundaries.phones else "where the sound changes"
    rows.append(("Boundaries", kind))
  if model.correction:
    network, _, weight = model.correction
    size = sum(x.size for x in jax.tree.leaves(network))
    rows.append(("Network", f"{size:,} parameters, at weight {weight:g}"))
  rows += [("Earlier plan", reason) for reason in plan_of(model).earlier_reasons]
  rows += [("Plan", reason) for reason in plan_of(model).reasons]
  rows += [("Outcome", outcome) for outcome in [plan_of(model).outcome] if outcome]
  rows += [
    ("Training", f"{name}: {x[0]:.5g} to {x[-1]:.5g} in {len(x)} steps")
    for name, x in model.curves.items()
    if x
  ]
  second = type(model.rescorer).__name__ if model.rescorer else "none"
  return [*rows, ("Second pass", second), *(("", x) for x in _parts(model.rescorer))]


def _media(corpus: Corpus) -> Rows:
  """Reads every utterance; totals them by sample rate or dimension."""
  seconds, frames, flagged, unreadable = survey(corpus)

  def sizes(x: Sequence[float], unit: str, digits: int) -> str:
    total, least, most = (f"{y:,.{digits}f}" for y in (sum(x), min(x), max(x)))
    return f"{total} {unit} in all, {least} to {most} each"

  audio = [
    f"{len(x):,} at {rate} Hz: {sizes(x, 's', 2)}" for rate, x in seconds.items()
  ]
  stored = [
    f"{len(x):,} of {size} dimensions: {sizes(x, 'frames', 0)}"
    for size, x in frames.items()
  ]
  return [
    *(("Audio", line) for line in some_lines(audio, _MOST_LINES)),
    *(("Features", line) for line in some_lines(stored, _MOST_LINES)),
    *((name, _problems(ids)) for name, ids in flagged.items()),
    ("Unreadable", f"{len(unreadable):,}" if unreadable else "none"),
    *(("", line) for line in some_lines(unreadable, _MOST_LINES)),
  ]


def _problems(names: list[str]) -> str:
  """Counts the names and lists a few, or under --list_all every one."""
  shown = some_lines(names, _MOST_NAMED)
  return f"{len(names):,}: {' '.join(shown)}" if names else "none"


def describe_corpus(corpus: Corpus, model: Model | None = None) -> Rows:
  """Its speakers, words and lengths; what cannot be read; what `model` cannot say."""
  spoken = list(corpus)
  if not (model and model.verbatim):
    spoken = vocabulary.respelt(vocabulary.speller_for(corpus, model, None), corpus)
  transcripts = [x.words for x in spoken if x.words is not None]
  counts = collections.Counter(word for words in transcripts for word in words)
  speakers = sorted({x.speaker for x in corpus if x.speaker != x.id})
  rows = [
    ("Read as", corpus.layout or "given"),
    ("Utterances", f"{len(corpus):,}"),
    ("Speakers", _listing(speakers) if speakers else "not given"),
    ("Transcripts", f"{len(transcripts):,}, of {counts.total():,} words"),
    ("Vocabulary", _listing([word for word, _ in counts.most_common()])),
  ]
  if wordless := [x.id for x in spoken if x.words == ()]:
    rows.append(("Without words", _problems(wordless)))
  if not model and (rare := vocabulary.rare_words(transcripts)):
    rows.append(("Rare words", _problems(rare)))
  if model:
    missing = sorted(x for x in counts if model.inventory.find(x) is None)
    rows.append(("Not in the model", _problems(missing)))
  return rows + _media(corpus)
