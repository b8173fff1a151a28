"""Checks that the working tree gives the results that a git revision gave.

  python -m experiments.equivalence --tasks=tasks --work=work --revision=REVISION

Both sides train every method on a little of the `strings` and `an4` tasks through the
command line, and decode with it. The revision's results are kept in `--work`. A method
starts from the revision's ML model on both sides, so that a difference shows only in
the step that causes it. The exit status is 1 if any step differs.
"""

import dataclasses
import itertools
import json
import os
import pathlib
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from absl import flags

from experiments import common, provenance
from jaxsvm.data.corpus import read_corpus, write_kaldi_folder
from jaxsvm.errors import InputError
from jaxsvm.formats.arpa import write_arpa
from jaxsvm.formats.dictionary import read_dictionary, write_dictionary
from jaxsvm.formats.transcripts import read_transcripts
from jaxsvm.formats.words import TimedWord
from jaxsvm.language.ngram import estimate_ngram
from jaxsvm.systems import storage

_UTTERANCES = {"train": 64, "dev": 16, "test": 16}
# Compounds of the task's words make a vocabulary that gets the pruned search.
_COMPOUNDS = 400
# Differences up to this size are taken for rounding errors.
_TOLERANCE = 0.005
# These parts of a model only record how the others were made.
_NOT_PARAMETERS = ".plan", ".trained_in_format"
# The steps are nearly all compilation, which these make quicker.
_ENVIRONMENT = {
  "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
  "OPENBLAS_NUM_THREADS": "1",
  "XLA_FLAGS": "--xla_backend_optimization_level=0",
}
# One process runs all of a side's commands, with that side's code.
_WORKER = """
import json, sys, traceback
from jaxsvm.cli import main
for name, commands in json.load(sys.stdin).items():
  print("Running", name, file=sys.stderr)
  try:
    all(main.run(command) == 0 for command in commands)
  except Exception:
    traceback.print_exc()
"""
_HEADER = "Step", "Words", "Transcripts", "Times", "Confidences", "Parameters", "Result"


class Step(NamedTuple):
  """A model to train, and a command that writes a CTM file with it.

  Attributes:
    task: The source of the data.
    training: The flags of `train`, in which `{data}` is the task's folder. Without
      any, nothing is trained, and the command takes the model of `init`.
    init: The step whose model, as the revision trained it, this one starts from.
    command: `decode` or `align`, with any flags.
  """

  task: str
  training: str = ""
  init: str | None = None
  command: str = "decode"


def _method(name: str, more: str = "", init: str = "words") -> Step:
  task = "strings" if init == "words" else "an4"
  return Step(task, f"--method={name} --nocalibrate {more}", init)


_HMMS = "--method=ml --mixtures=2 --iterations=2"
_NETWORK = "--width=16 --depth=1 --steps=40"
STEPS = {
  "words": Step("strings", f"{_HMMS} --states=6 --copies=1"),
  "svm": _method("svm", "--copies=1 --epsilon=1"),
  "confusion": _method("confusion", "--copies=0 --pairs=3 --word_states=3"),
  "deep": _method("deep", f"--copies=1 {_NETWORK}"),
  **{x: _method(x, "--copies=0 --c=1") for x in ("structured", "multiclass", "cml")},
  **{
    x: _method(x, "--copies=0 --updates=2")
    for x in ("mmi", "mce", "sme_u", "sme_uc", "sme_f", "sme_fc", "sme_w")
  },
  "best": _method("best", "--copies=0 --effort=0.01"),
  "consensus": Step("strings", "", "words", "decode --rule=consensus"),
  "triphones": Step("an4", _HMMS + " --lexicon={data}/small.dic"),
  "align": Step("an4", "", "triphones", "align"),
  "viterbi": Step(
    "an4", _HMMS + " --viterbi --lexicon={data}/large.dic --lm={data}/large.arpa"
  ),
  "pruned-sme_fc": _method("sme_fc", "--updates=2", "viterbi"),
  "pruned-structured": _method("structured", "--c=1", "viterbi"),
}


def _prepare(tasks: pathlib.Path, data: pathlib.Path) -> None:
  """Writes the small corpora, and the lexicons and trigram of `an4`."""
  for task, (split, count) in itertools.product(
    ("strings", "an4"), _UTTERANCES.items()
  ):
    utterances = read_corpus(tasks / task / split).utterances
    chosen = utterances[:: max(len(utterances) // count, 1)]
    write_kaldi_folder(data / task / split, chosen, keep_ids=True)
  lexicon = dict(read_dictionary(tasks / "an4" / "an4.dic"))
  write_dictionary(data / "an4" / "small.dic", lexicon)
  for first, second in list(itertools.combinations(lexicon, 2))[:_COMPOUNDS]:
    lexicon[first + "_" + second] = [(*lexicon[first][0], *lexicon[second][0])]
  write_dictionary(data / "an4" / "large.dic", lexicon)
  sentences = [x.words or () for x in read_corpus(tasks / "an4" / "train")]
  write_arpa(data / "an4" / "large.arpa", estimate_ngram(sentences, list(lexicon), 3))


def _commands(
  name: str, work: pathlib.Path, old: pathlib.Path, results: pathlib.Path
) -> list[list[str]]:
  """A step's command lines. `old` holds the revision's results."""
  step, commands = STEPS[name], []
  data = work / "data" / step.task
  model = results / f"{name}.model" if step.training else old / f"{step.init}.model"
  if step.training:
    training = [x.format(data=data) for x in step.training.split()]
    training += [f"--init={old / step.init}.model"] if step.init else []
    paths = [f"--data={data}/train", f"--dev={data}/dev", f"--model={model}"]
    commands.append(["train", *paths, *training])
  paths = [f"--data={data}/test", f"--model={model}", f"--output={results / name}.ctm"]
  return [*commands, [*step.command.split(), *paths]]


def _run_steps(
  names: Sequence[str],
  checkout: pathlib.Path,
  work: pathlib.Path,
  old: pathlib.Path,
  results: pathlib.Path,
) -> None:
  """Runs some steps with the code of a checkout."""
  results.mkdir(parents=True, exist_ok=True)
  jobs = {name: _commands(name, work, old, results) for name in names}
  paths = {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": str(work / "xla")}
  subprocess.run(
    [sys.executable, "-c", _WORKER],
    input=json.dumps(jobs).encode(),
    cwd=checkout,
    env=os.environ | _ENVIRONMENT | paths,
    check=True,
  )


def _words(path: pathlib.Path) -> dict[str, list[TimedWord]]:
  transcripts = read_transcripts(path).items()
  return {name: [x for x in y if isinstance(x, TimedWord)] for name, y in transcripts}


def compare_words(
  old: dict[str, list[TimedWord]], new: dict[str, list[TimedWord]]
) -> tuple[int, int, float]:
  """Returns how many transcripts differ and, within the others, how many words have
  moved and the largest change of a confidence."""
  changed, moved, confidence = 0, 0, 0.0
  for name in old.keys() | new.keys():
    before, after = old.get(name, []), new.get(name, [])
    if [x.word for x in before] != [x.word for x in after]:
      changed += 1
      continue
    for x, y in zip(before, after):
      moved += (x.start, x.end) != (y.start, y.end)
      confidence = max(confidence, abs((x.confidence or 0) - (y.confidence or 0)))
  return changed, moved, confidence


def _leaves(part: Any, path: str) -> Iterator[tuple[str, Any]]:
  """Every array and plain value in a model, under its path."""
  if dataclasses.is_dataclass(part):
    part = {x.name: getattr(part, x.name) for x in dataclasses.fields(part)}
  elif isinstance(part, tuple):
    part = dict(zip(getattr(part, "_fields", itertools.count()), part))
  if not isinstance(part, dict):
    yield path, part
    return
  for name, value in part.items():
    yield from _leaves(value, f"{path}.{name}")


def _distance(old: Any, new: Any) -> float:
  """The largest difference, as a share of the largest size; infinite if unlike."""
  old, new = np.asarray(old), np.asarray(new)
  if old.shape != new.shape or not old.dtype.kind == new.dtype.kind == "f":
    return 0.0 if np.array_equal(old, new) else np.inf
  finite = np.isfinite(old) & np.isfinite(new)
  if not np.array_equal(old[~finite], new[~finite], equal_nan=True):
    return np.inf
  size = np.abs(old[finite]).max(initial=0) or 1
  return float(np.abs(old[finite] - new[finite]).max(initial=0) / size)


def compare_parameters(old: Any, new: Any) -> dict[str, float]:
  """Returns the distance between two models in each of their parts."""
  before, after = dict(_leaves(old, "")), dict(_leaves(new, ""))
  return {
    path[1:]: _distance(before.get(path), after.get(path))
    for path in before | after
    if not path.startswith(_NOT_PARAMETERS)
  }


def _row(name: str, old: pathlib.Path, new: pathlib.Path) -> list[Any]:
  for side, folder in ("revision", old), ("working tree", new):
    if not (folder / f"{name}.ctm").exists():
      return [name, "", "", "", "", "", f"FAILED in the {side}"]
  before, after = (_words(x / f"{name}.ctm") for x in (old, new))
  changed, moved, confidence = compare_words(before, after)
  distances = {}
  if STEPS[name].training:
    models = (storage.load_model(x / f"{name}.model") for x in (old, new))
    distances = compare_parameters(*models)
  parts = [path for path, distance in distances.items() if distance > _TOLERANCE]
  differs = changed or moved or confidence > _TOLERANCE or parts
  return [
    name,
    sum(map(len, before.values())),
    changed,
    moved,
    f"{confidence:.3f}",
    f"{max(distances.values(), default=0):.0e}",
    " ".join(["DIFFERS", *parts[:4]]) if differs else "equal",
  ]


def run(space: common.Workspace, revision: str, names: Sequence[str]) -> None:
  if unknown := set(names) - set(STEPS):
    raise InputError(f"no step {min(unknown)}; choose from {', '.join(STEPS)}")
  work = space.work.resolve() / "equivalence"
  if not (work / "data" / "an4" / "large.arpa").exists():
    _prepare(space.tasks, work / "data")
  checkout = provenance.check_out(revision, work)
  old, new = checkout / "results", work / "results"
  needed = {*names, *(STEPS[name].init for name in names)}
  missing = [x for x in STEPS if x in needed and not (old / f"{x}.ctm").exists()]
  _run_steps(missing, checkout, work, old, old)
  shutil.rmtree(new, ignore_errors=True)
  _run_steps(names, provenance.ROOT, work, old, new)
  rows = [_row(name, old, new) for name in names]
  print(common.table(_HEADER, rows))
  if any(row[-1] != "equal" for row in rows):
    raise SystemExit(1)


if __name__ == "__main__":
  revision = flags.DEFINE_string("revision", "HEAD", "The commit to compare with.")
  steps = flags.DEFINE_list("steps", list(STEPS), "The steps to compare.")
  common.main(lambda space: run(space, revision.value, steps.value))
