"""A tiny random encoder of Whisper's architecture, and its frames in plain NumPy."""

import json

import numpy as np
from safetensors.numpy import save_file
from scipy import signal, special

WIDTH, HEADS, BLOCKS, MELS, POSITIONS = 16, 2, 2, 20, 100


def tensors(seed=0):
  """The weights, under the names that Transformers gives them."""
  rng, found = np.random.default_rng(seed), {}

  def add(name, *shape):
    deviation, mean = (np.prod(shape[1:]) ** -0.5, 0) if shape[1:] else (0.2, 1)
    found[f"{name}.weight"] = rng.normal(mean, deviation, shape)
    if not name.endswith("k_proj"):
      found[f"{name}.bias"] = rng.normal(0, 0.1, shape[0])

  add("conv1", WIDTH, MELS, 3)
  add("conv2", WIDTH, WIDTH, 3)
  found["embed_positions.weight"] = rng.normal(0, 0.01, (POSITIONS, WIDTH))
  for at in (f"layers.{number}" for number in range(BLOCKS)):
    for name in ("q", "k", "v", "out"):
      add(f"{at}.self_attn.{name}_proj", WIDTH, WIDTH)
    add(f"{at}.self_attn_layer_norm", WIDTH)
    add(f"{at}.final_layer_norm", WIDTH)
    add(f"{at}.fc1", 4 * WIDTH, WIDTH)
    add(f"{at}.fc2", WIDTH, 4 * WIDTH)
  return {f"model.encoder.{name}": x.astype(np.float32) for name, x in found.items()}


def write(folder, weights=None, shards=1, **settings):
  """Writes an encoder as the hub would give it, and returns its folder's name."""
  folder.mkdir(exist_ok=True)
  weights = weights or tensors()
  usual = {"encoder_layers": BLOCKS, "encoder_attention_heads": HEADS}
  config = {"model_type": "whisper"} | usual | settings
  (folder / "config.json").write_text(json.dumps(config))
  files = dict.fromkeys(weights, "model.safetensors")
  if shards > 1:
    files = {x: f"model-{i % shards}.safetensors" for i, x in enumerate(weights)}
    index = json.dumps({"weight_map": files})
    (folder / "model.safetensors.index.json").write_text(index)
  for file in set(files.values()):
    save_file({x: y for x, y in weights.items() if files[x] == file}, folder / file)
  return str(folder)


def _log_mels(samples):
  padded = np.r_[np.pad(samples, (200, 0), "reflect"), np.zeros(200)]
  windows = np.array([padded[i : i + 400] for i in range(0, len(samples), 160)])
  power = abs(np.fft.rfft(windows * signal.get_window("hann", 400))) ** 2
  mels = np.linspace(0, 15 + 27 * np.log(8) / np.log(6.4), MELS + 2)
  edges = [x * 1000 / 15 if x < 15 else 1000 * 6.4 ** ((x - 15) / 27) for x in mels]
  hertz, bank = 40.0 * np.arange(201), []
  for low, middle, high in zip(edges, edges[1:], edges[2:]):
    sides = (hertz - low) / (middle - low), (high - hertz) / (high - middle)
    bank.append(np.minimum(*sides).clip(0) * 2 / (high - low))
  logs = np.log10((power @ np.transpose(bank)).clip(1e-10))
  return (logs.clip(logs.max() - 8) + 4) / 4


def _standard(x):
  return (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-5)


def oracle(weights, samples):
  """Each block's standardised output, in float64, with no layer folded into another."""

  def of(name):
    prefix = f"model.encoder.{name}"
    return weights[f"{prefix}.weight"].astype(float), weights.get(f"{prefix}.bias", 0)

  def linear(name, x):
    return x @ of(name)[0].T + of(name)[1]

  def norm(name, x):
    return _standard(x) * of(name)[0] + of(name)[1]

  x, outputs = _log_mels(np.asarray(samples, float)), []
  for name, stride in ("conv1", 1), ("conv2", 2):
    (kernel, bias), padded = of(name), np.pad(x, ((1, 1), (0, 0)))
    times = range(0, len(x), stride)
    x = np.array([np.einsum("oik,ki", kernel, padded[t : t + 3]) for t in times]) + bias
    x *= special.ndtr(x)
  x += of("embed_positions")[0][: len(x)]
  for at in (f"layers.{number}" for number in range(BLOCKS)):
    y = norm(f"{at}.self_attn_layer_norm", x)
    parts = [np.hsplit(linear(f"{at}.self_attn.{n}_proj", y), HEADS) for n in "qkv"]
    scale = (WIDTH / HEADS) ** -0.5
    heads = [special.softmax(scale * q @ k.T, 1) @ v for q, k, v in zip(*parts)]
    x = x + linear(f"{at}.self_attn.out_proj", np.hstack(heads))
    y = linear(f"{at}.fc1", norm(f"{at}.final_layer_norm", x))
    x = x + linear(f"{at}.fc2", y * special.ndtr(y))
    outputs.append(_standard(x))
  return outputs


def chirps(seconds):
  """Two sweeps that swell and fade, at 16 kHz. The last 50 ms are silent."""
  t = np.arange(round(16000 * seconds)) / 16000
  sweeps = np.sin(2 * np.pi * (200 + 900 * t) * t) + np.sin(2 * np.pi * 3000 * t**0.8)
  return (0.2 * sweeps * np.cos(7 * t) ** 2 * (t < seconds - 0.05)).astype(np.float32)
