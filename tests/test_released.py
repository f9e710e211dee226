"""Programs, saved models and pickles of the release keep giving its results."""

import gzip
import json
import pickle

import numpy as np
import pytest
from released.calls import CALLS
from released.objects import MODELS, PICKLES
from released.record import STORED

import tsss

RESULTS = json.loads(gzip.decompress((STORED / "results.json.gz").read_bytes()))

# These set nothing that asks for the paper's energy, so they give its numbers only with it.
LEARNING = [
    *("fit nothing", "few points", "grid", "grid onto", "surface", "command table"),
    *(f"fit on {kind}" for kind in ("regular", "curvilinear", "polygons", "surface")),
]

pytestmark = pytest.mark.filterwarnings("ignore:the best penalty")


def tolerance(name):
    """Relative to the largest value. Each allows for another processor's rounding."""
    if name.endswith("draws"):
        return 5e-3  # Eigenvectors' signs, which LAPACK leaves open, pick the draws of the bias.
    return 1e-5 if name.endswith("~") else 1e-8


def assert_as_released(results, key):
    for name, stored in RESULTS[key].items():
        ours, expected = np.asarray(results[name]), np.asarray(stored)
        assert ours.shape == expected.shape, name
        if expected.dtype.kind == "f":
            scale = np.abs(np.nan_to_num(expected)).max()
            np.testing.assert_allclose(ours, expected, 0, tolerance(name) * scale, err_msg=name)
        else:
            np.testing.assert_array_equal(ours, expected, err_msg=name)


def released_pickle(name):
    return gzip.decompress((STORED / f"{name.replace(' ', '_')}.pickle.gz").read_bytes())


@pytest.mark.parametrize("name", CALLS)
def test_calls(name, monkeypatch):
    if name in LEARNING:
        for module in ("tsss._select.settings", "tsss.io.frames"):
            monkeypatch.setattr(f"{module}.default_energy", lambda _: "hessian")
    assert_as_released(CALLS[name](), name)


@pytest.mark.parametrize("name", LEARNING)
@pytest.mark.filterwarnings("ignore:the data show no signal")
def test_calls_that_now_learn_give_results_of_the_same_form(name):
    results = CALLS[name]()
    for key, stored in RESULTS[name].items():
        if "fit" in key or "error" in key:
            np.testing.assert_array_equal(np.isnan(results[key]), np.isnan(stored))
    assert set(results) == set(RESULTS[name])


@pytest.mark.parametrize("name", MODELS)
def test_saved_models(name):
    assert_as_released(MODELS[name][1](tsss.load(STORED / f"{name}.tsss")), f"saved {name}")


@pytest.mark.parametrize("name", PICKLES)
def test_pickles_open_and_pickle_again(name):
    opened = pickle.loads(released_pickle(name))
    again = pickle.loads(pickle.dumps(opened))
    for copy in (opened, again):
        assert_as_released(PICKLES[name][1](copy), f"pickled {name}")
