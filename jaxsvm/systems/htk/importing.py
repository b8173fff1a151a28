"""Makes a `Model` of the files of an HTK system."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats import archive, htk_lexicon, htk_parameters, mmf
from jaxsvm.formats.arpa import read_arpa
from jaxsvm.formats.dictionary import Entry, read_entries
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.htk_config import is_for_audio, read_htk_config, read_target
from jaxsvm.formats.htk_lexicon import EXPANSIONS, Names
from jaxsvm.formats.htk_parameters import Target
from jaxsvm.formats.text import read_text
from jaxsvm.frontend import FrontEnd
from jaxsvm.hmm import Gaussians, HmmSet
from jaxsvm.language.inventory import Inventory
from jaxsvm.systems.model import Model, Search
from jaxsvm.systems.model_checks import check_model

# The files of a system's folder. Only the first has to be there.
DEFINITIONS, MACROS, TIED_LIST = "hmmdefs", "macros", "tiedlist"
DICTIONARY, CONFIG, LANGUAGE, SETTINGS = "dict", "config", "lm.arpa", "jaxsvm.json"


def import_model(
  path: StrPath,
  *,
  macros: Sequence[StrPath] = (),
  tied_list: StrPath | None = None,
  dictionary: StrPath | None = None,
  config: StrPath | None = None,
  sample_rate: int | None = None,
  expansion: str | None = None,
) -> Model:
  """Reads an HTK system. Models that the dictionary cannot reach are left out.

  Args:
    path: A text definition file, or a folder whose files stand in for the arguments.
    macros: Other definition files, which are read first.
    tied_list: The logical models; by default, those that are defined.
    dictionary: By default each model is a word, apart from silences.
    config: HCopy's configuration. Without one, the model takes feature files.
    sample_rate: Of the audio, if `config` has no SOURCERATE.
    expansion: One of `EXPANSIONS`; by default the least that the dictionary needs.
  """
  if expansion not in (None, *EXPANSIONS):
    raise InputError(f"no expansion {expansion!r}; choose from {', '.join(EXPANSIONS)}")

  def in_folder(name: str) -> str | None:
    return file if os.path.isfile(file := os.path.join(path, name)) else None

  definitions = os.path.join(path, DEFINITIONS) if os.path.isdir(path) else path
  models = mmf.read_models(*(macros or filter(None, [in_folder(MACROS)])), definitions)
  tied_list = tied_list or in_folder(TIED_LIST)
  logical = mmf.read_model_list(tied_list, models) if tied_list else models.hmms
  if dictionary := dictionary or in_folder(DICTIONARY):
    entries = read_entries(dictionary)
  else:
    entries = [Entry(name, (name,), name, 1.0) for name in logical]
  try:
    model = _assemble(models, logical, entries, expansion)
  except InputError as error:
    raise InputError(f"{dictionary or definitions}: {error}") from error
  if settings := in_folder(SETTINGS):
    model = model.replace(**_read_settings(settings))
  config, target = config or in_folder(CONFIG), Target(models.kind)
  if config and is_for_audio(config, sample_rate or 1):
    model = model.replace(front_end=_front_end(config, sample_rate, models))
  elif config:
    target = read_target(config)._replace(kind=models.kind)
  if not model.front_end and models.kind != "USER":
    model = model.replace(feature_kind=target)
  if language := in_folder(LANGUAGE):
    model = model.replace(language=read_arpa(language))
  check_model(model, f"{path}: not a usable model")
  return model


def _assemble(
  models: mmf.ModelSet,
  logical: Mapping[str, mmf.Definition],
  entries: list[Entry],
  expansion: str | None,
) -> Model:
  physical = {x: index for index, x in enumerate(dict.fromkeys(logical.values()))}
  names = Names({name: physical[x] for name, x in logical.items()})
  entries, phones, table = htk_lexicon.expand(entries, names, expansion)
  used = np.unique(table)
  units = [x for x, kept in zip(physical, np.isin(range(len(physical)), used)) if kept]
  states = sorted({state for x in units for state in x.states})
  matrices, unit_matrix = np.unique([x.matrix for x in units], return_inverse=True)
  longest = max(len(x.states) for x in units)
  _check_size(len(units) * longest, len(matrices) * (longest + 1) ** 2)
  unit_pdfs = np.full((len(units), longest), -1, np.int32)
  pdf = {state: index for index, state in enumerate(states)}
  for row, unit in zip(unit_pdfs, units):
    row[: len(unit.states)] = [pdf[state] for state in unit.states]
  gaussians = _gaussians([models.states[x] for x in states])
  transitions = _log_transitions([models.matrices[x] for x in matrices])
  words, pronunciations, aliases = htk_lexicon.numbered(entries, phones)
  inventory = Inventory(
    words,
    phones,
    pronunciations,
    used.searchsorted(table).astype(np.int32)[..., None],
    unit_pdfs,
    unit_matrix.astype(np.int32),
    transitions > -np.inf,
    aliases,
  )
  floor = models.variance_floor
  if floor is None:
    floor = np.asarray(gaussians.variances)[np.isfinite(gaussians.log_weights)].min(0)
  return Model(inventory, HmmSet(gaussians, transitions), floor, verbatim=False)


def _check_size(*sizes: int) -> None:
  if max(sizes) > limits.MAX_IMPORTED_VALUES:
    raise InputError(
      f"its models need an array of {max(sizes):,} values, past the limit of "
      f"{limits.MAX_IMPORTED_VALUES:,}"
    )


def _gaussians(states: Sequence[Sequence[mmf.Component]]) -> Gaussians:
  """Pads the mixtures to one size with spare slots."""
  shape = len(states), max(map(len, states)), len(states[0][0].mean)
  _check_size(shape[0] * shape[1] * shape[2])
  means, variances = np.zeros(shape, np.float32), np.ones(shape, np.float32)
  log_weights = np.full(shape[:2], -np.inf, np.float32)
  for index, mixture in enumerate(states):
    slots = index, slice(len(mixture))
    weights, means[slots], variances[slots] = zip(*mixture)
    log_weights[slots] = np.log(weights)
  return Gaussians(means, variances, log_weights)


def _log_transitions(
  matrices: Sequence[Float[np.ndarray, "_ _"]],
) -> Float[np.ndarray, "matrix slot slot"]:
  """Moves each entry row to the end. Logs come before rounding, to keep them exact."""
  size = max(map(len, matrices)) - 1
  stacked = np.full((len(matrices), size, size), -np.inf, np.float32)
  for padded, matrix in zip(stacked, matrices):
    slots = np.r_[: len(matrix) - 2, size - 1]
    with np.errstate(divide="ignore"):
      padded[np.ix_(slots, slots)] = np.log(np.roll(matrix[:-1, 1:], -1, 0))
  return stacked


def _front_end(path: StrPath, rate: int | None, models: mmf.ModelSet) -> FrontEnd:
  try:
    front_end = read_htk_config(path, rate)
  except InputError as error:
    advice = "; give the audio's --rate" * str(error).endswith("SOURCERATE is not set")
    raise InputError(f"{error}{advice}") from error
  kind = htk_parameters.kind_name(htk_parameters.kind_code(front_end.htk_kind))
  wanted = "_".join(x for x in models.kind.split("_") if x not in ("C", "K"))
  size = len(models.states[0][0].mean)
  if front_end.dimension != size or wanted not in (kind, "USER"):
    raise InputError(
      f"{path}: gives {front_end.dimension} values of kind {kind}, but the models take "
      f"{size} of kind {wanted}"
    )
  return front_end


def _read_settings(path: str) -> dict[str, Any]:
  """What an exported model keeps beside HTK's own files."""
  text, types = read_text(path), {"search": Search, "front_end": FrontEnd}
  try:
    return {name: types[name](**fields) for name, fields in json.loads(text).items()}
  except archive.DAMAGE as error:
    raise InputError(f"{path}: damaged settings: {error!r}") from error
