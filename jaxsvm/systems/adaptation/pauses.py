"""Lets the silence model be the noise itself, as a masked word's states already can.

Under VTS a state that the noise hides becomes the noise's own Gaussian. Silence that
was trained on louder rooms does not, so a long pause would be better explained by a
word. A Gaussian far below any noise mends that, at no cost in decoding.
"""

import jax
import numpy as np

from jaxsvm import frontend
from jaxsvm.language.inventory import PAUSE, Inventory
from jaxsvm.systems.model import Model

_WEIGHT = 0.3
_DEPTH = 10.0  # Below the state's heaviest Gaussian, as a log magnitude: 87 dB.


def pause_phones(inventory: Inventory) -> set[int]:
  return {x for y in inventory.pronunciations if y.word == PAUSE for x in y.phones}


def with_noise_gaussians(model: Model) -> Model:
  """Puts one in place of the lightest Gaussian of each silence state of a VTS model.

  Training without VTS gives it no frames, so it is the lightest again afterwards.
  """
  inventory, gaussians = model.inventory, jax.tree.map(np.array, model.hmms.gaussians)
  if (
    model.vts is None
    or model.cepstral_front_end is None
    or gaussians.means.shape[1] < 2
  ):
    return model
  units = np.unique(inventory.units[:, sorted(pause_phones(inventory))])
  pdfs = np.setdiff1d(inventory.unit_pdfs[units], -1)
  means, variances, log_weights = gaussians
  order = log_weights[pdfs].argsort(1)
  lightest, heaviest = order[:, 0], order[:, -1]
  flat = np.sum(frontend.cepstral_transform(model.cepstral_front_end).matrix, 1)
  statics = means[pdfs, heaviest, : len(flat)] - _DEPTH * flat
  means[pdfs, lightest] = np.pad(statics, ((0, 0), (0, model.dimension - len(flat))))
  variances[pdfs, lightest] = variances[pdfs, heaviest]
  log_weights[pdfs, lightest] = -np.inf
  others = np.logaddexp.reduce(log_weights[pdfs], 1, keepdims=True)
  log_weights[pdfs] += np.log1p(-_WEIGHT) - others
  log_weights[pdfs, lightest] = np.log(_WEIGHT)
  return model.replace(hmms=model.hmms._replace(gaussians=gaussians))
