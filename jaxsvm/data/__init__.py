"""Corpora and passes over them. Import each module by name."""

from jaxsvm import aliases

__getattr__ = aliases.moved_submodules(__name__)
