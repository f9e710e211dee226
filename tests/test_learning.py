"""The fit with a learned energy, as users meet it."""

import pickle
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import signals
import xarray as xr
from helpers import assert_close, centres, noisy_data, patch_mesh, random_points, signal
from matplotlib.figure import Figure
from sklearn.base import clone

import tsss
from tsss import Domain, Mesh, SphericalSmoother
from tsss._select.prior import maximiser
from tsss._solve import SolveError
from tsss.cli import main

AT = random_points(300, 9)


def rough_data(n=1200, seed=0):
    x, rng = random_points(n, seed), np.random.default_rng(seed)
    return x, signals.front(x) + (0.05 + 0.25 * (x[:, 0] > 0)) * rng.normal(size=n)


DATA = {"derivatives": rough_data(), "power law": noisy_data(600, noise=0.2)}


@cache
def learned(kind):
    model = SphericalSmoother().fit(*DATA[kind])
    assert kind in repr(model.energy_)
    return model


kinds = pytest.mark.parametrize("kind", DATA)


def results(model, at=AT):
    return [*model.predict(at, True), model.predict(at, True, include_noise=True)[1]]


@pytest.mark.parametrize(
    ("options", "learns"),
    [
        ({"degree": 4, "smoothness": 0, "center": False}, True),
        ({"mesh": Mesh.octahedron(1)}, False),
        ({"penalty": 0.01}, False),
        ({"criterion": "gcv"}, False),
        ({"cv": 3}, False),
        ({"energy": "hessian"}, False),
        *(
            ({"energy": "auto"} | other, True)
            for other in ({"mesh": Mesh.octahedron(1)}, {"penalty": 0.01}, {"cv": 3})
        ),
    ],
    ids=str,
)
def test_which_settings_learn(options, learns):
    x, y = noisy_data(300)
    model = SphericalSmoother(**options).fit(x, y)
    assert (model.energy_ != "hessian") == learns
    assert model.penalty_ == options.get("penalty", model.penalty_)
    assert np.std(model.predict(AT) - signal(AT)) < 0.08


@pytest.mark.parametrize("energy", ["matern", 1, np.ones(3), True])
def test_other_energies_are_refused(energy):
    with pytest.raises(ValueError, match=r'energy must be None, "auto", "hessian" or the energy_'):
        SphericalSmoother(energy=energy).fit(*noisy_data(50))


@kinds
def test_what_was_learned_reproduces_the_fit(kind):
    model = learned(kind)
    given = {"degree": model.degree_, "penalty": model.penalty_}
    again = clone(SphericalSmoother(model.mesh_, energy=model.energy_, **given)).fit(*DATA[kind])
    assert_close(results(again), results(model), 1e-9)
    chosen = SphericalSmoother(model.mesh_, energy=model.energy_, degree=model.degree_)
    assert chosen.fit(*DATA[kind]).penalty_ == pytest.approx(model.penalty_, rel=0.25)


@kinds
def test_the_penalty_is_about_the_best_for_a_thin_plate(kind):
    model, new = learned(kind), random_points(5000, 9)
    truth = {"derivatives": signals.front, "power law": signal}[kind](new)

    def error(factor):
        plate = SphericalSmoother(
            model.mesh_, degree=model.degree_, penalty=factor * model.penalty_
        )
        return np.std(plate.fit(*DATA[kind]).predict(new) - truth)

    assert error(1) < 1.05 * min(map(error, 2.0 ** np.arange(-6, 7)))


@kinds
@pytest.mark.parametrize("mesh", [None, Mesh.icosahedron(2)], ids=str)
def test_an_energy_carries_over(kind, mesh):
    model = learned(kind)
    other = SphericalSmoother(mesh, energy=model.energy_, degree=4).fit(*DATA[kind])
    assert other.energy_ is model.energy_
    assert np.std(other.predict(AT) - model.predict(AT)) < 0.07


def test_a_smooth_energy_refuses_a_large_mesh():
    with pytest.raises(ValueError, match=r"smooth kind.*limit is 3000 unknowns.*coarser mesh"):
        SphericalSmoother(Mesh.icosahedron(3), energy=learned("power law").energy_).fit(
            *noisy_data(99)
        )


@kinds
def test_units_do_not_matter(kind):
    (x, y), expected = DATA[kind], learned(kind).predict(AT, True)
    fit, error = SphericalSmoother().fit(x, 1e6 * y + 3e8, np.full(len(y), 1e-9)).predict(AT, True)
    assert_close([(fit - 3e8) / 1e6, error / 1e6], expected, 1e-3)


@kinds
def test_saving_and_pickling_keep_everything(kind, tmp_path):
    model = learned(kind)
    given = SphericalSmoother(model.mesh_, energy=model.energy_, degree=4).fit(*DATA[kind])
    for own in (model, given):
        own.save(tmp_path / "model")
        for copy in (tsss.load(tmp_path / "model"), pickle.loads(pickle.dumps(own))):
            np.testing.assert_array_equal(results(copy), results(own))
            assert (copy.summary(), repr(copy)) == (own.summary(), repr(own))
            spreads = (m.bootstrap(*DATA[kind], 3).standard_error(AT) for m in (copy, own))
            assert_close(*spreads, 1e-9)


@kinds
def test_bands_and_the_bootstrap_agree_with_the_errors(kind):
    model = learned(kind)
    fit, error, new = results(model)
    for with_noise, own in ((False, error), (True, new)):
        low, high = model.confidence_band(AT, include_noise=with_noise)
        assert_close([low, high], [fit - 1.959964 * own, fit + 1.959964 * own], 1e-6)
        wide = model.confidence_band(AT, simultaneous=True, include_noise=with_noise)[1]
        # 300 independent errors would need 3.76.
        assert 3 < np.median((wide - fit) / own) < 3.9
    replicates = pickle.loads(pickle.dumps(model.bootstrap(*DATA[kind], 200)))
    assert np.median((replicates.band(AT)[1] - fit) / error) == pytest.approx(1.96, rel=0.12)


def test_the_papers_energy_adds_its_even_noise():
    model = SphericalSmoother(Mesh.octahedron(1), degree=4).fit(*noisy_data(500))
    _, error, new = results(model)
    assert_close(new, np.hypot(error, model.sigma_), 1e-12)
    lazy = model.predict(da.from_array(AT, 100), True, include_noise=True)[1]
    assert_close(lazy.compute(), new, 1e-12)


def test_uneven_noise_is_learned_and_mapped_unless_weights_account_for_it():
    x = random_points(4000)
    deviation = 0.1 * np.exp(x[:, 2])
    y = signal(x) + deviation * np.random.default_rng(1).normal(size=4000)
    model = SphericalSmoother().fit(x, y)
    south, north = np.ravel(
        tsss.plot.noise(model, Figure().add_subplot()).collections[0].get_array()
    )[[0, -1]]
    assert [south, north] == pytest.approx([0.1 / np.e, 0.1 * np.e], rel=0.3)
    assert model.sigma_ == pytest.approx(np.sqrt(np.mean(deviation**2)), rel=0.08)
    weighted = SphericalSmoother().fit(x, y, deviation**-2)
    assert weighted.sigma_ == pytest.approx(1, rel=0.03)
    assert "even" in next(row for row in weighted.summary().splitlines() if "local noise" in row)


def test_smoothing_is_lightest_at_a_front():
    ax = tsss.plot.smoothing(
        learned("derivatives"), Figure().add_subplot(), extent=(0, 360, -90, 90)
    )
    lon, lat = np.meshgrid(np.linspace(0, 360, 1000), np.linspace(-90, 90, 500))
    steep = np.abs(signals.front(tsss.from_lonlat(lon.ravel(), lat.ravel()))) < 0.5
    values = np.ravel(ax.collections[0].get_array().data)
    assert np.median(values[steep]) < np.median(values[~steep]) / 3


@pytest.mark.parametrize("options", [{}, {"criterion": "cv"}, {"per_column": True}], ids=str)
def test_streams_and_dask_equal_one_fit(options):
    x, y = DATA["derivatives"]
    y, options = np.column_stack([y, y + x[:, 2] ** 2]), options | {"energy": "auto", "degree": 4}
    y[::9, 1] = np.nan
    whole, stream, lazy = (SphericalSmoother(Mesh.icosahedron(2), **options) for _ in range(3))
    for rows in np.split(np.arange(1200), 3):
        stream = pickle.loads(pickle.dumps(stream.partial_fit(x[rows], y[rows])))
    lazy.fit(da.from_array(x, 500), da.from_array(y, 500))
    for other in (stream, lazy):
        assert_close(results(other), results(whole.fit(x, y)), 1e-4)


def test_constant_columns_do_not_set_the_prior():
    x, y = DATA["power law"]
    both = SphericalSmoother().fit(x, np.column_stack([0 * y + 2, y])).predict(AT)
    assert_close(both, np.column_stack([np.full(300, 2), learned("power law").predict(AT)]), 1e-9)


@pytest.mark.parametrize("place", [0, 4, 11])
def test_a_lone_signal_among_many_columns_sets_the_prior(place):
    (x, y), many = DATA["power law"], np.random.default_rng(0).normal(size=(600, 12))
    many[:, place] = y
    assert np.std(SphericalSmoother().fit(x, many).predict(AT)[:, place] - signal(AT)) < 0.25


def test_a_sparse_first_column_does_not_stop_the_learning():
    x, y = DATA["power law"]
    model = SphericalSmoother().fit(
        x, np.column_stack([np.where(np.arange(600) < 5, y, np.nan), y])
    )
    assert np.std(model.predict(AT)[:, 1] - signal(AT)) < 0.07


@pytest.mark.filterwarnings("ignore:no noise could be told")
def test_errors_do_not_collapse_where_a_dry_field_is_wet():
    def rain(x):
        return np.maximum(signals.waves(x, 12) - 1, 0) ** 2

    x, at = random_points(800), random_points(3000, 1)
    fit, error = SphericalSmoother().fit(x, rain(x)).predict(at, True, include_noise=True)
    covered = np.abs(fit - rain(at)) < 1.96 * error
    assert covered.mean() > 0.92
    assert covered[rain(at) > 0].mean() > 0.7


def test_nothing_crosses_a_barrier():
    lon, lat, mask = np.arange(0.25, 30, 0.5), np.arange(0.25, 20, 0.5), np.ones((40, 60), bool)
    mask[:34, 30] = False
    x = np.stack(np.meshgrid(lon, lat), axis=-1)[mask]
    truth = np.sign(x[:, 0] - 15.25) * np.maximum(17 - x[:, 1], 0) ** 2 / 60
    y = truth + 0.1 * np.random.default_rng(0).normal(size=len(x))
    model = SphericalSmoother(domain=Domain.from_mask(lon, lat, mask)).fit(x, y)
    assert np.abs(model.predict(x) - truth).max() < 0.2


def test_a_tiny_lake_without_data_does_not_stop_the_solve():
    lake = patch_mesh(1e-3, corner=(10, 80))
    sea = Mesh.icosahedron(2).subset(centres(Mesh.icosahedron(2))[:, 2] < 0.8)
    triangles = np.vstack([sea.triangles, lake.triangles + len(sea.vertices)])
    x, y = DATA["derivatives"]
    options = {"energy": learned("derivatives").energy_, "degree": 4, "outside": "ignore"}
    both, alone = (
        SphericalSmoother(mesh, penalty=1e-3, **options).fit(x, y)
        for mesh in (Mesh(np.vstack([sea.vertices, lake.vertices]), triangles), sea)
    )
    assert_close(results(both), results(alone), 1e-4)


def test_a_resolution_learns_in_the_file_functions_and_commands(tmp_path, capsys):
    lon, lat = np.arange(0, 360, 10), np.arange(-85, 90, 10)
    x = tsss.from_lonlat(*(a.ravel() for a in np.meshgrid(lon, lat)))
    y = signal(x) + 0.1 * np.random.default_rng(0).normal(size=len(x))
    field = xr.DataArray(y.reshape(18, 36), {"lat": lat, "lon": lon})
    default, auto, paper = (
        tsss.smooth_grid(field, resolution=30, energy=e).fit for e in (None, "auto", "hessian")
    )
    assert default.equals(auto)
    assert not default.equals(paper)
    table = pd.DataFrame(np.column_stack([tsss.to_lonlat(x), y]), columns=["lon", "lat", "t"])
    table.to_csv(tmp_path / "in.csv", index=False)
    for flags, learns in {
        "": 1,
        "--energy hessian": 0,
        "--penalty 1": 0,
        "--penalty 1 --energy auto": 1,
    }.items():
        files = [str(tmp_path / "in.csv"), "-o", str(tmp_path / "out.csv")]
        assert main(["smooth", *files, "--resolution", "30", *flags.split()]) == 0
        assert ("learned" in "".join(capsys.readouterr())) == learns


def warned(match, x, y, **options):
    with pytest.warns(UserWarning, match=match):
        return SphericalSmoother(**options).fit(x, y)


def test_constant_values():
    fit, error = warned("values are constant", AT, np.full(300, 0.1)).predict(-AT, True)
    assert_close(fit, np.full(300, 0.1), 1e-14)
    assert error.max() < 1e-14


def test_pure_noise_gives_the_mean_and_allows_for_a_weak_signal():
    x, y = random_points(2000), np.random.default_rng(1).normal(size=2000)
    fit, error = warned("no signal beyond their mean", x, y).predict(AT, True)
    assert np.abs(fit - y.mean()).max() < 0.01
    # The mean's variance, and that of a signal with the share 100 / n, which would not show.
    assert_close(error, np.full(300, y.std() * np.sqrt((1 + 100) / 2000)), 0.02)


def test_noise_free_values():
    x = random_points(800)
    assert_close(warned("no noise could be told", x, signal(x)).predict(AT), signal(AT), 1e-3)


def test_one_site():
    y = np.random.default_rng(0).normal(10, 1, 20)
    fit, (here, far) = warned("only 1 site,", [[-4, 40]] * 20, y).predict(
        [[-4, 40], [100, 0]], True
    )
    assert_close(fit, [y.mean()] * 2, 1e-9)
    assert y.std() / np.sqrt(20) < here < far
    assert np.isnan(warned("only 1 site,", [[0, 0]], [3]).predict(AT, True)[1]).all()


def test_six_points():
    x, y = noisy_data(6)
    model = warned("only 6 sites", x, y)
    fit, error = model.predict(AT, True)
    assert "guessed" in model.summary()
    assert y.min() < fit.min() < fit.max() < y.max()
    assert 0.3 * y.std() < error.min() < error.max() < 2 * y.std()


@pytest.mark.parametrize(("latitude", "slope"), [(0, 0), (50, 0), (10, 1)])
def test_points_on_a_line(latitude, slope):
    lon = np.linspace(0, 50, 200)
    x, y = np.column_stack([lon, slope * lon + latitude]), np.sin(lon / 3)
    model = warned("one line or circle", x, y + 0.1 * np.random.default_rng(0).normal(size=200))
    assert np.abs(model.predict(x) - y).max() < 0.15
    assert np.abs(model.predict(AT)).max() < 3


def test_a_search_that_does_not_converge(monkeypatch):
    monkeypatch.setattr(maximiser, "MAX_ROUNDS", 1)
    model = warned("did not converge", *DATA["power law"], mesh=Mesh.icosahedron(2), energy="auto")
    assert np.std(model.predict(AT) - signal(AT)) < 0.15


def test_the_papers_energy_stands_in_if_no_likelihood_can_be_had(monkeypatch):
    def fail(*_):
        raise SolveError

    monkeypatch.setattr(maximiser.Maximiser, "_evaluate", fail)
    model = warned("no energy could be learned", *DATA["power law"])
    assert model.energy_ == "hessian"
    assert np.std(model.predict(AT) - signal(AT)) < 0.15
