"""Keeps the module paths of earlier releases working, for programs and for pickles.

Importing an old path gives the module that took its place. Paths are within `jaxsvm`.
"""

import importlib
import importlib.abc
import importlib.machinery
import operator
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

MOVED = {
  "data.buckets": "parallel.buckets",
  "data.cluster": "parallel.cluster",
  "data.digits": "data.benchmarks.digits",
  "data.download": "data.benchmarks.download",
  "data.joining": "data.benchmarks.tasks",
  "data.noisy_corpus": "data.export",
  "data.programs": "parallel.programs",
  "data.runner": "parallel.runner",
  "data.sources": "data.benchmarks.sources",
  "data.tasks": "data.benchmarks.tasks",
  "discriminative.contrast": "discriminative.lattice_pairs",
  "formats.ctm": "formats.transcripts",
  "formats.htk_kinds": "formats.htk_parameters",
  "formats.kaldi": "formats.features",
  "formats.lattice_folder": "formats.slf",
  "formats.mmf_syntax": "formats.mmf",
  "formats.slf_syntax": "formats.slf",
  "language.htk_lexicon": "formats.htk_lexicon",
  "language.htk_names": "formats.htk_lexicon",
  "language.word_networks": "formats.word_networks",
  "report.summaries": "cli.summaries",
  "systems.alignment": "systems.search.alignment",
  "systems.baum_welch": "systems.ml.baum_welch",
  "systems.confusion": "systems.methods.confusion.rescorer",
  "systems.confusion_sets": "systems.methods.confusion.sets",
  "systems.confusion_svm": "systems.methods.confusion.svms",
  "systems.confusion_training": "systems.methods.confusion.training",
  "systems.decoding": "systems.search.decoding",
  "systems.discriminative_training": "systems.methods.discriminative.training",
  "systems.fixed_paths": "systems.methods.discriminative.fixed_paths",
  "systems.htk_export": "systems.htk.exporting",
  "systems.htk_import": "systems.htk.importing",
  "systems.lattice_rules": "systems.search.lattice_rules",
  "systems.log_linear": "systems.methods.structured.rescorer",
  "systems.log_linear_criteria": "systems.methods.structured.criteria",
  "systems.log_linear_training": "systems.methods.structured.training",
  "systems.long_recordings": "systems.search.long_recordings",
  "systems.margin_training": "systems.methods.pairwise.margins",
  "systems.mixtures": "systems.ml.mixtures",
  "systems.pair_problems": "systems.kernels.pair_svms",
  "systems.pairwise": "systems.methods.pairwise.rescorer",
  "systems.pairwise_training": "systems.methods.pairwise.training",
  "systems.segment_examples": "systems.methods.structured.examples",
  "systems.segment_features": "systems.methods.structured.features",
  "systems.segment_lattices": "systems.methods.structured.lattices",
  "systems.speakers": "systems.adaptation.fmllr",
  "systems.training_lattices": "systems.methods.discriminative.lattices",
  "systems.triphones": "systems.ml.triphones",
  "systems.vts": "systems.adaptation.vts",
  "systems.word_scores": "systems.kernels.segment_scores",
}
# The names that an old module had and its successor lacks, as "module:name".
RENAMED = {
  "systems.confusion": {
    "padded": "parallel.buckets:pad_rows",
    "stretches": "systems.methods.confusion.rescorer:segments",
  },
  "systems.confusion_training": {
    "BETAS": "systems.methods.confusion.options:BETAS",
    "DOUBTS": "systems.methods.confusion.options:DOUBTS",
  },
  "systems.discriminative_training": {
    "CRITERIA": "systems.methods.discriminative.options:CRITERIA",
  },
  "systems.log_linear_training": {
    "CRITERIA": "systems.methods.structured.options:CRITERIA",
    "KERNELS": "systems.methods.structured.options:KERNELS",
  },
}


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
  """Answers for the paths in `MOVED`, and for no others."""

  def find_spec(
    self, name: str, path: Any = None, target: Any = None
  ) -> importlib.machinery.ModuleSpec | None:
    package, _, rest = name.partition(".")
    is_moved = package == "jaxsvm" and rest in MOVED
    return importlib.machinery.ModuleSpec(name, self) if is_moved else None

  def exec_module(self, module: ModuleType) -> None:
    path = module.__name__.removeprefix("jaxsvm.")
    successor = _import(MOVED[path])
    for old_name, place in RENAMED.get(path, {}).items():
      home, name = place.split(":")
      setattr(successor, old_name, operator.attrgetter(name)(_import(home)))
    sys.modules[module.__name__] = successor


def _import(path: str) -> ModuleType:
  return importlib.import_module(f"jaxsvm.{path}")


def install() -> None:
  """Lets `import` find the old paths. Python tries every other importer first."""
  if not any(isinstance(finder, _Importer) for finder in sys.meta_path):
    sys.meta_path.append(_Importer())


def moved_submodules(package: str) -> Callable[[str], ModuleType]:
  """A `__getattr__` that gives a package its old modules as attributes."""

  def find(name: str) -> ModuleType:
    path = f"{package.removeprefix('jaxsvm.')}.{name}"
    if path not in MOVED:
      raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return _import(path)

  return find
