"""Boundaries on recordings of tones, whose true times are known; and English."""

import numpy as np
import pytest

from jaxsvm import systems
from jaxsvm.cli.main import run
from jaxsvm.data.corpus import read_corpus
from jaxsvm.data.references import labelled_phones
from jaxsvm.errors import InputError
from jaxsvm.formats import textgrid
from jaxsvm.formats.audio import write_audio
from jaxsvm.formats.words import TimedWord
from jaxsvm.report.boundaries import edge_errors, summary
from jaxsvm.systems import english

RATE, TONES = 8000, {"a": 400, "b": 1300, "c": 2900}


def write_corpus(folder, count, seed, lag=0.0, name=str):
  """Writes recordings with TextGrids, whose labeller is late by `lag` seconds."""
  rng = np.random.default_rng(seed)
  folder.mkdir()
  for index in range(count):
    words = rng.permutation(["abc", "bac"])[: 1 + index % 2]
    edges = 0.2 + np.r_[0, rng.uniform(0.08, 0.15, 3 * len(words)).cumsum()]
    times = np.arange(int((edges[-1] + 0.2) * RATE)) / RATE
    samples = rng.normal(0, 0.003, len(times))
    for phone, start, end in zip("".join(words), edges, edges[1:]):
      tone = 0.3 * np.sin(2 * np.pi * TONES[phone] * times)
      samples += tone * ((start <= times) & (times < end))
    write_audio(folder / f"{index}.wav", samples.astype(np.float32), RATE)
    edges += lag
    tiers = textgrid.Tiers(
      list(map(TimedWord, words, edges[::3], edges[3::3])),
      list(map(TimedWord, map(name, "".join(words)), edges, edges[1:])),
    )
    textgrid.write_speakers(folder / f"{index}.TextGrid", {"": tiers}, times[-1])
  return folder


def phones_in(path):
  return textgrid.parse_tiers(path.read_text(), path)[1].intervals


def errors_of(model, data, output):
  assert (
    run(["align", f"--data={data}", f"--model={model}", f"--output={output}/"]) == 0
  )
  paths = data.glob("*.TextGrid")
  pairs = [(phones_in(x), phones_in(output / x.name)) for x in paths]
  return summary(np.concatenate([edge_errors(*x) for x in pairs]))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
  folder = tmp_path_factory.mktemp("boundaries")
  data = write_corpus(folder / "train", 16, 0)
  (folder / "dic").write_text("abc a b c\nbac b a c\n")
  flags = [f"--lexicon={folder}/dic", "--notriphones", "--normalisation=none"]
  flags += ["--method=ml", "--states=2", "--mixtures=1", "--nocalibrate"]
  assert run(["train", f"--data={data}", f"--model={folder}/model", *flags]) == 0
  return folder / "model"


def test_a_new_model_moves_its_boundaries_to_where_the_sound_changes(model, tmp_path):
  data = write_corpus(tmp_path / "test", 6, 1)
  plain = tmp_path / "plain"
  systems.save_model(plain, systems.load_model(model).replace(boundaries=None))
  before, after = (errors_of(x, data, tmp_path / "out") for x in (plain, model))
  assert after.edges == 54 and after.mean_ms < min(6, before.mean_ms)


def train(data, model, output, *more):
  paths = f"--data={data}", f"--init={model}", f"--model={output}"
  return run(["train", "--method=boundaries", *paths, *more])


def test_training_learns_where_a_labeller_puts_boundaries(model, tmp_path):
  labelled = write_corpus(tmp_path / "labelled", 24, 2, lag=0.025)
  data = write_corpus(tmp_path / "test", 6, 3, lag=0.025)
  assert train(labelled, model, tmp_path / "new") == 0
  assert errors_of(model, data, tmp_path / "out").mean_ms > 20
  assert errors_of(tmp_path / "new", data, tmp_path / "out").mean_ms < 6
  trained = systems.load_model(tmp_path / "new")
  cut = trained.boundaries._replace(matrix=trained.boundaries.matrix[1:])
  systems.save_model(tmp_path / "cut", trained.replace(boundaries=cut))
  with pytest.raises(InputError, match="boundaries is not valid"):
    systems.load_model(tmp_path / "cut")


@pytest.mark.parametrize(
  ("name", "flags", "message"),
  [
    (lambda x: f"{x}:", ["--states=3"], "--states does not apply"),
    (lambda x: f"{x}x", [], "aligned phones are among the labels"),
    (lambda x: "", [], "has no TextGrids with the tiers"),
  ],
)
def test_unusable_labels_are_refused(model, tmp_path, capsys, name, flags, message):
  data = write_corpus(tmp_path / "labelled", 2, 0, name=name)
  assert train(data, model, tmp_path / "new", *flags) != 0
  assert message in capsys.readouterr().err


@pytest.mark.parametrize(
  ("confidence", "expected"), [(None, ["abc"]), (0.5, ["ac", "b"])]
)
def test_each_speaker_s_phones_are_labels(tmp_path, confidence, expected):
  write_audio(tmp_path / "chat.wav", np.zeros(RATE, np.float32), RATE)
  a, b, c = (TimedWord(x, i / 4, (i + 1) / 4, confidence) for i, x in enumerate("abc"))
  speakers = {"Ann Lee": textgrid.Tiers([a, c], [a, c]), "bo": textgrid.Tiers([b], [b])}
  textgrid.write_speakers(tmp_path / "chat.TextGrid", speakers, 1.0, scores=True)
  phones = labelled_phones(read_corpus(tmp_path))
  assert sorted("".join(x.word for x in y) for y in phones.values()) == expected


def test_the_english_model_is_small_and_aligns_real_speech(shared, tmp_path):
  pytest.importorskip("pocketsphinx")
  with open(english.model_path(), "rb") as stream:
    assert len(stream.read()) < 5e6
  true = shared / "data/timit/corpus/dr1-fvmh0/dr1-fvmh0_sa2.TextGrid"
  output = tmp_path / "talk.TextGrid"
  assert (
    run(["align", f"--data={true.with_suffix('.flac')}", f"--output={output}"]) == 0
  )
  errors = summary(edge_errors(phones_in(true), phones_in(output)))
  assert errors.edges > 40 and errors.mean_ms < 20


def test_the_english_model_says_where_its_words_come_from(tmp_path, capsys):
  pytest.importorskip("pocketsphinx")
  model, data = f"--model={english.model_path()}", write_corpus(tmp_path / "x", 1, 0)
  assert run(["info", model]) == 0
  assert "english, for any word" in capsys.readouterr().out
  assert run(["decode", model, f"--data={data}", f"--output={tmp_path}/out"]) != 0
  assert "give --grammar, --lm or --lexicon" in capsys.readouterr().err


def test_english_words_stay_with_their_sounds(shared, tmp_path, caplog):
  pytest.importorskip("pocketsphinx")
  caplog.set_level("INFO", "absl")
  speech, output = shared / "data/an4/wav/an4test_clstk/fjlp", tmp_path / "out.ctm"
  tail = shared / "cases/align/extra/longtail"
  rows = ["id\tpath\ttext", f"spelt\t{speech}/an419-fjlp-b.flac\tJPEG four"]
  rows += [
    f"tail{i}\t{tail}.flac\t{tail.with_suffix('.txt').read_text().strip()}"
    for i in "12"
  ]
  (tmp_path / "list.tsv").write_text("\n".join(rows))
  assert run(["align", f"--data={tmp_path}/list.tsv", f"--output={output}"]) == 0
  fields = map(str.split, output.read_text().splitlines())
  ends = {x[4]: float(x[2]) + float(x[3]) for x in fields}
  assert ends["JPEG"] > 1.4 and 6 < ends["five."] < 7
  assert caplog.text.count("Guessed") == 1 and "Retraining" not in caplog.text
