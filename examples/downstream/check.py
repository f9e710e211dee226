"""Checks the compiled example against tsss itself."""

import numpy as np
from sampler import sample

import tsss

rng = np.random.default_rng(0)
x = tsss.from_lonlat(rng.uniform(0, 360, 2000), rng.uniform(-90, 90, 2000))
mesh = tsss.Mesh.icosahedron(1).subset(range(70))
for homogeneous in (True, False):
    model = tsss.SphericalSmoother(
        mesh, degree=5, homogeneous=homogeneous, penalty=1e-3, outside="ignore"
    )
    model.fit(x, 280 + np.sin(3 * x[:, 0]))
    triangles, values = sample(model.spline_, x)
    np.testing.assert_array_equal(triangles, mesh.locate(x)[0])
    np.testing.assert_allclose(values, model.predict(x), rtol=1e-13)
print("The Cython example agrees with tsss.")
