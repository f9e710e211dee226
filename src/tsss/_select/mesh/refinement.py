"""Grows a mesh while the energy is learned, each from the one before.

A round splits the tiles where the residuals show structure, or where the fit uses much of the
freedom that it has. The likelihood says when to stop, and then picks the degree.
"""

from typing import NamedTuple

import numpy as np

from ..._data.rows import Data
from ..._geometry.points import Points
from ..._model.spectra import Spectrum
from ..._solve import DENSE_LIMIT
from ..._util.arrays import TINY, Booleans, Floats
from ...mesh import Mesh, geometry
from ...space import SplineSpace, dimension_per_triangle, local_basis, parts_of
from ..prior.comparison import (
    PriorComparison,
    SpaceOptimum,
    count_unknowns,
    higher_degrees,
    is_quick,
)
from ..settings import Settings
from .grading import Grading
from .indicators import examine
from .meshing import MAX_ROUNDS, Start
from .search import (
    DEGREE_ALLOWANCE,
    MAX_UNKNOWNS,
    POINTS_PER_DF,
    ROUNDS_IN_VAIN,
)

# A tile is saturated if the fit uses more than this share of its degrees of freedom. A mesh that
# was planned for an even field has few to spare.
SATURATED, PLANNED_SATURATED = 0.25, 0.6
# A mesh, and a tile's quarters, get at most this many degrees of freedom for each of their points,
# unless the mesh stays under this many triangles.
MAX_DIMENSION_PER_POINT, ALWAYS_ALLOWED = 3, 1500
# An overconstrained space is only solved reliably up to this many triangles.
OVERCONSTRAINED_TRIANGLES = 300
# Refining only where there is structure is a path of its own, below this many degrees of freedom.
LOCAL_EDF = 600
# A round that the limits cut short must still split this share of the triangles.
LEAST_SPLIT_SHARE = 0.08
# A power law is tried on a regular mesh, unless the first has an edge under this, in radians.
LOCAL_SIZE = 0.3
# Marks are thinned by this factor until the mesh is within its limit.
THINNING = 0.9


class Level(NamedTuple):
    grading: Grading
    learned: SpaceOptimum


class MeshRefinement:
    """Enters one space after another into a comparison.

    Attributes
    ----------
    first : SplineSpace
        Where it starts.
    is_limited : bool
        Whether the dense solver's limit kept out a mesh that was wanted.
    is_cut_short : bool
        Whether it stopped before a slow space, and behind its rival.
    """

    def __init__(
        self, settings: Settings, data: Data, comparison: PriorComparison, start: Start
    ) -> None:
        self._settings, self._data, self._comparison = settings, data, comparison
        self._mesher, self._start = start.mesher, start.grading
        self._degrees, self._pilot = settings.allowed_degrees, settings.pilot
        self._dimension = dimension_per_triangle(self._pilot, settings.smoothness)
        self.first = self._settings.space(start.mesh, self._pilot)
        self.is_limited = self.is_cut_short = False
        self._rival: float | None = None

    def _allows(self, space: SplineSpace) -> bool:
        is_dense = self._settings.model.solver == "dense"
        is_past = is_dense and local_basis(space).n_unknowns > DENSE_LIMIT
        self.is_limited |= is_past
        return not is_past

    def _most_triangles(self, learned: SpaceOptimum) -> float:
        space = learned.space
        if parts_of(space).is_overconstrained(space.smoothness):
            return OVERCONSTRAINED_TRIANGLES
        most = MAX_UNKNOWNS * space.mesh.n_triangles / count_unknowns(space)
        n = self._comparison.n_values / self._data.n_columns
        # Round small clusters, most triangles only grade the mesh down to them.
        if self._dimension * np.count_nonzero(learned.found.leverage) < n:
            return most
        return min(most, max(MAX_DIMENSION_PER_POINT * n / self._dimension, ALWAYS_ALLOWED))

    def _marks(self, level: Level, saturated: float) -> tuple[Booleans, Floats]:
        """The tiles to split, and how much each needs it."""
        tiles, found = level.grading.tiles, level.learned.found
        residuals = examine(tiles, found.surface, self._data, self._settings.threads)
        holder = geometry(tiles).find(Points(found.surface.mesh.centres))
        used = np.bincount(holder, found.leverage, tiles.n_triangles) / self._dimension
        marked = residuals.structured() & (residuals.counts > POINTS_PER_DF * self._dimension)
        marked |= used > saturated
        if tiles.n_triangles + 3 * marked.sum() > ALWAYS_ALLOWED:
            marked &= 4 * self._dimension <= MAX_DIMENSION_PER_POINT * residuals.counts
        need = used + residuals.gain / (residuals.gain.mean() + TINY)
        return marked & (geometry(tiles).sizes > self._mesher.min_size), need

    def _refined(self, level: Level, saturated: float) -> tuple[Grading, SplineSpace] | None:
        (marked, need), space = self._marks(level, saturated), level.learned.space
        order = np.flatnonzero(marked)[np.argsort(-need[marked])]
        most = self._most_triangles(level.learned)
        size, before = space.mesh.n_triangles, len(level.grading.conforming()[1])
        count = min(len(order), int((most - size) / 3))  # Each split adds at least three.
        while count > 0 and (count == len(order) or count >= LEAST_SPLIT_SHARE * size):
            marked[order[count:]] = False
            grading = level.grading.refined(marked)
            if size + len(grading.conforming()[1]) - before <= most:
                finer = self._settings.space(self._mesher.mesh(grading), self._pilot)
                return (grading, finer) if self._allows(finer) else None
            count = int(count * THINNING)
        return None

    def _grow(self, level: Level, saturated: float) -> Level:
        best, rounds_in_vain = level, 0
        for _ in range(MAX_ROUNDS):
            proposal = self._refined(level, saturated)
            if proposal is None or (saturated > 1 and not is_quick(proposal[1])):
                break
            grading, space = proposal
            if self._rival is not None and not is_quick(space):
                self.is_cut_short = best.learned.score > self._rival * self._comparison.n_values
                break
            if (learned := self._comparison.enter(space, level.learned)) is None:
                break
            level, gain = Level(grading, learned), best.learned.score - learned.score
            best = level if gain > 0 else best
            rounds_in_vain = 0 if gain > self._comparison.margin(space) else rounds_in_vain + 1
            if rounds_in_vain >= (ROUNDS_IN_VAIN if is_quick(space) else 1):
                break
        return best

    def _climb(self, learned: SpaceOptimum) -> None:
        space, n = learned.space, self._comparison.n_values / self._data.n_columns
        if not is_quick(space) and self._dimension * space.mesh.n_triangles > n:
            return
        spaces = [self._settings.space(space.mesh, d) for d in higher_degrees(space, self._degrees)]
        most = DEGREE_ALLOWANCE * MAX_UNKNOWNS
        # Where noise hides the detail of an even field, a higher degree has little to add.
        least = PLANNED_SATURATED if learned.is_even and learned.found.edf.max() < n / 10 else 0
        allowed = [s for s in spaces if count_unknowns(s) <= most and self._allows(s)]
        self._comparison.climb(learned, allowed, least)

    def _try_power_law(self, start: Mesh) -> None:
        is_local = geometry(start).sizes.min() < LOCAL_SIZE
        mesh = start if self._settings.domain is not None or is_local else Mesh.octahedron(1)
        self._comparison.try_power_law(
            [self._settings.space(mesh, degree) for degree in self._degrees]
        )

    def _from_start(self, saturated: float) -> Level | None:
        learned = self._comparison.enter(self.first)
        return self._grow(Level(self._start, learned), saturated) if learned else None

    def _from_plan(self, grading: Grading, spectrum: Spectrum) -> Level | None:
        space = self._settings.space(self._mesher.mesh(grading), self._pilot)
        learned = self._comparison.enter(space, spectrum) if self._allows(space) else None
        if learned is None:
            return None
        return self._grow(
            Level(grading, learned), PLANNED_SATURATED if learned.is_even else SATURATED
        )

    def run(self, planned: tuple[Grading, Spectrum] | None, rival: float | None = None) -> None:
        """A plan takes the field for even. If it is not, local features may need much less.

        With a rival's score for each value, only quick meshes are tried.
        """
        self._rival, self.is_cut_short = rival, False
        best = (planned and self._from_plan(*planned)) or self._from_start(SATURATED)
        if self.is_cut_short:
            return
        if best is not None:
            if not best.learned.is_even and best.learned.found.edf.mean() < LOCAL_EDF:
                local = self._from_start(np.inf) or best
                best = min(best, local, key=lambda level: level.learned.score)
            spaces = [self._settings.space(best.learned.space.mesh, d) for d in self._degrees]
            if not self._comparison.descend(best.learned, spaces):
                self._climb(best.learned)
        self._try_power_law(self.first.mesh)
