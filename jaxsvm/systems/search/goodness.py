"""Judges each phone of a path against the other phones, and the path against a filler.

Witt and Young, "Phone-level Pronunciation Scoring and Assessment for Interactive
Language Learning", call a phone's posterior the goodness of its pronunciation.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from jaxsvm.data.speech import Speech
from jaxsvm.language.inventory import Inventory
from jaxsvm.parallel.runner import Batches
from jaxsvm.systems.model import Model
from jaxsvm.systems.scorer import Frames, frames_of
from jaxsvm.systems.search import fit
from jaxsvm.systems.search.alignment import StatePath, run_starts


class Goodness(NamedTuple):
  """How well a path suits its audio.

  Attributes:
    starts: The first frame of each phone or pause.
    posteriors: The probability of each of those, against all the model's phones.
    leads: How far the path scores above the filler; see `Background.against_filler`.
  """

  starts: Int[np.ndarray, " phone"]
  posteriors: Float[np.ndarray, " phone"]
  leads: Float[np.ndarray, " time"]


def _pdfs_of_phones(inventory: Inventory) -> Int[np.ndarray, "phone state"]:
  """Lists each phone's mixtures in any context, and repeats them to fill its row."""
  units = (np.unique(inventory.units[:, x]) for x in range(len(inventory.phones)))
  rows = [np.setdiff1d(inventory.unit_pdfs[x], -1) for x in units]
  return np.stack([np.resize(row, max(map(len, rows))) for row in rows])


def _frame_scores(
  background: fit.Background,
  members: Int[Array, "phone state"],
  example: tuple[Frames, Int[Array, " time"]],
) -> tuple[Float[Array, "time phone"], Float[Array, " time"]]:
  """Returns the score of each phone's best state, and the path's lead."""
  frames, pdfs = example
  scores = background.relative_scores(frames)
  pdfs = jnp.pad(pdfs, (0, len(scores)))[: len(scores)]
  leads = jnp.take_along_axis(background.against_filler(scores), pdfs[:, None], 1)
  known = jnp.where(background.trained, scores, -jnp.inf)
  return known.T[members].max(1).T, leads[:, 0]


def judge(model: Model, speech: Speech, paths: Sequence[StatePath]) -> list[Goodness]:
  """Judges the path of each adapted recording, in O(time x Gaussians)."""
  model, inventory = fit.coarsened(model), model.inventory

  def finish(index: int, rows: tuple[Any, Any]) -> Goodness:
    sentence, states, _ = paths[index]
    scores, leads = (x[: len(states)] for x in rows)
    places = sentence.place[states, 0]
    starts = np.union1d(run_starts(sentence.instance[states]), run_starts(places))
    spoken = zip(sentence.pronunciation[states[starts]], places[starts])
    own = [inventory.pronunciations[x].phones[place] for x, place in spoken]
    lengths = np.diff(np.r_[starts, len(states)])
    means = np.add.reduceat(scores.astype(float), starts) / lengths[:, None]
    posteriors = scipy.special.softmax(means, 1)[np.arange(len(own)), own]
    return Goodness(starts, posteriors, leads.copy())

  examples = [(frames_of(x), path.pdfs) for x, path in zip(speech, paths)]
  batches = Batches(examples, "scoring phones", width=fit.cost_of_scores(model))
  shared = fit.Background.of(model), _pdfs_of_phones(inventory)
  return batches.map(_frame_scores, *shared, finish=finish)
