"""Covariates, varying terms and families, against dense algebra."""

import pickle
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from helpers import MESHES, Reference, assert_close, fit, random_points, signal, slit_mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import tsss
from tsss import Mesh, SphericalSmoother, SplineSpace

MESH, PENALTY = Mesh.octahedron(1), 0.02
LEVELS = np.array(["clay", "loam", "sand"])
TERMS = {"covariates": ["height", "soil"], "varying": "year", "offset": "known"}


def table(n, seed=0, mesh=MESH):
    x, rng = random_points(n, seed), np.random.default_rng(seed + 100)
    x = x[mesh.locate(x)[0] >= 0]
    columns = {
        "height": 3 + x[:, 0] ** 3 + rng.normal(size=len(x)),
        "soil": rng.choice(LEVELS, len(x)),
        "year": rng.uniform(-1, 2, len(x)),
        "known": rng.uniform(0, 0.5, len(x)),
    }
    return pd.DataFrame(dict(zip("xyz", x.T, strict=True)) | columns)


def link(X):
    x = X[["x", "y", "z"]].to_numpy()
    own = 0.5 * signal(x) + 0.2 * X.height + 0.4 * (X.soil == "sand") + 0.3 * X.year * x[:, 2]
    return (own + X.known - 0.6).to_numpy()


def draw(family, eta, seed=0):
    """Values and weights."""
    rng = np.random.default_rng(seed + 200)
    w, mean = rng.integers(1, 5, len(eta)).astype(float), np.exp(eta)
    return {
        "gaussian": lambda: eta + 0.3 * rng.normal(size=len(eta)) / np.sqrt(w),
        "student": lambda: eta + 0.3 * rng.standard_t(3, len(eta)) / np.sqrt(w),
        "poisson": lambda: rng.poisson(mean) * 1.0,
        "negative_binomial": lambda: rng.poisson(mean * rng.gamma(3, 1 / 3, len(eta))) * 1.0,
        "binomial": lambda: rng.binomial(w.astype(int), special.expit(eta)) / w,
        "gamma": lambda: mean * rng.gamma(4 * w, 1 / (4 * w)),
    }[family](), w


class Dense:
    """The model of TERMS as one matrix: the two maps, and then the covariates."""

    def __init__(self, space, X):
        self.reference = Reference(space, X[["x", "y", "z"]].to_numpy())
        own = self.reference.energy
        self.energy = PENALTY * scipy.linalg.block_diag(own, own, np.zeros((3, 3)))
        self.size = len(own)

    def rows(self, X):
        b = self.reference.rows(X[["x", "y", "z"]].to_numpy())
        dummies = [X.soil == level for level in LEVELS[1:]]
        return np.column_stack([b, X.year.to_numpy()[:, None] * b, X.height, *dummies])


def slopes(family, y, eta, w, dispersion):
    """The slope of minus half the deviance in η, and the weights that give the covariance."""
    mean = np.exp(eta)
    if family == "gaussian":
        return w * (y - eta), w
    if family == "student":
        weights = w * 5 / (4 + w * (y - eta) ** 2 / dispersion)
        return weights * (y - eta), weights * np.maximum(1.6 * weights / w - 1, 0.2)
    if family == "binomial":
        return w * (y - special.expit(eta)), w * special.expit(eta) * special.expit(-eta)
    variance = {
        "poisson": mean,
        "negative_binomial": mean + dispersion * mean**2,
        "gamma": mean**2,
    }[family]
    return w * (y - mean) * mean / variance, w * mean**2 / variance


FAMILIES = ["gaussian", "student", "poisson", "negative_binomial", "binomial", "gamma"]


@pytest.mark.extension
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("name", "degree"), [("regular", 4), ("holed", 4), ("random", 3)])
def test_equals_dense_iterations(family, name, degree):
    mesh = MESHES[name]()
    X, new = table(1500, 0, mesh), table(100, 1, mesh)
    y, w = draw(family, link(X))
    options = TERMS | {"center": degree % 2 == 0, "degree": degree, "penalty": PENALTY}
    model, dense = fit(mesh, X, y, w, family=family, **options), Dense(SplineSpace(mesh, degree), X)
    a, theta = dense.rows(X), np.zeros(len(dense.energy))
    for _ in range(400):
        eta = a @ theta + X.known.to_numpy()
        slope, weights = slopes(family, y, eta, w, model.dispersion_)
        gram = a.T @ (weights[:, None] * a)
        safe = 1.25 * a.T @ (w[:, None] * a) if family == "student" else gram
        step = np.linalg.solve(safe + dense.energy, a.T @ slope - dense.energy @ theta)
        theta += step
        if np.abs(a @ step).max() < 1e-10:
            break
    covariance = np.linalg.inv(gram + dense.energy)
    edf = np.trace(covariance @ gram)
    assert model.edf_ == pytest.approx(edf, rel=1e-5)
    assert_close(model.coef_, theta[-3:], 1e-6)
    assert model.coef_names_ == ["height", "soil[loam]", "soil[sand]"]
    rows, points = dense.rows(new), new[["x", "y", "z"]].to_numpy()
    inverse = {"gaussian": np.array, "student": np.array, "binomial": special.expit}
    inverse, eta = inverse.get(family, np.exp), rows @ theta + new.known.to_numpy()
    assert_close(model.predict(new), inverse(eta), 1e-6)
    b, n = rows[:, : dense.size], dense.size
    assert_close(model.spline_(points), b @ theta[:n], 1e-6)
    assert_close(model.coef_maps_["year"](points), b @ theta[n : 2 * n], 1e-6)

    scale = np.sum(slope**2 / weights) / (len(y) - edf) if family in ("gaussian", "gamma") else 1
    if family == "student":  # Its scale is a sandwich, which the studies of coverage check.
        scale = model.coef_std_[0] ** 2 / covariance[-3, -3]
    covariance *= scale
    assert_close(model.coef_std_, np.sqrt(covariance.diagonal()[-3:]), 1e-5)
    error = np.sqrt(np.einsum("ia,ia->i", rows @ covariance, rows))
    slope = (inverse(eta + 1e-6) - inverse(eta - 1e-6)) / 2e-6
    assert_close(model.predict(new, return_std=True)[1], slope * error, 1e-5)
    for side, own in zip((-1, 1), model.confidence_band(new, 0.9), strict=True):
        assert_close(own, inverse(eta + side * stats.norm.ppf(0.95) * error), 1e-5)
    own = np.sqrt(np.einsum("ia,ia->i", b @ covariance[n : 2 * n, n : 2 * n], b))
    assert_close(model.coef_maps_["year"].standard_error(points), own, 1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_every_solver_and_simd_level_agrees(family, simd_level):
    X = table(600)
    y, w = draw(family, link(X))
    first, *others = (
        fit(MESH, X, y, w, family=family, solver=solver, **TERMS).predict(X, return_std=True)
        for solver in ("dense", "frontal", "scipy")
    )
    for other in others:
        assert_close(other, first, 1e-5)


@pytest.mark.filterwarnings("ignore:the fit nearly")
@pytest.mark.parametrize("energy", ["hessian", "auto"])
@pytest.mark.parametrize("degree", [3, 4])
def test_an_offset_alone_is_a_plain_fit_of_the_difference(energy, degree):
    X = table(900, 0, slit_mesh())[["x", "y", "z", "known"]]
    x = X.to_numpy()[:, :3]
    y = signal(x) + X.known + np.random.default_rng(0).normal(0, 0.2, len(x))
    options = {"mesh": slit_mesh(), "degree": degree, "energy": energy}
    plain = SphericalSmoother(**options).fit(x, y - X.known)
    options |= {"energy": plain.energy_, "penalty": plain.penalty_}
    model = SphericalSmoother(offset="known", **options).fit(X, y)
    for with_noise in (False, True):
        found, error = model.predict(X, return_std=True, include_noise=with_noise)
        expected = plain.predict(x, return_std=True, include_noise=with_noise)
        assert_close(found - X.known, expected[0], 1e-7)
        assert_close(error, expected[1], 1e-4)


@given(st.floats(-1e6, 1e6), st.floats(-6, 6), st.integers(0, 50))
def test_a_covariates_units_and_the_order_of_rows_change_nothing(shift, power, seed):
    X = table(400, seed)
    y, w = draw("gaussian", link(X), seed)
    first, order = fit(MESH, X, y, w, **TERMS), np.random.default_rng(seed).permutation(len(X))
    moved = X.assign(height=(X.height + shift) * 10**power)
    second = fit(MESH, moved.iloc[order], y[order], w[order], **TERMS)
    assert_close(second.predict(moved), first.predict(X), 1e-6)
    assert_close(second.coef_ * [10**power, 1, 1], first.coef_, 1e-6)
    assert_close(second.coef_std_ * [10**power, 1, 1], first.coef_std_, 1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_calendar_years_give_the_same_trends(family):
    X = table(1500)
    y, _ = draw(family, link(X))
    both = X, X.assign(year=2000 + 10 * X.year)
    a, b = (SphericalSmoother(family=family, **TERMS).fit(own, y) for own in both)
    points = random_points(50)
    assert_close(10 * b.coef_maps_["year"](points), a.coef_maps_["year"](points), 0.02)
    assert_close(b.predict(both[1]), a.predict(X), 0.02)
    with pytest.warns(UserWarning, match="'year' lies far from 0.*subtract its mean, 200"):
        fit(MESH, both[1], y, **TERMS)


@pytest.mark.parametrize("options", [{"penalty": 0.02}, {}, {"energy": "auto"}])
@pytest.mark.parametrize("varying", [None, "year"])
def test_a_stream_and_dask_equal_one_fit(options, varying):
    X = table(1200).sort_values("soil", ascending=False, ignore_index=True)
    y, w = draw("gaussian", link(X))
    terms = {"covariates": ["height", "soil"] + ["year"] * (not varying), "varying": varying}
    options = {"mesh": MESH, "offset": "known"} | terms | options
    whole, stream = SphericalSmoother(**options).fit(X, y, w), SphericalSmoother(**options)
    for at in np.array_split(np.arange(len(X)), 5):
        stream = pickle.loads(pickle.dumps(stream.partial_fit(X.iloc[at], y[at], w[at])))
    lazy = SphericalSmoother(**options).fit(dd.from_pandas(X, 4), da.from_array(y, 500), w)
    for other in (stream, lazy):
        assert other.coef_names_ == whole.coef_names_
        assert_close(other.predict(X, return_std=True), whole.predict(X, return_std=True), 1e-4)


def test_a_linear_fit_reads_each_chunk_once():
    X, reads = table(800).drop(columns="soil").to_numpy(), []
    y = signal(X[:, :3]) + X[:, 3] + np.random.default_rng(0).normal(0, 0.1, len(X))
    lazy = da.from_array(y, 200).map_blocks(lambda v: reads.append(len(v)) or v, meta=y[:0])
    model = SphericalSmoother(MESH, energy="auto", covariates=3, varying=4, offset=5).fit(X, lazy)
    assert reads == [200] * 4
    found = model.predict(da.from_array(X, (300, 2)), return_std=True)
    assert isinstance(found[0], da.Array)
    assert_close(np.array(found), model.predict(X, return_std=True), 1e-12)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "student"])
@pytest.mark.parametrize("mesh", [MESH, None])
def test_dask_rows_that_are_too_many_to_hold(monkeypatch, family, mesh):
    X = table(3000)
    y, _ = draw(family, link(X))
    options = TERMS | {"family": family} | ({"penalty": PENALTY} if mesh else {})
    whole = SphericalSmoother(mesh, **options).fit(X, y)
    monkeypatch.setattr("tsss._data.sources.MAX_SAMPLE", 6000)
    lazy = SphericalSmoother(mesh, **options).fit(dd.from_pandas(X, 3), y)
    is_exact = mesh and family != "student"  # The sample shows its scale.
    assert_close(lazy.coef_, whole.coef_, 1e-6 if is_exact else 0.03)
    assert_close(lazy.coef_std_, whole.coef_std_, 1e-6 if is_exact else 0.06)


@pytest.mark.parametrize("family", FAMILIES)
def test_what_was_chosen_is_saved_and_reproduces_the_fit(tmp_path, family):
    domain = tsss.Domain.from_mask(
        np.arange(5, 360, 10), np.arange(-85, 90, 10), np.tile(np.arange(18)[:, None] > 4, 36)
    )
    X, new = table(1200), table(200, 5)
    y, w = draw(family, link(X))
    options = TERMS | {"family": family, "outside": "ignore"}
    model = SphericalSmoother(domain=domain, **options).fit(X, y, w)
    expected = model.predict(new, return_std=True)
    assert np.array_equal(np.isfinite(expected[1]), domain.contains(new[["x", "y", "z"]]))
    model.save(tmp_path / "model")
    for twin in (tsss.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(twin.predict(new, return_std=True), expected, equal_nan=True)
        assert twin.summary() == model.summary()
    trend, points = model.coef_maps_["year"], random_points(9)
    twin = pickle.loads(pickle.dumps(trend))
    assert np.array_equal(twin.standard_error(points), trend.standard_error(points), equal_nan=True)
    chosen = {"degree": model.degree_, "penalty": model.penalty_, "energy": model.energy_}
    inside = domain.contains(X[["x", "y", "z"]])
    again = SphericalSmoother(model.mesh_, **pickle.loads(pickle.dumps(chosen)), **options)
    again.fit(X[inside], y[inside], w[inside]).save(tmp_path / "again")
    assert_close(tsss.load(tmp_path / "again").predict(X[inside]), model.predict(X[inside]), 2e-3)


def test_version_4_still_opens():
    """It is a Poisson fit of TERMS on the octahedron at degree 4, with energy="auto"."""
    loaded, X = tsss.load(Path(__file__).with_name("version4.tsss")), table(600)
    chosen = {"penalty": loaded.penalty_, "energy": loaded.energy_, "family": "poisson"}
    again = fit(
        Mesh.octahedron(),
        X,
        np.round(np.exp(link(X) + np.cos(np.arange(600) ** 2))),
        **chosen,
        **TERMS,
    )
    assert_close(loaded.predict(X, return_std=True), again.predict(X, return_std=True), 1e-3)
    assert_close(loaded.coef_std_, again.coef_std_, 1e-3)


def test_columns_by_name_or_position_in_any_kind_of_table():
    X = table(500)
    y, _ = draw("gaussian", link(X))
    expected = fit(MESH, X, y, **TERMS).predict(X)
    places = {"covariates": [3, 4], "varying": -2, "offset": 6}
    assert_close(fit(MESH, X.to_numpy(), y, **places).predict(X.to_numpy()), expected, 1e-10)
    for own in (X.to_records(index=False), pytest.importorskip("pyarrow").table(X)):
        assert_close(fit(MESH, own, y, **TERMS).predict(own), expected, 1e-10)
    ranked = X.assign(soil=pd.Categorical(X.soil, ["sand", "peat", "clay", "loam"]))
    model = fit(MESH, ranked, y, **TERMS)
    assert model.coef_names_ == ["height", "soil[clay]", "soil[loam]"]
    assert_close(model.predict(X.assign(other=1).iloc[:, ::-1]), expected, 1e-8)
    assert model.n_features_in_ == 7
    assert model.score(X, y) == pytest.approx(1 - np.mean((y - expected) ** 2) / y.var())


def test_rows_with_a_missing_column_are_left_out_and_counted():
    X = table(500)
    y, _ = draw("poisson", link(X))
    holed = X.copy()
    for row, name in enumerate(["height", "soil", "year", "known"]):
        holed.loc[row, name] = None
    for family in ("gaussian", "poisson"):
        model = fit(MESH, holed, y, family=family, **TERMS)
        expected = fit(MESH, X[4:], y[4:], family=family, **TERMS).predict(X[4:])
        assert model.n_missing_ == 4
        assert_close(model.predict(holed), np.r_[[np.nan] * 4, expected], 1e-7)
        assert np.isnan(model.confidence_band(holed)[0][:4]).all()


def test_the_summary_has_each_test():
    X = table(500)
    y, _ = draw("gaussian", link(X))
    model = fit(MESH, X, y, **TERMS)
    line = next(own for own in model.summary().splitlines() if "soil[loam]" in own).split()
    t = model.coef_[1] / model.coef_std_[1]
    p = 2 * stats.t.sf(abs(t), len(y) - model.edf_)
    assert list(map(float, line[1:])) == pytest.approx(
        [model.coef_[1], model.coef_std_[1], t, p], rel=0.03, abs=0.006
    )
    assert "soil, against clay" in model.summary()
    assert "Varying coefficients" in model.summary()


def test_repeated_sites_are_generalised_least_squares():
    rng, stations = np.random.default_rng(0), table(150)[["x", "y", "z", "height"]]
    site = rng.integers(150, size=1200)
    X = stations.iloc[site].assign(year=rng.normal(size=1200))
    noise = rng.normal(0, 0.3, 150)[site] + rng.normal(0, 0.2, 1200)
    y = signal(X.to_numpy()[:, :3]) + X.height.to_numpy() + 0.1 * X.year.to_numpy() + noise
    model = SphericalSmoother(covariates=["height", "year"]).fit(X, y)
    assert "repeated sites" in model.summary()
    # Height differs only between the sites, and the year only within them.
    assert 1 < model.coef_std_[0] / (0.3 / np.sqrt(150)) < 1.8
    assert model.coef_std_[1] == pytest.approx(0.2 / np.sqrt(1200 - 150), rel=0.1)
    assert (np.abs(model.coef_ - [1, 0.1]) < 3 * model.coef_std_).all()
    tripled = SphericalSmoother(covariates=["height", "year"]).fit(
        pd.concat([X] * 3), np.tile(y, 3)
    )
    assert_close(tripled.coef_std_ / model.coef_std_, [1, 1], 0.1)
    with pytest.warns(UserWarning, match="some sites are repeated"):
        SphericalSmoother(Mesh.icosahedron(2), covariates=["height", "year"]).fit(X, y)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_simultaneous_band_is_that_of_dense_draws(family):
    X, new = table(1200), table(200, 1)
    y, w = draw(family, link(X))
    model = fit(MESH, X, y, w, family=family, penalty=PENALTY, **TERMS)
    dense, to_link = Dense(SplineSpace(MESH, 4), X), np.log if family == "poisson" else np.array
    a, weights = dense.rows(X), slopes(family, y, to_link(model.predict(X)), w, 1)[1]
    root = np.linalg.cholesky(np.linalg.inv(a.T @ (weights[:, None] * a) + dense.energy))
    root = dense.rows(new) @ root
    draws = root @ np.random.default_rng(0).normal(size=(a.shape[1], 4000))
    expected = np.quantile((np.abs(draws).T / np.linalg.norm(root, axis=1)).max(axis=1), 0.95)
    wide, narrow = (np.diff(to_link(model.confidence_band(new, 0.95, s)), axis=0) for s in (1, 0))
    assert_close(wide / narrow * stats.norm.ppf(0.975), np.full((1, 200), expected), 0.04)


def test_a_stations_own_trend_is_not_taken_for_the_maps():
    rng, stations = np.random.default_rng(0), random_points(300)
    x, years = np.repeat(stations, 30, axis=0), np.tile(np.arange(30.0), 300)
    own = np.repeat(rng.normal(0, 0.03, 300), 30)
    y = signal(x) + (0.05 * x[:, 2] + own) * (years - 15) + rng.normal(0, 0.2, len(x))
    trend = SphericalSmoother(varying=3).fit(np.column_stack([x, years]), y).coef_maps_[3]
    errors = trend(stations) - 0.05 * stations[:, 2]
    assert errors.std() < 0.3 * own.std()
    assert 0.2 < np.mean((errors / trend.standard_error(stations)) ** 2) < 2
