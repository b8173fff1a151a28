"""Transcripts as people write them, turned into a model's words and back again."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import TypeVar

from absl import logging

from jaxsvm.data.speech import Recording, Speech
from jaxsvm.data.utterance import Utterance
from jaxsvm.formats.text import quoted, some_of
from jaxsvm.formats.words import TimedWord
from jaxsvm.language import spelling
from jaxsvm.language.inventory import Inventory, Lexicon
from jaxsvm.systems.model import Model

_Transcribed = TypeVar("_Transcribed", Recording, Utterance)
# A whole-word model of fewer examples fits little but those.
_FEWEST_EXAMPLES = 3


@functools.lru_cache(maxsize=2)
def _speller(inventory: Inventory) -> spelling.Speller:
  aliases = [name for name in inventory.aliases if inventory.find(name) is not None]
  return spelling.Speller([*inventory.words, *aliases])


def speller_for(
  data: Iterable[_Transcribed], init: Model | None, lexicon: Lexicon | None
) -> spelling.Speller:
  """Knows the words of the initial model, or the lexicon, or else the transcripts."""
  if init:
    return _speller(init.inventory)
  if lexicon:
    return spelling.Speller(lexicon)
  transcripts = [x.words for x in data if x.words]
  vocabulary = spelling.vocabulary_of(transcripts)
  if all(
    len(words) == 1 for words in transcripts
  ):  # A class may be named `?` or `a/b`.
    labels = dict.fromkeys(words[0] for words in transcripts)
    vocabulary += [x for x in labels if len(spelling.unpunctuated(x)) != 1]
  return spelling.Speller(vocabulary)


def respelt(
  speller: spelling.Speller, data: Iterable[_Transcribed]
) -> list[_Transcribed]:
  """The recordings or utterances, with the speller's words for their transcripts."""

  def with_words(item: _Transcribed, words: tuple[str, ...]) -> _Transcribed:
    if isinstance(item, Utterance):
      return dataclasses.replace(item, words=words)
    return item._replace(words=words)

  return [with_words(x, speller.words(x.words)) if x.words else x for x in data]


def report_changes(speller: spelling.Speller, speech: Speech) -> None:
  """Says in one line how training reads the text, unless it is read as it stands."""
  tokens = dict.fromkeys(token for x in speech for token in x.words or ())
  changed = [x for x in tokens if speller.words([x]) != (x,)]
  if changed:
    logging.info(
      "Normalised %d spellings, such as %s to %s; --verbatim keeps them",
      *(len(changed), quoted(changed[0]), quoted(" ".join(speller.words(changed[:1])))),
    )


def rare_words(transcripts: Iterable[Sequence[str] | None]) -> list[str]:
  """The words with too few examples for a whole-word model, the rarest first."""
  counts = collections.Counter(word for words in transcripts for word in words or ())
  return sorted(
    (x for x in counts if counts[x] < _FEWEST_EXAMPLES), key=counts.__getitem__
  )


def warn_of_rare_words(speech: Speech) -> None:
  if rare := rare_words(x.words for x in speech):
    logging.warning(
      "Words with only one or two examples will seldom be recognised: %s. Record more, "
      "mend any misspelling, or give a --lexicon",
      some_of(rare, 20),
    )


def with_verbatim(model: Model, verbatim: bool | None, speech: Speech) -> Model:
  """The model as `--verbatim` asks. Unasked, says if `--noverbatim` would help."""
  if verbatim is not None:
    return model.replace(verbatim=verbatim)
  if model.verbatim:
    find, speller = model.inventory.find, _speller(model.inventory)
    unknown = {word for x in speech for word in x.words or () if find(word) is None}
    if any(None not in map(find, speller.words([word])) for word in unknown):
      logging.warning("This model takes text verbatim; --noverbatim drops punctuation")
  return model


def words_of(model: Model, text: Sequence[str]) -> tuple[str, ...]:
  """A transcript as the model's words; as it stands, if the model is `verbatim`."""
  return tuple(text) if model.verbatim else _speller(model.inventory).words(text)


def normalised(model: Model, speech: Speech) -> list[Recording]:
  """The recordings, with `words_of` their transcripts."""
  return list(speech) if model.verbatim else respelt(_speller(model.inventory), speech)


def tokens_of(model: Model, text: Sequence[str]) -> list[spelling.Token]:
  """Each token of a transcript as it is written, with the words that it stands for."""
  if model.verbatim:
    return [spelling.Token(token, (token,)) for token in text]
  return _speller(model.inventory).tokens(text)


def as_written(
  model: Model, text: Sequence[str], aligned: Sequence[TimedWord]
) -> list[TimedWord]:
  """Gives an alignment of `words_of(model, text)` the text's own tokens.

  A token of several words spans them all. One of none, such as a dash, is left out.
  """
  if model.verbatim or not aligned:
    find = model.inventory.find
    return [x._replace(word=y) if find(y) is None else x for x, y in zip(aligned, text)]
  written, rest = [], iter(aligned)
  for token in tokens_of(model, text):
    if parts := list(itertools.islice(rest, len(token.words))):
      scores = [x.score for x in parts if x.score is not None]
      confidences = [x.confidence for x in parts if x.confidence is not None]
      written.append(
        parts[0]._replace(
          word=token.written,
          end=parts[-1].end,
          confidence=min(confidences, default=None),
          score=sum(scores) if scores else None,
        )
      )
  return written
