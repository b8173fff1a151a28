import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsvm.batching import in_order
from jaxsvm.data import reading, speech, store
from jaxsvm.data.corpus import read_corpus
from jaxsvm.errors import InputError
from jaxsvm.frontend import FrontEnd
from jaxsvm.parallel import buckets, layout, programs, runner
from tests import synthetic


def test_hundreds_of_lengths_take_a_handful_of_compilations():
  traces = []

  def total(scale, x):
    traces.append(x.shape)
    return scale * x.sum()

  lengths = np.random.default_rng(0).permutation(np.arange(1, 700))
  batches = runner.Batches([np.ones((n, 2), "f") for n in lengths], passes=100)
  for scale in (1, 3):
    np.testing.assert_array_equal(
      batches.map(total, np.float32(scale)), 2 * scale * lengths
    )
  assert 1 < len(set(traces)) <= 6 and len(traces) <= 12


def test_sums_are_kept_in_float64_and_rows_in_order():
  def sums(batch):
    return {"total": batch.sum()}, batch[:, 0]

  examples = [np.array([2.0**24], "f"), *[np.zeros(1, "f")] * 999, np.ones(1, "f")]
  total, rows = runner.Batches(examples).reduce(sums)
  assert total["total"] == 2**24 + 1 and rows == [x[0] for x in examples]
  assert runner.Batches([]).map(jnp.sum) == []


@given(st.lists(st.integers(0, 5000), min_size=1), st.sampled_from([0.1, 1, 1000]))
def test_every_length_has_a_bucket(lengths, effort):
  sizes = buckets.choose(lengths, effort)
  assert sizes == sorted(set(sizes)) and len(sizes) <= 12
  assert max(lengths) <= sizes[-1] <= max(2 * max(lengths), 8)


@given(st.lists(st.tuples(st.integers(1, 900), st.integers(1, 300)), min_size=1))
def test_every_example_is_in_one_group_that_it_fits(sizes):
  lengths, breadths = zip(*sizes)
  groups = buckets.group(lengths, 1e4, breadths)
  assert sorted(i for group in groups.values() for i in group) == list(
    range(len(sizes))
  )
  assert all(lengths[i] <= size for size, group in groups.items() for i in group)


def test_a_short_example_with_a_large_graph_goes_with_the_long_ones():
  lengths, breadths = [64] * 500 + [512] * 100, [400] + [20] * 499 + [400] * 100
  groups = buckets.group(lengths, 1e3, breadths)
  assert groups == {512: [0, *range(500, 600)], 64: list(range(1, 500))}


def features(manifest, front_end=FrontEnd(8000), **options):
  loaded = speech.load_speech(read_corpus(manifest), front_end, **options)
  return {x.id: np.asarray(x.features) for x in loaded}


def test_the_cache_is_used_and_notices_changes(tmp_path, monkeypatch):
  manifest, cache = synthetic.write_corpus(tmp_path, 3), tmp_path / "cache"
  expected = features(manifest)
  np.testing.assert_equal(features(manifest, cache=cache), expected)
  with monkeypatch.context() as patch:
    patch.delattr(reading, "load_sound")
    np.testing.assert_equal(features(manifest, cache=cache), expected)
  for path in cache.glob("*/*"):
    path.write_bytes(path.read_bytes()[:-9])
  np.testing.assert_equal(features(manifest, cache=cache), expected)
  assert features(manifest, FrontEnd(8000, deltas=0), cache=cache)["u0"].shape[1] == 13
  (tmp_path / "u0.wav").write_bytes((tmp_path / "u1.wav").read_bytes())
  np.testing.assert_equal(features(manifest, cache=cache)["u0"], expected["u1"])


def test_features_past_the_memory_limit_stream_from_disk(tmp_path, monkeypatch):
  manifest = synthetic.write_corpus(tmp_path, 10)
  front_end = FrontEnd(8000, normalisation="speaker")
  expected = features(manifest, front_end)
  statics = np.r_[expected["u0"], expected["u8"]][:, :13]
  np.testing.assert_allclose(statics.mean(0), 0, atol=1e-4)
  monkeypatch.setattr(store, "MEMORY_BYTES", 0)
  for recording in speech.load_speech(read_corpus(manifest), front_end):
    assert not isinstance(recording.features.source, np.ndarray)
    np.testing.assert_array_equal(
      recording.features[2:9][1:], expected[recording.id][3:9]
    )


def test_bad_utterances_are_listed_and_the_others_go_on(tmp_path, caplog):
  manifest = synthetic.write_corpus(tmp_path, 4, rate=16000)
  (tmp_path / "u0.wav").unlink()
  (tmp_path / "u1.wav").write_bytes(b"")
  (tmp_path / "u2.wav").write_text("not audio")
  np.save(tmp_path / "nan.npy", np.full((5, 39), np.nan))
  np.save(tmp_path / "narrow.npy", np.ones((5, 2)))
  manifest.write_text(manifest.read_text() + "\nnan.npy,ab,s\nnarrow.npy,ab,s")
  assert list(features(manifest, dimension=39)) == ["u3"]
  for name in (
    "u0.wav",
    "u1.wav",
    "u2.wav",
    "nan.npy",
    "2 dimensions",
    "16000 Hz to 8000",
  ):
    assert name in caplog.text
  (tmp_path / "u3.wav").unlink()
  with pytest.raises(InputError, match=r"u0\.wav.*other 5"):
    features(manifest, dimension=39)


@given(st.lists(st.integers(0, 400_000), max_size=12))
def test_chunks_keep_every_item_in_order_within_the_budget(frames):
  chunks = list(runner.chunks(frames, frames))
  assert [x for chunk in chunks for x in chunk] == frames
  assert all(chunk and sum(chunk[:-1]) <= runner._CHUNK_FRAMES for chunk in chunks)


def test_rows_alone_are_not_padded():
  examples = [np.ones(size, np.float32) for size in (3, 5, 3)]
  batches = runner.Batches(examples, rows=1)
  assert [len(x) for x in batches.map(lambda x: x)] == [3, 5, 3]


def planned(monkeypatch, backend, examples, **options):
  """The (rows, frames) of each batch on a backend."""
  monkeypatch.setattr(jax, "default_backend", lambda: backend)
  return [
    (x.rows, x.shapes[0][0]) for x, _ in runner.Batches(examples, **options)._batches
  ]


def test_an_accelerator_gets_large_batches_only_when_there_is_the_data(monkeypatch):
  clip = np.zeros((100, 39), "f")
  assert planned(monkeypatch, "gpu", [clip] * 20, width=0.01) == [(512, 128)]
  assert planned(monkeypatch, "gpu", [clip] * 20) == [(64, 128)]
  assert set(planned(monkeypatch, "tpu", [clip] * 3000)) == {(1024, 112)}
  assert set(planned(monkeypatch, "cpu", [clip] * 3000)) == {(32, 112)}


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_batch_of_wide_examples_is_capped_by_its_bytes(monkeypatch, backend):
  wide = np.zeros((128, 5000), "f")
  batches = planned(monkeypatch, backend, [wide] * 300, width=0.01)
  assert batches == [(16, 128)] * 19 and 32 * wide.nbytes > layout._BATCH_BYTES


def test_worker_threads_keep_the_callers_settings():
  device = jax.devices()[0]

  def settings(_):
    precision = jax.default_matmul_precision.value
    return jax.default_device.value, precision, jnp.zeros(()).dtype

  precise = jax.default_matmul_precision("highest")
  with jax.default_device(device), precise, jax.enable_x64(True):
    assert [*in_order(settings, [0], 2, 2)] == [(device, "highest", np.float64)]
  assert [*in_order(settings, [0], 2, 2)] == [(None, None, np.float32)]


def test_a_switch_that_xla_lacks_does_not_take_the_others_with_it():
  known = {"xla_backend_optimization_level": 0}
  level = programs.Level(1, 1, (*known.items(), ("xla_cpu_withdrawn", True)))
  assert programs._options("cpu", level) == known
  assert programs._options("gpu", level) == {}


def test_host_work_comes_back_in_order_and_shares_add_up():
  arrays = [np.full(2, number) for number in range(20)]
  assert runner.map_host(lambda index: arrays[index][0], arrays, "") == [*range(20)]
  shares = runner.Shares(arrays, lambda indices: [arrays[i] for i in indices])
  total, count = shares.sum(lambda share: (sum(share), len(share)))
  assert total.tolist() == [190, 190] and count == 20
  assert runner.Shares(3).map(list) == [[0, 1, 2]]
