"""Errors and coverage with no settings: beside exact kriging, and on real data."""

import datasets
import gaps
import numpy as np
import pytest
import signals
import xarray as xr
from helpers import random_points
from scipy import special
from scipy.spatial.distance import cdist

import tsss
from tsss import SphericalSmoother

pytestmark = pytest.mark.study


def matern(x, smoothness, reach):
    d = np.maximum(cdist(x, x) * np.sqrt(8 * smoothness) / reach, 1e-12)
    return (
        2 ** (1 - smoothness)
        / special.gamma(smoothness)
        * d**smoothness
        * special.kv(smoothness, d)
    )


@pytest.mark.parametrize(
    ("smoothness", "reach", "noise"),
    [(0.5, 1.0, 0.1), (1, 0.6, 0.3), (1.5, 0.6, 0.1), (2.5, 0.9, 0.3), (1.5, 0.8, "uneven")],
)
def test_matern_fields_beside_exact_kriging(smoothness, reach, noise):
    x, rng = random_points(2000), np.random.default_rng(1)
    held = (cdist(x, x[:10]).min(axis=1) < 0.2) | (np.arange(2000) % 5 == 0)
    noise = 0.2 * np.exp(x[:, 2]) if noise == "uneven" else np.full(2000, noise)
    covariance = matern(x, smoothness, reach)
    fields = np.linalg.cholesky(covariance + 1e-9 * np.eye(2000)) @ rng.normal(size=(2000, 5))
    values = fields + noise[:, None] * rng.normal(size=fields.shape)
    seen = (covariance + np.diag(noise**2))[~held][:, ~held]
    kriged = covariance[held][:, ~held] @ np.linalg.solve(seen, values[~held])
    models = [SphericalSmoother().fit(x[~held], y) for y in values[~held].T]
    fit, error = np.stack([m.predict(x[held], True) for m in models], axis=-1)
    new = np.column_stack([m.predict(x[held], True, include_noise=True)[1] for m in models])
    assert datasets.rmse(fit, fields[held]) < 1.05 * datasets.rmse(kriged, fields[held])
    for half in (x[held, 2] > 0, x[held, 2] < 0):
        assert 0.9 < (np.abs(fit - fields[held]) < 1.96 * error)[half].mean() < 0.98
        assert 0.92 < (np.abs(fit - values[held]) < 1.96 * new)[half].mean() < 0.97


# A Matérn field of smoothness 1 has the correlation 0.05 at 1.41 times its usual range. One field
# cannot show that: the exact likelihood of this one, over c + bL + aL², peaks at a range of 1.84.
@pytest.mark.parametrize(("fields", "reach", "tolerance"), [(1, 1.84, 0.15), (6, 2.83, 0.3)])
def test_far_from_the_data_lie_the_mean_and_the_fields_spread(fields, reach, tolerance):
    rng = np.random.default_rng(0)
    x = rng.uniform([0, 40], [14, 50], (2000, 2))
    covariance = matern(tsss.from_lonlat(*x.T), 1, np.radians(2)) + 0.04 * np.eye(2000)
    y = 20 + 3 * np.linalg.cholesky(covariance) @ rng.normal(size=(2000, fields))
    model = SphericalSmoother().fit(x, y)
    fit, error = model.predict([[7, 58], [40, 45], [100, 0], [187, -45]], True)
    assert np.abs(fit - y.mean(axis=0)).max() < 0.1
    np.testing.assert_allclose(error, 3, rtol=0.25)
    rows = {row.split()[0]: row.split()[1:] for row in model.summary().splitlines()}
    assert float(rows["range"][0]) == pytest.approx(reach, rel=tolerance)
    assert float(rows["spread"][2]) == pytest.approx(3, rel=0.25)


@pytest.mark.parametrize("case", signals.CASES)
@pytest.mark.filterwarnings("ignore:the data show no signal")
def test_no_signal_is_fitted_worse_than_by_the_papers_energy(case):
    squares = np.zeros(2)
    for seed in range(2):
        x, y, test, truth = signals.draw(case, 5000, seed)
        models = (SphericalSmoother(energy=energy).fit(x, y) for energy in ("auto", "hessian"))
        squares += [datasets.rmse(model.predict(test), truth) ** 2 for model in models]
    assert squares[0] < 1.05**2 * squares[1]


@pytest.mark.parametrize(
    ("name", "rmse", "crps"),
    [
        ("MODIS, clouds", 1.52, 0.80),
        ("Argo, a tenth", 1.19, 0.56),
        ("Argo, holes", 1.72, 0.89),
        ("HCP, a tenth", 0.59, 0.32),
        ("HCP, holes", 1.32, 0.72),
        ("Jason-3, tracks", 3.15, 1.75),
    ],
)
@pytest.mark.filterwarnings("ignore:the fit nearly interpolates")  # HCP's map is smoothed already.
def test_real_gaps(data_folder, name, rmse, crps):
    x, y, test, truth = gaps.CASES[name]()
    found = gaps.scored(lambda: gaps.ours(x, y, test, None), truth)
    assert found[0] <= rmse
    assert found[1] <= crps
    assert 0.92 <= found[2].mean() <= 0.97 or name.startswith("Jason")


def test_small_clusters_of_a_swath_get_the_mesh_that_they_need(data_folder):
    """On a mesh that is too coarse for these lakes, the fit overshoots far between them."""
    with xr.open_dataset(datasets.path("satellite/modis_swath.nc")) as file:
        field = file.sea_surface_temperature[0].load()
    x, y = (
        np.column_stack([field.lon.values.ravel(), field.lat.values.ravel()]),
        field.values.ravel(),
    )
    x, y = datasets.thinned(x[np.isfinite(y)], y[np.isfinite(y)], 3000)
    between = np.random.default_rng(0).uniform([76, 43], [84, 48], (5000, 2))
    assert np.mean(SphericalSmoother().fit(x, y).predict(between) > y.max()) < 0.01


def test_one_nights_sst_stays_physical(data_folder):
    field = xr.load_dataarray(datasets.path("satellite/sst_with_clouds.nc"))
    mask = xr.load_dataarray(datasets.path("satellite/sst_mask.nc"))
    fit = tsss.smooth_grid(field, mask=mask == 1).fit
    assert fit.count() > 5 * field.count()
    assert -4 < fit.min() < fit.max() < 34


@pytest.mark.filterwarnings("ignore:no noise could be told")
def test_all_of_a_stations_rows_do_as_well_as_one(data_folder):
    x, y, station = datasets.stations()
    first = np.isin(np.arange(len(y)), np.unique(station, return_index=True)[1])
    held = station % 5 == 0
    models = (SphericalSmoother().fit(x[rows], y[rows]) for rows in (~held, ~held & first))
    all_rows, one_row = (datasets.rmse(m.predict(x[held & first]), y[held & first]) for m in models)
    assert all_rows < 1.1 * one_row
