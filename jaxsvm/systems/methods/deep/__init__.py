"""`--method=deep`: a network corrects the HMMs' frame scores, in the first pass."""

STORED: dict[str, str] = {}
