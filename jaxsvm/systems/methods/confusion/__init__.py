"""`--method=confusion`: SVMs settle the commonest confusions in confusion networks."""

from jaxsvm import aliases

__getattr__ = aliases.old_attributes(__name__)
