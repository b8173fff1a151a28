"""Networks of a user's own, which model files hold as a name and weights.

A file never names code to import. Its name counts only if the program that loads the
file has registered it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsvm.errors import InputError
from jaxsvm.neural.network import Network

MakeNetwork = Callable[[PRNGKeyArray, int, int], Network]

_REGISTERED: dict[str, MakeNetwork] = {}


def register_network(name: str, make: MakeNetwork) -> None:
  """Lets a network of your own be saved and loaded. Call it before training or loading.

  Args:
    name: What model files call it.
    make: `make(key, inputs, outputs)` returns a callable pytree from [time, inputs] to
      [time, outputs]. A file supplies its arrays, and `make` all else.
  """
  if _REGISTERED.get(name, make) is not make:  # Programs hold the earlier one's code.
    jax.clear_caches()
  _REGISTERED[name] = make


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class NamedNetwork:
  """The arrays of a registered network, in the order of its pytree's leaves."""

  weights: tuple[Any, ...]
  name: str = dataclasses.field(metadata={"static": True})
  inputs: int = dataclasses.field(metadata={"static": True})
  outputs: int = dataclasses.field(metadata={"static": True})

  @property
  def module(self) -> Any:
    """The network as the registered function makes it, with these weights."""
    untrained, weights = self._untrained, iter(self.weights)
    return jax.tree.map(lambda x: next(weights) if _is_array(x) else x, untrained)

  @property
  def hidden_width(self) -> int:
    return getattr(self.module, "hidden_width", 0)

  @property
  def _untrained(self) -> Network:
    return _untrained(registered(self.name), self.inputs, self.outputs)

  def __call__(self, inputs: Float[Array, "time input"]) -> Float[Array, "time output"]:
    return self.module(inputs)

  def hidden(self, inputs: Float[Array, "time input"]) -> Float[Array, "time width"]:
    return self.module.hidden(inputs)

  def fits(self, inputs: int, outputs: int) -> bool:
    """Whether it has these sizes, and the arrays that the registered function makes."""
    if (inputs, outputs) != (self.inputs, self.outputs):
      return False
    return [x.shape for x in self.weights] == [
      x.shape for x in _arrays(self._untrained)
    ]


def make_network(
  make: MakeNetwork | str, key: PRNGKeyArray, inputs: int, outputs: int
) -> Network:
  """Makes a user's network, from its function or name; named if it is registered."""
  names = (name for name, function in _REGISTERED.items() if function is make)
  name = make if isinstance(make, str) else next(names, None)
  if name is None:
    return make(key, inputs, outputs)  # type: ignore[operator]
  weights = _arrays(registered(name)(key, inputs, outputs))
  return NamedNetwork(weights, name, inputs, outputs)


def registered(name: str) -> MakeNetwork:
  if name not in _REGISTERED:
    raise InputError(
      f"no network is registered as {name!r:.60}; in Python, first call "
      "jaxsvm.systems.register_network with that name"
    )
  return _REGISTERED[name]


@functools.cache
def _untrained(make: MakeNetwork, inputs: int, outputs: int) -> Network:
  with jax.ensure_compile_time_eval():  # The first call may come from within a trace.
    return make(jax.random.key(0), inputs, outputs)


def _is_array(leaf: Any) -> bool:
  return isinstance(leaf, np.ndarray | jax.Array)


def _arrays(network: Network) -> tuple[Any, ...]:
  return tuple(filter(_is_array, jax.tree.leaves(network)))
