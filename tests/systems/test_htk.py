"""HTK systems in and out, against HVite's output and against our own scores."""

import dataclasses
import re

import numpy as np
import pytest

from jaxsvm.cli.main import run
from jaxsvm.errors import InputError
from jaxsvm.formats import htk_config, htk_lexicon, mmf
from jaxsvm.formats.transcripts import read_transcripts
from jaxsvm.frontend import FrontEnd
from jaxsvm.language import graphs
from jaxsvm.systems import ml, recognition, storage, training
from jaxsvm.systems.htk import export_model, import_model
from tests import synthetic


def test_pizza_reproduces_hvite(shared, tmp_path):
  folder, model, output = shared / "formats", tmp_path / "m", tmp_path / "out.mlf"
  entries = (folder / "dict/pizza_htk.dict").read_text()
  (tmp_path / "dict").write_text(re.sub(r" sp\b", "", entries))  # As in HVite's run.
  names = "test1.wav", "test1.mfc", "test2.mfc", "test4.mfc"
  rows = [f"{x},{folder}/htkparam/pizza_{x}" for x in names]
  (tmp_path / "data.csv").write_text("\n".join(["id,path", *rows]))
  convert = [
    f"--input={folder}/mmf/pizza_tied_triphones.hmmdefs",
    f"--macros={folder}/mmf/pizza.macros",
    f"--tied_list={folder}/mmf/pizza.tiedlist",
    f"--htk_config={folder}/htkparam/pizza_hcopy.conf",
    f"--dictionary={tmp_path}/dict",
  ]
  assert run(["convert", *convert, "--rate=16000", f"--output={model}"]) == 0
  decode = [f"--model={model}", f"--data={tmp_path}/data.csv", f"--output={output}"]
  assert run(["decode", *decode, f"--grammar={folder}/slf/pizza_hparse_wdnet.slf"]) == 0
  ours, hvite = map(read_transcripts, (output, folder / "mlf/pizza_recout.mlf"))
  for name in names:
    found, wanted = ours[name], hvite[name[:-4]]
    assert [x[:3] for x in found] == [x[:3] for x in wanted]
    scores = [[x.score for x in words] for words in (found, wanted)]
    np.testing.assert_allclose(*scores, atol=0.02 if name.endswith("wav") else 0.002)


def triphone_model():
  """Untrained, with a unit for every context and place, so that no mix-up can hide."""
  rng = np.random.default_rng(0)
  options = dataclasses.replace(synthetic.OPTIONS, short_pause=True)
  model = ml.recipes.flat_model(synthetic.speech(20), None, synthetic.LEXICON, options)[
    0
  ]
  old, (means, variances, weights) = model.inventory, model.hmms.gaussians
  units = np.arange(5 * 5 * 5 * 4, dtype=np.int32).reshape(5, 5, 5, 4)
  units[:, 3:] = units[:1, 3:, :1, :1]
  phone = np.indices(units.shape)[1].ravel()
  drawn = rng.integers(9, size=(len(phone), 3), dtype=np.int32)
  inventory = dataclasses.replace(
    old,
    units=units,
    unit_pdfs=np.where(phone[:, None] < 3, drawn, old.unit_pdfs[phone]),
    unit_matrix=old.unit_matrix[phone],
  )
  means = (means + rng.normal(size=means.shape)).astype(np.float32)
  gaussians = model.hmms.gaussians._make([means, variances, weights])
  return model.replace(
    inventory=inventory, hmms=model.hmms._replace(gaussians=gaussians)
  )


@pytest.mark.parametrize("make", [synthetic.word_model, triphone_model])
def test_our_models_come_back_with_the_same_scores(make, tmp_path):
  model, speech = make().with_search(word_penalty=-1.5), synthetic.speech(8, seed=1)
  storage.save_model(tmp_path / "a", model)
  assert run(["convert", f"--input={tmp_path}/a", f"--output={tmp_path}/htk"]) == 0
  assert run(["convert", f"--input={tmp_path}/htk", f"--output={tmp_path}/b"]) == 0
  back = storage.load_model(tmp_path / "b")
  assert back.search == model.search
  np.testing.assert_array_equal(back.variance_floor, model.variance_floor)
  for x, y in zip(*(recognition.recognise(each, speech) for each in (model, back))):
    before, after = (
      recognition.timed_words(*z) for z in ((model, x.segments), (back, y.segments))
    )
    assert before
    assert [z[:3] for z in before] == [z[:3] for z in after]
    np.testing.assert_allclose(*([z.score for z in w] for w in (before, after)), 1e-6)


@pytest.mark.parametrize(
  "settings",
  [
    {"sample_rate": 44100, "energy": True, "deltas": 3, "high_hz": 7000.5},
    {"normalisation": "speaker"},
    {"style": "etsi"},
  ],
)
def test_front_ends_come_back(settings, tmp_path):
  front_end = FrontEnd(**{"cepstra": 2, "deltas": 0, "lifter": 22} | settings)
  if lines := htk_config.config_lines(front_end):
    (tmp_path / "config").write_text("\n".join(lines))
    assert htk_config.read_htk_config(tmp_path / "config") == front_end
  else:
    export_model(tmp_path, synthetic.word_model().replace(front_end=front_end))
    assert import_model(tmp_path).front_end == front_end


@pytest.mark.parametrize("method", ["ml", "svm"])
def test_an_imported_model_seeds_training(method, tmp_path):
  export_model(tmp_path, synthetic.word_model())
  init, test = import_model(tmp_path / "hmmdefs"), synthetic.speech(8, seed=1)
  model = training.train(
    synthetic.speech(60), method, dev=test, init=init, hmm_options=synthetic.OPTIONS
  )
  found = [model.words(x.segments) for x in recognition.recognise(model, test)]
  assert (model.method, found) == (method, [x.words for x in test])


def system(folder, names, dictionary, tied=""):
  """One-state HMMs whose means are their places in `names`."""
  hmms = {name: mmf.Definition((i,), int(name == "sp")) for i, name in enumerate(names)}
  states = [(mmf.Component(1.0, np.array([i]), np.ones(1)),) for i in range(len(hmms))]
  matrices = [np.array([[0, 1 - x, x], [0, 0.5, 0.5], [0, 0, 0]]) for x in (0, 0.25)]
  models = mmf.ModelSet(hmms, states, matrices)
  mmf.write_models(folder / "hmmdefs", folder / "macros", models)
  (folder / "tiedlist").write_text("\n".join([*names, tied]))
  (folder / "dict").write_text(dictionary)
  return folder


def models_of(model, names, *words):
  """The HMMs in the graph of a transcript, in order."""
  tied_graph = graphs.sentence(
    model.inventory, model.inventory.indices(words)
  ).tied_graph
  means = model.hmms.gaussians.means[tied_graph.pdfs[tied_graph.column], 0, 0]
  return " ".join(names[int(x)] for x in means)


def test_word_internal_names_and_output_symbols(tmp_path):
  names = ["a+b", "a-b+c", "b-c", "c", "sp", "sil"]
  dictionary = "ONE [1] a b c sp\nUN [1] a b sp\nC c sp\n!ENTER [] sil\nquiet sil"
  model = import_model(system(tmp_path, names, dictionary, "a-b b-c"))
  assert model.inventory.words == ("1", "C")
  assert models_of(model, names, "C") == "sil c sp sil"
  assert models_of(model, names, "ONE") == "sil a+b a-b+c b-c sp a+b b-c sp sil"


def test_cross_word_names(tmp_path):
  triples = htk_lexicon.cross_word_triphones([("a", "b"), ("c",)], "sil")
  names = [*(htk_lexicon.join(*x) for x in triples), "sil", "sp"]
  dictionary = "AB a b sp\nAB a b sil\nC c sp\n<s> [] sil"
  model = import_model(system(tmp_path, names, dictionary))
  found = models_of(model, names, "AB", "C").split()
  wanted = "sil sil-a+b a-b+c a-b+sil sil sp b-c+sil sil-c+sil sil"
  assert sorted(found) == sorted(wanted.split())
  names.remove("c-a+b")
  with pytest.raises(InputError, match=r"dict: needs models .*'c-a\+b'"):
    import_model(system(tmp_path, names, dictionary))


def test_exporting_keeps_clear_of_another_models_files(tmp_path):
  (tmp_path / "config").write_text("mine")
  with pytest.raises(InputError, match="another model's"):
    export_model(tmp_path, synthetic.word_model())
  assert [x.read_text() for x in tmp_path.iterdir()] == ["mine"]


def test_a_configuration_must_fit_the_models(tmp_path):
  system(tmp_path, ["a"], "A a")
  (tmp_path / "config").write_text("TARGETKIND = MFCC_0\nTARGETRATE = 100000")
  with pytest.raises(InputError, match="--rate"):
    import_model(tmp_path)
  with pytest.raises(InputError, match="gives 13 values of kind MFCC_0"):
    import_model(tmp_path, sample_rate=8000)
