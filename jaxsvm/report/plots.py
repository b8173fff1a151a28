"""Pictures of alignments, lattices, confusions, training and confidences.

Each function draws on the given matplotlib `Axes`, or else on a new figure that pyplot
does not know of, and returns the axes. `save(ax, path)` writes their figure.
"""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from jaxsvm.errors import InputError
from jaxsvm.formats import files
from jaxsvm.formats.words import TimedWord
from jaxsvm.lattice import NO_WORD, Alternative, Lattice, arc_log_posteriors, best_path
from jaxsvm.report import confidences
from jaxsvm.report.confidences import Judged

# Users' words are never read as mathematics or TeX.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center", **_PLAIN}
_BEST, _COMPETITOR, _NOTHING = "#d95f02", "#1f6fb4", "#8c8c8c"
_WINDOW_SECONDS, _SHIFT_SECONDS = 0.02, 0.005
_MOST_COLUMNS = 4000
_PREEMPHASIS = 0.97
_RANGE_DB = 60
_MOST_COUNTED_LABELS = 30
_LEAST_LABELLED_POSTERIOR = 0.04
_CHARACTERS_PER_INCH = 11
_DOTS_PER_INCH = 110
_INCHES_PER_SECOND = 2.5
_SIDE = 4.0  # Of a square picture, in inches.
_PERCENTS = np.array([0.2, 1, 5, 20, 50, 80, 95])  # The ticks of a DET curve.


def _axes(ax: Axes | None, width: float, height: float) -> Axes:
  return ax or Figure((width, height), layout="constrained").add_subplot()


def check_ending(path: files.StrPath) -> str:
  """Returns the picture format that a file's name asks for."""
  ending = files.ending(path)[1:]
  if ending not in FigureCanvasBase.get_supported_filetypes():
    raise InputError(f"{path}: a picture's name should end in .png, .pdf or .svg")
  return ending


def save(ax: Axes, path: files.StrPath) -> None:
  """Writes the figure that holds these axes, in the format of the name's ending."""
  figure: Any = ax.figure.figure
  ending = check_ending(path)
  with files.atomic_write(path) as stream:
    figure.savefig(stream, format=ending, dpi=_DOTS_PER_INCH)


def _spectrogram(
  samples: Float[np.ndarray, " sample"], rate: int
) -> Float[np.ndarray, "frequency time"]:
  """Returns decibels below the peak, in columns from the first sample to the last."""
  size = round(_WINDOW_SECONDS * rate)
  shift = max(round(_SHIFT_SECONDS * rate), len(samples) // _MOST_COLUMNS)
  padded = np.pad(np.asarray(samples, np.float32), size // 2 + 1)
  emphasised = padded[1:] - _PREEMPHASIS * padded[:-1]
  frames = np.lib.stride_tricks.sliding_window_view(emphasised, size)[::shift]
  spectra = np.abs(np.fft.rfft(frames * np.hamming(size), 2 * size)).T
  return 20 * np.log10(spectra / (spectra.max() or 1) + 1e-10)


def alignment(
  samples: Float[np.ndarray, " sample"],
  rate: int,
  words: Iterable[TimedWord],
  ax: Axes | None = None,
  *,
  phones: Iterable[TimedWord] = (),
  start: float = 0.0,
  title: str = "",
) -> Axes:
  """Draws the spectrogram of mono audio, with the spans of words and phones above it.

  The first sample is at second `start` of their times.
  """
  if np.ndim(samples) != 1 or not len(samples):
    raise InputError(f"expected mono samples, but got the shape {np.shape(samples)}")
  phones, end, top = list(phones), start + len(samples) / rate, rate / 2000
  ax = _axes(ax, np.clip(_INCHES_PER_SECOND * (end - start), 8, 30), 2.8 + bool(phones))
  ax.imshow(
    _spectrogram(samples, rate),
    "gray_r",
    origin="lower",
    aspect="auto",
    extent=(start, end, 0, top),
    vmin=-_RANGE_DB,
    vmax=0,
  )
  tiers = [(phones, _COMPETITOR, 0.4, 7)] * bool(phones) + [(list(words), _BEST, 1, 9)]
  for level, (tier, colour, width, size) in enumerate(tiers):
    low, high = top * (1 + 0.15 * level), top * (1.15 + 0.15 * level)
    for word in tier:
      if not word.has_times:
        raise InputError(
          f"the word {word.word!r} has no times; jaxsvm align finds them"
        )
      ax.vlines([word.start, word.end], 0, high, colour, lw=width)
      ax.fill_between([word.start, word.end], low, high, color=colour, alpha=0.15)
      middle = (word.start + word.end) / 2, (low + high) / 2
      ax.text(*middle, word.word, size=size, **_CENTRED)
  ax.set(xlabel="Time (s)", ylabel="Frequency (kHz)", xlim=(start, end), ylim=(0, high))
  ax.set_title(title, size=10, **_PLAIN)
  return ax


def _lanes(spans: Iterable[tuple[float, float]]) -> list[int]:
  """Gives each span the first of lanes 0, 1, -1, 2, ... in which it overlaps none."""
  taken, lanes = collections.defaultdict[int, list](list), []
  for start, end in spans:
    lane = 0
    while any(start < high and low < end for low, high in taken[lane]):
      lane = -lane if lane > 0 else 1 - lane
    taken[lane].append((start, end))
    lanes.append(lane)
  return lanes


def _merged_arcs(
  graph: Lattice, scores: Float[np.ndarray, " arc"], most: int
) -> list[tuple[float, float, int, float, bool]]:
  """Lists arcs' start, end, word, posterior and whether best; best path first."""
  keys = np.c_[graph.times[graph.source], graph.times[graph.target], graph.word]
  keys, merged = np.unique(keys, axis=0, return_inverse=True)
  mass = np.bincount(merged, np.exp(arc_log_posteriors(graph, scores)))
  best = np.isin(np.arange(len(keys)), merged[best_path(graph, scores)])
  order = np.lexsort((-mass, ~best))
  order = order[(keys[order, 1] > keys[order, 0]) | (keys[order, 2] != NO_WORD)]
  return [
    (keys[i, 0], keys[i, 1], int(keys[i, 2]), min(mass[i], 1), best[i])
    for i in order[: max(most, best[order].sum())]
  ]


def lattice(
  graph: Lattice,
  scores: Float[np.ndarray, " arc"] | None = None,
  ax: Axes | None = None,
  *,
  most_arcs: int = 30,
) -> Axes:
  """Draws the likeliest arcs along time, as thick as they are likely.

  Arcs with the same word and times are drawn as one. The best path runs along the
  middle, and pauses are dotted. `scores` are `graph.scores()` by default. A lattice
  without times is spread by its nodes' levels.
  """
  timed = np.ptp(graph.times) > 0
  graph = graph if timed else graph._replace(times=graph.level.astype(float))
  arcs = _merged_arcs(graph, graph.scores() if scores is None else scores, most_arcs)
  lanes = _lanes(arc[:2] for arc in arcs) or [0]
  ax = _axes(ax, 8, 1.2 + 0.22 * (max(lanes) - min(lanes)))
  for (start, end, word, posterior, best), lane in zip(arcs, lanes):
    colour = _NOTHING if word == NO_WORD else _BEST if best else _COMPETITOR
    times = start + (end - start) * np.array([0, 0.02, 0.25, 0.75, 0.98, 1])
    codes = [Path.MOVETO, *[Path.CURVE3] * 2, Path.LINETO, *[Path.CURVE3] * 2]
    curve = Path(np.c_[times, lane * np.array([0, 1, 1, 1, 1, 0])], codes)
    style = ":" if word == NO_WORD else "-"
    width = 0.5 + 2.5 * posterior
    ax.add_patch(PathPatch(curve, fill=False, color=colour, lw=width, ls=style))
    if best:
      ax.plot([start, end], [0, 0], "o", color="black", ms=3)
    if word != NO_WORD:
      box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
      ax.text(times.mean(), lane, graph.vocabulary[word], size=8, bbox=box, **_CENTRED)
  ax.set(xlabel="Time (s)" if timed else "Arcs from the start", yticks=[])
  ax.set_ylim(min(lanes) - 0.7, max(lanes) + 0.7)
  ax.spines[["left", "right", "top"]].set_visible(False)
  return ax


def confusion_network(
  sets: Sequence[Sequence[Alternative]], ax: Axes | None = None
) -> Axes:
  """Draws each confusion set as a column that its hypotheses share by posterior.

  Sets that are almost surely empty are left out.
  """
  least = np.log1p(-_LEAST_LABELLED_POSTERIOR)
  sets = [x for x in sets if x[0].words or x[0].log_posterior < least]
  longest = max((len(" ".join(x.words)) for each in sets for x in each), default=0)
  ax = _axes(ax, 1.5 + len(sets) * max(longest + 2, 7) / _CHARACTERS_PER_INCH, 3.2)
  for place, hypotheses in enumerate(sets):
    bottom = 0.0
    for rank, hypothesis in enumerate(hypotheses):
      height = float(np.exp(hypothesis.log_posterior))
      colour = _NOTHING if not hypothesis.words else _COMPETITOR if rank else _BEST
      ax.bar(place, height, 0.92, bottom, color=(colour, 0.35), edgecolor="white")
      if height >= _LEAST_LABELLED_POSTERIOR:
        text = " ".join(hypothesis.words) or "(none)"
        ax.text(place, bottom + height / 2, text, size=8, **_CENTRED)
      bottom += height
  ax.set_xticks(range(len(sets)), [f"{x[0].start:.2f}" for x in sets])
  ax.set(xlabel="Start (s)", ylabel="Posterior", ylim=(0, 1))
  ax.margins(x=0.01)
  return ax


def _count_pairs(
  reference_labels: Sequence[Any], predicted_labels: Sequence[Any]
) -> tuple[list[str], Int[np.ndarray, "reference predicted"]]:
  if len(reference_labels) != len(predicted_labels) or not len(reference_labels):
    raise InputError(
      "expected one prediction for each of some labels, but got "
      f"{len(predicted_labels)} for {len(reference_labels)}"
    )
  labels, index = np.unique([*reference_labels, *predicted_labels], return_inverse=True)
  counts = np.zeros((len(labels), len(labels)), int)
  np.add.at(counts, tuple(index.reshape(2, -1)), 1)
  return [str(label) or "(none)" for label in labels], counts


def confusion_matrix(
  reference_labels: Sequence[Any],
  predicted_labels: Sequence[Any],
  ax: Axes | None = None,
) -> Axes:
  """Counts each pair of labels. Errors have their own colour scale."""
  names, counts = _count_pairs(reference_labels, predicted_labels)
  side = min(2 + 0.3 * len(names), 12)
  ax, right = _axes(ax, side, side), np.eye(len(names), dtype=bool)
  for part, colours in ((right, "Blues"), (~right, "Oranges")):
    shown = np.ma.masked_equal(counts * part, 0)
    ax.imshow(shown, colours, vmin=0, vmax=1.7 * max((counts * part).max(), 1))
  if len(names) <= _MOST_COUNTED_LABELS:
    for row, column in np.argwhere(counts):
      ax.text(column, row, str(counts[row, column]), size=8, **_CENTRED)
  turn = 90 if max(map(len, names)) > 2 else 0
  ax.set_xticks(range(len(names)), names, rotation=turn, **_PLAIN)
  ax.set_yticks(range(len(names)), names, **_PLAIN)
  ax.set(xlabel="Predicted", ylabel="Reference")
  return ax


def training_curves(
  curves: Mapping[str, Sequence[float]], ax: Axes | None = None
) -> Axes:
  """Draws a model's `curves` side by side within the axes, each on its own scale."""
  if not curves:
    raise InputError("there are no training curves to draw")
  ax = _axes(ax, 4 * len(curves), 2.8)
  panels, gap = [ax], 0.22
  if len(curves) > 1:
    ax.set_axis_off()
    step = 1 / (len(curves) - gap)
    panels = [
      ax.inset_axes((i * step, 0, (1 - gap) * step, 1)) for i in range(len(curves))
    ]
  for panel, (name, values) in zip(panels, curves.items()):
    panel.plot(values, ".-", color=_COMPETITOR)
    panel.set_title(name, size=10, **_PLAIN)
    panel.set_xlabel("Iteration")
    panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    panel.grid(alpha=0.3)
  return ax


def _confidence_axes(systems: Mapping[str, Judged], ax: Axes | None) -> Axes:
  for name, words in systems.items():
    if not words.has_both:
      raise InputError(f"{name}: a curve needs confidences of right and of wrong words")
  ax = _axes(ax, _SIDE, _SIDE)
  ax.grid(alpha=0.3)
  return ax


def _legend(ax: Axes, names: list[str], place: Any) -> None:
  legend = ax.legend(ax.lines[-len(names) :], names, loc=place, fontsize=8)
  legend.set_in_layout(False)  # A long file name would squeeze the axes to nothing.
  for text in legend.texts:
    text.set_parse_math(False)


def detection_curve(systems: Mapping[str, Judged], ax: Axes | None = None) -> Axes:
  """Draws each DET curve on normal-deviate axes, with a dot at threshold 0.5."""
  ax, ticks = _confidence_axes(systems, ax), scipy.special.ndtri(_PERCENTS / 100)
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
  ax = _confidence_axes(systems, ax)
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
  """Draws the detection curves beside the reliability diagram."""
  left, right = Figure((2 * _SIDE, _SIDE), layout="constrained").subplots(1, 2)
  reliability_diagram(systems, right)
  return detection_curve(systems, left)
