"""The first grading of a search, and the mesh that each grading gives within a domain."""

from typing import NamedTuple

import numpy as np

from ..._data.rows import Data
from ..._geometry.places import cube_hashes, enclosing_cube
from ..._geometry.points import Points
from ...domain import Domain, region_of
from ...domain.carving import EVERYWHERE, Ball, carve, focus_on, wet
from ...domain.water import Region, Water
from ...mesh import Mesh, geometry
from ..settings import Settings
from .grading import Grading

# A tile is split only if it is larger than this, in radians, where the data span the globe, and in
# proportion where they span less. On smaller ones the longest waves would be lost to rounding.
MIN_SIZE = 1e-5
# Nor if it is under this, about 30 cm on the Earth. The core refuses triangles a fifth as high.
ROUNDING_SIZE = 5e-8
# Halving the icosahedron's edge this often is more than enough to reach that size.
MAX_ROUNDS = 30
# At the start no tile holds more than this share of the sites, unless that is fewer than this
# many, and a domain has about this many tiles.
START_SHARE, START_SITES = 0.2, 8
START_TILES = 30
# This many evenly spaced rows show such shares well enough. Those that agree to this share of the
# smallest tile are one site.
START_SAMPLE, SITE_SHARE = 2000, 0.1
# A triangle with less than this share of a tile's area is a quarter of it or less, and no half.
QUARTER = 0.35
# Sampling a region anew is slow. It is done once the tiles have shrunk by this factor, and only if
# their edge spans fewer than this many samples.
RESAMPLE_SHRINKAGE, SAMPLES_PER_EDGE = 2, 3


class Mesher:
    """Serves one search. Its samples of the region get finer as that search's tiles do.

    Attributes
    ----------
    extent : float
        That of the data, once `start` has seen them.
    """

    def __init__(self, region: Region | None, threads: int, focus: Ball = EVERYWHERE) -> None:
        self._region, self._threads, self._focus = region, threads, focus
        self._water: Water | None = None
        self._sampled_for, self.extent = np.inf, 2.0

    @property
    def min_size(self) -> float:
        """Only larger tiles may be split."""
        return max(MIN_SIZE * self.extent / 2, ROUNDING_SIZE)

    @classmethod
    def around(cls, points: Points, domain: Domain | None, threads: int) -> "Mesher":
        """One that spends no triangles on shores that cannot matter to those points."""
        if domain is None:
            return cls(None, threads)
        return cls(region_of(domain).holding(points), threads, focus_on(points))

    def _sample(self, region: Region, size: float) -> Water:
        if self._water is None or (
            size < self._sampled_for / RESAMPLE_SHRINKAGE
            and self._water.grain > size / SAMPLES_PER_EDGE
        ):
            self._water, self._sampled_for = region.water(size), size
        return self._water

    def start(self, data: Data) -> Grading:
        """A grading that spreads the sites, however small their patch, over several tiles."""
        grading, used = Grading.icosahedron(), data.used()
        sample = data.points[used[:: len(used) // START_SAMPLE + 1]].unit_vectors()
        self.extent = enclosing_cube(sample)[1]
        cubes = cube_hashes(sample, SITE_SHARE * self.min_size)
        sites = Points(sample[np.unique(cubes, return_index=True)[1]])
        for _ in range(MAX_ROUNDS):
            tiles = geometry(grading.tiles)
            counts = np.bincount(tiles.find(sites, 1), minlength=len(tiles))
            marked = counts > max(START_SHARE * len(sites), START_SITES)
            if self._region is not None:
                size = np.sqrt(4 * self._region.area / START_TILES)
                shore = self._sample(self._region, size / 2).shore
                marked |= (tiles.sizes > size) & wet(grading.tiles, self._region, shore)
            marked &= tiles.sizes > self.min_size
            if not marked.any():
                break
            grading = grading.refined(marked)
        return grading

    def dividing(
        self, grading: Grading, points: Points, most: float, rounds: int = MAX_ROUNDS
    ) -> Grading:
        """Refined until no tile holds more than so many of the unit vectors."""
        homes = geometry(grading.tiles).find(points, self._threads)
        for _ in range(rounds):
            tiles = geometry(grading.tiles)
            marked = np.bincount(homes, minlength=len(tiles)) > most
            marked &= tiles.sizes > self.min_size
            if not marked.any():
                break
            grading, homes = grading.refined_with(marked, points.array, homes, self._threads)
        return grading

    def like(self, mesh: Mesh, start: Grading | None = None, growth: float = 1.0) -> Grading:
        """A grading that is as fine as a mesh, less the refinement along its shores.

        It refines any `start`, and its areas are `growth` times the mesh's.
        """
        grading = start or Grading.icosahedron()
        centres, areas = geometry(mesh).centres, growth * geometry(mesh).areas
        homes = geometry(grading.tiles).find(Points(centres), self._threads)
        for _ in range(MAX_ROUNDS):
            tiles, largest = geometry(grading.tiles), np.zeros(len(grading.leaves))
            np.maximum.at(largest, homes, areas)
            if not (marked := (largest > 0) & (largest < QUARTER * tiles.areas)).any():
                break
            grading, homes = grading.refined_with(marked, centres, homes, self._threads)
        return grading

    def mesh(self, grading: Grading) -> Mesh:
        (mesh, leaf), region = grading.conforming(), self._region
        if region is None:
            return mesh
        scale = geometry(grading.tiles).sizes[leaf]
        inside = region.contains(Points(geometry(mesh).centres))
        water = self._sample(region, float(np.median(scale[inside] if inside.any() else scale)))
        keep = wet(mesh, region, water.shore)
        return carve(mesh.subset(keep), region, water, scale[keep], self._threads, self._focus)


class Start(NamedTuple):
    """The first mesh, which depends only on where the data lie.

    `barriers` is a mesh that is cut where the fit must be, if it must be anywhere.
    """

    mesher: Mesher
    grading: Grading
    mesh: Mesh
    barriers: Mesh | None

    @classmethod
    def of(cls, settings: Settings, data: Data) -> "Start":
        if settings.domain and settings.learns:
            mesher = Mesher.around(data.points[data.used()], settings.domain, settings.threads)
        else:
            mesher = Mesher(
                region_of(settings.domain) if settings.domain else None, settings.threads
            )
        grading = mesher.start(data)
        mesh = mesher.mesh(grading)
        return cls(mesher, grading, mesh, mesh if settings.domain else settings.mesh)
