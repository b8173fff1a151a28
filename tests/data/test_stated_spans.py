"""Manifests and archives give the audio that they state, or say what they leave out."""

import csv
import io
import json
import ntpath
import pathlib
import sys

import numpy as np
import pytest
import soundfile

from jaxsvm.data import utterance
from jaxsvm.data.corpus import load_audio, read_corpus, write_manifest
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, files, transcripts

RATE = 4000
RAMP = np.arange(4 * RATE, dtype=np.int16)


@pytest.fixture(autouse=True)
def beside_a_ramp(tmp_path, monkeypatch):
  monkeypatch.chdir(tmp_path)
  soundfile.write("a.wav", RAMP, RATE)


def saved(name, content):
  if not isinstance(content, str):
    content = "\n".join(map(json.dumps, content))
  files.write_lines(name, [content])
  return name


def heard(path):
  """The seconds of the ramp that each utterance's samples come from."""
  loaded = (load_audio(x)[0] * 2**15 for x in read_corpus(path))
  return [(x[0] / RATE, (x[-1] + 1) / RATE) for x in loaded]


@pytest.mark.parametrize(
  ("first", "second", "value"),
  [
    ("offset", "duration", 1),
    ("start", "duration", 1),
    ("start_time", "end_time", 1.5),
    ("Start (s)", "End (s)", 1.5),
    ("onset", "offset", 1.5),
  ],
)
def test_spans_by_any_name(first, second, value, caplog):
  table = saved("m.csv", f"path,{first},{second}\na.wav,0.5,{value}")
  objects = saved("m.json", [{"path": "a.wav", first: 0.5, second: value}])
  assert heard(table) == heard(objects) == [(0.5, 1.5)]
  assert not caplog.text


def test_a_duration_without_an_offset():
  first = {"audio_filepath": "a.wav", "duration": 1.5, "text": "yes"}
  assert heard(saved("m.json", [first])) == heard(".") == [(0, 1.5)]
  rows = [first, first | {"offset": 1.5, "duration": 0}]
  assert heard(saved("m.json", rows)) == [(0, 1.5), (1.5, 4)]


@pytest.mark.parametrize("column", ["start_ms", "endSample", "tmin", "duration"])
@pytest.mark.parametrize("data", [".", "m.csv"])
def test_an_unused_time_gets_a_notice(column, data, caplog):
  saved("m.csv", f"path,text,gender,{column}\na.wav,go,f,2")
  assert heard(data) == [(0, 4)]
  assert repr(column) in caplog.text and "gender" not in caplog.text


def test_lhotse_cuts():
  soundfile.write("b.wav", np.stack([0 * RAMP, RAMP], 1), RATE)
  sources = [
    {"type": "file", "channels": [0], "source": "a.wav"},
    {"type": "file", "channels": [1, 2], "source": "b.wav"},
  ]
  parts = [
    {"id": "x", "start": 0.5, "duration": 1, "text": "yes", "speaker": "ann"},
    {"id": "y", "start": 2, "duration": 0.5, "text": "no", "channel": 2},
  ]
  cut = {"id": "c", "start": 1, "duration": 3, "channel": 0}
  cut["recording"] = {"sources": sources}
  name = saved("cuts.jsonl.gz", [cut | {"supervisions": parts}, cut])
  assert heard(name) == [(1.5, 2.5), (3, 3.5), (1, 4)]
  assert [(x.id, x.words, x.speaker) for x in read_corpus(name)] == [
    ("x", ("yes",), "ann"),
    ("y", ("no",), "y"),
    ("c", None, "c"),
  ]
  for change, cause in [
    ({"type": "MixedCut"}, "MixedCut"),
    ({"channel": [0, 1]}, "neither one nor all"),
    ({"supervisions": [3]}, "not a cut"),
    ({"recording": {"sources": [{"type": "command"}]}}, "no file"),
    ({"recording": {"sources": sources, "transforms": [{"name": "Speed"}]}}, "Speed"),
    ({"recording": None}, "give the cuts"),
  ]:
    with pytest.raises(InputError, match=cause):
      read_corpus(saved("m.jsonl", [cut | change]))


@pytest.mark.parametrize("delimiter", "\t,;")
def test_cells_of_several_lines_as_the_csv_module_writes_them(delimiter):
  rows = [
    ["a.wav", 'go "left"\n\nthen, stop', "two\nnotes", "ann"],
    ["b.wav", '"\nup', "", "bob"],
  ]
  with open("m.tsv", "w", newline="") as stream:
    header = ["path", "text", "note", "speaker"]
    csv.writer(stream, delimiter=delimiter).writerows([header, *rows])
  read = [(x.words, x.speaker) for x in read_corpus("m.tsv")]
  assert read == [(tuple(x[1].split()), x[3]) for x in rows]


def test_a_quote_that_can_be_read_in_two_ways():
  saved("m.tsv", 'path\ttext\tspeaker\na.wav\t"one\nb.wav\ttwo"')
  with pytest.raises(InputError, match="line 2: cannot tell"):
    read_corpus("m.tsv")


def test_lines_that_end_in_brackets():
  saved("m.csv", "id,path\nu1,a.wav\nu2,a.wav")
  name = saved("words.txt", "u1 go (noise)\nu2 stop (laughs)")
  words = [x.words for x in read_corpus("m.csv", transcripts=name)]
  assert words == [("go", "(noise)"), ("stop", "(laughs)")]
  assert transcripts.read_words(name, ["noise"])["noise"] == ("u1", "go")
  with pytest.raises(InputError, match=r"first word or in brackets.*\.trn"):
    transcripts.read_words(name)


def test_an_archive_of_recordings():
  archive, index = b"", []
  for key, samples in ("r", RAMP[:RATE]), ("s", RAMP[RATE:]):
    soundfile.write(content := io.BytesIO(), samples, RATE, format="WAV")
    index.append(f"{key} wav.ark:{len(archive) + 2}")
    archive += f"{key} ".encode() + content.getvalue()
  pathlib.Path("wav.ark").write_bytes(archive)
  saved("wav.scp", "\n".join(index))
  assert heard(".") == heard("wav.ark") == [(0, 1), (1, 4)]
  assert list(map(utterance.duration, read_corpus("."))) == [1, 3]
  saved("segments", "u s 1 2")
  write_manifest("m.csv", read_corpus("."))
  assert heard(".") == heard("m.csv") == [(2, 3)]
  pathlib.Path("wav.ark").write_bytes(archive[:-999])
  with pytest.raises(InputError, match="truncated"):
    heard(".")


@pytest.mark.parametrize("duration", [3.99, 4.05, 4000, "0:04"])
def test_a_lone_duration_that_cuts_nothing_leaves_the_file_whole(duration, caplog):
  (only,) = read_corpus(saved("m.json", [{"path": "a.wav", "duration": duration}]))
  assert (only.start, only.end) == (None, None)
  assert ("not used" in caplog.text) == (duration in (4000, "0:04"))


def test_dates_and_needless_durations_are_not_read(caplog):
  assert heard(saved("m.csv", "path,start,end,duration\na.wav,1,2,0:01")) == [(1, 2)]
  assert heard(saved("m.csv", "path,start_time\na.wav,2024-01-01 10:00")) == [(0, 4)]
  assert "2024-01-01" in caplog.text


def test_the_times_at_which_a_clip_was_cut_leave_it_whole(caplog):
  (only,) = read_corpus(saved("m.csv", "path,begin_time,end_time\na.wav,61.5,65.5"))
  assert (only.id, only.start, only.end) == ("a", None, None)
  assert "61.5" in caplog.text


def test_folders_under_wav_are_speakers_unless_the_flag_says_otherwise():
  for name in "wav/ann/x", "wav/bob/y":
    saved(f"c/{name}.wav", "")
  found = [(x.words, x.speaker) for x in read_corpus("c")]
  assert found == [(None, "ann"), (None, "bob")]
  assert "--transcripts=subfolders" in read_corpus("c").layout
  labelled = read_corpus("c", transcripts="subfolders")
  assert [x.words for x in labelled] == [("ann",), ("bob",)]


def test_labels_under_the_parts_of_a_corpus(caplog):
  for name in "train/yes/x", "test/no/y", "held/no/z":
    saved(f"c/{name}.wav", "")
  labels = {x.id: (*x.words, x.speaker) for x in read_corpus("c")}
  assert labels == {"x": ("yes", "x"), "y": ("no", "y"), "z": ("no", "z")}
  for name in "train/ann/x", "bus/ann/y":
    saved(f"d/{name}.wav", "")
  assert [x.words for x in read_corpus("d")] == [("bus",), ("train",)]
  assert "taking 'train' as words" in caplog.text


@pytest.mark.parametrize("name", ["C:x", "C:\\x", "..", "\\\\host\\x", "nul", "ab:c?"])
def test_a_file_name_stays_in_its_folder(name, monkeypatch):
  for platform in "linux", "win32":
    with monkeypatch.context() as patch:
      patch.setattr(sys, "platform", platform)
      stem = files.file_name(name, "")
      assert files.id_of_file(stem) == name
    assert ntpath.dirname(ntpath.normpath(ntpath.join("D:\\out", stem))) == "D:\\out"
  assert stem != name and ":" not in stem


@pytest.mark.parametrize(("name", "codec"), [("v.mp4", "aac"), ("v.mkv", "pcm_s16le")])
@pytest.mark.parametrize("late", [0, 0.1, 0.8])
def test_sound_that_starts_after_its_picture(name, codec, late):
  av, rate = pytest.importorskip("av"), 16000
  click = np.zeros((1, 2 * rate), np.float32)
  click[0, rate] = 0.9
  with av.open(name, "w") as container:
    video = container.add_stream("mpeg4", rate=10, width=16, height=16)
    track = container.add_stream(codec, rate=rate, layout="mono")
    for index in range(30):
      picture = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8), "rgb24")
      picture.pts = index
      container.mux(video.encode(picture))
    frame = av.AudioFrame.from_ndarray(click, "flt", "mono")
    frame.rate, frame.pts = rate, round(late * rate)
    container.mux([*video.encode(None), *track.encode(frame), *track.encode(None)])
  samples, rate = audio.read_audio(name)
  assert np.abs(samples).argmax() / rate == pytest.approx(1 + late, abs=0.005)
