import os
import pickle
import tracemalloc
from dataclasses import replace

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
from helpers import assert_close, fit, holed_mesh, noisy_data, random_points
from hypothesis import given
from hypothesis import strategies as st

from tsss import Domain, Mesh, SphericalSmoother, SplineSpace, to_lonlat
from tsss._data import sources
from tsss._data.rows import as_data
from tsss._fit import state
from tsss._model.accumulation import accumulate

MESH = Mesh.octahedron(1)
X, Y = noisy_data(3000, noise=0.3)
W = np.random.default_rng(0).uniform(0.5, 2, len(X))
AT = random_points(100, 4)


def assert_same(model, expected, tolerance=1e-9):
    assert (model.degree_, model.n_missing_) == (expected.degree_, expected.n_missing_)
    np.testing.assert_allclose(model.penalty_, expected.penalty_, rtol=1e-9)
    for ours, theirs in zip(model.predict(AT, True), expected.predict(AT, True), strict=True):
        assert_close(ours - np.nanmean(theirs), theirs - np.nanmean(theirs), tolerance)


@pytest.mark.parametrize("criterion", ["auto", "cv", "gcv", "reml"])
@pytest.mark.parametrize("degree", [3, [4, 5]])
def test_a_stream_with_a_large_mean_equals_one_fit(criterion, degree):
    order = np.argsort(Y)  # So that the chunks' means differ.
    x, y, w = X[order], Y[order] + 1e8, W[order]
    model = SphericalSmoother(MESH, degree=degree, criterion=criterion)
    for rows in np.split(np.arange(len(x)), [1, 1, 503, 2999]):
        model.partial_fit(x[rows], y[rows], w[rows])
    expected = SphericalSmoother(MESH, degree=degree, criterion=criterion).fit(x, y, w)
    assert_same(model, expected, 2e-8)  # A unit in the last place of 1e8.
    np.testing.assert_allclose(model.selection_["score"], expected.selection_["score"], rtol=1e-8)


@given(st.integers(0, 1000))
def test_any_cuts_and_any_missing_values(seed):
    rng = np.random.default_rng(seed)
    y = np.column_stack([Y, Y**2, Y + 1e3])
    for column in rng.integers(3, size=3):
        y[slice(*np.sort(rng.integers(1500, size=2))), column] = np.nan
    first, *rest = np.split(np.arange(len(X)), np.sort(rng.integers(1600, len(X), size=4)))
    model = fit(MESH, X[first], y[first], degree=3)
    for rows in rest:
        model = pickle.loads(pickle.dumps(model)).partial_fit(X[rows], y[rows])
    assert_same(model, fit(MESH, X, y, degree=3))


def test_a_stream_solves_only_when_asked_and_its_memory_is_flat(monkeypatch):
    calls, train = [], state.fit
    monkeypatch.setattr(state, "fit", lambda *a: calls.append(1) or train(*a))
    model, sizes = SphericalSmoother(MESH, degree=4, penalty=1e-3), []
    tracemalloc.start()
    for _ in range(100):
        model.partial_fit(X.copy(), Y.copy())
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert not calls
    assert sizes[-1] - sizes[10] < X.nbytes
    found = model.predict(AT)
    assert model.edf_ > 1
    assert len(calls) == 1
    assert_close(found, fit(MESH, X, Y, penalty=1e-5).predict(AT), 1e-10)


def test_a_bad_chunk_leaves_the_sums_as_they_were():
    mesh = holed_mesh()
    inside = mesh.locate(X)[0] >= 0
    x, y = X[inside], Y[inside]
    model = SphericalSmoother(mesh, degree=4, penalty=1e-3).partial_fit(x[:900], y[:900])
    infinite = np.append(y[:-1], np.inf)
    for chunk, message in [
        ((X, Y), "outside"),
        ((x, infinite), "infinite"),
        ((x, np.c_[y, y]), "earlier data"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(*chunk)
    model.degree = 5
    with pytest.raises(ValueError, match="another mesh, degree or folds"):
        model.partial_fit(x, y)
    model.degree = 4
    assert_same(model.partial_fit(x[900:], y[900:]), fit(mesh, x, y))
    with pytest.raises(ValueError, match="needs a mesh"):
        SphericalSmoother().partial_fit(X, Y)
    with pytest.raises(ValueError, match="number of folds"):
        SphericalSmoother(MESH, cv=X[:, 0] > 0).partial_fit(X, Y)


@pytest.mark.parametrize("options", [{"mesh": MESH, "degree": 4, "criterion": "cv"}, {}])
def test_dask_arrays_in_any_chunks(options):
    y = np.column_stack([Y, np.where(X[:, 0] > 0.9, np.nan, Y**2)])
    model = SphericalSmoother(**options).fit(
        da.from_array(X, (700, 1)), da.from_array(y, (450, 1)), W
    )
    assert_same(model, SphericalSmoother(**options).fit(X, y, W))
    at = da.from_array(AT, 30)
    assert isinstance(model.predict(at), da.Array)
    np.testing.assert_array_equal(dask.compute(*model.predict(at, True)), model.predict(AT, True))
    np.testing.assert_array_equal(model.predict(at[at[:, 0] > 0]), model.predict(AT[AT[:, 0] > 0]))


def test_dask_chooses_the_mesh_from_a_sample_and_fits_everything(monkeypatch):
    monkeypatch.setattr(sources, "MAX_SAMPLE", 1000)
    domain = Domain.from_mask(np.arange(5, 360, 10), np.arange(5, 90, 10), np.ones((9, 36)))
    model = SphericalSmoother(domain=domain, outside="ignore").fit(da.from_array(X, 700), Y)
    north, space = X[:, 2] > 0, model.spline_.space
    expected = fit(
        space.mesh,
        X[north],
        Y[north],
        degree=space.degree,
        homogeneous=space.homogeneous,
        penalty=model.penalty_,
        energy=model.energy_,
    )
    assert_close(model.predict(X), np.where(north, expected.predict(X), np.nan), 1e-9)


def test_dask_errors_name_the_chunk():
    with pytest.raises(ValueError, match=r"starts at row 2800.*infinite value in row 199"):
        fit(MESH, da.from_array(X, 700), np.append(Y[:-1], np.inf))
    with pytest.raises(ValueError, match="same number of rows"):
        fit(MESH, da.from_array(X, 700), Y[1:])


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.study
def test_a_cluster_with_a_worker_that_dies(tmp_path):
    marker = str(tmp_path / "died")

    def die_once(block, block_id=None):
        if block_id == (9,) and not os.path.exists(marker):
            with open(marker, "w") as file:
                file.write(str(os.getpid()))
            os._exit(1)
        return block

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster):
        y = da.from_array(Y, 200).map_blocks(die_once, dtype=float)
        model = SphericalSmoother(MESH, degree=4).fit(da.from_array(X, 200), y)
        predicted = model.predict(da.from_array(AT, 30)).compute()
    assert int((tmp_path / "died").read_text()) != os.getpid()
    assert_same(model, SphericalSmoother(MESH, degree=4).fit(X, Y))
    assert_close(predicted, model.predict(AT), 1e-14)


@pytest.mark.extension
@pytest.mark.parametrize("degree", range(1, 9))
def test_queued_sums_equal_sorted_ones(simd_level, degree):
    """One response is queued by triangle, and two are sorted."""
    rng, (x, y) = np.random.default_rng(degree), noisy_data(20_001)
    y[::97], space = np.nan, SplineSpace(holed_mesh(), degree)
    weights = rng.integers(0, 9, len(y)) if degree % 2 else None
    x, labels = x if degree % 3 else to_lonlat(x), rng.integers(3, size=len(y), dtype=np.int32)
    one, two = (
        accumulate(space, replace(as_data(x, own, weights, 1), labels=labels), 3, 1)[0]
        for own in (y, np.column_stack([y, y]))
    )
    assert (one.missing, one.outside) == (two.missing, two.outside)
    assert_close(one.design, two.design, 1e-13)
    assert_close(one.response, two.response[..., :1], 1e-13)
