"""Every pair of options fits, or the manual gives the reason that it cannot."""

import pickle
import re
from functools import cache
from itertools import combinations
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import assert_close, random_points
from scipy import special

import tsss
from tsss import Domain, Mesh, SphericalSmoother

MESH, N = Mesh.icosahedron(1), 700
POINTS = random_points(N, 7)
POINTS = POINTS[np.abs(POINTS[:, 2]) < 0.9]
FAMILIES = ("student", "poisson", "negative_binomial", "binomial", "gamma")


@cache
def earlier_energy():
    y = np.abs(POINTS[:, 0]) + np.random.default_rng(0).normal(0, 0.1, len(POINTS))
    return SphericalSmoother(MESH, energy="auto", degree=4).fit(POINTS, y).energy_


# Each option's words in the manual, and its arguments. Capitals are for the data or the calls.
OPTIONS = {
    "mesh": ("mesh", {"mesh": MESH}),
    "domain": ("domain", {"domain": Domain.from_polygons(shapely.box(-180, -70, 180, 70))}),
    "odd degree": ("odd degree", {"degree": 3}),
    "degrees": ("", {"degree": [4, 6]}),
    "kinks": ("smoothness=0", {"smoothness": 0}),
    "direct sum": ("homogeneous=False", {"homogeneous": False}),
    "penalty": ("penalty", {"penalty": 0.05}),
    "penalties": ("penalty", {"penalty": [0.003, 0.05, 1]}),
    "hessian": ("", {"energy": "hessian"}),
    "learned": ('energy="auto"', {"energy": "auto"}),
    "earlier energy": ("energy_", {"energy": earlier_energy}),
    "fwhm": ("fwhm", {"fwhm": 30}),
    "noise_fwhm": ("noise_fwhm", {"noise_fwhm": 5}),
    "covariates": ("covariates", {"covariates": ["height", "soil"]}),
    "varying": ("varying", {"varying": "year"}),
    "varying factor": ("varying", {"varying": "season"}),
    "offset": ("offset", {"offset": "known"}),
    **{family: ("family", {"family": family}) for family in FAMILIES},
    "bounds": ("bounds", {"bounds": True}),
    "per_column": ("", {"per_column": True, "COLUMNS": 2}),
    "responses": ("", {"COLUMNS": 3}),
    "gcv": ("criterion", {"criterion": "gcv"}),
    "reml": ("criterion", {"criterion": "reml"}),
    "cv": ("cv", {"cv": 3}),
    "uncentred": ("", {"center": False}),
    "parts": ("", {"solver": "parts"}),
    "weights": ("", {"WEIGHTS": True}),
    "repeated sites": ("", {"REPEATS": True}),
    "dask": ("", {"LAZY": True}),
    "stream": ("partial_fit", {"STREAM": True}),
    "bootstrap": ("bootstrap", {"BOOTSTRAP": True}),
}
PAIRS = [
    (a, b) for a, b in combinations(OPTIONS, 2) if not OPTIONS[a][1].keys() & OPTIONS[b][1].keys()
]


@cache
def refusals():
    """The pairs of words in the first two columns of the manual's table."""
    page = (Path(__file__).parents[1] / "docs" / "settings.md").read_text(encoding="utf-8")
    rows = page.partition("## Options that do not combine")[2].partition("\n## ")[0].splitlines()
    cells = [row.split("|")[1:3] for row in rows if row.startswith("| `")]
    words = [[re.findall(r"`(.+?)`|(odd degree)", cell) for cell in pair] for pair in cells]
    return {
        frozenset(("".join(a), "".join(b))) for left, right in words for a in left for b in right
    }


def simulate(options, seed):
    """X, y, the weights and the true means."""
    rng, family = np.random.default_rng(seed), options.get("family", "gaussian")
    x = POINTS[rng.integers(len(POINTS) // 3, size=len(POINTS))] if "REPEATS" in options else POINTS
    X, n = pd.DataFrame(x, columns=list("xyz")), len(x)
    eta = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2]
    if "covariates" in options:
        X["height"], X["soil"] = rng.normal(size=n), rng.choice(["clay", "sand"], n)
        eta = eta + 0.3 * X.height + 0.3 * (X.soil == "sand")
    if name := options.get("varying"):
        X[name] = rng.normal(size=n) if name == "year" else rng.choice(["dry", "wet"], n)
        eta = eta + 0.4 * x[:, 2] * (X.year if name == "year" else X.season == "wet")
    if "offset" in options:
        X["known"] = rng.uniform(0, 0.5, n)
        eta = eta + X.known
    eta = np.asarray(eta)[:, None].repeat(options.get("COLUMNS", 1), axis=1)
    w = rng.integers(4, 9, n) * 1.0 if "WEIGHTS" in options or family == "binomial" else np.ones(n)
    if family in ("poisson", "negative_binomial"):
        w /= w.mean()  # They multiply the log likelihood.
    sizes, counts = w[:, None], np.exp(1.5 + eta)
    mean, y = {
        "gaussian": lambda: (eta, rng.normal(eta, 0.3 / np.sqrt(sizes))),
        "student": lambda: (eta, eta + 0.3 * rng.standard_t(4, eta.shape) / np.sqrt(sizes)),
        "poisson": lambda: (counts, rng.poisson(counts)),
        "negative_binomial": lambda: (counts, rng.poisson(counts * rng.gamma(8, 1 / 8, eta.shape))),
        "binomial": lambda: (p := special.expit(eta), rng.binomial(sizes.astype(int), p) / sizes),
        "gamma": lambda: (counts, counts * rng.gamma(8 * sizes, 1 / (8 * sizes), eta.shape)),
    }[family]()
    if "COLUMNS" not in options:
        return X, y[:, 0] * 1.0, w, mean[:, 0]
    return X, y * 1.0, w, mean


def run(options, seed, folder):
    X, y, w, mean = simulate(options, seed)
    given = {name: value for name, value in options.items() if name.islower()}
    if callable(given.get("energy")):
        given["energy"] = given["energy"]()
    if "bounds" in given:
        given["bounds"] = (mean.min(), mean.max())
    model = SphericalSmoother(**given)
    if "STREAM" in options:
        model.set_params(mesh=None if "domain" in given else MESH)
        model.partial_fit(X[:200], y[:200], w[:200]).partial_fit(X[200:], y[200:], w[200:])
    else:
        model.fit(X, da.from_array(y, 300) if "LAZY" in options else y, w)
    found, error = model.predict(X, return_std=True)
    lower, upper = (
        model.bootstrap(X, y, 30, sample_weight=w).band(X)
        if "BOOTSTRAP" in options
        else model.confidence_band(X)
    )
    assert found.shape == error.shape == y.shape
    assert np.std(found - mean) < 0.8 * np.std(y - mean)
    assert np.mean((lower <= mean) & (mean <= upper)) > 0.75
    model.save(folder / "model")
    for twin in (tsss.load(folder / "model"), pickle.loads(pickle.dumps(model))):
        assert_close(twin.predict(X, return_std=True), (found, error), 1e-12)
        assert twin.summary() == model.summary()


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("a", "b"), PAIRS)
def test_a_pair_fits_or_is_listed(a, b, tmp_path):
    options, seed = OPTIONS[a][1] | OPTIONS[b][1], PAIRS.index((a, b))
    if frozenset((OPTIONS[a][0], OPTIONS[b][0])) in refusals():
        with pytest.raises(ValueError, match=r"cannot go with|need|keeps|both|denies"):
            run(options, seed, tmp_path)
    else:
        run(options, seed, tmp_path)
