"""Fuzzes the file readers with atheris: any input gives a result or an `InputError`.

  python -m experiments.fuzz [--seconds=60] [--readers=mlf,ctm] [--folder=DIR]

A crash, a hang or a huge allocation stops the run and leaves its input in the folder,
after one byte that picks the reader. Inputs that reach new code stay there too, so the
next run carries on from them. To cover a new reader, add a row to `READERS`; the test
suite mutates the same samples.
"""

import contextlib
import importlib.util
import io
import json
import pathlib
import pkgutil
import struct
import sys
import tempfile
import wave
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import soundfile
from absl import app, flags, logging

from jaxsvm.errors import InputError

_SECONDS_PER_INPUT = 10
_MEGABYTES = 2048
_INSTRUMENTED = [f"jaxsvm.{x}" for x in ("formats", "data", "language", "systems")]


class Reader(NamedTuple):
  """A function of a path, as "module:name", with a valid file's name and content.

  Where a checksum would stop every mutation, the sample is one part of a file, and
  `wrap` makes the file of it.
  """

  function: str
  file_name: str
  sample: bytes
  wrap: Callable[[bytes], bytes] = bytes


def _wav() -> bytes:
  content = io.BytesIO()
  with wave.open(content, "wb") as sound:
    sound.setparams((2, 2, 8000, 0, "NONE", ""))
    sound.writeframes(bytes(range(64)))
  return content.getvalue()


def _sphere() -> bytes:
  header = (
    b"NIST_1A\n   1024\nchannel_count -i 1\nsample_rate -i 8000\nsample_count -i 8\n"
    b"sample_n_bytes -i 2\nsample_byte_format -s2 01\nend_head\n"
  )
  return header.ljust(1024) + bytes(range(16))


def _encoded(kind: str) -> bytes:
  content = io.BytesIO()
  soundfile.write(content, np.sin(np.arange(900)) / 4, 8000, format=kind)
  return content.getvalue()


def _webm() -> bytes:
  import av

  content = io.BytesIO()
  with av.open(content, "w", "webm") as container:
    track = container.add_stream("libopus", rate=8000, layout="mono")
    frame = av.AudioFrame.from_ndarray(np.ones((1, 400), np.int16), "s16", "mono")
    frame.rate = 8000
    container.mux([*track.encode(frame), *track.encode(None)])
  return content.getvalue()


def beside_a_recording(path: pathlib.Path) -> object:
  """Reads a folder in which `path` may be the transcript of the one recording."""
  (folder := path.with_name("beside")).mkdir(exist_ok=True)
  for old in folder.iterdir():
    old.unlink()
  (folder / "a.wav").touch()
  path.rename(folder / path.name)
  return pkgutil.resolve_name(_CORPUS)(folder)


def _npy(array: np.ndarray) -> bytes:
  content = io.BytesIO()
  np.save(content, array)
  return content.getvalue()


def _archive() -> bytes:
  shape = struct.pack("<ffii", 0, 1, 2, 1)
  return b"".join(
    [
      b"a \0BFM " + struct.pack("<bibi2f", 4, 1, 4, 2, 1, 2),
      b"b \0BCM " + shape + struct.pack("<4H2B", 0, 9, 99, 999, 7, 200),
      b"c \0BCM2 " + shape + bytes(4),
      b"d  [\n 1 2\n 3 4 ]\n",
    ]
  )


def _model_members() -> dict[str, bytes]:
  """The members of a model file with one word of one state."""
  arrays: list[np.ndarray] = []

  def array(dtype: type, *shape: int) -> dict[str, int]:
    arrays.append(np.full(shape, 0 if dtype is np.int32 else 0.5, dtype))
    return {"array": len(arrays) - 1}

  def record(kind: str, **fields: Any) -> dict[str, Any]:
    return {"type": kind, "fields": fields}

  inventory = record(
    "Inventory",
    words=["a"],
    phones=["a"],
    pronunciations=[record("Pronunciation", word=0, phones=[0])],
    units=array(np.int32, 1, 1, 1, 1),
    unit_pdfs=array(np.int32, 1, 1),
    unit_matrix=array(np.int32, 1),
    topology=array(bool, 1, 2, 2),
  )
  shapes = {"means": (1, 1, 2), "variances": (1, 1, 2), "log_weights": (1, 1)}
  gaussians = record(
    "Gaussians", **{x: array(np.float32, *y) for x, y in shapes.items()}
  )
  model = record(
    "Model",
    inventory=inventory,
    hmms=record(
      "HmmSet", gaussians=gaussians, log_transitions=array(np.float32, 1, 2, 2)
    ),
    variance_floor=array(np.float32, 2),
    front_end=record("FrontEnd", cepstra=1, deltas=0),
    search=record("Search", isolated=True, beam=1.5),
    curves={"dict": {"loss": [2, 1]}},
  )
  header = json.dumps({"format": "jaxsvm model", "version": 1, "content": model})
  members = {f"{number}.npy": _npy(x) for number, x in enumerate(arrays)}
  return {"header.json": header.encode(), **members}


def _zip(members: dict[str, bytes]) -> bytes:
  content = io.BytesIO()
  with zipfile.ZipFile(content, "w") as archive:
    for name, member in members.items():
      archive.writestr(zipfile.ZipInfo(name), member)
  return content.getvalue()


def _model_member(name: str) -> Reader:
  return Reader(_MODEL, "a.model", _MEMBERS[name], lambda x: _zip(_MEMBERS | {name: x}))


_MEMBERS = _model_members()
_MODEL = "jaxsvm.systems.storage:load_model"
_AUDIO = "jaxsvm.formats.audio:read_audio"
_FEATURES = "jaxsvm.formats.features:read_features"
_CORPUS = "jaxsvm.data.corpus:read_corpus"
_TRANSCRIPTS = "jaxsvm.formats.transcripts:read_transcripts"
_BESIDE = "experiments.fuzz:beside_a_recording"
_GRAMMAR = "jaxsvm.formats.grammars:read_grammar"
_DICTIONARY = "jaxsvm.formats.dictionary:read_dictionary"

READERS = {
  "wav": Reader(_AUDIO, "a.wav", _wav()),
  "sphere": Reader(_AUDIO, "a.sph", _sphere()),
  "mp3": Reader(_AUDIO, "a.mp3", _encoded("MP3")),
  "ogg": Reader(_AUDIO, "a.ogg", _encoded("OGG")),
  "flac": Reader(_AUDIO, "a.flac", _encoded("FLAC")),
  "sphinx": Reader(_FEATURES, "a.mfc", struct.pack("<i13f", 13, *range(13))),
  "htk": Reader(_FEATURES, "a.htk", struct.pack(">iihH4f", 2, 10**5, 8, 9, 1, 2, 3, 4)),
  "htk_compressed": Reader(
    _FEATURES, "a.mfc", struct.pack(">iihH2f2h", 6, 10**5, 2, 0o2006, 2, 1, 3, 4)
  ),
  "npy": Reader(_FEATURES, "a.npy", _npy(np.ones((3, 2), np.float32))),
  "archive": Reader(_CORPUS, "a.ark", _archive()),
  "scp": Reader(_CORPUS, "wav.scp", b'a "x y.wav"\nb ~/b.ark:13[0:2,1:1]\n'),
  "manifest": Reader(
    _CORPUS, "a.csv", b'Title\npath;text;start\na.wav;"x;\n""y""";0,5\nb/a.ark:3;z;\n'
  ),
  "json": Reader(
    _CORPUS,
    "a.json",
    b'{"audio": {"path": "a.wav"}, "text": "\\u00e9", "offset": 1, "duration": 2}\n'
    b'{"path": "/old/b.wav", "speaker": 3, "words": ["a"]}\n',
  ),
  "script": Reader(_CORPUS, "a.scp", b"u.mfc=D:\\a.mfc[0,19]\nb.wav b.mfc\n"),
  "bars": Reader(_CORPUS, "a.csv", b"a|1|one\nb.wav|two\n"),
  "labels": Reader(_BESIDE, "a.txt", b"0.50\t1.25\tgo on\n2.00\t3.00\tstop\n"),
  "tiers": Reader(
    _BESIDE,
    "a.TextGrid",
    b'File type = "ooTextFile"\n"TextGrid" 0 2 <exists> 2\n'
    b'"IntervalTier" "ann" 0 2 1 0 1 "a b"\n"IntervalTier" "bob" 0 2 1 1 2 "c"\n',
  ),
  "jsgf": Reader(
    _GRAMMAR,
    "a.gram",
    b'#JSGF V1.0 UTF-8;\ngrammar g; // c\n<a> = /2/ x {t} | /1/ "y z";\n'
    b"public <b> = [<g.a>]+ (<NULL> | w*); /* c */\n",
  ),
  "hparse": Reader(_GRAMMAR, "a.txt", b"$a = x | \\'y; /* c */ ( [$a] {z} <$a w> )\n"),
  "plain": Reader(_TRANSCRIPTS, "a.txt", "Title\nu1 é {a/b}\nu2\n".encode("utf-16")),
  "trn": Reader(_TRANSCRIPTS, "a.trn", b"<s> a { b / { @ / c } } </s> (u -12)\n(v)\n"),
  "ctm": Reader(
    _TRANSCRIPTS,
    "a.ctm",
    b"u A 0.1 0.2 x 0.9\nu B * * <ALT_BEGIN>\nu B 1 1 y\nu B * * <ALT>\n"
    b"u B * * @\nu B * * <ALT_END>\n;; no words in v\n",
  ),
  "mlf": Reader(
    _TRANSCRIPTS,
    "a.mlf",
    b'#!MLF!#\n"*/a.rec"\n0 9 k -1.5 "caf\\303\\251"\n9 12 ey -2\n///\nb\n.\n',
  ),
  "textgrid": Reader(
    _TRANSCRIPTS,
    "a.TextGrid",
    b'File type = "ooTextFile"\n"TextGrid"\n0 2 <exists> 2\n'
    b'"TextTier" "t" 0 2 1 1 "p"\n'
    b'"IntervalTier" "u" 0 2 1\nintervals [1]: xmin = 0 xmax = 2 text = "a ""b"""\n',
  ),
  "dictionary": Reader(
    _DICTIONARY, "a.dict", b';;; note\n"a b" [x] 0.5 ey\na(2) AH0 # c\n\\\'em m\n'
  ),
  "arpa": Reader(
    "jaxsvm.formats.arpa:read_arpa",
    "a.arpa",
    b"\\data\\\nngram 1=3\nngram 2=1\n\n\\1-grams:\n-99 <s> -0.3\n-0.3 a -0.1\n"
    b"-0.3 </s>\n\n\\2-grams:\n-0.1 <s> a\n\n\\end\\\n",
  ),
  "slf": Reader(
    "jaxsvm.formats.slf:read_lattice",
    "a.slf",
    b"VERSION=1.0\nbase=10 lmscale=2\nN=3 L=2\nI=0 t=0\nI=1 t=0.5 W=a\nI=2 t=1\n"
    b'J=0 S=0 E=1 a=-1 l=-2\nJ=1 S=1 E=2 W="b c" a=-3\n',
  ),
  "htk_config": Reader(
    "jaxsvm.formats.htk_config:read_htk_config",
    "a.conf",
    b"SOURCERATE = 625\nWINDOWSIZE = 250000.0\nUSEHAMMING = T\n"
    b"TARGETKIND = MFCC_0_D_A\nTARGETRATE = 100000.0\nHPARM: NUMCHANS = 26 # note\n",
  ),
  "htk_model": Reader(
    "jaxsvm.systems.htk:import_model",
    "hmmdefs",
    b'~o <VECSIZE> 1<USER><DIAGC> ~v "varFloor1" <VARIANCE> 1 0.1\n'
    b'~s "s" <NUMMIXES> 3 <MIXTURE> 1 0.5 <MEAN> 1 0 ~v "varFloor1"\n'
    b"<MIXTURE> 3 0.5 <MEAN> 1 2 <VARIANCE> 1 1 <GCONST> 1.8\n"
    b'~t "t" <TRANSP> 3 0 0.5 0.5 0 0.9 0.1 0 0 0\n'
    b'~h "a-b+c" <BEGINHMM> <NUMSTATES> 3 <STATE> 2 ~s "s" ~t "t" <ENDHMM>\n'
    b"~h sil <BeginHMM> <NumStates> 3 <State> 2 ~s s ~t t <EndHMM>\n",
  ),
  "model": Reader(_MODEL, "a.model", _zip(_MEMBERS)),
  "model_header": _model_member("header.json"),
  "model_array": _model_member("0.npy"),
}
if importlib.util.find_spec("av"):
  READERS["webm"] = Reader(_AUDIO, "a.webm", _webm())


def read(reader: Reader, content: bytes, folder: pathlib.Path) -> object:
  """Runs a reader on a file with this content."""
  path = folder / reader.file_name
  path.write_bytes(reader.wrap(content))
  return pkgutil.resolve_name(reader.function)(path)


def _seed(folder: pathlib.Path, readers: Sequence[Reader]) -> None:
  folder.mkdir(parents=True, exist_ok=True)
  for index, reader in enumerate(readers):
    (folder / f"sample{index}").write_bytes(bytes([index]) + reader.sample)


def _options(folder: pathlib.Path, seconds: int) -> Iterator[str]:
  yield from (str(folder / "inputs"), f"-artifact_prefix={folder}/", "-seed=1")
  yield from (f"-max_total_time={seconds}", f"-timeout={_SECONDS_PER_INPUT}")
  yield from (f"-rss_limit_mb={_MEGABYTES}", "-verbosity=0", "-print_final_stats=1")


def _fuzz(readers: Sequence[Reader], folder: pathlib.Path, seconds: int) -> None:
  import atheris  # Only this program needs it, not the tests that share its table.

  with atheris.instrument_imports(include=_INSTRUMENTED):
    for reader in readers:
      pkgutil.resolve_name(reader.function)
  _seed(folder / "inputs", readers)

  def try_one(content: bytes) -> None:
    if content:
      with contextlib.suppress(InputError):
        read(readers[content[0] % len(readers)], content[1:], folder)

  atheris.Setup([sys.argv[0], *_options(folder, seconds)], try_one)
  atheris.Fuzz()


def main(_: Sequence[str]) -> None:
  values = flags.FLAGS
  logging.set_verbosity(logging.ERROR)
  readers = [READERS[name] for name in values.readers or READERS]
  folder = pathlib.Path(values.folder or tempfile.mkdtemp(prefix="jaxsvm-fuzz-"))
  _fuzz(readers, folder, 2 if values.quick else values.seconds)


if __name__ == "__main__":
  flags.DEFINE_integer("seconds", 60, "How long to run.", lower_bound=1)
  flags.DEFINE_list("readers", [], f"Some of: {', '.join(READERS)}. Default: all.")
  flags.register_validator("readers", lambda names: set(names) <= set(READERS))
  flags.DEFINE_string("folder", None, "Where inputs are kept. Default: a new one.")
  flags.DEFINE_bool("quick", False, "Run for two seconds.")
  app.run(main)
