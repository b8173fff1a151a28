"""SRT and WebVTT files, and cues from timed words."""

import pytest

from jaxsvm.errors import InputError
from jaxsvm.formats import subtitles, transcripts
from jaxsvm.formats.words import TimedWord

SRT = """1
00:00:01,500 --> 00:00:02,000 X1:4
{\\an8}<font color="red">ANN: <i>Tom</i> & I</font>
[door slams] counted
12

2
1:00:03.25 --> 1:00:04.5
\u266a
"""
VTT = """WEBVTT - a title

NOTE never said

opening
00:01.500 --> 00:02.000 align:start
<v Ann>ANN: <i>Tom</i> &amp; <00:01.700><c.loud>I</c>
[door slams] counted
12

NOTE nor this

01:00:03.250 --> 01:00:04.500
\u266a
"""


def timed(text):
  return [TimedWord(x, i, i + 1) for i, x in enumerate(text.split())]


@pytest.mark.parametrize("text", [SRT, VTT, SRT.replace("\n\n", "\n")])
@pytest.mark.parametrize("ending", subtitles.ENDINGS)
def test_cues_are_read_and_written_again(text, ending, tmp_path):
  cues = subtitles.parse_cues(text, "a")
  assert cues == [
    TimedWord("ANN: <i>Tom</i> & I\n[door slams] counted\n12", 1.5, 2),
    TimedWord("\u266a", 3603.25, 3604.5),
  ]
  subtitles.write_cues(path := tmp_path / f"a{ending}", cues)
  written = path.read_text("utf-8")
  assert subtitles.parse_cues(written, path) == cues
  assert ("01:00:03.250 --> " in written) == ("&amp;" in written) == (ending == ".vtt")
  assert transcripts.read_words(path) == {"a": ("Tom", "&", "I", "counted", "12")}


@pytest.mark.parametrize(
  ("text", "message"),
  [("1\n00:00:01,000 --> soon\ngo", "a.srt: line 2"), ("go on", "has no cue times")],
)
def test_a_damaged_file_is_named(text, message):
  with pytest.raises(InputError, match=message):
    subtitles.parse_cues(text, "a.srt")


def test_a_cue_is_a_line_or_a_sentence_as_it_was_written():
  lines = ["Dr. No - J. Smith left. Why?", "no stop"]
  cues = subtitles.sentence_cues(lines, timed("Dr. No J. Smith left. Why? no stop"))
  expected = [("Dr. No - J. Smith left.", 0, 5), ("Why?", 5, 6), ("no stop", 6, 8)]
  assert [x[:3] for x in cues] == expected
  cues = subtitles.sentence_cues(
    ["\u4e00\u4e8c\u3002\u4e09"], timed("\u4e00 \u4e8c \u4e09")
  )
  assert [x[:3] for x in cues] == [("\u4e00\u4e8c\u3002", 0, 2), ("\u4e09", 2, 3)]


@pytest.mark.parametrize(
  "texts",
  [("a b c d e", "the f g", "the h"), ("a no", "b c no", "d e f g h")],
)
def test_an_unsaid_cue_takes_no_word_of_its_neighbours(texts):
  first, _, last = texts
  words, edge = timed(f"{first} {last}"), len(first.split())
  cues = subtitles.retimed(texts, words)
  assert [x[:3] for x in cues] == [(first, 0, edge), (last, edge, len(words))]


def test_a_long_sentence_is_cut_at_its_longest_pause(tmp_path):
  words = timed("a b c d e f g h i - j k l m n o")
  transcripts.write_transcripts(
    path := tmp_path / "a.srt", {"u": words[:9] + words[10:]}
  )
  cues = subtitles.parse_cues(path.read_text(), path)
  assert [x[:3] for x in cues] == [("a b c d e f g h i", 0, 9), ("j k l m n o", 10, 16)]
  with pytest.raises(InputError, match="holds one utterance"):
    transcripts.write_transcripts(path, {"u": words, "v": words})
