"""Times the front end against kaldi-native-fbank, once their features agree.

  python -m experiments.benchmarks.mfcc --data=an4/all

Both compute 12 cepstra and log energy from the power spectrum of audio that is already
in memory. The peer is not charged for converting its input or for handing frames back
to Python. It uses one thread, so compare processor seconds as well as elapsed ones.
"""

import dataclasses
from collections.abc import Callable

import kaldi_native_fbank
import numpy as np
from absl import app, flags

from experiments.benchmarks.timing import peak_gigabytes, timed
from jaxsvm.data.corpus import load_audio, read_corpus
from jaxsvm.formats.audio import resample
from jaxsvm.frontend import FrontEnd, extract

_DATA = flags.DEFINE_string("data", None, "A corpus; by default, 45 minutes of noise.")
_REPEATS = flags.DEFINE_integer("repeats", 3, "Steady runs; the fastest counts.", 1)
_QUICK = flags.DEFINE_bool("quick", False, "Use 20 utterances, once.")

FRONT_END = FrontEnd(power=True, c0=False, energy=True, deltas=0)
TOLERANCE = 1e-2
Timed = tuple[list[np.ndarray], np.ndarray]  # Features; elapsed and processor seconds.


def ours(waveforms: list[np.ndarray], front_end: FrontEnd = FRONT_END) -> Timed:
  with timed(seconds := np.zeros(2)):
    features = extract(front_end, waveforms)
  return features, seconds


def peer(waveforms: list[np.ndarray]) -> Timed:
  """As `ours`, with the options under which Kaldi follows HTK."""
  options = kaldi_native_fbank.MfccOptions()
  options.frame_opts.dither = 0
  options.frame_opts.remove_dc_offset = False
  options.frame_opts.window_type = "hamming"
  options.mel_opts.low_freq = 0
  options.htk_compat = True
  features, seconds = [], np.zeros(2)
  for waveform in waveforms:
    samples = (waveform * 2**15).tolist()
    computer = kaldi_native_fbank.OnlineMfcc(options)
    with timed(seconds):
      computer.accept_waveform(FRONT_END.sample_rate, samples)
      computer.input_finished()
    frames = [computer.get_frame(t) for t in range(computer.num_frames_ready)]
    features.append(np.array(frames).reshape(-1, FRONT_END.dimension))
  return features, seconds


def read_waveforms() -> list[np.ndarray]:
  most = 20 if _QUICK.value else None
  if _DATA.value is None:
    shape = most or 1000, 43200
    return list(0.1 * np.random.default_rng(0).standard_normal(shape, np.float32))
  utterances = read_corpus(_DATA.value).utterances[:most]
  return [resample(*load_audio(u), FRONT_END.sample_rate) for u in utterances]


def main(_: list[str]) -> None:
  waveforms = read_waveforms()
  mine, first = ours(waveforms)
  gigabytes = peak_gigabytes()
  difference = np.abs(np.concatenate(mine) - np.concatenate(peer(waveforms)[0])).max()
  hours = sum(map(len, waveforms)) / FRONT_END.sample_rate / 3600
  print(
    f"{len(waveforms)} utterances, {hours:.2f} h; features differ by {difference:.1e}"
  )
  if not difference < TOLERANCE:
    raise SystemExit("The features disagree, so their times cannot be compared.")

  def steady(compute: Callable[..., Timed], *arguments: FrontEnd) -> np.ndarray:
    repeats = range(1 if _QUICK.value else _REPEATS.value)
    return np.min([compute(waveforms, *arguments)[1] for _ in repeats], axis=0)

  with_deltas = dataclasses.replace(FRONT_END, deltas=2)
  ours(waveforms[:1], with_deltas)
  theirs = steady(peer)
  rows = {
    "kaldi-native-fbank": theirs,
    "jaxsvm, first call": first,
    "jaxsvm": steady(ours),
    "jaxsvm, adding deltas": steady(ours, with_deltas),
  }
  print(f"{'':22}{'elapsed s':>11}{'speed-up':>10}{'processor s':>13}{'speed-up':>10}")
  for name, seconds in rows.items():
    ratio = theirs / seconds
    print(
      f"{name:22}{seconds[0]:11.3f}{ratio[0]:10.1f}{seconds[1]:13.3f}{ratio[1]:10.1f}"
    )
  print(f"Peak memory after the first call, audio included: {gigabytes:.2f} GB")


if __name__ == "__main__":
  app.run(main)
