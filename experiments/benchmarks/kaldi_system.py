"""Builds and runs a triphone recogniser with Kaldi's programs, for `kaldi.py`.

The beams, scales and smoothing constants are the usual ones of Kaldi's recipes.
"""

import collections
import math
import os
import pathlib
import shutil
import subprocess
from collections.abc import Container, Iterable, Iterator, Sequence

import numpy as np

from jaxsvm.data.speech import Speech
from jaxsvm.errors import InputError
from jaxsvm.formats import arpa, features, files
from jaxsvm.language.inventory import Lexicon
from jaxsvm.language.ngram import NGram

# One from each of the folders that a build from source has its programs in.
_PROGRAMS = "compile-graph", "gmm-est", "lattice-to-post", "arpa2fst", "fstcompile"
_SCALES = "--transition-scale=1 --self-loop-scale=0.1"
_DECODING_SCALE = "--acoustic-scale=0.083333"
_DECODING = f"{_DECODING_SCALE} --beam=13 --max-active=7000"
_COMPETING = "--acoustic-scale=0.1 --beam=13 --max-active=5000 --lattice-beam=7"
# A phone has a symbol for each place in a word: first, inside, last and alone.
_PLACES, _SILENCE = range(4), 1
# The states that each state leads to.
_PHONE_ARCS = (0, 1), (1, 2), (2, 3)
_SILENCE_ARCS = (0, 1, 2, 3), *[(1, 2, 3, 4)] * 3, (4, 5)
_MONOPHONE_GAUSSIANS, _MONOPHONE_PASSES, _TRIPHONE_PASSES = 1000, 40, 35

Hypotheses = dict[str, list[str]]  # By utterance.


def search_path(folder: str | None) -> str:
  """Returns a PATH that has Kaldi's programs, given their folder or its parent."""
  path = usual = os.environ.get("PATH", os.defpath)
  if folder:
    path = os.pathsep.join(os.path.abspath(f"{folder}/{x}") for x in ("bin", ""))
  if missing := [x for x in _PROGRAMS if not shutil.which(x, path=path)]:
    raise InputError(
      f"Kaldi's {missing[0]} is not in {folder or 'the PATH'}; run `micromamba create "
      '-p DIR -c conda-forge "kaldi=*=cpu*"` and give --kaldi=DIR'
    )
  return path + os.pathsep + usual


def _spaced(items: Iterable[object]) -> str:
  return " ".join(map(str, items))


def _topology(phones: Iterable[int], arcs: Sequence[Sequence[int]]) -> Iterator[str]:
  yield f"<TopologyEntry> <ForPhones> {_spaced(phones)} </ForPhones>"
  for state, targets in enumerate(arcs):
    chances = (0.75, 0.25) if len(targets) == 2 else (0.25,) * 4
    moves = _spaced(f"<Transition> {x} {y}" for x, y in zip(targets, chances))
    yield f"<State> {state} <PdfClass> {state} {moves} </State>"
  yield f"<State> {len(arcs)} </State> </TopologyEntry>"


def _lexicon_arcs(spellings: Sequence[tuple[int, list[int]]]) -> Iterator[str]:
  """Words leave state 1. Half of the time they return through silence, in state 2."""
  half, fresh = math.log(2), 3
  yield from (f"0 1 0 0 {half}", f"0 2 0 0 {half}", f"2 1 {_SILENCE} 0", "1")
  for word, symbols in spellings:
    state, output = 1, word
    for symbol in symbols[:-1]:
      yield f"{state} {fresh} {symbol} {output}"
      state, output, fresh = fresh, 0, fresh + 1
    yield from (f"{state} {end} {symbols[-1]} {output} {half}" for end in (1, 2))


class Kaldi:
  """A recogniser whose files are in one folder. Models are named without `.mdl`."""

  def __init__(self, path: str, folder: pathlib.Path, lexicon: Lexicon) -> None:
    self._path, self.folder, self._lexicon = path, folder, lexicon
    self._words = ["<eps>", *lexicon, "#0", "<s>", "</s>"]

  def run(self, *commands: str) -> str:
    """Runs shell pipelines in the folder, and returns their output."""
    shell = "bash", "-e", "-o", "pipefail", "-c", "\n".join(commands)
    environment = os.environ | {"PATH": self._path}
    with open(log := self.folder / "log", "a") as stream:
      result = subprocess.run(
        shell, cwd=self.folder, env=environment, stdout=subprocess.PIPE, stderr=stream
      )
    if result.returncode:
      raise InputError(f"one of Kaldi's programs failed; see the end of {log}")
    return result.stdout.decode()

  def _write(self, name: str, lines: Iterable[str]) -> None:
    files.write_lines(self.folder / name, lines)

  def write_speech(self, name: str, speech: Speech) -> None:
    """Writes the features and the transcripts, in the order of their ids."""
    speech = sorted(speech, key=lambda x: x.id)
    matrices = ((x.id, np.asarray(x.features)) for x in speech)
    features.write_archive(self.folder / f"{name}.ark", matrices)
    lines = (_spaced([x.id, *map(self._words.index, x.words or ())]) for x in speech)
    self._write(f"{name}.text", lines)

  def write_language(self, language: NGram) -> None:
    """Makes the HMMs' topology, the lexicon's transducer and the LM's."""
    entries = [(x, y) for x, variants in self._lexicon.items() for y in variants]
    names = sorted({phone for _, phones in entries for phone in phones})
    symbols = {x: [2 + 4 * i + y for y in _PLACES] for i, x in enumerate(names)}
    back_off = 2 + 4 * len(names)  # The marks that tell homophones apart follow it.
    counts = collections.Counter(phones for _, phones in entries)
    self._write("marks", (str(back_off + x) for x in range(max(counts.values()) + 1)))
    spellings, seen = [], collections.Counter[Sequence[str]]()
    for word, phones in entries:
      places = [0, *[1] * (len(phones) - 2), 2] if len(phones) > 1 else [3]
      seen[phones] += 1
      mark = [back_off + seen[phones]] * (counts[phones] > 1)
      spelling = [symbols[x][y] for x, y in zip(phones, places)]
      spellings.append((self._words.index(word), spelling + mark))
    loop = f"1 1 {back_off} {self._words.index('#0')}"
    self._write("L.txt", [*_lexicon_arcs(spellings), loop])
    self._write("words", (f"{x} {i}" for i, x in enumerate(self._words)))
    sets = [str(_SILENCE), *map(_spaced, symbols.values())]
    self._write("sets", sets)
    self._write("roots", (f"shared split {x}" for x in sets))
    self._write("places", map(_spaced, zip(*symbols.values())))
    speech = _topology(range(2, back_off), _PHONE_ARCS)
    silence = _topology([_SILENCE], _SILENCE_ARCS)
    self._write("topo", ["<Topology>", *speech, *silence, "</Topology>"])
    arpa.write_arpa(self.folder / "lm.arpa", language)
    self.run(
      "fstcompile L.txt | fstarcsort --sort_type=olabel > L.fst",
      "arpa2fst --disambig-symbol=#0 --read-symbol-table=words lm.arpa G.fst",
    )

  def _compile_transcripts(self, model: str, data: str) -> None:
    self.run(
      f"compile-train-graphs --read-disambig-syms=marks {model}.tree {model}.mdl L.fst "
      f"ark:{data}.text ark:graphs"
    )

  def align(self, model: str, data: str = "train") -> None:
    self.run(
      f"gmm-align-compiled {_SCALES} --acoustic-scale=0.1 --beam=10 --retry-beam=40 "
      f"{model}.mdl ark:graphs ark:{data}.ark ark:ali"
    )

  def estimate(self, old: str, new: str, data: str = "train", flags: str = "") -> None:
    """Re-estimates a model on the latest alignment."""
    self.run(
      f"gmm-acc-stats-ali {old}.mdl ark:{data}.ark ark,s,cs:ali sums",
      f"gmm-est {flags} {old}.mdl sums {new}.mdl",
    )

  def _grow(
    self, model: str, data: str, gaussians: int, passes: int, aligning: Container[int]
  ) -> None:
    """Trains a model, splitting Gaussians in the first three quarters of the passes."""
    first = self.size(model)[1]
    for number in range(passes):
      if number in aligning:
        self.align(model, data)
      count = first + round((gaussians - first) * min(number / (0.75 * passes), 1))
      least = 10 if number else 3  # The frames that a Gaussian needs.
      flags = f"--mix-up={count} --power=0.25 --min-gaussian-occupancy={least}"
      self.estimate(model, model, data, flags)

  def train_monophones(self, data: str, dimension: int) -> None:
    """Makes the model `mono` from a flat start."""
    self.run(
      f"gmm-init-mono --shared-phones=sets --train-feats=ark:{data}.ark topo "
      f"{dimension} mono.mdl mono.tree"
    )
    self._compile_transcripts("mono", data)
    self.run(f"align-equal-compiled ark:graphs ark:{data}.ark ark:ali")
    aligning = {*range(1, 10), *range(10, _MONOPHONE_PASSES, 3)}
    self._grow("mono", data, _MONOPHONE_GAUSSIANS, _MONOPHONE_PASSES, aligning)

  def train_triphones(self, states: int, gaussians: int) -> None:
    """Makes the model `ml` from `mono`, with its graphs for aligning and decoding."""
    self._compile_transcripts("mono", "train")
    self.align("mono")
    self.run(
      f"acc-tree-stats --ci-phones={_SILENCE} mono.mdl ark:train.ark ark:ali contexts",
      "cluster-phones contexts sets clusters",
      "cat clusters places | compile-questions topo - questions",
      # Merging leaves afterwards would leave fewer states than were asked for.
      f"build-tree --max-leaves={states} --cluster-thresh=0 --round-num-leaves=false "
      "contexts roots questions topo ml.tree",
      "gmm-init-model ml.tree contexts topo ml.mdl",
      "convert-ali mono.mdl ml.mdl ml.tree ark:ali ark:converted",
      "mv converted ali",
    )
    self._compile_transcripts("ml", "train")
    self._grow("ml", "train", gaussians, _TRIPHONE_PASSES, aligning=(10, 20, 30))
    self.run(
      f"compile-graph --read-disambig-syms=marks {_SCALES} ml.tree ml.mdl L.fst G.fst "
      "HCLG.fst"
    )

  def size(self, model: str) -> tuple[int, int]:
    """The numbers of tied states and of Gaussians."""
    lines = map(str.split, self.run(f"gmm-info {model}.mdl").splitlines())
    counts = {x[-2]: int(x[-1]) for x in lines}
    return counts["pdfs"], counts["gaussians"]

  def make_training_lattices(self, model: str) -> None:
    """Finds MMI's numerator alignments and denominator lattices."""
    self.align(model)
    self.run(
      f"gmm-latgen-faster {_COMPETING} {model}.mdl HCLG.fst ark:train.ark ark:train.lat"
    )

  def mmi_step(self, old: str, new: str) -> None:
    self.run(
      f"gmm-rescore-lattice {old}.mdl ark:train.lat ark,s,cs:train.ark ark:- "
      "| lattice-to-post --acoustic-scale=0.1 ark:- ark:- "
      "| sum-post --scale1=-1 ark:- 'ark,s,cs:ali-to-post ark:ali ark:- |' ark:- "
      f"| gmm-acc-stats2 {old}.mdl ark:train.ark ark,s,cs:- right wrong",
      f"gmm-est-gaussians-ebw --binary=true --tau=400 {old}.mdl right wrong - "
      f"| gmm-est-weights-ebw --binary=true - right wrong {new}.mdl",
    )

  def decode(self, model: str) -> Hypotheses:
    """Decodes the test speech without lattices."""
    return self._hypotheses(
      f"gmm-decode-faster {_DECODING} {model}.mdl HCLG.fst ark:test.ark ark,t:-"
    )

  def make_test_lattices(self, model: str) -> None:
    self.run(
      f"gmm-latgen-faster {_DECODING} --lattice-beam=6 --allow-partial=true "
      f"{model}.mdl HCLG.fst ark:test.ark ark:test.lat"
    )

  def best_paths(self) -> Hypotheses:
    """Those of the latest test lattices."""
    return self._hypotheses(f"lattice-best-path {_DECODING_SCALE} ark:test.lat ark,t:-")

  def _hypotheses(self, command: str) -> Hypotheses:
    lines = map(str.split, self.run(command).splitlines())
    return {name: [self._words[int(x)] for x in words] for name, *words in lines}
