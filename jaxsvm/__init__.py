"""Maximum-margin sequence models in JAX.

Subpackages load on first use, so `import jaxsvm` is quick and changes no setting.
"""

import importlib
from types import ModuleType

from jaxsvm import aliases

aliases.install()

__version__ = "0.3.0"

__all__ = [
  "data",
  "discriminative",
  "errors",
  "estimators",
  "formats",
  "frontend",
  "hmm",
  "language",
  "lattice",
  "neural",
  "noise",
  "parallel",
  "report",
  "scores",
  "structured",
  "svm",
  "systems",
]


def __getattr__(name: str) -> ModuleType:
  if name in __all__:
    return importlib.import_module(f"{__name__}.{name}")
  return aliases.old_attributes(__name__)(name)
