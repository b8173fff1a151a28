import numpy as np
import pandas as pd
import pytest

from jaxsvm.estimators import GenerativeKernelSVC, HMMClassifier, ScoreSpaceTransformer
from tests.estimators import series

FULL, Y, _ = series.bumps(12, 0)
LENGTHS = 30 - np.arange(12) % 5
X = [x[:length] for x, length in zip(FULL, LENGTHS)]
PADDING = np.broadcast_to((np.arange(30) >= LENGTHS[:, None])[..., None], FULL.shape)
PADDED = np.where(PADDING, np.nan, FULL)
FRAMES = [pd.DataFrame(x, columns=["a", "b"]) for x in X]
NESTED = pd.DataFrame([{name: x[name] for name in x} for x in FRAMES])
INDEXED = pd.concat(FRAMES, keys=range(12, 0, -1))


def transformer(**options):
  return ScoreSpaceTransformer(4, iterations=1, **options)


@pytest.mark.parametrize(
  ("x", "lengths", "layout"),
  [
    (PADDED, None, None),
    ([np.roll(x, 30 - n, 0) for x, n in zip(PADDED, LENGTHS)], None, None),
    (FULL, LENGTHS, None),
    (np.ma.array(FULL, mask=PADDING), None, None),
    (np.concatenate(X), LENGTHS, None),
    (FULL.swapaxes(1, 2), LENGTHS, "channels_first"),
    ([x.T for x in X], None, "channels_first"),
    ([x.tolist() for x in X], None, None),
    (pd.Series(X), None, None),
    (FRAMES, None, None),
    (pd.concat(FRAMES), LENGTHS, None),
    (NESTED, None, None),
    (INDEXED, None, None),
    ([x + 1e8 for x in X], None, None),
    ([x * 1e-20 for x in X], None, None),
    ([x * [1e20, 1e200] for x in X], None, None),
  ],
)
def test_layouts_and_units_change_nothing(x, lengths, layout):
  got = transformer(layout=layout).fit_transform(x, Y, lengths)
  np.testing.assert_allclose(got, transformer().fit_transform(X, Y), atol=1e-4)


def test_units_do_not_change_the_default_classifier():
  expected = GenerativeKernelSVC().fit(FULL, Y).decision_function(FULL + 0.2)
  for scale, offset in (1, 1e8), (1e-20, 0):
    model = GenerativeKernelSVC().fit(scale * FULL + offset, Y)
    got = model.decision_function(scale * (FULL + 0.2) + offset)
    np.testing.assert_allclose(got, expected, atol=0.01)


def test_channels_first_is_noticed():
  with pytest.warns(UserWarning, match="2 times and 30 channels.*channels_first"):
    HMMClassifier().fit(FULL.swapaxes(1, 2), Y)
  HMMClassifier(layout="time_first").fit(FULL.swapaxes(1, 2), Y)
  with pytest.raises(ValueError, match="channels_first"):
    HMMClassifier().fit([x.T for x in X], Y)


def test_symbols_may_be_text_tokens_or_integers():
  texts, y = series.genes(12, 0)
  expected = transformer().fit_transform(texts, y)
  codes = [np.array(["ACGT".index(x) for x in text]) for text in texts]
  tokens = [[f"{x}!" for x in text] for text in texts]
  masked = [np.ma.array([*x, 9], mask=[0] * len(x) + [1]) for x in codes]
  for x in codes, tokens, masked, np.array(texts), pd.DataFrame({"gene": texts}):
    model = transformer().fit(x, y)
    assert model.emissions_ == "categorical"
    np.testing.assert_allclose(model.transform(x), expected, atol=1e-4)
  assert transformer(emissions="gaussian").fit(codes).emissions_ == "gaussian"
  with pytest.warns(UserWarning, match="taken as measurements"):
    transformer().fit([np.int32(100 * x[:, 0]) for x in X])


def test_a_new_symbol_is_missing_but_most_may_not_be():
  model = transformer().fit(series.genes(12, 0)[0])
  text = "ACGT" * 6
  got = model.transform([f"{text}N{text[:4]}", [*text, None, *text[:4]]])
  np.testing.assert_allclose(got[0], got[1], atol=1e-6)
  with pytest.raises(ValueError, match="'a', are not among the symbols"):
    model.transform([text.lower()])


@pytest.mark.parametrize("x", [FULL[..., 0], FULL[..., :1], FULL])
def test_one_bare_sequence_is_refused(x):
  model = transformer().fit(x)
  with pytest.raises(ValueError, match=r"X has \d features, but .* pass \[x\]"):
    model.transform(x[0].reshape(30, -1))
  with pytest.raises(ValueError, match="Reshape your data"):
    model.transform(x[0].ravel())
  assert len(model.transform(x[:, :25])) == 12


@pytest.mark.parametrize("x", [FRAMES, NESTED, INDEXED])
def test_columns_must_keep_their_order(x):
  model = transformer().fit(x)
  assert model.feature_names_in_.tolist() == ["a", "b"]
  with pytest.raises(ValueError, match="must be in the same order"):
    model.transform([f[["b", "a"]] for f in x] if x is FRAMES else x[["b", "a"]])


def test_pandas_output_has_a_named_column_for_each_score_and_a_row_for_each_case():
  out = transformer().set_output(transform="pandas").fit_transform(INDEXED, Y)
  assert out.index.tolist() == list(range(12, 0, -1))
  assert out.columns[[0, 2, -1]].tolist() == [
    "bump_log_likelihood",
    "bump_means0",
    "dip_means7",
  ]


def test_continuous_targets_are_refused_by_classifiers_and_ignored_by_transformers():
  y = np.linspace(0, 1, 12)
  for kind in HMMClassifier, GenerativeKernelSVC:
    with pytest.raises(ValueError, match="continuous"):
      kind().fit(X, y)
  np.testing.assert_array_equal(
    transformer().fit_transform(X, y), transformer().fit_transform(X)
  )


def test_a_column_of_labels_is_scored_as_a_row():
  model = HMMClassifier(4).fit(X, Y)
  truth = model.predict(X)
  truth[:3] = "none"
  assert model.score(X, truth[:, None]) == model.score(X, truth) == 0.75


def test_one_name_may_stand_for_a_tuple():
  one = transformer(scores="means", frozen="variances").fit_transform(X)
  np.testing.assert_array_equal(one, transformer(frozen=["variances"]).fit_transform(X))


@pytest.mark.parametrize(
  ("options", "message"),
  [
    ({"states": 2.5}, "states must be a whole number"),
    ({"mixtures": 0}, "mixtures must be a whole number"),
    ({"C": "high"}, "C must be a number above 0"),
    ({"scores": "mean"}, r"no scores for \['mean'\]"),
    ({"frozen": "all"}, "cannot freeze"),
    ({"topology": "ring"}, "no topology"),
    ({"layout": "aeon"}, "no layout"),
    ({"emissions": "poisson"}, "no emissions"),
    ({"system": "multiscale", "epsilon": 2}, "only the pairwise system takes epsilon"),
    ({"system": "pairwise", "class_weight": {"dip": 2}}, "take no sample_weight"),
  ],
)
def test_bad_parameters_say_what_was_expected(options, message):
  with pytest.raises(ValueError, match=message):
    GenerativeKernelSVC(**options).fit(X, Y)
