"""Fetches the benchmark corpora from their origins into a cache.

Every address names a fixed commit. A folder appears in the cache only when it is whole
and checked, so whatever is there is used without the network.
"""

import gzip
import hashlib
import http.client
import pathlib
import re
import shutil
import tarfile
import tempfile
import urllib.parse
import urllib.request
import zlib
from typing import IO, Any, NamedTuple

import numpy as np
from absl import logging

from jaxsvm.data.mixing import audio_files
from jaxsvm.errors import InputError, check_limit
from jaxsvm.formats import audio
from jaxsvm.formats.files import StrPath, cache_folder

__all__ = ["fetch"]

MAX_BYTES = 2**32  # Of a download, and again of what it unpacks to.
MAX_MEMBERS = 200_000
_MAX_READ_BYTES = 2**24  # Only a tar header of absurd size asks for more at once.
_TIMEOUT_SECONDS = 60
_NAME = r"\w[\w.-]{0,100}"  # Neither hidden nor "..".


class Origin(NamedTuple):
  """Where a corpus comes from, and what must arrive."""

  addresses: dict[str, str]  # By the name to save under; a .tar.gz is unpacked.
  recordings: int  # The fewest that a whole copy has.
  members: str = ""  # A pattern for the paths to unpack, below the top folder.
  fingerprint: str | None = None  # Of its audio, where that is known.


def _archive(repository: str, commit: str) -> dict[str, str]:
  return {"corpus.tar.gz": f"https://github.com/{repository}/archive/{commit}.tar.gz"}


_RAW = "https://raw.githubusercontent.com"
_TOWN = f"{_RAW}/sumpygump/ambient/fcc36a4/sounds/town"
_BACKGROUND = f"{_RAW}/chaeyoung-lee/wids_tutorial/7d028e7/data/_background_noise_"
_BLANKET = f"{_RAW}/rafaelmardojai/blanket/8b1c27a/data/resources/sounds"
_GUI_PROJECT = f"{_RAW}/DrunkenToast/gui-project/52d6f58/sounds"
_NOISEKUN = f"{_RAW}/mateusfg7/Noisekun/d32024c/.github/assets/sounds"
ORIGINS = {
  "an4": Origin(
    _archive("cmusphinx/an4", "b567d13"),
    recordings=1078,
    members=rf"LICENSE|etc/{_NAME}|wav/an4(test)?_clstk/{_NAME}/{_NAME}\.wav",
    fingerprint="b6c5e6e9cf0205c19495346e1ad2ffa95d446432975046de75f97e1b736537f6",
  ),
  "fsdd": Origin(
    _archive("Jakobovski/free-spoken-digit-dataset", "26eb9aa"),
    recordings=3000,
    members=rf"recordings/{_NAME}\.wav",
    fingerprint="dc8ea472eb6b1363e35025a813e060cbe0472f39e5199f162b3cb56c55a9f2af",
  ),
  "commands": Origin(
    _archive("anshulgupta0803/isolated-speech-commands", "ca8c2c8"),
    recordings=4358,
    members=rf"recipe/audio/{_NAME}/{_NAME}\.wav",
  ),
  "noise": Origin(
    {
      "train.ogg": f"{_TOWN}/train.ogg",
      "cafe_babble.ogg": f"{_TOWN}/coffee-shop.ogg",
      "construction.ogg": f"{_GUI_PROJECT}/construction.ogg",
      "exercise_bike.wav": f"{_BACKGROUND}/exercise_bike.wav",
      "running_tap.wav": f"{_BACKGROUND}/running_tap.wav",
      "boat.ogg": f"{_BLANKET}/boat.ogg",
      "rain.ogg": f"{_BLANKET}/rain.ogg",
      "waterfall.ogg": f"{_NOISEKUN}/waterfall.ogg",
    },
    recordings=8,
  ),
}


class _Bounded:
  """A stream that refuses to give more than `MAX_BYTES`."""

  def __init__(self, stream: Any):
    self._stream, self.count = stream, 0

  def read(self, size: int = _MAX_READ_BYTES) -> bytes:
    chunk = self._stream.read(size)
    self.count += len(chunk)
    check_limit(self.count, MAX_BYTES, "bytes")
    return chunk


class _SameScheme(urllib.request.HTTPRedirectHandler):
  """Keeps a redirection from leaving HTTPS."""

  def redirect_request(self, request: Any, *details: Any) -> Any:
    if urllib.parse.urlsplit(details[-1]).scheme != request.type:
      raise InputError(f"redirects to another protocol: {details[-1]}")
    return super().redirect_request(request, *details)


class _Member(tarfile.TarInfo):
  """Refuses huge extended headers, which tarfile would read into memory."""

  @classmethod
  def frombuf(cls, *header: Any) -> Any:
    member = super().frombuf(*header)
    if not member.isfile() and member.size > _MAX_READ_BYTES:
      raise InputError(f"has a header of {member.size:,} bytes")
    return member


def _save(stream: IO[bytes], path: pathlib.Path) -> int:
  path.parent.mkdir(parents=True, exist_ok=True)
  bounded = _Bounded(stream)
  with path.open("wb") as target:
    shutil.copyfileobj(bounded, target)
  return bounded.count


def _download(address: str, path: pathlib.Path) -> None:
  opener = urllib.request.build_opener(_SameScheme)
  with opener.open(address, timeout=_TIMEOUT_SECONDS) as response:
    promised = response.length
    received = _save(response, path)
  if promised not in (None, received):
    raise InputError(f"ended after {received:,} of {promised:,} bytes")


def _unpack(archive: pathlib.Path, members: str, folder: pathlib.Path) -> None:
  """Copies out the plain files whose paths match: never a link, a device or a mode."""
  with gzip.open(archive) as unzipped:
    stream: Any = _Bounded(unzipped)
    with tarfile.open(fileobj=stream, mode="r|", tarinfo=_Member) as tar:
      for count, member in enumerate(tar, 1):
        check_limit(count, MAX_MEMBERS, "files")
        name = member.name.partition("/")[2]
        wanted = member.isfile() and not member.issparse()
        wanted = wanted and bool(re.fullmatch(members, name, re.ASCII))
        if wanted and (content := tar.extractfile(member)):
          _save(content, folder / name)
    while stream.read():  # Only at its end does gzip verify the checksum.
      pass


def _receive(address: str, path: pathlib.Path, members: str) -> None:
  logging.info("Downloading %s", address)
  faults = InputError, OSError, EOFError, http.client.HTTPException, tarfile.TarError
  try:
    _download(address, path)
    if path.name.endswith(".tar.gz"):
      _unpack(path, members, path.parent)
      path.unlink()
  except (*faults, zlib.error) as error:
    raise InputError(f"{address}: {error}; a local copy goes in --source") from error


def fingerprint(folder: pathlib.Path) -> str:
  """A SHA-256 of the recordings' names and samples, whatever their lossless format."""
  digest = hashlib.sha256()
  for path in sorted(audio_files(folder, "**/*"), key=lambda path: path.stem):
    samples, rate = audio.read_audio(path)
    digest.update(f"{path.stem} {rate} {len(samples)}".encode())
    digest.update(np.asarray(samples, "<f4").tobytes())
  return digest.hexdigest()


def _check(corpus: str, origin: Origin, folder: pathlib.Path) -> None:
  count = len(audio_files(folder, "**/*"))
  if count < origin.recordings:
    raise InputError(f"{corpus}: {count} recordings arrived, not {origin.recordings}")
  arrived = fingerprint(folder)  # This also shows that every recording can be read.
  if origin.fingerprint not in (None, arrived):
    raise InputError(f"{corpus}: the audio that arrived is not the audio expected")


def fetch(corpus: str, cache: StrPath | None = None) -> pathlib.Path:
  """The folder of "an4", "fsdd", "commands" or "noise", downloaded if it is not cached.

  The default cache is jaxsvm/corpora in $XDG_CACHE_HOME or ~/.cache.
  """
  origin = ORIGINS[corpus]
  folder = pathlib.Path(cache or cache_folder("corpora"), corpus)
  if folder.is_dir():
    return folder
  folder.parent.mkdir(parents=True, exist_ok=True)
  with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder.parent) as temporary:
    arriving = pathlib.Path(temporary, corpus)
    for name, address in origin.addresses.items():
      _receive(address, arriving / name, origin.members)
    _check(corpus, origin, arriving)
    if not folder.is_dir():  # Another process may have finished first.
      arriving.rename(folder)
  return folder
