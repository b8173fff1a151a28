"""The probability that a decoded word is right, and the rejection of unlikely ones.

`calibration` measures each word and gives it a probability, with help from `verifier`,
which compares it with examples. `training` fits both. `rejection` drops words.
"""

from jaxsvm import aliases

__getattr__ = aliases.old_attributes(__name__)
