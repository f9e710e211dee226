"""Vecchia's likelihood, beside brute force, closed forms and finite differences."""

import numpy as np
import pytest
from helpers import assert_close, random_points, slit_mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.spatial.distance import cdist

from tsss import Mesh, _core
from tsss._geometry.places import cell_labels
from tsss._geometry.points import normalised
from tsss._model.spectra import Derivatives
from tsss._model.variogram import tabulate
from tsss._select.prior.vecchia import Neighbourhoods, NeighbourLikelihood
from tsss.mesh import geometry

pytestmark = pytest.mark.extension

MESH = geometry(Mesh.octahedron())
EVEN = np.ones(8)


def matern(distances, knee):
    """The covariance of the spectrum (L + knee)², and that spectrum."""
    scaled = np.maximum(distances * np.sqrt(knee), 1e-30)
    spectrum = Derivatives(np.array([knee**2, 2 * knee - 1, 1, 1e-60]))
    return scaled * special.k1(scaled) / (4 * np.pi * knee), spectrum


def likelihood(x, y, weights):
    own = Neighbourhoods.of(x, y.reshape(len(x), -1), weights).around(len(x), None, 1)
    return own, NeighbourLikelihood([own], MESH, len(x) / 12, 2)


@given(st.integers(0, 99), st.integers(1, 6000), st.integers(1, 48), st.sampled_from([1, 1e-4]))
def test_earlier_neighbours_are_the_nearest(seed, n, count, extent):
    x = normalised([0, 0, 1 - extent] + extent * random_points(n, seed))
    targets = np.random.default_rng(seed).integers(n, size=30).astype(np.int32)
    found = _core.earlier_neighbours(x, targets, count, None, 1 + seed % 3)
    for target, own in zip(targets, found, strict=True):
        nearest = np.argsort(cdist(x[[target]], x[:target])[0])[:count]
        assert own.tolist() == [*nearest, *[-1] * (count - len(nearest))]


def test_no_neighbour_lies_across_a_slit():
    x, targets = random_points(500), np.arange(100, 500, dtype=np.int32)
    free, cut = (
        _core.earlier_neighbours(x, targets, 16, barriers, 1)
        for barriers in (None, geometry(slit_mesh()).locator)
    )
    assert (cut < 0).any()
    for target, all_, seen in zip(targets, free, cut, strict=True):
        assert seen[seen >= 0].tolist() == all_[x[all_, 2] * x[target, 2] > 0].tolist()


@given(st.floats(0, 12))
def test_the_variogram_is_the_materns(decades):
    knee = 10**decades
    table = tabulate(matern(0, knee)[1])
    chords = np.exp((table.start + table.step * (np.arange(len(table.cubics)) + 0.5)) / 2)
    shown = chords * np.sqrt(knee) > 1e-3  # Below that, the closed form cancels.
    expected = matern(0, knee)[0] - matern(chords, knee)[0]
    found = table.cubics.sum(axis=2) @ [1, 1 / 2, 1 / 4, 1 / 8]
    np.testing.assert_allclose(found[shown], expected[shown], 1e-6)
    assert table.sill.sum() == pytest.approx(1 / (4 * np.pi * knee), rel=1e-9)


def test_with_all_points_as_neighbours_the_likelihood_is_exact(simd_level):
    rng = np.random.default_rng(0)
    own, found = likelihood(random_points(17), rng.normal(size=17), rng.uniform(50, 500, 17))
    covariance, spectrum = matern(cdist(own.points, own.points), 3.0)
    lower = np.linalg.cholesky(covariance + np.diag(own.variances))
    # The first value has no neighbour, and is taken as given.
    errors = np.linalg.solve(lower, own.values[0])[1:]
    expected = 16 * np.log(np.mean(errors**2)) + 2 * np.log(lower.diagonal()[1:]).sum()
    assert found.evaluate(spectrum, EVEN, EVEN).loss == pytest.approx(expected, abs=1e-4)


def test_the_slopes_are_the_likelihoods():
    x, rng = random_points(400), np.random.default_rng(0)
    y = np.sin(5 * x[:, :2]) + 0.1 * rng.normal(size=(400, 2))
    own, numbers = likelihood(x, y, rng.uniform(1, 2, 400))[1], np.array([0.1, 1e-2, 1e-3, 1e-5])
    found = own.evaluate(Derivatives(numbers), EVEN, EVEN)

    def slope(at, signal=0, noise=0):
        losses = [
            own.evaluate(Derivatives(numbers * f**at), EVEN * f**signal, EVEN * f**noise).loss
            for f in np.exp([1e-4, -1e-4])
        ]
        return (losses[0] - losses[1]) / 2e-4

    assert_close(found.slopes, [slope(at) for at in np.eye(4)], 1e-4)
    half = np.arange(8) % 2
    expected = [slope(0, signal=half), slope(0, noise=half)]
    assert_close((found.squares - found.freedom) @ half, expected, 1e-4)


def test_the_order_of_the_rows_does_not_matter():
    x, order = random_points(300), np.random.default_rng(0).permutation(300)
    first, second = (likelihood(p, p[:, 0], np.ones(300))[0] for p in (x, x[order]))
    np.testing.assert_array_equal(first.points, second.points)


@given(st.integers(0, 99), st.integers(2, 20))
def test_cells_are_small_and_do_not_bridge_clusters(seed, most):
    cluster = np.arange(900) % 3
    x = normalised(
        np.eye(3)[cluster] + 10.0 ** (-1.5 - cluster[:, None]) * random_points(900, seed)
    )
    cell = cell_labels(x, most)
    sizes = np.bincount(cell)
    assert 0 < sizes.min() <= sizes.max() <= most < 3 * sizes.mean()
    assert len(set(zip(cell, cluster, strict=True))) == len(sizes)
