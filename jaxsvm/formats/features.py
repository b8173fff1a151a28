"""One utterance's features, from a NumPy, HTK, Sphinx or Kaldi file."""

import io
import math
import re
import tokenize
import warnings

import numpy as np
from jaxtyping import Float

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats import files, htk_parameters, kaldi
from jaxsvm.formats.files import StrPath
from jaxsvm.formats.htk_parameters import Parameters

HTK_ENDINGS = frozenset({".htk", ".mfc", ".mfcc", ".fea", ".plp", ".fbk", ".fbank"})
ENDINGS = HTK_ENDINGS | {".npy"}
_FRAMES = re.compile(r"\[(\d+):(\d+)\]")
_SPHINX_CEPSTRA = 13


def read_features(
  path: StrPath, address: str | None = None
) -> Float[np.ndarray, "time dim"]:
  """Returns finite float32 features with at least one frame.

  Args:
    path: A `.npy` file, an HTK or Sphinx parameter file, or a Kaldi archive.
    address: The matrix's place in the archive, as in `kaldi.read_matrix`; or the first
      and last frame of any other file, as in `[0:19]`.
  """
  return read_with_kind(path, address).features


def read_with_kind(path: StrPath, address: str | None = None) -> Parameters:
  """As `read_features`, with the kind and period of an HTK file or else defaults."""
  place = path if address is None else f"{path}:{address}"
  frames = _FRAMES.fullmatch(address or "")
  if address is not None and not frames:
    stored = Parameters(kaldi.read_matrix(path, address))
  elif files.ending(path) == ".npy":
    stored = Parameters(_read_npy(path))
  else:
    try:
      stored = htk_parameters.read_parameters(path)
    except InputError:
      if (cepstra := _read_sphinx(path)) is None:
        raise
      stored = Parameters(cepstra)
  matrix = stored.features
  if frames:
    if not int(frames[1]) <= int(frames[2]) < len(matrix):
      raise InputError(f"{place}: outside its frames 0 to {len(matrix) - 1}")
    matrix = matrix[int(frames[1]) : int(frames[2]) + 1]
  return stored._replace(features=_checked(matrix, place))


def _read_sphinx(path: StrPath) -> np.ndarray | None:
  """The cepstra of a file that holds a count and that many floats, in either order."""
  content = files.read_bytes(path)
  for order in "<>" if len(content) > 4 else "":
    if len(content) == 4 + 4 * int(np.frombuffer(content, f"{order}i4", 1)[0]):
      values = np.frombuffer(content, f"{order}f4", offset=4)
      if len(values) % _SPHINX_CEPSTRA:
        raise InputError(f"{path}: Sphinx cepstra, but not {_SPHINX_CEPSTRA} a frame")
      return values.reshape(-1, _SPHINX_CEPSTRA)
  return None


def _read_npy(path: StrPath) -> np.ndarray:
  """Unlike `np.load`, allocates no more than the file holds."""
  stream = io.BytesIO(files.read_bytes(path))
  npy = np.lib.format
  try:
    with warnings.catch_warnings(action="ignore"):
      is_first_version = npy.read_magic(stream) == (1, 0)
      read = (
        npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
      )
      shape, column_major, dtype = read(stream)
  except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
    raise InputError(f"{path}: not a NumPy array file, or damaged") from error
  if dtype.kind not in "fiu":
    raise InputError(f"{path}: holds {dtype}, not real numbers")
  _check_shape(shape, path)
  content = stream.read(math.prod(shape) * dtype.itemsize)
  if len(content) < math.prod(shape) * dtype.itemsize:
    raise InputError(f"{path}: truncated: too short for an array of shape {shape}")
  return np.frombuffer(content, dtype).reshape(
    shape, order="F" if column_major else "C"
  )


def _check_shape(shape: tuple[int, ...], name: StrPath) -> None:
  if len(shape) != 2:
    raise InputError(
      f"{name}: features have the shape [frames, dimensions], not {shape}"
    )
  if min(shape) < 1:
    raise InputError(f"{name}: holds no features: its shape is {shape}")
  if math.prod(shape) > limits.MAX_FEATURE_VALUES:
    raise InputError(f"{name}: over the limit of {limits.MAX_FEATURE_VALUES:,} values")


def _checked(features: np.ndarray, name: StrPath) -> Float[np.ndarray, "time dim"]:
  _check_shape(features.shape, name)
  with np.errstate(all="ignore"):
    features = features.astype(np.float32, order="C")
  if not (finite := np.isfinite(features).all(axis=1)).all():
    raise InputError(f"{name}: frame {finite.argmin()} has a NaN or infinite value")
  return features
