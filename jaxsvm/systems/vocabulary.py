"""Fits transcripts and a model's vocabulary to each other.

Text as people write it becomes the model's words, and back again. Words that the
lexicon, the LM or a trained model lacks are added, or else are aligned as garbage.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from absl import logging
from jaxtyping import Array, Bool, Float

from jaxsvm import hmm
from jaxsvm.data.speech import Recording, Speech
from jaxsvm.data.utterance import Utterance
from jaxsvm.errors import InputError
from jaxsvm.formats.slf import MARKERS
from jaxsvm.formats.text import quoted, some_of
from jaxsvm.formats.words import TimedWord
from jaxsvm.language import inventory as inventories
from jaxsvm.language import spelling
from jaxsvm.language.english import english_dictionary
from jaxsvm.language.inventory import Inventory, Lexicon, fold
from jaxsvm.language.letter_to_sound import Phones
from jaxsvm.language.ngram import SENTENCE_END, SENTENCE_START, NGram
from jaxsvm.language.numerals import NUMERAL
from jaxsvm.systems.model import Model
from jaxsvm.systems.pronunciations import pronounce
from jaxsvm.systems.scorer import Frames, FrameScorer, Layer

Transcribed = TypeVar("Transcribed", Recording, Utterance)

# Words that join an LM share at most this much probability.
_NEW_WORDS_MASS = 0.02
# A whole-word model of fewer examples fits little but those.
_FEWEST_EXAMPLES = 3


@functools.lru_cache(maxsize=2)
def _speller_of(words: tuple[str, ...], dictionary: str | None) -> spelling.Speller:
  return spelling.Speller([*words, *(english_dictionary() if dictionary else ())])


@functools.lru_cache(maxsize=2)
def _speller(inventory: Inventory, dictionary: str | None) -> spelling.Speller:
  """Words that `with_words` adds leave it the same, so a text is always read alike."""
  derived, others = set(inventory.derived), english_dictionary() if dictionary else ()
  words = [
    x for i, x in enumerate(inventory.words) if not (i in derived or x in others)
  ]
  aliases = [name for name in inventory.aliases if inventory.find(name) is not None]
  return _speller_of((*words, *aliases), dictionary)


def speller_for(
  data: Iterable[Transcribed], init: Model | None, lexicon: Lexicon | None
) -> spelling.Speller:
  """Returns a speller of the initial model, the lexicon, or else the transcripts."""
  if init:
    return _speller(init.inventory, init.dictionary)
  if lexicon:
    return spelling.Speller(lexicon)
  transcripts = [x.words for x in data if x.words]
  vocabulary = spelling.vocabulary_of(transcripts)
  if all(len(x) == 1 for x in transcripts):  # A class may be named `?` or `a/b`.
    labels = dict.fromkeys(words[0] for words in transcripts)
    vocabulary += [x for x in labels if len(spelling.unpunctuated(x)) != 1]
  return spelling.Speller(vocabulary)


def respelt(
  speller: spelling.Speller, data: Iterable[Transcribed]
) -> list[Transcribed]:
  """Gives recordings or utterances the speller's words for their transcripts."""

  def with_words(item: Transcribed, words: tuple[str, ...]) -> Transcribed:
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
  """Lists the words with too few examples for a whole-word model, the rarest first."""
  counts = collections.Counter(word for words in transcripts for word in words or ())
  rare = (word for word, count in counts.items() if count < _FEWEST_EXAMPLES)
  return sorted(rare, key=counts.__getitem__)


def warn_of_rare_words(speech: Speech) -> None:
  if rare := rare_words(x.words for x in speech):
    logging.warning(
      "Words with only one or two examples will seldom be recognised: %s. Record more, "
      "mend any misspelling, or give a --lexicon",
      some_of(rare, 20),
    )


def with_verbatim(model: Model, verbatim: bool | None, speech: Speech) -> Model:
  """Sets a model as `--verbatim` asks. Unasked, says if `--noverbatim` would help."""
  if verbatim is not None:
    return model.replace(verbatim=verbatim)
  if model.verbatim:
    find, speller = model.inventory.find, _speller(model.inventory, model.dictionary)
    unknown = {word for x in speech for word in x.words or () if find(word) is None}
    if any(None not in map(find, speller.words([word])) for word in unknown):
      logging.warning("This model takes text verbatim; --noverbatim drops punctuation")
  return model


def normalised(model: Model, speech: Speech) -> list[Recording]:
  """Puts transcripts into the model's words, unless it takes them `verbatim`."""
  return (
    list(speech)
    if model.verbatim
    else respelt(_speller(model.inventory, model.dictionary), speech)
  )


def as_written(
  model: Model, text: Sequence[str], aligned: Sequence[TimedWord]
) -> list[TimedWord]:
  """Gives an alignment of a `normalised` text the tokens that it was written with.

  A token of several words spans them all. One of none, such as a dash, is left out.
  """
  if model.verbatim or not aligned:
    find = model.inventory.find
    return [x._replace(word=y) if find(y) is None else x for x, y in zip(aligned, text)]
  written, rest = [], iter(aligned)
  for token in _speller(model.inventory, model.dictionary).tokens(text):
    if parts := list(itertools.islice(rest, len(token.words))):
      scores = [x.score for x in parts if x.score is not None]
      confidences = [x.confidence for x in parts if x.confidence is not None]
      least, total = min(confidences, default=None), sum(scores) if scores else None
      start, end = parts[0].start, parts[-1].end
      written.append(TimedWord(token.written, start, end, least, total))
  return written


def check_lexicon(
  lexicon: Lexicon, speech: Iterable[Transcribed], name: str = "the lexicon"
) -> list[str]:
  """Returns the words of the transcripts that the lexicon does not list.

  Raises:
    InputError: Those are most of what is said, so this is the wrong lexicon.
  """
  known = set(map(fold, lexicon))
  spoken = [word for x in speech for word in x.words or ()]
  missing = {word for word in set(spoken) if fold(word) not in known}
  read = pronounce(filter(NUMERAL.fullmatch, missing), lexicon) if missing else {}
  if 2 * sum(word in missing and word not in read for word in spoken) > len(spoken):
    raise InputError(
      f"{name} lacks most words of the transcripts: {some_of(sorted(missing))}"
    )
  return sorted(missing)


def report_unknown(words: Sequence[str]) -> None:
  if words:
    logging.warning(
      "Words without a pronunciation get the garbage model: %s", some_of(list(words))
    )


def check_language(language: NGram, words: list[str]) -> None:
  """Counts the words that an LM lacks, in one line; fails if that is all of them."""
  marks = inventories.GARBAGE, SENTENCE_START, SENTENCE_END
  words = [word for word in words if word.lower() not in marks]
  missing = language.missing(words)
  searched = int((language.shared_indices(words) >= 0).sum())
  if not searched:
    raise InputError(f"the language model lacks every word: {some_of(missing)}")
  if searched < len(words):
    logging.warning(
      "Searching the %d words that the lexicon and the LM share, and not %s",
      *(searched, some_of(missing)),
    )
  elif missing:
    logging.warning("The language model takes as <unk> %s", some_of(missing))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _GarbageLayer(Layer):
  """Scores the last pdf, which is new, by the mean density of the speech states."""

  is_speech: Bool[np.ndarray, " pdf"]

  def scores(self, below: FrameScorer, frames: Frames) -> Float[Array, "time pdf+1"]:
    known = below.acoustics.of_pdfs(jnp.arange(len(self.is_speech)))
    scores = below._replace(acoustics=known).scores(frames)
    total = jax.nn.logsumexp(scores, 1, keepdims=True, where=self.is_speech)
    return jnp.concatenate([scores, total - jnp.log(self.is_speech.sum())], 1)


def merged_components(gaussians: hmm.Gaussians) -> hmm.Gaussians:
  """Replaces each mixture by one Gaussian of the same mean and variance, in NumPy."""
  means, variances, log_weights = gaussians
  weights = np.exp(log_weights)[..., None]
  mean = (weights * means).sum(1, keepdims=True)
  variance = (weights * (variances + (means - mean) ** 2)).sum(1, keepdims=True)
  return hmm.Gaussians(mean, variance, np.zeros_like(log_weights[:, :1]))


def with_garbage(model: Model) -> Model:
  """Lets a model align any word. One that was trained on unknown words already can.

  Any other gets a garbage state: one Gaussian with the moments of all its speech.
  """
  if model.inventory.garbage is not None:
    return model
  is_speech = ~model.inventory.silent_pdfs(model.pdf_count)
  old = model.hmms.gaussians
  speech = hmm.Gaussians._make(np.concatenate(x[is_speech])[None] for x in old)
  shares = speech.log_weights - np.log(is_speech.sum())
  mean, variance, _ = merged_components(speech._replace(log_weights=shares))
  rows = mean, variance, np.where(np.arange(old.log_weights.shape[1]), -np.inf, 0)
  gaussians = hmm.Gaussians._make(
    np.concatenate([x, np.full_like(x[:1], row)]) for x, row in zip(old, rows)
  )
  new = model.replace(
    inventory=inventories.with_garbage_word(model.inventory, model.pdf_count),
    hmms=model.hmms._replace(gaussians=gaussians),
    rescorer=None,
  )
  return new.with_layer(_GarbageLayer(is_speech)) if model.layers else new


def _with_spelt(model: Model, words: Iterable[str]) -> Model:
  lexicon = inventories.spelling_lexicon(words)
  return model.replace(inventory=inventories.with_entries(model.inventory, lexicon)[0])


def _unknown(model: Model, words: Iterable[str]) -> list[str]:
  return sorted(word for word in set(words) if model.inventory.find(word) is None)


def with_words(model: Model, words: Iterable[str], garbage: Phones = ()) -> Model:
  """Adds those of some words that can be spelt, looked up, read out or guessed."""
  unknown = _unknown(model, words)
  if unknown and inventories.is_spelt(model.inventory):
    model = _with_spelt(model, unknown)
    unknown = _unknown(model, unknown)
  if not unknown:
    return model
  old, listed = model.inventory, english_dictionary() if model.dictionary else {}
  lexicons = [old.lexicon(), listed] if listed else [old.lexicon()]
  found = pronounce(unknown, *lexicons, garbage=garbage)
  new = inventories.with_entries(old, found)[0]
  if new is old:
    return model
  added = range(len(old.words), len(new.words))
  derived = (*old.derived, *(i for i in added if new.words[i] not in listed))
  return model.replace(inventory=dataclasses.replace(new, derived=derived))


def for_training(model: Model, speech: Iterable[Transcribed]) -> Model:
  """Like `for_transcripts`, but no word that could be recognised is part garbage."""
  spoken = {word for x in speech for word in x.words or ()}
  model = with_words(model, spoken)
  report_unknown(unknown := _unknown(model, spoken))
  return with_garbage(model) if unknown else model


def for_transcripts(
  model: Model, speech: Iterable[Transcribed], quiet: bool = False
) -> Model:
  """Lets a model align every word of some speech: by `with_words`, or as garbage."""
  spoken = {word for x in speech for word in x.words or ()}
  model = with_words(model, spoken)
  if unknown := _unknown(model, spoken):
    model = with_garbage(model)
    inventory = model.inventory
    phones = next(
      x.phones for x in inventory.pronunciations if x.word == inventory.garbage
    )
    model = with_words(model, unknown, tuple(inventory.phones[x] for x in phones))
  if not quiet:
    report_unknown(_unknown(model, unknown))
  return model


def with_lexicon(model: Model, lexicon: Lexicon) -> Model:
  """Gives a model more words and pronunciations, made of the phones that it has.

  New words that its LM lacks join that as rare words.
  """
  inventory, left_out = inventories.with_entries(model.inventory, lexicon)
  if len(left_out) == len(lexicon):
    phones = some_of(list(inventory.phones))
    raise InputError(f"no word is made of the model's phones, which are {phones}")
  if left_out:
    logging.warning("Left out, for phones that the model lacks: %s", some_of(left_out))
  language, added = model.language, inventory.words[len(model.inventory.words) :]
  if language and (missing := language.missing(added)):
    usual = np.median(language.tables()[0].log_probability)
    rare = min(usual, np.log(_NEW_WORDS_MASS / len(missing)))
    language = language.with_unigrams(missing, rare)
  model = model.replace(inventory=inventory, language=language)
  if model.rescorer and not model.rescorer.fits(model):
    logging.warning("The second pass does not know the new words, so it is not applied")
    return model.replace(rescorer=None)
  return model


def with_spellings(model: Model) -> Model:
  """Gives a model of letters all the words of its LM. Any other stays as it is."""
  if model.language and inventories.is_spelt(model.inventory):
    return _with_spelt(model, model.language.words)
  return model


def with_language(model: Model, language: NGram) -> Model:
  """Gives a model another LM, with a line on the words that they do not share.

  The LM's other words are added, unless a second pass would not know them, or they are
  most of its words: such a lexicon is taken to be a choice of what to search.
  """
  model = with_spellings(model.replace(language=language))
  unknown = _unknown(model, set(language.words) - MARKERS)
  if model.dictionary or 2 * len(unknown) < len(language.words):
    larger = with_words(model, unknown)
    model = larger if not model.rescorer or model.rescorer.fits(larger) else model
  check_language(language, list(model.inventory.words))
  return model
