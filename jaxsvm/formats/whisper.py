"""Reads a Whisper encoder's weights from a folder, or from the Hugging Face hub.

Only `config.json` and safetensors files are fetched or read. Neither can hold code.
"""

import contextlib
import functools
import importlib.util
import json
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from absl import logging

from jaxsvm.errors import InputError, naming
from jaxsvm.frontend.whisper import Block, Linear, Whisper

_WEIGHTS, _INDEX = "model.safetensors", "model.safetensors.index.json"
_REMEDY = f"give --encoder a folder with config.json and {_WEIGHTS}"


def _need(package: str) -> Any:
  if importlib.util.find_spec(package) is None:
    raise InputError(f'needs {package}; install jaxsvm with the extra "[encoders]"')
  return importlib.import_module(package)


def _from_hub(name: str, file: str) -> str | None:
  """The path of a file in the hub's cache, fetched once; None if the model lacks it."""
  hub = _need("huggingface_hub")
  try:
    known = hub.try_to_load_from_cache(name, file)
    if known is not None:
      return known if isinstance(known, str) else None
    logging.warning("Downloading %s of %s from the Hugging Face hub, once", file, name)
    return str(hub.hf_hub_download(name, file))
  except hub.errors.HFValidationError as error:
    raise InputError(f"is neither a folder nor a name on the hub; {_REMEDY}") from error
  except Exception as error:  # Each release of the hub's client has errors of its own.
    is_absent = isinstance(error, hub.errors.EntryNotFoundError)
    if is_absent and not isinstance(error, hub.errors.LocalEntryNotFoundError):
      return None
    raise InputError(
      f"is no folder, and the hub did not give it ({type(error).__name__}); check the "
      f"name and the network, or {_REMEDY}"
    ) from error


def _find(name: str, file: str) -> str | None:
  if not os.path.isdir(name):
    return _from_hub(name, file)
  return path if os.path.isfile(path := os.path.join(name, file)) else None


def _path(name: str, file: str) -> str:
  if (path := _find(name, file)) is None:
    raise InputError(f"has no {file}; a Whisper model of Transformers is needed")
  return path


def _settings(path: str) -> Any:
  with open(path, "rb") as stream:
    return json.load(stream)


def _tensors(name: str, stack: contextlib.ExitStack) -> Callable[[str], np.ndarray]:
  """Returns what reads one of the encoder's tensors. It opens only the files needed."""
  safetensors = _need("safetensors")

  @functools.cache
  def opened(file: str) -> Any:
    return stack.enter_context(safetensors.safe_open(_path(name, file), "np"))

  if not _find(name, _WEIGHTS) and (index := _find(name, _INDEX)):
    files = {x: os.path.basename(y) for x, y in _settings(index)["weight_map"].items()}
  else:
    files = dict.fromkeys(opened(_WEIGHTS).keys(), _WEIGHTS)
  keys = {x.removeprefix("model."): x for x in files}

  def read(key: str) -> np.ndarray:
    key = keys[f"encoder.{key}"]
    return np.asarray(opened(files[key]).get_tensor(key), np.float32)

  return read


def _assembled(read: Callable[[str], np.ndarray], blocks: int, heads: int) -> Whisper:
  def linear(*keys: str, norm: str = "") -> Linear:
    """Joins some layers' outputs, and folds in the layer norm that comes before."""
    parts = [read(f"{key}.weight") for key in keys]
    weights = np.concatenate([x.T.reshape(-1, len(x)) for x in parts], 1)
    bias = np.concatenate(
      [
        np.zeros_like(x[:, 0]) if key.endswith("k_proj") else read(f"{key}.bias")
        for key, x in zip(keys, parts)
      ]
    )
    if norm:
      # Unlike a matmul, this sum is the same on every machine, and so is the digest.
      shift = (read(f"{norm}.bias").astype(float)[:, None] * weights).sum(0)
      weights, bias = read(f"{norm}.weight")[:, None] * weights, bias + shift
    return Linear(np.ascontiguousarray(weights), bias.astype(np.float32))

  def block(at: str) -> Block:
    attention = (f"{at}.self_attn.{x}_proj" for x in "qkv")
    return Block(
      linear(*attention, norm=f"{at}.self_attn_layer_norm"),
      np.arange(heads, dtype=np.float32),
      linear(f"{at}.self_attn.out_proj"),
      linear(f"{at}.fc1", norm=f"{at}.final_layer_norm"),
      linear(f"{at}.fc2"),
    )

  first, second = linear("conv1"), linear("conv2")
  stacked = tuple(block(f"layers.{number}") for number in range(blocks))
  return Whisper(first, second, read("embed_positions.weight"), stacked)


@contextlib.contextmanager
def _reading(name: str) -> Iterator[dict[str, Any]]:
  """Gives an encoder's settings, and names it in any error."""
  with naming(f"the encoder {name}"):
    damage = LookupError, TypeError, ValueError, _need("safetensors").SafetensorError
    try:
      config = _settings(_path(name, "config.json"))
      if (kind := config["model_type"]) != "whisper":
        raise InputError(f"is a {kind!r:.40} model, and only Whisper's can be read")
      yield config
    except InputError:
      raise
    except damage as error:
      raise InputError(f"is damaged ({error!r:.200}); fetch it again") from error


def depth_of(name: str) -> int:
  """Returns how many blocks an encoder has."""
  with _reading(name) as config:
    return int(config["encoder_layers"])


def read_whisper(name: str, blocks: int | None = None) -> Whisper:
  """Returns an encoder's weights.

  Args:
    name: A folder in the layout of Transformers, or a name on the hub such as
      "openai/whisper-base". That is downloaded once, with a notice.
    blocks: How many to keep, from the first; by default, all.
  """
  with _reading(name) as config, contextlib.ExitStack() as stack:
    depth, heads = config["encoder_layers"], config["encoder_attention_heads"]
    if not 1 <= (blocks := depth if blocks is None else blocks) <= depth:
      raise InputError(f"has layers 1 to {depth}, and not {blocks}")
    whisper = _assembled(_tensors(name, stack), blocks, heads)
    if heads < 1 or whisper.positions.shape[1] % heads:
      raise ValueError(f"its frames cannot be shared among {heads} heads")
    return whisper
