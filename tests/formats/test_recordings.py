"""Recordings from pipes, phones and editors are read whole, or refused by name."""

import io
import sys
from unittest import mock

import numpy as np
import pytest
import soundfile

from jaxsvm.cli.main import run
from jaxsvm.data.corpus import load_audio, read_corpus
from jaxsvm.errors import InputError
from jaxsvm.formats import audio, audio_repairs

RATE = 16000
TIMES = np.arange(2 * RATE) / RATE
# Loud noise and then a plain tone, so that a variable bit rate starts high.
SIGNAL = np.where(
  TIMES < 0.3,
  np.random.default_rng(0).uniform(-0.5, 0.5, len(TIMES)),
  0.3 * np.sin(2 * np.pi * 440 * TIMES),
).astype(np.float32)


def saved(kind, subtype=None, signal=SIGNAL):
  content = io.BytesIO()
  soundfile.write(content, signal, RATE, subtype, format=kind)
  return content.getvalue()


def read(content, *span):
  return audio.decode_sound(io.BytesIO(content), "a", *span).reported("a")


def encoded(kind, codec, title="", **options):
  av, content = pytest.importorskip("av"), io.BytesIO()
  with av.open(content, "w", kind, options=options) as container:
    track = container.add_stream(codec, rate=RATE, layout="mono")
    container.metadata["title"] = track.metadata["title"] = title
    frame = av.AudioFrame.from_ndarray(SIGNAL[None], "flt", "mono")
    frame.rate, frame.pts = RATE, 0
    container.mux([*track.encode(frame), *track.encode(None)])
  return content.getvalue()


def with_size(content, place, size):
  return content[:place] + size + content[place + len(size) :]


@pytest.mark.parametrize(
  "content",
  [
    with_size(saved("WAV"), 40, bytes(4)),
    with_size(with_size(saved("WAV"), 40, bytes(4)), 4, bytes(4)),
    with_size(saved("WAV"), 40, (4000).to_bytes(4, "little")),
    with_size(saved("RF64"), 20, bytes(24)),
    with_size(saved("FLAC"), 22, bytes(20)),
    saved("WAV") + b"LIST" + (100).to_bytes(4, "little") + bytes(100),
    saved("WAV", signal=SIGNAL[:999]) + saved("WAV", signal=SIGNAL[999:]),
  ],
  ids=["no_size", "no_sizes", "stale_size", "rf64", "flac", "tagged", "joined"],
)
def test_wrong_sizes_lose_nothing(content, monkeypatch):
  monkeypatch.setitem(sys.modules, "av", None)
  np.testing.assert_allclose(read(content)[0], SIGNAL, atol=1e-4)
  np.testing.assert_allclose(read(content, 1, 1.5)[0], SIGNAL[16000:24000], atol=1e-4)


def test_mp3_without_its_count_of_frames_and_joined_files():
  mp3 = saved("MP3")
  bare = mp3[mp3.index(mp3[:2], 100) :]
  assert b"Xing" in mp3 and b"Xing" not in bare
  assert soundfile.info(io.BytesIO(bare)).duration != pytest.approx(2, abs=0.3)
  for content, seconds in [(bare, 2), (mp3 * 2, 4), (saved("OGG") * 2, 4)]:
    samples, _ = read(content)
    assert seconds <= len(samples) / RATE < 1.07 * seconds
    assert samples[-8000:-4000].std() == pytest.approx(0.3 / 2**0.5, rel=0.05)


@pytest.mark.parametrize("kind", ["RF64", "W64", "AU", "MP3", "OGG", "CAF", "VOC"])
def test_cut_files_are_refused(kind):
  content = saved(kind)
  with pytest.raises(InputError, match="a: truncated"):
    read(content[: len(content) * 5 // 6])


@pytest.mark.parametrize(
  ("kind", "codec"), [("avi", "pcm_s16le"), ("avi", "mp2"), ("voc", "pcm_s16le")]
)
def test_cut_files_of_many_blocks_are_refused(kind, codec):
  content = encoded(kind, codec)
  assert len(read(content)[0]) == pytest.approx(len(SIGNAL), rel=0.02)
  with pytest.raises(InputError, match="a: truncated"):
    read(content[: len(content) * 5 // 6])


def test_avi_and_caf_written_to_a_pipe_are_not_taken_for_cut():
  caf = saved("CAF")
  for content in [
    with_size(encoded("avi", "pcm_s16le"), 4, b"\xff" * 4),
    with_size(caf, caf.index(b"data") + 4, b"\xff" * 8),
  ]:
    np.testing.assert_allclose(read(content)[0], SIGNAL, atol=1e-4)


@pytest.mark.parametrize(
  "kind", ["FLAC", "AU", "CAF", "RF64", "AIFF", "W64", "NIST", "VOC"]
)
def test_joined_files_are_read_as_one(kind, monkeypatch):
  monkeypatch.setitem(sys.modules, "av", None)
  first, *rest = (saved(kind, signal=x) for x in np.split(SIGNAL, [9000, 20000]))
  content = b"".join([first, *rest])
  for block in (
    len(first) - 1,
    len(first),
    len(first) + 3,
  ):  # A joint at a block's edge.
    monkeypatch.setattr(audio_repairs, "_BLOCK_BYTES", block)
    np.testing.assert_allclose(read(content)[0], SIGNAL, atol=1e-4)
  np.testing.assert_allclose(read(content, 1, 1.5)[0], SIGNAL[16000:24000], atol=1e-4)
  for cut in (content[:-2000], first[:-2000] + rest[0]):
    with pytest.raises(InputError, match=r"a: .*(truncated|damaged)"):
      read(cut)
  with pytest.raises(InputError, match="a: joins recordings of different"):
    read(first + saved(kind, signal=np.outer(SIGNAL, [1, 1])))


@pytest.mark.parametrize("kind", ["WAV", "AU"])
def test_an_empty_file_among_joined_ones_adds_nothing(kind):
  parts = (saved(kind, signal=x) for x in np.split(SIGNAL, [9000, 9000]))
  np.testing.assert_allclose(read(b"".join(parts))[0], SIGNAL, atol=1e-4)


@pytest.mark.parametrize(("kind", "codec"), [("ipod", "aac"), ("caf", "alac")])
def test_joined_voice_notes_are_read_as_one(kind, codec):
  content = encoded(kind, codec)
  np.testing.assert_array_equal(read(content * 2)[0], np.tile(read(content)[0], 2))


def test_a_long_file_is_searched_for_joints_once_until_it_changes(tmp_path):
  (path := tmp_path / "a.au").write_bytes(saved("AU", signal=np.tile(SIGNAL, 5)))
  with mock.patch.object(audio_repairs, "joints", wraps=audio_repairs.joints) as search:
    for start in range(3):
      audio.read_audio(path, start, start + 1)
  assert search.call_count == 1
  path.write_bytes(path.read_bytes() * 2)
  assert len(audio.read_audio(path)[0]) == 10 * len(SIGNAL)


@pytest.mark.parametrize(
  ("kind", "codec", "options"),
  [
    ("ipod", "aac", {}),
    ("mp4", "aac", {"movflags": "frag_keyframe+empty_moov"}),
    ("webm", "libopus", {}),
    ("caf", "alac", {}),
  ],
)
def test_phone_and_browser_formats(kind, codec, options, monkeypatch):
  content = encoded(kind, codec, **options)
  samples, rate = read(content)
  assert len(samples) / rate == pytest.approx(2, abs=0.12)
  assert np.abs(np.fft.rfft(read(content, 0.5, 1.5)[0])).argmax() == 440
  with pytest.raises(InputError, match="truncated"):
    read(content[: len(content) // 2])
  if kind != "caf":
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match=r"jaxsvm\[media\]"):
      read(content)


@pytest.mark.parametrize(("kind", "codec"), [("ipod", "aac"), ("webm", "libopus")])
def test_a_tag_that_is_not_utf8_does_no_harm(kind, codec):
  content = encoded(kind, codec, title="Caf# du coin")
  assert b"Caf#" in content
  damaged = content.replace(b"Caf#", b"Caf\xe9")
  np.testing.assert_array_equal(read(damaged)[0], read(content)[0])


@pytest.mark.parametrize(
  "text", ["ffconcat version 1.0\nfile {}\n", "#EXTM3U\n#EXTINF:2,\n{}\n"]
)
def test_a_playlist_opens_no_other_file(tmp_path, text):
  (tmp_path / "other.wav").write_bytes(saved("WAV"))
  (tmp_path / "a.m4a").write_text(text.format(tmp_path / "other.wav"))
  with pytest.raises(InputError, match="not audio"):
    audio.read_audio(tmp_path / "a.m4a")


def test_channels_that_cancel_and_a_segments_channel(tmp_path, caplog):
  content = saved("FLAC", signal=np.outer(SIGNAL, [0.7, -1]))
  np.testing.assert_allclose(read(content)[0], -SIGNAL, atol=1e-4)
  assert "a: its channels cancel" in caplog.text
  one_sided = saved("FLAC", signal=np.outer(SIGNAL, [0, 1]))
  np.testing.assert_allclose(read(one_sided)[0], SIGNAL / 2, atol=1e-4)
  (tmp_path / "r.flac").write_bytes(content)
  (tmp_path / "wav.scp").write_text("r r.flac")
  (tmp_path / "segments").write_text("a r 0 1 0\nb r 0 1 B")
  for utterance, gain in zip(read_corpus(tmp_path), [0.7, -1], strict=True):
    np.testing.assert_allclose(
      load_audio(utterance)[0], gain * SIGNAL[:RATE], atol=1e-4
    )


def test_info_flags_odd_recordings(tmp_path, capsys):
  signals = {
    "fine": SIGNAL,
    "loud": (9 * SIGNAL).clip(-1, 1),
    "limited": SIGNAL.clip(-0.2, 0.2),
    "blank": 0 * SIGNAL,
    "padded": np.pad(SIGNAL, 800),
    "opposed": np.outer(SIGNAL, [1, -1]),
  }
  for name, signal in signals.items():
    soundfile.write(tmp_path / f"{name}.wav", signal, RATE)
  assert run(["info", f"--data={tmp_path}"]) == 0
  lines = {" ".join(x.split()) for x in capsys.readouterr().out.splitlines()}
  assert lines >= {
    "Clipped 2: limited loud",
    "Empty 1: blank",
    "Digital silence 1: padded",
    "Channels cancel 1: opposed",
  }


def test_headerless_audio_is_named_with_its_remedy(tmp_path, capsys):
  (folder := tmp_path / "raw").mkdir()
  for name in ("raw/a.raw", "raw/b.pcm", "c", "d.dat"):
    (tmp_path / name).write_bytes((300 * SIGNAL).astype("<i2").tobytes())
    run(["info", f"--data={tmp_path / name}"])
    assert "--raw_rate" in "".join(capsys.readouterr())
  paths = f"--input={folder}", f"--output={tmp_path}/wav"
  assert run(["convert", *paths, "--raw_rate=8000", "--each=.wav"]) == 0
  assert [len(load_audio(x)[0]) for x in read_corpus(tmp_path / "wav")] == [32000] * 2
