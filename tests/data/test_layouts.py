"""Corpora as people have them: with transcripts beside, in other forms, or moved."""

import json
import os
import pathlib
import struct

import numpy as np
import pytest

from jaxsvm.cli.main import run
from jaxsvm.data import references, splits
from jaxsvm.data.corpus import (
  load_audio,
  load_features,
  read_corpus,
  write_kaldi_folder,
  write_manifest,
)
from jaxsvm.data.speech import Recording
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, htk_parameters

LABELLED = {"1": ("no", None), "2": ("no", None), "3": ("yes", None)}
SAVED_AS = [
  ("utf-8", "\n"),
  ("utf-8-sig", "\r\n"),
  ("utf-16", "\r\n"),
  ("cp1252", "\r"),
]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
  (tmp_path / "a/b/c/d").mkdir(parents=True)
  monkeypatch.chdir(tmp_path / "a/b/c/d")


def save(*recordings, encoding="utf-8", newline="\n", **texts):
  """Makes empty recordings, and a text file for each item of `files`."""
  for name, text in (dict.fromkeys(recordings, "") | texts.get("files", {})).items():
    pathlib.Path(name).parent.mkdir(parents=True, exist_ok=True)
    pathlib.Path(name).write_text(text, encoding, newline=newline)


def said(path, **options):
  return {
    u.id: (u.words and " ".join(u.words), u.speaker if u.speaker != u.id else None)
    for u in read_corpus(path, **options)
  }


def grid(**tiers):
  lines = ['File type = "ooTextFile"', '"TextGrid"', f"0 9 <exists> {len(tiers)}"]
  for name, intervals in tiers.items():
    lines.append(f'"IntervalTier" "{name}" 0 9 {len(intervals)}')
    lines += [f'{start} {end} "{text}"' for start, end, text in intervals]
  return "\n".join(lines)


@pytest.mark.parametrize(("encoding", "newline"), SAVED_AS)
@pytest.mark.parametrize(
  "folders", [("c/ann/", "c/bob/"), ("c/train/ann/1/", "c/train/bob/1/"), ("c/", "c/")]
)
def test_transcripts_beside_the_recordings(folders, encoding, newline):
  ann, bob = folders
  tiers = {"x - words": [(0, 1, "sil"), (1, 2, "go")], "x - phones": [(1, 2, "g")]}
  texts = {
    f"{ann}u1.txt": "Café,\nplease.\n",
    f"{ann}U2.LAB": "0 5000000 sil\n5000000 9000000 left -3.5\n",
    f"{bob}u3.TextGrid": grid(**tiers),
    f"{bob}u4.wav.txt": "u4 right",
  }
  names = f"{ann}u1.flac", f"{ann}u2.WAV", f"{bob}u3.m4a", f"{bob}u4.wav"
  save(*names, files=texts, encoding=encoding, newline=newline)
  one, other = ("ann", "bob") if ann != bob else (None, None)
  assert said("c") == {
    "u1": ("Café, please.", one),
    "u2": ("left", one),
    "u3": ("go", other or "x"),
    "u4": ("right", other),
  }
  assert list(references.read_references("c").transcripts) == ["u1", "u2", "u3", "u4"]


def test_a_tree_of_transcripts_and_a_recording_without_one(caplog):
  texts = {"c/txt/ann/1.txt": "a", "c/txt/bob/1.txt": "b", "c/notes.pdf": ""}
  save("c/wav48/ann/1.wav", "c/wav48/bob/1.wav", "c/wav48/bob/2.wav", files=texts)
  assert said("c") == {"ann_1": ("a", "ann"), "bob_1": ("b", "bob"), "2": (None, "bob")}
  assert "no transcript for '2'" in caplog.text
  assert "left out the files 'notes.pdf'" in caplog.text
  assert said("c/wav48", transcripts="c/txt") == said("c")


@pytest.mark.parametrize(
  ("name", "text", "expected"),
  [
    (
      "r.TextGrid",
      grid(
        ann=[(0, 1, "Go on."), (1, 9, "")], bob=[(2, 3, "No.")], notes=[(0, 9, "x")]
      ),
      [("r-ann-0000000", "ann", 0, 1, 2), ("r-bob-0002000", "bob", 2, 3, 1)],
    ),
    ("r.txt", "0.500000\t1.250000\tgo on\n", [("r-0000500", "r", 0.5, 1.25, 2)]),
    ("r.TextGrid", grid(text=[(0, 9, "go on")]), [("r", "r", None, None, 2)]),
    ("r.txt", "0 46797 She had it.", [("r", "r", None, None, 3)]),
    ("r.txt", "1 2 3", [("r", "r", None, None, 3)]),
  ],
)
def test_timed_sentences_are_segments(name, text, expected):
  save("r.wav", files={name: text})
  for path in (".", "r.wav"):
    corpus = read_corpus(path)
    assert [(u.id, u.speaker, u.start, u.end, len(u.words)) for u in corpus] == expected


def test_librispeech():
  texts = {f"c/{x}/7/{x}-7.trans.txt": f"{x}-7-0 GO {x}" for x in (11, 12)}
  save("c/11/7/11-7-0.flac", "c/12/7/12-7-0.flac", files=texts)
  assert said("c") == {"11-7-0": ("GO 11", "11"), "12-7-0": ("GO 12", "12")}
  assert said("c/11/7") == {"11-7-0": ("GO 11", "11")}


def test_common_voice(capsys, caplog):
  rows = [f"s{i}\t{i}.mp3\t{x}" for i, x in enumerate(["Go", "go!", "Left.", "left"])]
  text = "\n".join(["client_id\tpath\tsentence", *rows])
  save(*(f"cv/clips/{i}.mp3" for i in range(4)), files={"cv/train.tsv": text})
  assert all(u.path.exists() for u in read_corpus("cv/train.tsv"))
  assert said("cv") == said("cv/train.tsv") and not caplog.text
  assert run(["info", "--data=cv/train.tsv"]) == 0
  assert "2: go left" in capsys.readouterr().out
  save("cv/clips/9.mp3", files={"cv/test.tsv": "path\tsentence\n9.mp3\tup"})
  with pytest.raises(InputError, match=r"give one of .*test\.tsv.*train\.tsv"):
    read_corpus("cv")
  assert len(read_corpus("cv", needs_words=False)) == 5


@pytest.mark.parametrize(("encoding", "newline"), SAVED_AS)
@pytest.mark.parametrize(
  ("name", "text"),
  [
    ("m.json", '{"audio_filepath": "wavs/a.wav", "duration": 1, "text": "é b"}\n'),
    ("metadata.JSONL", '{"File_Name": "wavs/a.wav", "transcription": "e\\u0301 b"}'),
    ("m.json", '[\n {"audio": {"path": "wavs/a.wav"},\n "sentence": "é b"}\n]'),
    ("metadata.csv", "file_name,text\nwavs/a.wav,é b\n"),
    ("metadata.csv", "a|1 b|é b\n"),
  ],
)
def test_manifests_of_other_tools(name, text, encoding, newline):
  save("c/wavs/a.wav", files={f"c/{name}": text}, encoding=encoding, newline=newline)
  assert said("c") == said(f"c/{name}") == {"a": ("é b", None)}
  assert read_corpus(f"c/{name}").utterances[0].path == pathlib.Path("c/wavs/a.wav")
  assert list(references.read_references(f"c/{name}").transcripts) == ["a"]


def test_columns_between_bars_and_a_damaged_label(caplog):
  save(files={"m.txt": "a|go on|ann|7\nb|stop|bob|8\n||\nc|up|bob|9"})
  assert said("m.txt") == {"a": ("go on", None), "b": ("stop", None), "c": ("up", None)}
  save(files={"m.txt": "a|go|ann\nb|stop|bob\nc|up|bob"})
  with pytest.raises(InputError, match="which column"):
    read_corpus("m.txt")
  save("r.wav", files={"r.txt": "0.50\t1.00\tgo\n\\\t9.0\t99.0\nn/a\t2.00\tup"})
  assert said("r.wav") == {"r": (None, None)}
  assert "r.txt: line 3: expected a start and an end" in caplog.text


def test_json_segments_and_faults():
  rows = [{"audio_filepath": "a.wav", "offset": x, "duration": 2} for x in (0, 2.5)]
  save(files={"m.json": "\n".join(map(json.dumps, rows))})
  assert [(u.start, u.end) for u in read_corpus("m.json")] == [(0, 2), (2.5, 4.5)]
  for text, cause in [
    ('{"path": "a"}\n{"path', "line 2: not valid"),
    ('{"a":' * 10**5, "deep"),
  ]:
    save(files={"m.json": text})
    with pytest.raises(InputError, match=cause):
      read_corpus("m.json")


@pytest.mark.parametrize(("encoding", "newline"), SAVED_AS)
@pytest.mark.parametrize(
  ("name", "text"),
  [
    ("w.mlf", '#!MLF!#\n"*/u1.lab"\né\n.\n"*/u2.lab"\nb\n.\n"*/u3.lab"\nc\n.\n'),
    ("w.trn", "é (U1)\nb (u2)\n"),
    ("prompts", "*/u1 é\n*/u2 b\n"),
    ("w.csv", "file;text\nu1.wav;é\nu2.wav;b\nTotal;2\n"),
    ("w.data", '( u1 "é" )\n( u2 "b" )\n'),
  ],
)
def test_a_separate_transcript_file(name, text, encoding, newline):
  texts = {name: text, "list.scp": "c/ann/u1.wav\nc/bob/u2.wav\n"}
  save("c/ann/u1.wav", "c/bob/u2.wav", files=texts, encoding=encoding, newline=newline)
  assert said("c", transcripts=name) == {"u1": ("é", "ann"), "u2": ("b", "bob")}
  assert said("list.scp", transcripts=name) == {"u1": ("é", None), "u2": ("b", None)}


def test_the_text_of_one_recording_and_ids_that_do_not_match():
  save("a.wav", "b.wav", files={"story.txt": "Go left.\nThen stop."})
  assert said("a.wav", transcripts="story.txt") == {"a": ("Go left. Then stop.", None)}
  with pytest.raises(InputError, match="shares no id"):
    read_corpus(".", transcripts="story.txt")


@pytest.mark.parametrize(
  ("texts", "other", "first"),
  [
    ({"c/no/1.txt": "a", "c/no/1.lab": "b"}, ".lab", "b"),
    ({"c/no/1.txt": "too noisy"}, ".txt", "too noisy"),
    ({"c/out.txt": "1 a\n2 b\n3 c"}, "c/out.txt", "a"),
  ],
)
def test_doubtful_files_leave_a_folder_its_labels(texts, other, first, caplog):
  save("c/no/1.wav", "c/no/2.wav", "c/yes/3.wav", files=texts)
  assert len(read_corpus("c", needs_words=False)) == 3 and not caplog.text
  assert said("c") == said("c", transcripts="subfolders") == LABELLED
  assert f"--transcripts={other}" in caplog.messages[0]
  assert "'no', 'yes', as the words (--transcripts=subfolders)" in caplog.messages[0]
  assert said("c", transcripts=other)["1"][0] == first
  assert references.read_references("c", other).transcripts["1"][0].word in first


@pytest.mark.parametrize(
  "texts",
  [
    {"c/metadata.json": '{"name": "my clips", "version": 1}'},
    {"c/metadata.json": '{\n  "name": "my clips",\n  "tags": ["a"]\n}'},
    {"c/no/metadata.json": '[{"microphone": "usb"}]'},
    {"c/metadata.json": '{"no/1.wav": {"snr": 3}, "no/2.wav": {"snr": 9}}'},
    {"c/metadata.csv": "path,seconds\nno/1.wav,1\nno/2.wav,1"},
    {"c/metadata.txt": "Recorded in May.\nRecorded at home."},
    {"c/metadata.data": "\0\1\2"},
    {"c/README.txt": "Clips of two words.", "c/no/notes.txt": "Redo these."},
    dict.fromkeys(["c/no/1.txt", "c/no/2.txt", "c/yes/3.txt"], ""),
  ],
)
def test_files_that_cannot_be_transcripts_leave_a_folder_its_labels(texts):
  save("c/no/1.wav", "c/no/2.wav", "c/yes/3.wav", files=texts)
  assert said("c") == LABELLED
  assert run(["convert", "--input=c", "--output=m.csv"]) == 0
  assert said("m.csv") == LABELLED


def test_notes_beside_every_clip_are_taken_with_a_warning(caplog):
  notes = dict.fromkeys(["c/no/1.txt", "c/no/2.txt", "c/yes/3.txt"], "at home")
  save("c/no/1.wav", "c/no/2.wav", "c/yes/3.wav", files=notes)
  assert said("c", transcripts=".txt")["1"] == ("at home", "no") and not caplog.text
  assert said("c") == said("c", transcripts=".txt")
  (warning,) = caplog.messages
  assert "--transcripts=.txt" in warning and "--transcripts=subfolders" in warning


def test_damaged_transcripts_are_refused_where_subfolders_are_no_labels():
  text = "file_name,text\nwavs/a.wav,go\nwavs/b.wav,left, then right"
  save("c/wavs/a.wav", "c/wavs/b.wav", files={"c/metadata.csv": text})
  with pytest.raises(InputError, match="line 3: more cells"):
    read_corpus("c")


@pytest.mark.parametrize(
  "names", [("speaker1", "speaker2"), ("p225", "p226"), ("test", "train")]
)
def test_folders_named_like_speakers_are_labels_for_want_of_others(names, caplog):
  save(f"s/{names[0]}/1.wav", f"s/{names[1]}/2.wav", files={"s/metadata.json": "{}"})
  unlabelled = read_corpus("s", needs_words=False)
  assert all(x.words is None for x in unlabelled) and "subfolders" not in caplog.text
  assert [x.words for x in read_corpus("s")] == [(name,) for name in names]
  assert "--transcripts=FILE" in caplog.text and "=subfolders" in caplog.text
  assert [x.speaker for x in read_corpus("s")] == [x.speaker for x in unlabelled]
  assert list(references.read_references("s").transcripts) == ["1", "2"]


def test_speakers_who_are_the_labels_are_not_held_out_whole():
  speech = [
    Recording(f"{name}{i}", np.zeros((9, 1)), (name,), name)
    for name in "abcdef"
    for i in range(20)
  ]
  assert len({x.speaker for x in splits.folds(speech, 4)[0][1]}) > 3


@pytest.mark.parametrize(
  ("name", "text"),
  [
    ("c/r.txt", "0.200000\t0.600000\tgo\n"),
    ("c/r.TextGrid", grid(text=[(0, 0.2, ""), (0.2, 0.6, "go"), (0.6, 9, "")])),
  ],
)
def test_label_files_cut_recordings_with_a_warning(name, text, caplog):
  save(files={name: text})
  audio.write_audio("c/r.wav", np.random.default_rng(0).normal(0, 0.1, 8000), 8000)
  for data, needs_words in ("c", False), ("c", True), ("c/r.wav", True):
    caplog.clear()
    assert list(said(data, needs_words=needs_words)) == ["r-0000200"]
    assert (
      "'r-0000200'; for the whole recordings, give --transcripts=none" in caplog.text
    )
    caplog.clear()
    assert list(said(data, transcripts=name[3:])) == ["r-0000200"]
    assert said(data, transcripts="none") == {"r": (None, None)} and not caplog.text
  assert run(["features", "--data=c", "--output=f", "--transcripts=none"]) == 0
  assert os.listdir("f") == ["r.htk"]


def test_ids_are_renamed_only_for_kaldis_order_and_can_be_kept(caplog):
  rows = "path,speaker\n0_ann_7.wav,ann\n0_bob_7.wav,bob\n"
  save(files={"sorted.csv": rows, "m.csv": rows + "1_ann_7.wav,ann"})
  for name, flags, first in [
    ("sorted.csv", [], "0_ann_7"),
    ("m.csv", ["--keep_ids"], "0_ann_7"),
    ("m.csv", [], "ann-0_ann_7"),
  ]:
    assert "--keep_ids" not in caplog.text
    assert run(["convert", f"--input={name}", "--output=out/", *flags]) == 0
    assert next(iter(said("out"))) == first
  assert "--keep_ids" in caplog.text
  save(files={"open.csv": "path,start\nabsent.wav,2"})
  write_kaldi_folder("open", read_corpus("open.csv"))
  assert pathlib.Path("open/segments").read_text().split()[2:] == ["2.0", "-1"]


def test_what_subfolders_are_named_for():
  texts = {"w/no/1.txt": "No!", "w/yes/2.txt": "Yes.", "v/hyp.txt": "1 no\n2 no"}
  save("w/no/1.wav", "w/yes/2.wav", "v/no/1.wav", "v/yes/2.wav", files=texts)
  assert said("w") == {"1": ("No!", None), "2": ("Yes.", None)}
  assert said("v") == {"1": ("no", None), "2": ("yes", None)}


def test_namesakes_of_other_formats_and_a_list_that_may_be_output(caplog):
  save("a.wav", "a.mp3", "a.m4a", "b.m4a", files={"hyp.txt": "b go"})
  assert said(".") == dict.fromkeys(["a.mp3", "a.wav", "b"], (None, None))
  assert "left out the files 'a.m4a', 'hyp.txt'" in caplog.text
  assert "--transcripts=hyp.txt" in read_corpus(".").layout


@pytest.mark.parametrize("row", ["Total,2,", ",TOTAL:,2", "Grand total,,", "2 files,,"])
def test_a_row_of_totals(row, caplog):
  save(files={"m.csv": f"path,text,n\na.wav,total,1\nb.wav,sum,1\n{row}\n"})
  assert said("m.csv") == {"a": ("total", None), "b": ("sum", None)}
  assert "line 4: skipped as a row of totals" in caplog.text


@pytest.mark.parametrize(
  ("name", "text"),
  [
    ("p/test.scp", "D:\\my work\\Feats\\ann\\1.WAV\nD:\\my work\\feats\\bob\\1.wav"),
    ("p/data/train/wav.scp", "a /old/p/feats/ann/1.wav\nb /old/p/feats/bob/1.wav"),
    ("p/lists/m.csv", "path\n/old/audio/ann/1.wav\n/old/audio/bob/1.wav"),
  ],
)
def test_a_project_from_another_machine(name, text, caplog):
  save(*(names := ["p/feats/ann/1.wav", "p/feats/bob/1.wav"]), files={name: text})
  assert [os.path.relpath(u.path) for u in read_corpus(name)] == names
  assert len(caplog.records) == 1 and "found 2 of its files elsewhere" in caplog.text


@pytest.mark.parametrize(
  ("present", "listed", "found"),
  [
    ("x/1.wav y/1.wav", "/old/1.wav", 0),
    ("x/1.wav", "/old/ann/1.wav /old/bob/1.wav", 0),
    (
      "ann/1.wav ann/2.wav test/3.wav",
      "/old/ann/1.wav /old/ann/2.wav /old/bob/3.wav",
      2,
    ),
    ("ann/1.wav test/2.wav", "ann/1.wav ann/2.wav bob/2.wav", 1),
  ],
)
def test_a_namesake_is_never_taken_for_a_missing_file(present, listed, found):
  save(
    *(f"p/{x}" for x in present.split()), files={"p/list": listed.replace(" ", "\n")}
  )
  assert sum(u.path.exists() for u in read_corpus("p/list")) == found


def test_htk_script_lines_and_sphinx_cepstra():
  frames = np.arange(30 * 13, dtype=np.float32).reshape(30, 13)
  htk_parameters.write_parameters("a.mfc", frames, kind="MFCC_0")
  audio.write_audio("w.wav", np.arange(800) / 2**15, 8000)
  for order, name in ("<", "little.mfc"), (">", "big.mfc"):
    count = struct.pack(f"{order}i", frames.size)
    pathlib.Path(name).write_bytes(count + frames.astype(f"{order}f4").tobytes())
  lines = (
    "u.mfc=a.mfc[0,19]\nv.mfc=a.mfc\nlittle.mfc[20,29]\nbig.mfc\nx.wav=w.wav[8,15]"
  )
  save(files={"s.scp": lines, "hcopy.scp": "w.wav w.mfc", "bad.scp": "a.mfc[5,30]"})
  write_manifest("m.csv", read_corpus("s.scp"))
  for name in ("s.scp", "m.csv"):
    *stored, waveform = read_corpus(name)
    assert [u.id for u in stored[:2]] == ["u", "v"]
    for utterance, part in zip(stored, [frames[:20], frames, frames[20:], frames]):
      np.testing.assert_array_equal(load_features(utterance), part)
    np.testing.assert_array_equal(load_audio(waveform)[0] * 2**15, np.arange(8, 16))
  assert read_corpus("hcopy.scp").utterances[0].path.name == "w.wav"
  with pytest.raises(InputError, match="outside its frames 0 to 29"):
    load_features(read_corpus("bad.scp").utterances[0])


def test_a_written_kaldi_folder_keeps_kaldis_rules():
  audio.write_audio("r.wav", np.zeros(8000), 8000)
  lists = {
    "wav.scp": "call r.wav",
    "segments": "a call 0 0.5\nb call 0.5 -1\nc call 0.1 0.2",
    "utt2spk": "a s1+x\nb s1\nc s1+x",
    "text": "a x\nb y",
  }
  save(files={f"in/{name}": text for name, text in lists.items()})
  write_kaldi_folder("out", read_corpus("in"))
  rows = {
    x.name: [line.split() for line in x.read_text().splitlines()]
    for x in pathlib.Path("out").iterdir()
  }
  ids = [[row[0] for row in rows[name]] for name in ("utt2spk", "text", "segments")]
  assert ids[0] == ids[1] == ids[2] == sorted(set(ids[0])) and len(ids[0]) == 3
  assert rows["utt2spk"] == sorted(rows["utt2spk"], key=lambda row: row[::-1])
  assert rows["utt2spk"] == [[x, row[0]] for row in rows["spk2utt"] for x in row[1:]]
  write_kaldi_folder("kept", read_corpus("in"), keep_ids=True)
  assert list(said("kept")) == ["a", "b", "c"]
  assert run(["score", "--ref=kept", "--hyp=out"]) == 0
  assert [row[0] for row in rows["wav.scp"]] == ["call"]
  assert rows["segments"][0][1:] == ["call", "0.5", "1.0"]


def test_the_problems_of_a_large_corpus_fill_a_screen(capsys):
  save(files={"m.csv": "path,text\n" + "".join(f"{i}.wav,w{i}\n" for i in range(500))})
  assert run(["info", "--data=m.csv"]) == 0
  printed = capsys.readouterr().out
  assert len(printed.splitlines()) < 20 and "495 more (see --list_all)" in printed
  assert run(["info", "--data=m.csv", "--list_all"]) == 0
  assert capsys.readouterr().out.count("cannot read") == 500
