"""A set width, and noise of a known width, on points and grids."""

import json
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from fuzzing import members, zipped
from helpers import Reference, assert_close, noisy_data, random_points, rotation, signal
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import eval_legendre

import tsss
from tsss import Mesh, SphericalSmoother
from tsss.cli import main

X, Y = noisy_data(3000)
AT = random_points(200, 5)
MESH = Mesh.icosahedron(2)
VERSION_3 = Path(__file__).with_name("version3.tsss")


def gain(order, degrees):
    """Of the thin plate of that FWHM, for a spherical harmonic."""
    scale, laplacian = np.radians(degrees) / np.sqrt(4 * np.pi * np.log(2)), order * (order + 1)
    return 1 / (1 + scale**4 * laplacian * (laplacian - 1))


def slope(fit, truth):
    return fit @ truth / (truth @ truth)


def correlated_noise(x, degrees, frames, seed=0):
    """Sums of plane waves, whose covariance is that of white noise under a Gaussian."""
    rng, sigma = np.random.default_rng(seed), np.radians(degrees) / np.sqrt(8 * np.log(2))
    phases = x @ rng.normal(0, 1 / (sigma * np.sqrt(2)), (3, 1500)) + rng.uniform(0, 7, 1500)
    return np.cos(phases) @ rng.normal(size=(1500, frames)) * np.sqrt(2 / 1500)


@pytest.mark.parametrize("order", [4, 9, 14])
def test_harmonics_pass_as_the_closed_form_says(order):
    x = random_points(20_000)
    model = SphericalSmoother(fwhm=20).fit(x, eval_legendre(order, x[:, 0]))
    assert slope(model.predict(X), eval_legendre(order, X[:, 0])) == pytest.approx(
        gain(order, 20), abs=0.02
    )


@pytest.mark.parametrize("by_weights", [False, True])
def test_the_width_holds_across_a_jump_in_density(by_weights):
    x = random_points(60_000)
    weights = np.where(x[:, 2] > 0, 10.0, 1.0) if by_weights else None
    x = x if by_weights else x[(x[:, 2] > 0) | (np.arange(len(x)) % 10 == 0)]
    model = SphericalSmoother(fwhm=20).fit(x, eval_legendre(9, x[:, 0]), weights)
    for side in (X[X[:, 2] > 0.4], X[X[:, 2] < -0.4]):
        assert gain(9, 21) < slope(model.predict(side), eval_legendre(9, side[:, 0])) < gain(9, 19)


@given(st.integers(0, 99), st.floats(-1e3, 1e3), st.floats(1e-6, 1e6))
def test_a_set_width_is_linear_in_the_values_and_blind_to_the_weights_scale(seed, size, weight):
    other = np.random.default_rng(seed).standard_cauchy(600)
    a, b, both = (
        SphericalSmoother(fwhm=40).fit(X[:600], y, np.full(600, w)).predict(AT)
        for y, w in ((Y[:600], 1), (other, 1), (size * Y[:600] + other, weight))
    )
    assert_close(both, size * a + b, 1e-6)


def test_units_and_the_summary():
    models = [SphericalSmoother(fwhm=w).fit(X, Y) for w in (20, "20deg", "2223.9km")]
    for model in models:
        assert_close(model.predict(AT), models[0].predict(AT), 1e-4)
        assert "effective FWHM" in model.summary()
    # The thin plate's degrees of freedom are the sum of its gains.
    assert models[0].edf_ == pytest.approx(
        sum((2 * order + 1) * gain(order, 20) for order in range(300)), rel=0.15
    )


def test_a_width_on_a_given_mesh_equals_a_dense_solve():
    model = SphericalSmoother(Mesh.octahedron(1), fwhm=60).fit(X, Y)
    space = tsss.SplineSpace(model.mesh_, model.degree_)
    dense, factors = Reference(space, X), model.energy_.factors[:, 1]
    scaled = space.energy_matrix() * np.repeat(factors, 15)
    dense._energy, dense.energy = scaled, dense.null.T @ (scaled @ dense.null)
    assert_close(model.predict(AT), dense.predict(Y, model.penalty_, AT), 1e-7)
    assert model.edf_ == pytest.approx(dense.edf(model.penalty_), rel=1e-5)


def test_streams_and_dask_give_the_same_fit():
    whole, stream = SphericalSmoother(MESH, fwhm=25).fit(X, Y), SphericalSmoother(MESH, fwhm=25)
    for rows in np.array_split(np.argsort(X[:, 2]), 3):
        stream.partial_fit(X[rows], Y[rows])
    assert_close(stream.predict(AT, True), whole.predict(AT, True), 1e-7)
    lazy = da.from_array(X, (700, 3)), da.from_array(Y, 700)
    for options in ({"fwhm": 25}, {"noise_fwhm": 5}):
        fits = [SphericalSmoother(**options).fit(*own).predict(AT) for own in (lazy, (X, Y))]
        assert_close(*fits, 1e-7)


@pytest.mark.parametrize(
    "options", [{"fwhm": 25}, {"noise_fwhm": 6}, {"fwhm": 25, "noise_fwhm": 6}]
)
def test_a_fit_is_repeated_saved_and_pickled(tmp_path, options):
    model = SphericalSmoother(**options).fit(X, Y)
    again = SphericalSmoother(
        model.mesh_, degree=model.degree_, penalty=model.penalty_, energy=model.energy_
    ).fit(X, Y)
    assert_close(again.predict(AT, True), model.predict(AT, True), 1e-7)
    for own in (model, again):
        own.save(tmp_path / "model")
        for copy in (tsss.load(tmp_path / "model"), pickle.loads(pickle.dumps(own))):
            np.testing.assert_array_equal(copy.predict(AT, True), own.predict(AT, True))
            assert (copy.summary(), copy.fwhm) == (own.summary(), own.fwhm)


def test_version_3_still_opens():
    """It was fitted on an octahedron."""
    loaded = tsss.load(VERSION_3)
    assert (loaded.fwhm, loaded.noise_fwhm) == (80, "900km")
    again = SphericalSmoother(
        loaded.mesh_, degree=4, penalty=loaded.penalty_, energy=loaded.energy_
    )
    assert_close(loaded.predict(AT, True), again.fit(X[:400], Y[:400]).predict(AT, True), 1e-6)
    assert np.ravel(loaded.predict(AT[:1], True)) == pytest.approx([-0.76939766, 0.04785916])


@pytest.mark.parametrize(
    "change",
    [{"local_energy": "other"}, {"local_energy": None}, {"widths": {}}, {"widths": {"fwhm": 1}}],
    ids=str,
)
def test_a_damaged_version_3_header(tmp_path, change):
    content = members(VERSION_3)
    content["header.json"] = json.dumps(json.loads(content["header.json"]) | change)
    (tmp_path / "model").write_bytes(zipped(content))
    with pytest.raises(ValueError, match="damaged"):
        tsss.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fwhm": 0}, "fwhm"),
        ({"fwhm": np.nan}, "fwhm"),
        ({"fwhm": "wide"}, "fwhm"),
        ({"fwhm": "6mm"}, "needs a cortex"),
        ({"fwhm": 91}, "limit is 90"),
        ({"fwhm": 20, "penalty": 1}, "cannot go with this penalty"),
        ({"fwhm": 20, "energy": "auto"}, "cannot go with this energy"),
        ({"fwhm": 20, "degree": 2}, "cannot go with this degree"),
        ({"noise_fwhm": 5, "cv": 3}, "cannot go with this cv"),
        ({"noise_fwhm": "auto"}, "several frames"),
    ],
    ids=str,
)
def test_bad_widths(options, message):
    with pytest.raises(ValueError, match=message):
        SphericalSmoother(**options).fit(X, Y)


def test_what_needs_independent_rows_is_refused():
    with pytest.raises(ValueError, match="partial_fit keeps no rows"):
        SphericalSmoother(MESH, noise_fwhm=5).partial_fit(X, Y)
    with pytest.raises(ValueError, match="noise_fwhm denies"):
        SphericalSmoother(noise_fwhm=5).fit(X, Y).bootstrap(X, Y)
    with pytest.raises(ValueError, match="at least 30"):
        SphericalSmoother(noise_fwhm=5).fit(X[:20], Y[:20])


def test_a_width_that_cannot_hold_warns():
    with pytest.warns(UserWarning, match="points' spacing"):
        SphericalSmoother(fwhm=3).fit(X[:500], Y[:500])
    with pytest.warns(UserWarning, match="mesh is too coarse"):
        SphericalSmoother(Mesh.octahedron(), fwhm=10).fit(X, Y)


def test_correlated_noise_is_smoothed_away_and_the_bands_cover():
    x = Mesh.icosahedron(5).vertices @ rotation(1)
    y = signal(x) + 0.5 * correlated_noise(x, 5, 1)[:, 0]
    model = SphericalSmoother(noise_fwhm=5).fit(x, y)
    best = min(np.std(SphericalSmoother(fwhm=w).fit(x, y).predict(x) - signal(x)) for w in (25, 40))
    lower, upper = model.confidence_band(x)
    assert np.std(model.predict(x) - signal(x)) < 1.1 * best
    assert np.mean((lower < signal(x)) & (signal(x) < upper)) > 0.9
    assert np.mean(upper - lower) < 8 * best
    assert model.sigma_ == pytest.approx(0.5, rel=0.1)


def test_the_noise_width_is_measured_from_frames():
    x = Mesh.icosahedron(4).vertices
    y = signal(x)[:, None] + correlated_noise(x, 9, 20)
    model = SphericalSmoother(noise_fwhm="auto").fit(x, y)
    assert np.degrees(model.energy_.noise_fwhm) == pytest.approx(9, rel=0.05)
    white = signal(x)[:, None] + np.random.default_rng(0).normal(size=(len(x), 4))
    fits = [SphericalSmoother(noise_fwhm=w).fit(x, white).predict(AT) for w in ("auto", None)]
    assert_close(*fits, 1e-9)


def test_a_fit_that_nearly_interpolates_names_both_options():
    x = Mesh.icosahedron(3).vertices
    with pytest.warns(UserWarning, match="nearly interpolates.*(?<!_)fwhm") as caught:
        SphericalSmoother().fit(x, correlated_noise(x, 14, 1)[:, 0])
    assert any("noise_fwhm" in str(own.message) for own in caught)


@pytest.mark.usefixtures("in_scratch_folder")
def test_a_grid_has_one_width_from_the_equator_to_the_poles():
    lon, lat = np.arange(1, 360, 2.0), np.arange(-89, 90, 2.0)
    x = tsss.from_lonlat(*(own.ravel() for own in np.meshgrid(lon, lat)))
    wave = eval_legendre(9, x[:, 0]).reshape(90, 180)
    field = xr.DataArray(wave, {"lat": lat, "lon": lon}, name="t")
    fit = tsss.smooth_grid(field, fwhm="20deg").fit
    for rows in (abs(lat) < 30, abs(lat) > 65):
        found = slope(fit.values[rows].ravel(), wave[rows].ravel())
        assert gain(9, 21) < found < gain(9, 19)
    field.to_netcdf("in.nc")
    assert main(["smooth", "in.nc", "--fwhm", "20deg", "-o", "out.nc"]) == 0
    assert_close(xr.load_dataset("out.nc").fit, fit, 1e-6)
    with pytest.raises(SystemExit):
        main(["smooth", "in.nc", "--fwhm", "20", "-o", "other.nc"])


def wave_gain(x, degrees, length):
    wave, middle = np.sin(2 * np.pi * x[:, 0] / length), np.abs(x[:, 0] - 30) < 20
    return slope(SphericalSmoother(fwhm=degrees).fit(x, wave).predict(x)[middle], wave[middle])


@pytest.mark.parametrize("count", [300, 5000])
def test_a_track_is_smoothed_by_the_width_however_dense(count):
    lon = np.linspace(0, 60, count)
    track = np.column_stack([lon, 3 + np.sin(lon / 20)])
    assert wave_gain(track, 3, 20) > 0.85
    assert 0.3 < wave_gain(track, 3, 2 * np.pi * 3 / 2.95) < 0.7


def test_repeated_rows_leave_the_width_as_it_is():
    x = np.random.default_rng(0).uniform([0, -20], [60, 20], (1500, 2))
    assert wave_gain(np.repeat(x, 30, axis=0), 4, 10) == pytest.approx(
        wave_gain(x, 4, 10), abs=0.06
    )


def test_a_sparse_column_gets_the_width_too(tmp_path):
    x = random_points(30_000)
    y = np.outer(eval_legendre(9, x[:, 0]), [1, 1])
    y[6000:, 1] = np.nan
    SphericalSmoother(fwhm=20).fit(x, y).save(tmp_path / "model")
    model = tsss.load(tmp_path / "model")
    assert model.penalty_[1] / model.penalty_[0] == pytest.approx(0.2, rel=0.1)
    assert gain(9, 21) < slope(model.predict(X)[:, 1], eval_legendre(9, X[:, 0])) < gain(9, 19)


def test_detail_that_all_frames_share_is_no_noise():
    x = Mesh.icosahedron(4).vertices
    fixed, noise = np.hsplit(correlated_noise(x, 12, 13), [1])
    fit = SphericalSmoother(noise_fwhm="auto").fit(x, fixed + noise / 4).predict(x)
    assert np.std(fit - fixed) < 1.05 / 4
