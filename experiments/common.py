"""What the experiment binaries share: their tasks, their saved stages and their tables.

`--tasks` is a folder with a subfolder from `jaxsvm prepare` for each task, and `noise`.
Any corpus in Kaldi's layout can stand in for a task.
"""

import dataclasses
import fnmatch
import functools
import pathlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from absl import app, flags

from experiments import provenance
from jaxsvm import frontend, noise
from jaxsvm.data import mixing, splits
from jaxsvm.data.augmentation import Augmentation
from jaxsvm.data.corpus import Corpus, load_audio, read_corpus
from jaxsvm.data.speech import Recording, Speech, load_speech, usual_rate
from jaxsvm.errors import InputError
from jaxsvm.formats.arpa import read_arpa
from jaxsvm.formats.dictionary import read_dictionary
from jaxsvm.systems import recognition, starting, storage, training, tuning
from jaxsvm.systems.adaptation import vts
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.methods.structured.rescorer import LogLinear
from jaxsvm.systems.ml import MlOptions, train_ml
from jaxsvm.systems.model import Model

T = TypeVar("T")
_QUICK_UTTERANCES = {"train": 60, "train_all": 60, "all": 60}
_QUICK_DEFAULT = 12
_NO_FRAMES = np.empty((0, 0))
# Quick mode's HMMs are so poor that the usual beam would give them huge lattices.
QUICK_BEAM = 3.0
# The papers' systems do not adapt to speakers, so neither do our reproductions.
HMMS = MlOptions(speaker_adaptive=False)
QUICK_HMMS = MlOptions(states=3, mixtures=1, iterations=1, triphones=False)


class Fold(NamedTuple):
  """ML models, the speech that they were trained on, and the speech held out."""

  model: Model
  train: list[Recording]
  test: list[Recording]


@dataclasses.dataclass(frozen=True)
class Workspace:
  """The tasks, and a folder in which finished stages wait for a run to resume.

  If `table` names a report, a paper's binary does the work for that one alone.
  """

  tasks: pathlib.Path
  work: pathlib.Path
  quick: bool = False
  code: str = dataclasses.field(default_factory=provenance.code_digest)
  table: str | None = None
  made: set[str] = dataclasses.field(default_factory=set, compare=False)

  def wants(self, *patterns: str) -> bool:
    """Whether to make any table whose name fits one of some shell patterns."""
    return not self.table or any(fnmatch.fnmatchcase(self.table, x) for x in patterns)

  def arguments(self) -> list[str]:
    """The flags that give another binary this workspace."""
    return [f"--tasks={self.tasks}", f"--work={self.work}", *["--quick"] * self.quick]

  def stage(self, name: str, compute: Callable[[], T]) -> T:
    """Loads a result that the same code saved, or else computes and saves it."""
    key = f"{self.tasks} {self.quick} {self.code}"
    return storage.Checkpoints(self.work / "stages", key).once(name, compute)

  @functools.cache  # noqa: B019
  def corpus(self, task: str, split: str) -> Corpus:
    """A split of a task; in quick mode, only a few of its utterances."""
    corpus = read_corpus(self.tasks / task / split)
    if not self.quick:
      return corpus
    step = max(len(corpus) // _QUICK_UTTERANCES.get(split, _QUICK_DEFAULT), 1)
    return Corpus(corpus.name, corpus.utterances[::step])

  def front_end(self, task: str, style: str = "htk") -> frontend.FrontEnd:
    """The one that `jaxsvm train` would choose."""
    normalisation = "speaker" if self.language(task) else "none"
    rate = usual_rate(self.corpus(task, "train")) or 16000
    return frontend.FrontEnd(rate, style, normalisation=normalisation)

  @functools.cache  # noqa: B019
  def language(self, task: str) -> dict[str, Any]:
    """The `lexicon` and `language` arguments of `train`, from TASK.dic and TASK.lm."""
    stem = self.tasks / task / task
    if not stem.with_suffix(".dic").exists():
      return {}
    lexicon = read_dictionary(stem.with_suffix(".dic"))
    return {"lexicon": lexicon, "language": read_arpa(stem.with_suffix(".lm"))}

  @functools.cache  # noqa: B019
  def speech(self, task: str, split: str, style: str = "htk") -> list[Recording]:
    """The clean features of a split."""
    return load_speech(self.corpus(task, split), self.front_end(task, style))

  def train(
    self, task: str, speech: Speech, method: str = "ml", **arguments: Any
  ) -> Model:
    """`jaxsvm train` with the task's front end, lexicon and language model."""
    if "init" not in arguments:
      arguments = {
        "front_end": self.front_end(task),
        **self.language(task),
        **arguments,
      }
    hmm_options = QUICK_HMMS if self.quick else HMMS
    arguments = {"hmm_options": hmm_options, "calibrate": False, **arguments}
    if method not in ("deep", "best"):  # The papers train on their corpora as they are.
      arguments = {"augmentation": Augmentation(copies=0), **arguments}
    return training.train(speech, method, **arguments)

  def baseline(self, task: str, style: str = "htk") -> Model:
    """The default ML model of the clean training split, tuned on the dev split."""

    def compute() -> Model:
      speech, dev = (self.speech(task, split, style) for split in ("train", "dev"))
      model = self.train(task, speech, dev=dev, front_end=self.front_end(task, style))
      return model.with_search(beam=QUICK_BEAM) if self.quick else model

    return self.stage(f"{task}-{style}-ml", compute)

  def folds(self, task: str) -> list[Fold]:
    """A cross-validation by speaker over `all`, with the baseline's search weights."""
    search, parts = self.baseline(task).search, self.speech(task, "all")

    def model(train: Speech) -> Model:
      language, options = self.language(task), QUICK_HMMS if self.quick else HMMS
      hmms = train_ml(train, self.front_end(task), language.get("lexicon"), options)
      return hmms.replace(language=language.get("language"))

    return [
      Fold(
        self.stage(f"{task}-fold{i}", functools.partial(model, train)).replace(
          search=search
        ),
        train,
        test,
      )
      for i, (train, test) in enumerate(splits.folds(parts, 2 if self.quick else 5))
    ]

  def noisy(
    self,
    task: str,
    split: str,
    conditions: Sequence[mixing.Condition],
    style: str = "htk",
    rounds: int | None = None,
  ) -> list[Recording]:
    """A split mixed with noise. Ids gain the condition's name.

    Each utterance comes once in every condition or, with `rounds`, in that many of
    them, taken in turn.
    """
    front_end, corpus = self.front_end(task, style), self.corpus(task, split)
    noises = mixing.read_noises(self.tasks / "noise", front_end.sample_rate)
    rounds, speech = rounds or len(conditions), []
    for index, utterance in enumerate(corpus):
      samples, rate = load_audio(utterance)
      chosen = [
        conditions[(index * rounds + i) % len(conditions)] for i in range(rounds)
      ]
      mixed = [
        mixing.mix(samples, noises[x.noise], rate, x, utterance.id) for x in chosen
      ]
      for condition, features in zip(chosen, frontend.extract(front_end, mixed)):
        name = f"{utterance.id}@{condition.name}"
        speech.append(Recording(name, features, utterance.words, utterance.speaker))
    return speech

  def adapted(self, name: str, model: Model, speech: Speech) -> list[Recording]:
    """The speech with the noise models that `model` finds in it, saved as a stage."""

    def compute() -> tuple[np.ndarray, ...]:
      return tuple(map(np.stack, zip(*(x.noise for x in vts.adapt(model, speech)))))

    rows = zip(*self.stage(f"{name}-noise", compute))
    return [x._replace(noise=noise.Noise(*row)) for x, row in zip(speech, rows)]

  def report(self, name: str, text: str) -> None:
    """Prints a table, and keeps it for `experiments.tables` to put in the manual."""
    if not self.wants(name):  # It came free with the table that was asked for.
      return
    print(f"\n## {name}\n\n{text}", flush=True)
    report = provenance.Report(text, self.code, self.quick)
    provenance.write_report(self.work, name, report)
    self.made.add(name)


def errors(model: Model, speech: Speech) -> np.ndarray:
  """The word errors of the whole recogniser in each recording."""
  return tuning.decoded_errors(model, speech, recognition.recognise_each(model, speech))


def log_linear_of(model: Model) -> LogLinear:
  assert isinstance(model.rescorer, LogLinear)
  return model.rescorer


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


def job(model: Model, speech: Speech, dev: Speech = ()) -> Job:
  """What a method takes from `jaxsvm train --init --copies=0`, less search tuning."""
  part, no_copies = Part(model, speech), Augmentation(copies=0)
  adapted = Job(part, part, [], augmentation=no_copies).adapted()
  return starting.cross_fitted(adapted, speech, dev)


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
  """A Markdown table, with floats to two decimals."""
  lines = [header, ["---"] * len(header), *rows]
  cells = [
    [f"{x:.2f}" if isinstance(x, float) else str(x) for x in row] for row in lines
  ]
  return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def main(run: Callable[[Workspace], None], tables: Sequence[str] = ()) -> None:
  """Runs an experiment as an absl binary with `--tasks`, `--work` and `--quick`.

  Given the names of its reports, it also has `--table`, to choose one.
  """
  tasks = flags.DEFINE_string("tasks", "tasks", "The folder of prepared tasks.")
  work = flags.DEFINE_string("work", "work", "The folder for stages and results.")
  quick = flags.DEFINE_bool("quick", False, "Try the steps on a little data.")
  if tables:
    only = flags.DEFINE_enum("table", None, tables, "Make this table alone.")

  def start(_: Sequence[str]) -> None:
    folders = pathlib.Path(tasks.value).resolve(), pathlib.Path(work.value)
    space = Workspace(*folders, quick.value, table=only.value if tables else None)
    try:
      run(space)
    except InputError as error:
      raise SystemExit(str(error)) from error
    if space.table and not space.made:
      raise SystemExit(f"The other flags leave out the table {space.table}.")

  app.run(start)
