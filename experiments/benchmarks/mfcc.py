"""Times the front end against kaldi-native-fbank, once their features agree.

  python -m experiments.benchmarks.mfcc --tasks=tasks --work=work [--quick]

Both compute 12 cepstra and log energy from the power spectrum of audio that is already
in memory. The peer is not charged for converting its input or for handing frames back
to Python. It uses one thread.
"""

from collections.abc import Callable

import kaldi_native_fbank
import numpy as np

from experiments import common
from experiments.benchmarks.timing import Row, comparison_table, timed
from jaxsvm.data.corpus import load_audio
from jaxsvm.formats.audio import resample
from jaxsvm.frontend import FrontEnd, extract

_REPEATS = 3
FRONT_END = FrontEnd(power=True, c0=False, energy=True, deltas=0)
TOLERANCE = 1e-2
Timed = tuple[list[np.ndarray], np.ndarray]  # Features; elapsed and processor seconds.


def ours(waveforms: list[np.ndarray]) -> Timed:
  with timed(seconds := np.zeros(2)):
    features = extract(FRONT_END, waveforms)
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


def run(space: common.Workspace) -> None:
  corpus = space.corpus("an4", "all")
  waveforms = [resample(*load_audio(x), FRONT_END.sample_rate) for x in corpus]
  mine, first = ours(waveforms)
  difference = np.abs(np.concatenate(mine) - np.concatenate(peer(waveforms)[0])).max()
  hours = sum(map(len, waveforms)) / FRONT_END.sample_rate / 3600
  print(
    f"{len(waveforms)} utterances, {hours:.2f} h; features differ by {difference:.1e}"
  )
  if not difference < TOLERANCE:
    raise SystemExit("The features disagree, so their times cannot be compared.")

  def steady(compute: Callable[[list[np.ndarray]], Timed]) -> float:
    return min(compute(waveforms)[1][0] for _ in range(1 if space.quick else _REPEATS))

  work = f"MFCCs of `an4`, {hours:.2f} h"
  row = Row(work, "kaldi-native-fbank", steady(ours), steady(peer), first[0])
  space.report("speed-mfcc", comparison_table([row]))


if __name__ == "__main__":
  common.main(run)
