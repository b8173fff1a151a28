"""What a recogniser can say: its words, their pronunciations and the HMM of each phone.

A whole-word recogniser is the case in which each word is its own single phone.
"""

import dataclasses
import functools
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsvm.errors import InputError

PAUSE = -1  # The word of a silence or a short pause.
SILENCE = "sil"
SHORT_PAUSE = "sp"
TOPOLOGIES = ("chain", "skip", "ergodic")
WORD_POSITIONS = 4
_WORDS_NAMED = 10
_STAY = 0.6
_SELDOM = 0.02
# Three states that may be skipped or repeated, as in the HTK tutorial.
_SILENCE_MATRIX = (
  (0.6, 0.3, 0.1, 0.0),
  (0.0, 0.7, 0.3, 0.0),
  (0.1, 0.0, 0.6, 0.3),
  (1.0, 0.0, 0.0, 0.0),
)

Lexicon = Mapping[str, Sequence[Sequence[str]]]


class Pronunciation(NamedTuple):
  """A word, or `PAUSE`, and its phones, as indices."""

  word: int
  phones: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Inventory:
  """Maps words to phones, phones in context to units, and units to parameters.

  Attributes:
    words: The vocabulary.
    phones: Their names.
    pronunciations: Of the words, and of silence and then any short pause.
    units: The unit of each phone between two others, at each `word_position`. The
      axes of whatever is ignored have size 1. Pauses and the ends of an utterance
      count as `edge_phone` in a context.
    unit_pdfs: The mixture of each state of each unit, then -1.
    unit_matrix: The transition matrix of each unit.
    topology: Which transitions exist, laid out as `HmmSet.log_transitions`.
    aliases: The pronunciations of each name in an HTK dictionary that is a silence, or
      that prints one of `words` instead of itself.
    garbage: The word that stands for any unknown one. It is aligned, never recognised.
    log_priors: Of the first pronunciations, each against its word's likeliest. They
      are added to the LM's scores, and any later pronunciation has 0.
  """

  words: tuple[str, ...]
  phones: tuple[str, ...]
  pronunciations: tuple[Pronunciation, ...]
  units: Int[np.ndarray, "left phone right position"]
  unit_pdfs: Int[np.ndarray, "unit state"]
  unit_matrix: Int[np.ndarray, " unit"]
  topology: Bool[np.ndarray, "matrix slot slot"]
  aliases: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)
  garbage: int | None = None
  log_priors: Float[np.ndarray, " pronunciation"] | None = None

  @property
  def has_context(self) -> bool:
    return len(self.units) > 1

  @functools.cached_property
  def has_phones(self) -> bool:
    """Whether words are made of smaller units."""
    return any(len(x.phones) > 1 for x in self.pronunciations if x.word != PAUSE)

  @functools.cached_property
  def variants(self) -> dict[int, list[int]]:
    """The pronunciations of each word and of `PAUSE`, as indices."""
    variants: dict[int, list[int]] = {PAUSE: []}
    for index, (word, _) in enumerate(self.pronunciations):
      variants.setdefault(word, []).append(index)
    return variants

  @functools.cached_property
  def priors(self) -> Float[np.ndarray, " pronunciation"]:
    """`log_priors`, for every pronunciation."""
    given = np.zeros(0) if self.log_priors is None else self.log_priors
    return np.pad(given, (0, len(self.pronunciations) - len(given)))

  def priors_of_tags(self, tags: Int[np.ndarray, " arc"]) -> Float[np.ndarray, " arc"]:
    """The prior of each arc of a decoder's lattice; a null arc's is 0."""
    return np.where(tags >= 0, self.priors[self.untag(tags)[0]], 0)

  @property
  def edge_phone(self) -> int:
    pauses = self.variants[PAUSE]
    return (
      self.pronunciations[pauses[0]].phones[0] if pauses and self.has_context else 0
    )

  def silent_pdfs(self, size: int) -> Bool[np.ndarray, " pdf"]:
    """Which of `size` mixtures belong to pauses."""
    phones = [x for i in self.variants[PAUSE] for x in self.pronunciations[i].phones]
    pdfs = self.unit_pdfs[np.unique(self.units[:, phones])]
    return np.isin(np.arange(size), pdfs)

  def ends(self, pronunciation: int) -> tuple[int, int]:
    """The contexts that a pronunciation gives to the words before and after it."""
    word, phones = self.pronunciations[pronunciation]
    if word == PAUSE or not self.has_context:
      return self.edge_phone, self.edge_phone
    return phones[0], phones[-1]

  def tag(self, pronunciation: Any, left: Any, right: Any) -> Any:
    """One number for a pronunciation in context, as the decoder's lattices carry it."""
    return (pronunciation * len(self.units) + left) * len(self.units) + right

  def tags_in_sequence(self, pronunciations: Sequence[int]) -> list[int]:
    """The tag of each pronunciation between its neighbours."""
    firsts = [*(self.ends(x)[0] for x in pronunciations), self.edge_phone]
    lasts = [self.edge_phone, *(self.ends(x)[1] for x in pronunciations)]
    return list(map(self.tag, pronunciations, lasts, firsts[1:]))

  def untag(self, tag: Any) -> tuple[Any, Any, Any]:
    """The pronunciation and the left and right contexts of a tag."""
    rest, right = divmod(tag, len(self.units))
    return *divmod(rest, len(self.units)), right

  def find(self, word: str) -> int | None:
    """A word's index: by its spelling, else in any letter case if unambiguous."""
    return self._spellings.get(word, self._spellings.get((fold(word),)))

  def indices(self, words: Sequence[str]) -> tuple[int, ...]:
    """The index of each word, by `find` or else that of any `garbage` word."""
    index_of = {word: self.find(word) for word in words}
    missing = [word for word, index in index_of.items() if index is None]
    if missing and self.garbage is None:
      more = f" ({len(missing)} in all)" * (len(missing) > _WORDS_NAMED)
      named = ", ".join(missing[:_WORDS_NAMED])
      raise InputError(f"the model lacks the words {named}{more}")
    index_of |= dict.fromkeys(missing, self.garbage)
    return tuple(index for word in words if (index := index_of[word]) is not None)

  @functools.cached_property
  def _spellings(self) -> dict[str | tuple[str], int | None]:
    spellings: dict[str | tuple[str], int | None] = {}
    for index, word in enumerate(self.words):
      spellings[word] = index
      spellings[fold(word),] = None if (fold(word),) in spellings else index
    for name, (first, *_) in self.aliases.items():
      if self.pronunciations[first].word != PAUSE:
        spellings.setdefault(name, self.pronunciations[first].word)
    return spellings


def word_position(index: Any, phones: Any) -> Any:
  """0 inside a word, 1 at its start, 2 at its end, and 3 for a word of one phone."""
  return (index == 0) + 2 * (index == phones - 1)


def fold(word: str) -> str:
  """The form in which spellings that differ only in case or Unicode form are equal."""
  return unicodedata.normalize("NFC", word).casefold()


def initial_matrix(
  states: int, topology: str = "chain"
) -> Float[np.ndarray, "slot slot"]:
  """Transition probabilities, with the entry row and the exit column last.

  Every topology starts near the chain, which tells apart the states of a flat start.
  """
  size = states + 1
  matrix = _STAY * np.eye(size) + (1 - _STAY) * np.eye(size, k=1)
  matrix[-1] = np.eye(size)[0]
  if topology == "skip":
    matrix += _SELDOM * np.eye(size, k=2)
  elif topology == "ergodic":
    matrix += _SELDOM / size
    matrix[-1, -1] = 0
  elif topology != "chain":
    raise InputError(f"no topology {topology!r}; choose from {', '.join(TOPOLOGIES)}")
  return matrix / matrix.sum(1, keepdims=True)


def stack_matrices(
  matrices: Sequence[Float[np.ndarray, "_ _"]],
) -> Float[np.ndarray, "matrix slot slot"]:
  """Pads probability matrices to one size, keeping entry and exit last; takes logs."""
  size = max(map(len, matrices))
  stacked = np.zeros((len(matrices), size, size), np.float32)
  for padded, matrix in zip(stacked, matrices):
    slots = np.r_[: len(matrix) - 1, size - 1]
    padded[np.ix_(slots, slots)] = matrix
  with np.errstate(divide="ignore"):
    return np.log(stacked)


def context_free(
  lexicon: Lexicon,
  matrices: Mapping[str, Float[np.ndarray, "_ _"]],
  *,
  silence: bool = True,
  short_pause: bool = False,
) -> tuple[Inventory, Float[np.ndarray, "matrix slot slot"]]:
  """Gives each phone its own states; returns the inventory and its log transitions.

  Args:
    lexicon: The pronunciations of each word.
    matrices: The transition probabilities of each phone; see `initial_matrix`.
    silence: Whether to add a silence model, which is optional around every word.
    short_pause: Whether to add a one-state pause too, tied to the middle of silence.
  """
  phones, tables = list(matrices), list(matrices.values())
  number = {phone: index for index, phone in enumerate(phones)}
  pronunciations = [
    Pronunciation(word, tuple(number[phone] for phone in variant))
    for word, variants in enumerate(lexicon.values())
    for variant in dict.fromkeys(map(tuple, variants))
  ]
  pauses = {SILENCE: np.array(_SILENCE_MATRIX), SHORT_PAUSE: initial_matrix(1)}
  for name, matrix in list(pauses.items())[: silence * (1 + short_pause)]:
    pronunciations.append(Pronunciation(PAUSE, (len(phones),)))
    while name in phones:
      name += "_"
    phones.append(name)
    tables.append(matrix)
  log_transitions = stack_matrices(tables)
  sizes = np.array([len(matrix) - 1 for matrix in tables])
  slots = np.arange(sizes.max())
  pdfs = np.where(slots < sizes[:, None], (sizes.cumsum() - sizes)[:, None] + slots, -1)
  if silence and short_pause:
    pdfs[-1, 0] = pdfs[-2, 1]
  units = np.arange(len(phones), dtype=np.int32)
  inventory = Inventory(
    tuple(lexicon),
    tuple(phones),
    tuple(pronunciations),
    units[None, :, None, None],
    pdfs.astype(np.int32),
    units,
    log_transitions > -np.inf,
  )
  return inventory, log_transitions
