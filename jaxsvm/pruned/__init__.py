"""Beam searches, for graphs and vocabularies too large to search exactly.

Their work depends on the data, which XLA's fixed shapes cannot follow, so Numba
compiles them. The exact searches of `hmm` are their oracles.
"""
