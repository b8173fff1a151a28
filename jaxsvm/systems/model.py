"""A trained recogniser: all that decoding needs."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxsvm.data.speech import Speech
from jaxsvm.formats import htk_parameters, slf, word_networks
from jaxsvm.frontend import FrontEnd
from jaxsvm.hmm import HmmSet
from jaxsvm.language import grammar as grammars
from jaxsvm.language.inventory import Inventory
from jaxsvm.language.network import WordNetwork
from jaxsvm.language.ngram import NGram
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import Lattice
from jaxsvm.neural import Correction
from jaxsvm.noise import Mismatch

if TYPE_CHECKING:
  from jaxsvm.systems.confidence.calibration import Calibration
  from jaxsvm.systems.emissions import Emissions

# The frame period that is assumed for features that came from files.
DEFAULT_FRAME_SECONDS = 0.01
DISCRIMINATIVE_CURVE = "discriminative objective"
# The pronunciations up to which a search is exact unasked: connected, and isolated.
_MOST_EXACT = 400, 5000


@dataclasses.dataclass(frozen=True)
class Search:
  """How the decoder weighs and limits hypotheses.

  Attributes:
    isolated: Whether every utterance is exactly one word.
    language_scale: The weight of the language model. Its inverse scales the acoustic
      scores when posteriors are formed.
    word_penalty: The insertion penalty: added to the log-likelihood for each word.
    beam: Lattices keep paths this close to the best, after dividing by the scale.
    exact: Whether nothing is pruned; by default, for up to 400 pronunciations.
    search_beam: A pruned search keeps paths this close to the best, in the same units.
    max_active: It tightens that beam to keep about this many phones alive.
    arcs_per_frame: And the lattice's, to keep at most about this many arcs.
  """

  isolated: bool = False
  language_scale: float = 15.0
  word_penalty: float = 0.0
  beam: float = 10.0
  exact: bool | None = None
  search_beam: float = 13.0
  max_active: int = 3000
  arcs_per_frame: float = 4.0


class Decoded(NamedTuple):
  """The best words and pauses of an utterance, and its lattice if one was asked for."""

  segments: list[Segment]
  lattice: Lattice | None = None


class Rescorer(Protocol):
  """A second pass that revises what the HMMs, or the pass before it, decoded."""

  @property
  def needs_lattices(self) -> bool: ...

  def fits(self, model: "Model") -> bool:
    """Whether its parts agree with each other and the model, as a file's may not."""

  def rescore(
    self, model: "Model", speech: Speech, decoded: Sequence[Decoded]
  ) -> list[Decoded]: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
  """HMMs, with what comes before them and what comes after.

  Attributes:
    inventory: The words, their pronunciations and the tying of states.
    hmms: The parameters, as NumPy arrays.
    variance_floor: The least variance that training may give each dimension.
    front_end: How audio becomes features; None if the model takes feature files.
    language: The n-gram model; None if all words are equally likely.
    search: The decoder's tuned weights.
    vts: The mismatch function, if the HMMs are compensated to each utterance's noise.
    rescorer: The second pass, if there is one; a `Stack` if there are several.
    method: The last training method applied.
    speakers: Those that the HMMs were trained on, and so cannot fairly be tuned on.
    curves: For each named quantity, its value at each iteration of training.
    speaker_adaptive: Whether the features get an fMLLR transform for each speaker.
    calibration: Gives words their confidences; without it, usual weights do.
    speech_level: That of the training speech, against which VTS guesses a gain.
    vts_by_default: Whether VTS is on unasked, so that training takes speech as clean.
    word_network: What `with_word_network` set. Model files cannot hold one.
    emissions: What `with_emissions` set. Model files cannot hold them either.
    feature_kind: What HTK feature files are converted to, if there is no front end.
    verbatim: Whether transcripts are taken as they stand, punctuation and all.
    correction: The network that corrects the Gaussians' scores in a deep model.
    projection: Takes the statics of spliced frames to the Gaussians' features, as the
      first step of adaptation.
  """

  inventory: Inventory
  hmms: HmmSet
  variance_floor: Float[np.ndarray, " dim"]
  front_end: FrontEnd | None = None
  language: NGram | None = None
  search: Search = Search()
  vts: Mismatch | None = None
  rescorer: Rescorer | None = None
  method: str = "ml"
  speakers: tuple[str, ...] = ()
  curves: dict[str, tuple[float, ...]] = dataclasses.field(default_factory=dict)
  speaker_adaptive: bool = False
  word_network: grammars.Grammar | None = None
  emissions: "Emissions | None" = None
  speech_level: float | None = None
  vts_by_default: bool = False
  correction: Correction | None = None
  verbatim: bool = True
  feature_kind: htk_parameters.Target | None = None
  projection: Float[np.ndarray, "splice static dim"] | None = None
  calibration: "Calibration | None" = None

  def __setstate__(self, state: dict[str, Any]) -> None:
    """Drops a pickle's cached network, which an earlier release built differently."""
    vars(self).update({name: x for name, x in state.items() if name != "network"})

  def replace(self, **changes: Any) -> "Model":
    """A copy with some fields changed."""
    return dataclasses.replace(self, **changes)

  @property
  def dimension(self) -> int:
    return self.hmms.gaussians.means.shape[-1]

  @property
  def frame_seconds(self) -> float:
    return self.front_end.frame_seconds if self.front_end else DEFAULT_FRAME_SECONDS

  @property
  def is_discriminative(self) -> bool:
    """Whether its first pass was last trained by anything other than ML."""
    if self.correction:
      return True
    return self.method != "ml" and DISCRIMINATIVE_CURVE in self.curves

  @property
  def pdf_count(self) -> int:
    """How many tied states there are: the columns that `Emissions` must give."""
    return len(self.hmms.gaussians.means)

  @property
  def is_pruned(self) -> bool:
    """Whether the first pass is a beam search. That of a grammar never is."""
    if self.word_network:
      return False
    is_large = len(self.inventory.pronunciations) > _MOST_EXACT[self.search.isolated]
    return is_large if self.search.exact is None else not self.search.exact

  @property
  def grammar(self) -> grammars.Grammar:
    """That of the exact search: the LM's first two orders, or its stand-in."""
    isolated = self.search.isolated
    return self.word_network or _grammar(self.inventory, self.language, isolated)

  @functools.cached_property
  def network(self) -> WordNetwork:
    """The exact search's network, built once for each vocabulary and grammar."""
    if self.word_network:
      return WordNetwork(self.inventory, self.word_network)
    return _network(self.inventory, self.language, self.search.isolated)

  def with_search(self, **changes: Any) -> "Model":
    """A copy with some fields of `search` changed."""
    return self.replace(search=dataclasses.replace(self.search, **changes))

  def with_word_network(self, network: slf.WordNetwork, exact: bool = False) -> "Model":
    """A copy for decoding that keeps to a network, with no n-gram or second pass.

    With `exact`, there are no pauses but those that the network has.
    """
    fixed = word_networks.grammar_of(network, self.inventory, exact)
    return self.replace(word_network=fixed, language=None, rescorer=None)

  def with_emissions(self, emissions: "Emissions") -> "Model":
    """A copy for decoding with your own scores, without adaptation or second pass."""
    plain = self.replace(vts=None, speaker_adaptive=False, rescorer=None)
    return plain.replace(emissions=emissions, correction=None, projection=None)

  def words(self, segments: Sequence[Segment]) -> tuple[str, ...]:
    """The words of some segments, without the pauses."""
    return tuple(self.inventory.words[x.word] for x in segments if x.word >= 0)


@functools.lru_cache(maxsize=4)
def _grammar(
  inventory: Inventory, language: NGram | None, isolated: bool
) -> grammars.Grammar:
  size = len(inventory.words)
  if language is None:
    return (grammars.one_word if isolated else grammars.word_loop)(size)
  full = grammars.from_bigram(language.bigram(inventory.words))
  if not isolated:
    return full
  prior = full.scores(full.state[-1], np.arange(size)) + full.final[full.state[:-1]]
  return grammars.one_word(size)._replace(unigram=prior)


@functools.lru_cache(maxsize=4)
def _network(
  inventory: Inventory, language: NGram | None, isolated: bool
) -> WordNetwork:
  return WordNetwork(inventory, _grammar(inventory, language, isolated))
