"""The searches of one pass: decoding, forced alignment, and reading their results."""

from jaxsvm import aliases

__getattr__ = aliases.old_attributes(__name__)
