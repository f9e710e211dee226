"""Fits, saved models and pickles of release 8780058 keep giving its results."""

import gzip
import json
import pickle

import numpy as np
import pytest
from released.second.fits import CALLS, STORED, stored_path, unpickled
from released.second.objects import MODELS, PICKLES

import tsss

RESULTS = json.loads(gzip.decompress((STORED / "results.json.gz").read_bytes()))


def tolerance(name, is_iterated):
    """Relative to the largest value. Each allows for another processor's rounding."""
    if name.endswith("~"):
        return 1e-5
    return 1e-6 if is_iterated else 1e-8


def assert_as_released(results, key, is_iterated):
    for name, stored in RESULTS[key].items():
        ours, expected = np.asarray(results[name]), np.asarray(stored)
        assert ours.shape == expected.shape, name
        if expected.dtype.kind == "f":
            limit = tolerance(name, is_iterated) * np.abs(np.nan_to_num(expected)).max()
            np.testing.assert_allclose(ours, expected, 0, limit, err_msg=name)
        else:
            np.testing.assert_array_equal(ours, expected, err_msg=name)


@pytest.mark.parametrize("name", CALLS)
def test_fits_with_given_settings(name):
    run, fit = CALLS[name]
    assert_as_released(run(fit), name, fit.is_iterated)


@pytest.mark.parametrize("name", MODELS)
def test_saved_models_open_and_save_again(name, tmp_path):
    _, ask, is_iterated = MODELS[name]
    opened = tsss.load(stored_path(name, ".tsss"))
    opened.save(tmp_path / "again")
    for copy in (pickle.loads(pickle.dumps(opened)), tsss.load(tmp_path / "again"), opened):
        assert_as_released(ask(copy), f"saved {name}", is_iterated)


@pytest.mark.parametrize("name", PICKLES)
def test_pickles_open_and_pickle_again(name):
    _, ask, is_iterated = PICKLES[name]
    opened = unpickled(name)
    for copy in (pickle.loads(pickle.dumps(opened)), opened):
        assert_as_released(ask(copy), f"pickled {name}", is_iterated)


@pytest.mark.parametrize("name", MODELS)
def test_pickled_models_can_be_saved(name, tmp_path):
    _, ask, is_iterated = MODELS[name]
    unpickled(name).save(tmp_path / "model")
    assert_as_released(ask(tsss.load(tmp_path / "model")), f"saved {name}", is_iterated)
