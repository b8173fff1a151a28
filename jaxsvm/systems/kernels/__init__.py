"""Generative kernels: segments scored under competing HMMs, and the SVM of a pair."""
