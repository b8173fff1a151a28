"""Pictures of how good confidences are. They draw as those of `plots` do."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.special
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsvm.errors import InputError
from jaxsvm.report import confidences
from jaxsvm.report.confidences import Judged

_PERCENTS = np.array([0.2, 1, 5, 20, 50, 80, 95])
_SIDE = 4.0  # Inches.


def _prepared(systems: Mapping[str, Judged], ax: Axes | None) -> Axes:
  for name, words in systems.items():
    if not words.has_both:
      raise InputError(f"{name}: a curve needs confidences of right and of wrong words")
  ax = ax or Figure((_SIDE, _SIDE), layout="constrained").add_subplot()
  ax.grid(alpha=0.3)
  return ax


def _legend(ax: Axes, names: list[str], place: Any) -> None:
  legend = ax.legend(ax.lines[-len(names) :], names, loc=place, fontsize=8)
  legend.set_in_layout(False)  # A long file name would squeeze the axes to nothing.
  for text in legend.texts:
    text.set_parse_math(False)


def detection_curve(systems: Mapping[str, Judged], ax: Axes | None = None) -> Axes:
  """Draws each DET curve on normal-deviate axes, with a dot at threshold 0.5."""
  ax, ticks = _prepared(systems, ax), scipy.special.ndtri(_PERCENTS / 100)
  for words in systems.values():
    curve = confidences.detection(words)
    x, y = scipy.special.ndtri(
      np.clip([curve.false_alarms, curve.misses], 1e-4, 0.9999)
    )
    ax.plot(x, y, marker="o", markevery=[int((curve.thresholds >= 0.5).sum()) - 1])
  for axis in ax.xaxis, ax.yaxis:
    axis.set_ticks(ticks, [f"{x:g}" for x in _PERCENTS])
  ax.set(xlim=ticks[[0, -1]], xlabel="Wrong words kept (%)")
  ax.set(ylim=ticks[[0, -1]], ylabel="Right words dropped (%)")
  _legend(ax, list(systems), "upper right")
  return ax


def reliability_diagram(systems: Mapping[str, Judged], ax: Axes | None = None) -> Axes:
  """Draws how often words are right against their confidence, sized by their count."""
  ax = _prepared(systems, ax)
  ax.plot([0, 1], [0, 1], ":", color="grey")
  for words in systems.values():
    means, shares, counts = confidences.reliability(words)
    (line,) = ax.plot(means, shares)
    ax.scatter(
      means, shares, 150 * np.sqrt(counts / counts.sum()), color=line.get_color()
    )
  ax.set(xlabel="Confidence", ylabel="Share of words that are right")
  _legend(ax, list(systems), "upper left")
  return ax


def both(systems: Mapping[str, Judged]) -> Axes:
  """A figure of the detection curves beside the reliability diagram."""
  left, right = Figure((2 * _SIDE, _SIDE), layout="constrained").subplots(1, 2)
  reliability_diagram(systems, right)
  return detection_curve(systems, left)
