"""How far each transcript stands above its competitors: as a whole, and span by span.

Li, Yan, Lee and Wang, "A Study on Soft Margin Estimation for LVCSR". Each function
takes one scaled score per arc, and costs one forward-backward pass over the arcs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsvm.discriminative.lattice_pairs import PackedLatticePairs, Spans
from jaxsvm.hmm.graph import LOG_ZERO, finite
from jaxsvm.lattice import forward_backward
from jaxsvm.renaming import formerly


class LocalSeparation(NamedTuple):
  """For each span, d of Eq. 11 and the posterior of Eq. 8 (for a word, of Eq. 7)."""

  separation: Float[Array, " span"]
  posterior: Float[Array, " span"]


def _difference(log_totals: Float[Array, " lattice"]) -> Float[Array, " utterance"]:
  numerator, denominator = log_totals.reshape(-1, 2).T
  return jnp.where(denominator > -jnp.inf, numerator - denominator, jnp.inf)


@jax.jit
@formerly(pairs="contrasts")
def separation(
  pairs: PackedLatticePairs, scores: Float[Array, " arc"]
) -> Float[Array, " utterance"]:
  """Eq. 5: d = log P(transcript) - log P(all other words); +inf if there are none."""
  return _difference(forward_backward(pairs.lattices, scores).log_total)


def _log_right_fraction(
  spans: Spans, log_posteriors: Float[Array, " arc"]
) -> Float[Array, " span"]:
  """log q: the fraction of the competitors' mass that is right about each span."""
  values, size = finite(log_posteriors[spans.arc]), len(spans.owner)
  peak = jax.ops.segment_max(jax.lax.stop_gradient(values), spans.span, size)
  peak = jnp.maximum(peak, LOG_ZERO)
  total = jax.ops.segment_sum(jnp.exp(values - peak[spans.span]), spans.span, size)
  return peak + jnp.log(jnp.where(total > 0, total, 1))


@jax.jit
@formerly(pairs="contrasts")
def local_separation(
  pairs: PackedLatticePairs, spans: Spans, scores: Float[Array, " arc"]
) -> LocalSeparation:
  """The separation and the posterior of `pairs.frames` or `pairs.words`.

  Every numerator path is right about every span, and so is a fraction q of the
  competitors. With d the utterance's separation, Eq. 11 is then log(exp(d) + q), and
  Eq. 8 is (exp(d) + q) / (exp(d) + 1). Neither subtracts.
  """
  totals, log_posteriors = forward_backward(pairs.lattices, scores)
  whole = _difference(totals)[spans.owner]
  alone = whole == jnp.inf
  whole = jnp.where(alone, 0, whole)
  local = jnp.logaddexp(whole, _log_right_fraction(spans, log_posteriors))
  posterior = jnp.minimum(jnp.exp(local - jax.nn.softplus(whole)), 1)
  return LocalSeparation(
    jnp.where(alone, jnp.inf, local), jnp.where(alone, 1, posterior)
  )
