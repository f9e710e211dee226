"""Bounded fits, against a dense quadratic programme."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import signals
from helpers import MESHES, Reference, assert_close, fit, noisy_data, points_in, random_points
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import tsss
from tsss import Mesh, SphericalSmoother, SplineSpace
from tsss._solve import Solver
from tsss._util.deferred import Deferred


def dense_programme(reference, y, penalty, bounds):
    """By Lawson and Hanson's reduction to nonnegative least squares."""
    space, null = reference.space, reference.null
    points = points_in(space.mesh, 3 * null.shape[0] // space.mesh.n_triangles)
    ones = null @ np.linalg.lstsq(reference.rows(points), np.ones(len(points)), rcond=None)[0]
    free = reference.solve(y, penalty)
    limits = [
        (s * null, s * b * ones) for s, b in zip((1, -1), bounds, strict=True) if b is not None
    ]
    a, floor = (np.concatenate(own) for own in zip(*limits, strict=True))
    root = np.linalg.cholesky(reference.gram + penalty * reference.energy)
    matrix = np.vstack([scipy.linalg.solve_triangular(root, a.T, lower=True), floor - a @ free])
    target = np.eye(len(matrix))[-1]
    left = matrix @ optimize.nnls(matrix, target, maxiter=100_000)[0] - target
    return free - scipy.linalg.solve_triangular(root.T, left[:-1] / left[-1])


@pytest.mark.parametrize("bounds", [(0, None), (None, 0.4), (-0.5, 0.8)])
@pytest.mark.parametrize(
    ("name", "degree", "smoothness"),
    [("regular", 4, 1), ("holed", 4, 1), ("regular", 6, 1), ("holed", 2, 0), ("regular", 6, 2)],
)
@pytest.mark.parametrize("solver", ["auto", "frontal", "parts"])
def test_equals_a_dense_quadratic_programme(bounds, name, degree, smoothness, solver):
    mesh = MESHES[name]()
    (x, y), new = noisy_data(1500, mesh=mesh), points_in(mesh, 20)
    w = np.random.default_rng(0).uniform(0.5, 2, len(y))
    reference = Reference(SplineSpace(mesh, degree, smoothness), x, w)
    model = fit(mesh, x, y, w, degree=degree, smoothness=smoothness, bounds=bounds, solver=solver)
    expected = reference.rows(new) @ dense_programme(reference, y, 1e-3, bounds)
    assert_close(model.spline_(new), expected, 1e-6)


@given(st.integers(0, 100), st.floats(-3, 3), st.floats(-6, 6), st.floats(-6, 1))
def test_the_surface_is_smooth_and_within_its_bounds_everywhere(seed, level, power, stiffness):
    mesh, unit, (x, y) = Mesh.icosahedron(1), 10**power, noisy_data(400, seed, 0.5)
    bounds = level * unit, (level + 1) * unit
    spline = fit(mesh, x, y * unit, bounds=bounds, penalty=10**stiffness).spline_
    values = spline(np.vstack([random_points(5000, 1), mesh.vertices])) / unit
    assert level - 1e-12 <= values.min() <= values.max() <= level + 1 + 1e-12
    jumps = spline.space.smoothness_matrix() @ spline.coefficients
    assert np.abs(jumps).max() < 1e-6 * unit * (1 + abs(level))


def test_bounds_that_are_not_reached_change_nothing():
    x, y = noisy_data(500)
    models = fit(Mesh.icosahedron(1), x, y, bounds=(-50, 50)), fit(Mesh.icosahedron(1), x, y)
    assert np.array_equal(*(own.predict(x, return_std=True) for own in models))


SMOOTHINGS = {
    "given": {"mesh": Mesh.icosahedron(1), "degree": 4, "penalty": 1e-3},
    "right angles": {"mesh": Mesh.octahedron(0), "degree": 6, "penalty": 1e-3},
    "chosen": {"mesh": Mesh.icosahedron(1), "degree": 4},
    "learned": {},
}


@pytest.mark.parametrize("smoothing", SMOOTHINGS)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_far_bound_gives_what_none_gives(smoothing, sign):
    x, y = noisy_data(300)

    def predicted(near, far):
        model = SphericalSmoother(bounds=(near, far)[::sign], **SMOOTHINGS[smoothing])
        return model.fit(x, y).spline_(x)

    bounded, free = predicted(0, None), predicted(None, None)
    for far in (1e16, 1e20, np.finfo(float).max):
        assert_close(predicted(0, sign * far), bounded, 1e-12)
    assert_close(predicted(-sign * far, sign * far), free, 1e-9)


def test_a_bound_that_only_the_bounded_fit_reaches():
    mesh, x, new = Mesh.octahedron(1), random_points(800), random_points(500, 1)
    y, reference = np.sign(x[:, 2] - 0.2), Reference(SplineSpace(mesh, 4, 1), x)
    free, raised, boxed = (
        fit(mesh, x, y, bounds=bounds, penalty=30).spline_(new)
        for bounds in (None, (0, None), (0, 0.3))
    )
    assert free.max() < 0.2 < 0.3 < raised.max()
    assert_close(boxed, reference.rows(new) @ dense_programme(reference, y, 30, (0, 0.3)), 1e-6)


@pytest.mark.parametrize("smoothing", ["given", "chosen"])
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_units_change_nothing(smoothing, unit):
    x, y = noisy_data(300)
    plain, scaled = (
        SphericalSmoother(bounds=(0, u), **SMOOTHINGS[smoothing]).fit(x, u * y).spline_(x) / u
        for u in (1, unit)
    )
    assert_close(scaled, plain, 1e-6)


@pytest.mark.parametrize("smoothing", ["given", "chosen"])
@pytest.mark.parametrize("bounds", [(20, None), (20, 20 + 1e-6), (1e20, 1e21)])
def test_data_that_lie_wholly_outside_give_the_nearest_bound(smoothing, bounds):
    x, y = noisy_data(300)
    model = SphericalSmoother(bounds=bounds, **SMOOTHINGS[smoothing]).fit(x, y)
    assert_close(model.spline_(x), np.full(len(x), bounds[0]), 1e-6)


def test_a_map_of_zeros_and_ones():
    mesh, (x, y), new = Mesh.octahedron(1), noisy_data(600), random_points(500, 1)
    y, reference = 1.0 * (y > 0), Reference(SplineSpace(mesh, 4, 1), x)
    expected = reference.rows(new) @ dense_programme(reference, y, 1e-6, (0, 1))
    assert_close(fit(mesh, x, y, bounds=(0, 1), penalty=1e-6).spline_(new), expected, 1e-6)


def test_a_map_of_zeros_and_ones_with_no_settings():
    x, new = random_points(1000), random_points(2000, 1)
    model = SphericalSmoother(bounds=(0, 1)).fit(x, 1.0 * (x[:, 2] > 0.3))
    clear = new[np.abs(new[:, 2] - 0.3) > 0.3]
    assert_close(model.spline_(clear), clear[:, 2] > 0.3, 0.02)


@pytest.mark.parametrize("options", [{}, {"energy": "auto"}], ids=str)
def test_chosen_smoothing_in_parts(options):
    x, y = noisy_data(600)
    both, options = np.column_stack([y, y**2 - 1]), SMOOTHINGS["chosen"] | options
    whole, parts = (
        SphericalSmoother(bounds=(0, 1), solver=solver, **options).fit(x, both).spline_(x)
        for solver in ("frontal", "parts")
    )
    assert_close(parts, whole, 1e-6)


@pytest.mark.parametrize("smoothing", ["given", "chosen"])
def test_in_parts_no_step_holds_all_the_blocks(smoothing, monkeypatch):
    grams, beside = [], Solver.beside

    def recording(solver, gram):
        grams.extend([solver.gram.data, solver.system.energy.blocks, gram])
        return beside(solver, gram)

    monkeypatch.setattr(Solver, "beside", recording)
    model = SphericalSmoother(bounds=(0, None), solver="parts", **SMOOTHINGS[smoothing])
    model.fit(*noisy_data(300))
    assert {type(gram) for gram in grams} == {Deferred}


def test_bands_streams_columns_and_saved_models(tmp_path):
    mesh, (x, y) = Mesh.icosahedron(1), noisy_data(900)
    both = np.column_stack([y, np.where(x[:, 0] > 0.8, np.nan, -y)])
    model, free = fit(mesh, x, both, bounds=(0, None)), fit(mesh, x, both)
    found, error = model.predict(x, return_std=True)
    assert_close(found[:, 1], fit(mesh, x, both[:, 1], bounds=(0, None)).predict(x), 1e-6)
    assert_close(error, free.predict(x, return_std=True)[1], 1e-12)
    stream = SphericalSmoother(mesh, degree=4, penalty=1e-3, bounds=(0, None))
    assert_close(
        stream.partial_fit(x[:400], both[:400]).partial_fit(x[400:], both[400:]).predict(x),
        found,
        1e-6,
    )
    model.save(tmp_path / "model")
    for own in (model, tsss.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        lower, upper = own.confidence_band(x)
        assert_close(lower, np.maximum(found - 1.959963985 * error, 0), 1e-8)
        assert_close(upper, found + 1.959963985 * error, 1e-8)
        assert own.bounds == (0, None)
        assert "at least 0" in own.summary()


@pytest.mark.parametrize(
    "options", [{}, {"energy": "hessian"}, {"mesh": Mesh.icosahedron(2), "energy": "auto"}]
)
def test_a_signal_that_is_zero_over_half_the_sphere(options, tmp_path):
    def truth(x):
        return np.maximum(x[:, 2] + 0.3 * np.sin(4 * x[:, 0]), 0) ** 1.5

    x, new = random_points(3000), random_points(50_000, 1)
    y = truth(x) + np.random.default_rng(2).normal(0, 0.2, len(x))
    SphericalSmoother(bounds=(0, None), **options).fit(x, y).save(tmp_path / "model")
    spline = tsss.load(tmp_path / "model").spline_
    assert np.abs(spline.space.smoothness_matrix() @ spline.coefficients).max() < 1e-7
    bounded = spline(new)
    clipped = np.maximum(SphericalSmoother(**options).fit(x, y).predict(new), 0)
    assert bounded.min() > -1e-9
    assert np.mean((bounded - truth(new)) ** 2) < np.mean((clipped - truth(new)) ** 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "wrong order.*1.*0"),
        ({"bounds": (1, 1)}, "wrong order"),
        ({"bounds": 0}, r"must be \(lower, upper\)"),
        ({"bounds": (np.nan, 1)}, r"must be \(lower, upper\)"),
        ({"degree": 5}, "even degree"),
        ({"homogeneous": False}, "homogeneous=False"),
        ({"family": "gamma", "bounds": (None, 0)}, "mean of the gamma family cannot be at most 0"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit(Mesh.icosahedron(1), *noisy_data(200), **{"bounds": (0, None)} | options)


def test_bounds_that_are_closer_than_the_noise():
    x, y = noisy_data(1500)
    found = SphericalSmoother(bounds=(0, 1e-3)).fit(x, y).predict(x)
    assert_close(found[np.abs(y) > 1], 1e-3 * (y[np.abs(y) > 1] > 0), 0.2)


def test_a_gap_is_not_drawn_to_the_bound():
    x, new = random_points(6000), random_points(2000, 1)
    x, new = x[x[:, 2] > 0], new[new[:, 2] < -0.7]
    y = np.maximum(signals.waves(x, 30, 0), 0) + np.random.default_rng(0).normal(0, 0.1, len(x))
    free, bounded = (SphericalSmoother(bounds=b).fit(x, y).predict(new) for b in (None, (0, None)))
    assert free.min() > 0
    assert_close(bounded, free, 0.01)


def test_a_search_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("tsss._solve.inequalities.MAX_STEPS", 2)
    with pytest.warns(UserWarning, match="bounded fit did not converge"):
        model = fit(Mesh.icosahedron(1), *noisy_data(200), bounds=(0, None))
    assert model.spline_(random_points(1000)).min() > -1e-12
