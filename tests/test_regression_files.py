"""Regressions and bounds from the command line, on grids and in pictures."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_close
from test_regression import TERMS, draw, link, table

import tsss
from tsss.cli import main

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
FLAGS = "--covariate height,soil --varying year --offset known"


def run(line):
    return main(line.split())


@pytest.fixture
def rows(in_scratch_folder):
    X = table(900)
    y = draw("poisson", link(X))[0]
    lon, lat = tsss.to_lonlat(X[["x", "y", "z"]].to_numpy()).T
    X = X.drop(columns=["x", "y", "z"]).assign(lon=lon, lat=lat)
    X.loc[3, "soil"] = X.loc[5, "height"] = None
    X.assign(count=y).to_csv("in.csv", index=False)
    return X, y


@pytest.mark.parametrize("family", ["gaussian", "poisson", "student"])
def test_a_table_gives_what_python_does(rows, capsys, family):
    X, y = rows
    model = tsss.SphericalSmoother(family=family, **TERMS).fit(X, y)
    assert not run(f"smooth in.csv {FLAGS} --family {family} --se --save m --plot p.png -o a.csv")
    assert "soil[sand]" in capsys.readouterr().out
    model.save("own")
    assert not run("predict m in.csv -o b.csv")
    assert not run("predict own in.csv -o c.csv")
    trend, points = model.coef_maps_["year"], X[["lon", "lat"]]
    for found in map(pd.read_csv, ("a.csv", "b.csv", "c.csv")):
        assert_close(found[["fit", "standard_error"]].T, model.predict(X, return_std=True), 1e-4)
        assert_close(found.coef_year, trend(points), 1e-4)
        assert_close(found.coef_year_standard_error, trend.standard_error(points), 1e-4)
    if family == "student":
        assert_close(pd.read_csv("a.csv").row_weight, model.row_weights(X, y), 1e-4)


def test_a_table_onto_a_grid_is_at_the_means(rows, capsys):
    X, _ = rows
    assert not run(
        "smooth in.csv --value count --covariate height --varying year --onto 10deg "
        "--save m -o a.nc"
    )
    assert "at their means" in capsys.readouterr().out
    with xr.open_dataset("a.nc") as file:
        found, means = (
            file.to_dataframe().reset_index(),
            X.dropna(subset="height").mean(numeric_only=True),
        )
        grid = xr.Dataset({"height": 0 * file.fit + means.height, "year": means.year})
    model, points = tsss.load("m"), found[["lon", "lat"]]
    assert_close(
        found.fit, model.predict(points.assign(height=means.height, year=means.year)), 1e-5
    )
    assert_close(found.coef_year, model.coef_maps_["year"](points), 1e-5)
    grid.to_netcdf("terms.nc")
    assert not run("predict m terms.nc -o b.csv")
    assert_close(np.sort(pd.read_csv("b.csv").fit), np.sort(found.fit), 1e-5)


def test_numbers_as_a_factor_and_latitude_as_a_covariate(rows, capsys):
    pd.read_csv("in.csv").assign(zone=np.arange(900) % 3).to_csv("in.csv", index=False)
    assert not run(
        "smooth in.csv --va count --covariate factor(zone) --covariate lat --save m -o a.csv"
    )
    assert tsss.load("m").coef_names_ == ["zone[1]", "zone[2]", "lat"]
    assert not run("predict m in.csv -o b.csv")
    assert_close(pd.read_csv("b.csv").fit, pd.read_csv("a.csv").fit, 1e-12)


@pytest.mark.filterwarnings("ignore:the best penalty")
def test_dates_are_years_and_parquet_keeps_its_categories(rows):
    days = np.random.default_rng(0).integers(0, 5000, 900)
    own = pd.read_csv("in.csv").assign(date=pd.Timestamp("2000") + pd.to_timedelta(days, "D"))
    own = own.assign(t=0.2 * days / 365.25 + own.known, zone=pd.Categorical(days % 2))
    own.to_csv("in.csv", index=False)
    own.to_parquet("in.parquet")
    for name, zone in (("in.csv", "zone"), ("in.parquet", "zone[1]")):
        assert not run(
            f"smooth {name} --value t --covariate date,zone --penalty 1 --save m -o a.csv"
        )
        assert tsss.load("m").coef_names_ == ["date", zone]
        assert tsss.load("m").coef_[0] == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize("words", ["2,", "2 inf", "2:none", "2 None", "-1e9,2"])
def test_bounds_in_each_spelling(rows, words):
    assert not run(
        f"smooth --bounds {words} in.csv --value count --penalty 0.01 --resolution 40 -o a.csv"
    )
    fit = pd.read_csv("a.csv").fit
    assert (fit.max() if words[0] == "-" else fit.min()) == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--value count --covariate depth", "no column 'depth'"),
        ("--value known --family poisson", "line 2: 'known' is 0."),
        ("--value count --offset soil", "'soil' must hold numbers"),
        ("--value count --bounds 3,1", "wrong order"),
        ("--value count --covariate year --bounds 0,", "bounds cannot go with covariates"),
    ],
)
def test_errors_are_one_line(rows, capsys, words, message):
    assert run(f"smooth in.csv {words} -o a.csv")
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


def stack():
    rng, dates = np.random.default_rng(0), pd.date_range("1990", periods=12, freq="YS")
    coords = {"time": dates, "lat": np.arange(-85.0, 90, 10), "lon": np.arange(0.0, 360, 10)}
    noise = xr.DataArray(rng.normal(0, 0.1, (12, 18, 36)), coords)
    height = xr.DataArray(rng.normal(size=(18, 36)), [noise.lat, noise.lon])
    trend = 0.1 * np.sin(np.radians(noise.lat)) + 0 * noise.lon
    field = noise + 2 * height + trend * (noise.time.dt.year - 1995) + np.cos(noise.lat / 57)
    return xr.Dataset({"t": field.where(field.lat > -60), "height": height}), trend


def test_a_grid_gives_a_map_of_trends_a_year():
    data, trend = stack()
    data.t.attrs["units"] = "K"
    data.to_netcdf("in.nc")
    own = tsss.smooth_grid(data.t, grid=data, covariates="height", varying="time", return_std=True)
    assert not run("smooth in.nc --covariate height --varying time --se --save m -o a.nc")
    assert not run("predict m in.nc -o b.nc")
    with xr.open_dataset("b.nc") as file:
        assert np.array_equal(file.time, data.time)
        assert_close(file.fit, own.fit, 1e-5)
    with xr.open_dataset("a.nc") as file:
        for found in (own, file):
            assert found.fit.dims == data.t.dims
            assert (found.coef_time.notnull() == (trend.lat > -60)).all()
            assert abs((found.coef_time - trend) / found.coef_time_standard_error).max() < 4
            assert found.coef_time_standard_error.median() < 0.003
            assert "units" not in found.coef_time.attrs
            assert float(found.residual.std()) == pytest.approx(0.1, rel=0.05)
    with pytest.raises(ValueError, match="no coordinate or variable 'height'"):
        tsss.smooth_grid(data.t, covariates="height")


def test_frames_take_a_family_one_at_a_time_and_bounds_together():
    field = stack()[0].t[:2].fillna(0)
    mean = 3 * np.exp(np.sin(field.lon / 57) * np.cos(field.lat / 57)) + 0 * field
    counts = mean.copy(data=np.random.default_rng(0).poisson(mean) * 1.0)
    both = tsss.smooth_grid(counts, family="poisson")
    assert_close(
        both.fit.isel(time=1), tsss.smooth_grid(counts.isel(time=1), family="poisson").fit, 1e-9
    )
    assert float(abs(both.fit / mean - 1).mean()) < 0.1
    assert float(tsss.smooth_grid(counts, bounds=(3, None)).fit.min()) == pytest.approx(3, abs=1e-3)


def test_pictures_of_a_regression(rows):
    X, y = rows
    model = tsss.SphericalSmoother(family="poisson", **TERMS).fit(X, y)
    trend = model.coef_maps_["year"]
    for draw_map, evaluate in (
        (tsss.plot.fit, trend),
        (tsss.plot.standard_error, trend.standard_error),
    ):
        image = draw_map(model, extent=(0, 1e-3, 0, 1e-3), term="year").collections[0]
        assert image.get_array().mean() == pytest.approx(evaluate([[0, 0]])[0], rel=1e-3)
    dots = tsss.plot.residual(model, X, y).collections[0].get_array()
    assert_close(dots, np.delete(y - model.predict(X), [3, 5]), 1e-12)
    with pytest.raises(ValueError, match="one of the varying columns"):
        tsss.plot.fit(model, term="height")
    plain = tsss.SphericalSmoother().fit(X[["lon", "lat"]], y)
    found = tsss.plot.diagnostics(plain, X[["lon", "lat"]], y)[1].lines[0].get_ydata()
    assert found.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("date", ["25/02/2010", "2010/02/25", "25-Feb-2010", "February 25, 2010"])
def test_other_dates_are_not_taken_for_levels(rows, capsys, date):
    pd.read_csv("in.csv").assign(date=date).to_csv("in.csv", index=False)
    assert run("smooth in.csv --value count --covariate date -o a.csv")
    assert "looks like a date; write those as 2020-01-31" in capsys.readouterr().err


def test_a_level_with_two_spellings_gets_a_warning(rows, capsys):
    own = pd.read_csv("in.csv")
    own.loc[7, "soil"] = "Clay"
    own.to_csv("in.csv", index=False)
    assert not run("smooth in.csv --value count --covariate soil -o a.csv")
    assert "'Clay'" in capsys.readouterr().err


def test_a_grid_with_terms_measures_its_noise_from_its_frames():
    lon, lat, years = np.arange(0, 360, 6.0), np.arange(-87, 90, 6.0), np.arange(8) - 3.5
    at = tsss.from_lonlat(*(axis.ravel() for axis in np.meshgrid(lon, lat)))
    kernel = np.exp((at @ at.T - 1) / (np.radians(14) / 2.355) ** 2) * np.sqrt(1 - at[:, 2] ** 2)
    noise = kernel @ np.random.default_rng(0).normal(size=(len(at), 8))
    noise /= np.linalg.norm(kernel, axis=1, keepdims=True)
    truth = np.sin(3 * at[:, :1]) + 0.1 * at[:, 2:] * years
    truth, noise = (values.T.reshape(8, len(lat), len(lon)) for values in (truth, noise))
    axes = {"year": years, "lat": lat, "lon": lon}
    field = xr.DataArray(truth + 0.5 * noise, axes, tuple(axes), name="v")
    found = tsss.smooth_grid(field, varying="year", noise_fwhm="auto", return_std=True)
    assert (abs(found.fit - truth) < 1.96 * found.standard_error).mean() > 0.9
