import sys

import cartopy.crs
import numpy as np
import pytest
import shapely
from helpers import fit, noisy_data
from matplotlib.figure import Figure

import tsss

DOMAIN = tsss.Domain.from_polygons(shapely.box(140, -30, 220, 30) - shapely.box(150, -10, 160, 10))
X, Y = noisy_data(8000)
MODEL = tsss.SphericalSmoother(domain=DOMAIN, degree=4, outside="ignore").fit(X, Y)


def axes(**options):
    return Figure().add_subplot(**options)


@pytest.mark.parametrize("draw", [tsss.plot.fit, tsss.plot.standard_error])
def test_a_map_crosses_180_without_a_seam_and_leaves_land_blank(draw):
    ax = draw(MODEL, axes())
    assert 100 < ax.get_xlim()[0] <= 140 < 220 <= ax.get_xlim()[1] < 260
    corners = ax.collections[0].get_coordinates()
    centres = np.asarray((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2)
    expected = MODEL.predict(centres, return_std=True)[draw is tsss.plot.standard_error]
    drawn = ax.collections[0].get_array().ravel().filled(np.nan)
    np.testing.assert_allclose(drawn, expected, rtol=1e-9, atol=1e-12)
    assert np.isnan(drawn[~DOMAIN.contains(centres)]).all()


def test_residuals_meshes_and_selection():
    dots = tsss.plot.residual(MODEL, X, Y, axes()).collections[0]
    np.testing.assert_allclose(dots.get_array(), (Y - MODEL.predict(X))[DOMAIN.contains(X)])
    arcs = tsss.plot.mesh(tsss.Mesh.octahedron(2), axes()).collections[0].get_segments()
    assert np.abs(np.diff(arcs, axis=1)).max() < 45
    assert tsss.plot.selection(MODEL, axes()).lines[-1].get_xdata() == [MODEL.penalty_]
    with pytest.raises(ValueError, match="no selection"):
        tsss.plot.selection(fit(tsss.Mesh.octahedron(), X, Y), axes())


def test_cartopy_axes():
    ax = axes(projection=cartopy.crs.Robinson(180))
    tsss.plot.mesh(MODEL.mesh_, tsss.plot.fit(MODEL, ax))
    ax.figure.draw_without_rendering()
    assert 2e6 < ax.get_xlim()[1] < 2e7  # Metres.


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'matplotlib.*pip install ".\[plot\]"'):
        tsss.plot.fit(MODEL)
