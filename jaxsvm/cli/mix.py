"""Adds noise to a corpus, and writes the result as Kaldi data folders.

jaxsvm mix --data=test --noises=car.wav,hall.wav --snrs=10,0 --output=noisy
jaxsvm mix --data=train --noises=noise --sets=training --layout=spread --output=noisy
"""

import pathlib
from collections.abc import Iterable

from absl import flags

from jaxsvm.data import export, mixing
from jaxsvm.data.corpus import read_corpus
from jaxsvm.errors import InputError
from jaxsvm.formats.text import parse_number

_SETS = {**mixing.TEST_SETS, "training": mixing.TRAINING_CONDITIONS}


def define_flags(values: flags.FlagValues) -> None:
  flags.DEFINE_string("data", None, "The clean corpus.", values, required=True)
  flags.DEFINE_list("noises", None, "Recordings or folders.", values, required=True)
  flags.DEFINE_string("output", None, "The folder to write.", values, required=True)
  flags.DEFINE_list("snrs", [*map(str, mixing.SNRS)], "In decibels.", values)
  flags.DEFINE_enum(
    "part", "whole", mixing.PARTS, "Which half of each noise to draw from.", values
  )
  flags.DEFINE_bool("telephone", False, "Filter both like a telephone line.", values)
  flags.DEFINE_list(
    "sets", [], f"Benchmark conditions instead: any of {', '.join(_SETS)}.", values
  )
  flags.DEFINE_enum(
    "layout",
    "separate",
    export.LAYOUTS,
    "A subfolder for each condition; all of them pooled in one folder; or one folder "
    "with the conditions spread over the utterances.",
    values,
  )
  flags.DEFINE_integer("seed", 0, "Picks the excerpts of noise.", flag_values=values)
  flags.DEFINE_string("transcripts", None, "The words, if --data has none.", values)
  flags.DEFINE_bool("allow_commands", False, "Run the commands in wav.scp.", values)


def _conditions(
  values: flags.FlagValues, noises: Iterable[str]
) -> tuple[mixing.Condition, ...]:
  if not values.sets:
    snrs = [parse_number(snr, "an SNR", "--snrs") for snr in values.snrs]
    return mixing.conditions(noises, snrs, values.part, values.telephone)
  if unknown := set(values.sets) - set(_SETS):
    raise InputError(f"--sets: no set {min(unknown)!r}; choose from {', '.join(_SETS)}")
  if any(values[name].present for name in ("snrs", "part", "telephone")):
    raise InputError("--sets fixes --snrs, --part and --telephone; leave them out")
  return tuple(condition for name in values.sets for condition in _SETS[name])


def run(values: flags.FlagValues) -> None:
  noises = mixing.find_noises(values.noises)
  conditions = _conditions(values, noises)
  corpus = read_corpus(
    values.data, allow_commands=values.allow_commands, transcripts=values.transcripts
  )
  folders = export.mix_corpus(
    corpus, noises, conditions, pathlib.Path(values.output), values.layout, values.seed
  )
  for folder, utterances in folders.items():
    print(f"{folder}: {len(utterances)} utterances")
