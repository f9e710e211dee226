import tracemalloc
from functools import cache

import bands
import numpy as np
import pytest
from helpers import MESHES, Reference, assert_close, fit, noisy_data, points_in, random_points

from tsss import Mesh, SphericalSmoother, SplineSpace
from tsss._geometry.points import Points
from tsss._posterior.bootstrap import replicates_of

MESH = Mesh.octahedron(1)
X, Y = noisy_data(800, noise=0.3)
W = np.random.default_rng(0).uniform(0.5, 2, len(X))
AT = random_points(100, 4)


@cache
def dense_problem(name, d, r, homogeneous):
    mesh = MESHES[name]()
    inside = mesh.locate(X)[0] >= 0
    return mesh, inside, Reference(SplineSpace(mesh, d, r, homogeneous), X[inside], W[inside])


@pytest.mark.parametrize("name", ["random", "holed"])
@pytest.mark.parametrize(("d", "r", "homogeneous"), [(2, 0, True), (3, 1, True), (4, 1, False)])
def test_degrees_of_freedom_and_standard_errors_equal_dense_formulas(
    solver, name, d, r, homogeneous
):
    mesh, inside, reference = dense_problem(name, d, r, homogeneous)
    x, y, w, at = X[inside], Y[inside], W[inside], points_in(mesh, 2)
    options = {"degree": d, "smoothness": r, "homogeneous": homogeneous, "center": False}
    for penalty in (1e-4, 1e2):
        model = fit(mesh, x, y, w, penalty=penalty, **options)
        edf, rows = reference.edf(penalty), reference.rows(at)
        sigma = np.sqrt(w @ (y - model.predict(x)) ** 2 / (len(y) - edf))
        errors = sigma * np.sqrt(((rows @ reference.covariance(penalty)) * rows).sum(axis=1))
        assert (model.edf_, model.sigma_) == pytest.approx((edf, sigma), rel=1e-5)
        np.testing.assert_allclose(model.predict(at, return_std=True)[1], errors, rtol=1e-4)
    assert np.array_equal(np.isnan(model.predict(X, return_std=True)[1]), ~inside)


def test_simultaneous_band_matches_dense_simulation(solver):
    reference = Reference(SplineSpace(MESH, 4), X)
    draws = reference.rows(AT) @ np.linalg.cholesky(reference.covariance(1e-3))
    draws /= np.linalg.norm(draws, axis=1, keepdims=True)
    noise = np.random.default_rng(0).normal(size=(draws.shape[1], 10_000))
    model = fit(MESH, X, Y)
    predicted, errors = model.predict(AT, return_std=True)
    assert_close(model.confidence_band(AT, 0.9)[1], predicted + 1.6448536 * errors, 1e-7)
    multiple = (predicted - model.confidence_band(AT, simultaneous=True)[0]) / errors
    np.testing.assert_allclose(
        multiple, np.quantile(np.abs(draws @ noise).max(axis=0), 0.95), rtol=0.03
    )


@pytest.mark.parametrize("d", [3, 4])
@pytest.mark.study
def test_bootstrap_matches_the_sandwich_formula(d):
    reference, model = Reference(SplineSpace(MESH, d), X, W), fit(MESH, X, Y, W, degree=d)
    influence = reference.rows(AT) @ reference.covariance(1e-3) @ (reference.design.T * W)
    influence += (1 - influence.sum(axis=1, keepdims=True)) * W / W.sum()
    expected = np.linalg.norm(influence * (Y - model.predict(X)), axis=1)
    ratio = model.bootstrap(X, Y, 20_000, sample_weight=W).standard_error(AT) / expected
    assert np.abs(ratio - 1).max() < 0.02  # Four standard errors of 1 / √(2 × 20,000).
    assert ratio.mean() == pytest.approx(1, abs=0.005)


def test_bootstrap_weights_are_mammens():
    """With a residual of 1 alone in a constant fit, a replicate shows its own weight."""
    x, y, w = X[:2], np.array([0.0, 1.0]), np.array([1, 1e-6])
    boot = fit(MESH, x, y, w, penalty=1e12).bootstrap(x, y, 20_000, sample_weight=w)
    first, second = (1 - 5**0.5) / 2, (1 + 5**0.5) / 2
    deviations = replicates_of(boot).deviations[0].maps.values(Points(AT[:1]), 1)
    values, counts = np.unique((1e6 * deviations).round(3), return_counts=True)
    np.testing.assert_allclose(np.diff(values), second - first, atol=2e-3)
    p = (5 + 5**0.5) / 10
    np.testing.assert_allclose(counts / 20_000, [p * (1 - p), 0.6, p * (1 - p)], atol=0.012)


@pytest.mark.extension
def test_bootstrap_depends_on_the_seed_alone():
    x, y = noisy_data(9000)
    y[::7] = np.nan

    def errors(seed, threads, y=y):
        return fit(MESH, x, y, n_threads=threads).bootstrap(x, y, 21, seed).standard_error(AT)

    assert_close(errors(1, 3), errors(1, 1), 1e-9)
    assert_close(errors(1, 1, np.column_stack([y**2, 2 * y]))[:, 1], 2 * errors(1, 1), 1e-9)
    assert np.abs(errors(2, 1) / errors(1, 1) - 1).max() > 0.1


def test_bootstrap_memory_does_not_grow_with_points_times_replicates():
    x, y = noisy_data(50_000)
    model = fit(MESH, x, y)
    tracemalloc.start()
    model.bootstrap(x, y, 400).standard_error(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 50_000 * 400 / 5


@pytest.mark.study
@pytest.mark.parametrize("case", bands.CASES)
def test_coverage(case):
    for pointwise, simultaneous in bands.coverage(*case, replications=200):
        assert 0.93 <= pointwise <= 0.98
        assert simultaneous >= 0.9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.confidence_band(AT, 95), "level must lie"),
        (lambda m: m.confidence_band(AT, 0), "level must lie"),
        (lambda m: m.bootstrap(X, Y, 5).band(AT, np.nan), "level must lie"),
        (lambda m: m.bootstrap(X, Y, 1), "too few replicates"),
        (lambda m: m.bootstrap(X, Y, 10).band(AT, simultaneous=True), "too few.*at least 19"),
        (lambda m: m.bootstrap(X, Y, 10**9), "too large"),
        (lambda m: m.bootstrap(X[1:], Y[1:]), "not the training data"),
        (lambda m: m.bootstrap(X, Y[::-1]), "not the training data"),
        (lambda m: m.bootstrap(X, Y + 1), "not the training data"),
        (lambda m: m.bootstrap(X, Y + 0.01 * (np.arange(800) == 5)), "not the training data"),
        (lambda m: m.bootstrap(X, Y, sample_weight=W), "not the training data"),
        (lambda m: m.bootstrap(X, np.c_[Y, Y]), "not the training data"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit(MESH, X, Y))


@pytest.mark.parametrize(
    "call",
    [
        lambda m: m.predict(AT),
        lambda m: m.score(X, Y),
        lambda m: m.confidence_band(AT),
        lambda m: m.bootstrap(X, Y),
        lambda m: m.summary(),
        lambda m: m.edf_,
    ],
)
def test_not_fitted(call):
    with pytest.raises(ValueError, match="not fitted"):
        call(SphericalSmoother(MESH))
