import dataclasses
import pathlib
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from jax._src import distributed

from jaxsvm import lattice, systems
from jaxsvm.errors import InputError
from jaxsvm.parallel import cluster
from jaxsvm.systems import storage

MODELS = pathlib.Path(__file__).parent.parent / "models"
DTYPES = st.sampled_from(["?", "u1", "i4", "i8", "f2", "f4", "f8"]).map(np.dtype)
PLAIN = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
VALUES = st.recursive(
  PLAIN
  | DTYPES.flatmap(arrays.from_dtype)
  | arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, min_side=0)),
  lambda inner: (
    st.lists(inner)
    | st.lists(inner).map(tuple)
    | st.dictionaries(st.integers() | st.text(), inner)
  ),
  max_leaves=20,
)


def sent(value):
  return cluster.decode_message(cluster.encode_message(value))


@given(VALUES)
def test_a_message_keeps_values_and_their_types(value):
  assert repr(sent(value)) == repr(value)


def test_arrays_arrive_in_numpy_whatever_their_layout():
  table = np.arange(6).reshape(2, 3)
  for array in table.T, table.astype(">i4"), jax.device_put(table.astype(jnp.bfloat16)):
    received = sent(array)
    assert received.flags.writeable and received.dtype.name == array.dtype.name
    np.testing.assert_array_equal(received, np.asarray(array))


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.model")), ids=lambda x: x.stem)
def test_every_kind_of_model_arrives_whole(path):
  model = systems.load_model(path)
  before, after = (storage.contents(x) for x in (model, sent(model)))
  assert storage.fingerprint(before) == storage.fingerprint(after)


def test_lattices_send_their_vocabulary_once():
  words = tuple(f"word{number}" for number in range(5000))
  one = lattice.make_lattice([0, 0.3], [0], 1, 7, -1, vocabulary=words)
  lattices = [one._replace(acoustic=one.acoustic + x) for x in range(20)]
  assert len(cluster.encode_message(lattices)) < 1.5 * len(cluster.encode_message(one))
  assert [x.words([0]) for x in sent(lattices)] == [one.words([0])] * 20


@dataclasses.dataclass
class Foreign:
  size: int = 0


@pytest.mark.parametrize("value", [print, Foreign(), np.array([None]), pathlib.Path()])
def test_only_data_is_sent(value):
  with pytest.raises(TypeError, match="exchange"):
    cluster.encode_message([value])


@pytest.mark.parametrize(
  "header",
  [
    '[{"type":"builtins:print","fields":{"end":"called"}},[]]',
    '[{"type":"jaxsvm.cli.main:run","fields":{}},[]]',
    '[{"array":0},[[[0],"object",0]]]',
  ],
)
def test_only_data_is_received(header, capsys):
  with pytest.raises(TypeError, match="exchange"):
    cluster.decode_message(len(header).to_bytes(8) + header.encode())
  with pytest.raises(ValueError):
    cluster.decode_message(pickle.dumps([1]))
  assert not capsys.readouterr().out


def test_the_processes_of_a_host_get_gpus_of_their_own():
  pools = ["a", "b", "a", "b", "a", "c"]
  gpus = [list(cluster.own_gpus(pools, index, 2)) for index in range(6)]
  assert gpus == [[0, 1], [0, 1], [2, 3], [2, 3], [4, 5], [0, 1]]
  assert not cluster.own_gpus(pools, 5, 0)
  with pytest.raises(InputError, match="share a host"):
    cluster.own_gpus(pools, 0, 0)


@pytest.mark.parametrize(
  ("gpus", "shares_host", "variable", "visible"),
  [
    (0, False, None, "all"),
    (2, False, None, "0,1"),
    (2, True, None, "2,3"),
    (1, True, None, "JAX's"),
    (0, True, None, "JAX's"),
    (0, False, "JAX_LOCAL_DEVICE_IDS", "JAX's"),
    (0, True, "SLURM_GPUS_PER_TASK", "all"),
  ],
)
def test_a_launched_task_takes_its_gpus(
  monkeypatch, gpus, shares_host, variable, visible
):
  """The second of two tasks, in a mock of the runtime that Slurm would start."""
  settings, store = {"jax_cuda_visible_devices": "JAX's"}, {}

  def pool(key, _):
    own = store["jaxsvm/pool/1"]
    return store.get(key, own.rstrip("1") if shares_host else "elsewhere")

  client = types.SimpleNamespace(
    key_value_set=store.__setitem__, blocking_key_value_get=pool
  )
  state = types.SimpleNamespace(client=client, process_id=1, num_processes=2)
  with monkeypatch.context() as patch:
    if variable:
      patch.setenv(variable, "2")
    patch.setattr(distributed, "global_state", state)
    patch.setattr(jax.distributed, "initialize", lambda *_, **__: None)
    patch.setattr(jax, "devices", list)
    patch.setattr(jax.config, "update", settings.__setitem__)
    cluster.connect(gpus=gpus)
  assert settings["jax_cuda_visible_devices"] == visible
