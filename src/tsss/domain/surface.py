"""Regions given by a mask on the vertices of a spherical surface."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry.points import Points, normalised
from .._util.arrays import Booleans, Floats, Integers
from ..mesh import Mesh, as_triangles, geometry, trusted_mesh
from .water import MAX_NODES, TYPICAL_LARGE, Region, Water

# The surface is refined until a triangle's edge spans this many of its own, while it has fewer
# triangles than this: one more round gives four times as many, with half as many vertices.
EDGES_PER_EDGE = 2
MAX_TO_REFINE = MAX_NODES / 8
# The shore crosses an edge at its middle, and is sampled just short of that.
TO_SHORE = 0.49
# Discs of this share of the longer edge cover the shore within a triangle.
SHORE_RADIUS = 0.6


def _grain(mesh: Mesh) -> float:
    return float(np.quantile(geometry(mesh).sizes, TYPICAL_LARGE))


class Surface(Region):
    """A point belongs to the corner of its triangle that has the largest barycentric weight."""

    kind = "surface"

    def __init__(self, vertices: Floats, triangles: Integers, mask: Booleans) -> None:
        if mask.shape != (len(vertices),):
            raise ValueError(
                f"mask has shape {mask.shape}, which does not match the {len(vertices)} vertices"
            )
        self._mesh = trusted_mesh(vertices, as_triangles(triangles, len(vertices)))
        self._mask = mask
        self.area = float(geometry(self._mesh).areas @ mask[self._mesh.triangles].mean(axis=1))
        if self.area == 0:
            raise ValueError("the mask is empty: no vertex that is True belongs to a triangle")

    def state(self) -> dict[str, NDArray[Any]]:
        mesh = self._mesh
        return {"vertices": mesh.vertices, "triangles": mesh.triangles, "mask": self._mask}

    def contains(self, points: Points) -> Booleans:
        triangle, b = geometry(self._mesh).locate(points)
        return (triangle >= 0) & self._mask[self._mesh.triangles[triangle, np.argmax(b, axis=1)]]

    def water(self, size: float) -> Water:
        mesh, mask = self._mesh, self._mask
        while _grain(mesh) > size / EDGES_PER_EDGE and mesh.n_triangles < MAX_TO_REFINE:
            mesh = mesh.refine()
            mask = np.concatenate([mask, self.contains(Points(mesh.vertices[len(mask) :]))])
        xyz, twins = mesh.vertices, geometry(mesh).twins.ravel()
        start, end, apex = (np.roll(mesh.triangles, k, axis=1).ravel() for k in (2, 1, 0))
        number = np.cumsum(mask) - 1
        links = np.column_stack([start, end])[
            mask[start] & mask[end] & (twins < np.arange(len(twins)))
        ]
        # The shore runs through triangles that have a corner outside, and along open edges.
        coastal = (twins < 0) | ~(mask[start] & mask[end] & mask[apex])
        wet = np.concatenate([start[coastal], end[coastal]])
        other = np.concatenate([end[coastal], start[coastal]])
        third = np.tile(apex[coastal], 2)
        wet, other, third = (a[mask[wet]] for a in (wet, other, third))
        shore = normalised((1 - TO_SHORE) * xyz[wet] + TO_SHORE * xyz[other])
        radius = SHORE_RADIUS * np.maximum(
            *(np.linalg.norm(xyz[wet] - xyz[v], axis=1) for v in (other, third))
        )
        return Water.with_shore(xyz[mask], number[links], shore, radius, number[wet], _grain(mesh))
