"""Awkward meshes, and reference answers that share no solver code with the package."""

import os
import subprocess
import sys

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import tsss


def random_points(n, seed=0):
    x = np.random.default_rng(seed).normal(size=(n, 3))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def signal(x):
    return np.sin(3 * x[:, 0]) + x[:, 1] * np.exp(x[:, 2])


def noisy_data(n, seed=0, noise=0.1, mesh=None):
    x = random_points(n, seed)
    if mesh is not None:
        x = x[mesh.locate(x)[0] >= 0]
    return x, signal(x) + noise * np.random.default_rng(seed + 1).normal(size=len(x))


def points_in(mesh, per_triangle, seed=0):
    weights = np.random.default_rng(seed).dirichlet([1, 1, 1], (mesh.n_triangles, per_triangle))
    x = (weights @ mesh.vertices[mesh.triangles]).reshape(-1, 3)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def centres(mesh):
    x = mesh.vertices[mesh.triangles].sum(axis=1)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def graded_mesh(level=1, factor=0.12):
    """An icosahedron drawn towards the north pole by a conformal map."""
    mesh = tsss.Mesh.icosahedron(level)
    lon, lat = np.radians(tsss.to_lonlat(mesh.vertices + np.array([0.003, 0.002, 0]))).T
    colatitude = 2 * np.arctan(factor * np.tan((np.pi / 2 - lat) / 2))
    far = tsss.from_lonlat([0, 120, 240, 60, 180, 300], [-50, -50, -50, 5, 5, 5])
    near = tsss.from_spherical(colatitude, lon)
    return tsss.Mesh.from_vertices(np.vstack([near[near[:, 2] > 0.4], far]))


def holed_mesh(level=1):
    mesh = tsss.Mesh.icosahedron(level)
    c = centres(mesh)
    return mesh.subset((c[:, 2] < 0.75) & (c[:, 0] < 0.8))


def slit_mesh():
    """An octahedron cut along the equator, with its own copies of those vertices on each side."""
    mesh = tsss.Mesh.octahedron(1)
    south = centres(mesh)[:, 2] < 0
    triangles = mesh.triangles + len(mesh.vertices) * south[:, None]
    return tsss.Mesh(np.vstack([mesh.vertices] * 2), triangles)


def patch_mesh(width, cells=4, corner=(10, 20)):
    lon, lat = np.meshgrid(*(c + np.linspace(0, width, cells + 1) for c in corner))
    at = np.arange(lon.size).reshape(lon.shape)
    a, b, c, d = (v.ravel() for v in (at[:-1, :-1], at[:-1, 1:], at[1:, 1:], at[1:, :-1]))
    triangles = np.vstack([np.column_stack([a, b, c]), np.column_stack([a, c, d])])
    return tsss.Mesh(np.column_stack([lon.ravel(), lat.ravel()]), triangles)


MESHES = {
    "regular": lambda: tsss.Mesh.octahedron(1),
    "random": lambda: tsss.Mesh.from_vertices(random_points(24, 3)),
    "graded": graded_mesh,
    "holed": holed_mesh,
}


def null_space(conditions):
    """An orthonormal basis, by dense algebra. Conditions a = b are met first, for speed."""
    rows = sparse.csr_array(conditions, copy=True)
    rows.eliminate_zeros()
    rows = sparse.diags_array(1 / np.sqrt((rows * rows).sum(axis=1))) @ rows
    equal = (np.diff(rows.indptr) == 2) & (rows.sum(axis=1) == 0)
    ties = abs(rows[np.flatnonzero(equal)])
    labels = connected_components(ties.T @ ties, directed=False)[1]
    shares = 1 / np.sqrt(np.bincount(labels)[labels])
    merge = sparse.csr_array((shares, (np.arange(len(labels)), labels)))
    rest = (rows[np.flatnonzero(~equal)] @ merge).toarray()
    # Unknowns that no condition joins get factorisations of their own.
    pattern = abs(sparse.csr_array(rest))
    blocks = connected_components(pattern.T @ pattern, directed=False)[1]
    bases = []
    for columns in (np.flatnonzero(blocks == block) for block in np.unique(blocks)):
        own = rest[rest[:, columns].any(axis=1)][:, columns]
        basis = np.eye(len(columns))
        if len(own):
            q, r, _ = scipy.linalg.qr(own.T, pivoting=True, check_finite=False)
            basis = q[:, np.count_nonzero(np.abs(r.diagonal()) > 1e-11) :]
        bases.append(merge[:, columns] @ basis)
    return np.hstack(bases)


class Reference:
    """The paper's estimator by dense algebra on B, P and M."""

    def __init__(self, space, x, weights=None):
        self.space, self.null = space, null_space(space.smoothness_matrix())
        self._energy = space.energy_matrix()
        self._basis = space.design_matrix(x)
        self.design = self._basis @ self.null
        self.weights = np.ones(len(x)) if weights is None else weights
        self.gram = self.design.T @ (self.weights[:, None] * self.design)
        self.energy = self.null.T @ (self._energy @ self.null)

    def rows(self, x):
        return self.space.design_matrix(x) @ self.null

    def solve(self, y, penalty):
        """Refined with residuals in extended precision, so that it is the better answer."""
        factor = scipy.linalg.cho_factor(self.gram + penalty * self.energy)
        basis, null = self._basis.astype(np.longdouble), self.null.astype(np.longdouble)
        energy = self._energy.astype(np.longdouble)
        theta = np.zeros(null.shape[1], dtype=np.longdouble)
        for _ in range(4):
            c = null @ theta
            residual = (basis.T @ (self.weights * (y - basis @ c)) - penalty * (energy @ c)) @ null
            theta += scipy.linalg.cho_solve(factor, residual.astype(float))
        return theta.astype(float)

    def predict(self, y, penalty, x):
        return self.rows(x) @ self.solve(y, penalty)

    def covariance(self, penalty):
        return np.linalg.inv(self.gram + penalty * self.energy)

    def edf(self, penalty):
        return np.trace(self.covariance(penalty) @ self.gram)


def rotation(seed):
    q = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    return q * np.linalg.det(q)


def fit(mesh, x, y, weights=None, **options):
    """A fit with nothing left to choose, unless the options say so."""
    options = {"degree": 4, "penalty": 1e-3} | options
    return tsss.SphericalSmoother(mesh, **options).fit(x, y, weights)


def assert_close(actual, expected, tolerance):
    """Equal to a tolerance relative to the largest expected value."""
    scale = np.nanmax(np.abs(expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def python(code, **environment):
    """What the code prints in a new process, which must end well."""
    command, environment = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout
