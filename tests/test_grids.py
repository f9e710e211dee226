import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_close, fit, noisy_data, random_points, signal

import tsss
from tsss import Mesh, SphericalSmoother

FIXED = {"resolution": 20, "degree": 4, "penalty": 1e-4}
LON, LAT = np.arange(0, 360, 5.0), np.arange(-90, 91, 5.0)


def truth(lon, lat):
    return xr.apply_ufunc(
        lambda a, b: signal(tsss.from_lonlat(a, b).reshape(-1, 3)).reshape(a.shape),
        *xr.broadcast(lon, lat),
    )


def field(lon=LON, lat=LAT):
    grid = xr.Dataset(coords={"lon": lon, "lat": lat})
    land = (abs(grid.lon % 360 - 100) < 22) & (abs(grid.lat - 10) < 32)
    return (
        truth(grid.lon, grid.lat)
        .where(~land)
        .T.rename("sst")
        .assign_attrs(units="K", source="test")
    )


def test_results_keep_coordinates_units_and_the_mask():
    data = field().expand_dims(time=[np.datetime64("2020-01-01", "ns")])
    with pytest.warns(UserWarning, match="no noise"):
        result = tsss.smooth_grid(data, return_std=True)
    assert set(result) == {"fit", "residual", "standard_error"}
    assert result.coords.equals(data.coords)
    for variable in result.values():
        assert (variable.dims, variable.units, variable.source) == (data.dims, "K", "test")
        assert variable.isnull().equals(data.isnull())
    assert_close(result.fit, data, 1e-3)
    assert_close(result.fit + result.residual, data, 1e-14)


def cf_only(data):
    data = data.rename(lon="a", lat="b")
    data.a.attrs["units"], data.b.attrs["standard_name"] = "degrees_east", "latitude"
    return data


def packed(data):
    stored = (data * 1e8).round().fillna(-(2**31)).astype(np.int32)
    return stored.assign_attrs(scale_factor=1e-8, _FillValue=-(2**31))


@pytest.mark.parametrize(
    "variant",
    [
        field(LON - 180),
        field(LON + 20),
        field(lat=LAT[::-1]),
        field().T,
        field().rename(lon="Longitude", lat="LATITUDE"),
        field().chunk(10),
        cf_only(field()),
        packed(field()),
    ],
    ids=["-180", "20", "descending", "transposed", "names", "dask", "cf", "packed"],
)
def test_conventions_give_the_same_fit(variant):
    onto = (np.arange(2, 360, 9), np.arange(-88, 90, 9))
    result, expected = (tsss.smooth_grid(f, onto=onto, **FIXED).fit for f in (variant, field()))
    assert_close(result, expected, 1e-7)
    assert np.isnan(expected.sel(lon=101, lat=11))


@pytest.mark.parametrize(
    "lon", [np.arange(0, 361, 5.0), np.r_[150:180:2, -180:-150:2], np.r_[330:360:2, 0:30:2]]
)
def test_repeated_columns_and_regions_across_a_meridian(lon):
    data = field(lon)
    assert_close(tsss.smooth_grid(data, **FIXED).fit, data, 2e-3)


def test_curvilinear_and_unstructured_grids():
    data = field()
    lat, lon = xr.broadcast(data.lat, data.lon)
    curved = xr.DataArray(
        data.values,
        {"nav_lon": (("y", "x"), lon.values), "nav_lat": (("y", "x"), lat.values)},
        ("y", "x"),
    )
    lon, lat = (("cell", np.radians(c.values.ravel()), {"units": "radian"}) for c in (lon, lat))
    cells = xr.DataArray(data.values.ravel(), {"clon": lon, "clat": lat}, "cell")
    for grid in (curved, cells):
        assert_close(tsss.smooth_grid(grid, **FIXED).fit, grid, 2e-3)


def test_a_mask_fills_gaps_and_frames_keep_their_own():
    whole = field()
    gappy = whole.where((abs(whole.lon - 250) > 6) | (abs(whole.lat) > 6))
    frames = xr.concat([whole, gappy, 2 * whole, np.nan * whole], "depth").transpose(
        "lon", "depth", "lat"
    )
    with pytest.warns(UserWarning, match="1 of 4 frames have no valid value"):
        own = tsss.smooth_grid(frames, **FIXED).fit
    assert_close(own, frames, 2e-3)
    for mask in (whole.notnull(), whole.notnull().values.T):
        filled = tsss.smooth_grid(frames[:, :2], mask=mask, **FIXED).fit
        assert_close(filled[:, 1], whole.T, 2e-3)


@pytest.mark.parametrize("fill", [-999, -99.9, 1e20, 9.96921e36])
def test_an_undeclared_fill_value_warns(fill):
    with pytest.warns(UserWarning, match="fill value"):
        tsss.smooth_grid(field().fillna(fill).astype(np.float32), **FIXED)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (field().rename(lon="x"), {}, "no coordinate looks like the longitude"),
        (field().rename(lon="lat", lat="lon"), {}, "swapped"),
        (field().to_dataset(), {}, "DataArray"),
        (np.nan * field(), {}, "no valid data"),
        (field(), {"mask": np.ones((3, 3))}, "mask does not match"),
        (field(), {"lon": "x"}, "no coordinate 'x'"),
        (field(), {"smoothing": 1}, "no parameter 'smoothing'"),
    ],
)
def test_bad_fields(data, options, message):
    with pytest.raises(ValueError, match=message):
        tsss.smooth_grid(data, **FIXED | options)


def test_radians_warn_and_swapped_columns_raise():
    x, y = noisy_data(300)
    with pytest.warns(UserWarning, match="look like radians"):
        fit(Mesh.octahedron(), np.radians(tsss.to_lonlat(x)), y)
    with pytest.warns(UserWarning, match="look like radians"):
        tsss.smooth_grid(field().assign_coords(lon=np.radians(LON), lat=np.radians(LAT)), **FIXED)
    with pytest.raises(ValueError, match="swapped"):
        fit(Mesh.octahedron(), pd.DataFrame(tsss.to_lonlat(x) / 3, columns=["lat", "lon"]), y)


def test_repeated_locations_and_a_crowded_pole():
    x, y = noisy_data(500)
    pole = np.column_stack([np.linspace(0, 360, 2000), np.full(2000, 90)])
    crowd = np.vstack([tsss.to_lonlat(x), tsss.to_lonlat(x + 1e-13), pole])
    noise = 0.1 * np.random.default_rng(0).normal(size=3000)
    model = SphericalSmoother().fit(crowd, signal(tsss.from_lonlat(*crowd.T)) + noise)
    assert_close(model.predict(x), signal(x), 0.06)
    assert np.ptp(model.predict(pole)) < 1e-12
    twice = fit(Mesh.octahedron(1), crowd[:1000], np.tile(y, 2), penalty=2e-3)
    assert_close(twice.predict(x), fit(Mesh.octahedron(1), x, y).predict(x), 1e-9)


@pytest.mark.parametrize("degree", [3, 4, "auto"])
@pytest.mark.filterwarnings("ignore:the points lie on one circle")
@pytest.mark.parametrize("energy", ["auto", "hessian"])
@pytest.mark.filterwarnings("ignore:the points lie on one line")
def test_one_great_circle_and_one_hemisphere(degree, energy):
    circle, half = tsss.from_lonlat(np.arange(360), 0), np.abs(random_points(800)) * [1, -1, 1]
    for x in (circle, half):
        noise = 0.05 * np.random.default_rng(0).normal(size=len(x))
        model = SphericalSmoother(degree=degree, energy=energy).fit(x, signal(x) + noise)
        assert np.abs(model.predict(x) - signal(x)).max() < 0.1
        errors = model.predict(np.vstack([x[:1], [[0, 0.6, -0.8]]]), return_std=True)[1]
        assert errors[1] > 10 * errors[0]
    with pytest.warns(UserWarning, match="one circle"):
        fit(Mesh.octahedron(1), circle, signal(circle), degree=3)
