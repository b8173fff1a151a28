"""What a recogniser can say: its words, their pronunciations and the HMM of each phone.

A whole-word recogniser is the case in which each word is its own single phone.
"""

import collections
import dataclasses
import functools
import itertools
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsvm.errors import InputError

PAUSE = -1  # The word of a silence or a short pause.
SILENCE = "sil"
SHORT_PAUSE = "sp"
GARBAGE = "<unk>"  # The name of the garbage word, and of its one phone.
SPELLING = "spelling"  # What `--lexicon` takes in place of a file.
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


def fold(word: str) -> str:
  """Returns a spelling without its differences of letter case or Unicode form."""
  return unicodedata.normalize("NFC", word).casefold()


def listed(words: Sequence[str]) -> str:
  """Names the first few of some words, for a message."""
  more = f" ({len(words)} in all)" if len(words) > _WORDS_NAMED else ""
  return ", ".join(words[:_WORDS_NAMED]) + more


class WordIndex:
  """Finds a word by its spelling, else in any letter case if only one word fits."""

  def __init__(self, words: Sequence[str]) -> None:
    folded = [fold(word) for word in words]
    counts = collections.Counter(folded)
    self.exact = {word: i for i, word in enumerate(words)}
    self._folded = {word: i for i, word in enumerate(folded) if counts[word] == 1}

  def find(self, word: str) -> int | None:
    return self.exact[word] if word in self.exact else self._folded.get(fold(word))


class Pronunciation(NamedTuple):
  """A word, or `PAUSE`, and its phones, as indices."""

  word: int
  phones: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Inventory:
  """Maps words to phones, phones in context to units, and units to parameters.

  Attributes:
    words: The vocabulary.
    phones: The names of the phones.
    pronunciations: Every word's pronunciations, then silence, then any short pause.
    units: The unit of each phone between two others, at each `word_position`. The
      axes of whatever is ignored have size 1. Pauses and the ends of an utterance
      count as `edge_phone` in a context.
    unit_pdfs: The mixture of each state of each unit, then -1.
    unit_matrix: The transition matrix of each unit.
    topology: Which transitions exist, laid out as `HmmSet.log_transitions`.
    aliases: The pronunciations of each name in an HTK dictionary that is a silence, or
      that prints one of `words` instead of itself.
    garbage: The word that stands for any unknown one. It is aligned, never recognised.
    log_priors: The log probability of a pronunciation over its word's likeliest, which
      is added to the LM's score. Any pronunciations past the array's end have 0.
    derived: The words that no dictionary listed, and that were pronounced for a text.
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
  derived: tuple[int, ...] = ()

  @property
  def has_context(self) -> bool:
    return len(self.units) > 1

  @functools.cached_property
  def has_phones(self) -> bool:
    """Whether words are made of smaller units."""
    others = {PAUSE, *self.derived}
    sizes = (len(x.phones) for x in self.pronunciations if x.word not in others)
    return self.has_context or any(size > 1 for size in sizes)

  def lexicon(self) -> dict[str, list[tuple[str, ...]]]:
    """Returns the pronunciations by name, less those of garbage and `derived` words."""
    others = {PAUSE, self.garbage, *self.derived}
    lexicon: dict[str, list[tuple[str, ...]]] = {}
    for word, phones in self.pronunciations:
      if word not in others:
        names = tuple(self.phones[x] for x in phones)
        lexicon.setdefault(self.words[word], []).append(names)
    return lexicon

  @functools.cached_property
  def variants(self) -> dict[int, list[int]]:
    """The pronunciations of each word and of `PAUSE`, as indices."""
    variants: dict[int, list[int]] = {PAUSE: []}
    for index, (word, _) in enumerate(self.pronunciations):
      variants.setdefault(word, []).append(index)
    return variants

  @functools.cached_property
  def priors(self) -> Float[np.ndarray, " pronunciation"]:
    """The `log_priors`, padded to every pronunciation."""
    given = np.zeros(0) if self.log_priors is None else self.log_priors
    return np.pad(given, (0, len(self.pronunciations) - len(given)))

  def priors_of_tags(self, tags: Int[np.ndarray, " arc"]) -> Float[np.ndarray, " arc"]:
    """Returns the prior of each arc of a decoder's lattice; a null arc's is 0."""
    return np.where(tags >= 0, self.priors[self.untag(tags)[0]], 0)

  @property
  def edge_phone(self) -> int:
    """The context that pauses and the ends of an utterance give."""
    pauses = self.variants[PAUSE] if self.has_context else []
    return self.pronunciations[pauses[0]].phones[0] if pauses else 0

  def pdfs_of(self, word: int) -> Int[np.ndarray, " pdf"]:
    """Returns the mixtures that a word, or `PAUSE`, has in any context."""
    phones = [x for i in self.variants[word] for x in self.pronunciations[i].phones]
    return np.setdiff1d(self.unit_pdfs[np.unique(self.units[:, phones])], -1)

  def silent_pdfs(self, size: int) -> Bool[np.ndarray, " pdf"]:
    """Marks which of `size` mixtures belong to pauses."""
    return np.isin(np.arange(size), self.pdfs_of(PAUSE))

  def trained_pdfs(self, size: int) -> Bool[np.ndarray, " pdf"]:
    """Marks all of `size` mixtures, but for a last that `with_garbage_word` added."""
    garbage = [] if self.garbage is None else self.pdfs_of(self.garbage).tolist()
    return np.arange(size) < size - (garbage == [size - 1])

  def ends(self, pronunciation: int) -> tuple[int, int]:
    """Returns the contexts that a pronunciation gives the words before and after it."""
    word, phones = self.pronunciations[pronunciation]
    if word == PAUSE or not self.has_context:
      return self.edge_phone, self.edge_phone
    return phones[0], phones[-1]

  def tag(self, pronunciation: Any, left: Any, right: Any) -> Any:
    """Numbers a pronunciation in context, as the decoder's lattices carry it."""
    return (pronunciation * len(self.units) + left) * len(self.units) + right

  def tags_in_sequence(self, pronunciations: Sequence[int]) -> list[int]:
    """Returns the tag of each pronunciation between its neighbours."""
    firsts = [*(self.ends(x)[0] for x in pronunciations), self.edge_phone]
    lasts = [self.edge_phone, *(self.ends(x)[1] for x in pronunciations)]
    return list(map(self.tag, pronunciations, lasts, firsts[1:]))

  def untag(self, tag: Any) -> tuple[Any, Any, Any]:
    """Returns the pronunciation and the left and right contexts of a tag."""
    rest, right = divmod(tag, len(self.units))
    return *divmod(rest, len(self.units)), right

  def find(self, word: str) -> int | None:
    """Returns the index of a word or of its alias, as `WordIndex` matches them."""
    return self._word_index.find(word)

  def indices(self, words: Sequence[str]) -> tuple[int, ...]:
    """Returns the index of each word, by `find` or else that of any `garbage` word."""
    index_of = {word: self.find(word) for word in words}
    missing = [word for word, index in index_of.items() if index is None]
    if missing and self.garbage is None:
      raise InputError(f"the model lacks the words {listed(missing)}")
    index_of |= dict.fromkeys(missing, self.garbage)
    return tuple(index for word in words if (index := index_of[word]) is not None)

  @functools.cached_property
  def _word_index(self) -> WordIndex:
    index = WordIndex(self.words)
    for name, (first, *_) in self.aliases.items():
      if self.pronunciations[first].word != PAUSE:
        index.exact.setdefault(name, self.pronunciations[first].word)
    return index


def word_position(index: Any, phones: Any) -> Any:
  """Returns 0 inside a word, 1 at its start, 2 at its end, and 3 for both at once."""
  return (index == 0) + 2 * (index == phones - 1)


def initial_matrix(
  states: int, topology: str = "chain"
) -> Float[np.ndarray, "slot slot"]:
  """Returns transition probabilities, with the entry row and the exit column last.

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
  stacked = np.zeros((len(matrices), size, size), matrices[0].dtype)
  for padded, matrix in zip(stacked, matrices):
    slots = np.r_[: len(matrix) - 1, size - 1]
    padded[np.ix_(slots, slots)] = matrix
  with np.errstate(divide="ignore"):
    return np.log(stacked).astype(np.float32)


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
  log_transitions = stack_matrices([np.asarray(x, np.float32) for x in tables])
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


def letters(word: str) -> tuple[str, ...]:
  """Returns a word's letters, marks and digits, in lower case; none for `[a label]`.

  Hangul syllables come apart into their letters.
  """
  if word[:1] + word[-1:] in ("<>", "[]", "{}"):
    return ()
  parts = (
    unicodedata.normalize("NFD", x) if "가" <= x <= "힣" else x for x in fold(word)
  )
  return tuple(x for x in "".join(parts) if unicodedata.category(x)[0] in "LMN")


def spelling_lexicon(words: Iterable[str]) -> dict[str, list[tuple[str, ...]]]:
  """Makes a lexicon whose phones are letters. Words without any are left out."""
  return {word: [spelt] for word in words if (spelt := letters(word))}


def is_spelt(inventory: Inventory) -> bool:
  """Whether the pronunciations are those of `spelling_lexicon`.

  Those after the pauses do not count: `with_entries` added them later.
  """
  trained = [*itertools.takewhile(lambda x: x.word != PAUSE, inventory.pronunciations)]
  return all(
    letters(inventory.words[word]) == tuple(inventory.phones[x] for x in phones)
    for word, phones in trained
    if word != inventory.garbage
  ) and any(len(x.phones) > 1 for x in trained)


def _stress_patterns(choices: Sequence[Sequence[int]]) -> list[tuple[int, ...]]:
  """Each phone's first choice, then every single change: all would be too many."""
  if not (choices and all(choices)):
    return []
  usual = tuple(x[0] for x in choices)
  changes = ((i, x) for i, options in enumerate(choices) for x in options[1:])
  return [usual, *((*usual[:i], x, *usual[i + 1 :]) for i, x in changes)]


def with_entries(inventory: Inventory, lexicon: Lexicon) -> tuple[Inventory, list[str]]:
  """Appends words and pronunciations, so that all indices and tags keep their meaning.

  A phone is matched by name, else in any letter case, else without its stress digit.
  One that has no digit stands for each stress that the inventory has.

  Returns:
    The new inventory, and the words left out for want of one of their phones.
  """
  number = {fold(name): index for index, name in enumerate(inventory.phones)}
  number |= {name: index for index, name in enumerate(inventory.phones)}

  uses = collections.Counter(x for y in inventory.pronunciations for x in y.phones)

  @functools.cache
  def find(phone: str) -> list[int]:
    names = phone, fold(phone), fold(phone).rstrip("012")
    stressed = [number[x] for digit in "012" if (x := fold(phone) + digit) in number]
    found = [number[name] for name in names if name in number][:1]
    return found or sorted(stressed, key=lambda x: -uses[x])

  words, entries = list(inventory.words), dict.fromkeys(inventory.pronunciations)
  left_out = []
  for name, variants in lexicon.items():
    spoken = [x for y in variants for x in _stress_patterns([*map(find, y)])]
    if (word := inventory.find(name)) is None:
      if not spoken:
        left_out.append(name)
        continue
      word = len(words)
      words.append(name)
    entries |= dict.fromkeys(Pronunciation(word, phones) for phones in spoken)
  if len(entries) == len(inventory.pronunciations):
    return inventory, left_out
  new = dataclasses.replace(
    inventory, words=tuple(words), pronunciations=tuple(entries)
  )
  return new, left_out


def with_garbage_word(inventory: Inventory, pdf: int) -> Inventory:
  """Adds a garbage word of one new phone, all of whose states emit from `pdf`.

  It takes the transitions of the first word's first phone. To its neighbours it sounds
  like a pause.
  """
  size = len(inventory.phones)
  phone = next(x.phones[0] for x in inventory.pronunciations if x.word != PAUSE)
  like = inventory.units[0, phone, 0, 0]
  contexts = [*range(size), inventory.edge_phone] if inventory.has_context else [0]
  units = inventory.units[np.ix_(contexts, [*range(size), phone], contexts)]
  units[:, size] = len(inventory.unit_pdfs)
  pdfs = np.where(inventory.unit_pdfs[like] >= 0, pdf, -1)
  name = GARBAGE
  while name in (*inventory.words, *inventory.phones):
    name += "_"
  word = len(inventory.words)
  return dataclasses.replace(
    inventory,
    words=(*inventory.words, name),
    phones=(*inventory.phones, name),
    pronunciations=(*inventory.pronunciations, Pronunciation(word, (size,))),
    units=units,
    unit_pdfs=np.vstack([inventory.unit_pdfs, pdfs]).astype(np.int32),
    unit_matrix=np.append(inventory.unit_matrix, inventory.unit_matrix[like]),
    garbage=word,
  )
