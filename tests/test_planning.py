"""The mesh and the energy that a detailed field gets, with no search among fits."""

import dask.array as da
import numpy as np
import pytest
import signals
from helpers import assert_close, holed_mesh, random_points
from hypothesis import given
from hypothesis import strategies as st

from tsss import Mesh, SphericalSmoother
from tsss._data import sources
from tsss._fit import learning
from tsss._geometry.points import Points
from tsss._select.mesh import search, sizing
from tsss._select.mesh.grading import Grading
from tsss._select.mesh.meshing import Mesher
from tsss.mesh import geometry

AT = random_points(2000, 9)


def rough(x):
    return signals.waves(x, 60, 0.5)


def detailed(n=4000, noise=0.1):
    x = random_points(n)
    return x, rough(x) + noise * np.random.default_rng(1).normal(size=n)


def error(model, signal=rough, at=AT):
    return np.sqrt(np.mean((model.predict(at) - signal(at)) ** 2))


@pytest.mark.extension
@given(st.integers(0, 999))
def test_gradings_stay_whole_and_keep_their_points(seed):
    rng, grading, x = np.random.default_rng(seed), Grading.icosahedron(), AT[:300]
    homes = geometry(grading.tiles).find(Points(x))
    for _ in range(5):
        marked = np.isin(np.arange(len(grading.leaves)), homes[rng.integers(300, size=3)])
        marked[homes[0]] = True
        grading, homes = grading.refined_with(marked, x, homes, 2)
    np.testing.assert_array_equal(homes, geometry(grading.tiles).find(Points(x)))
    mesh = grading.conforming()[0]
    assert (geometry(mesh).twins >= 0).all()
    assert mesh.area == pytest.approx(4 * np.pi)
    assert len(Mesher(None, 1).like(mesh).leaves) == len(grading.leaves)


@pytest.mark.parametrize("smoothness", [0, 1, 2])
def test_one_space_does_as_well_as_the_exact_likelihood_in_it(smoothness):
    x, y = detailed(2500)
    model = SphericalSmoother(smoothness=smoothness).fit(x, y)
    assert (len(model.selection_) == 1) == (smoothness > 0)
    options = {"degree": model.degree_, "smoothness": smoothness}
    exact = SphericalSmoother(model.mesh_, energy="auto", **options).fit(x, y)
    assert error(model) < 1.05 * error(exact)
    fit, spread = model.predict(AT, True, include_noise=True)
    new = rough(AT) + 0.1 * np.random.default_rng(2).normal(size=2000)
    assert 0.92 < np.mean(np.abs(fit - new) < 1.96 * spread) < 0.98
    options |= {"penalty": model.penalty_, "energy": model.energy_}
    again = SphericalSmoother(model.mesh_, **options).fit(x, y)
    assert_close(again.predict(AT, True), model.predict(AT, True), 1e-9)


def test_neither_units_nor_order_nor_threads_matter():
    (x, y), order = detailed(), np.random.default_rng(0).permutation(4000)
    expected = SphericalSmoother(n_threads=1).fit(x, y).predict(AT, True)
    model = SphericalSmoother(n_threads=3).fit(x[order], 1e6 * y[order] + 3e8, np.full(4000, 1e-9))
    fit, spread = model.predict(AT, True)
    assert_close([(fit - 3e8) / 1e6, spread / 1e6], expected, 1e-4)


def test_the_mesh_follows_the_detail_and_the_data():
    x, y = detailed(12_000)
    y = np.where(x[:, 2] > 0, y, y - rough(x))
    mesh = geometry(SphericalSmoother().fit(x[x[:, 0] > -0.5], y[x[:, 0] > -0.5]).mesh_)
    busy, flat, empty = mesh.sizes[
        mesh.find(Points(np.array([[0, 0, 1.0], [0, 0, -1], [-1, 0, 0]])))
    ]
    assert 1.9 * busy < min(flat, empty)


def test_a_signal_under_much_noise_is_found_by_averaging():
    x, y = detailed(150_000, 3.0)
    model = SphericalSmoother().fit(x, y)
    assert error(model) < 1.03 * error(SphericalSmoother(Mesh.icosahedron(4), degree=4).fit(x, y))
    assert model.sigma_ == pytest.approx(3, rel=0.01)


def test_a_limit_that_holds_the_mesh_back_is_named_and_can_be_lifted(monkeypatch):
    x, y = detailed(8000, 0.02)
    monkeypatch.setattr(sizing, "MAX_DIMENSION", 2500)
    with pytest.warns(UserWarning, match=r"held to about 2,500 .*mesh_.refine\(\)"):
        held = SphericalSmoother().fit(x, y)
    monkeypatch.setattr(learning, "MAX_UNKNOWNS", 1000)
    lifted = SphericalSmoother(held.mesh_.refine(2), energy="auto").fit(x, y)
    assert len(lifted.selection_) == 1
    assert error(lifted) < 0.7 * error(held)


def test_the_search_with_the_papers_energy_names_its_limit(monkeypatch):
    monkeypatch.setattr(search, "MAX_UNKNOWNS", 8000)
    with pytest.warns(UserWarning, match="stopped at its limit.*finer mesh"):
        SphericalSmoother(energy="hessian").fit(*detailed(20_000, 0.01))


def test_a_large_given_mesh_treats_outside_points_as_any_other(monkeypatch):
    monkeypatch.setattr(learning, "MAX_UNKNOWNS", 1000)
    mesh, (x, y) = holed_mesh().refine(3), detailed()
    with pytest.raises(ValueError, match="outside the mesh"):
        SphericalSmoother(mesh, energy="auto").fit(x, y)
    inside = mesh.locate(x)[0] >= 0
    model = SphericalSmoother(mesh, energy="auto", outside="ignore").fit(x, np.where(inside, y, 9))
    alone = SphericalSmoother(mesh, energy="auto").fit(x[inside], y[inside])
    assert_close(model.predict(x[inside]), alone.predict(x[inside]), 1e-6)
    with pytest.warns(UserWarning, match="constant"):
        SphericalSmoother(holed_mesh().refine(), energy="auto").fit(x[inside], 0 * y[inside] + 0.1)


def test_all_lazy_rows_are_fitted_with_what_a_sample_learned(monkeypatch):
    monkeypatch.setattr(sources, "MAX_SAMPLE", 6000)
    x, y = detailed(12_000)
    model = SphericalSmoother().fit(da.from_array(x, 5000), da.from_array(y, 5000))
    assert error(model) < 0.8 * error(SphericalSmoother().fit(x[::2], y[::2]))
    assert "12,000" in model.summary()


@pytest.mark.parametrize(("n", "pace"), [(5000, 2), (5000, 8), (5000, 80), (40_000, 8)])
def test_detail_within_clusters_is_not_taken_for_noise(n, pace):
    rng = np.random.default_rng(1)
    x = rng.uniform(-60, 60, (30, 2))[np.arange(n) % 30] + 0.4 / pace * rng.normal(size=(n, 2))
    truth = np.sin(pace * x[:, 0]) + np.cos(0.8 * pace * x[:, 1])
    model = SphericalSmoother().fit(x, truth + 0.1 * rng.normal(size=n))
    assert np.std(model.predict(x) - truth) < 0.06


def test_a_large_mean_without_centring():
    x, y = detailed()
    x, y, at = x[x[:, 2] < 0.9], y[x[:, 2] < 0.9], AT[AT[:, 2] < 0.9]
    model = SphericalSmoother(center=False).fit(x, y + 300)
    centred = SphericalSmoother().fit(x, y)
    assert error(model, lambda p: rough(p) + 300, at) < 1.03 * error(centred, at=at)
    assert model.predict([[0, 90]]) == pytest.approx(300, abs=3)
