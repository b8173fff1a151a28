"""`--method=mmi`, `mce` and the `sme_` family: discriminative training of the HMMs."""

from jaxsvm import aliases

__getattr__ = aliases.old_attributes(__name__)
