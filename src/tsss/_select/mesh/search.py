"""The search for a mesh and a degree.

From a coarse start, each round proposes two refinements: where the residuals show structure,
and wherever the mesh is too coarse to carry what the penalty lets through. The criterion picks
between them and says when to stop. Then it picks the degree.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._data.folds import count_bins
from ..._data.rows import Data
from ..._geometry.polynomial import PiecewisePolynomial
from ..._model.accumulation import accumulate, check_size
from ..._util.arrays import TINY, Booleans, Floats
from ...domain import region_of
from ...mesh import Mesh, geometry
from ...space import SplineSpace, dimension_per_triangle, unknowns_per_triangle
from ..penalty.comparison import Candidate, SpaceComparison, SpaceKey, space_key
from ..settings import Settings
from .grading import Grading
from .indicators import RefinementIndicators, examine
from .meshing import MAX_ROUNDS, Mesher

# The search stays within this many unknowns, which take about a second to factorise. A higher
# degree on the last mesh is tried only once, and may have this many times as many.
MAX_UNKNOWNS = 160_000
DEGREE_ALLOWANCE = 1.8
# More degrees of freedom than this for each point only cost time.
MAX_DIMENSION_PER_POINT = 2
# Splitting a tile adds three triangles, and about one more to keep the mesh conforming.
TRIANGLES_PER_SPLIT = 4
# A round that the limits cut short must still split this share of the triangles.
LEAST_SPLIT_SHARE = 0.15
# A tile can show structure, or use a degree of freedom, for this many points to each of those.
POINTS_PER_DF = 2
# A tile is saturated if the energy would use more than this share of its degrees of freedom.
SATURATED = 0.35
# When not all tiles can be split, saturation only breaks ties in gain: it gets this weight, up to
# this value.
SATURATION_WEIGHT, MAX_SATURATION = 0.01, 10
# The local proposal is not worth a fit of its own if it has this share of the broad one's tiles.
ALIKE = 0.8
# Up to this many tiles, rounds are cheap: a second round in vain is allowed, as a small feature
# can take two to appear, and every proposal gets a full search for its penalty. Larger meshes
# inherit their penalty, which is searched only before one is given up or wins.
SMALL = 1500
ROUNDS_IN_VAIN = 2
# Beyond that, a round must lower the root mean squared prediction error by this share.
WORTHWHILE = 0.004
# A search that its limit ends would have gone on, if the last round lowered that by this share.
FALLING_FAST = 0.1
# Regular coarse meshes compete if the best fit has fewer degrees of freedom than this, and the
# search needed no triangle with a smaller edge than this, in radians.
COARSE_EDF = 150
COARSE_MIN_SIZE = 0.05
# On those, a space starts from the penalty of the one before if that had more than this degree.
# Lower ones have so few splines that their penalty says little.
STIFF_DEGREE = 3


@dataclass(frozen=True)
class Step:
    """A graded mesh, and its best fit at the pilot degree."""

    grading: Grading
    candidate: Candidate

    @property
    def mesh(self) -> Mesh:
        return self.candidate.path.space.mesh

    @property
    def penalty(self) -> float:
        return float(self.candidate.choice.penalty[0])

    @property
    def n(self) -> Floats:
        return self.candidate.path.n

    @property
    def is_small(self) -> bool:
        return self.mesh.n_triangles < SMALL

    @property
    def worthwhile_gain(self) -> float:
        """The loss is n log(error²), so it falls by 2n times the error's relative change."""
        return 2 * WORTHWHILE * self.n.sum()

    def surface(self) -> PiecewisePolynomial:
        path = self.candidate.path
        x = np.empty((path.discretisation.system.size, len(self.n)))
        offset = np.empty((self.mesh.n_triangles, len(self.n)))
        for equations, solution in zip(path.equations, path.solutions(self.penalty), strict=True):
            x[:, equations.statistics.columns] = solution
            offset[:, equations.statistics.columns] = equations.offset
        return PiecewisePolynomial.from_unknowns(path.discretisation.basis, x, offset)


class MeshSearch:
    """Enters one space after another into a comparison, which keeps the best.

    It `is_held_back` if its limit stopped it while the error was falling fast.
    """

    def __init__(self, settings: Settings, data: Data, comparison: SpaceComparison) -> None:
        self._settings, self._data, self._comparison = settings, data, comparison
        self._mesher = Mesher(
            region_of(settings.domain) if settings.domain else None, settings.threads
        )
        self._degrees, self._pilot = settings.allowed_degrees, settings.pilot
        self._dimension = dimension_per_triangle(self._pilot, settings.smoothness)
        self._most = MAX_UNKNOWNS / unknowns_per_triangle(self._pilot, settings.smoothness)
        self._tried: set[SpaceKey] = set()
        self._knows_unevenness = self.is_held_back = False

    def _loss(self, step: Step) -> float:
        return self._comparison.loss(step.candidate.choice)

    def _enter(self, space: SplineSpace, start: float | None, quick: bool) -> Candidate | None:
        if space_key(space) in self._tried:
            return None
        self._tried.add(space_key(space))
        folds = self._comparison.rules.folds
        check_size([space], folds, self._data.n_columns)
        groups = accumulate(space, self._data, count_bins(folds), self._settings.threads)
        return self._comparison.enter(space, groups, start, quick)

    def _step(self, grading: Grading, start: float | None, quick: bool = False) -> Step | None:
        candidate = self._enter(
            self._settings.space(self._mesher.mesh(grading), self._pilot), start, quick
        )
        return None if candidate is None else Step(grading, candidate)

    def _examine(self, step: Step) -> RefinementIndicators:
        comparison, threads = self._comparison, self._settings.threads
        indicators = examine(step.grading.tiles, step.surface(), self._data, threads)
        # The first mesh sets it for all, so that every loss is on one scale.
        if not self._knows_unevenness:
            comparison.unevenness, self._knows_unevenness = indicators.unevenness, True
        return indicators

    def _within_budget(self, step: Step, marked: Booleans, priority: Floats) -> Booleans:
        most = min(
            self._most,
            max(MAX_DIMENSION_PER_POINT * step.n.max() / self._dimension, SMALL),
        )
        room = int((most - step.mesh.n_triangles) / TRIANGLES_PER_SPLIT)
        marked = marked & (geometry(step.grading.tiles).sizes > self._mesher.min_size)
        if room < min(marked.sum(), LEAST_SPLIT_SHARE * step.mesh.n_triangles):
            return np.zeros_like(marked)
        marked[np.argsort(np.where(marked, -priority, np.inf))[room:]] = False
        return marked

    def _proposals(self, step: Step, only_local: bool) -> list[Grading]:
        found, areas = self._examine(step), geometry(step.grading.tiles).areas
        prior = self._comparison.model.prior
        wanted = prior.expected_edf(found.weights, areas, max(step.penalty, TINY))
        saturation = np.minimum(wanted, found.counts / POINTS_PER_DF) / self._dimension
        local = found.structured() & (found.counts > POINTS_PER_DF * self._dimension)
        priority = found.gain / (found.gain.mean() + TINY)
        priority += SATURATION_WEIGHT * saturation.clip(0, MAX_SATURATION)
        kinds = [local] if only_local else [local, local | (saturation > SATURATED)]
        marks = [self._within_budget(step, marked, priority) for marked in kinds]
        proposals = [step.grading.refined(marked) for marked in marks if marked.any()]
        if only_local:
            return [grading for grading in proposals if len(grading.leaves) < SMALL]
        if proposals and len(proposals[0].leaves) > ALIKE * len(proposals[-1].leaves):
            return proposals[-1:]
        return proposals

    def _grow(self, step: Step, only_local: bool) -> list[Step]:
        """The best mesh, after the one that it grew from. The others' large matrices go."""
        best, rounds_in_vain = [step], 0
        for _ in range(MAX_ROUNDS):
            if step.candidate.choice.is_exact:
                break
            proposals, parent = self._proposals(step, only_local), step
            steps = [self._step(g, parent.penalty, len(g.leaves) >= SMALL) for g in proposals]
            if not any(steps):
                break
            step = min(filter(None, steps), key=self._loss)
            if self._loss(best[-1]) - self._loss(step) < step.worthwhile_gain:
                # The penalty that it inherited may be all that holds it back.
                step = replace(step, candidate=self._comparison.resume(step.candidate))
            gain = self._loss(best[-1]) - self._loss(step)
            is_full = (
                step.mesh.n_triangles * (1 + LEAST_SPLIT_SHARE * TRIANGLES_PER_SPLIT) > self._most
            )
            self.is_held_back |= is_full and gain > step.worthwhile_gain * FALLING_FAST / WORTHWHILE
            best, rounds_in_vain = ([parent, step], 0) if gain > 0 else (best, rounds_in_vain + 1)
            if rounds_in_vain >= ROUNDS_IN_VAIN or (
                not step.is_small and gain < step.worthwhile_gain
            ):
                break
        return best

    def _climb(self, step: Step, direction: int) -> None:
        """Try degrees away from the pilot for as long as they improve."""
        loss, margin = self._loss(step), 0 if step.is_small else step.worthwhile_gain
        for degree in [d for d in self._degrees[::direction] if (d - self._pilot) * direction > 0]:
            unknowns = unknowns_per_triangle(degree, self._settings.smoothness)
            if step.mesh.n_triangles * unknowns > DEGREE_ALLOWANCE * MAX_UNKNOWNS:
                break
            found = self._enter(
                self._settings.space(step.mesh, degree), step.penalty, not step.is_small
            )
            if found is not None and self._comparison.loss(found.choice) <= loss - margin:
                loss = self._comparison.loss(found.choice)
            # Odd and even degrees have different energies, so a small mesh tries both.
            elif not step.is_small or (degree - self._pilot) % 2 == 0:
                break

    def _try_direct_sums(self, steps: list[Step]) -> None:
        """On meshes coarse enough for them to compete."""
        meshes = [Mesh.octahedron(0), Mesh.icosahedron(0), Mesh.octahedron(1)]
        is_local = steps and geometry(steps[-1].mesh).sizes.min() < COARSE_MIN_SIZE
        if self._settings.domain is not None or is_local:
            meshes = [step.mesh for step in steps]
        for mesh in meshes:
            start = None
            for space in self._settings.spaces(mesh):
                found = self._enter(space, start, quick=False)
                informative = space.degree > STIFF_DEGREE
                start = float(found.choice.penalty[0]) if found and informative else None

    def run(self) -> None:
        # A broad refinement can win an early round and hide a lone feature, which local ones
        # alone would resolve with far less noise. So that path is followed too.
        first = self._step(self._mesher.start(self._data), None)
        paths = [self._grow(first, only_local) for only_local in (True, False)] if first else []
        steps = min(paths, key=lambda path: self._loss(path[-1]), default=[])
        if steps and steps[-1].candidate.choice.is_exact:
            return
        for step in steps:
            # More freedom is of no use to a large mesh that has about as much as there are points.
            has_room = self._dimension * step.mesh.n_triangles < step.n.min()
            if step.is_small or (step is steps[-1] and has_room):
                self._climb(step, 1)
            if step.is_small:
                self._climb(step, -1)
        best = self._comparison.best
        if best is None or not best.choice.edf.mean() >= COARSE_EDF:
            self._try_direct_sums(steps)
        if self._comparison.best:
            self._comparison.resume(self._comparison.best)
