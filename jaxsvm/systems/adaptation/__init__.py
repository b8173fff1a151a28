"""Fits a model's view of each recording: its noise, or its speaker's transform."""

from jaxsvm.data.speech import Speech
from jaxsvm.systems.adaptation import fmllr, projection, vts
from jaxsvm.systems.model import Model


def adapt(
  model: Model, speech: Speech, transcribed: bool = False, held_out: bool = False
) -> Speech:
  """The speech as every later pass should see it. Adapting twice changes nothing.

  Only training and alignment may set `transcribed`, which reads the transcripts. With
  `held_out`, a recording is adapted to those of its speaker's others. VTS works on the
  features as they are, so it takes the place of speaker transforms.
  """
  if model.vts or all(x.adapted for x in speech):
    return vts.adapt(model.without_network(), speech, for_training=transcribed)
  if model.projection is not None:
    speech = [x._replace(adapted=True) for x in projection.project(model, speech)]
  model = model.without_network()  # The Gaussians are what is fitted.
  if not model.speaker_adaptive:
    return vts.adapt(model, speech)
  if held_out:
    return fmllr.fit_to_other_half(model, speech)
  fit = fmllr.fit_to_transcripts if transcribed else fmllr.fit_to_hypotheses
  return fit(model, speech)
