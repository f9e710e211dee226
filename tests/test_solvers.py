import sys
import types
from functools import cache

import datasets
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import (
    MESHES,
    Reference,
    assert_close,
    centres,
    fit,
    graded_mesh,
    noisy_data,
    patch_mesh,
    points_in,
    random_points,
    signal,
)

import tsss
from tsss import Mesh, SplineSpace
from tsss._solve import SolveError
from tsss._solve.dense import DenseRoute
from tsss.smoother import fit_of

PENALTIES = [1e-8, 1e-4, 1, 1e3]


@cache
def reference_fits(name, d, r, homogeneous):
    mesh = MESHES[name]()
    x = np.vstack([noisy_data(600, mesh=mesh)[0], points_in(mesh, 4)])
    rng = np.random.default_rng(0)
    y, w = signal(x) + 0.1 * rng.normal(size=len(x)), rng.uniform(0.5, 2, len(x))
    reference, at = Reference(SplineSpace(mesh, d, r, homogeneous), x, w), points_in(mesh, 3, 1)
    return mesh, x, y, w, at, [reference.predict(y, penalty, at) for penalty in PENALTIES]


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(
    ("d", "r", "homogeneous"),
    [(1, 0, True), (2, 0, False), (3, 1, True), (4, 1, False), (5, 1, True), (5, 2, True)],
)
def test_each_solver_equals_a_dense_solve(solver, name, d, r, homogeneous):
    mesh, x, y, w, at, expected = reference_fits(name, d, r, homogeneous)
    options = {"degree": d, "smoothness": r, "homogeneous": homogeneous, "center": False}
    for penalty, values in zip(PENALTIES, expected, strict=True):
        model = fit(mesh, x, y, w, penalty=penalty, **options)
        assert_close(model.predict(at), values, 1e-8)
        assert fit_of(model).route == solver


@pytest.mark.extension
@pytest.mark.parametrize("d", range(1, 9))
@pytest.mark.parametrize("r", range(3))
def test_every_degree_and_smoothness(monkeypatch, d, r):
    monkeypatch.setenv("TSSS_SOLVER", "frontal")
    mesh, (x, y), at = Mesh.octahedron(), noisy_data(700), random_points(50, 5)
    for homogeneous in (True, False):
        expected = Reference(SplineSpace(mesh, d, r, homogeneous), x).predict(y, 0.01, at)
        model = fit(
            mesh, x, y, degree=d, smoothness=r, homogeneous=homogeneous, penalty=0.01, center=False
        )
        assert_close(model.predict(at), expected, 1e-8)


@pytest.mark.extension
def test_solvers_agree_on_a_mesh_large_enough_for_threads(solver, monkeypatch):
    if solver == "dense":
        with pytest.raises(ValueError, match="dense solver's limit"):
            fit(Mesh.icosahedron(3), *noisy_data(100))
        return
    x, y = noisy_data(20_000)
    y = np.column_stack([y, y**2, np.cos(y)])
    model = fit(Mesh.icosahedron(3), x, y, n_threads=3)
    ours = model.predict(x[:200], return_std=True)
    monkeypatch.setenv("TSSS_SOLVER", "scipy")
    theirs = fit(Mesh.icosahedron(3), x, y, n_threads=1).predict(x[:200], return_std=True)
    assert_close(ours[0], theirs[0], 1e-9)
    assert_close(ours[1], theirs[1], 1e-5)


@pytest.mark.parametrize(("d", "r", "dimension"), [(2, 1, 6), (4, 2, 15)])
def test_a_collapsed_space_gives_the_global_polynomial(solver, d, r, dimension):
    mesh, (x, y) = MESHES["random"](), noisy_data(1000)
    powers = [(i, j, d - i - j) for i in range(d + 1) for j in range(d + 1 - i)]
    design = np.prod(x[:, None] ** np.array(powers), axis=2)
    assert SplineSpace(mesh, d, r).dimension == design.shape[1] == dimension
    model = fit(mesh, x, y, degree=d, smoothness=r, penalty=1e-12)
    assert_close(model.predict(x), design @ np.linalg.lstsq(design, y, rcond=None)[0], 1e-8)


def test_a_solver_that_cannot_reach_the_answer_says_so(solver):
    with pytest.raises((ValueError, UserWarning), match=r"nearly dependent|did not converge"):
        fit(graded_mesh(), *noisy_data(1000), degree=4, smoothness=2)


@pytest.mark.parametrize("offset", [1e-3, 1e-5, 1e-7, 1e-12])
@pytest.mark.filterwarnings("ignore:.*nearly dependent")
def test_nearly_singular_vertices_leave_at_most_the_documented_jump(solver, offset):
    regular = Mesh.octahedron(1)
    mesh = Mesh(regular.vertices + offset * random_points(18), regular.triangles)
    spline = fit(mesh, *noisy_data(1000)).spline_
    jumps = spline.space.smoothness_matrix() @ spline.coefficients
    assert np.abs(jumps).max() < 1e-6 * np.abs(spline.coefficients).max()


@pytest.mark.parametrize("mesh", [Mesh.icosahedron(1), patch_mesh(1)], ids=["globe", "patch"])
@pytest.mark.parametrize("penalty", [1e14, 1e60])
def test_a_huge_penalty_leaves_the_functions_without_energy(solver, mesh, penalty):
    x = points_in(mesh, 10)
    y = signal(x)
    assert_close(fit(mesh, x, y, penalty=penalty, center=False).predict(x), y.mean() + 0 * y, 1e-9)
    linear = x @ np.linalg.lstsq(x, y, rcond=None)[0]
    model = fit(mesh, x, y, degree=3, penalty=penalty, center=False)
    assert_close(model.predict(x), linear, 1e-9)
    assert model.edf_ == pytest.approx(3, abs=1e-6)


@pytest.mark.extension
@pytest.mark.parametrize("penalty", [1e-8, 1e-2, 1e3])
@pytest.mark.parametrize(("d", "homogeneous"), [(3, True), (4, True), (4, False)])
def test_lakes_with_few_points_do_not_stop_the_fit(solver, penalty, d, homogeneous):
    sea, lakes = patch_mesh(40, 3), [patch_mesh(0.2, 1, (100 + i, 0)) for i in range(3)]
    vertices = np.vstack([sea.vertices, *(lake.vertices for lake in lakes)])
    mesh = Mesh(
        vertices, np.vstack([sea.triangles, *(lakes[0].triangles + 16 + 4 * i for i in range(3))])
    )
    x, wet = points_in(sea, 30), tsss.from_lonlat([101.1, 102.05, 102.15], [0.1, 0.1, 0.1])
    options = {"degree": d, "homogeneous": homogeneous, "penalty": penalty}
    model = fit(mesh, np.vstack([x, wet]), np.r_[signal(x), 7, 20, 22], **options)
    assert_close(model.predict(x), fit(sea, x, signal(x), **options).predict(x), 1e-8)
    assert np.isnan(model.predict(centres(lakes[0]))).all()
    assert_close(model.predict(centres(lakes[1])), [7, 7], 1e-8)
    if d % 2 or not homogeneous:
        assert_close(model.predict(wet[1:]), [20, 22], 1e-6)
        assert_close(model.predict([[102.1, 0.01], [102.1, 0.19]]), [21, 21], 1e-3)


def test_no_penalty_needs_data_that_determine_the_fit(solver):
    mesh, (x, y) = Mesh.octahedron(1), noisy_data(3000)
    expected = Reference(SplineSpace(mesh, 4), x).predict(y, 0, x)
    assert_close(fit(mesh, x, y, penalty=0).predict(x), expected, 1e-8)
    for rows in (x[:, 2] > 0, slice(100)):
        with pytest.raises(ValueError, match="do not determine the fit at penalty=0"):
            fit(mesh, x[rows], y[rows], penalty=0)


def test_free_kinks_without_data_are_tied_to_the_mean(solver):
    x, y = noisy_data(2000)
    north = x[:, 2] > 0
    with pytest.warns(UserWarning, match="does not tie vertices"):
        model = fit(Mesh.octahedron(1), x[north], y[north], degree=1, smoothness=0)
    assert model.predict([[0, -90]])[0] == pytest.approx(y[north].mean())


def test_the_interface_of_scikit_sparse_0_5(monkeypatch):
    """Against a stand-in. docs/contributing.md says how to test the real one."""

    class CholeskyFactor:
        def __init__(self, A, *, lower=True, order="default", sym_kind=None, supernodal_mode=None):
            assert isinstance(A, scipy.sparse.csc_array)
            assert (lower, order, supernodal_mode) == (True, "natural", "supernodal")

        def factorize(self, A, ldl=None, beta=0.0):
            self._lower = scipy.linalg.cholesky(A.toarray(), lower=True)

        def solve(self, b, system="A"):
            raise AssertionError("this warns or raises if the diagonal has many scales")

        def get_factor(self, kind=None, lower=None):
            return scipy.sparse.csc_array(self._lower)

    mesh, (x, y) = Mesh.octahedron(1), noisy_data(500)
    expected = fit(mesh, x, y).predict(x, return_std=True)
    module = types.SimpleNamespace(
        CholeskyFactor=CholeskyFactor, CholmodNotPositiveDefiniteError=np.linalg.LinAlgError
    )
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", module)
    monkeypatch.setenv("TSSS_SOLVER", "cholmod")
    assert_close(fit(mesh, x, y).predict(x, return_std=True), expected, 1e-7)
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    with pytest.raises(ImportError, match=r"pip install.*\[cholmod\]"):
        fit(mesh, x, y)


@pytest.mark.parametrize("name", ["dense", "frontal", "scipy"])
def test_the_solver_argument_overrules_the_environment_and_is_kept(monkeypatch, tmp_path, name):
    monkeypatch.setenv("TSSS_SOLVER", "dense" if name == "scipy" else "scipy")
    fit(Mesh.octahedron(1), *noisy_data(300), solver=name).save(tmp_path / "model")
    loaded = tsss.load(tmp_path / "model")
    assert loaded.solver == loaded.summary().split()[-1] == name
    with pytest.raises(ValueError, match=r"solver must be one of.*'cholmod'.*not 'umfpack'"):
        fit(Mesh.octahedron(1), *noisy_data(300), solver="umfpack")


def test_each_solver_gives_the_same_fit_with_no_settings(solver):
    x, y = noisy_data(150)
    expected = automatic_fit()
    model = tsss.SphericalSmoother(degree=4).fit(x, y)
    assert fit_of(tsss.SphericalSmoother(degree=4, energy="hessian").fit(x, y)).route == solver
    assert_close(model.predict(x, True), expected.predict(x, True), 1e-5)


@cache
def automatic_fit():
    return tsss.SphericalSmoother(degree=4, solver="frontal").fit(*noisy_data(150))


@pytest.mark.filterwarnings("ignore:the best penalty")
def test_a_vertex_that_the_data_barely_reach_is_tied_if_the_solve_stalls(monkeypatch):
    mesh, (x, y) = Mesh.octahedron(1), noisy_data(1000)
    options = {"degree": 3, "smoothness": 0, "solver": "dense"}
    expected, solve = fit(mesh, x, y, **options), DenseRoute.solve

    def stall_unless_tied(route, b, tolerance):
        if not route._dense.gram.is_tied:
            raise SolveError("refinement stalls")
        return solve(route, b, tolerance)

    monkeypatch.setattr(DenseRoute, "solve", stall_unless_tied)
    with pytest.warns(UserWarning, match="does not tie vertices"):
        model = fit(mesh, x, y, **options)
    assert_close(model.predict(x, True), expected.predict(x, True), 1e-6)


@pytest.mark.filterwarnings("ignore:the best penalty", "ignore:.*does not tie vertices")
@pytest.mark.study
def test_a_search_with_such_a_vertex_on_the_cortex(data_folder):
    x, y, held_x, held_y = datasets.split(*datasets.hcp())
    mesh = Mesh.icosahedron(2).covering(np.vstack([x, held_x]))
    model = fit(mesh, x, y, degree=3, smoothness=0, penalty="auto")
    assert model.score(held_x, held_y) > 0.7
