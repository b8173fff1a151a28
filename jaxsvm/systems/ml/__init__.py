"""Maximum-likelihood training: flat start, Baum-Welch, mixtures and tied triphones."""

from jaxsvm.systems.ml.training import (
  MlOptions,
  check_lexicon,
  flat_start,
  retrain,
  train_ml,
)

__all__ = ["MlOptions", "check_lexicon", "flat_start", "retrain", "train_ml"]
