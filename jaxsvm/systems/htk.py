"""Makes a `Model` of the files of an HTK system, and writes one as such a folder."""

import dataclasses
import json
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from absl import logging
from jaxtyping import Float

from jaxsvm import aliases, limits
from jaxsvm.errors import InputError, naming
from jaxsvm.formats import (
  archive,
  files,
  htk_config,
  htk_lexicon,
  htk_parameters,
  htk_strings,
  mmf,
)
from jaxsvm.formats.arpa import read_arpa, write_arpa
from jaxsvm.formats.dictionary import Entry, read_entries
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.htk_lexicon import EXPANSIONS, Names, Phones
from jaxsvm.formats.htk_parameters import Target
from jaxsvm.formats.text import read_text, some_of
from jaxsvm.frontend import FrontEnd
from jaxsvm.hmm import Gaussians, HmmSet
from jaxsvm.language.inventory import PAUSE, Inventory, stack_matrices, word_position
from jaxsvm.systems.model import Model, Search
from jaxsvm.systems.model_checks import check_model

# The files of a system's folder. Only the first has to be there.
DEFINITIONS, MACROS, TIED_LIST = "hmmdefs", "macros", "tiedlist"
DICTIONARY, CONFIG, LANGUAGE, SETTINGS = "dict", "config", "lm.arpa", "jaxsvm.json"
# Kaldi's marks for each `word_position`: inside, beginning, end and single.
_POSITION_MARKS = ("_I", "_B", "_E", "_S")
_SENTENCE_ENDS = ("SENT-START", "SENT-END", "<s>", "</s>")
# Without it, HTK takes the apostrophe of 'em in an ARPA file for an opening quote.
_LITERAL_WORDS = "HLM: RAWMITFORMAT = T"
_CROSS_WORD_SETTINGS = ("FORCECXTEXP = T", "ALLOWXWRDEXP = T")

__getattr__ = aliases.old_attributes(__name__)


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
    sample_rate: The rate of the audio, if `config` has no SOURCERATE.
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
  with naming(dictionary or definitions):
    model = _assemble(models, logical, entries, expansion)
  if settings := in_folder(SETTINGS):
    model = model.replace(**_read_settings(settings))
  config, target = config or in_folder(CONFIG), Target(models.kind)
  if config and htk_config.is_for_audio(config, sample_rate or 1):
    model = model.replace(front_end=_front_end(config, sample_rate, models))
  elif config:
    target = htk_config.read_target(config)._replace(kind=models.kind)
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
  # HTK's first row is the entry, which goes last; its first column and last row are 0.
  tables = [np.roll(models.matrices[x][:-1, 1:], -1, 0) for x in matrices]
  transitions = stack_matrices(tables)
  words, pronunciations, other_names = htk_lexicon.numbered(entries, phones)
  inventory = Inventory(
    words,
    phones,
    pronunciations,
    used.searchsorted(table).astype(np.int32)[..., None],
    unit_pdfs,
    unit_matrix.astype(np.int32),
    transitions > -np.inf,
    other_names,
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


def _front_end(path: StrPath, rate: int | None, models: mmf.ModelSet) -> FrontEnd:
  try:
    front_end = htk_config.read_htk_config(path, rate)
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
  """Reads what an exported model keeps beside HTK's own files."""
  text, types = read_text(path), {"search": Search, "front_end": FrontEnd}
  try:
    saved = json.loads(text)
    period = saved.pop("feature_period", None)
    records = {name: types[name](**fields) for name, fields in saved.items()}
    return records | {"feature_period": period}
  except archive.DAMAGE as error:
    raise InputError(f"{path}: damaged settings: {error!r}") from error


def export_model(folder: StrPath, model: Model) -> None:
  """Writes the HMMs, their list, a dictionary, a configuration and any n-gram model."""
  if model.has_encoder or model.reduces_frames:
    raise InputError(
      f"{folder}: HTK has neither encoders nor a reduction of wide frames"
    )
  if model.projection is not None:
    raise InputError(f"{folder}: HTK's front end has no LDA; train with --splice=0")
  spellings, logical = _logical_models(model.inventory, folder)
  physical = {unit: name for name, unit in reversed(logical.items())}

  def path(name: str) -> str:
    return os.path.join(folder, name)

  front_end = model.cepstral_front_end
  config = front_end and htk_config.config_lines(front_end)
  for name, part in ((CONFIG, config), (LANGUAGE, model.language)):
    if not part and os.path.exists(path(name)):
      raise InputError(f"{path(name)}: is another model's; export to a new folder")
  models = _model_set(model, dict(sorted(physical.items())))
  mmf.write_models(path(DEFINITIONS), path(MACROS), models)
  tied = {name: physical[unit] for name, unit in logical.items()}
  mmf.write_model_list(path(TIED_LIST), tied)
  files.write_lines(path(DICTIONARY), _dictionary(model.inventory, spellings))
  if model.language:
    write_arpa(path(LANGUAGE), model.language)
  _write_settings(path(CONFIG), path(SETTINGS), model)
  if model.correction:
    logging.warning("HTK cannot hold the network of a deep model, so it is left out")
  if model.rescorer or model.vts or model.speaker_adaptive:
    logging.warning("Wrote the HMMs alone, without any second pass or adaptation")


def _write_settings(config: str, others: str, model: Model) -> None:
  settings: dict[str, Any] = {"search": dataclasses.asdict(model.search)}
  if model.feature_period:
    settings["feature_period"] = model.feature_period
  front_end = model.cepstral_front_end
  if front_end and (lines := htk_config.config_lines(front_end)):
    lines += _CROSS_WORD_SETTINGS * model.inventory.has_context
    files.write_lines(config, lines + [_LITERAL_WORDS] * bool(model.language))
  elif front_end:
    settings["front_end"] = dataclasses.asdict(front_end)
    logging.warning(
      "HCopy cannot make these features; give HTK those of jaxsvm features "
      "--front_end=%s --normalisation=%s --sample_rate=%d",
      *(front_end.style, front_end.normalisation, front_end.sample_rate),
    )
  files.write_lines(others, [json.dumps(settings, indent=2, default=float)])


def _logical_models(
  inventory: Inventory, folder: StrPath
) -> tuple[list[Phones], dict[str, int]]:
  """Returns HTK's phones for each pronunciation, and the unit of each logical name.

  HTK knows nothing of a phone's place in its word, so a phone whose units depend on
  that becomes one phone for each place.
  """
  units, spellings = inventory.units, []
  marked = (units != units[..., :1]).any((0, 2, 3))
  origins: dict[str, tuple[int, int]] = {}
  for _, phones in inventory.pronunciations:
    places = [
      (x, word_position(i, len(phones)) * marked[x]) for i, x in enumerate(phones)
    ]
    names = [
      inventory.phones[x] + _POSITION_MARKS[i] * int(marked[x]) for x, i in places
    ]
    if clashes := [x for x, y in zip(names, places) if origins.setdefault(x, y) != y]:
      raise InputError(f"{folder}: two phones would be named {some_of(clashes)}")
    spellings.append(tuple(names))
  alone = {name: int(units[0, x, 0, place]) for name, (x, place) in origins.items()}
  if not inventory.has_context:
    return spellings, alone
  if odd := [x for x in origins if re.search("[-+]", x)]:
    raise InputError(f"{folder}: HTK reads - and + as contexts; rename {some_of(odd)}")
  if not (pauses := [spellings[x] for x in inventory.variants[PAUSE]]):
    raise InputError(f"{folder}: HTK's cross-word triphones need a silence model")
  logical = {phone: alone[phone] for pause in pauses for phone in pause}
  words = [x for x in spellings if x not in pauses]
  for left, phone, right in htk_lexicon.cross_word_triphones(words, pauses[0][0]):
    centre, place = origins[phone]
    unit = units[origins[left][0], centre, origins[right][0], place]
    logical[htk_lexicon.join(left, phone, right)] = int(unit)
  return spellings, logical


def _dictionary(inventory: Inventory, spellings: list[Phones]) -> list[str]:
  """Returns the sorted lines of a dictionary, in which pauses print nothing."""
  pauses, entries = inventory.variants[PAUSE], []
  for (word, _), phones in zip(inventory.pronunciations, spellings):
    entries.append((inventory.words[word], "") if word != PAUSE else (phones[0], " []"))
  rows = list(zip(entries, spellings))
  rows += [((x, " []"), spellings[y]) for y in pauses[:1] for x in _SENTENCE_ENDS]
  return [
    f"{htk_strings.escape_if_needed(word)}{output} {' '.join(phones)}"
    for (word, output), phones in sorted(rows, key=lambda row: row[0])
  ]


def _model_set(model: Model, names: dict[int, str]) -> mmf.ModelSet:
  inventory, (means, variances, log_weights) = model.inventory, model.hmms.gaussians
  weights = np.exp(np.asarray(log_weights, float)).tolist()
  states = [
    tuple(x for x in map(mmf.Component, *mixture) if x.weight)
    for mixture in zip(weights, np.asarray(means), np.asarray(variances))
  ]
  matrices: dict[tuple[int, int], int] = {}
  hmms = {}
  for unit, name in names.items():
    pdfs = tuple(x for x in inventory.unit_pdfs[unit].tolist() if x >= 0)
    key = int(inventory.unit_matrix[unit]), len(pdfs)
    hmms[name] = mmf.Definition(pdfs, matrices.setdefault(key, len(matrices)))
  logs = np.where(inventory.topology, model.hmms.log_transitions, -np.inf)
  stated = model.feature_kind.kind if model.feature_kind else "USER"
  kind = model.cepstral_front_end.htk_kind if model.cepstral_front_end else stated
  tables = [_matrix(logs[index], size) for index, size in matrices]
  return mmf.ModelSet(hmms, states, tables, kind, model.variance_floor)


def _matrix(
  logs: Float[np.ndarray, "slot slot"], states: int
) -> Float[np.ndarray, "_ _"]:
  """Returns probabilities, with the entry first and the exit last."""
  slots = np.r_[:states, -1]
  probabilities = np.exp(logs[np.ix_(slots, slots)].astype(float))
  return np.pad(np.roll(probabilities, 1, 0), ((0, 1), (1, 0)))
