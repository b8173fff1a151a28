"""Unsupervised HMMs with the parameters, methods and attributes of `hmmlearn.hmm`."""
