"""The options of files: targets, distances, masks, weights and selections."""

import earth
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from earth import FIXED, on_axes, on_cells, truth
from helpers import assert_close

import tsss
from tsss import Domain, SphericalSmoother
from tsss.io import netcdf

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
FIELD = on_axes(np.arange(0, 30.0), np.arange(0, 20.0))
SEA = (FIELD.lon > 9) & (FIELD.lat > -1)


def stations(west=0.2, south=10.3, n=300):
    lon, lat = np.random.default_rng(0).uniform([west, south], [west + 19.6, south + 9.4], (n, 2)).T
    return pd.DataFrame({"lon": lon, "lat": lat, "t": truth(lon, lat)})


@pytest.mark.parametrize(
    ("west", "convention", "first"),
    [
        (0.2, 180, 0),
        (-9.8, 180, -10),
        (-9.8, 360, -10),
        (170.2, 180, 170),
        (250.2, 360, 250),
        (-99.8, 180, -100),
    ],
)
def test_a_table_is_gridded_over_its_own_region(west, convention, first):
    table = stations(west)
    table.assign(lon=(table.lon - convention) % 360 + convention - 360).to_csv(
        "in.csv", index=False
    )
    found = earth.result("in.csv --onto 0.5deg --se")
    assert set(found) == {"fit", "standard_error"}
    np.testing.assert_array_equal(found.lon, first + np.arange(41) / 2)
    np.testing.assert_array_equal(found.lat, 10 + np.arange(21) / 2)
    assert_close(found.fit, on_axes(found.lon.values, found.lat.values), 1e-3)


def test_a_global_spacing_and_one_in_kilometres():
    field = on_axes(np.arange(2, 360, 8.0), np.arange(-88, 90, 8.0))
    found = tsss.smooth_grid(field, onto=10, **FIXED)
    assert (found.lon.values.tolist(), found.lat.size) == (list(range(0, 360, 10)), 19)
    assert np.diff(tsss.smooth_grid(FIELD, onto="111.195km", **FIXED).lat) == pytest.approx(1, 1e-5)
    for spacing, message in (("1e-5deg", "use at least"), ("3 miles", "unit"), (-1, "positive")):
        with pytest.raises(ValueError, match=message):
            tsss.smooth_grid(FIELD, onto=spacing)


def test_onto_a_files_grid_as_a_grid_or_as_rows():
    stations(n=500).to_csv("in.csv", index=False)
    target = on_cells(*np.meshgrid(np.arange(2.0, 18), np.arange(11.0, 19)))
    target.to_netcdf("grid.nc")
    assert_close(earth.result("in.csv --onto grid.nc").fit, target, 1e-3)
    assert earth.run("in.csv --onto grid.nc -o out.csv") == 0
    rows = pd.read_csv("out.csv")
    assert_close(rows.fit, truth(rows.lon, rows.lat), 1e-3)


def test_frames_go_onto_a_track_whose_dimension_has_their_name():
    track = (
        on_cells(np.arange(5.0), np.arange(5.0)).rename(cell="time").assign_coords(time=range(5))
    )
    fit = tsss.smooth_grid(FIELD.expand_dims(time=[7, 8]), onto=track, **FIXED).fit
    assert dict(fit.sizes) == {"time": 2, "time_onto": 5}


@pytest.mark.parametrize("text", ["onto 2", "max-distance 300", "select time", "max-distance 0km"])
def test_a_bare_number_is_refused(capsys, text):
    with pytest.raises(SystemExit):
        earth.run(f"in.csv --{text} -o out.nc")
    assert "such as" in capsys.readouterr().err


def test_places_far_from_the_data_are_blank():
    table = stations(n=40)
    table.loc[:9, "t"] = np.nan
    table.to_csv("in.csv", index=False)
    found = earth.result("in.csv --onto 0.25deg --max-distance 150km --se --plot map.png")
    cosines = (
        tsss.from_lonlat(found.lon.values, found.lat.values[:, None])
        @ tsss.from_lonlat(table.lon[10:], table.lat[10:]).T
    )
    far = 6371.0088 * np.arccos(cosines.max(axis=-1)) > 150
    assert 0.1 < far.mean() < 0.9
    for own in found.values():
        np.testing.assert_array_equal(own.isnull(), far)


def test_each_frame_has_its_own_distances():
    frames = xr.concat([FIELD.where(FIELD.lon < 10), FIELD.where(FIELD.lon > 19)], "time")
    fit = tsss.smooth_grid(frames, mask=FIELD > 0, max_distance=2.5, **FIXED).fit
    assert [own.dropna("lon").lon.values[[0, -1]].tolist() for own in fit] == [[0, 11], [18, 29]]


@pytest.mark.parametrize("domain", ["ocean", "land"])
def test_the_coast_as_a_domain(capsys, domain):
    stations(-9.8, 35.3).to_csv("in.csv", index=False)
    found = earth.result(f"in.csv --onto 1deg --domain {domain}")
    assert "outside the domain" in capsys.readouterr().err
    places = [found.fit.sel(lon=x, lat=y).item() for x, y in ((-4, 40), (5, 41))]
    assert np.isfinite(places).tolist() == [domain == "land", domain == "ocean"]


@pytest.mark.parametrize("flag", ["--weight w", "--sigma s"])
def test_weights_of_a_table_are_the_estimators(capsys, flag):
    table = stations().assign(s=np.random.default_rng(1).uniform(0.1, 3, 300))
    table = table.assign(
        t=table.t + table.s * np.random.default_rng(2).normal(size=300), w=table.s**-2
    )
    table.loc[7, ["s", "w"]] = np.nan
    table.to_csv("in.csv", index=False)
    assert earth.run(f"in.csv --value t {flag} --save m -o out.csv") == 0
    assert "1 values have no weight" in capsys.readouterr().err
    model = SphericalSmoother(tsss.load("m").mesh_, degree=4, penalty=FIXED["penalty"])
    model.fit(table[["lon", "lat"]], table.t, table.w.fillna(0))
    assert_close(pd.read_csv("out.csv").fit, model.predict(table[["lon", "lat"]]), 1e-7)
    table.loc[9, ["s", "w"]] = -1
    table.to_csv("in.csv", index=False)
    assert "line 11" in earth.refusal(capsys, f"in.csv --value t {flag} -o out.csv")


@pytest.mark.parametrize("is_streamed", [False, True])
def test_weights_that_vary_from_frame_to_frame(monkeypatch, is_streamed):
    rng = np.random.default_rng(0)
    sigma = xr.DataArray(rng.choice([0.01, 5], (10, 20, 30)), dims=("time", "lat", "lon"))
    noisy = (sigma * rng.normal(size=sigma.shape) + FIELD).assign_coords(FIELD.coords)
    xr.Dataset({"t": noisy, "s": sigma}).to_netcdf("in.nc")
    monkeypatch.setattr(netcdf, "STREAMED_VALUES", 10 if is_streamed else 10**7)
    fit = earth.result("in.nc --sigma s", "--resolution 20 --degree 4 --penalty 1").fit
    alone = tsss.smooth_grid(noisy[3], sample_weight=sigma[3] ** -2, **FIXED | {"penalty": 1}).fit
    assert_close(fit[3], alone, 1e-7)
    assert (fit - FIELD).std() < 0.01


def test_several_values_and_marks_for_missing_ones():
    table = stations().assign(
        **{"rain (mm)": lambda own: 2 * own.t, "year": 2020 + np.arange(300) % 2}
    )
    table = table.astype(object)
    table.loc[2, "t"], table.loc[4, "rain (mm)"], table.loc[6, "lat"] = -999, "T", -999
    table.to_csv("in.csv", index=False)
    line = "in.csv --value t --value rain --missing -999 --missing T --select year=2020"
    assert earth.run(f"{line} -o out.csv") == 0
    rows = pd.read_csv("out.csv")
    assert list(rows)[5:] == ["t_fit", "t_residual", "rain_mm_fit", "rain_mm_residual"]
    assert [len(rows), *rows.iloc[:, 5:].isna().sum()] == [150, 1, 2, 1, 2]
    assert_close(rows.rain_mm_fit, 2 * rows.t_fit, 1e-4)
    assert set(earth.result(f"{line} --onto 2deg")) == {"t_fit", "rain_mm_fit"}
    xr.Dataset({"a": FIELD, "b": -FIELD.expand_dims(z=2)}).to_netcdf("in.nc")
    found = earth.result("in.nc --value a,b")
    assert_close(found.b_fit[1], -found.a_fit, 1e-9)


@pytest.mark.parametrize(
    ("text", "step"),
    [
        ("time=1", 1),
        ("time=-1", 2),
        ("time=31.0", 1),
        ("time=59", 2),
        ("time=2001-02-01", 1),
        ("name=c", 2),
    ],
)
def test_select(capsys, text, step):
    time = ("time", [0, 31, 59], {"units": "days since 2001-01-01", "calendar": "noleap"})
    frames = (xr.DataArray(np.arange(3), dims="time") + FIELD).rename("t")
    frames.assign_coords(time=time, name=("time", list("abc"))).to_netcdf("in.nc")
    found = earth.result(f"in.nc --select {text}")
    assert_close(found.fit, FIELD + step, 1e-3)
    assert found.time == time[1][step]
    assert "from 0 to 2" in earth.refusal(capsys, "in.nc --select time=3 -o out.nc")
    assert "no dimension 'z'" in earth.refusal(capsys, "in.nc --select z=0 -o out.nc")


def test_an_index_that_is_also_a_label_is_reported(capsys):
    FIELD.expand_dims(month=[1, 2, 3]).to_netcdf("in.nc")
    assert earth.result("in.nc --select month=1").month == 2
    assert "month=1.0" in capsys.readouterr().err


WET = xr.concat([FIELD.lon > -1, FIELD.lon > 9, FIELD.lon > 19], "depth") & (FIELD.lat > -1)
WET = WET.assign_coords(depth=[5.0, 50.3, 500]).transpose("depth", "lat", "lon").astype("i1")
FINE = WET.interp(
    lon=np.arange(-0.25, 30, 0.5), method="nearest", kwargs={"fill_value": "extrapolate"}
)


@pytest.mark.parametrize(
    "mask",
    [
        WET,
        WET.astype("f4").assign_coords(depth=WET.depth.astype("f4"), lon=WET.lon + 1e-6),
        WET[::-1, ::-1],
        WET.drop_vars(["depth", "lon", "lat"]).rename(depth="z", lat="y", lon="x").expand_dims("t"),
        FINE,
        0.3 + 0.4 * WET,
        (100 * WET).where(WET),
        (10 + 60 * WET).assign_attrs(units="%"),
    ],
    ids=["plain", "rounded", "reversed", "bare", "finer", "fraction", "hundreds", "percent"],
)
def test_masks_apply_level_by_level(mask):
    salt = (WET * FIELD).rename("salt")
    salt.to_netcdf("in.nc")
    mask.rename("tmask").to_netcdf("mask.nc")
    assert_close(earth.result("in.nc --mask mask.nc").fit, salt.where(WET), 1e-3)
    assert_close(
        earth.result("in.nc --mask mask.nc --select depth=1").fit, salt.where(WET)[1], 1e-3
    )
    assert_close(tsss.smooth_grid(salt, mask=mask, **FIXED).fit, salt.where(WET), 1e-3)


def test_one_mask_of_several_and_masks_that_are_none(capsys):
    FIELD.to_netcdf("in.nc")
    xr.Dataset({"tmask": 1 * SEA, "umask": 1 * ~SEA, "code": 3 * SEA + 1}).to_netcdf("m.nc")
    assert "--mask m.nc:tmask" in earth.refusal(capsys, "in.nc --mask m.nc -o out.nc")
    assert "no mask" in earth.refusal(capsys, "in.nc --mask m.nc:code -o out.nc")
    assert_close(earth.result("in.nc --mask m.nc:umask").fit, FIELD.where(~SEA), 1e-3)
    with pytest.warns(UserWarning, match="nearly all values lie outside the mask"):
        tsss.smooth_grid(FIELD, mask=(FIELD.lon < 4) & (FIELD.lat < 4), **FIXED)
    with pytest.raises(ValueError, match="both mask and domain"):
        tsss.smooth_grid(FIELD, mask=SEA, domain=Domain.ocean())


def test_a_selection_of_times_leaves_a_masks_levels_though_they_are_as_many():
    salt = (WET * FIELD).rename(depth="lev").drop_vars("lev").expand_dims(time=[0, 1, 2])
    salt.rename("salt").to_netcdf("in.nc")
    WET.rename("mask").to_netcdf("mask.nc")
    assert_close(
        earth.result("in.nc --mask mask.nc --select time=0").fit,
        FIELD.where(WET).transpose(*WET.dims),
        1e-3,
    )


def test_a_masks_times_are_matched_as_dates():
    time = ("time", [1, 2], {"units": "days since 2000-01-02"})
    FIELD.expand_dims(time=2).assign_coords(time=time).to_netcdf("in.nc")
    time = ("time", [1, 2, 3], {"units": "days since 2000-01-01"})
    WET.rename(depth="time").assign_coords(time=time).rename("mask").to_netcdf("mask.nc")
    np.testing.assert_array_equal(earth.result("in.nc --mask mask.nc").fit.notnull(), WET[1:])


def test_a_fine_resolution_reaches_all_of_the_grid():
    stations().eval("lon = lon / 20\nlat = lat / 20").to_csv("in.csv", index=False)
    assert (
        earth.result("in.csv --onto 3deg", "--resolution 0.2 --degree 3 --penalty 1e-9")
        .fit.notnull()
        .all()
    )
