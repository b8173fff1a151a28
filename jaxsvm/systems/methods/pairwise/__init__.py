"""`--method=svm`: one-versus-one SVMs on Fisher vectors relabel each decoded word."""

from jaxsvm import aliases

__getattr__ = aliases.old_attributes(__name__)
