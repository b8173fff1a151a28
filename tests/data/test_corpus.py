import dataclasses
import shlex

import numpy as np
import pytest

from jaxsvm.data.corpus import (
  Utterance,
  load_audio,
  load_features,
  read_corpus,
  write_kaldi_folder,
  write_manifest,
)
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, files, htk_parameters

RAMP = np.arange(8000) / 2**15


def save(folder, contents):
  for name, content in contents.items():
    if content is RAMP:
      audio.write_audio(folder / name, RAMP, 8000)
    else:
      files.write_lines(folder / name, [content])
  return folder


@pytest.mark.parametrize(
  "content",
  [
    'path,text,speaker\nwav/my é.wav,"one, two",ann\nb.wav,,',
    "sep=;\nAudio\n\n Speaker ; TEXT ;Path;x\nann;one, two; wav/my é.wav ;1\n"
    ';;\n;"";b.wav',
    "\tfile\ttranscript\tspeaker id\n0\twav\\my é.wav\tone,  two\tann\t\n1\tb.wav",
    '```\n"path","text","speaker"\n"wav/my é.wav" , "one,\ntwo",ann\nb.wav\n```',
  ],
)
def test_the_same_manifest_however_saved(tmp_path, content):
  save(tmp_path, {"m.csv": content, "wav/my é.wav": RAMP})
  assert read_corpus(tmp_path / "m.csv").utterances == (
    Utterance("my_é", ("one,", "two"), "ann", tmp_path / "wav/my é.wav"),
    Utterance("b", (), "b", tmp_path / "b.wav"),
  )


def test_unpaired_quotes_in_tsv_are_text(tmp_path):
  save(tmp_path, {"m.tsv": 'path\ttext\na.wav\t"one\nb.wav\ttwo"'})
  assert [u.words for u in read_corpus(tmp_path / "m.tsv")] == [('"one',), ('two"',)]


@pytest.mark.parametrize(
  ("content", "cause"),
  [
    ("a.wav,one", "expected a header"),
    ("path,text", "holds no utterances"),
    ("path,text\na.wav,one, two", "line 2: more cells"),
    ('path,text\na.wav,"one\nb.wav,"two"', "line 2: a quote is opened"),
    ("path,text\n,one", "line 2: the path is empty"),
    ("path,text,Text\na.wav,one,two", "two columns"),
    ("path,id\na.wav,u\nb.wav,u", "line 3: the id 'u' is repeated"),
    ("path,start\na.wav,soon", "line 2: start should be a number"),
  ],
)
def test_manifest_faults(tmp_path, content, cause):
  with pytest.raises(InputError, match=cause):
    read_corpus(save(tmp_path, {"m.csv": content}) / "m.csv")


def test_a_missing_file_fails_alone(tmp_path):
  save(tmp_path, {"list": "gone.wav\na.wav", "a.wav": RAMP})
  gone, present = read_corpus(tmp_path / "list")
  assert present.words is None
  np.testing.assert_array_equal(load_audio(present)[0], RAMP)
  with pytest.raises(InputError, match=r"gone\.wav: cannot read"):
    load_audio(gone)


def test_folder_labelled_by_subfolder(tmp_path):
  names = [
    "no/1.wav",
    "yes/1.WAV",
    "yes/2.flac",
    "loose.wav",
    "yes/._2.wav",
    ".git/3.wav",
  ]
  save(tmp_path, dict.fromkeys(names, RAMP) | {"README": "hello"})
  (tmp_path / "yes/loop").symlink_to(tmp_path)
  assert {u.id: u.words for u in read_corpus(tmp_path)} == {
    "loose": None,
    "no_1": ("no",),
    "yes_1": ("yes",),
    "2": ("yes",),
  }


@pytest.fixture
def segmented(tmp_path):
  save(tmp_path, {"audio/r 1.wav": RAMP})
  lists = {
    "wav.scp": "r audio/r 1.wav",
    "segments": "a r 0.25 0.5\nb r 0.5 -1",
    "text": "a one two\nb",
    "utt2spk": "a ann\nb bob",
  }
  return save(tmp_path / "data/train", lists)


def test_kaldi_folder_with_segments(segmented):
  first, second = read_corpus(segmented)
  assert (first.words, first.speaker, second.words) == (("one", "two"), "ann", ())
  np.testing.assert_array_equal(load_audio(first)[0], RAMP[2000:4000])
  np.testing.assert_array_equal(load_audio(second)[0], RAMP[4000:])


def test_an_utterance_without_a_transcript_is_named(segmented, caplog):
  corpus = read_corpus(save(segmented, {"text": "a one"}))
  assert corpus.utterances[1].words is None
  assert "has no line for 'b'" in caplog.text
  write_manifest(segmented / "m.csv", corpus)
  assert "an empty one, for 'b'" in caplog.text


@pytest.mark.parametrize(
  ("name", "write"),
  [("m.csv", write_manifest), ("m.tsv", write_manifest), ("k", write_kaldi_folder)],
)
def test_written_corpora_read_back(segmented, tmp_path, name, write):
  corpus = read_corpus(segmented)
  write(tmp_path / "out" / name, corpus)
  copy = read_corpus(tmp_path / "out" / name)
  assert [
    dataclasses.replace(u, path=u.path.resolve(), end=u.end or 1.0) for u in copy
  ] == [dataclasses.replace(u, end=u.end or 1.0) for u in corpus]


def test_commands_run_only_when_allowed(tmp_path):
  command = f"cat {shlex.quote(str(tmp_path / 'a.wav'))}"
  save(tmp_path, {"a.wav": RAMP, "wav.scp": f"a {command} |\nb false |"})
  with pytest.raises(InputError, match=r"line 1: is a shell command.*--allow_commands"):
    read_corpus(tmp_path)
  good, bad = read_corpus(tmp_path, allow_commands=True)
  np.testing.assert_array_equal(load_audio(good)[0], RAMP)
  with pytest.raises(InputError, match="status 1"):
    load_audio(bad)


def test_feature_files_in_a_manifest(tmp_path):
  np.save(tmp_path / "a.npy", np.eye(3))
  htk_parameters.write_parameters(tmp_path / "b.unusual", np.eye(3))
  for utterance in read_corpus(save(tmp_path, {"m": "path\na.npy\nb.unusual"}) / "m"):
    np.testing.assert_array_equal(load_features(utterance), np.eye(3))
    with pytest.raises(InputError, match="audio is needed"):
      load_audio(utterance)


@pytest.mark.parametrize("name", ["", "feats_cm3.scp", "feats_compressed.ark"])
def test_real_kaldi_features(shared, name):
  corpus = read_corpus(shared / "formats/kaldi" / name)
  assert [load_features(u).shape[1] for u in corpus] == [13] * 3
  assert load_features(corpus.utterances[0])[0, 0] == pytest.approx(52.01, abs=0.3)
