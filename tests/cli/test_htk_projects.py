"""A small HTK project, with the untidiness of real ones, through the command line."""

import pathlib

import numpy as np
import pytest

from jaxsvm.cli.main import run
from jaxsvm.errors import InputError
from jaxsvm.formats import dictionary, htk_parameters, mmf, slf
from jaxsvm.formats.htk_config import read_htk_config
from jaxsvm.formats.htk_parameters import Parameters, read_parameters, write_parameters
from jaxsvm.formats.transcripts import read_transcripts, read_words
from jaxsvm.lattice import best_path

CONFIG = (
  "TARGETKIND = MFCC_0_D_A\nTARGETRATE = 100000\nSOURCERATE = 1250\nUSEHAMING = T"
)
STATICS = np.repeat([[0.0], [3.0], [0.0]], [8, 14, 8], 0) * np.ones(13, np.float32)


def regression(x):
  """The HTK Book's deltas, over two frames on each side."""
  y = np.pad(x, ((2, 2), (0, 0)), mode="edge")
  return (y[3:-1] - y[1:-3] + 2 * (y[4:] - y[:-4])) / 10


def with_deltas(x):
  return np.c_[x, regression(x), regression(regression(x))]


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
  monkeypatch.chdir(tmp_path)
  means = {"a": 3, "b": -3, "sil": 0}
  states = [
    (mmf.Component(1.0, np.r_[[x] * 13, [0] * 26], np.ones(39)),)
    for x in means.values()
  ]
  hmms = {name: mmf.Definition((i,), 0) for i, name in enumerate(means)}
  matrix = np.array([[0, 1, 0], [0, 0.9, 0.1], [0, 0, 0]])
  mmf.write_models(
    "hmmdefs", "macros", mmf.ModelSet(hmms, states, [matrix], "MFCC_0_D_A")
  )
  write_parameters("feats/u.mfc", STATICS, kind="MFCC_0")
  texts = {
    "dict": "A a\n\\'em b\nC a zz",
    "hcopy": CONFIG,
    "test.scp": "D:\\work\\feats\\u.mfc",
    "words.mlf": '#!MLF!#\n"*/u.lab"\nSENT-START\nA\n.',
    "one.txt": "( A )",
    "paused.txt": "( SENT-START A sil )",
  }
  for name, text in texts.items():
    pathlib.Path(name).write_text(text)


def jaxsvm(line):
  assert run(line.split()) == 0


def test_importing_decoding_aligning_and_exporting(caplog):
  jaxsvm("convert --input=hmmdefs --dictionary=dict --output=m")
  assert "'C (zz)'" in caplog.text

  def times(line):
    jaxsvm(f"{line} --model=m --data=test.scp --output=out.mlf")
    (word,) = read_transcripts("out.mlf")["u"]
    return word.word, round(100 * word.start), round(100 * word.end)

  assert times("align --transcripts=words.mlf") == ("A", 8, 22)
  assert times("decode --grammar=one.txt") == ("A", 8, 22)
  assert caplog.text.count("--nopauses") == 1
  assert times("decode --grammar=one.txt --nopauses") == ("A", 0, 30)
  assert times("decode --grammar=paused.txt --nopauses") == ("A", 8, 22)
  jaxsvm("convert --input=m --output=htk/")
  lines = pathlib.Path("htk/dict").read_text().splitlines()
  assert {"\\'em b", "<s> [] sil", "</s> [] sil"} <= set(lines)
  jaxsvm("convert --input=htk/dict --output=again.dict")
  assert "\\'em b" in pathlib.Path("again.dict").read_text().splitlines()


@pytest.mark.parametrize(
  "line",
  [
    "features --data=test.scp --htk_config=hcopy --output=.",
    "convert --input=feats/u.mfc --htk_kind=MFCC_0_D_A --output=u.htk",
  ],
)
def test_a_header_with_deltas_has_them(line):
  jaxsvm(line)
  written = read_parameters("u.htk")
  assert written.kind == "MFCC_D_A_0"
  np.testing.assert_allclose(written.features, with_deltas(STATICS), atol=1e-6)


def test_conversions_between_kinds():
  statics = np.random.default_rng(0).normal(5, size=(9, 4)).astype(np.float32)
  full = with_deltas(statics)
  centred = with_deltas(statics - statics.mean(0) * [1, 1, 1, 0])
  for source, target, expected in [
    (Parameters(statics, kind="MFCC_E_0"), "MFCC_0_E_D_A_Z", centred),
    (Parameters(full[:, :8], kind="MFCC_E_0_D"), "MFCC_E_0_D_A", full),
    (Parameters(full, kind="MFCC_E_0_D_A"), "MFCC_E_D", full[:, [0, 1, 3, 4, 5, 7]]),
    (Parameters(statics, kind="PLP_E"), "PLP_E_D_N", np.delete(full[:, :8], 3, 1)),
  ]:
    converted = htk_parameters.convert_kind(source, htk_parameters.Target(target))
    np.testing.assert_allclose(converted, expected, atol=1e-5)
  for kind in ("FBANK_0", "MFCC_E", "MFCC_0_Z"):
    with pytest.raises(InputError, match="cannot be made into"):
      htk_parameters.convert_kind(
        Parameters(statics, kind=kind), htk_parameters.Target("MFCC_0_D")
      )


def test_configurations_are_read_as_hcopy_reads_them(caplog):
  more = "\nHPARM: NUMCHANS = 26\nNUMCHANS = 22\nSOURCERATE = 227\nWINDOWSIZE = 250000"
  pathlib.Path("hcopy").write_text(CONFIG + more)
  for rate in (44100, None):
    front_end = read_htk_config("hcopy", rate)
    assert (front_end.channels, front_end.sample_rate) == (26, 44100)
    assert (front_end.shift_samples, front_end.window_samples) == (440, 1101)
  assert "line 4: ignored USEHAMING, as HCopy would; is USEHAMMING" in caplog.text


@pytest.mark.parametrize(("scale", "best"), [(10, "B"), (0.1, "A"), (0, "A")])
def test_pronunciation_scores_count(scale, best):
  arcs = "J=0 S=0 E=1 W=A a=-10 r=-3\nJ=1 S=0 E=1 W=B a=-11 r=0"
  pathlib.Path("u.slf").write_text(f"prscale={scale}\nI=0 t=0\nI=1 t=1\n{arcs}")
  lattice = slf.read_lattice("u.slf")
  (arc,) = best_path(lattice, lattice.scores())
  assert lattice.vocabulary[lattice.word[arc]] == best


def test_probabilities_and_no_break_spaces():
  word = "10\u00a0000"
  texts = {
    "lexiconp.txt": f"a 1.0 ax\nd 5e-05 d iy\ne 0 iy\n{word} 1E-3 d\nf\u00a0.5 ax",
    "a.mlf": f'#!MLF!#\n"u.lab"\n{word}\n.',
    "a.slf": f"I=0\nI=1\nJ=0 S=0 E=1 W={word}",
    "a.TextGrid": 'File type = "ooTextFile" "TextGrid" 0 1 <exists> 2 "IntervalTier" '
    '"s1 - words" 0 1 1 0 1 "one" "IntervalTier" "s1 - phones" 0 1 1 0 1 "w"',
  }
  for name, text in texts.items():
    pathlib.Path(name).write_text(text, "utf-8")
  entries = dictionary.read_entries("lexiconp.txt")
  assert [(x.word, x.probability, len(x.phones)) for x in entries] == [
    *[("a", 1, 1), ("d", 5e-5, 2), ("e", 0, 1), (word, 1e-3, 1), ("f", 0.5, 1)]
  ]
  assert read_words("a.mlf")["u"] == slf.read_lattice("a.slf").vocabulary == (word,)
  assert read_words("a.TextGrid") == {"a": ("one",)}
