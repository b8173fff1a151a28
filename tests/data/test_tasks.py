"""Task preparation, on small made-up corpora and on the real ones."""

import collections
import hashlib

import numpy as np
import pytest

from jaxsvm.cli.main import run
from jaxsvm.data.benchmarks import sources, tasks
from jaxsvm.data.corpus import load_audio, read_corpus
from jaxsvm.formats.audio import read_audio, write_audio


def word(rate=8000, seed=0, level=0.3):
  """One second, with a tone from 0.4 to 0.7 s."""
  times = np.arange(rate) / rate
  burst = level * np.sin(2 * np.pi * 500 * times) * (np.abs(times - 0.55) < 0.15)
  return burst + np.random.default_rng(seed).normal(0, 1e-3, rate)


def prepare(task, source, output, *flags):
  command = ["prepare", f"--task={task}", f"--source={source}", f"--output={output}"]
  assert run([*command, *flags]) == 0
  return {split: read_corpus(output / split) for split in sources.SPLITS}


def test_trimming_keeps_a_late_burst_and_drops_a_distant_click():
  samples = word()
  samples[400:420] = 0.5
  samples[6400:6560] += np.random.default_rng(1).normal(0, 0.02, 160)
  assert len(tasks.trim(samples, 8000)) / 8000 == pytest.approx(0.48, abs=0.025)


def test_a_string_has_faint_ends_and_short_pauses():
  string = tasks.join([word()[3200:5600]] * 3, 8000, np.random.default_rng(0))
  assert 1.4 <= len(string) / 8000 <= 1.6
  for end in string[:2000], string[-2000:]:
    assert 20 * np.log10(end.std() / (0.3 / 2**0.5)) == pytest.approx(-50, abs=1)


def test_digits_use_each_clip_once_a_round_and_repeat_exactly(tmp_path):
  for digit in range(4):
    for take in 0, 9, 10, 14, 15, 49:
      write_audio(tmp_path / f"fsdd/recordings/{digit}_ann_{take}.wav", word(), 8000)
  once = prepare("digits", tmp_path, tmp_path / "once")
  thrice = prepare("digits", tmp_path / "fsdd", tmp_path / "thrice", "--rounds=3")
  for split in sources.SPLITS:
    for corpus, uses in (once[split], 2), (thrice[split], 6):
      counts = collections.Counter(w for u in corpus for w in u.words)
      assert counts == dict.fromkeys(["zero", "one", "two", "three"], uses)
      assert all(1 <= len(u.words) <= 7 for u in corpus)
    for one, same in zip(once[split], thrice[split]):
      assert one.path.read_bytes() == same.path.read_bytes()
  other = prepare("digits", tmp_path, tmp_path / "other", "--seed=1")
  assert [u.words for u in other["test"]] != [u.words for u in once["test"]]


def test_raw_commands_are_screened_resampled_and_split_by_speaker(tmp_path):
  folder = tmp_path / "raw/recipe/audio/go"
  speakers = [f"{number:08x}" for number in range(14)]
  for seed, speaker in enumerate(speakers):
    write_audio(folder / f"{speaker}_nohash_0.wav", word(16000, seed), 16000)
  kept = [speaker for speaker in speakers if sources._is_training_speaker(speaker)]
  rejects = [
    word(16000, speakers.index(kept[0])),
    np.clip(word(16000, level=2), -1, 1),
    word(16000, level=0.003),
    word(16000)[4000:11000],
    np.random.default_rng(0).normal(0, 0.1, 16000),
  ]
  for take, samples in enumerate(rejects, 1):
    write_audio(folder / f"{kept[0]}_nohash_{take}.wav", samples, 16000)
  splits = prepare("words", tmp_path / "raw", tmp_path / "words")
  ids = sorted(u.id for corpus in splits.values() for u in corpus)
  assert ids == [f"{speaker}-go-0" for speaker in kept]
  kept.sort(key=lambda speaker: hashlib.md5(speaker.encode()).hexdigest())
  assert {u.speaker for u in splits["dev"]} == set(kept[2::10])
  assert load_audio(splits["dev"].utterances[0])[1] == 8000
  strings = prepare("strings", tmp_path / "raw", tmp_path / "strings")
  samples, rate = load_audio(strings["dev"].utterances[0])
  assert len(samples) / rate == pytest.approx(0.86, abs=0.03)


def test_real_commands_obey_the_rules_for_raw_ones(shared):
  splits = sources.commands(shared / "data")
  assert [len(clips) for clips in splits.values()] == [3026, 472, 860]
  assert all(sources._is_training_speaker(c.speaker) for c in splits["test"])
  assert all(sources._is_usable(*read_audio(c.path)) for c in splits["dev"][::10])


def test_an4_holds_out_speakers_and_brings_its_dictionary(shared, tmp_path):
  splits = prepare("an4", shared / "data", tmp_path)
  train, dev, test = ({u.speaker for u in corpus} for corpus in splits.values())
  assert (len(train), len(dev), len(train | dev | test)) == (63, 11, 84)
  assert sum(len(u.words) for u in splits["test"]) == 773
  assert [len(read_corpus(tmp_path / n)) for n in ("train_all", "all")] == [948, 1078]
  assert not any("<s>" in u.words or "</s>" in u.words for u in splits["train"])
  assert (tmp_path / "an4.dic").exists() and (tmp_path / "an4.lm").exists()


@pytest.mark.parametrize(
  ("flags", "message"),
  [
    (["--task=an4"], "either --source"),
    (["--task=an4", "--source=nowhere"], "nowhere: no such folder"),
    (["--task=an4", "--source=."], "no copy of an4"),
    (["--task=digits", "--source=."], "none for 'train', 'dev'"),
    (["--task=words", "--source=.", "--rounds=2"], "cannot have 2 rounds"),
    (["--task=noise", "--source=."], "no recording of 'cafe_babble'"),
  ],
)
def test_mistakes_get_a_message(flags, message, tmp_path, monkeypatch, capsys):
  monkeypatch.chdir(tmp_path)
  write_audio("1_ann_0.wav", word(), 8000)
  write_audio("boat.wav", word(), 8000)
  assert run(["prepare", "--output=out", *flags]) == 1
  assert message in capsys.readouterr().err


def test_books_is_split_by_reader_from_librispeech_s_own_layout(tmp_path, caplog):
  for reader in ("118", "226", "19", "32"):
    folder = tmp_path / "LibriSpeech/train-clean-5" / reader / "7"
    write_audio(folder / f"{reader}-7-0000.flac", np.zeros(1600, "f"), 16000)
    (folder / f"{reader}-7.trans.txt").write_text(f"{reader}-7-0000 IT'S {reader}\n")
  (tmp_path / "books.dic").write_text("it's IH T S\n")
  prepare("books", tmp_path, tmp_path / "out")
  for split, reader in {"train": "118", "dev": "226", "test": "19"}.items():
    (utterance,) = read_corpus(tmp_path / "out" / split)
    assert (utterance.speaker, utterance.words) == (reader, ("it's", reader))
  assert (tmp_path / "out/books.dic").read_text() == "it's IH T S\n"
  assert "has no 5k.arpa.gz, 20k.arpa.gz" in caplog.text
