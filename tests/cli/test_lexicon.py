from jaxsvm.cli.main import run
from jaxsvm.formats.transcripts import read_words
from tests import synthetic


def test_a_model_of_letters_takes_new_words_in_decoding_and_alignment(tmp_path, capsys):
  data, model = synthetic.write_corpus(tmp_path, 40), tmp_path / "model"
  options = "--method=ml --states=2 --mixtures=1 --notriphones --viterbi --nocalibrate"
  both = [f"--data={data}", f"--model={model}"]
  assert (
    run(["train", *both, "--lexicon=spelling", f"--dev={data}", *options.split()]) == 0
  )

  (tmp_path / "more.dic").write_text("taxi c a b\n")
  (tmp_path / "lm").write_text("\\data\\\n\\1-grams:\n-1 ab\n-1 ba\n-1 taxi\n\\end\\\n")
  flags = f"--lexicon={tmp_path}/more.dic", f"--lm={tmp_path}/lm", "--noexact"
  assert run(["decode", *both, *flags, f"--output={tmp_path}/hyp"]) == 0
  said = [x.split(",")[1] for x in data.read_text().splitlines()[1:]]
  heard = read_words(tmp_path / "hyp")
  right = [
    " ".join(heard[f"u{i}"]) == x.replace("cab", "taxi") for i, x in enumerate(said)
  ]
  assert sum(right) >= 36

  data.write_text(data.read_text().replace("cab", "Kab!"))  # No k: it is garbage.
  assert run(["align", *both, f"--output={tmp_path}/a.ctm"]) == 0
  lines = (tmp_path / "a.ctm").read_text().splitlines()
  assert len(lines) == len(" ".join(said).split()) and any("Kab!" in x for x in lines)

  (tmp_path / "more.dic").write_text("taxi T AE K S IY\n")
  assert run(["align", *both, flags[0], f"--output={tmp_path}/a.ctm"]) == 1
  assert "more.dic: no word is made of the model's phones" in capsys.readouterr().err
