"""Picks transcripts from SLF lattices, whichever recogniser wrote them.

  jaxsvm rescore --lattices=DIR --output=FILE [--rule=consensus] [--lm=FILE]

A lattice that cannot be used is named, and gets an empty transcript.
"""

import pathlib

from absl import flags, logging

from jaxsvm.errors import InputError, naming
from jaxsvm.formats import files, slf, table
from jaxsvm.formats.sentences import read_language_model
from jaxsvm.formats.text import some_of
from jaxsvm.formats.transcripts import TimedWord, write_transcripts
from jaxsvm.language.ngram import NGram
from jaxsvm.language.rescoring import apply_language_model
from jaxsvm.lattice import Lattice, n_best
from jaxsvm.parallel import progress
from jaxsvm.systems.search.lattice_rules import RULES, Rule, transcribe

_NBEST_COLUMNS = ("id", "rank", "score", "acoustic", "language", "text")
_Row = tuple[object, ...]


def define_flags(values: flags.FlagValues) -> None:
  for name, text in {
    "lattices": "A folder of SLF files, or one file.",
    "output": "The transcripts; .trn, .mlf or .ctm (with confidences) picks a format.",
    "lm": "An ARPA model or a text of sentences, to replace the lattices' LM scores.",
    "nbest_output": "A .tsv or .csv file for the best --nbest strings of each lattice.",
  }.items():
    flags.DEFINE_string(name, None, text, flag_values=values)
  flags.DEFINE_enum("rule", Rule.name, RULES, "How to decide.", flag_values=values)
  flags.DEFINE_float(
    "acoustic_scale",
    None,
    "The weight of acoustic scores; by default 1 / the lattice's lmscale.",
    flag_values=values,
  )
  for name, default, text in (
    ("nbest", Rule.list_size, "The list size for --rule=nbest and --nbest_output."),
    ("period", Rule.period, "Words in a segment, for --rule=smbr."),
  ):
    flags.DEFINE_integer(name, default, text, lower_bound=1, flag_values=values)
  flags.DEFINE_bool(
    "start_times",
    None,
    "Words on nodes start at the node's time; by default only for PocketSphinx.",
    flag_values=values,
  )


def run(values: flags.FlagValues) -> None:
  if not (values.lattices and values.output):
    raise InputError("rescore needs --lattices=DIR and --output=FILE")
  rule = Rule(values.rule, values.acoustic_scale, values.period, values.nbest)
  entries = slf.lattice_files(values.lattices)
  model = read_language_model(values.lm, unknown=True) if values.lm else None
  transcripts: dict[str, list[TimedWord]] = {}
  rows: list[_Row] = []
  failed = []
  for utterance, path in progress.shown(entries, "rescoring"):
    try:
      if utterance in transcripts:
        raise InputError(f"{path}: another file has the id {utterance}")
      transcripts[utterance] = []
      transcripts[utterance], listed = _rescore(path, rule, model, values)
      rows += [(utterance, *row) for row in listed]
    except InputError as error:
      if len(entries) == 1:
        raise
      logging.warning("%s", error)
      failed.append(path.name)
  if len(failed) == len(entries):
    raise InputError(f"{values.lattices}: none of the {len(failed)} lattices is usable")
  write_transcripts(values.output, transcripts)
  if values.nbest_output:
    table.write_table(values.nbest_output, _NBEST_COLUMNS, rows)
  if failed:
    logging.warning("skipped %d of %d: %s", len(failed), len(entries), some_of(failed))


def _rescore(
  path: pathlib.Path, rule: Rule, model: NGram | None, values: flags.FlagValues
) -> tuple[list[TimedWord], list[_Row]]:
  lattice = slf.read_lattice(path, values.start_times)
  with naming(path):
    if model is not None:
      lattice = apply_language_model(lattice, model)
    words = transcribe(lattice, rule, confidences=files.ending(values.output) == ".ctm")
    return words, _n_best_rows(lattice, rule) if values.nbest_output else []


def _n_best_rows(lattice: Lattice, rule: Rule) -> list[_Row]:
  hypotheses = n_best(lattice, lattice.scores(rule.acoustic_scale), rule.list_size)
  rows: list[_Row] = []
  for rank, (words, path, score) in enumerate(hypotheses, 1):
    scores = score, lattice.acoustic[path].sum(), lattice.language[path].sum()
    rows.append((rank, *(round(float(each), 4) for each in scores), " ".join(words)))
  return rows
