"""Readers and writers of file formats. Import each module by name."""

from jaxsvm import aliases

__getattr__ = aliases.old_attributes(__name__)
