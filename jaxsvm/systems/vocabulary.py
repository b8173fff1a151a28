"""Words as they come: those that the lexicon, the LM or a trained model lacks."""

import dataclasses
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from absl import logging
from jaxtyping import Array, Bool, Float

from jaxsvm import hmm
from jaxsvm.data.speech import Recording
from jaxsvm.data.utterance import Utterance
from jaxsvm.errors import InputError
from jaxsvm.formats.text import some_of
from jaxsvm.language import inventory as vocabulary
from jaxsvm.language.inventory import Lexicon, fold
from jaxsvm.language.ngram import SENTENCE_END, SENTENCE_START, NGram
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Frames, Layer, Scorer

Transcribed = Iterable[Recording | Utterance]

# Words that join an LM share at most this much probability.
_NEW_WORDS_MASS = 0.02


def check_lexicon(
  lexicon: Lexicon, speech: Transcribed, name: str = "the lexicon"
) -> list[str]:
  """The words of the transcripts that have no pronunciation.

  Raises:
    InputError: Those are most of what is said, so this is the wrong lexicon.
  """
  known = set(map(fold, lexicon))
  spoken = [word for x in speech for word in x.words or ()]
  missing = {word for word in set(spoken) if fold(word) not in known}
  if 2 * sum(word in missing for word in spoken) > len(spoken):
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
  marks = vocabulary.GARBAGE, SENTENCE_START, SENTENCE_END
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

  def scores(self, below: Scorer, frames: Frames) -> Float[Array, "time pdf+1"]:
    known = below.acoustics.of_pdfs(jnp.arange(len(self.is_speech)))
    scores = below._replace(acoustics=known).scores(frames)
    total = jax.nn.logsumexp(scores, 1, keepdims=True, where=self.is_speech)
    return jnp.concatenate([scores, total - jnp.log(self.is_speech.sum())], 1)


def with_garbage(model: Model) -> Model:
  """A model that can align any word. One trained on unknown words already can.

  Any other gets a garbage state: one Gaussian with the moments of all its speech.
  """
  if model.inventory.garbage is not None:
    return model
  is_speech = ~model.inventory.silent_pdfs(model.pdf_count)
  old = model.hmms.gaussians
  weights = np.exp(old.log_weights[is_speech])[..., None] / is_speech.sum()
  mean = (weights * old.means[is_speech]).sum((0, 1))
  spread = old.variances[is_speech] + (old.means[is_speech] - mean) ** 2
  log_weights = np.where(np.arange(old.log_weights.shape[1]), -np.inf, 0)
  rows = mean, (weights * spread).sum((0, 1)), log_weights
  gaussians = hmm.Gaussians._make(
    np.concatenate([x, np.full_like(x[:1], row)]) for x, row in zip(old, rows)
  )
  new = model.replace(
    inventory=vocabulary.with_garbage_word(model.inventory, model.pdf_count),
    hmms=model.hmms._replace(gaussians=gaussians),
    rescorer=None,
  )
  return new.with_layer(_GarbageLayer(is_speech)) if model.layers else new


def for_transcripts(model: Model, speech: Transcribed, quiet: bool = False) -> Model:
  """The model, able to align every word: by its letters, or else as garbage."""
  spoken = sorted({word for x in speech for word in x.words or ()})
  unknown = [word for word in spoken if model.inventory.find(word) is None]
  if unknown and vocabulary.is_spelt(model.inventory):
    lexicon = vocabulary.spelling_lexicon(unknown)
    model = model.replace(
      inventory=vocabulary.with_entries(model.inventory, lexicon)[0]
    )
    unknown = [word for word in unknown if model.inventory.find(word) is None]
  if not quiet:
    report_unknown(unknown)
  return with_garbage(model) if unknown else model


def with_lexicon(model: Model, lexicon: Lexicon) -> Model:
  """The model with more words and pronunciations, made of the phones that it has.

  New words that its LM lacks join that as rare words.
  """
  inventory, left_out = vocabulary.with_entries(model.inventory, lexicon)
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
  """A model of letters, with all the words of its LM. Any other stays as it is."""
  if not (model.language and vocabulary.is_spelt(model.inventory)):
    return model
  lexicon = vocabulary.spelling_lexicon(model.language.words)
  return model.replace(inventory=vocabulary.with_entries(model.inventory, lexicon)[0])


def with_language(model: Model, language: NGram) -> Model:
  """The model with another LM, with a line on the words that they do not share."""
  model = with_spellings(model.replace(language=language))
  check_language(language, list(model.inventory.words))
  return model
