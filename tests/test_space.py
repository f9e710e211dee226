from math import factorial

import numpy as np
import pytest
from helpers import (
    MESHES,
    assert_close,
    fit,
    null_space,
    points_in,
    random_points,
    signal,
    slit_mesh,
)
from scipy.special import eval_legendre

from tsss import Mesh, Spline, SplineSpace
from tsss.mesh import geometry

pytestmark = pytest.mark.extension

DIMENSIONS = [
    (Mesh.octahedron, 0, 1, [3, 9, 19, 36, 60, 92]),
    (Mesh.octahedron, 1, 0, [18, 66, 146, 258, 402, 578]),
    (Mesh.octahedron, 1, 1, [3, 13, 44, 108, 204, 332]),
    (Mesh.octahedron, 1, 2, [3, 6, 17, 42, 90, 170]),
    (Mesh.octahedron, 2, 1, [3, 21, 140, 396, 780]),
    (Mesh.icosahedron, 1, 1, [3, 15, 86, 246, 486, 806]),
]


def exponents(d):
    return [(i, j, d - i - j) for i in range(d, -1, -1) for j in range(d - i, -1, -1)]


def bernstein(d, b):
    powers = np.array(exponents(d))
    weights = [factorial(d) / np.prod([factorial(p) for p in row]) for row in powers]
    return weights * np.prod(b[..., None, :] ** powers, axis=-1)


def interpolate(space, function):
    """The coefficients of a homogeneous polynomial of the space's degree."""
    mesh, d = space.mesh, space.degree
    b = np.array(exponents(d)) / d
    x = b @ mesh.vertices[mesh.triangles]
    norm = np.linalg.norm(x, axis=-1)
    return np.linalg.solve(bernstein(d, b), (function(x / norm[..., None]) * norm**d).T).T.ravel()


@pytest.mark.parametrize(("make", "level", "r", "expected"), DIMENSIONS)
def test_dimensions(make, level, r, expected):
    assert [SplineSpace(make(level), d + 1, r).dimension for d in range(len(expected))] == expected


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(("d", "r", "homogeneous"), [(3, 1, True), (4, 1, False), (5, 2, True)])
def test_dimension_is_the_nullity_of_the_smoothness_matrix(name, d, r, homogeneous):
    space = SplineSpace(MESHES[name](), d, r, homogeneous)
    assert space.dimension == null_space(space.smoothness_matrix()).shape[1]


def test_a_shared_vertex_shares_nothing():
    bow_tie = Mesh([[0, 0], [10, 5], [10, -5], [-10, 5], [-10, -5]], [[0, 1, 2], [0, 3, 4]])
    assert SplineSpace(bow_tie, 3).dimension == 20


@pytest.mark.parametrize("d", range(1, 9))
def test_design_matrix_holds_bernstein_polynomials(d):
    mesh, x = MESHES["random"](), random_points(50)
    triangle, b = mesh.locate(x)
    space = SplineSpace(mesh, d, homogeneous=False)
    design = space.design_matrix(x)
    parts = np.split(design.toarray(), [mesh.n_triangles * len(exponents(d))], axis=1)
    for part, degree in zip(parts, (d, d - 1), strict=True):
        own = part.reshape(len(x), mesh.n_triangles, -1)[np.arange(len(x)), triangle]
        assert_close(own, bernstein(degree, b), 1e-14)
    for shape in [(), (11,)]:
        c = np.random.default_rng(d).normal(size=(design.shape[1], *shape))
        assert_close(Spline(space, c)(x), design @ c, 1e-13)
        np.testing.assert_array_equal(Spline(space, c).coefficients, c)


@pytest.mark.parametrize("d", range(1, 9))
@pytest.mark.parametrize("make", [Mesh.octahedron, MESHES["random"]])
def test_energy_and_integral_of_spherical_harmonics(make, d):
    space = SplineSpace(make(), d)
    energy = space.energy_matrix()
    for order in range(d % 2, d + 1, 2):
        norm = np.sqrt((2 * order + 1) / (4 * np.pi))
        c = interpolate(space, lambda x, n=order: eval_legendre(n, x @ [0.36, 0.48, 0.8])) * norm
        big_l = order * (order + 1)
        exact = (big_l - 1) * (big_l - 2) if d % 2 else big_l**2 + big_l
        assert c @ energy @ c == pytest.approx(exact, rel=1e-9, abs=1e-7)
        assert Spline(space, c).energy() == pytest.approx(exact, rel=1e-10, abs=1e-12)
        mean = 4 * np.pi * norm * (order == 0)
        assert Spline(space, c).integral() == pytest.approx(mean, abs=1e-11)


def energy_by_brute_force(corners, d):
    """The Cartesian Hessian of |x|^(p - d) B, in extended precision, on a 48 × 48 Gauss rule."""
    v = corners.astype(np.longdouble)
    volume = v[0] @ np.cross(v[1] - v[0], v[2] - v[0])
    dual = np.cross(v[[1, 2, 0]], v[[2, 0, 1]] - v[[1, 2, 0]]) / volume
    node, weight = np.polynomial.legendre.leggauss(48)
    s, t = (a.ravel() for a in np.meshgrid((node + 1) / 2, (node + 1) / 2))
    flat = np.column_stack([(1 - s) * (1 - t), s, t * (1 - s)])
    norm = np.sqrt(((flat @ v) ** 2).sum(axis=1))
    x, b = flat @ v / norm[:, None], flat / norm[:, None]
    root = np.sqrt(np.outer(weight, weight).ravel() / 4 * (1 - s) * volume / norm**3)
    powers, a, eye = b[:, :, None] ** np.arange(d + 1), d % 2 - d, np.eye(3, dtype=int)
    rows, radial = [], a * (eye + (a - 2) * x[:, :, None] * x[:, None])

    def monomial(p):
        i, j, k = np.maximum(p, 0)
        return (powers[:, 0, i] * powers[:, 1, j] * powers[:, 2, k])[:, None, None]

    for e in np.array(exponents(d)):
        slope = sum(e[i] * monomial(e - eye[i]) * dual[i] for i in range(3)) * x[:, :, None]
        hessian = a * (slope + slope.transpose(0, 2, 1))
        hessian += monomial(e) * radial
        for i, j in zip(*np.triu_indices(3), strict=True):
            factor = e[i] * (e[j] - eye[i, j]) * np.outer(dual[i], dual[j])
            hessian += (factor + factor.T * (i != j)) * monomial(e - eye[i] - eye[j])
        scale = factorial(d) / np.prod([factorial(p) for p in e])
        rows.append((scale * root[:, None, None] * hessian).ravel().astype(float))
    return np.array(rows) @ np.array(rows).T


@pytest.mark.parametrize("size", [90, 45, 20, 4, 0.5, 0.01])
@pytest.mark.parametrize("d", [2, 3, 4, 5, 8])
def test_quadrature_from_an_octant_to_a_hundredth_of_a_degree(size, d):
    mesh = Mesh([[17, 0], [17 + size, 0], [17 + 0.4 * size, size]], [[0, 1, 2]])
    energy = SplineSpace(mesh, d).energy_matrix().toarray()
    assert_close(energy, energy_by_brute_force(mesh.vertices, d), 1e-10)


@pytest.mark.parametrize(("d", "r"), [(2, 0), (3, 1), (4, 1), (5, 2), (8, 2)])
def test_derivatives_up_to_the_smoothness_agree_across_edges(d, r):
    mesh = Mesh.icosahedron(1)
    x = points_in(mesh, 50)
    c = fit(mesh, x, np.sin(9 * signal(x)), degree=d, smoothness=r, penalty=1e-6).spline_
    c = c.coefficients.reshape(mesh.n_triangles, -1)
    inverse = np.linalg.inv(mesh.vertices[mesh.triangles])
    steps, jumps = np.linspace(-0.3, 0.3, d + 1), []
    for side, twin in enumerate(geometry(mesh).twins.ravel()):
        p, q = mesh.vertices[np.delete(mesh.triangles[side // 3], side % 3)]
        # Each piece is a polynomial along a straight line that crosses the edge.
        line = 0.3 * p + 0.7 * q + steps[:, None] * np.cross(p, q)
        own, other = (bernstein(d, line @ inverse[t]) @ c[t] for t in (side // 3, twin // 3))
        jumps.append(np.polynomial.polynomial.polyfit(steps, own - other, d))
    largest = np.abs(jumps).max(axis=0)
    assert (largest[: r + 1] < 1e-9).all()
    assert largest[r + 1] > 1e-3


def test_a_slit_lets_a_fit_jump():
    x = random_points(2000)
    model = fit(slit_mesh(), x, np.sign(x[:, 2]), center=False)
    assert_close(model.predict([[20, 1e-3], [20, -1e-3]]), [1, -1], 1e-10)


@pytest.mark.parametrize(("d", "homogeneous"), [(1, False), (3, True), (6, False)])
def test_gradient_matches_finite_differences(d, homogeneous):
    mesh = MESHES["holed"]()
    space = SplineSpace(mesh, d, homogeneous=homogeneous)
    spline = Spline(space, np.random.default_rng(0).normal(size=space.energy_matrix().shape[0]))
    x = np.vstack([points_in(mesh, 1), [[0, 0, 1]]])
    slopes = [(spline(x + 1e-6 * e) - spline(x - 1e-6 * e)) / 2e-6 for e in np.eye(3)]
    assert_close(spline.gradient(x), np.transpose(slopes), 1e-8)
    assert np.isnan(spline.gradient(x)[-1]).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: SplineSpace(m, 0), "degree.*1 to 8"),
        (lambda m: SplineSpace(m, 3.0), "degree"),
        (lambda m: SplineSpace(m, 3, 3), "smoothness.*0 to 2"),
        (lambda m: SplineSpace("mesh", 3), "tsss.Mesh"),
        (lambda m: SplineSpace(m.refine(8), 8, homogeneous=False), "too large.*limit"),
        (lambda m: SplineSpace(m.subset([0]), 3).design_matrix(-np.ones((1, 3))), "outside"),
        (lambda m: Spline(SplineSpace(m, 1), np.ones(5)), r"\(24,\)"),
        (lambda m: Spline(SplineSpace(m, 1), np.full(24, np.nan)), "NaN"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make(Mesh.octahedron())
