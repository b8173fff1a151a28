"""Writes a `Model` as a folder of HTK files, which `htk_import` reads back."""

import dataclasses
import json
import os
import re

import numpy as np
from absl import logging
from jaxtyping import Float

from jaxsvm.errors import InputError
from jaxsvm.formats import files, htk_config, htk_lexicon, htk_strings, mmf
from jaxsvm.formats.arpa import write_arpa
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.htk_lexicon import Phones
from jaxsvm.formats.text import some_of
from jaxsvm.language.inventory import PAUSE, Inventory, word_position
from jaxsvm.systems.htk import importing as layout
from jaxsvm.systems.model import Model

# Kaldi's marks for each `word_position`: inside, beginning, end and single.
_POSITION_MARKS = ("_I", "_B", "_E", "_S")
_SENTENCE_ENDS = ("SENT-START", "SENT-END", "<s>", "</s>")
# Without it, HTK takes the apostrophe of 'em in an ARPA file for an opening quote.
_LITERAL_WORDS = "HLM: RAWMITFORMAT = T"
_CROSS_WORD_SETTINGS = ("FORCECXTEXP = T", "ALLOWXWRDEXP = T")


def export_model(folder: StrPath, model: Model) -> None:
  """Writes the HMMs, their list, a dictionary, a configuration and any n-gram model."""
  if model.projection is not None:
    raise InputError(f"{folder}: HTK's front end has no LDA; train with --splice=0")
  spellings, logical = _logical_models(model.inventory, folder)
  physical = {unit: name for name, unit in reversed(logical.items())}

  def path(name: str) -> str:
    return os.path.join(folder, name)

  config = model.cepstral_front_end and htk_config.config_lines(
    model.cepstral_front_end
  )
  for name, part in ((layout.CONFIG, config), (layout.LANGUAGE, model.language)):
    if not part and os.path.exists(path(name)):
      raise InputError(f"{path(name)}: is another model's; export to a new folder")
  models = _model_set(model, dict(sorted(physical.items())))
  mmf.write_models(path(layout.DEFINITIONS), path(layout.MACROS), models)
  tied = {name: physical[unit] for name, unit in logical.items()}
  mmf.write_model_list(path(layout.TIED_LIST), tied)
  files.write_lines(path(layout.DICTIONARY), _dictionary(model.inventory, spellings))
  if model.language:
    write_arpa(path(layout.LANGUAGE), model.language)
  _write_settings(path(layout.CONFIG), path(layout.SETTINGS), model)
  if model.correction:
    logging.warning("HTK cannot hold the network of a deep model, so it is left out")
  if model.rescorer or model.vts or model.speaker_adaptive:
    logging.warning("Wrote the HMMs alone, without any second pass or adaptation")


def _write_settings(config: str, others: str, model: Model) -> None:
  settings, front_end = (
    {"search": dataclasses.asdict(model.search)},
    model.cepstral_front_end,
  )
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
  """HTK's phones for each pronunciation, and the unit of each name that they need.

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
  """Sorted lines, in which pauses print nothing."""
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
  """Probabilities, with the entry first and the exit last."""
  slots = np.r_[:states, -1]
  probabilities = np.exp(logs[np.ix_(slots, slots)].astype(float))
  return np.pad(np.roll(probabilities, 1, 0), ((0, 1), (1, 0)))
