"""The fit with no settings on simulated Matérn fields, beside kriging with the true covariance."""

import matern
import numpy as np
import pytest
from matern import Design

import tsss
from tsss import SphericalSmoother


@pytest.mark.parametrize(("metres", "is_clustered"), [(30, True), (3, False)])
def test_a_small_plot_is_fitted_as_by_kriging(metres, is_clustered):
    small, wide = (
        matern.score(*matern.simulate(Design(0, 1.5, width, "some", is_clustered, 0.4, 0.2)))
        for width in (metres, 30_000)
    )
    assert small.ratio < 1.1
    assert small.covered > 0.9
    assert small.band_ratio == pytest.approx(wide.band_ratio, rel=0.1)


def test_points_closer_than_rounding_allows_are_warned_of():
    rng = np.random.default_rng(0)
    x = [8, 40] + 1e-6 * rng.uniform(size=(100, 2))
    with pytest.warns(UserWarning) as caught:
        SphericalSmoother().fit(x, np.sin(6e6 * x[:, 0]) + 0.1 * rng.normal(size=100))
    assert "closer together than a mesh can resolve in double precision" in str(caught[0].message)


def test_bands_cover_a_signal_that_is_too_weak_to_show():
    design = Design(3, 1.0, matern.WIDTHS[-1], "few", False, reach=0.1, noise=1.0)
    found = matern.score(*matern.simulate(design))
    assert found.saw_no_signal
    assert found.covered > 0.9
    assert found.band_ratio == pytest.approx(1, abs=0.25)


@pytest.mark.filterwarnings("ignore:the data show no signal")
def test_the_doubt_is_saved_and_owes_nothing_to_the_weights_units(tmp_path):
    x, y, targets, *_ = matern.simulate(Design(3, 1.0, matern.WIDTHS[-1], "few", False, 0.1, 1.0))
    errors = SphericalSmoother().fit(x, y).predict(targets, True)[1]
    SphericalSmoother().fit(x, y, np.full(len(y), 1e-6)).save(tmp_path / "model")
    assert tsss.load(tmp_path / "model").predict(targets, True)[1] == pytest.approx(errors, 1e-3)


@pytest.mark.study
def test_many_designs():
    # Every seventh seed holds each smoothness, width, size and clustering.
    scores = [matern.score(*matern.simulate(matern.design(seed))) for seed in range(0, 168, 7)]
    found = matern.Score(*np.array(scores).T)
    assert np.median(found.ratio) < 1.04
    assert found.ratio.max() < 2
    assert found.covered.mean() > 0.9
    assert found.covered[found.saw_no_signal > 0].mean() > 0.9
