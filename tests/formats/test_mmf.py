"""HTK's model definitions: real files, every form of sharing, and refusals."""

import numpy as np
import pytest

from jaxsvm import limits
from jaxsvm.errors import InputError
from jaxsvm.formats import mmf
from jaxsvm.systems.htk import import_model

TEXT = """~o <HmmSetId> demo <VecSize> 2 <MFCC_0> <nullD> <diagC>
~u "mu" <Mean> 2 1 2
~v v <Variance> 2 3 4
~m 'm' <RClass> 1 ~u "mu" ~v "v" <GConst> 6.16
~h "caf\\303\\251 <x>"
<BeginHMM> <NumStates> 4
<State> 3 <Mean> 2 5 6 ~v v
<State> 2 <NumMixes> 5 <SWeights> 1 1.0 <Stream> 1
<Mixture> 4 0.75 ~m m
<Mixture> 2 0.25 <Mean> 2 -1e1 .5 <Variance> 2 7 8
<Mixture> 5 0.0 ~m m
<TransP> 4 0 .9 0 .1  0 .5 .5 0  0 0 .6 .4  0 0 0 0
<EndHMM>
"""


def saved(folder, text=TEXT, encoding="utf-8"):
  (folder / "hmmdefs").write_text(text, encoding)
  return folder / "hmmdefs"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_macros_gaps_and_any_order(tmp_path, encoding):
  models = mmf.read_models(saved(tmp_path, encoding=encoding))
  assert models.hmms == {"café <x>": mmf.Definition((1, 0), 0)}
  assert models.kind == "MFCC_0"
  found = [(x.weight, *x.mean, *x.variance) for x in models.states[1]]
  assert found == [(0.25, -10, 0.5, 7, 8), (0.75, 1, 2, 3, 4)]
  assert models.matrices[0][0].tolist() == [0, 0.9, 0, 0.1]


def test_a_model_without_a_name_takes_its_files(tmp_path):
  path = saved(tmp_path, TEXT.replace('~h "caf\\303\\251 <x>"', ""))
  assert list(mmf.read_models(path).hmms) == ["hmmdefs"]


@pytest.mark.parametrize(
  ("old", "new", "message"),
  [
    ("<diagC>", "<FullC>", r"line 1: full covariances \(<FULLC>\)"),
    ("<Variance> 2 7 8", "<InvCovar> 2 1 0 1", "line 10: full covariances"),
    ("<VecSize> 2", "<StreamInfo> 2 1 1", "several streams"),
    ("<nullD>", "<GammaD>", "duration models"),
    ("<MFCC_0>", "<Discrete>", "discrete models"),
    ("<Mixture> 4", "<TMix> mix", "tied-mixture"),
    ("~v v <Var", "~j x <Var", r"transforms \(~j\)"),
    ("1 1.0", "1 0.5", "stream weights"),
    ("5 6 ~v v", "5 6 ~v w", "line 7: ~v 'w' is not defined"),
    ("2 5 6", "3 5 6 7", "size 3, not 2"),
    ("2 7 8", "2 7 0", "line 10: .* not '0'"),
    ("2 7 8", "2 7 nan", "not 'nan'"),
    ("2 7 8", "2 7 1,5", "not '1,5'"),
    ("<TransP> 4", "<TransP> 999999999", "expected 999999998000000001 numbers"),
    ("<NumStates> 4", "<NumStates> 999999999", "do not fit"),
    (".6 .4", ".6 .6", "sum to 1"),
    ("<EndHMM>", "", "not the end of the file"),
    ("<HmmSetId> demo", ":\0\x01", "binary"),
  ],
)
def test_refusals_name_the_cause(tmp_path, old, new, message):
  with pytest.raises(InputError, match=f"hmmdefs: .*{message}"):
    mmf.read_models(saved(tmp_path, TEXT.replace(old, new)))


def test_the_size_is_limited(tmp_path, monkeypatch):
  monkeypatch.setattr(limits, "MAX_IMPORTED_VALUES", 7)
  with pytest.raises(InputError, match="past the limit"):
    import_model(saved(tmp_path))


@pytest.mark.parametrize(
  ("name", "macros", "hmms", "states", "tee"),
  [
    ("pizza_tied_triphones", "pizza", 47, 108, 0.651816),
    ("prosodylab_eng", "prosodylab_eng", 70, 207, 0.8337672),
  ],
)
def test_real_files(shared, name, macros, hmms, states, tee):
  folder = shared / "formats/mmf"
  model = import_model(folder / f"{name}.hmmdefs", macros=[folder / f"{macros}.macros"])
  inventory = model.inventory
  assert len(inventory.unit_pdfs) == hmms
  assert model.hmms.gaussians.means.shape == (states, 1, 39)
  sp, sil = (inventory.units[0, inventory.phones.index(x), 0, 0] for x in ("sp", "sil"))
  skip = model.hmms.log_transitions[inventory.unit_matrix[sp], -1, -1]
  assert np.exp(skip) == pytest.approx(tee)
  assert inventory.unit_pdfs[sp, 0] == inventory.unit_pdfs[sil, 1]
