"""The rules that turn a lattice into a transcript."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats.words import TimedWord
from jaxsvm.language.inventory import PAUSE
from jaxsvm.language.trellis import Segment
from jaxsvm.lattice import confusion, editing, risk, search
from jaxsvm.lattice.graph import Lattice

if TYPE_CHECKING:  # `rescore` has no model, and starts sooner without one.
  from jaxsvm.data.speech import Speech
  from jaxsvm.systems.model import Decoded, Model

RULES = ("map", "consensus", "smbr", "nbest")
# A consensus may have more words than the best path, which it starts from.
_SLOTS_PER_BEST_WORD = 3


@dataclasses.dataclass(frozen=True)
class Rule:
  """How the words are picked from a lattice.

  Attributes:
    name: `map` for the best path; `consensus` for the best word of each confusion set;
      `smbr` for the least risky string of each cut segment; `nbest` for the least
      risky string of an N-best list.
    acoustic_scale: See `Lattice.scores`; by default each lattice's own.
    period: Words of the best path in a segment, for `smbr`.
    list_size: The N of `nbest`.
  """

  name: str = "map"
  acoustic_scale: float | None = None
  period: int = 1
  list_size: int = 100

  def __post_init__(self) -> None:
    if self.name not in RULES:
      raise InputError(f"no rule {self.name!r}; choose from {', '.join(RULES)}")
    if self.acoustic_scale is not None and not 0 <= self.acoustic_scale < math.inf:
      raise InputError(
        f"the acoustic scale must be finite and at least 0, not {self.acoustic_scale}"
      )
    if min(self.period, self.list_size) < 1:
      raise InputError("the period and the N-best list's size must be at least 1")


@dataclasses.dataclass(frozen=True)
class ByRule:
  """A rule as a model's second pass, for decoding."""

  rule: Rule

  needs_lattices = True

  def fits(self, model: "Model") -> bool:
    return True

  def rescore(
    self, model: "Model", speech: "Speech", decoded: Sequence["Decoded"]
  ) -> list["Decoded"]:
    def segment(word: TimedWord) -> Segment:
      (index,) = model.inventory.indices([word.word])
      start, end = (round(x / model.frame_seconds) for x in (word.start, word.end))
      return Segment(index, start, end, -1, math.nan)

    def revised(result: "Decoded") -> "Decoded":
      words = transcribe(result.lattice, self.rule, False) if result.lattice else []
      pauses = [x._replace(word=PAUSE) for x in result.segments]
      return result._replace(segments=list(map(segment, words)) or pauses)

    return list(map(revised, decoded))


def transcribe(
  lattice: Lattice, rule: Rule, confidences: bool = True
) -> list[TimedWord]:
  """Returns the rule's words, with ordered times and, if asked, their posteriors."""
  if confidences or rule.name in ("consensus", "smbr"):
    lattice = small_enough_to_align(lattice, lattice.scores(rule.acoustic_scale))
  scores = lattice.scores(rule.acoustic_scale)
  if rule.name == "consensus":
    network = confusion.confusion_network(lattice, scores)
    best = [hypotheses[0] for hypotheses in network]
    posteriors = np.exp([each.log_posterior for each in best if each.words])
    arcs = confusion.chosen_arcs(best)
  else:
    arcs = confusion.word_arcs(lattice, _choose_arcs(lattice, scores, rule))
    if confidences:
      posteriors = confusion.word_confidences(lattice, scores, arcs)
  # The arcs may come from different paths, and so overlap.
  start, end = confusion.ordered_times(
    lattice.times[lattice.source[arcs]], lattice.times[lattice.target[arcs]]
  )
  known = posteriors.tolist() if confidences else [None] * len(arcs)
  return list(map(TimedWord, lattice.words(arcs), start.tolist(), end.tolist(), known))


def _choose_arcs(
  lattice: Lattice, scores: Float[np.ndarray, " arc"], rule: Rule
) -> Int[np.ndarray, " step"]:
  if rule.name == "smbr":
    sets = risk.cut(lattice, scores, rule.period)
    return confusion.chosen_arcs(risk.segmental_minimum_risk(sets))
  if rule.name == "nbest":
    return risk.n_best_minimum_risk(search.n_best(lattice, scores, rule.list_size)).path
  return search.best_path(lattice, scores)


def small_enough_to_align(
  lattice: Lattice, scores: Float[np.ndarray, " arc"]
) -> Lattice:
  """Returns the lattice, pruned if its confusion sets would take too much memory."""

  def arcs_allowed(words: int) -> int:
    return limits.MAX_LATTICE_ALIGNMENT_CELLS // (_SLOTS_PER_BEST_WORD * (words + 1))

  if lattice.num_arcs <= arcs_allowed(int(lattice.level[-1])):
    return lattice
  words = lattice.words(search.best_path(lattice, scores))
  return editing.prune(lattice, scores, max_arcs=arcs_allowed(len(words)))
