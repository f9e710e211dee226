"""Points, the meshes that carry a width among them, and their density."""

import copy
from abc import ABC, abstractmethod

import numpy as np

from ..._data.rows import Data
from ..._geometry.nearness import search_tree
from ..._geometry.places import enclosing_cube
from ..._geometry.points import Points, lengths
from ..._model.accumulation import accumulate
from ..._model.density import filled
from ..._model.priors.width import Density, density_of
from ..._util.arrays import TINY, Booleans, Floats, Integers, evenly
from ..._util.caching import memoised
from ...domain import Domain
from ...mesh import Mesh, geometry
from ...space import SplineSpace, dimension_per_triangle
from ..settings import Settings
from .grading import Grading
from .meshing import MIN_SIZE, Mesher

# A space has this many degrees of freedom to the square of the width. The fit uses about one.
DIMENSION = 6.0
# It has twice as many at this width, in radians, where they are cheap and follow a surface better.
CHEAP_WIDTH = 0.35
# And it has at most about this many to a point.
MOST_PER_POINT = 1.5
# In radians. Larger triangles are too curved for a width to mean anything in them.
MAX_EDGE = 0.6
# So many points show their spacing, with so many of the nearest.
SAMPLE, NEIGHBOURS = 2000, 4


class Sampling(ABC):
    """Lengths are radians on the sphere. On a surface, they are relative to its own mean scale.

    Attributes
    ----------
    places : (n, 3) array
        Where the points are, for their distances.
    """

    places: Floats

    def __init__(self, points: Points, weights: Floats | None, threads: int) -> None:
        self.points, self.weights, self.threads = points, weights, threads

    @memoised
    def spacing(self) -> float:
        """Between neighbouring places, in the median."""
        some = self.places[evenly(len(self.places), SAMPLE)]
        distances = search_tree(self.places).query(some, NEIGHBOURS)[0]
        apart = distances[(distances > 0) & np.isfinite(distances)]
        return float(np.median(apart)) if len(apart) else 0.0

    def space(self, settings: Settings, width: float) -> SplineSpace:
        """On the settings' mesh, if they have one."""
        mesh = settings.mesh or self.mesh(width, settings.pilot, settings.smoothness)
        return SplineSpace(mesh, settings.pilot, settings.smoothness)

    @abstractmethod
    def mesh(self, width: float, degree: int, smoothness: int) -> Mesh: ...

    @abstractmethod
    def density(self, space: SplineSpace, width: float) -> Density: ...


def edge_for(width: float, degree: int, smoothness: int, least: float = MIN_SIZE) -> float:
    dimension = DIMENSION * (1 + (width / CHEAP_WIDTH) ** 2)
    area = width**2 * dimension_per_triangle(degree, smoothness) / dimension
    return float(np.clip(np.sqrt(area * 4 / np.sqrt(3)), least, MAX_EDGE))


class Scatter(Sampling):
    """Points on the sphere itself. Triangles are large where those are few."""

    def __init__(
        self, points: Points, weights: Floats | None, domain: Domain | None, threads: int
    ) -> None:
        super().__init__(points, weights, threads)
        self.places, self._mesher = points.unit_vectors(), Mesher.around(points, domain, threads)
        self._mesher.extent = enclosing_cube(self.places[evenly(len(self.places), SAMPLE)])[1]

    def mesh(self, width: float, degree: int, smoothness: int) -> Mesh:
        grading, halvings = Grading.towards(
            edge_for(width, degree, smoothness, self._mesher.min_size)
        )
        least = 2 * dimension_per_triangle(degree, smoothness) / MOST_PER_POINT
        return self._mesher.mesh(
            self._mesher.dividing(grading, Points(self.places), least / 2, halvings)
        )

    def density(self, space: SplineSpace, width: float) -> Density:
        data = Data(self.points, np.zeros((len(self.points), 1)), self.weights, flat=True)
        return density_of(space, accumulate(space, data, 1, self.threads)[0], width)


def _perimeters(vertices: Floats, triangles: Integers) -> tuple[Floats, Floats]:
    """And the areas, by Heron's formula."""
    a, b, c = (vertices.take(corner, axis=0) for corner in triangles.T)
    sides = np.array([lengths(b - a), lengths(c - b), lengths(a - c)])
    half = sides.sum(axis=0) / 2
    return 2 * half, np.sqrt((half * (half - sides).prod(axis=0)).clip(0))


class Cortex(Sampling):
    """The vertices `inside` of a unit sphere, which stands for a surface in millimetres.

    Its stretch is taken from lengths. Areas would miss the shear, which makes widths uneven.
    Without a surface, it stands for a sphere of that `radius`.

    Attributes
    ----------
    millimetres : float
        To a radian, on average over those vertices.
    """

    def __init__(
        self,
        sphere: Floats,
        surface: Floats | None,
        radius: float,
        triangles: Integers,
        inside: Booleans,
        threads: int,
    ) -> None:
        super().__init__(Points(sphere[inside]), None, threads)
        self._outside = Points(sphere[~inside])
        perimeters, areas = _perimeters(sphere, triangles)
        folded = radius * perimeters if surface is None else _perimeters(surface, triangles)[0]
        self._areas, *self._lengths = (
            np.bincount(triangles.ravel(), sizes.repeat(3), len(sphere))[inside] / 3
            for sizes in (areas, perimeters, folded)
        )
        self.millimetres = float(self._lengths[1].sum() / self._lengths[0].sum())
        if not self.millimetres > 0:
            raise ValueError("the surface has no extent: its vertices all lie at one place")
        self.places = sphere[inside] if surface is None else surface[inside] / self.millimetres
        # Workbench's estimator sets the root mean square of differences against the mean length of
        # edges, so it reads uneven ones short. Widths are meant as it reads them.
        ratios = self._lengths[1] / (self._lengths[0] + TINY)
        self._typical = np.sqrt(np.mean(ratios**2)) * self.millimetres / ratios.mean()
        self._inside = self.points

    def seen_at(self, valid: Booleans) -> "Cortex":
        """The same meshes and density, with only some of the points."""
        twin = copy.copy(self)
        twin.points, twin.places = self.points[valid], self.places[valid]
        return twin

    def mesh(self, width: float, degree: int, smoothness: int) -> Mesh:
        """Even, and without the triangles that hold only vertices outside."""
        finest = np.sqrt(self._areas.mean() * DIMENSION / MOST_PER_POINT)
        grading, halvings = Grading.towards(edge_for(max(width, finest), degree, smoothness))
        mesh = grading.tiles.refine(halvings)
        if len(self._outside) == 0:
            return mesh
        wet, dry = (
            np.bincount(geometry(mesh).find(points), minlength=mesh.n_triangles)
            for points in (self._inside, self._outside)
        )
        return mesh.subset((wet > 0) | (dry == 0))

    def density(self, space: SplineSpace, width: float) -> Density:
        mesh = geometry(space.mesh)
        home = mesh.find(self._inside, self.threads)
        counts, areas, short, long = (
            np.bincount(home, weights, len(mesh)) for weights in (None, self._areas, *self._lengths)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = np.column_stack([counts / areas, (long / short / self._typical) ** 2])
        ratios[~((areas > 0) & (long > 0))] = np.nan
        density, stretch = filled(mesh, ratios).T
        return Density(space.mesh, density, density, stretch, counts.astype(float))
