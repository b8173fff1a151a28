"""What makes a function a kernel."""

import numpy as np


def assert_mercer(gram):
  """A Gram matrix is symmetric and positive semi-definite, up to float32's rounding."""
  gram = np.asarray(gram, float)
  rounding = 1e-4 * np.abs(gram).max()
  np.testing.assert_allclose(gram, gram.T, rtol=0, atol=rounding)
  assert np.linalg.eigvalsh(gram).min() >= -rounding
