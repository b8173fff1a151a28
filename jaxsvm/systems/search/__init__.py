"""The first pass: decoding, forced alignment, long recordings and lattices."""
