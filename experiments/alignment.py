"""How well the English model aligns a long recording.

  python -m experiments.alignment --tasks=tasks --work=work

The test sentences of `books` are joined into one file, which the command line aligns.
"""

import collections
import functools

import numpy as np
import soundfile

from experiments import common
from experiments.commands import jaxsvm
from jaxsvm.data.corpus import load_audio
from jaxsvm.formats import table
from jaxsvm.formats.transcripts import read_transcripts
from jaxsvm.formats.words import first_variant

# The share of the sentences that each transcript lacks.
_TRANSCRIPTS = {"Whole": 0.0, "A tenth of the sentences missing": 0.1}


def cells(space: common.Workspace, missing: float) -> tuple[str, ...]:
  """A word is well placed if its middle lies in its own sentence."""
  corpus, work = space.corpus("books", "test").utterances, space.work
  sounds, rates = zip(*map(load_audio, corpus))
  soundfile.write(work / "long.wav", np.concatenate(sounds), rates[0])
  absent = np.random.default_rng(0).permutation(len(corpus)) < missing * len(corpus)
  said = [(i, x) for i in np.flatnonzero(~absent) for x in corpus[i].words or ()]
  text = " ".join(word for _, word in said)
  table.write_table(work / "long.tsv", ("path", "text"), [("long.wav", text)])
  cost = jaxsvm("align", f"--data={work}/long.tsv", f"--output={work}/long.ctm")
  found = first_variant(read_transcripts(work / "long.ctm")["long"])
  ends = np.cumsum([*map(len, sounds)]) / rates[0]
  places = [(ends.searchsorted((x.start + x.end) / 2), x.word) for x in found]
  inside = (collections.Counter(said) & collections.Counter(places)).total()
  share, minutes = f"{100 * inside / len(said):.2f}%", f"{ends[-1] / 60:.0f}"
  return minutes, share, f"{cost.seconds:.0f}", f"{cost.gigabytes:.1f}"


def run(space: common.Workspace) -> None:
  rows = [
    [name, *space.stage(f"long-{missing}", functools.partial(cells, space, missing))]
    for name, missing in _TRANSCRIPTS.items()
  ]
  header = "Transcript", "Minutes", "Words in their own sentence", "Seconds", "Peak GB"
  space.report("long-alignment", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
