"""A Whisper encoder against MFCCs, the margin on top of it, and Whisper itself.

  python -m experiments.encoders --tasks=tasks --work=work [--table=encoders-books]

Every model is trained and run by the command line with default flags, in a process of
its own, so the times are those of whole commands. Whisper needs `whisper_peer`'s tools.
"""

import dataclasses
import os
import pathlib
import subprocess
import sys
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from experiments import common
from jaxsvm.data import splits
from jaxsvm.data.corpus import Utterance, load_audio, read_corpus, write_kaldi_folder
from jaxsvm.formats.transcripts import read_words
from jaxsvm.systems import tuning

ENCODER = "--encoder=openai/whisper-base"
_DRAWS, _FOLDS = 5, 3
# Of each set's mixtures of every test string with every noise and SNR, one in so many.
_STRIDES = {"A": 7, "B": 7, "C": 5}


class Cost(NamedTuple):
  seconds: float  # Of the processor.
  gigabytes: float


def jaxsvm(*arguments: object) -> Cost:
  """Runs a command, and returns what it cost."""
  process = subprocess.Popen([sys.executable, "-m", "jaxsvm", *map(str, arguments)])
  _, status, usage = os.wait4(process.pid, 0)
  process.returncode = os.waitstatus_to_exitcode(status)
  if process.returncode:
    raise subprocess.CalledProcessError(process.returncode, process.args)
  return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9)


def folder(
  space: common.Workspace, name: str, data: Iterable[Utterance]
) -> pathlib.Path:
  """Writes some utterances as a corpus, once."""
  if not (path := space.work / "data" / name).exists():
    write_kaldi_folder(path, list(data))
  return path


def noisy_set(space: common.Workspace, name: str) -> pathlib.Path:
  """A sample of a test set of `strings`, even over its strings, noises and SNRs."""
  if not (pooled := space.work / "data" / f"all-{name}").exists():
    sources = f"--data={space.tasks}/strings/test", f"--noises={space.tasks}/noise"
    jaxsvm("mix", *sources, f"--sets={name}", "--layout=pooled", f"--output={pooled}")
  return folder(space, name, read_corpus(pooled).utterances[:: _STRIDES[name]])
