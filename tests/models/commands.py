"""Runs a release's commands on a corpus of tones, and stores all that they write.

To add the models and the outputs of a release, run this file with that release first
on the path:

  PYTHONPATH=RELEASE python tests/models/commands.py

Files that exist are kept: they stand for what users' scripts read.
"""

import contextlib
import io
import itertools
import pathlib
import shutil
import tempfile
import wave

import numpy as np

import jaxsvm
from jaxsvm.cli import main

FOLDER = pathlib.Path(__file__).resolve().parent
RATE = 8000
TONES = {"a": 500, "b": 800, "c": 2600, "-": 0}
WORDS = "ab", "ba", "cab"
ENDINGS = ".txt", ".trn", ".ctm", ".mlf", ".csv", ".tsv", ".TextGrid", "/"
# Enough words that the second release prunes its search.
MORE_WORDS = ["".join(x) for x in itertools.product("abc", repeat=6)][:410]
CONFIG = """\
TARGETKIND = MFCC_0_D
TARGETRATE = 100000
WINDOWSIZE = 250000
NUMCHANS = 12
NUMCEPS = 3
"""
TRIGRAM = """\
\\data\\
ngram 1={count}
ngram 2=2
ngram 3=1

\\1-grams:
-99 <s> -0.2
-0.7 </s>
-0.6 ab -0.3
-0.7 ba -0.1
-0.9 cab
{more}
\\2-grams:
-0.3 <s> ab -0.1
-0.4 ab ba -0.2

\\3-grams:
-0.1 <s> ab ba

\\end\\
"""

_SMALL = "--data=train.csv --htk_config=config --states=2 --mixtures=1 --iterations=1"
_PHONES = f"{_SMALL} --method=ml --lexicon=small.dic --lm=small.arpa"
_LARGE = f"{_SMALL} --method=ml --lexicon=large.dic --lm=large.arpa --notriphones"
# The commands that made each format's models. Each writes the file `model`.
MODELS = {
  1: {
    "words": [f"train --model=model {_SMALL} --epsilon=0.5"],
    "phones": [f"train --model=model {_PHONES}"],
    "large": [f"train --model=model {_LARGE}"],
  },
  2: {
    "words": [f"train --model=model {_SMALL} --epsilon=0.5"],
    "phones": [f"train --model=model {_PHONES} --lexicon=lexiconp.txt"],
    "large": [f"train --model=model {_LARGE}"],
    "projected": [f"train --model=model {_PHONES} --viterbi --splice=2"],
    "imported": [
      "convert --input=words.model --output=htk/",
      "convert --input=htk/hmmdefs --htk_config=features.config --output=model",
    ],
  },
}

_WORDS = "--data=test.csv --model=words.model"
_DECODE = "decode --data=test.csv --model=phones.model"
_ALIGN = "align --data=test.csv --model=phones.model"
_SCORE = "score --ref=test.csv --hyp=hypotheses.txt"
_BOTH = {
  "decode": [f"{_DECODE} --output=out/decoded{x}" for x in ENDINGS[:-1]],
  "decode-lattices": [
    f"{_DECODE} --output=decoded.txt --lattices=out/lattices --beam=0.5"
  ],
  "decode-rule": [
    f"{_DECODE} --output=out/consensus{x} --rule=consensus" for x in (".ctm", ".mlf")
  ],
  "decode-second-pass": [
    f"decode {_WORDS} --output=out/decoded{x}" for x in (".ctm", ".mlf", ".csv")
  ],
  "decode-large": [
    "decode --data=test.csv --model=large.model --output=out/decoded.mlf"
  ],
  "decode-zeros": [
    "decode --data=zeros.csv --model=words.model --output=out/decoded.mlf"
  ],
  "align": [f"{_ALIGN} --output=out/aligned{x}" for x in ENDINGS[:-1]],
  "align-words": [f"align {_WORDS} --output=out/aligned.TextGrid"],
}
# The commands whose outputs are stored for the models of each format.
CASES = {
  1: _BOTH,
  2: _BOTH
  | {
    "decode-projected": [
      "decode --data=test.csv --model=projected.model --output=out/decoded.mlf"
    ],
    "decode-imported": [
      "features --data=test.csv --htk_config=statics.config --output=statics",
      "decode --data=statics --model=imported.model --output=out/decoded.mlf",
    ],
    "align-phones": [
      f"{_ALIGN} --output=out/grids/ --phones=out/phones.ctm --fits=out/fits.tsv",
      f"{_ALIGN} --output=words.ctm --phones=out/phones.mlf --segments=out/segments",
    ],
    "score": [_SCORE, f"{_SCORE} --alignments --confusions=3"],
    "score-json": [f"{_SCORE} --json"],
    "score-baseline-json": [f"{_SCORE} --json --baseline=baseline.txt"],
    "score-confidences-json": ["score --ref=test.csv --hyp=hypotheses.ctm --json"],
    "info": [f"info --model={x}.model" for x in MODELS[2]] + ["info --data=test.csv"],
    "rescore": [
      f"rescore --lattices=one.slf --output=out/best{x} --nbest_output=out/n.tsv"
      for x in ENDINGS
    ],
    "features": ["features --data=test.csv --output=out/features"],
    "convert": [
      *(f"convert --input=hypotheses.ctm --output=out/words{x}" for x in ENDINGS[:-1]),
      "convert --input=test.csv --output=out/corpus.tsv",
      "convert --input=test.csv --output=out/kaldi/",
      "convert --input=small.dic --output=out/lexicon.txt",
      "convert --input=small.arpa --output=out/model.arpa",
      "convert --input=one.slf --output=out/one.slf",
      "convert --input=words.model --output=out/htk/",
    ],
  },
}
TEXTS = {
  "config": CONFIG,
  "statics.config": CONFIG.replace("MFCC_0_D", "MFCC_0"),
  "features.config": "SOURCEKIND = MFCC_0\nTARGETKIND = MFCC_0_D\n",
  "small.dic": "".join(f"{x} {' '.join(x)}\n" for x in WORDS),
  "large.dic": "".join(f"{x} {' '.join(x)}\n" for x in (*WORDS, *MORE_WORDS)),
  "lexiconp.txt": "ab 1.0 a b\nba 1.0 b a\ncab 1.0 c a b\ncab 0.3 c b\n",
  "small.arpa": TRIGRAM.format(count=5, more=""),
  "large.arpa": TRIGRAM.format(
    count=5 + len(MORE_WORDS), more="".join(f"-5 {x}\n" for x in MORE_WORDS)
  ),
  "hypotheses.txt": "s0-test0 ab\ns1-test1 ab cab ba\n",
  "baseline.txt": "s0-test0 ba\ns1-test1 ab\n",
  "hypotheses.ctm": "s0-test0 1 0.05 0.1 ab 0.9\ns1-test1 1 0.1 0.2 ab 0.4\n",
  "one.slf": "N=3 L=3\nI=0 t=0\nI=1 t=0.2\nI=2 t=0.5\nJ=0 S=0 E=1 W=ab a=-1 l=-1\n"
  "J=1 S=0 E=1 W=ba a=-2 l=-1\nJ=2 S=1 E=2 W=cab a=-3 l=-2\n",
}


def _write_corpus(name, transcripts, noise, zeros=0):
  """Writes NAME.csv and its recordings, in which each letter is a tone."""
  random, rows = np.random.RandomState(0), ["path,text,speaker"]
  for index, words in enumerate(transcripts):
    tones = [TONES[x] for x in f"--{''.join(words)}--"]
    hertz = np.repeat(tones, random.randint(320, 400, len(tones)))
    samples = 0.2 * np.sin(2 * np.pi * hertz * np.arange(len(hertz)) / RATE)
    samples = np.pad(samples + noise * random.randn(len(samples)), zeros)
    path = f"s{index % 6}-{name}{index}.wav"
    with wave.open(path, "wb") as audio:
      audio.setparams((1, 2, RATE, 0, "NONE", ""))
      audio.writeframes(np.round(samples * 2**15).astype("<i2").tobytes())
    rows.append(f"{path},{' '.join(words)},s{index % 6}")
  pathlib.Path(f"{name}.csv").write_text("\n".join(rows) + "\n")


def write_inputs(version):
  """Fills the current folder with what the commands read."""
  for name, text in TEXTS.items():
    pathlib.Path(name).write_text(text)
  _write_corpus("test", [("ab", "ba"), ("cab", "ba")], noise=0.05)
  _write_corpus("zeros", [("ba", "ab")], noise=0.05, zeros=640)
  for path in FOLDER.glob(f"v{version}-tones-*.model"):
    shutil.copy(path, path.name.rpartition("-")[2])


def _as_text(path):
  """A text file's content; a binary file's size and header."""
  content = path.read_bytes()
  if b"\0" in content:
    return f"{len(content)} bytes, from {content[:12].hex()}\n"
  return content.decode().replace(str(pathlib.Path.cwd()), ".")


def outputs_of(commands):
  """Runs command lines, and returns what they printed and each file under `out`."""
  shutil.rmtree("out", ignore_errors=True)
  with contextlib.redirect_stdout(io.StringIO()) as printed:
    for command in commands:
      assert main.run(command.split()) == 0, command
  paths = sorted(x for x in pathlib.Path("out").rglob("*") if x.is_file())
  outputs = {x.relative_to("out").as_posix(): _as_text(x) for x in paths}
  return outputs | ({"stdout": printed.getvalue()} if printed.getvalue() else {})


def _add_release(version):
  write_inputs(version)
  sentences = [x for n in (1, 2, 3) for x in itertools.product(WORDS, repeat=n)]
  _write_corpus("train", sentences * 3, noise=0.04)
  for kind, commands in MODELS[version].items():
    if not (path := FOLDER / f"v{version}-tones-{kind}.model").exists():
      outputs_of(commands)
      shutil.move("model", path)
      write_inputs(version)
  if not (path := FOLDER / f"v{version}-outputs.txt").exists():
    sections = [
      f"==> {case} {name} <==\n{text}"
      for case, commands in CASES[version].items()
      for name, text in outputs_of(commands).items()
    ]
    path.write_text("".join(sections))


if __name__ == "__main__":
  with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    _add_release(int(jaxsvm.__version__.split(".")[1]))
