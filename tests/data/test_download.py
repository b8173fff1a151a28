"""Downloading, from a server that the tests start on the loopback address."""

import http.server
import io
import tarfile
import threading

import numpy as np
import pytest

from jaxsvm.cli.main import run
from jaxsvm.data.benchmarks import download
from jaxsvm.data.corpus import read_corpus
from jaxsvm.errors import InputError
from jaxsvm.formats.audio import write_audio


class Handler(http.server.BaseHTTPRequestHandler):
  def do_GET(self):
    server = self.server
    server.requests += 1
    moved = self.path == "/corpus"
    self.send_response(302 if moved else server.status)
    self.send_header("Location", f"{server.scheme}://127.0.0.1:{server.server_port}/to")
    self.send_header(
      "Content-Length", 0 if moved else len(server.body) + server.missing
    )
    self.end_headers()
    self.wfile.write(b"" if moved else server.body)

  def log_message(self, *_):
    pass


def archive(folder, *extras):
  content = io.BytesIO()
  with tarfile.open(fileobj=content, mode="w:gz") as tar:
    tar.add(folder, "top")
    for member in extras:
      tar.addfile(member, io.BytesIO(bytes(member.size)))
  return content.getvalue()


def member(name, **fields):
  info = tarfile.TarInfo(name)
  for field, value in fields.items():
    setattr(info, field, value)
  return info


@pytest.fixture
def server(tmp_path, monkeypatch):
  """Serves a tiny FSDD, and is the only origin that the module knows."""
  folder = tmp_path / "origin"
  for take in 0, 10, 15:
    write_audio(folder / f"recordings/1_ann_{take}.wav", np.sin(np.arange(900)), 8000)
  with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
    vars(server).update(body=archive(folder), folder=folder, scheme="http")
    vars(server).update(status=200, missing=0, requests=0)
    origin = download.ORIGINS["fsdd"]._replace(
      addresses={"corpus.tar.gz": f"http://127.0.0.1:{server.server_port}/corpus"},
      recordings=3,
      fingerprint=download.fingerprint(folder),
    )
    monkeypatch.setattr(download, "ORIGINS", {"fsdd": origin})
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()


def test_a_task_is_downloaded_once_and_then_cached(server, tmp_path):
  flags = ["--task=digits", "--download", f"--cache={tmp_path}/cache"]
  for output in "first", "second":
    assert run(["prepare", *flags, f"--output={tmp_path / output}"]) == 0
    assert [u.words for u in read_corpus(tmp_path / output / "dev")] == [("one",)]
    assert server.requests == 2  # The redirection and the archive.


def test_only_the_expected_plain_files_are_unpacked(server, tmp_path):
  server.body = archive(
    server.folder,
    member("top/recordings/../../../outside.wav", size=3),
    member(f"{tmp_path}/absolute.wav", size=3),
    member("top/recordings/link.wav", type=tarfile.SYMTYPE, linkname="1_ann_0.wav"),
    member("top/setup.py", size=3),
  )
  download.fetch("fsdd", tmp_path / "cache")
  names = {path.name for path in tmp_path.rglob("*.*")}
  assert names == {"1_ann_0.wav", "1_ann_10.wav", "1_ann_15.wav"}


def assert_refused(tmp_path, message):
  with pytest.raises(InputError, match=message):
    download.fetch("fsdd", tmp_path / "cache")
  assert not list((tmp_path / "cache").iterdir())


@pytest.mark.parametrize(
  ("fault", "message"),
  [
    ({"status": 404}, "404"),
    ({"missing": 5}, "ended after"),
    ({"body": b"<html>Sign in</html>"}, "Not a gzipped file"),
    ({"scheme": "ftp"}, "another protocol"),
  ],
)
def test_a_failed_transfer_leaves_nothing(server, tmp_path, fault, message):
  vars(server).update(fault)
  assert_refused(tmp_path, message)


def test_missing_or_altered_audio_is_noticed(server, tmp_path):
  write_audio(server.folder / "recordings/1_ann_0.wav", np.zeros(900), 8000)
  server.body = archive(server.folder)
  assert_refused(tmp_path, "not the audio expected")
  (server.folder / "recordings/1_ann_0.wav").unlink()
  server.body = archive(server.folder)
  assert_refused(tmp_path, "2 recordings arrived, not 3")


@pytest.mark.parametrize(
  ("limit", "value", "extra"),
  [
    ("MAX_BYTES", 50_000, member("top/skipped", size=10**6)),
    ("MAX_MEMBERS", 5, member("top/sixth")),
    ("_MAX_READ_BYTES", 5000, member("top/" + "long" * 2000)),
  ],
)
def test_unpacking_is_bounded(server, tmp_path, monkeypatch, limit, value, extra):
  server.body = archive(server.folder, extra)
  monkeypatch.setattr(download, limit, value)
  assert_refused(tmp_path, "limit of|header of")
