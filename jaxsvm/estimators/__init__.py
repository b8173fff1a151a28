"""scikit-learn estimators for sequences of measurements or of symbols.

For the classifiers and transformers, `X` is any of:

- a list of [time, channel] or [time] arrays, data frames or strings;
- a [case, time, channel] or [case, time] array, padded with NaN, a mask or `lengths`;
- the same with channels first, as aeon has them, given `layout="channels_first"`;
- a data frame indexed by (case, time), or with a series in each cell, as in sktime;
- all the frames in one [frame, channel] array with their `lengths`, as in hmmlearn.

NaN inside a sequence is a missing value. Labels may be anything that `numpy.unique` can
sort, but not fractions that seldom repeat. A sequence with fewer frames than a model
has states is stretched to fit.

`GaussianHMM`, `GMMHMM` and `CategoricalHMM` stand in for those of `hmmlearn.hmm`.
`SequenceLabeller` labels each step of a sequence, and describes its own inputs.
"""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
  raise ImportError("jaxsvm.estimators needs scikit-learn: the `sklearn` extra")

from jaxsvm import aliases
from jaxsvm.estimators.classifiers import HMMClassifier
from jaxsvm.estimators.gaussian_hmms import GMMHMM, GaussianHMM
from jaxsvm.estimators.kernel_classifier import Explanation, GenerativeKernelSVC
from jaxsvm.estimators.labelling.labeller import SequenceLabeller
from jaxsvm.estimators.transformers import MultiscaleTransformer, ScoreSpaceTransformer
from jaxsvm.estimators.unsupervised import CategoricalHMM

__getattr__ = aliases.old_attributes(__name__)

__all__ = [
  "GMMHMM",
  "CategoricalHMM",
  "Explanation",
  "GaussianHMM",
  "GenerativeKernelSVC",
  "HMMClassifier",
  "MultiscaleTransformer",
  "ScoreSpaceTransformer",
  "SequenceLabeller",
]
