"""Past a documented limit, a call is refused before it works or allocates."""

import re
import tracemalloc

import numpy as np
import pytest
import shapely
from helpers import fit, noisy_data
from sklearn.model_selection import LeaveOneOut

from tsss import Domain, Mesh, SphericalSmoother, SplineSpace, _core
from tsss.domain.polygons import Polygons

X, Y = noisy_data(2000)
MESH = Mesh.icosahedron(4)
HUGE = Mesh.icosahedron(7)
WIDE = np.broadcast_to(Y[:, None], (2000, 20_000))


@pytest.mark.parametrize(
    "call",
    [
        lambda: SphericalSmoother(MESH, cv=1000).fit(X, Y),
        lambda: SphericalSmoother(MESH, cv=300).partial_fit(X, Y),
        lambda: SphericalSmoother(MESH, degree=4, cv=900).fit(X, Y),
        lambda: SphericalSmoother(MESH, degree=4).fit(X, WIDE),
        lambda: SphericalSmoother(MESH).fit(X, WIDE[:, :5000]),
        lambda: SphericalSmoother(MESH, cv=LeaveOneOut()).fit(X, Y),
        lambda: SphericalSmoother(Mesh.icosahedron(6), degree=8, solver="frontal").fit(X, Y),
        lambda: SplineSpace(HUGE, 8, homogeneous=False),
        lambda: Mesh.icosahedron(10),
        lambda: SphericalSmoother(Mesh.icosahedron(6), solver="dense").fit(X, Y),
        lambda: SphericalSmoother(Mesh.icosahedron(3), degree=4, solver="dense").partial_fit(X, Y),
        lambda: MESH.refine(6),
    ],
)
def test_nothing_is_summed_or_allocated(monkeypatch, call):
    monkeypatch.delattr(_core, "accumulate")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_too_many_replicates_are_refused_before_the_first(monkeypatch):
    model = fit(Mesh.octahedron(2), X, Y)
    monkeypatch.delattr(_core, "accumulate")
    with pytest.raises(ValueError, match="limit"):
        model.bootstrap(X, Y, 10**6)


def test_thin_polygons_are_refused_before_they_are_sampled(monkeypatch):
    strips = Domain.from_polygons([shapely.box(-180, y, 180, y + 1e-4) for y in range(-40, 40, 10)])
    monkeypatch.delattr(Polygons, "_visible")
    with pytest.raises(ValueError, match="limit is 1,000,000") as caught:
        strips.triangulate(1e-3)
    advised = float(re.search(r"at least (\S+)", str(caught.value))[1])
    # A row of triangles along each strip has two for each edge length.
    assert 2 * 8 * 360 / advised < 1e6
