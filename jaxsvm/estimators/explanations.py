"""Why a sequence got its label, as numbers and as a picture."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
  from matplotlib.axes import Axes

# More channels than this, or symbols, are drawn as colour alone.
_MOST_TRACES, _MOST_LETTERS = 16, 150


class Explanation(NamedTuple):
  """`baseline + contributions.sum()` is the decision for `label` less that for `rival`.

  Attributes:
    label: The class that is explained.
    rival: The best of the other classes.
    contributions: Of each value; positive ones speak for `label`.
    baseline: The part of the lead that every sequence gets.
    values: The sequence, without padding; for symbols, their indices in `symbols`.
    channel_names: If the training data had any.
    symbols: The alphabet, if the values are symbols.
  """

  label: Any
  rival: Any
  contributions: Float[np.ndarray, "time channel"]
  baseline: float
  values: Float[np.ndarray, "time channel"]
  channel_names: tuple[str, ...] | None = None
  symbols: tuple[Any, ...] = ()

  def plot(self, ax: "Axes | None" = None) -> "Axes":
    """Draws each channel over its contributions: red for the label, blue for the rival.

    It draws on `ax`, or else on a new figure, which `ax.figure.savefig` writes.
    """
    from matplotlib.figure import Figure  # Slow to import, and only needed here.

    times, channels = self.values.shape
    height = 1.4 + 0.6 * min(channels, _MOST_TRACES)
    ax = ax or Figure((8, height), layout="constrained").add_subplot()
    limit = np.abs(self.contributions).max() or 1
    image = ax.imshow(
      self.contributions.T, "RdBu_r", aspect="auto", vmin=-limit, vmax=limit, alpha=0.8
    )
    ax.figure.colorbar(image, ax=ax, label="contribution")
    # Users' words are never read as mathematics.
    ax.set_title(f"{self.label} (red) against {self.rival} (blue)", parse_math=False)
    ax.set(xlabel="time", ylabel="channel")
    if channels > _MOST_TRACES:
      return ax
    names = self.channel_names or list(map(str, range(channels)))
    ax.set_yticks(range(channels), names, parse_math=False)
    for row, values in enumerate(self.values.T):
      if not self.symbols:
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        trace = (values - (low + high) / 2) / (high - low or 1)
        ax.plot(row - 0.8 * trace, color="black", linewidth=1)
      elif times <= _MOST_LETTERS:
        for time in np.flatnonzero(~np.isnan(values)).tolist():
          text = str(self.symbols[int(values[time])])
          ax.text(time, row, text, ha="center", va="center", size=6, parse_math=False)
    return ax
