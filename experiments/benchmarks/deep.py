"""Times a training step of `--method=deep` against its matmuls alone, and decoding.

  python -m experiments.benchmarks.deep --tasks=tasks --work=work [--quick]

Both are in processor seconds, on `strings` with the default network for that task.
Decoding starts from features, and includes the estimation of each utterance's noise.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments import common, deep_augmented_models
from experiments.benchmarks import timing
from jaxsvm import neural, systems
from jaxsvm.neural.network import product
from jaxsvm.parallel import programs
from jaxsvm.systems import adaptation
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.deep import training
from jaxsvm.systems.methods.deep.examples import Examples, objective_for
from jaxsvm.systems.methods.deep.training import BATCH, Descent

_ROUNDS, _STEPS = 5, 10


def operands(network: neural.ConvNet, classes: int) -> list[tuple[Any, Any]]:
  """Those of a step's matmuls, each in the layout that runs fastest."""
  shapes, muon = [], []
  for layer in (network.first, *network.blocks, network.last):
    outputs, inputs = layer.weights.shape
    passes = 2 if layer is network.first else 3  # The inputs need no gradient.
    shapes += [(outputs, inputs, BATCH)] * passes
    if layer is not network.last:  # Muon's three iterations.
      muon += [
        (outputs, inputs, outputs),
        (outputs,) * 3,
        (outputs, outputs, inputs),
      ] * 3
  typed = [(x, jnp.bfloat16) for x in shapes]
  typed += [(x, jnp.float32) for x in muon]
  typed += [((classes, classes, 2 * BATCH), jnp.float32)] * 2  # Forward and backward.
  return [(jnp.ones((m, k), x), jnp.ones((k, n), x)) for (m, k, n), x in typed]


def processor_seconds(works: Sequence[Callable[[], Any]], rounds: int) -> np.ndarray:
  """The median for each work, taken in turn and after a first call."""
  seconds = np.zeros((1 + rounds, len(works), 2))
  for row in seconds:
    for totals, work in zip(row, works):
      with timing.timed(totals):
        jax.block_until_ready(work())
  return np.median(seconds[1:, :, 1], 0)


def run(space: common.Workspace) -> None:
  model, options = (
    deep_augmented_models.hmms_of(space, "strings"),
    systems.DeepOptions(),
  )
  speech = space.speech("strings", "dev")
  part = Part(model, space.speech("strings", "train"))
  _, width = training.steps_and_width(part, 0, options)
  with contextlib.closing(Examples(model, adaptation.adapt(model, speech))) as examples:
    encoder, pdfs = examples.encoder, model.pdf_count
    network: Any = neural.conv_net(jax.random.key(0), encoder.input_size, pdfs, width)
    objective = objective_for(encoder, examples.excerpts, options)
    descent = Descent(network, objective, 1000, options.learning_rate)
    batches = examples.batches(examples.excerpts, BATCH, np.random.default_rng(0))
    matmuls = programs.compiled(lambda pairs: [product(*pair) for pair in pairs])
    pairs = operands(network, len(encoder.gains))
    works = (
      lambda: [descent.step(next(batches)) for _ in range(_STEPS)],
      lambda: [jax.block_until_ready(matmuls(pairs))[0] for _ in range(_STEPS)],
    )
    step, alone = 1000 * processor_seconds(works, _ROUNDS) / _STEPS
  deep = model.replace(correction=neural.Correction(descent.network, encoder, 0.4))
  decoders = [functools.partial(systems.recognise, x, speech) for x in (model, deep)]
  duration = sum(len(x.features) for x in speech) * model.frame_seconds
  plain, corrected = duration / processor_seconds(decoders, 1)
  rows = [
    ["A training step, ms", f"{step:.1f}"],
    ["Its matmuls alone, ms", f"{alone:.1f}"],
    ["Ratio", f"{step / alone:.2f}"],
    ["Decoding with VTS, times real time", round(plain)],
    ["Decoding with VTS and the network, times real time", round(corrected)],
  ]
  space.report("speed-deep", common.table(["Work", "Processor time"], rows))


if __name__ == "__main__":
  common.main(run)
