import gc
import tempfile
import weakref

import numpy as np

from jaxsvm.data.spool import Spooled


def test_arrays_come_back_whatever_their_layout():
  table = np.arange(6).reshape(2, 3)
  tree = [table.T, {"empty": np.zeros((0, 2), np.float32), "flag": np.array(True)}]
  assert repr(Spooled(tree).read()) == repr(tree)


def test_few_files_stay_mapped_and_none_is_left(tmp_path, monkeypatch):
  monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
  spools = [Spooled(np.full(3, number)) for number in range(50)]
  mapped = [weakref.ref(x.read().base) for x in spools]
  assert sum(x() is not None for x in mapped) < 10
  assert [x.read()[0] for x in spools] == [*range(50)]
  del spools
  Spooled.read.cache_clear()
  gc.collect()
  assert not list(tmp_path.iterdir())
