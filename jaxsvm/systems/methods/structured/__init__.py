"""`--method=structured`, `multiclass` and `cml`: a structured SVM rescores lattices."""

from jaxsvm import aliases

__getattr__ = aliases.old_attributes(__name__)
