"""Regions given by a mask on the vertices of a spherical surface."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Booleans, Floats, Integers
from ..coordinates import Points, normalised
from ..mesh import Mesh
from .water import MAX_NODES, Region, Water


class Surface(Region):
    """A point belongs to the corner of its triangle that has the largest barycentric weight."""

    kind = "surface"

    def __init__(self, vertices: Floats, triangles: Integers, mask: Booleans) -> None:
        self._mesh, self._mask = Mesh._trusted(vertices, triangles), mask
        self.area = float(self._mesh._areas @ mask[self._mesh.triangles].mean(axis=1))
        if self.area == 0:
            raise ValueError("the mask is empty: no vertex that is True belongs to a triangle")

    def state(self) -> dict[str, NDArray[Any]]:
        mesh = self._mesh
        return {"vertices": mesh.vertices, "triangles": mesh.triangles, "mask": self._mask}

    def contains(self, points: Points) -> Booleans:
        triangle, b = self._mesh.locate(points)
        return (triangle >= 0) & self._mask[self._mesh.triangles[triangle, np.argmax(b, axis=1)]]

    def water(self, size: float) -> Water:
        mesh, mask = self._mesh, self._mask
        while np.quantile(mesh._sizes, 0.9) > size / 2 and mesh.n_triangles < MAX_NODES / 8:
            mesh = mesh.refine()
            mask = np.concatenate([mask, self.contains(Points(mesh.vertices[len(mask) :]))])
        xyz, twins = mesh.vertices, mesh._native.twins().ravel()
        start, end, apex = (np.roll(mesh.triangles, k, axis=1).ravel() for k in (2, 1, 0))
        number = np.cumsum(mask) - 1
        links = np.column_stack([start, end])[
            mask[start] & mask[end] & (twins < np.arange(len(twins)))
        ]
        # The shore runs through triangles that have a corner outside, and along open edges.
        coastal = (twins < 0) | ~(mask[start] & mask[end] & mask[apex])
        own, other = (
            np.concatenate([start[coastal], end[coastal]]),
            np.concatenate([end[coastal], start[coastal]]),
        )
        third = np.tile(apex[coastal], 2)
        own, other, third = (a[mask[own]] for a in (own, other, third))
        shore = normalised(0.51 * xyz[own] + 0.49 * xyz[other])
        radius = 0.6 * np.maximum(
            *(np.linalg.norm(xyz[own] - xyz[v], axis=1) for v in (other, third))
        )
        grain = float(np.quantile(mesh._sizes, 0.9))
        return Water.with_shore(xyz[mask], number[links], shore, radius, number[own], grain)
