"""`--method=deep`: a network corrects the HMMs' frame scores, in the first pass."""

from jaxsvm import aliases

__getattr__ = aliases.old_attributes(__name__)
