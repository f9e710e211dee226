import pickle

import numpy as np
import pytest
from helpers import MESHES, centres, patch_mesh, points_in, random_points, slit_mesh
from hypothesis import given
from hypothesis import strategies as st

from tsss import Mesh
from tsss.mesh import geometry

pytestmark = pytest.mark.extension

AWKWARD = MESHES | {
    "octants": Mesh.octahedron,
    "slit": slit_mesh,
    "tiny": lambda: patch_mesh(0.01),
    "across a cube corner": lambda: patch_mesh(3, corner=(44, 34)),
    "pieces": lambda: Mesh.icosahedron(2).subset(np.arange(0, 320, 3)),
    "huge": lambda: Mesh([[0, 1], [120, 1], [240, 1]], [[0, 1, 2]]),
}


def assert_located(mesh, x):
    triangle, b = mesh.locate(x)
    corners = mesh.vertices[mesh.triangles]
    depth = np.einsum("tji,nj->nti", np.linalg.inv(corners), x).min(axis=2).max(axis=1)
    assert (triangle[depth > -1e-11] >= 0).all()
    assert (triangle[depth < -1e-4] == -1).all()
    inside = triangle >= 0
    assert (b[inside] > -1e-9).all()
    assert np.isnan(b[~inside]).all()
    rebuilt = np.einsum("ni,nij->nj", b[inside], corners[triangle[inside]])
    np.testing.assert_allclose(rebuilt, x[inside], rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", AWKWARD)
def test_location_matches_brute_force(name):
    mesh = AWKWARD[name]()
    corners = mesh.vertices[mesh.triangles]
    middles = (corners + np.roll(corners, 1, axis=1)).reshape(-1, 3)
    middles /= np.linalg.norm(middles, axis=1, keepdims=True)
    special = [mesh.vertices, middles, np.eye(3), -np.eye(3), points_in(mesh, 5)]
    assert_located(mesh, np.vstack([random_points(2000), *special]))


@given(st.integers(0, 10_000), st.integers(4, 120), st.floats(0.3, 1))
def test_location_on_random_meshes_with_holes(seed, n, share):
    mesh = Mesh.from_vertices(random_points(n, seed))
    keep = np.random.default_rng(seed).random(mesh.n_triangles) < share
    keep[0] = True
    mesh = mesh.subset(keep)
    assert_located(Mesh(mesh.vertices, mesh.triangles), random_points(300, seed + 1))


@pytest.mark.parametrize("level", range(4))
def test_regular_meshes_tile_the_sphere(level):
    for mesh, faces in ((Mesh.octahedron(level), 8), (Mesh.icosahedron(level), 20)):
        assert mesh.n_triangles == faces * 4**level == 2 * len(mesh.vertices) - 4
        assert mesh.area == pytest.approx(4 * np.pi, rel=1e-13)


def test_either_orientation_gives_counter_clockwise_triangles():
    mesh = Mesh.icosahedron(1)
    triangles = mesh.triangles.copy()
    triangles[::3] = triangles[::3, ::-1]
    mixed = Mesh(100 * mesh.vertices, triangles)
    assert (np.linalg.det(mixed.vertices[mixed.triangles]) > 0).all()
    assert mixed.area == pytest.approx(4 * np.pi)


def test_delaunay_circles_are_empty_and_repeats_merge():
    x = random_points(60)
    mesh = Mesh.from_vertices(np.vstack([x, x[:5]]))
    assert mesh.n_triangles == 116
    planes = np.linalg.solve(mesh.vertices[mesh.triangles], np.ones((116, 3, 1)))[..., 0]
    assert (planes @ x.T <= 1 + 1e-12).all()


def test_delaunay_within_a_hemisphere_covers_the_hull():
    corners = [[0, 0], [90, 0], [0, 90], [30, 30], [40, 10]]
    assert Mesh.from_vertices(corners).area == pytest.approx(np.pi / 2)
    with pytest.raises(ValueError, match="great circle"):
        Mesh.from_vertices([[0, 0], [50, 0], [170, 0], [250, 0]])


def test_covering_subset_and_refine():
    mesh = Mesh.octahedron(2)
    covered = mesh.covering(centres(mesh)[[3, 3, 70]])
    np.testing.assert_array_equal(centres(covered), centres(mesh.subset([3, 70])))
    assert covered.refine(2).area == pytest.approx(covered.area)
    assert geometry(slit_mesh().refine()).n_components == 2


def test_meshes_are_immutable_and_pickle():
    vertices = np.eye(3)
    mesh = Mesh(vertices, [[0, 1, 2]])
    vertices[0] = 5
    with pytest.raises(ValueError, match="read-only"):
        mesh.vertices[0, 0] = 2
    with pytest.raises(AttributeError):
        mesh.triangles = None
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(mesh)).vertices, np.eye(3))


SITES = [[0, 0], [20, 0], [10, 20], [10, -20], [10, 10], [40, 0], [5, 2], [15, 2], [10, 8]]


@pytest.mark.parametrize(
    ("triangles", "message"),
    [
        ([[0, 1, 2], [0, 1, 9]], "triangle 1.*out of range"),
        ([[0, 1, 2], [-1, 1, 3]], "triangle 1.*out of range"),
        ([[0, 1, 2.5]], "triangle 0.*integers"),
        ([[0, 1, 2], [0, 0, 3]], "triangle 1 is degenerate"),
        ([[0, 1, 2], [0, 1, 5]], "triangle 1 is degenerate"),
        ([[0, 1, 2], [0, 1, 3], [2, 1, 0]], "triangle 2 is repeated"),
        ([[0, 1, 2], [0, 1, 4]], "triangle 1 overlaps triangle 0"),
        ([[0, 1, 2], [6, 7, 8]], "triangle 1 overlaps triangle 0"),
        ([[0, 1, 2], [0, 1, 3], [0, 1, 4]], "triangle 2.*three triangles"),
        ([[0, 1]], "shape"),
        (np.empty((0, 3), int), "shape"),
    ],
)
def test_bad_meshes(triangles, message):
    with pytest.raises(ValueError, match=message):
        Mesh(SITES, triangles)


def test_a_double_cover_overlaps():
    mesh = Mesh.octahedron(1)
    with pytest.raises(ValueError, match="overlaps"):
        Mesh(np.vstack([mesh.vertices] * 2), np.vstack([mesh.triangles, mesh.triangles + 18]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mesh.icosahedron(10), "too large"),
        (lambda: Mesh.octahedron(10**9), "too large"),
        (lambda: Mesh.octahedron(-1), "level"),
        (lambda: Mesh.octahedron().refine(1.5), "times"),
        (lambda: Mesh.octahedron().subset([True]), "length 8"),
        (lambda: Mesh.octahedron().subset([]), "no triangle"),
        (lambda: patch_mesh(1).covering([[100, 0]]), "none of the points"),
    ],
)
def test_bad_requests(make, message):
    with pytest.raises(ValueError, match=message):
        make()
