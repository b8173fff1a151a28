"""The errors of aligned boundaries on labelled speech, beside other aligners'.

  python -m experiments.boundaries --labelled=DIR --work=work [--mfa=PREFIX/bin/mfa]

DIR has `words.dic`, and in `corpus` a folder for each speaker, with recordings and
their TextGrids. Every aligner runs with default flags, on a copy that has the words
without their times. `--mfa` is the Montreal Forced Aligner, from conda-forge.
"""

import functools
import os
import pathlib
import shutil
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import soundfile
from absl import flags

from experiments import common
from experiments.commands import jaxsvm, timed
from jaxsvm import systems
from jaxsvm.data import splits
from jaxsvm.data.corpus import Corpus, read_corpus
from jaxsvm.data.references import labelled_phones
from jaxsvm.data.speech import load_speech, total_frames
from jaxsvm.formats import textgrid
from jaxsvm.formats.words import TimedWord
from jaxsvm.report.boundaries import edge_errors, summary

_LABELLED = flags.DEFINE_string("labelled", None, "The labelled speech.", required=True)
_MFA = flags.DEFINE_string("mfa", None, "The path of the Montreal aligner's command.")
_FOLDS = 4
_HEADER = "Words: mean ms", "Phones: mean ms", "Within 10 ms", "Within 20 ms"

# The words and the phones of each recording.
Grids = dict[str, Sequence[Sequence[TimedWord]]]


def read_grids(folder: pathlib.Path) -> Grids:
  return {
    path.stem: [x.intervals for x in textgrid.parse_tiers(path.read_text(), path)[:2]]
    for path in folder.rglob("*.TextGrid")
  }


def cells(true: Grids, found: Grids) -> list[str]:
  words, phones = (
    summary(np.concatenate([edge_errors(true[x][i], found[x][i]) for x in found]))
    for i in (0, 1)
  )
  means = [f"{x.mean_ms:.1f}" for x in (words, phones)]
  return [*means, f"{phones.within_10_ms:.1f}%", f"{phones.within_20_ms:.1f}%"]


def without_times(corpus: Corpus, folder: pathlib.Path) -> pathlib.Path:
  for x in corpus:
    (folder / x.speaker).mkdir(parents=True, exist_ok=True)
    copy = pathlib.Path(shutil.copy(x.path, folder / x.speaker))
    copy.with_suffix(".lab").write_text(" ".join(x.words or ()))
  return folder


def montreal(data: pathlib.Path, lexicon: pathlib.Path, output: pathlib.Path) -> None:
  """Trains and aligns."""
  home = output.with_name("mfa-home")
  path = f"{pathlib.Path(_MFA.value or '').parent}{os.pathsep}{os.environ['PATH']}"
  words = shutil.copy(lexicon, output.with_name("words.dict"))
  command = [_MFA.value, "train", data, words, home / "model.zip", "--clean", "-j", 1]
  settings = os.environ | {"PATH": path, "MFA_ROOT_DIR": str(home)}
  timed(*command, "--output_directory", output, env=settings)


def pocketsphinx(corpus: Corpus) -> Grids:
  """Aligns the words, and then the phones, with its own English model."""
  import pocketsphinx

  grids = Grids()
  decoder = pocketsphinx.Decoder(lm=None, bestpath=False, loglevel="FATAL")

  def hear(samples: bytes) -> None:
    decoder.start_utt()
    decoder.process_raw(samples, full_utt=True)
    decoder.end_utt()

  def tier(items: Iterable[pocketsphinx.AlignmentEntry]) -> list[TimedWord]:
    """Its times get the correction that ours have, to midway between two frames."""
    spans = ((x.name.partition("(")[0], x.start, x.start + x.duration) for x in items)
    return [TimedWord(x, a / 100 + 0.0078, b / 100 + 0.0078) for x, a, b in spans]

  for x in corpus:
    if all(map(decoder.lookup_word, x.words or ())):
      samples = soundfile.read(x.path, dtype="int16")[0].tobytes()
      decoder.set_align_text(" ".join(x.words or ()))
      hear(samples)
      decoder.set_alignment()
      hear(samples)
      found = decoder.get_alignment()
      grids[x.path.stem] = tier(found.words()), tier(found.phones())
  return grids


def curve(corpus: Corpus, true: Grids) -> list[list[str]]:
  """Trains on more and more of some speakers' labels, and aligns the other speakers."""
  model, phones, rows = systems.english_model(), labelled_phones(corpus), []
  speech = load_speech(corpus, model.front_end)
  stems = {x.id: x.path.stem for x in corpus}
  for step in (6, 1):
    found, minutes = Grids(), []
    for train, test in splits.folds(speech, _FOLDS):
      train = splits.one_in(train, step)
      minutes.append(total_frames(train) * model.frame_seconds / 60)
      aligned = systems.force_align(
        systems.train_boundaries(model, train, phones), test
      )
      found |= {stems[x.id]: (y.words, y.phones) for x, y in zip(test, aligned)}
    title = f"jaxsvm, after {np.mean(minutes):.1f} minutes of labels"
    rows.append([title, *cells(true, found)])
  return rows


def run(space: common.Workspace) -> None:
  source, work = pathlib.Path(_LABELLED.value), space.work / "boundaries"
  corpus, lexicon = read_corpus(source / "corpus"), source / "words.dic"
  true, data = read_grids(source / "corpus"), without_times(corpus, work / "corpus")

  def self_trained(output: pathlib.Path) -> None:
    arguments = f"--data={data}", f"--model={work}/self.model"
    jaxsvm("train", *arguments, "--method=ml", f"--lexicon={lexicon}")
    jaxsvm("align", *arguments, f"--output={output}/")

  aligners: dict[str, Callable[[pathlib.Path], object]] = {
    "Montreal Forced Aligner, self-trained": lambda x: montreal(data, lexicon, x),
    "jaxsvm, self-trained": self_trained,
    "jaxsvm's English model": lambda x: jaxsvm(
      "align", f"--data={data}", f"--output={x}/"
    ),
  }

  def measure(name: str) -> tuple[str, ...]:
    aligners[name](output := work / str([*aligners].index(name)))
    return name, *cells(true, read_grids(output))

  rows: list[Sequence[str]] = [
    ["PocketSphinx's English model", *cells(true, pocketsphinx(corpus))]
  ]
  for number, name in list(enumerate(aligners))[not _MFA.value :]:
    rows.append(space.stage(f"aligner-{number}", functools.partial(measure, name)))
  rows += space.stage("boundary-curve", lambda: curve(corpus, true))
  space.report("boundaries", common.table(("Aligner", *_HEADER), rows))


if __name__ == "__main__":
  common.main(run)
