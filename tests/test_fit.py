import datasets
import numpy as np
import pandas as pd
import pytest
from helpers import (
    Reference,
    assert_close,
    fit,
    holed_mesh,
    noisy_data,
    points_in,
    random_points,
    rotation,
    signal,
    slit_mesh,
)
from hypothesis import given
from hypothesis import strategies as st

import tsss
from tsss import Mesh, SphericalSmoother, SplineSpace

MESH = Mesh.icosahedron(1)
X, Y = noisy_data(1500)
AT = random_points(200, 9)
seeds, degrees = st.integers(0, 1000), st.sampled_from([3, 4, 5])


@given(seeds, degrees)
def test_invariant_to_rotation_renumbering_and_order(seed, d):
    rng, turn = np.random.default_rng(seed), rotation(seed)
    names, order = rng.permutation(len(MESH.vertices)), rng.permutation(len(X))
    triangles = rng.permuted(rng.permutation(names[MESH.triangles]), axis=1)
    mesh = Mesh(MESH.vertices[np.argsort(names)] @ turn, triangles)
    moved = fit(mesh, X[order] @ turn, Y[order], degree=d).predict(AT @ turn)
    assert_close(moved, fit(MESH, X, Y, degree=d).predict(AT), 1e-9)


@pytest.mark.parametrize("west", [0, -180, 20, -720])
def test_invariant_to_the_longitude_range(west):
    lonlat = tsss.to_lonlat(X)
    lonlat[:, 0] = (lonlat[:, 0] - west) % 360 + west
    assert_close(fit(MESH, lonlat, Y).predict(AT), fit(MESH, 6371 * X, Y).predict(AT), 1e-11)


@pytest.mark.parametrize("shift", [273.15, 1e6])
@pytest.mark.parametrize("d", [3, 4])
def test_invariant_to_kelvin(shift, d):
    celsius, kelvin = fit(MESH, X, Y, degree=d), fit(MESH, X, Y + shift, degree=d)
    assert_close(kelvin.predict(AT) - shift, celsius.predict(AT), 1e-9)
    assert kelvin.sigma_ == pytest.approx(celsius.sigma_, rel=1e-8)
    area = 4 * np.pi * shift
    assert kelvin.spline_.integral() == pytest.approx(celsius.spline_.integral() + area, rel=1e-12)


@pytest.mark.extension
@pytest.mark.parametrize(("level", "columns"), [(0, 1), (3, 1), (1, 9)])
def test_invariant_to_threads(level, columns):
    x, y = noisy_data(40_000)
    y = np.cos(y[:, None] * np.arange(1, columns + 1))
    one, many = (fit(Mesh.octahedron(level), x, y, n_threads=n).predict(x) for n in (1, 5))
    assert_close(many, one, 1e-11)


def test_centring_is_by_the_weighted_mean_of_each_piece():
    mesh, w = slit_mesh(), np.random.default_rng(0).uniform(0.1, 3, len(X))
    north, y = X[:, 2] > 0, Y + 50 * (X[:, 2] > 0)
    means = np.where(north, *(np.average(y[s], weights=w[s]) for s in (north, ~north)))
    expected = means + Reference(SplineSpace(mesh, 3), X, w).predict(y - means, 1e-3, X)
    model = fit(mesh, X, y, w, degree=3)
    assert_close(model.predict(X), expected, 1e-10)
    np.testing.assert_array_equal(model.spline_(X), model.predict(X))


def test_weights_count_like_repeated_locations():
    counts = np.random.default_rng(0).integers(0, 4, len(X))
    repeated = fit(MESH, X.repeat(counts, axis=0), Y.repeat(counts)).predict(AT)
    assert_close(fit(MESH, X, Y, counts).predict(AT), repeated, 1e-10)


@pytest.mark.extension
def test_columns_fit_as_they_would_alone_whatever_is_missing():
    y = np.column_stack([Y, 1e6 * Y**2, np.sin(Y), Y + 300, 0 * Y])
    y[:100, [1, 3]] = y[50:300, 2] = np.nan
    model = fit(MESH, X, y, degree=3)
    assert model.n_missing_ == 450
    for column, predicted in zip(y.T, model.predict(AT).T, strict=True):
        valid = ~np.isnan(column)
        assert_close(predicted, fit(MESH, X[valid], column[valid], degree=3).predict(AT), 1e-10)


def test_outside_the_mesh():
    mesh = holed_mesh()
    inside = mesh.locate(X)[0] >= 0
    message = rf'{(~inside).sum()} training points.*row {np.argmin(inside)}.*outside="ignore"'
    with pytest.raises(ValueError, match=message):
        fit(mesh, X, Y)
    predicted = fit(mesh, X, Y, outside="ignore").predict(X)
    np.testing.assert_array_equal(np.isnan(predicted), ~inside)
    assert_close(predicted, fit(mesh, X[inside], Y[inside]).predict(X), 1e-11)
    assert_close(predicted, fit(mesh, X, np.ma.masked_where(~inside, Y)).predict(X), 1e-11)


def test_score_is_r_squared():
    model, w = fit(MESH, X, Y), np.linspace(1, 2, len(Y))
    expected = 1 - w @ (Y - model.predict(X)) ** 2 / (w @ (Y - np.average(Y, weights=w)) ** 2)
    assert model.score(X, Y, w) == pytest.approx(expected)
    assert model.predict(np.empty((0, 2))).shape == (0,)


def unaligned(a):
    out = np.ndarray(a.shape, float, bytearray(8 * a.size + 1), 1)
    out[...] = a
    return out


@pytest.mark.extension
@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.int16),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(">f4"),
        lambda a: a.tolist(),
        lambda a: np.repeat(a, 2, axis=0)[::2],
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.broadcast_to(a, a.shape),
        lambda a: pd.DataFrame(a).squeeze(),
        lambda a: pd.DataFrame(a).astype("Int64").squeeze(),
        np.asfortranarray,
        np.ma.array,
        unaligned,
    ],
)
def test_array_types(convert):
    arrays = tsss.to_lonlat(X).round(), (20 * Y).round(), (2 + X[:, 0]).round()
    expected = fit(MESH, *arrays).predict(arrays[0])
    assert_close(fit(MESH, *map(convert, arrays)).predict(convert(arrays[0])), expected, 1e-12)


def changed(array, row, value):
    array = np.array(array, dtype=float)
    array[row] = value
    return array


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((X, Y[:-1]), {}, r"y must have shape \(1500,\).*\(1499,\)"),
        ((X.T, Y), {}, "X must have shape"),
        ((X, Y, Y[:3]), {}, "sample_weight must have shape"),
        ((X[:0], Y[:0]), {}, "no valid data"),
        ((X, np.nan * Y), {}, "no valid data"),
        ((X, np.c_[Y, np.nan * Y]), {}, "no valid data in column 1"),
        ((X, Y, 0 * Y), {}, "no valid data"),
        ((changed(X, 7, np.nan), Y), {}, "NaN.*row 7"),
        ((X, changed(Y, 8, -np.inf)), {}, "infinite value in row 8"),
        ((X, np.c_[Y, changed(Y, 8, np.inf)]), {}, "infinite value in row 8"),
        ((X, 1e200 * Y), {}, "overflow"),
        ((X, Y, changed(Y**2, 9, -1)), {}, "negative.*row 9"),
        ((X, Y, changed(Y**2, 9, np.nan)), {}, "NaN.*row 9"),
        ((X, Y), {"degree": 9}, "degree.*1 to 8"),
        ((X, Y), {"smoothness": -1}, "smoothness"),
        ((X, Y), {"penalty": -1}, "penalty"),
        ((X, Y), {"penalty": np.nan}, "penalty"),
        ((X, Y), {"penalty": "best"}, "penalty"),
        ((X[:50], Y[:50]), {"penalty": 0}, "do not determine"),
        ((X, Y), {"outside": "drop"}, "outside must be one of"),
        ((X, Y), {"n_threads": 0}, "n_threads"),
    ],
)
def test_bad_input_leaves_a_fitted_model_as_it_was(data, options, message):
    model = fit(MESH, X, Y)
    before, settings = model.predict(AT), dict(vars(model))
    vars(model).update(options)
    with pytest.raises(ValueError, match=message):
        model.fit(*data)
    vars(model).update({name: settings[name] for name in options})
    np.testing.assert_array_equal(model.predict(AT), before)


# Smooth cubics and quartics lose an order on three-direction meshes: theory gives 3, 4 and 6.
@pytest.mark.parametrize(("d", "order"), [(3, 3), (4, 4), (5, 6)])
def test_orders_of_convergence(d, order):
    errors = []
    for level in (2, 3):
        mesh = Mesh.icosahedron(level)
        x = points_in(mesh, 40)
        model = fit(mesh, x, signal(x), degree=d, penalty=0, center=False)
        errors.append(datasets.rmse(model.predict(X), signal(X)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("oisst", (0.490, 0.529)), ("hcp", (1.054, 1.137)), ("argo", (1.347, 1.396))],
)
@pytest.mark.filterwarnings("ignore:the best penalty")
@pytest.mark.study
def test_the_papers_settings_on_real_data(data_folder, name, expected):
    points, values = datasets.REAL[name]()
    x, y, held_x, held_y = datasets.split(points, values)
    for (level, d), error in zip([(3, 5), (4, 3)], expected, strict=True):
        mesh = Mesh.octahedron(level).covering(points)
        for criterion in ("cv", "auto"):
            model = SphericalSmoother(mesh, degree=d, criterion=criterion).fit(x, y)
            assert datasets.rmse(model.predict(held_x), held_y) == pytest.approx(error, rel=0.01)
