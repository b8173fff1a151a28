import struct

import numpy as np
import pytest

from jaxsvm.errors import InputError
from jaxsvm.formats import features, htk_parameters

MATRIX = np.random.default_rng(0).normal(size=(7, 3)).astype(np.float32)
MATRIX[:, 2] = 5


@pytest.mark.parametrize("storage", ["", "_K", "_C", "_C_K"])
def test_htk_round_trip(tmp_path, storage):
  htk_parameters.write_parameters(tmp_path / "a", MATRIX, 0.02, f"MFCC_0_D{storage}")
  matrix, period, kind = htk_parameters.read_parameters(tmp_path / "a")
  assert (period, kind) == (0.02, "MFCC_D_0")
  np.testing.assert_allclose(matrix, MATRIX, atol=1e-4 if "C" in storage else 0)


def test_little_endian_htk(tmp_path):
  header = struct.pack("<iihH", 7, 100000, 12, 9)
  (tmp_path / "a").write_bytes(header + MATRIX.astype("<f4").tobytes())
  np.testing.assert_array_equal(features.read_features(tmp_path / "a"), MATRIX)


@pytest.mark.parametrize(
  ("damage", "cause"),
  [
    (lambda content: content[:-5], "truncated"),
    (lambda content: b"\x7f" + content[1:], "truncated"),
    (lambda content: content[:20] + b"xx" + content[22:], "checksum"),
  ],
)
def test_damaged_htk(tmp_path, damage, cause):
  htk_parameters.write_parameters(path := tmp_path / "a", MATRIX, kind="USER_K")
  path.write_bytes(damage(path.read_bytes()))
  with pytest.raises(InputError, match=cause):
    features.read_features(path)


@pytest.mark.parametrize(
  ("name", "kind", "shape", "first"),
  [
    ("kaldi_hcopy1.htk", "MFCC_D_A_0", (142, 39), 3.0455),
    ("kaldi_hcopy4.htk", "MFCC_E_D_A", (142, 39), -25.2449),
    ("kaldi_fbank1.htk", "FBANK", (142, 23), 20.6126),
    ("pizza_test1.mfc", "MFCC_D_A_0", (166, 39), -12.4187),
    ("pizza_test4.mfc", "MFCC_D_A_0", (180, 39), -9.7641),
  ],
)
def test_files_from_hcopy(shared, name, kind, shape, first):
  read = htk_parameters.read_parameters(shared / "formats/htkparam" / name)
  assert (read.kind, read.features.shape, read.period) == (kind, shape, 0.01)
  assert read.features[0, 0] == pytest.approx(first, abs=1e-4)


def test_we_write_hcopys_bytes(shared, tmp_path):
  source = shared / "formats/htkparam/kaldi_hcopy1.htk"
  htk_parameters.write_parameters(
    tmp_path / "a", *htk_parameters.read_parameters(source)
  )
  assert (tmp_path / "a").read_bytes() == source.read_bytes()


@pytest.mark.parametrize(
  "array", [MATRIX.astype(">f8"), np.asfortranarray(MATRIX), MATRIX.astype(int)]
)
def test_npy(tmp_path, array):
  np.save(tmp_path / "a.npy", array)
  read = features.read_features(tmp_path / "a.npy")
  np.testing.assert_array_equal(read, array.astype(np.float32), strict=True)


@pytest.mark.parametrize(
  ("array", "cause"),
  [
    ([[1.0], [np.nan]], "frame 1 has a NaN"),
    ([[1e300]], "infinite"),
    (np.zeros((0, 3)), "no features"),
    (np.zeros(3), r"not \(3,\)"),
    ([[{}]], "not real numbers"),
  ],
)
def test_bad_npy(tmp_path, array, cause):
  np.save(tmp_path / "a.npy", array)
  with pytest.raises(InputError, match=cause):
    features.read_features(tmp_path / "a.npy")


def test_archive_round_trip_and_ranges(tmp_path):
  features.write_archive(
    tmp_path / "a.ark", [("x", -MATRIX), ("é", MATRIX)], tmp_path / "i"
  )
  location = (tmp_path / "i").read_text().splitlines()[1].removeprefix("é ")
  for suffix, expected in [
    ("", MATRIX),
    ("[1:3]", MATRIX[1:4]),
    ("[:,0:1]", MATRIX[:, :2]),
  ]:
    read = features.read_features(*features.split_location(location + suffix))
    np.testing.assert_array_equal(read, expected)


@pytest.mark.parametrize(
  ("rows", "cause"), [(2**31 - 1, "too large"), (999, "truncated")]
)
def test_archive_that_claims_more_than_it_holds(tmp_path, rows, cause):
  (tmp_path / "a").write_bytes(b"\0BFM " + struct.pack("<bibi", 4, rows, 4, 13))
  with pytest.raises(InputError, match=cause):
    features.read_matrix(tmp_path / "a")


@pytest.mark.parametrize(
  ("name", "share_of_range"),
  [
    ("feats.txt", 1e-6),
    ("feats_cm3.ark", 0.51 / 255),
    ("feats_compressed.ark", 0.51 / 63),
  ],
)
def test_archives_from_kaldi_agree_to_their_precision(shared, name, share_of_range):
  plain = list(features.read_archive(shared / "formats/kaldi/feats.ark"))
  other = list(features.read_archive(shared / "formats/kaldi" / name))
  assert [offset for _, offset, _ in plain] == [13, 20737, 41981]
  for (key, _, expected), (other_key, _, matrix) in zip(plain, other, strict=True):
    span = np.ptp(expected, axis=0 if "compressed" in name else None)
    assert key == other_key
    assert (np.abs(matrix - expected) <= share_of_range * span).all()
