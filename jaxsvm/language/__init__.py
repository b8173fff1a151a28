"""Lexicons, n-gram language models and the graphs built from them."""

from jaxsvm import aliases

__getattr__ = aliases.old_attributes(__name__)
