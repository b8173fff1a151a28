"""Keeps the module paths, names and keywords of earlier releases working.

Programs and pickles use them. Paths are within `jaxsvm`.
"""

import functools
import importlib
import importlib.abc
import importlib.machinery
import operator
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T", bound=Callable[..., Any])

# Each module that has gone, and those that hold its names now, with spaces between.
MOVED = {
  "data.buckets": "parallel.buckets",
  "data.cluster": "parallel.cluster",
  "data.digits": "data.benchmarks.tasks",
  "data.download": "data.benchmarks.download",
  "data.joining": "data.benchmarks.tasks",
  "data.noisy_corpus": "data.export",
  "data.programs": "parallel.programs",
  "data.runner": "parallel.runner",
  "data.sources": "data.benchmarks.sources",
  "data.tasks": "data.benchmarks.tasks",
  "discriminative.contrast": "discriminative.separation",
  "discriminative.frame_selection": "discriminative.criteria",
  "discriminative.lattice_pairs": "discriminative.separation",
  "estimators.examples": "estimators.inputs",
  "estimators.explanations": "estimators.kernel_classifier",
  "estimators.ridge": "estimators.kernel_classifier",
  "estimators.training": "estimators.models",
  "estimators.unsupervised.base": "estimators.unsupervised",
  "estimators.unsupervised.categorical": "estimators.unsupervised",
  "estimators.unsupervised.gaussian": "estimators.gaussian_hmms",
  "estimators.views": "estimators.multiscale",
  "formats.ctm": "formats.transcripts",
  "formats.htk_kinds": "formats.htk_parameters",
  "formats.kaldi": "formats.features",
  "formats.lattice_folder": "formats.slf",
  "formats.mmf_syntax": "formats.mmf",
  "formats.slf_syntax": "formats.slf",
  "frontend.blocks": "frontend.frames frontend.cepstra",
  "frontend.matrices": "frontend.transform frontend.cepstra",
  "frontend.settings": "frontend.cepstra",
  "frontend.trajectories": "frontend.frames frontend.cepstra",
  "hmm.joint": "hmm.model",
  "hmm.mixture": "hmm.model",
  "hmm.reestimation": "hmm.gaussians hmm.embedded",
  "language.grammar": "language.network",
  "language.htk_lexicon": "formats.htk_lexicon",
  "language.htk_names": "formats.htk_lexicon",
  "language.smoothing": "language.ngram",
  "language.word_networks": "formats.word_networks",
  "lattice.alignment": "lattice.confusion",
  "lattice.cutting": "lattice.risk",
  "lattice.packing": "lattice.recursions",
  "noise.clean_speech": "noise.likelihood",
  "noise.level": "noise.initial",
  "noise.mismatch": "noise.compensation",
  "renaming": "aliases",
  "report.alignment": "report.errors",
  "report.confidence_plots": "report.plots",
  "report.summaries": "cli.summaries",
  "scores.classifier": "scores.augmented",
  "scores.higher_order": "scores.second_order",
  "scores.metric": "scores.pairs",
  "structured.bundle": "structured.cutting_plane",
  "structured.derivatives": "structured.segments",
  "structured.likelihoods": "structured.segments",
  "structured.losses": "structured.segments",
  "structured.simplex": "structured.cutting_plane",
  "structured.thinning": "structured.segments",
  "svm.driver": "svm.solvers",
  "svm.dual": "svm.solvers",
  "svm.features": "svm.solvers",
  "svm.gini": "svm.solvers",
  "svm.placement": "svm.matrices",
  "svm.smo": "svm.decomposition",
  "systems.acoustics": "systems.scorer",
  "systems.alignment": "systems.search.alignment",
  "systems.baum_welch": "systems.ml.baum_welch",
  "systems.confidence.spotting": "systems.confidence.rejection",
  "systems.confusion": "systems.methods.confusion.rescorer",
  "systems.confusion_sets": "systems.methods.confusion.sets",
  "systems.confusion_svm": "systems.methods.confusion.training",
  "systems.confusion_training": "systems.methods.confusion.training",
  "systems.copies": "systems.job",
  "systems.decoding": "systems.search.decoding",
  "systems.discriminative_training": "systems.methods.discriminative.training",
  "systems.emissions": "systems.scorer",
  "systems.fixed_paths": "systems.methods.discriminative.arc_scores",
  "systems.htk.exporting": "systems.htk",
  "systems.htk.importing": "systems.htk",
  "systems.htk_export": "systems.htk",
  "systems.htk_import": "systems.htk",
  "systems.lattice_rules": "systems.search.lattice_rules",
  "systems.log_linear": "systems.methods.structured.rescorer",
  "systems.log_linear_criteria": "systems.methods.structured.training",
  "systems.log_linear_training": "systems.methods.structured.training",
  "systems.margin_training": "systems.methods.pairwise.training",
  "systems.methods.confusion.options": "systems.methods.options",
  "systems.methods.confusion.svms": "systems.methods.confusion.training",
  "systems.methods.deep.options": "systems.methods.options",
  "systems.methods.discriminative.options": "systems.methods.options",
  "systems.methods.pairwise.options": "systems.methods.options",
  "systems.methods.structured.criteria": "systems.methods.structured.training",
  "systems.methods.structured.options": "systems.methods.options",
  "systems.mixtures": "systems.ml.mixtures",
  "systems.ml.options": "systems.plan",
  "systems.ml.training": "systems.ml.recipes",
  "systems.pair_problems": "systems.kernels",
  "systems.pairwise": "systems.methods.pairwise.rescorer",
  "systems.pairwise_training": "systems.methods.pairwise.training",
  "systems.recipe": "systems.methods.best",
  "systems.recipe.options": "systems.methods.options",
  "systems.search.training_lattices": "systems.training_lattices",
  "systems.segment_examples": "systems.methods.structured.rescorer",
  "systems.segment_features": "systems.methods.structured.features",
  "systems.segment_lattices": "systems.methods.structured.features",
  "systems.speakers": "systems.adaptation.fmllr",
  "systems.triphones": "systems.ml.triphones",
  "systems.vts": "systems.adaptation.vts",
  "systems.word_scores": "systems.kernels",
  "threads": "batching",
}
# The names that a module had and that are not found so, as "module:name".
RENAMED = {
  "hmm.embedded": {"Wiring": "hmm.embedded:TiedGraph"},
  "systems.confusion": {
    "padded": "parallel.buckets:pad_rows",
    "stretches": "systems.methods.confusion.rescorer:segments",
  },
  "systems.confusion_training": {
    "BETAS": "systems.methods.options:BETAS",
    "DOUBTS": "systems.methods.options:DOUBTS",
  },
  "systems.discriminative_training": {
    "CRITERIA": "systems.methods.options:CRITERIA",
  },
  "systems.log_linear_training": {
    "CRITERIA": "systems.methods.options:STRUCTURED_CRITERIA",
    "KERNELS": "systems.methods.options:STRUCTURED_KERNELS",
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
    """Gives the old module's one successor, or else a module with all its names."""
    path = module.__name__.removeprefix("jaxsvm.")
    homes = [_import(home) for home in MOVED[path].split()]
    if len(homes) == 1 and path not in RENAMED and not _was_package(path):
      sys.modules[module.__name__] = homes[0]
      return
    names = vars(module)
    names["__getattr__"] = old_attributes(module.__name__)
    names.update({name: module.__getattr__(name) for name in RENAMED.get(path, ())})
    for home in homes:
      for name, value in vars(home).items():
        if not name.startswith("__") and f"{path}.{name}" not in MOVED:
          names.setdefault(name, value)


def _import(path: str) -> ModuleType:
  return importlib.import_module(f"jaxsvm.{path}")


def _was_package(path: str) -> bool:
  return any(old.startswith(f"{path}.") for old in MOVED)


def install() -> None:
  """Lets `import` find the old paths. Python tries every other importer first."""
  if not any(isinstance(finder, _Importer) for finder in sys.meta_path):
    sys.meta_path.append(_Importer())


def old_attributes(module: str) -> Callable[[str], Any]:
  """Returns a `__getattr__` that gives a module its old submodules and names."""
  path = module.removeprefix("jaxsvm.")

  def find(name: str) -> Any:
    if place := RENAMED.get(path, {}).get(name):
      home, new_name = place.split(":")
      return operator.attrgetter(new_name)(_import(home))
    if (submodule := f"{module}.{name}".removeprefix("jaxsvm.")) in MOVED:
      return _import(submodule)
    if name == "__path__" and _was_package(path):
      return []  # Python imports submodules only from a module that has this.
    raise AttributeError(f"module {module!r} has no attribute {name!r}")

  return find


def formerly(**old_names: str) -> Callable[[T], T]:
  """Lets a function or a NamedTuple also take the old names, given as new="old"."""
  new_names = {old: new for new, old in old_names.items()}

  def accept(function: Any) -> Any:
    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
      old = {new_names[key]: keywords.pop(key) for key in new_names.keys() & keywords}
      return function(*arguments, **keywords, **old)

    return call

  def decorate(target: Any) -> Any:
    if not isinstance(target, type):
      return accept(target)
    record: Any = target
    record.__new__ = staticmethod(accept(record.__new__))
    record._replace = accept(record._replace)
    for old, new in new_names.items():
      setattr(record, old, property(operator.attrgetter(new)))
    return record

  return decorate
