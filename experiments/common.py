"""What the experiment binaries share: their tasks, their saved stages and their tables.

`--tasks` is a folder with a subfolder from `jaxsvm prepare` for each task, and `noise`.
Any corpus in Kaldi's layout can stand in for a task.
"""

import dataclasses
import fcntl
import functools
import pathlib
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from absl import app, flags

from experiments import provenance
from jaxsvm.data.corpus import Corpus, read_corpus
from jaxsvm.data.speech import Recording, Speech
from jaxsvm.errors import InputError
from jaxsvm.systems import storage, tuning

T = TypeVar("T")
_QUICK_UTTERANCES = {"train": 60, "train_all": 60, "all": 60}
_QUICK_DEFAULT = 12
_NO_FRAMES = np.empty((0, 0))


@dataclasses.dataclass(frozen=True)
class Workspace:
  """The tasks, and a folder in which finished stages wait for a run to resume.

  `module` names the experiment, whose code its stages and reports belong to.
  """

  tasks: pathlib.Path
  work: pathlib.Path
  quick: bool = False
  module: str = __name__

  @property
  def key(self) -> str:
    """Differs between runs that may not share their stages."""
    code = provenance.code_digest(self.module)
    return storage.fingerprint(f"{self.tasks} {self.quick} {code}")[:12]

  def arguments(self) -> list[str]:
    """The flags that give another binary this workspace."""
    return [f"--tasks={self.tasks}", f"--work={self.work}", *["--quick"] * self.quick]

  def stage(self, name: str, compute: Callable[[], T]) -> T:
    """Loads a result that the same code saved, or else computes and saves it.

    If another process is at work on that stage, this one waits for its result.
    """
    (folder := self.work / "stages" / self.key).mkdir(parents=True, exist_ok=True)
    with open(folder / f"{name}.lock", "w") as lock:
      fcntl.flock(lock, fcntl.LOCK_EX)
      return storage.Checkpoints(folder, self.key).once(name, compute)

  @functools.cache  # noqa: B019
  def corpus(self, task: str, split: str) -> Corpus:
    """A split of a task; in quick mode, only a few of its utterances."""
    corpus = read_corpus(self.tasks / task / split)
    if not self.quick:
      return corpus
    step = max(len(corpus) // _QUICK_UTTERANCES.get(split, _QUICK_DEFAULT), 1)
    return Corpus(corpus.name, corpus.utterances[::step])

  def report(self, name: str, text: str) -> None:
    """Prints a table, and keeps it for `experiments.tables` to put in the manual."""
    print(f"\n## {name}\n\n{text}", flush=True)
    report = provenance.Report(text, provenance.code_digest(self.module), self.quick)
    provenance.write_report(self.work, name, report)


def wer(speech: Speech, counts: np.ndarray | float) -> float:
  """In percent."""
  return 100 * float(np.sum(counts)) / sum(len(x.words or ()) for x in speech)


def gain(speech: Speech, baseline: np.ndarray, system: np.ndarray) -> str:
  """`tuning.gain` as text. An utterance and its noisy versions are drawn together."""
  unmixed = [
    Recording(x.id.partition("@")[0], _NO_FRAMES, x.words, x.speaker) for x in speech
  ]
  value, low, high = tuning.gain(unmixed, baseline, system)
  return f"{value:z.0f}% ({low:z.0f} to {high:z.0f})"


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
  """A Markdown table, with floats to two decimals."""
  lines = [header, ["---"] * len(header), *rows]
  cells = [
    [f"{x:.2f}" if isinstance(x, float) else str(x) for x in row] for row in lines
  ]
  return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def main(run: Callable[[Workspace], None]) -> None:
  """Runs an experiment as an absl binary with `--tasks`, `--work` and `--quick`."""
  tasks = flags.DEFINE_string("tasks", "tasks", "The folder of prepared tasks.")
  work = flags.DEFINE_string("work", "work", "The folder for stages and results.")
  quick = flags.DEFINE_bool("quick", False, "Try the steps on a little data.")

  def start(_: Sequence[str]) -> None:
    if not (spec := sys.modules["__main__"].__spec__):
      raise SystemExit("Run this from the checkout, as python -m experiments.NAME.")
    folders = pathlib.Path(tasks.value).resolve(), pathlib.Path(work.value).resolve()
    try:
      run(Workspace(*folders, quick.value, spec.name))
    except InputError as error:
      raise SystemExit(str(error)) from error
    except subprocess.CalledProcessError as error:  # It has given its own reason.
      raise SystemExit(f"This failed: {shlex.join(map(str, error.cmd))}") from error

  app.run(start)
