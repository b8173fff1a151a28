"""Score-spaces: fixed-length vectors that a generative model gives to sequences."""

from jaxsvm import aliases
from jaxsvm.scores.augmented import Augmented, AugmentedClassifier, augmented_from_svm
from jaxsvm.scores.first_order import fisher_scores, generative_scores
from jaxsvm.scores.likelihood_training import AugmentedFit, fit_augmented
from jaxsvm.scores.margin import MarginFit, train_margin
from jaxsvm.scores.normaliser import Normaliser, log_density, log_normaliser
from jaxsvm.scores.pairs import (
  Metric,
  fisher_ratios,
  fit_metric,
  select_dimensions,
  whiten,
)
from jaxsvm.scores.second_order import (
  derivative_tensor,
  hessian,
  hessian_vector_product,
)
from jaxsvm.scores.space import BaseModel, ScoreSpace, displace

__getattr__ = aliases.old_attributes(__name__)

__all__ = [
  "Augmented",
  "AugmentedClassifier",
  "AugmentedFit",
  "BaseModel",
  "MarginFit",
  "Metric",
  "Normaliser",
  "ScoreSpace",
  "augmented_from_svm",
  "derivative_tensor",
  "displace",
  "fisher_ratios",
  "fisher_scores",
  "fit_augmented",
  "fit_metric",
  "generative_scores",
  "hessian",
  "hessian_vector_product",
  "log_density",
  "log_normaliser",
  "select_dimensions",
  "train_margin",
  "whiten",
]
