"""Times the decoding of one short file, with a warm cache, against importing JAX.

  python -m experiments.benchmarks.start_up --tasks=tasks --work=work [--model=FILE]

The model is by default the one that `benchmarks.commands` trains on `words`.
"""

import os
import subprocess
import sys
import tempfile

import numpy as np
from absl import flags

from experiments import common
from experiments.benchmarks import timing
from jaxsvm.data.corpus import load_audio
from jaxsvm.formats.audio import write_audio

_MODEL = flags.DEFINE_string("model", None, "A model of `words`.")
_ROUNDS = 7


def run(space: common.Workspace) -> None:
  model = _MODEL.value or space.work / "commands" / "words"
  with tempfile.TemporaryDirectory() as folder:
    audio = load_audio(space.corpus("words", "test").utterances[0])
    write_audio(f"{folder}/data/one.wav", *audio)
    paths = f"--data={folder}/data", f"--model={model}", f"--output={folder}/words.txt"
    commands = {
      "`import jax`": ["-c", "import jax"],
      "`decode`": ["-m", "jaxsvm", "decode", *paths],
      "`decode --novts --norescore`": [
        "-m",
        "jaxsvm",
        "decode",
        *paths,
        "--novts",
        "--norescore",
      ],
    }
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
    seconds = np.zeros((1 + _ROUNDS, len(commands), 2))
    for row in seconds:
      for totals, arguments in zip(row, commands.values()):
        with timing.timed(totals):
          subprocess.run([sys.executable, *arguments], env=environment, check=True)
  cold, warm = seconds[0, :, 0], np.median(seconds[1:, :, 0], 0)
  header = "Command", "Cold, s", "Warm, s", "Against `import jax`"
  rows = zip(commands, cold.tolist(), warm.tolist(), (warm / warm[0]).tolist())
  space.report("speed-start-up", common.table(header, rows))


if __name__ == "__main__":
  common.main(run)
