import gc
import weakref

import numpy as np

from jaxsvm.data import store
from jaxsvm.data.store import Spooled, Stored


def test_arrays_come_back_whatever_their_layout():
  table = np.arange(6).reshape(2, 3)
  tree = [table.T, {"empty": np.zeros((0, 2), np.float32), "flag": np.array(True)}]
  assert repr(Spooled(tree).read()) == repr(tree)


def test_few_spools_stay_mapped_and_none_outlives_its_owners(monkeypatch):
  monkeypatch.setattr(store._File, "latest", None)
  spools = [Spooled(np.full(3, number)) for number in range(50)]
  mapped = [weakref.ref(x.read().base) for x in spools]
  assert sum(x() is not None for x in mapped) < 10
  assert [x.read()[0] for x in spools] == [*range(50)]
  stream = spools[0]._file.stream
  del spools
  gc.collect()
  assert stream.closed


def test_a_copy_of_stored_features_is_not_a_view():
  stored = Stored(np.zeros((4, 2), np.float32), (4, 2))
  np.array(stored)[:] = 1
  assert not np.asarray(stored).any()
