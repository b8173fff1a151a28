"""The sequence labeller: its inputs, its kernels, its criteria and the estimator."""
