"""`align`, and `decode`'s confidences, on recordings of tones."""

import csv
import json
import re

import numpy as np
import pytest
import soundfile

from jaxsvm import systems
from jaxsvm.cli.main import run
from jaxsvm.data.corpus import load_audio, read_corpus
from jaxsvm.formats import subtitles, textgrid
from jaxsvm.formats.audio import read_audio, write_audio
from jaxsvm.formats.transcripts import read_transcripts, read_words
from jaxsvm.formats.words import TimedWord
from jaxsvm.systems import aligner
from tests import synthetic

SMALL = ["--method=ml", "--states=2", "--mixtures=1", "--iterations=2"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
  """Holds train/data.csv, test/data.csv and the phone model `model`."""
  folder = tmp_path_factory.mktemp("tones")
  data = synthetic.write_corpus(folder / "train", 45)
  synthetic.write_corpus(folder / "test", 9, seed=1)
  (folder / "dic").write_text("ab a b\nba b a\ncab c a b\n")
  flags = f"--lexicon={folder}/dic", "--notriphones", "--normalisation=none"
  assert (
    run(["train", f"--data={data}", f"--model={folder}/model", *flags, *SMALL]) == 0
  )
  return folder


def command(name, folder, data, **flags):
  more = [f"--{flag}={value}" for flag, value in flags.items()]
  return run([name, f"--data={data}", f"--model={folder}/model", *more])


def rows(path):
  return list(csv.DictReader(path.read_text().splitlines()))


def test_a_format_1_model_writes_only_its_word_tiers(folder, tmp_path):
  model = systems.load_model(folder / "model").replace(trained_in_format=1)
  systems.save_model(tmp_path / "model", model)
  output = tmp_path / "a.TextGrid"
  assert not command("align", tmp_path, folder / "test/data.csv", output=output)
  assert output.read_text().count("IntervalTier") == 9


def test_phones_come_in_every_format(folder, tmp_path):
  data = folder / "test/data.csv"
  words = read_words(data)
  assert not command(
    "align", folder, data, output=f"{tmp_path}/a/", phones=tmp_path / "p.ctm"
  )
  assert not command(
    "align", folder, data, output=tmp_path / "a.TextGrid", phones=tmp_path / "p.mlf"
  )
  assert read_words(tmp_path / "p.ctm") == {
    k: tuple("".join(x)) for k, x in words.items()
  }
  for path in "a", "a.TextGrid", "p.mlf":
    assert read_words(tmp_path / path) == words
  assert 'name = "phones"' in (tmp_path / "a/u0.TextGrid").read_text()
  tiers = re.findall('name = "(.*)"', (tmp_path / "a.TextGrid").read_text())
  assert tiers[:18] == [*words, *(f"{name} - phones" for name in words)]
  first = (tmp_path / "p.mlf").read_text().splitlines()[2].split()
  assert (first[2], first[4]) == (words["u0"][0][0], words["u0"][0])
  # Every tone lasts 45 ms.
  lengths = [
    x.end - x.start for y in read_transcripts(tmp_path / "p.ctm").values() for x in y
  ]
  assert np.median(np.abs(np.subtract(lengths, 0.045))) < 0.02


def test_a_wrong_transcript_is_listed_first_and_drawn(folder, tmp_path, caplog):
  lines = (folder / "test/data.csv").read_text().splitlines()
  path, text, speaker = lines[1].split(",")
  lines[1] = f"{path},{'ba' if text.startswith('ab') else 'ab'},{speaker}"
  (data := folder / "test/wrong.csv").write_text("\n".join(lines))
  outputs = {"fits": tmp_path / "fits.csv", "plot": tmp_path / "worst.png"}
  assert not command("align", folder, data, output=tmp_path / "a.ctm", **outputs)
  assert rows(tmp_path / "fits.csv")[0]["id"] == "u0" and "wrong: 'u0'" in caplog.text
  assert (tmp_path / "worst.png").read_bytes()[1:4] == b"PNG"


def test_a_long_recording_becomes_a_corpus_and_trains(folder, tmp_path, caplog):
  corpus = read_corpus(folder / "train/data.csv").utterances * 4
  samples = np.concatenate([load_audio(x)[0] for x in corpus])
  write_audio(tmp_path / "long.wav", samples, synthetic.RATE)
  text = [word for x in corpus for word in x.words]
  (data := tmp_path / "long.csv").write_text(f"path,text\nlong.wav,{' '.join(text)}\n")
  assert not command(
    "align", folder, data, output=tmp_path / "a.ctm", segments=tmp_path / "cut"
  )
  pieces = read_corpus(tmp_path / "cut").utterances
  assert [word for x in pieces for word in x.words] == text and len(pieces) > 3
  assert read_words(tmp_path / "a.ctm") == {"long": tuple(text)}
  flags = f"--init={folder}/model", "--method=ml", "--iterations=1", "--nocalibrate"
  with caplog.at_level("INFO"):
    assert run(["train", f"--data={data}", f"--model={tmp_path}/again", *flags]) == 0
  assert f"Cut long into {len(pieces)} pieces" in caplog.text


def tiers(path):
  """The intervals of each tier that are not blank."""
  found = textgrid.parse_tiers(path.read_text(), path)
  return {name: [x for x in intervals if x.word] for name, intervals in found}


@pytest.fixture
def talk(folder, tmp_path):
  """Makes talk.wav, in which zed and amy speak at once, each on a channel.

  Returns the sentences of each, with their spans.
  """
  corpus = [x for x in read_corpus(folder / "test/data.csv") if len(x.words) > 1]
  samples = np.random.default_rng(0).normal(0, 0.01, (3 * synthetic.RATE, 2))
  sentences = {"zed": [], "amy": []}
  for index, (utterance, start) in enumerate(zip(corpus, (0.25, 0.25, 1.5, 1.75))):
    sound, rate = load_audio(utterance)
    samples[int(start * rate) :][: len(sound), index % 2] = sound
    said = TimedWord(" ".join(utterance.words), start, start + len(sound) / rate)
    sentences[[*sentences][index % 2]].append(said)
  soundfile.write(tmp_path / "talk.wav", samples, synthetic.RATE)
  text = "\n".join(textgrid.format_textgrid(sentences, "talk", 3))
  (tmp_path / "talk.TextGrid").write_text(text)
  return sentences


def test_one_grid_lies_over_a_stereo_recording(folder, tmp_path, talk):
  data, output = tmp_path / "talk.wav", tmp_path / "talk.TextGrid"
  original = output.read_text()
  for _ in range(2):  # The second run reads what the first wrote.
    assert not command("align", folder, data, output=output)
    found = tiers(output)
    assert [*found] == [f"{x} - {y}" for x in talk for y in ("words", "phones")]
    assert "\nxmax = 3.0\n" in output.read_text()
    assert (tmp_path / "talk.TextGrid.orig").read_text() == original
    assert {(x.speaker, x.channel) for x in read_corpus(data)} == {
      ("zed", 0),
      ("amy", 1),
    }
    for speaker, sentences in talk.items():
      words = found[f"{speaker} - words"]
      for text, start, end, *_ in sentences:
        inside = [x.word for x in words if start < (x.start + x.end) / 2 < end]
        assert inside == text.split()


def test_a_speaker_is_not_given_a_dead_channel(tmp_path, talk):
  samples, rate = soundfile.read(path := tmp_path / "talk.wav")
  soundfile.write(path, samples.sum(1, keepdims=True) * [0.5, 0], rate)
  assert [x.channel for x in read_corpus(path)] == [0] * 4


def test_listed_segments_keep_their_own_grids_unless_asked(folder, tmp_path, talk):
  lines = ["id,path,text,start,end,audio_channel"] + [
    f"{speaker}{i},talk.wav,{x.word},{x.start},{x.end},{channel}"
    for channel, speaker in enumerate(talk)
    for i, x in enumerate(talk[speaker])
  ]
  (data := tmp_path / "list.csv").write_text("\n".join(lines))
  assert not command("align", folder, data, output=f"{tmp_path}/a/")
  assert not command("align", folder, data, output=f"{tmp_path}/b/", grids="recordings")
  alone = tiers(tmp_path / "a/amy1.TextGrid")["words"][-1]
  whole = tiers(tmp_path / "b/talk.TextGrid")["channel 1 - words"][-1]
  assert whole.end == pytest.approx(alone.end + 1.75)


def test_subtitles_get_their_true_times_whatever_they_claim(folder, tmp_path, talk):
  write_audio(data := tmp_path / "a.wav", *read_audio(tmp_path / "talk.wav", channel=0))
  texts = [f"<i>{x.word.capitalize()}</i>\n[laughs]" for x in talk["zed"]]
  subtitles.write_cues(tmp_path / "a.srt", [TimedWord(x, 60, 61) for x in texts])
  assert not command("align", folder, data, output=tmp_path / "out.vtt")
  cues = subtitles.parse_cues((tmp_path / "out.vtt").read_text(), "out")
  assert [x.word for x in cues] == texts
  np.testing.assert_allclose(
    [x[1:3] for x in cues], [x[1:3] for x in talk["zed"]], atol=0.15
  )
  assert not command("align", folder, data, output=tmp_path / "out.TextGrid")
  assert [*tiers(tmp_path / "out.TextGrid")] == ["words", "phones"]
  (tmp_path / "a.txt").write_text("ab")
  assert read_corpus(data).utterances[0].words == ("ab",)


def test_each_recording_gets_its_own_subtitles(folder, tmp_path):
  data = folder / "test/data.csv"
  assert not command("decode", folder, data, output=tmp_path / "*.srt")
  for name, words in read_words(data).items():
    assert read_words(tmp_path / f"{name}.srt") == {name: words}


def test_scores_are_written_and_boundaries_compared(
  folder, tmp_path, monkeypatch, capsys
):
  force_align, data = aligner.force_align, folder / "test/data.csv"

  def scored(*arguments):
    return [
      x._replace(
        words=[y._replace(confidence=0.25) for y in x.words],
        phones=[y._replace(confidence=0.5, end=y.end - 0.004) for y in x.phones],
      )
      for x in force_align(*arguments)
    ]

  assert not command("align", folder, data, output=f"{tmp_path}/a/", confidences=False)
  monkeypatch.setattr(aligner, "force_align", scored)
  outputs = {"phones": tmp_path / "p.ctm", "fits": tmp_path / "fits.csv"}
  assert not command("align", folder, data, output=f"{tmp_path}/b/", **outputs)
  assert {x.confidence for x in read_transcripts(tmp_path / "p.ctm")["u0"]} == {0.5}
  for row in rows(tmp_path / "fits.csv"):
    assert tuple(row["words"].split()) == read_words(data)[row["id"]]
    assert row["phone_scores"].split() == ["0.50"] * len(row["phones"].split())
  text = (tmp_path / "b/u0.TextGrid").read_text()
  assert re.findall('name = "(.*)"', text)[2:] == ["word scores", "phone scores"]
  assert text.count('"0.25"') == len(read_words(data)["u0"])
  (tmp_path / "other.TextGrid").write_text(text)
  for true, found in ("a", "b"), ("a/u0.TextGrid", "other.TextGrid"):
    capsys.readouterr()
    assert not run(
      ["score", f"--ref={tmp_path / true}", f"--hyp={tmp_path / found}", "--json"]
    )
    report = json.loads(capsys.readouterr().out)
    assert report["wer"] == report["word_boundaries"]["mean_ms"] == 0
    assert report["word_boundaries"]["edges"] == 2 * report["words"]
    assert report["phone_boundaries"]["mean_ms"] == pytest.approx(2)


def test_silence_and_noise_give_no_words_unless_asked(folder, tmp_path):
  write_audio(tmp_path / "in/zeros.wav", np.zeros(5000, "f"), 8000)
  hiss = np.random.default_rng(0).normal(0, 0.1, 5000).astype("f")
  write_audio(tmp_path / "in/hiss.wav", hiss, 8000)
  arguments = "decode", folder, tmp_path / "in"
  assert not command(*arguments, output=tmp_path / "a.txt", isolated=True)
  assert read_words(tmp_path / "a.txt") == {"hiss": (), "zeros": ()}
  assert not command(*arguments, output=tmp_path / "b.txt", isolated=True, reject=0)
  assert [len(x) for x in read_words(tmp_path / "b.txt").values()] == [1, 1]


def test_tables_and_every_rule_have_confidences(folder, tmp_path):
  data = folder / "test/data.csv"
  assert not command(
    "decode", folder, data, output=tmp_path / "a.csv", rule="consensus"
  )
  assert read_words(tmp_path / "a.csv") == read_words(data)
  for row in rows(tmp_path / "a.csv"):
    values = list(map(float, row["confidences"].split()))
    assert len(values) == len(row["text"].split()) and 0.5 < min(values) < 1


@pytest.mark.parametrize(
  ("flags", "message"),
  [
    ({"plot": "a.txt"}, "should end in .png"),
    ({"plot": "a.png", "plot_id": "absent"}, "has no utterance"),
    ({"grids": "recordings"}, "goes with an --output"),
    ({"output": "a.srt"}, "subtitles of one recording"),
    ({"output": "a.TextGrid", "grids": "recordings"}, "need a folder"),
    ({"plot_start": 1}, "go with --plot"),
    ({"segments": "{}/test"}, "holds --data"),
    ({"segments": "{}/model"}, "is a file"),
  ],
)
def test_a_mistake_is_found_before_the_work(folder, tmp_path, capsys, flags, message):
  flags = {name: str(value).format(folder) for name, value in flags.items()}
  data, output = folder / "test/data.csv", tmp_path / "a.ctm"
  assert command("align", folder, data, **{"output": output} | flags) == 1
  assert message in capsys.readouterr().err and not output.exists()
