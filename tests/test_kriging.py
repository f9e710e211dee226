"""The fit with no settings on simulated Matérn fields, beside kriging with the true covariance."""

import matern
import numpy as np
import pytest
from matern import Design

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
