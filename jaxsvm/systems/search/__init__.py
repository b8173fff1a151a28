"""The searches of one pass: decoding, forced alignment, and reading their results."""
