"""Checks an installed tsss: a fit that is large enough for the sparse solver, and its files."""

from pathlib import Path

import numpy as np

import tsss

x = np.random.default_rng(0).normal(size=(3000, 3))
x /= np.linalg.norm(x, axis=1, keepdims=True)
model = tsss.SphericalSmoother(tsss.Mesh.icosahedron(1), degree=4, penalty=1e-9).fit(
    x, x[:, 0] ** 4
)
np.testing.assert_allclose(model.predict(x), x[:, 0] ** 4, atol=1e-6)
for name in ("py.typed", "_core.pyi", "__init__.pxd", "include/tsss/spline.hpp"):
    assert Path(tsss.get_include()).parent.joinpath(name).is_file(), name
print(f"tsss {tsss.__version__} works from {Path(tsss.__file__).parent}")
