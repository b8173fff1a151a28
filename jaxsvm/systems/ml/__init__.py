"""Maximum-likelihood training: flat start, Baum-Welch, mixtures and tied triphones."""

from jaxsvm import aliases
from jaxsvm.systems.ml.recipes import flat_start, retrain, train_ml
from jaxsvm.systems.plan import MlOptions
from jaxsvm.systems.vocabulary import check_lexicon

__getattr__ = aliases.old_attributes(__name__)

__all__ = ["MlOptions", "check_lexicon", "flat_start", "retrain", "train_ml"]
