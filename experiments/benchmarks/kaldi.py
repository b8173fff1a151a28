"""Times training and decoding beside Kaldi's own programs, on one core.

  micromamba create -p DIR -c conda-forge "kaldi=*=cpu*"
  python -m experiments.benchmarks.kaldi --tasks=tasks --work=work --kaldi=DIR [--quick]

Each side trains cross-word triphones of the same size on four fifths of an4's speakers,
with our features and no adaptation, and decodes the other fifth with its usual beams
and scales. That training and Kaldi's graphs are not timed, and are kept in WORK.
A first call includes our graphs, JAX's compilation and loading Numba's stored code.
"""

import dataclasses
import os
import resource
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from absl import flags, logging

from experiments import common
from experiments.benchmarks import kaldi_system, timing
from experiments.benchmarks.kaldi_system import Hypotheses, Kaldi
from jaxsvm.data import splits
from jaxsvm.data.speech import Recording, load_speech
from jaxsvm.formats.arpa import read_arpa
from jaxsvm.formats.dictionary import read_dictionary
from jaxsvm.frontend import FrontEnd
from jaxsvm.systems import tuning
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.discriminative import training
from jaxsvm.systems.ml import em, train_ml, viterbi
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.plan import MlOptions, Plan
from jaxsvm.systems.search import decoding

_KALDI = flags.DEFINE_string("kaldi", None, "Kaldi's folder; by default, the PATH.")
_PREPARED = flags.DEFINE_bool("prepared", False, "Set for the process that is timed.")
_TASK, _FOLDS, _MMI_ITERATIONS = "an4", 5, 4


class Fold(NamedTuple):
  """Our ML model, the speech that it was trained on, and the speech held out."""

  model: Model
  train: list[Recording]
  test: list[Recording]


class Seconds(NamedTuple):
  """Processor time."""

  ours: float
  kaldi: float
  first_call: float


def _clock() -> float:
  usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
  return sum(x.ru_utime + x.ru_stime for x in usages)


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
  start, result = _clock(), work(*arguments)
  return _clock() - start, result


def _race(
  ours: Callable[[], Any], theirs: Callable[[], Any]
) -> tuple[Seconds, Any, Any]:
  """Runs our work twice and Kaldi's once. Returns the times and the two results."""
  first, _ = _timed(ours)
  (steady, our_result), (peer, their_result) = _timed(ours), _timed(theirs)
  return Seconds(steady, peer, first), our_result, their_result


def _size(model: Model) -> tuple[int, int]:
  return model.pdf_count, int(np.isfinite(model.hmms.gaussians.log_weights).sum())


def prepare(space: common.Workspace, path: str) -> tuple[Fold, Kaldi]:
  """Trains the ML models of both sides, unless they are saved."""
  front_end, source = FrontEnd(normalisation="speaker"), space.tasks / _TASK
  speech = load_speech(space.corpus(_TASK, "all"), front_end)
  train, test = splits.folds(speech, _FOLDS)[0]
  lexicon, language = read_dictionary(source / "an4.dic"), read_arpa(source / "an4.lm")
  # The stages lie with Kaldi's files, so that they are deleted together.
  folder = space.work / ("kaldi-quick" if space.quick else "kaldi")
  stage = dataclasses.replace(space, work=folder).stage
  kaldi = Kaldi(path, folder, lexicon)

  def ours() -> Model:
    options = MlOptions(speaker_adaptive=False, splice=0)
    return train_ml(train, front_end, lexicon, options)

  def theirs() -> tuple[int, int]:
    logging.info("Training Kaldi's models in %s", folder)
    for name, speech in (("train", train), ("test", test), ("some", train[::3])):
      kaldi.write_speech(name, speech)
    kaldi.write_language(language)
    kaldi.train_monophones("some", model.dimension)
    kaldi.train_triphones(*_size(model))
    return kaldi.size("ml")

  # With a plan, as from `jaxsvm train`, triphones are searched in a beam.
  model = stage("ours", ours).replace(language=language, plan=Plan())
  stage("theirs", theirs)
  return Fold(model, train, test), kaldi


def _wers(fold: Fold, ours: list[Decoded], theirs: Hypotheses) -> list[str]:
  """Homophones count as one word, since they tie and either side may choose either."""
  model, words = fold.model, fold.model.inventory.words
  sound = {x: words[y] for x, y in zip(words, training.homophones(model.inventory))}
  said = [x._replace(words=tuple(sound[y] for y in x.words or ())) for x in fold.test]

  def wer(heard: Iterable[Sequence[str]]) -> str:
    errors = tuning.word_errors(said, ([sound[y] for y in x] for x in heard))
    return f"{common.wer(said, errors):.1f} ({errors.sum()})"

  return [
    wer(model.words(x.segments) for x in ours),
    wer(theirs.get(x.id, ()) for x in said),
  ]


def _row(work: str, seconds: Seconds, wers: Sequence[str] = ("", "")) -> list[Any]:
  logging.info("%s: %.2f s, and Kaldi %.2f s", work, seconds.ours, seconds.kaldi)
  ours, kaldi, first_call = seconds
  return [work, ours, kaldi, f"{kaldi / ours:.1f}", first_call, *wers]


def _ml_row(fold: Fold, kaldi: Kaldi) -> list[Any]:
  def ours() -> Model:
    return em.maximise(fold.model, viterbi.expectation(fold.model, fold.train)[0])

  def theirs() -> None:
    kaldi.align("ml")
    kaldi.estimate("ml", "again")

  return _row("Aligning and re-estimating", _race(ours, theirs)[0])


def _decoding_row(fold: Fold, kaldi: Kaldi) -> list[Any]:
  seconds, decoded, theirs = _race(
    lambda: decoding.first_pass(fold.model, fold.test), lambda: kaldi.decode("ml")
  )
  return _row("Decoding", seconds, _wers(fold, decoded, theirs))


def _lattice_row(work: str, fold: Fold, kaldi: Kaldi, name: str) -> list[Any]:
  seconds, decoded, _ = _race(
    lambda: decoding.first_pass(fold.model, fold.test, lattices=True),
    lambda: kaldi.make_test_lattices(name),
  )
  return _row(work, seconds, _wers(fold, decoded, kaldi.best_paths()))


def _mmi_rows(fold: Fold, kaldi: Kaldi) -> list[list[Any]]:
  model, options = fold.model, training.DiscriminativeOptions("mmi")

  def with_lattices() -> training.Trainer:
    trainer = training.Trainer([Part(model, fold.train)], options.training_beam)
    _ = trainer.lattices[0].chunks  # They are made on first use.
    return trainer

  making, trainer, _ = _race(with_lattices, lambda: kaldi.make_training_lattices("ml"))
  rows = [_row("Making MMI's lattices, once", making)]
  gaussians, times = model.hmms.gaussians, np.zeros((2, _MMI_ITERATIONS))
  for i in range(_MMI_ITERATIONS):
    times[0, i], (_, gaussians) = _timed(trainer.step, model, gaussians, options)
    times[1, i], _ = _timed(kaldi.mmi_step, "mmi" if i else "ml", "mmi")
  ours, theirs = times[:, 1:].mean(1)
  rows.append(_row("An iteration of MMI", Seconds(ours, theirs, times[0, 0])))
  trained = model.replace(hmms=model.hmms._replace(gaussians=gaussians))
  work = f"Decoding with lattices, after {_MMI_ITERATIONS} iterations"
  return [*rows, _lattice_row(work, fold._replace(model=trained), kaldi, "mmi")]


def compare(space: common.Workspace, fold: Fold, kaldi: Kaldi) -> None:
  rows = [
    _ml_row(fold, kaldi),
    _decoding_row(fold, kaldi),
    _lattice_row("Decoding with lattices", fold, kaldi, "ml"),
    *_mmi_rows(fold, kaldi),
  ]
  sizes = ("{:,} / {:,}".format(*x) for x in (_size(fold.model), kaldi.size("ml")))
  header = (
    "Work (states / Gaussians: ours {}, Kaldi's {})".format(*sizes),
    *("Ours, s", "Kaldi, s", "Ratio", "Our first call, s"),
    *("Our WER % (errors)", "Kaldi's WER % (errors)"),
  )
  space.report("speed-kaldi", common.table(header, rows))


def run(space: common.Workspace) -> None:
  path = kaldi_system.search_path(_KALDI.value)
  os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
  fold, kaldi = prepare(space, path)
  if _PREPARED.value:
    compare(space, fold, kaldi)
    return
  # A new process has compiled nothing, and all of its threads are on the one core.
  environment = dict(os.environ)
  environment.pop("JAX_COMPILATION_CACHE_DIR", None)
  arguments = [*space.arguments(), f"--kaldi={_KALDI.value or ''}", "--prepared"]
  print(timing.output_of("experiments.benchmarks.kaldi", arguments, environment))


if __name__ == "__main__":
  common.main(run)
