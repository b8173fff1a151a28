"""Recognition in noise, through the commands, on recordings of tones."""

import jax
import numpy as np
import pytest

from jaxsvm import frontend, noise
from jaxsvm.cli.main import run
from jaxsvm.data.augmentation import Augmentation
from jaxsvm.data.corpus import load_audio, read_corpus
from jaxsvm.data.speech import Recording, load_speech
from jaxsvm.formats.audio import write_audio
from jaxsvm.formats.transcripts import read_transcripts
from jaxsvm.frontend import cepstral_transform
from jaxsvm.hmm import split
from jaxsvm.language.inventory import PAUSE
from jaxsvm.language.trellis import Segment
from jaxsvm.systems import (
  SvmOptions,
  kernels,
  planning,
  recognition,
  storage,
  training,
  tuning,
)
from jaxsvm.systems.adaptation import vts
from jaxsvm.systems.job import Part
from jaxsvm.systems.methods.confusion import sets
from jaxsvm.systems.methods.discriminative import training as discriminative
from jaxsvm.systems.methods.pairwise import training as pairwise
from jaxsvm.systems.ml import baum_welch, mixtures, recipes
from jaxsvm.systems.model import COMPENSATED_CURVE
from jaxsvm.systems.scorer import frames_of
from jaxsvm.systems.search import decoding
from tests import synthetic

SMALL = ["--method=ml", "--states=3", "--mixtures=1", "--iterations=2"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
  """Holds clean/data.csv, its ML model `ml`, and other speech in `noisy`."""
  folder = tmp_path_factory.mktemp("noise")
  clean = synthetic.write_corpus(folder / "clean", 45)
  other = synthetic.write_corpus(folder / "other", 24, seed=1)
  hiss = 0.1 * np.random.default_rng(0).normal(size=40_000).astype(np.float32)
  write_audio(folder / "hiss.wav", hiss, synthetic.RATE)
  assert run(["train", f"--data={clean}", f"--model={folder}/ml", *SMALL]) == 0
  mix = [f"--noises={folder}/hiss.wav", "--snrs=10", "--layout=pooled"]
  assert run(["mix", f"--data={other}", f"--output={folder}/noisy", *mix]) == 0
  return folder


@pytest.fixture(scope="module")
def model(folder):
  return vts.with_vts(storage.load_model(folder / "ml"))


@pytest.fixture(scope="module")
def speech(folder, model):
  return load_speech(read_corpus(folder / "noisy"), model.front_end)


def errors(model, speech):
  decoded = recognition.recognise(model, speech)
  return tuning.decoded_errors(model, speech, decoded).sum()


def decode(folder, model, output, *more):
  paths = f"--data={folder}/noisy", f"--model={model}", f"--output={output}"
  return run(["decode", *paths, *more])


def test_compensation_removes_most_errors_and_spares_clean_speech(
  folder, model, speech
):
  assert storage.load_model(folder / "ml").vts_by_default
  clean = storage.load_model(folder / "ml").replace(vts=None)
  assert 3 * errors(model, speech) < errors(clean, speech)
  quiet = load_speech(read_corpus(folder / "other/data.csv"), model.front_end)
  assert errors(model, quiet) <= errors(clean, quiet)


def test_svms_on_merged_gaussians_keep_the_ratios_of_the_mixtures(model, speech):
  part = Part(mixtures.split(model, 2, 2), vts.start_noise(model, speech))
  (merged,) = pairwise.fit(part, SvmOptions(), [1.0])
  assert merged.models.gaussians.log_weights.shape[-1] == 1
  ratios = merged.terms(part.model, [frames_of(part.speech[0])])[0, 1]
  whole = kernels.word_models(part.model, merged.classes, padded=True)
  segments = [frames_of(part.speech[0])]
  ((totals, _),) = kernels.score_all(part.model, whole, merged.space, segments)
  first, second = totals[merged.svms.classes.T]
  expected = merged.svms.ratio_scale * (first - second)
  np.testing.assert_allclose(ratios, expected, rtol=1e-2, atol=1e-2)


def test_only_speech_that_is_unlike_the_training_speech_keeps_a_noise(
  folder, model, speech
):
  def share_masked(model, speech):
    """Of the recordings, those whose noise raises the level of any word's Gaussian."""
    words = ~model.inventory.silent_pdfs(model.pdf_count)
    transform = cepstral_transform(model.front_end)
    statics = model.hmms.gaussians.means[words, :, : len(transform.matrix)]
    found = [x.noise for x in vts.adapt(model, speech)]
    gaps = [(x.mean - x.channel - statics) @ transform.inverse.T for x in found]
    return np.mean([gap.max() > -3 for gap in gaps])

  matched = load_speech(read_corpus(folder / "other/data.csv"), model.front_end)
  assert share_masked(model, matched) < 0.2
  assert share_masked(model, speech) == 1
  assert share_masked(model.replace(trained_in_format=2), matched) > 0.8


def test_reestimation_raises_the_likelihood(model, speech):
  def likelihoods(adapted):
    decoded = decoding.first_pass(model, adapted)
    return np.array([sum(x.score for x in y.segments) for y in decoded])

  start = vts.start_noise(model, speech)
  assert (likelihoods(vts.refine_noise(model, start)) > likelihoods(start)).all()


def test_noisy_speech_moves_spoilt_means_back_to_the_clean_ones(model, speech):
  clean = model.hmms.gaussians
  step = np.random.default_rng(0).normal(size=clean.means.shape).astype(np.float32)
  spoilt = clean._replace(means=clean.means + step * np.sqrt(clean.variances))
  start = model.replace(hmms=model.hmms._replace(gaussians=spoilt))
  trained = baum_welch.through_vts(start, vts.adapt(model, speech), iterations=4)
  assert (np.diff(trained.curves[COMPENSATED_CURVE]) > 0).all()
  moved = (trained.hmms.gaussians.means - spoilt.means) / np.sqrt(clean.variances)
  assert np.vdot(moved, -step) > 0.1 * np.linalg.norm(moved) * np.linalg.norm(step)


def test_silence_can_become_the_noise_however_faint_that_is(model, speech):
  two = split(model.hmms.gaussians, 2, 2)
  model = model.replace(hmms=model.hmms._replace(gaussians=two))
  gaussians = vts.with_noise_gaussians(model).hmms.gaussians
  transform = cepstral_transform(model.front_end)
  heard = vts.start_noise(model, speech)[0].noise
  faint = heard._replace(mean=heard.mean - 6 * np.sum(transform.matrix, 1))
  means, _ = noise.compensate(gaussians.means, gaussians.variances, faint, transform)
  is_noise = np.abs(means[..., : len(faint.mean)] - faint.mean).max(-1) < 0.1
  assert is_noise.sum(1).tolist() == [0] * 9 + [1] * 3
  np.testing.assert_allclose(np.exp(gaussians.log_weights).sum(1), 1, rtol=1e-5)


def test_a_recordings_noise_does_not_depend_on_the_others(model, speech):
  forwards, backwards = vts.adapt(model, speech), vts.adapt(model, speech[:4:-1])
  for one, other in zip(forwards[:4:-1], backwards, strict=True):
    np.testing.assert_allclose(one.noise.mean, other.noise.mean, atol=1e-2)


def test_digital_silence_and_tiny_recordings_get_finite_noise(model, speech):
  [silence] = frontend.extract(model.front_end, [np.zeros(3000, np.float32)])
  odd = [silence, speech[0].features[:1], speech[0].features[:0]]
  adapted = vts.adapt(model, [*speech, *(Recording("odd", x) for x in odd)])
  assert all(np.isfinite(y).all() for x in adapted for y in jax.tree.leaves(x.noise))
  assert recognition.recognise(model, adapted)[-1].segments == []


def test_only_a_clean_models_word_penalty_is_moved(model):
  harsh = model.with_search(word_penalty=-150.0)
  assert vts.with_vts(harsh).search.word_penalty == -150
  assert -150 < vts.with_vts(harsh.replace(vts=None)).search.word_penalty < 0


def test_a_model_trained_with_vts_remembers_it(folder, tmp_path):
  paths = f"--data={folder}/noisy", f"--init={folder}/ml", f"--model={tmp_path}/svm"
  assert run(["train", *paths, f"--dev={folder}/noisy", "--vts", "--vts_gamma=2"]) == 0
  trained = storage.load_model(tmp_path / "svm")
  assert trained.vts == noise.POWER and trained.rescorer is not None
  assert COMPENSATED_CURVE in trained.curves
  results = []
  for more in [], ["--vts"], ["--novts"]:
    assert decode(folder, tmp_path / "svm", tmp_path / "out", *more) == 0
    results.append(read_transcripts(tmp_path / "out"))
  assert results[0] == results[1] != results[2]


@pytest.mark.parametrize(
  ("front_end", "flag", "reason"),
  [
    (None, "--vts", "no front end"),
    (frontend.FrontEnd(8000, normalisation="utterance"), "--vts", "mean"),
    (frontend.FrontEnd(8000, c0=False, energy=True), "--vts", "VTS cannot handle"),
    (frontend.FrontEnd(8000), "--vts_gamma=0", "gamma above 0"),
    (frontend.FrontEnd(8000), "--vts_gamma=inf", "gamma above 0"),
  ],
)
def test_refusals_give_the_reason(
  folder, model, tmp_path, capsys, front_end, flag, reason
):
  storage.save_model(tmp_path / "odd", model.replace(front_end=front_end, vts=None))
  assert decode(folder, tmp_path / "odd", tmp_path / "out", "--vts", flag) != 0
  assert reason in capsys.readouterr().err


def test_exact_zeros_around_noisy_speech_are_not_taken_for_its_noise(folder, model):
  waveforms = [load_audio(x)[0] for x in read_corpus(folder / "noisy")]
  # The first and last 60 ms are lost to the step, so give the noise that much more.
  longer = [np.r_[x[:240], x[:240], x, x[-240:], x[-240:]] for x in waveforms]
  plain, padded = (
    recognition.recognise(
      model, [Recording("", x) for x in frontend.extract(model.front_end, group)], True
    )
    for group in (waveforms, [np.pad(x, 2400) for x in longer])
  )
  same = [
    model.words(a.segments) == model.words(b.segments) for a, b in zip(plain, padded)
  ]
  assert np.mean(same) > 0.8
  assert all(x.segments[0].start >= 30 for x in padded)
  assert all(round(100 * x.lattice.times[0]) == x.segments[0].start for x in padded)


@pytest.mark.parametrize("gain_db", [-30, 10])
def test_the_first_channel_is_the_gain_of_the_microphone(folder, model, gain_db):
  corpus = read_corpus(folder / "other/data.csv")

  def channels(gain):
    speech = load_speech(corpus, model.front_end, distort=lambda _, x: gain * x)
    return np.array([x.noise.channel for x in vts.start_noise(model, speech)])

  inverse = cepstral_transform(model.front_end).inverse
  change = (channels(10 ** (gain_db / 20)) - channels(1)) @ np.transpose(inverse)
  np.testing.assert_allclose(20 * np.log10(np.exp(change)), gain_db, atol=0.1)


def test_each_word_is_aligned_with_the_pauses_that_follow_it():
  words, bounds = (PAUSE, 2, 0, PAUSE, 1, PAUSE), range(0, 70, 10)
  segments = [Segment(x, a, b, 0, 0.0) for x, a, b in zip(words, bounds, bounds[1:])]
  spans = [(0, 20, (2,)), (20, 40, (0,)), (40, 60, (1,))]
  assert vts._words_with_pauses(segments) == spans
  assert vts._words_with_pauses(segments[:1]) == [(0, 10, ())]
  assert vts._words_with_pauses([]) == []


@pytest.mark.parametrize(
  ("method", "module", "first_step"),
  [("mmi", discriminative, "Trainer"), ("confusion", sets, "fold_sets")],
)
def test_methods_that_usually_take_no_copies_get_those_asked_for(
  model, speech, monkeypatch, method, module, first_step
):
  def stop(*arguments):
    folds = arguments[method == "confusion"]
    raise StopIteration(sum(len(x.speech) for x in folds))

  monkeypatch.setattr(module, first_step, stop)
  given = {"dev": speech, "init": model, "augmentation": Augmentation(copies=2)}
  with pytest.raises(StopIteration) as stopped:
    training.train(speech, method, vts=False, **given)
  assert stopped.value.value == 3 * len(speech)


def test_noises_that_ml_cannot_use_are_not_ignored_in_silence(folder, tmp_path, caplog):
  paths = f"--data={folder}/noisy", f"--init={folder}/ml", f"--model={tmp_path}/ml"
  flags = "--vts", "--copies=1", "--noadaptive_training"
  assert run(["train", "--method=ml", *paths, *flags]) == 0
  assert "learn nothing from noisy speech" in caplog.text


@pytest.mark.parametrize(
  ("speakers", "asked", "made"), [(8, None, 3), (24, None, 0), (8, 0, 0)]
)
def test_the_words_of_few_speakers_are_retrained_with_copies(
  model, speech, monkeypatch, speakers, asked, made
):
  sizes = [len(speech)]
  monkeypatch.setattr(planning, "_FEW_FRAMES", 0)
  monkeypatch.setattr(recipes, "train_flat", lambda x, *_: model.replace(plan=x.plan))
  monkeypatch.setattr(recipes, "retrain", lambda x, y, _: sizes.append(len(y)) or x)
  monkeypatch.setattr(tuning, "tune_search", lambda x, _: x)
  speech = [x._replace(speaker=f"s{i % speakers}") for i, x in enumerate(speech)]
  given = {"front_end": model.front_end, "augmentation": Augmentation(copies=asked)}
  trained = training.train(speech, "ml", dev=speech[:4], calibrate=False, **given)
  assert trained.plan.voice_copies == made
  assert sizes[-1] == (1 + made) * len(speech)
