"""Estimators and models that a release pickled load, and predict as they did."""

import json
import pickle
import zipfile

import numpy as np
import pytest

from tests.models import pickles


def stored(version, name):
  """An unpickled object, and what its release said of it."""
  with zipfile.ZipFile(pickles.FOLDER / f"v{version}-pickles.zip") as archive:
    expected = json.loads(archive.read(f"{name}.json"))
    return pickle.loads(archive.read(f"{name}.pickle")), expected


def names(table):
  return [(version, name) for version, rows in table.items() for name in rows]


@pytest.mark.parametrize(("version", "name"), names(pickles.ESTIMATORS))
def test_an_estimator_predicts_as_it_did(version, name):
  estimator, expected = stored(version, name)
  _, data, arguments = pickles.ESTIMATORS[version][name]
  found = pickles.predictions(estimator, data)
  if data == "symbol stream":  # Its best paths tie, so rounding decides between them.
    del expected["values"]["predict"]
  for method, values in expected["values"].items():
    np.testing.assert_allclose(found[method], values, 1e-3, 1e-3, err_msg=method)
  assert [x for x in expected["attributes"] if not hasattr(estimator, x)] == []
  assert arguments.items() <= estimator.get_params().items()


@pytest.mark.parametrize(("version", "name"), names(pickles.MODELS))
def test_a_model_decodes_as_it_did(version, name):
  model, expected = stored(version, f"model-{name}")
  kind, _ = pickles.MODELS[version][name]
  speech = pickles.speech_of(pickles.FOLDER / f"v{version}-{kind}.model")
  assert pickles.segments(model, speech) == expected


def test_a_model_has_the_parts_that_the_manual_showed():
  model, _ = stored(2, "model-deep")
  assert model.inventory.words == ("ab", "ba", "cab")
  assert model.inventory.unit_pdfs.max() == model.pdf_count - 1
  assert model.correction.weight > 0 and model.emissions is None
  assert model.replace(correction=None).correction is None
  assert model.replace(method="ml").correction is not None
  mine = object()
  assert model.replace(correction=None, emissions=mine).emissions is mine
  assert len(stored(2, "model-confusion")[0].rescorer.pairs) > 0
