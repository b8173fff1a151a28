"""Model files, and the checkpoints from which a killed run resumes."""

import contextlib
import dataclasses
import hashlib
import importlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from absl import logging

from jaxsvm.data.encoder import EncoderFrontEnd
from jaxsvm.errors import InputError, naming
from jaxsvm.formats import archive
from jaxsvm.formats.files import StrPath
from jaxsvm.frontend import FrontEnd
from jaxsvm.parallel import runner
from jaxsvm.systems.methods import STORED
from jaxsvm.systems.model import FORMAT_VERSION, Model, stored_model
from jaxsvm.systems.model_checks import check_model

T = TypeVar("T")
VERSION = FORMAT_VERSION
_MODEL = "jaxsvm model"
_CHECKPOINT = "jaxsvm checkpoint"
# All that a file may hold. A class's name and its fields' names are part of the format:
# a new field needs a default, and any other change needs a new version and a migration.
_MODULES = {
  "Affine": "neural.network",
  "Boundaries": "systems.boundaries.placing",
  "Calibration": "systems.confidence.calibration",
  "ConvNet": "neural",
  "Correction": "neural",
  "Encoder": "neural",
  "EncoderFrontEnd": "data.encoder",
  "Expansion": "structured.kernels",
  "FrontEnd": "frontend",
  "Gaussians": "hmm",
  "Graph": "hmm",
  "Hmm": "hmm",
  "HmmSet": "hmm",
  "Inventory": "language.inventory",
  "JointKernel": "structured",
  "Kernel": "svm",
  "Metric": "scores",
  "Mismatch": "noise",
  "MlOptions": "systems.plan",
  "Model": "systems.model",
  "NamedNetwork": "systems.networks",
  "NetworkLayer": "systems.scorer",
  "Plan": "systems.plan",
  "NGram": "language.ngram",
  "PairSvms": "scores.pairs",
  "Pronunciation": "language.inventory",
  "ScoreSpace": "scores",
  "Search": "systems.model",
  "Stack": "systems.stacking",
  "Target": "formats.htk_parameters",
  "Verifier": "systems.confidence.verifier",
} | {name: f"systems.methods.{module}" for name, module in STORED.items()}


def _type_of(name: str) -> Callable[..., Any]:
  """Returns what makes a stored record from its fields."""
  if name == "Model":
    return stored_model
  if name not in _MODULES:
    raise InputError(
      f"holds a {name!r:.40}, which this jaxsvm does not know; upgrade it"
    )
  return getattr(importlib.import_module(f"jaxsvm.{_MODULES[name]}"), name)


def _name_of(kind: type) -> str:
  if kind.__name__ not in _MODULES:
    raise InputError(f"a model file cannot hold a {kind.__name__}")
  return kind.__name__


def can_hold(front_end: object) -> bool:
  """Whether a file can hold a front end, as it cannot one of a user's own."""
  return isinstance(front_end, FrontEnd | EncoderFrontEnd | None)


def _obstacle_to_saving(model: Model) -> str | None:
  """Names a part of the model that only lasts as long as the program."""
  if model.word_network:
    return "a grammar; save the model without it, and give the grammar when decoding"
  if not can_hold(model.front_end):
    return "a front end of your own; save model.replace(front_end=None)"
  if model.emissions is not None:
    return "emissions of your own"
  if model.scorer.generative.layers:
    return (
      "a spotter's filler or an added garbage state; save the model that it was made of"
    )
  if model.correction and type(model.correction.network).__name__ not in _MODULES:
    return "a network of your own, unless `register_network` named it before training"
  return None


def save_model(path: StrPath, model: Model) -> None:
  """Replaces `path` only once the whole model is on disk."""
  if obstacle := _obstacle_to_saving(model):
    raise InputError(f"{path}: a model file cannot hold {obstacle}")
  if runner.is_writer():
    archive.write_archive(path, _MODEL, VERSION, model, _name_of)


def load_model(path: StrPath) -> Model:
  """Reads a model written by this or any earlier release."""
  model = archive.read_archive(path, _MODEL, VERSION, _type_of)
  with naming(path):
    check_model(model, f"{path}: damaged {_MODEL} file")
  return model


def contents(part: Any) -> Any:
  """A model, or any part of one, as nested lists of its values, for `fingerprint`."""
  if dataclasses.is_dataclass(part):
    part = tuple(getattr(part, field.name) for field in dataclasses.fields(part))
  return [contents(item) for item in part] if isinstance(part, tuple) else part


def fingerprint(*parts: Any) -> str:
  """A digest of arrays and of the `repr` of anything else, in nested containers."""
  digest = hashlib.sha256()
  for leaf in jax.tree.leaves(parts):
    is_array = isinstance(leaf, np.ndarray | jax.Array)
    digest.update(np.asarray(leaf).tobytes() if is_array else repr(leaf).encode())
  return digest.hexdigest()


class Checkpoints:
  """The saved stages of one training run. With no folder, nothing is saved.

  A stage holds anything that a model file can, in tuples and dictionaries. It is
  loaded only by a run with the same `key`, a `fingerprint` of the data and options.
  """

  def __init__(
    self, folder: StrPath | None = None, key: str = "", prefix: str = ""
  ) -> None:
    self._folder, self._key, self._prefix = folder, key, prefix

  def within(self, name: str) -> "Checkpoints":
    """Those of one part of the run, whose stages may have the names of another's."""
    return Checkpoints(self._folder, self._key, f"{self._prefix}{name}-")

  def load(self, stage: str) -> Any:
    """What was last saved for this stage, or None."""
    path, state = self._path(stage), None
    if path and runner.is_writer() and os.path.exists(path):
      try:
        key, saved = archive.read_archive(path, _CHECKPOINT, VERSION, _type_of)
      except InputError as error:
        logging.warning("Starting this stage again: %s", error)
      else:
        if key == self._key:
          logging.info("Resuming from %s", path)
          state = saved
    return runner.agreed(state) if path else None

  def save(self, stage: str, state: Any) -> None:
    if (path := self._path(stage)) and runner.is_writer():
      archive.write_archive(path, _CHECKPOINT, VERSION, (self._key, state), _name_of)

  def once(self, stage: str, compute: Callable[[], T]) -> T:
    """The saved result of a stage, or else that of `compute`, which is then saved."""
    if (result := self.load(stage)) is None:
      self.save(stage, result := compute())
    return result

  def clear(self) -> None:
    """Removes the stages, and the folder if nothing else is in it."""
    if self._folder and runner.is_writer() and os.path.isdir(self._folder):
      for entry in os.scandir(self._folder):
        if entry.name.endswith(".checkpoint"):
          os.remove(entry.path)
      with contextlib.suppress(OSError):
        os.rmdir(self._folder)

  def _path(self, stage: str) -> str | None:
    return (
      os.path.join(self._folder, f"{self._prefix}{stage}.checkpoint")
      if self._folder
      else None
    )
