"""Rejection of unknown words, keyword spotting, and the calibration of confidences.

  python -m experiments.confidences --tasks=tasks --work=work [--parts=calibration]

The last also draws WORK/reliability.png.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.figure import Figure

from experiments import alignment, common
from jaxsvm import frontend, systems
from jaxsvm.data import mixing
from jaxsvm.data.corpus import Corpus
from jaxsvm.data.speech import Recording, Speech, load_speech
from jaxsvm.formats.words import TimedWord
from jaxsvm.report import confidences, plots, scoring
from jaxsvm.systems import adaptation, recognition
from jaxsvm.systems.confidence import training
from jaxsvm.systems.job import Job, Part
from jaxsvm.systems.model import Decoded, Model
from jaxsvm.systems.search import lattice_rules

Words = tuple[str, ...]

# The method was developed on the first five words, and never met the other four.
COMMANDS = "up", "down", "left", "right", "go"
_OTHER_FIVES = (
  ("zero", "one", "five", "eight", "up"),
  ("down", "eight", "go", "left", "one"),
)
_CLIPS_OF_A_NOISE = 12
_SENTENCES = 30


def _only(speech: Speech, words: Words) -> list[Recording]:
  return [x for x in speech if set(x.words or ()) <= set(words)]


def _sentences(space: common.Workspace, split: str) -> Speech:
  """Read speech without any of the nine words, at the commands' sample rate."""
  nine = {x for y in space.corpus("words", "train") for x in y.words or ()}
  kept = [x for x in space.corpus("books", split) if not nine & set(x.words or ())]
  sample = kept[:: len(kept) // _SENTENCES + 1]
  return load_speech(Corpus("books", tuple(sample)), space.front_end("words"))


def five_words(
  space: common.Workspace, words: Words, method: str = "ml", other: bool = False
) -> Model:
  def train() -> Model:
    return space.train(
      "words",
      _only(space.speech("words", "train"), words),
      method,
      calibrate=True,
      other_speech=_sentences(space, "dev") if other else (),
    )

  return space.stage(f"five-{'-'.join(words)}-{method}-{other}", train)


def _noise_clips(space: common.Workspace) -> list[Recording]:
  """Seconds from the test half of each noise, at -56 to -20 dB of full scale."""
  front_end, random = space.front_end("words"), np.random.default_rng(0)
  rate = front_end.sample_rate
  clips = [
    noise[start : start + rate] * 10 ** random.uniform(-1.5, 0.3)
    for noise in mixing.read_noises(space.tasks / "noise", rate).values()
    for start in random.integers(len(noise) // 2, len(noise) - rate, _CLIPS_OF_A_NOISE)
  ]
  features = frontend.extract(front_end, clips)
  return [Recording(f"noise{i}", x, ("noise",)) for i, x in enumerate(features)]


def _posteriors(decoded: Decoded) -> list[TimedWord]:
  rule = lattice_rules.Rule()
  return lattice_rules.transcribe(decoded.lattice, rule) if decoded.lattice else []


def _rejection_row(name: str, model: Model, adapted: Speech) -> list[str]:
  known = np.array([set(x.words or ()) <= set(model.inventory.words) for x in adapted])

  def values(rows: Iterable[Sequence[TimedWord]]) -> np.ndarray:
    return np.array([row[0].confidence if row else 0 for row in rows])

  def ours(model: Model) -> tuple[list[Decoded], np.ndarray]:
    decoded = recognition.recognise(model, adapted, lattices=True, confidences=True)
    return decoded, values(recognition.timed_words(model, x.segments) for x in decoded)

  decoded, fitted = ours(model)
  systems = values(map(_posteriors, decoded)), ours(model.replace(calibration=None))[1]
  areas = (
    confidences.detection(confidences.Judged(x, known)).area for x in (*systems, fitted)
  )
  kept = (np.mean(fitted[rows] >= 0.5) for rows in (known, ~known))
  return [name, *(f"{x:.3f}" for x in areas), *(f"{100 * x:.0f}%" for x in kept)]


def rejection(space: common.Workspace) -> None:
  clean, noises = space.speech("words", "test"), _noise_clips(space)
  conditions = [x for x in mixing.TEST_SETS["B"] if x.snr == 10]
  noisy = space.noisy("words", "test", conditions, rounds=1)
  first = five_words(space, COMMANDS)
  adapted = adaptation.adapt(first, [*clean, *noises])
  rows = [
    _rejection_row(", ".join(COMMANDS), first, adapted),
    _rejection_row(
      "... with `--other_speech`", five_words(space, COMMANDS, other=True), adapted
    ),
  ]
  others = [("... with `--method=svm`", five_words(space, COMMANDS, "svm"), clean)]
  others.append(("... in noise at 10 dB", first, noisy))
  others += [(", ".join(x), five_words(space, x), clean) for x in _OTHER_FIVES]
  for name, model, speech in others:
    rows.append(
      _rejection_row(name, model, adaptation.adapt(model, [*speech, *noises]))
    )
  header = "Known words", "Lattice posterior", "Uncalibrated", "Calibrated"
  space.report("rejection", common.table((*header, "Known kept", "Others kept"), rows))


def keyword_spotting(space: common.Workspace) -> None:
  strings, books, rows = space.speech("strings", "test"), _sentences(space, "test"), []
  minutes = sum(len(x.features) for x in books) / 6000
  references = {x.id: x.words or () for x in strings}
  for name, other in ("The five commands", False), ("... with `--other_speech`", True):
    model = systems.spotter(five_words(space, COMMANDS, other=other))
    decoded = recognition.recognise(model, [*strings, *books], reject=0.5)
    found = [model.words(x.segments) for x in decoded]
    scores = scoring.score(references, dict(zip(references, found)), keywords=COMMANDS)
    total = scoring.summary(scores)
    hits = total["words"] - total["substitutions"] - total["deletions"]
    alarms = total["substitutions"] + total["insertions"]
    in_books = sum(map(len, found[len(strings) :]))
    shares = hits / total["words"], hits / max(hits + alarms, 1)
    rows.append(
      [name, *(f"{100 * x:.0f}%" for x in shares), f"{in_books} in {minutes:.0f} min"]
    )
  header = "Model", "Recall", "Precision", "False alarms in `books`"
  space.report("spotting", common.table(header, rows))


def _calibrated(space: common.Workspace, task: str) -> tuple[Model, Speech]:
  """The task's ML model with its calibration, and its test speech."""
  model = alignment.ml_model(space, task)
  dev, test = (
    load_speech(space.corpus(task, x), model.front_end) for x in ("dev", "test")
  )
  # A large vocabulary has no verifier, and so no use for its training speech.
  part = Part(model, dev if model.is_pruned else space.speech(task, "train"))
  return training.calibrated(model, Job(part, part, dev), part.speech), test


def calibration(space: common.Workspace) -> None:
  rows, axes = [], Figure((8, 4), layout="constrained").subplots(1, 2)
  for task, ax in zip(("an4", "books"), axes):
    model, test = _calibrated(space, task)
    decoded = recognition.recognise(model, test, lattices=True, confidences=True)
    hypotheses = {
      "Lattice posterior": map(_posteriors, decoded),
      "Confidence": (recognition.timed_words(model, x.segments) for x in decoded),
    }
    references, judged = {x.id: x.words or () for x in test}, {}
    for name, words in hypotheses.items():
      result = scoring.score(references, dict(zip(references, words))).judged
      assert result is not None
      # Posteriors get the limits of confidences, or one sure error would sink them.
      judged[name] = result._replace(confidences=result.confidences.clip(1e-3, 0.999))
      quality = confidences.summary(judged[name])
      counts = len(result.right), int((~result.right).sum())
      rows.append(
        [f"`{task}`", *counts, name, *(f"{quality[x]:.3f}" for x in ("nce", "auc"))]
      )
    plots.reliability_diagram(judged, ax).set_title(task)
  plots.save(axes[0], space.work / "reliability.png")
  header = "Task", "Words", "Wrong", "Measure", "NCE", "Area under the ROC curve"
  space.report("calibration", common.table(header, rows))


PARTS = {x.__name__: x for x in (rejection, keyword_spotting, calibration)}

if __name__ == "__main__":
  alignment.define_flags(PARTS)
  common.main(lambda space: alignment.run_parts(space, PARTS))
