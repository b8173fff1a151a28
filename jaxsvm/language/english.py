"""The English dictionary of the `align` extra: CMUdict without stress, BSD licensed."""

import functools
import importlib.util
import pathlib
from collections.abc import Iterator, Mapping

from jaxsvm.errors import InputError
from jaxsvm.language.inventory import Lexicon

ENGLISH = "english"  # Its name, as `Model.dictionary` holds it.
_PACKAGE, _FILE = "pocketsphinx", "model/en-us/cmudict-en-us.dict"


class _Entries(Mapping[str, list[tuple[str, ...]]]):
  """Sphinx's `word(2) phones`, split on demand: a text needs few of the words."""

  def __init__(self, text: str) -> None:
    self._phones: dict[str, str] = {}
    for line in text.splitlines():
      word, _, phones = line.partition(" ")
      if word.endswith(")"):
        word = word.partition("(")[0]
      self._phones[word] = f"{self._phones.get(word, '')}{phones}\n"

  def __getitem__(self, word: str) -> list[tuple[str, ...]]:
    return [tuple(x.split()) for x in self._phones[word].splitlines()]

  def __iter__(self) -> Iterator[str]:
    return iter(self._phones)

  def __len__(self) -> int:
    return len(self._phones)

  def __repr__(self) -> str:
    return repr(self._phones)


@functools.cache
def english_dictionary() -> Lexicon:
  """Reads the dictionary that PocketSphinx ships, without importing that package."""
  spec = importlib.util.find_spec(_PACKAGE)
  for folder in (spec and spec.submodule_search_locations) or ():
    if (path := pathlib.Path(folder, _FILE)).is_file():
      return _Entries(path.read_text("utf-8"))
  raise InputError('the English dictionary is missing; pip install "jaxsvm[align]"')
