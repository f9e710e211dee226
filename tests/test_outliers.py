"""Gross outliers, under the learned prior."""

import dask.array as da
import numpy as np
import pytest
from helpers import noisy_data, random_points, signal

from tsss import SphericalSmoother
from tsss._data.rows import as_data
from tsss._fit.outliers import gross_outliers


def found(x, y, weights=None):
    return list(gross_outliers(as_data(x, y, weights, 1)))


@pytest.mark.parametrize("n", [300, 30_000])
@pytest.mark.parametrize("sizes", [[], [20], [-1e4], [1e4, -100, 30, 30]], ids=str)
def test_the_rows_that_were_spoiled_are_found(n, sizes):
    (x, y), rows = noisy_data(n, noise=0.3), 7 + 11 * np.arange(len(sizes))
    y[rows] += 0.3 * np.array(sizes)
    y[::50] = np.nan
    assert found(x, y) == list(rows)


def test_a_value_of_little_weight_may_be_far_off():
    x, y = noisy_data(500, noise=0.3)
    y[7] += 100
    assert found(x, y, np.where(np.arange(500) == 7, 1e-5, 1)) == []


def test_neighbours_that_agree_are_a_feature():
    x, y = noisy_data(500, noise=0.3)
    y[np.argsort(x @ x[0])[-3:]] += 100
    assert found(x, y) == []


def test_a_remote_site_may_differ():
    x = np.vstack([np.random.default_rng(0).uniform(0, 1, (300, 2)), [[40, 0]]])
    assert found(x, x[:, 0] + 0.05 * np.random.default_rng(1).normal(size=301)) == []


@pytest.mark.parametrize("noise", ["lognormal", "exponential", "poisson"])
def test_heavy_tails_are_seldom_taken_for_outliers(noise):
    x, draw = random_points(300), getattr(np.random.default_rng(0), noise)
    assert np.mean([bool(found(x, signal(x) + draw(size=300))) for _ in range(200)]) <= 0.02


@pytest.mark.parametrize("size", [20, 1e4])
@pytest.mark.parametrize("wrap", [np.asarray, da.from_array], ids=["numpy", "dask"])
def test_the_fit_is_that_of_the_other_rows(size, wrap):
    (x, y), at = noisy_data(600, noise=0.3), random_points(200, 1)
    others = SphericalSmoother().fit(np.delete(x, 7, axis=0), np.delete(y, 7))
    y[7] += 0.3 * size
    with pytest.warns(UserWarning, match=r'gross outlier in row 7,.*family="student"'):
        model = SphericalSmoother().fit(wrap(x), wrap(y))
    np.testing.assert_allclose(model.predict(at, True), others.predict(at, True), atol=1e-6)
    spread = model.bootstrap(x, y, 50).standard_error(at)
    assert np.median(spread / model.predict(at, True)[1]) == pytest.approx(1, abs=0.25)


def test_beside_terms_only_what_they_do_not_explain_is_an_outlier():
    (x, y), u = noisy_data(800, noise=0.3), np.random.default_rng(5).normal(size=800)
    u[3] = 60
    rows, y = np.column_stack([x, u]), y + u
    others = SphericalSmoother(covariates=3).fit(np.delete(rows, 7, axis=0), np.delete(y, 7))
    y[7] += 80
    with pytest.warns(UserWarning, match="gross outlier in row 7,"):
        model = SphericalSmoother(covariates=3).fit(rows, y)
    np.testing.assert_allclose(model.predict(rows), others.predict(rows), atol=1e-5)
    assert np.isfinite(model.bootstrap(rows, y, 10).standard_error(rows)).all()
