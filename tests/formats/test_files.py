import errno
import gzip
import os
import signal
import subprocess
import sys
import unicodedata

import pytest

from jaxsvm.errors import InputError
from jaxsvm.formats import files, text

TEXT = "café naïve\nœuf\n"


@pytest.fixture
def old(tmp_path):
  (tmp_path / "model").write_text("old")
  return tmp_path / "model"


def test_write_makes_folders_and_leaves_nothing_else(tmp_path):
  files.write_lines(tmp_path / "a/b/c.txt", ["é"])
  assert [p.read_bytes() for p in (tmp_path / "a/b").iterdir()] == ["é\n".encode()]


def test_full_disk_leaves_the_old_file(old, monkeypatch):
  def fail(_):
    raise OSError(errno.ENOSPC, "No space left on device")

  monkeypatch.setattr(os, "fsync", fail)
  with pytest.raises(InputError, match="model: cannot write: No space"):
    files.write_lines(old, ["new"])
  assert [path.read_text() for path in old.parent.iterdir()] == ["old"]


def test_kill_leaves_the_old_file(old):
  script = (
    "import os, sys; from jaxsvm.formats.files import atomic_write\n"
    "with atomic_write(sys.argv[1]) as stream:\n"
    "  stream.write(b'new'); stream.flush(); os.kill(os.getpid(), 9)"
  )
  status = subprocess.run([sys.executable, "-c", script, old]).returncode
  assert (status, old.read_text()) == (-signal.SIGKILL, "old")


def test_link_and_permissions_survive(old):
  old.chmod(0o640)
  (link := old.with_name("link")).symlink_to(old)
  files.write_lines(link, ["new"])
  assert link.is_symlink()
  assert (old.read_text(), old.stat().st_mode & 0o777) == ("new\n", 0o640)


def test_standard_output_is_appended_to(capfd):
  os.write(1, b"first\n")
  files.write_lines("/dev/stdout", ["second"])
  assert capfd.readouterr().out == "first\nsecond\n"


def test_a_redirected_descriptor_keeps_what_comes_before_and_after(tmp_path):
  with open(tmp_path / "log", "wb", buffering=0) as log:
    log.write(b"first\n")
    files.write_lines(f"/dev/fd/{log.fileno()}", ["second"])
    log.write(b"third\n")
  assert (tmp_path / "log").read_text() == "first\nsecond\nthird\n"


def test_errors_name_the_users_path(old):
  with pytest.raises(InputError, match="model/x: cannot write: Not a directory"):
    files.write_lines(old / "x", [])
  with pytest.raises(InputError, match="cannot write: Is a directory"):
    files.write_lines(old.parent, [])
  with pytest.raises(InputError, match="absent: cannot read: No such file"):
    files.read_bytes(old.with_name("absent"))


def test_a_file_name_that_is_not_unicode_cannot_be_written_as_text(old):
  with (
    pytest.raises(InputError, match="not Unicode"),
    files.atomic_write(old, "w") as f,
  ):
    f.write(os.fsdecode(b"caf\xe9.wav"))
  assert old.read_text() == "old"


def test_gzip_is_found_by_content_and_bounded(old):
  old.write_bytes(packed := gzip.compress(bytes(5000)))
  assert files.read_bytes(old) == bytes(5000)
  with pytest.raises(InputError, match="limit of 4,999 bytes"):
    files.read_bytes(old, 4999)
  old.write_bytes(packed[:-9])
  with pytest.raises(InputError, match="damaged gzip"):
    files.read_bytes(old)


def test_locate_finds_other_spellings(tmp_path):
  on_disk = tmp_path / "é" / unicodedata.normalize("NFD", "ü.wav")
  files.write_lines(on_disk, [])
  assert files.locate("é\\ü.wav", tmp_path / "no", tmp_path).samefile(on_disk)


@pytest.mark.parametrize(
  "encoding",
  ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"],
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, line_end):
  assert text.decode(TEXT.replace("\n", line_end).encode(encoding), "f") == TEXT


def test_accents_are_composed():
  assert text.decode(unicodedata.normalize("NFD", TEXT).encode(), "f") == TEXT


def test_a_guessed_code_page_is_announced(caplog):
  text.decode(b"one\ncaf\xe9", "f")
  assert "f: line 2: not UTF-8" in caplog.text


@pytest.mark.parametrize(
  ("content", "cause"),
  [(b"\xc3\xa9\n\xe9", "line 2: a mixed"), (bytes(99), "not a text file")],
)
def test_undecodable_text(content, cause):
  with pytest.raises(InputError, match=cause):
    text.decode(content, "f")
