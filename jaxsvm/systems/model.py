"""A trained recogniser: all that decoding needs."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from absl import logging
from jaxtyping import Float

from jaxsvm import frontend
from jaxsvm.data.encoder import EncoderFrontEnd
from jaxsvm.data.speech import Speech, stated_period
from jaxsvm.errors import InputError, check_range
from jaxsvm.formats import htk_parameters, slf, word_networks
from jaxsvm.frontend import FeatureExtractor, FrontEnd
from jaxsvm.hmm import HmmSet
from jaxsvm.language import network as grammars
from jaxsvm.language.inventory import Inventory
from jaxsvm.language.network import WordNetwork
from jaxsvm.language.ngram import NGram
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import Lattice
from jaxsvm.noise import Mismatch
from jaxsvm.systems.plan import Plan
from jaxsvm.systems.scorer import (
  Acoustics,
  Emissions,
  EmissionsLayer,
  FrameScorer,
  Layer,
  NetworkLayer,
)

FORMAT_VERSION = 3
COMPENSATED_CURVE = "compensated log-likelihood per frame"
DISCRIMINATIVE_CURVE = "discriminative objective"
# The pronunciations up to which a search is exact unasked: connected, and isolated.
MOST_EXACT = 400, 5000


@dataclasses.dataclass(frozen=True)
class Search:
  """How the decoder weighs and limits hypotheses.

  Attributes:
    isolated: Whether every utterance is exactly one word.
    language_scale: The weight of the language model. Its inverse scales the acoustic
      scores when posteriors are formed.
    word_penalty: The insertion penalty: added to the log-likelihood for each word.
    beam: Lattices keep paths this close to the best, after dividing by the scale.
    exact: Whether nothing is pruned; by default, for up to 400 pronunciations, unless
      they are of triphones.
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

  def __post_init__(self) -> None:
    check_range(self, "search_beam max_active", "language_scale arcs_per_frame")
    if not self.beam >= 0:  # An infinite beam keeps every path.
      raise InputError(f"beam must be at least 0, not {self.beam}")
    if not math.isfinite(self.word_penalty):
      raise InputError(f"word_penalty must be finite, not {self.word_penalty}")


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


class _LayerView:
  """An attribute that reads a layer's field of its name; None without such a layer."""

  def __set_name__(self, owner: type, name: str) -> None:
    self._name = name

  def __get__(self, model: Any, owner: type) -> Any:
    if model is None:
      return self
    holders = (layer for layer in model.layers if hasattr(layer, self._name))
    return getattr(next(holders, None), self._name, None)


# The type of a constructor's argument that is not kept as a field.
_Argument: Any = dataclasses.InitVar[Any]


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
    speech_level: The level of the training speech, against which VTS guesses a gain.
    vts_by_default: Whether VTS is on unasked, so that training takes speech as clean.
    word_network: What `with_word_network` set. Model files cannot hold one.
    feature_kind: What HTK feature files are converted to, if there is no front end.
    verbatim: Whether transcripts are taken as they stand, punctuation and all.
    projection: Takes the statics of spliced frames to the Gaussians' features, as the
      first step of adaptation. With more statics than features, it reduces wide frames.
    layers: What `scorer` puts on top of the Gaussians, such as a deep model's network.
      The arguments and attributes `correction` and `emissions` each stand for one.
    feature_period: The seconds between frames, if they come from feature files.
    boundaries: Moves aligned boundaries off the frames; None leaves them there.
    plan: The choices that its last training made; None for an older or imported model.
    trained_in_format: The model format of the release that trained it. A model of
      format 1 writes the columns and tiers that it wrote then.
    dictionary: "english", if words that the inventory lacks are looked up in that one.
  """

  inventory: Inventory
  hmms: HmmSet
  variance_floor: Float[np.ndarray, " dim"]
  front_end: FeatureExtractor | None = None
  language: NGram | None = None
  search: Search = Search()
  vts: Mismatch | None = None
  rescorer: Rescorer | None = None
  method: str = "ml"
  speakers: tuple[str, ...] = ()
  curves: dict[str, tuple[float, ...]] = dataclasses.field(default_factory=dict)
  speaker_adaptive: bool = False
  word_network: grammars.Grammar | None = None
  emissions: _Argument = _LayerView()
  speech_level: float | None = None
  vts_by_default: bool = False
  correction: _Argument = _LayerView()
  verbatim: bool = True
  feature_kind: htk_parameters.Target | None = None
  projection: Float[np.ndarray, "splice static dim"] | None = None
  calibration: Any = None
  layers: tuple[Layer, ...] = ()
  feature_period: float | None = None
  plan: Plan | None = None
  trained_in_format: int = FORMAT_VERSION
  boundaries: Any = None
  dictionary: str | None = None

  def __post_init__(self, emissions: Any, correction: Any) -> None:  # type: ignore[override]
    """Turns the two arguments into layers. Left out, each defaults to its view."""
    layers = self.layers
    if correction is not Model.correction and correction is not self.correction:
      others = tuple(x for x in layers if x.is_generative)
      layers = (NetworkLayer(correction), *others) if correction else others
    if emissions is not Model.emissions and emissions is not self.emissions:
      others = tuple(x for x in layers if not x.is_generative)
      layers = others if emissions is None else (*others, EmissionsLayer(emissions))
    object.__setattr__(self, "layers", layers)

  def __setstate__(self, state: dict[str, Any]) -> None:
    """Builds a pickle's model anew, since earlier releases had other fields."""
    fields = {name: x for name, x in state.items() if name != "network"}
    vars(self).update(vars(stored_model(**fields)))

  def replace(self, **changes: Any) -> "Model":
    """A copy with some fields changed."""
    fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(self)}
    return Model(**fields | changes)

  @property
  def scorer(self) -> FrameScorer:
    """The frame scores that it decodes and aligns with."""
    acoustics = Acoustics(self.hmms)
    if self.vts and (cepstra := self.cepstral_front_end):
      mismatch = jax.tree.map(np.float32, self.vts)
      acoustics = Acoustics(self.hmms, frontend.cepstral_transform(cepstra), mismatch)
    prepared = (layer.prepared() for layer in self.layers)
    return FrameScorer(acoustics, tuple(filter(None, prepared)))

  @property
  def cepstral_front_end(self) -> FrontEnd | None:
    """The front end, if it makes cepstra or filterbanks, whose layout is known."""
    return frontend.as_cepstral(self.front_end)

  @property
  def has_encoder(self) -> bool:
    return isinstance(self.front_end, EncoderFrontEnd)

  @property
  def suits_noise(self) -> bool:
    """Whether it stands noise, by VTS or an encoder, and may train on noisy copies."""
    return self.vts is not None or self.has_encoder

  @property
  def dimension(self) -> int:
    return self.hmms.gaussians.means.shape[-1]

  @property
  def input_dimension(self) -> int:
    """The size of the frames that it is given, before any projection."""
    return max(
      self.dimension, 0 if self.projection is None else self.projection.shape[1]
    )

  @property
  def reduces_frames(self) -> bool:
    return self.input_dimension > self.dimension

  @property
  def reads_wide_frames(self) -> bool:
    """Whether it has a network that reads wide frames whole, or is about to get one."""
    has_network = self.correction is not None or plan_of(self).trains_network
    return has_network and self.reduces_frames

  @property
  def frame_seconds(self) -> float:
    """The time from one frame to the next."""
    usual = (
      self.front_end.frame_seconds if self.front_end else htk_parameters.USUAL_PERIOD
    )
    return self.feature_period or usual

  def seconds_at(self, frames: Any) -> Any:
    """The time of the boundary before each frame: midway between two frames' centres.

    The first frame starts with the recording. Features of unknown origin have no
    window, so their boundaries are multiples of the period.
    """
    period, centre = self.frame_seconds, getattr(self.front_end, "first_centre", None)
    offset = 0 if centre is None else centre - period / 2
    return frames * period + offset * (frames > 0)

  def frames_in(self, seconds: float) -> int:
    """The nearest whole number of frames to a duration, and at least one."""
    return max(round(seconds / self.frame_seconds), 1)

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
  def has_large_vocabulary(self) -> bool:
    """Whether it has too many words to search exactly, or its search says so."""
    if self.word_network:
      return False
    is_large = len(self.inventory.pronunciations) > MOST_EXACT[self.search.isolated]
    return is_large if self.search.exact is None else not self.search.exact

  @property
  def is_pruned(self) -> bool:
    """Whether the first pass is a beam search. That of a grammar never is.

    Triphones fan out at every word boundary, so a beam is quicker even for few words.
    A model without a plan, which is an earlier release's or was not trained here, keeps
    the exact search for them.
    """
    is_free = not (self.word_network or self.search.isolated or self.search.exact)
    fans_out = self.inventory.has_context and self.plan is not None
    return self.has_large_vocabulary or (is_free and fans_out)

  @property
  def grammar(self) -> grammars.Grammar:
    """The exact search's grammar: the LM's first two orders, or its stand-in."""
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

  def with_emissions(self, emissions: Emissions) -> "Model":
    """A copy for decoding with your own scores, without adaptation or second pass."""
    plain = self.replace(vts=None, speaker_adaptive=False, rescorer=None)
    return plain.replace(layers=(EmissionsLayer(emissions),), projection=None)

  def for_frames_of(self, speech: Speech) -> "Model":
    """A copy with the frame period that feature files state, which gives the times."""
    period = stated_period(speech)
    if period is None or math.isclose(period, self.frame_seconds, rel_tol=0.01):
      return self
    if self.front_end or self.feature_period:
      logging.warning(
        "The features come every %.3g ms, and the model was trained on %.3g ms",
        *(1000 * period, 1000 * self.frame_seconds),
      )
    return self.replace(feature_period=period)

  def with_layer(self, layer: Layer) -> "Model":
    """A copy whose scorer has one more layer, on top."""
    return self.replace(layers=(*self.layers, layer))

  def without_network(self) -> "Model":
    """A copy whose scorer is `scorer.generative`."""
    return self.replace(layers=self.scorer.generative.layers)

  def words(self, segments: Sequence[Segment]) -> tuple[str, ...]:
    """The words of some segments, without the pauses."""
    return tuple(self.inventory.words[x.word] for x in segments if x.word >= 0)


def stored_model(**fields: Any) -> Model:
  """Makes a model of the fields that any release stored in a file or a pickle.

  The first release had no `verbatim`, and searched every vocabulary exactly.
  """
  version = fields.pop("trained_in_format", 2 if "verbatim" in fields else 1)
  model = Model(**fields, trained_in_format=version)
  needs_telling = "verbatim" not in fields and model.is_pruned
  return model.with_search(exact=True) if needs_telling else model


def plan_of(model: Model) -> Plan:
  """The model's plan or, if it has none, the one that its own settings imply."""
  return model.plan or Plan(large_vocabulary=model.has_large_vocabulary)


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
