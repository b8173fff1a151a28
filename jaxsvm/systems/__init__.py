"""Whole recognisers: train one, store it, and decode or align with it."""

import importlib
from typing import Any

from jaxsvm import aliases
from jaxsvm.systems.methods import METHODS

# Loaded on first use, so that a command imports only the system that it runs.
_MODULES = {
  "Alignment": "aligner",
  "Decoded": "model",
  "Emissions": "scorer",
  "Heard": "listening",
  "Listener": "listening",
  "MlOptions": "plan",
  "Model": "model",
  "Plan": "plan",
  "align": "search.alignment",
  "english_model": "english",
  "force_align": "aligner",
  "load_model": "storage",
  "recognise": "recognition",
  "register_network": "networks",
  "save_model": "storage",
  "spotter": "confidence.rejection",
  "timed_words": "recognition",
  "train": "training",
  "train_boundaries": "boundaries.training",
  "with_garbage": "vocabulary",
  "with_lexicon": "vocabulary",
} | {method.options: "methods.options" for method in METHODS.values()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
  if name not in _MODULES:
    return aliases.old_attributes(__name__)(name)
  return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
