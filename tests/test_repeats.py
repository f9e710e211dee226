"""Sites that are listed more than once."""

import pickle

import dask.array as da
import numpy as np
import pytest
import signals
from helpers import Reference, assert_close, noisy_data, random_points, signal
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import KFold

import tsss
from tsss import Mesh, SphericalSmoother, SplineSpace
from tsss._data.rows import as_data
from tsss._data.sites import Sites
from tsss._data.sketch import SiteSketch

X, Y = noisy_data(300, noise=0.3)
AT, MESH = random_points(500, 9), Mesh.icosahedron(2)
ON_MESH = {"mesh": MESH, "degree": 4}
WAYS = [
    {},
    {"energy": "hessian"},
    ON_MESH,
    ON_MESH | {"criterion": "gcv"},
    ON_MESH | {"energy": "auto"},
]


def sites_of(x, y, w=None):
    data = as_data(x, y, w, 1)
    return Sites.of(data, data.used())


def error(model):
    return np.sqrt(np.mean((model.predict(AT) - signal(AT)) ** 2))


@given(st.integers(0, 1000), st.sampled_from([0, 1e-9, 1e-6, 1e-4]), st.sampled_from([1, 0.01]))
def test_sites_are_found_through_jitter(seed, jitter, size):
    rng = np.random.default_rng(seed)
    site = rng.permutation(np.repeat(np.arange(100), rng.integers(1, 6, 100)))
    lattice = 0.05 * np.column_stack(np.divmod(site, 10)) + jitter * rng.normal(size=(len(site), 2))
    y, w = rng.normal(size=len(site)), rng.uniform(1, 2, len(site))
    sites = sites_of(np.degrees(size * lattice) + 20, y, w)
    means = np.bincount(site, w * y) / np.bincount(site, w)
    assert_close(np.sort(sites.merged(1).values[:, 0]), np.sort(means), 1e-12)
    assert sites.scatter == pytest.approx(w @ (y - means[site]) ** 2)
    assert sites.freedom == len(site) - 100


@given(st.integers(0, 1000), st.sampled_from([12, 100, 3000]))
def test_scattered_points_tracks_and_dense_networks_are_left_alone(seed, n):
    rng = np.random.default_rng(seed)
    x, y = random_points(n, seed), rng.normal(size=2 * n)
    assert sites_of(x, y[:n]) is None
    assert sites_of(np.column_stack([np.linspace(0, 90, n)] * 2), y[:n]) is None
    if n > 100:
        assert sites_of(np.vstack([x, x[:1] + 1e-3 * rng.normal(size=(n, 3))]), y) is None


def test_copies_are_told_from_replicates_and_from_ties():
    twice = np.tile(np.append(Y, Y + 1), 3)
    sites = sites_of(np.tile(X, (6, 1)), twice)
    assert (set(sites.copies), set(sites.replicates)) == ({3}, {2})
    assert set(sites_of(np.tile(X, (3, 1)), np.tile(Y > 0, 3)).copies) == {1}


@pytest.mark.parametrize("options", WAYS, ids=str)
def test_copies_count_once(options, tmp_path):
    once = SphericalSmoother(**options).fit(X, Y)
    x, y = np.tile(X, (3, 1)), np.tile(Y, 3)
    thrice = SphericalSmoother(**options).fit(x, y)
    thrice.save(tmp_path / "model")
    lazy = SphericalSmoother(**options).fit(da.from_array(x, 250), da.from_array(y, 250))
    for model in (thrice, lazy, tsss.load(tmp_path / "model"), pickle.loads(pickle.dumps(thrice))):
        assert_close(model.predict(AT, True), once.predict(AT, True), 1e-3)
        assert model.sigma_ == pytest.approx(once.sigma_, rel=1e-3)
        assert "repeated sites" in model.summary()
    spreads = (
        m.bootstrap(*data, 200).standard_error(AT) for m, data in ((thrice, (x, y)), (once, (X, Y)))
    )
    assert np.median(np.divide(*spreads)) == pytest.approx(1, abs=0.1)
    given = {"degree": thrice.degree_, "penalty": thrice.penalty_, "energy": thrice.energy_}
    again = SphericalSmoother(thrice.mesh_, homogeneous=thrice.spline_.space.homogeneous, **given)
    assert_close(again.fit(x, y).predict(AT), thrice.predict(AT), 1e-9)


@pytest.mark.parametrize("cv", [4, KFold(4), KFold(4, shuffle=True, random_state=0)], ids=str)
def test_folds_hold_whole_sites(cv):
    model = SphericalSmoother(**ON_MESH, cv=cv).fit(np.tile(X, (2, 1)), np.tile(Y, 2))
    assert error(model) < 1.15 * error(SphericalSmoother(**ON_MESH).fit(X, Y))


@pytest.mark.parametrize("options", WAYS, ids=str)
@pytest.mark.study
@pytest.mark.parametrize("shared", [0, 0.25, 0.3])
def test_replicates_count_as_what_they_tell(options, shared):
    own, errors, sigmas, ratios = np.sqrt(0.0901 - shared**2), [], [], []
    for rng in map(np.random.default_rng, range(5)):
        counts = rng.integers(1, 9, 300)
        site = np.repeat(np.arange(300), counts)
        y = signal(X[site]) + shared * rng.normal(size=300)[site] + own * rng.normal(size=len(site))
        model, weights = (
            SphericalSmoother(**options).fit(X[site], y),
            1 / (shared**2 + own**2 / counts),
        )
        ideal = SphericalSmoother(**options).fit(X, np.bincount(site, y) / counts, weights)
        errors.append([error(model), error(ideal)])
        sigmas.append(model.sigma_)
        ratios.append(np.median(model.predict(AT, True)[1] / ideal.predict(AT, True)[1]))
    # The paper's estimator must weight the rows alike, which costs what it would cost a mean.
    excess = counts / weights if model.energy_ == "hessian" else np.ones(300)
    cost = np.sqrt(np.average(excess**2, weights=weights)) / np.average(excess, weights=weights)
    assert np.divide(*np.mean(errors, axis=0)) < 1.08 * cost
    assert np.mean(sigmas) == pytest.approx(0.3, rel=0.1)
    assert np.mean(ratios) == pytest.approx(cost, abs=0.12)


def test_at_a_given_penalty_every_row_counts():
    x, y = np.vstack([X, X[:100]]), np.append(Y, Y[:100])
    model = SphericalSmoother(Mesh.octahedron(1), degree=4, penalty=0.01).fit(x, y)
    expected = Reference(SplineSpace(Mesh.octahedron(1), 4), x).predict(y, 0.01, AT)
    assert_close(model.predict(AT), expected, 1e-9)


def test_missing_and_outside_rows_are_counted_by_row():
    x, y = np.tile(X, (2, 1)), np.tile(np.column_stack([Y, -Y]), (2, 1))
    y[:7, 0] = y[5:9, 1] = np.nan
    assert SphericalSmoother().fit(x, y).n_missing_ == 11
    part = MESH.subset(range(300))
    outside = part.locate(x)[0] < 0
    with pytest.raises(ValueError, match=rf"{outside.sum()} training.*row {np.argmax(outside)};"):
        SphericalSmoother(part, degree=4).fit(x, np.tile(Y, 2))
    model = SphericalSmoother(part, degree=4, outside="ignore", energy="auto").fit(x, np.tile(Y, 2))
    assert f"outside, ignored {outside.sum()} " in " ".join(model.summary().split())


@pytest.mark.filterwarnings("ignore:the best penalty", "ignore:no noise could be told")
@pytest.mark.parametrize("energy", ["hessian", "auto"])
def test_a_stream_warns_unless_its_repeats_are_harmless(energy):
    copies, replicates = (SphericalSmoother(**ON_MESH, energy=energy) for _ in range(2))
    for seed in range(2):
        copies = pickle.loads(pickle.dumps(copies.partial_fit(X, Y)))
        replicates.partial_fit(X, signal(X) + np.random.default_rng(seed).normal(size=300))
    with pytest.warns(UserWarning, match="some sites are repeated"):
        copies.predict(AT)
    assert error(replicates) < 0.3


@given(st.integers(0, 1000))
def test_a_sketch_does_not_depend_on_the_chunks(seed):
    rng = np.random.default_rng(seed)
    site = rng.permutation(np.repeat(np.arange(3000), 2))
    data = as_data(random_points(3000, seed)[site], 1e6 + 2 * rng.normal(size=6000), None, 1)
    whole = SiteSketch.of(data)
    parts = sum(map(SiteSketch.of, data.blocks(int(rng.integers(300, 3000)))), SiteSketch())
    np.testing.assert_allclose(parts.table, whole.table, atol=1e-6)
    assert whole.n_sites == pytest.approx(3000, rel=0.15)
    assert whole.replicate_variance == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("options", WAYS[:3], ids=str)
def test_many_near_copies_count_once(options):
    apart = np.sort(X @ X.T)[:, -2] < np.cos(0.02)
    x, y = X[apart], Y[apart]
    near = x.repeat(40, axis=0) + 1e-5 * np.random.default_rng(0).normal(size=(40 * len(x), 3))
    once, many = (
        SphericalSmoother(**options).fit(*data) for data in ((x, y), (near, y.repeat(40)))
    )
    assert_close(many.predict(AT, True), once.predict(AT, True), 1e-3)


@pytest.mark.parametrize("options", WAYS[2:], ids=str)
def test_rows_that_share_no_column_are_no_repeats(options):
    wide = np.column_stack([Y, 2 * Y + X[:, 0], Y**2])
    long = np.where(np.eye(3, dtype=bool), wide[:, None], np.nan).reshape(-1, 3)
    models = (
        SphericalSmoother(**options).fit(*data) for data in ((X.repeat(3, 0), long), (X, wide))
    )
    assert_close(*(model.predict(AT, True) for model in models), 1e-3)


def test_each_column_has_its_own_repeats():
    wide = np.column_stack([Y, Y + X[:, 0]])
    y = np.tile(wide, (10, 1))
    y[300:, 1] = np.nan
    model, once = (
        SphericalSmoother(**WAYS[-1]).fit(*data) for data in ((np.tile(X, (10, 1)), y), (X, wide))
    )
    assert_close(model.predict(AT, True), once.predict(AT, True), 1e-3)
    assert model.n_missing_ == 2700


@pytest.mark.parametrize("copied", [25, 35])
def test_the_papers_energy_warns_of_very_uneven_copies(copied):
    rows = np.append(np.arange(300), np.arange(copied).repeat(100))
    with pytest.warns(UserWarning, match="far more often than others"):
        model = SphericalSmoother(**ON_MESH).fit(X[rows], Y[rows])
    assert model.sigma_ == pytest.approx(SphericalSmoother(**ON_MESH).fit(X, Y).sigma_, rel=1e-3)
    assert error(model) < 0.2


def test_a_grids_poles_do_not_sway_the_papers_penalty():
    x = np.stack(np.meshgrid(np.arange(0, 360, 10), np.arange(-90, 91, 10)), axis=-1).reshape(-1, 2)
    y = signal(tsss.from_lonlat(*x.T)) + (np.abs(x[:, 1]) < 90) * np.resize(Y - signal(X), len(x))
    assert "repeated" not in SphericalSmoother(**ON_MESH).fit(x, y).summary()


@pytest.mark.filterwarnings("ignore:the best penalty")
def test_streams_warn_after_a_fit_a_load_and_through_jitter(tmp_path):
    twice = SphericalSmoother(**ON_MESH).fit(np.tile(X, (2, 1)), np.tile(Y, 2))
    twice.save(tmp_path / "model")
    near = X + 2e-5 * np.random.default_rng(0).normal(size=X.shape)
    for model in (
        twice.partial_fit(AT[:1], [0]),
        tsss.load(tmp_path / "model").partial_fit(AT[:1], [0]),
        SphericalSmoother(**ON_MESH).fit(X, Y).partial_fit(X, Y),
        SphericalSmoother(**ON_MESH).partial_fit(X, Y).partial_fit(near, Y),
    ):
        with pytest.warns(UserWarning, match="some sites are repeated"):
            model.predict(AT)


def test_an_energy_that_merged_nothing_leaves_rows_as_they_are_at_a_given_penalty():
    model, x, y = SphericalSmoother(**WAYS[-1]).fit(X, Y), np.tile(X, (2, 1)), np.tile(Y, 2)
    again = SphericalSmoother(**ON_MESH, energy=model.energy_, penalty=2 * model.penalty_)
    assert_close(again.fit(x, y).predict(AT), model.predict(AT), 1e-8)


def test_a_few_true_replicates_leave_the_papers_choice_to_the_rows():
    x = signals.grid(30)
    y = signals.m1(x) + 0.5 * np.random.default_rng(0).normal(size=900)
    model, stream = (SphericalSmoother(Mesh.octahedron(1), degree=4) for _ in range(2))
    assert model.fit(x, y).penalty_ == pytest.approx(stream.partial_fit(x, y).penalty_)
    assert "repeated" not in model.summary()
