"""Chooses the mesh, when none is given.

From a coarse start, each round proposes two refinements: where the residuals show structure,
and wherever the mesh is too coarse to carry what the penalty lets through. The criterion picks
between them and says when to stop. Then it picks the degree.
"""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Booleans, Floats
from .coordinates import Points
from .criteria import SCORE_TOLERANCE, Curve
from .data import Data
from .domain.carving import carve, wet
from .domain.water import Region, Water
from .fitted import Fitted
from .folds import Folds, assign_folds
from .grading import Grading
from .indicators import Evidence, examine
from .mesh import Mesh
from .moments import accumulate
from .runtime import progress_bar, serial_blas
from .selection import Choice
from .settings import AUTO_DEGREES, Settings
from .space import SplineSpace
from .spline import Spline
from .training import Contest, count_strays, require_data, within_domain

# The degree, for each smoothness, with which meshes are compared. Even degrees hold constants.
PILOT_DEGREE = {0: 4, 1: 4, 2: 6}
# The search stays within this many unknowns, which take about a second to factorise.
MAX_UNKNOWNS = 160_000
# Tiles are at least this large, in radians: about 60 m on the Earth.
MIN_SIZE = 1e-5
MAX_ROUNDS = 30
# At the start no tile holds more than this share of the sites, and a domain has this many tiles.
START_SHARE = 0.2
START_TILES = 30
START_SAMPLE = 2000
# A tile is saturated if a thin plate would use more than this share of its degrees of freedom.
SATURATED = 0.35
# Up to this many tiles, rounds are cheap: a second round in vain is allowed, as a small feature
# can take two to appear, and every proposal gets a full search for its penalty. Larger meshes
# inherit their penalty, which is searched only before one is given up or wins.
SMALL = 1500
# Beyond that, a round must lower the prediction error by this share.
WORTHWHILE = 0.004
# Regular coarse meshes compete if the best fit has fewer degrees of freedom than this.
COARSE_EDF = 150
# The mesh is chosen from at most this many columns of y.
MAX_COLUMNS = 8


@dataclass
class Step:
    """A graded mesh, and its best fit at the pilot degree."""

    grading: Grading
    curve: Curve
    choice: Choice

    @property
    def mesh(self) -> Mesh:
        return self.curve.space.mesh


def _freedom(degree: int, smoothness: int) -> float:
    """The dimension of the space, per triangle of a large mesh."""
    conditions = sum(degree + 1 - order for order in range(smoothness + 1))
    at_vertex = (smoothness + 1) * (smoothness + 2) / 2
    return max((degree + 1) * (degree + 2) / 2 - 1.5 * conditions + at_vertex / 2, 0.5)


def _unknowns(degree: int, smoothness: int) -> float:
    """Per triangle of a large mesh."""
    return degree**2 / 2 - 2 * (smoothness > 0 and degree > 2)


class MeshSearch:
    def __init__(
        self,
        settings: Settings,
        data: Data,
        folds: Folds | None,
        region: Region | None,
        contest: Contest,
    ) -> None:
        self._settings, self._data, self._folds = settings, data, folds
        self._region, self._contest = region, contest
        self._degrees = settings.degrees or AUTO_DEGREES[settings.smoothness]
        self._pilot = min(
            self._degrees, key=lambda d: abs(d - PILOT_DEGREE[settings.smoothness] - 0.1)
        )
        self._loss = contest.loss
        self._water: Water | None = None
        self._water_size = np.inf
        self._tried: set[tuple[Mesh, int, bool]] = set()

    def _water_for(self, region: Region, size: float) -> Water:
        if self._water is None or (size < self._water_size / 2 and self._water.grain > size / 3):
            self._water, self._water_size = region.water(size), size
        return self._water

    def _start(self) -> Grading:
        """A mesh that spreads the sites, however small their patch, over several tiles."""
        grading, used = Grading.icosahedron(), self._data.used()
        sample = self._data.points[used[:: len(used) // START_SAMPLE + 1]].unit_vectors()
        sites = Points(np.unique(sample.round(6), axis=0))
        for _ in range(MAX_ROUNDS):
            tiles = grading.tiles
            counts = np.bincount(tiles._find(sites, 1), minlength=tiles.n_triangles)
            marked = counts > max(START_SHARE * len(sites), 8)
            if self._region is not None:
                size = np.sqrt(4 * self._region.area / START_TILES)
                shore = self._water_for(self._region, size / 2).shore
                marked |= (tiles._sizes > size) & wet(tiles, self._region, shore)
            marked &= tiles._sizes > MIN_SIZE
            if not marked.any():
                break
            grading = grading.refined(marked)
        return grading

    def _mesh(self, grading: Grading) -> Mesh:
        mesh, leaf = grading.conforming()
        if self._region is None:
            return mesh
        scale = grading.tiles._sizes[leaf]
        inside = self._region.contains(Points(mesh._centres))
        water = self._water_for(
            self._region, float(np.median(scale[inside] if inside.any() else scale))
        )
        keep = wet(mesh, self._region, water.shore)
        return carve(mesh.subset(keep), self._region, water, scale[keep], self._settings.threads)

    def _enter(
        self, space: SplineSpace, start: float | None, quick: bool = False
    ) -> tuple[Curve, Choice] | None:
        key = space.mesh, space.degree, space.homogeneous
        if key in self._tried:
            return None
        self._tried.add(key)
        bins = self._folds.n_bins if self._folds else 1
        groups = accumulate(space, self._data, bins, self._settings.threads)
        return self._contest.enter(space, groups, start, quick)

    def _step(self, grading: Grading, start: float | None, quick: bool = False) -> Step | None:
        s = self._settings
        space = SplineSpace(
            self._mesh(grading), self._pilot, s.smoothness, s.homogeneous is not False
        )
        entry = self._enter(space, start, quick)
        return entry and Step(grading, *entry)

    def _spline(self, step: Step) -> Spline:
        problems, space = step.curve.problems, step.curve.space
        pieces = np.empty((space.mesh.n_triangles, space._parts.width, len(step.curve.n)))
        offset = np.empty((space.mesh.n_triangles, len(step.curve.n)))
        penalty = float(step.choice.penalty[0])
        solutions = step.curve.solutions.get(penalty) or [
            problem.solver.factor(penalty).solve(problem.rhs, SCORE_TOLERANCE)
            for problem in problems
        ]
        for problem, x in zip(problems, solutions, strict=True):
            pieces[..., problem.sums.columns] = space._basis.coefficients(x)
            offset[:, problem.sums.columns] = problem.offset
        return Spline._from_pieces(space, pieces, offset, False)

    def _within_budget(self, step: Step, marked: Booleans, priority: Floats) -> Booleans:
        smoothness, points = self._settings.smoothness, step.curve.n.max()
        # More than two degrees of freedom a point only cost time.
        most = min(
            MAX_UNKNOWNS / _unknowns(self._pilot, smoothness),
            max(2 * points / _freedom(self._pilot, smoothness), SMALL),
        )
        # A split adds three triangles, and about one more to keep the mesh conforming.
        room = int((most - step.mesh.n_triangles) / 4)
        marked = marked & (step.grading.tiles._sizes > MIN_SIZE)
        if room < min(marked.sum(), 0.15 * step.mesh.n_triangles):
            return np.zeros_like(marked)
        marked[np.argsort(np.where(marked, -priority, np.inf))[room:]] = False
        return marked

    def _proposals(self, step: Step, evidence: Evidence) -> list[Booleans]:
        penalty = max(float(step.choice.penalty[0]), 1e-300)
        thin_plate = np.sqrt(evidence.weights * step.grading.tiles._areas) / (8 * np.sqrt(penalty))
        freedom = _freedom(self._pilot, self._settings.smoothness)
        saturation = np.minimum(thin_plate, evidence.counts / 2) / freedom
        local = evidence.structured() & (evidence.counts > 2 * freedom)
        broad = local | (saturation > SATURATED)
        gain = evidence.gain / (evidence.gain.mean() + 1e-300)
        local, broad = (
            self._within_budget(step, m, gain + 0.01 * saturation.clip(0, 10))
            for m in (local, broad)
        )
        return [local, broad]

    def _grow(self, step: Step, only_local: bool) -> list[Step]:
        """The best mesh, after the one that it grew from."""
        path, best = [step], 0
        for _ in range(MAX_ROUNDS):
            if step.choice.is_exact:
                break
            n = step.curve.n.sum()
            evidence = examine(
                step.grading.tiles, self._spline(step), self._data, self._settings.threads
            )
            if self._contest.unevenness is None:
                self._contest.unevenness = evidence.unevenness
            start, marks = float(step.choice.penalty[0]), self._proposals(step, evidence)
            proposals = [step.grading.refined(m) for m in marks[: 2 - only_local] if m.any()]
            if only_local and proposals and len(proposals[0].leaves) >= SMALL:
                break
            if proposals and len(proposals[0].leaves) > 0.8 * len(proposals[-1].leaves):
                proposals = proposals[-1:]
            steps = [self._step(g, start, quick=len(g.leaves) >= SMALL) for g in proposals]
            if not any(steps):
                break
            step = min(filter(None, steps), key=lambda s: self._loss(s.choice))
            if self._loss(path[best].choice) - self._loss(step.choice) < 2 * WORTHWHILE * n:
                # The penalty that it inherited may be all that holds it back.
                step.choice = self._contest.resume(step.curve, step.choice)
            path.append(step)
            gain = self._loss(path[best].choice) - self._loss(step.choice)
            best = len(path) - 1 if gain > 0 else best
            small = step.mesh.n_triangles < SMALL
            if len(path) - best > 2 or (not small and gain < 2 * WORTHWHILE * n):
                break
            del path[: max(best - 1, 0)]  # Their matrices are large.
            best = min(best, 1)
        return path[max(best - 1, 0) : best + 1]

    def _climb(self, step: Step, direction: int) -> None:
        """Try degrees away from the pilot for as long as they improve."""
        s, loss, start = self._settings, self._loss(step.choice), float(step.choice.penalty[0])
        for degree in [d for d in self._degrees[::direction] if (d - self._pilot) * direction > 0]:
            if step.mesh.n_triangles * _unknowns(degree, s.smoothness) > 1.8 * MAX_UNKNOWNS:
                break
            space = SplineSpace(step.mesh, degree, s.smoothness, s.homogeneous is not False)
            margin = 0 if step.mesh.n_triangles < SMALL else 2 * WORTHWHILE * step.curve.n.sum()
            entry = self._enter(space, start, quick=margin > 0)
            if entry is None or self._loss(entry[1]) > loss - margin:
                # Odd and even degrees have different energies, so a small mesh tries both.
                if margin or (degree - self._pilot) % 2 == 0:
                    break
            else:
                loss = self._loss(entry[1])

    def run(self) -> None:
        # A broad refinement can win an early round and hide a lone feature, which local ones
        # alone would resolve with far less noise. So that path is followed too.
        first = self._step(self._start(), None)
        paths = [self._grow(first, only_local) for only_local in (True, False)] if first else []
        steps = min(paths, key=lambda path: self._loss(path[-1].choice), default=[])
        if steps and steps[-1].choice.is_exact:
            return
        for step in steps:
            small = step.mesh.n_triangles < SMALL
            # More freedom is of no use to a large mesh that has about as much as there are points.
            freedom = _freedom(self._pilot, self._settings.smoothness) * step.mesh.n_triangles
            if small or (step is steps[-1] and freedom < step.curve.n.min()):
                self._climb(step, 1)
            if small:
                self._climb(step, -1)
        best = self._contest.best
        if best is None or not best[1].edf.mean() >= COARSE_EDF:
            for mesh in self._coarse_meshes(steps):
                start = None
                for space in self._settings.spaces(mesh):
                    entry = self._enter(space, start)
                    start = float(entry[1].penalty[0]) if entry and space.degree > 3 else None
        if self._contest.best:
            self._contest.resume(*self._contest.best)

    def _coarse_meshes(self, steps: list[Step]) -> list[Mesh]:
        """Meshes on which direct sums can compete."""
        if self._region is not None or (steps and steps[-1].mesh._sizes.min() < 0.05):
            return [step.mesh for step in steps]
        return [Mesh.octahedron(0), Mesh.icosahedron(0), Mesh.octahedron(1)]


def fit_automatically(settings: Settings, data: Data) -> Fitted:
    folds, k = None, data.values.shape[1]
    region = settings.domain._region if settings.domain else None
    data, strays = within_domain(settings, data)
    # One cheap pass finds bad data before the search meets them.
    survey = accumulate(SplineSpace(Mesh.octahedron(), 1, 0), data, 1, settings.threads)
    require_data(count_strays(survey, strays), data.flat)
    settings = settings.for_count(min(sums.count for sums in survey))
    if settings.uses_folds:
        data, folds = assign_folds(settings.cv, data, settings.seed)
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        in_one_go = k == 1 or (k <= MAX_COLUMNS and not settings.per_column)
        columns = np.unique(np.linspace(0, k - 1, MAX_COLUMNS).round().astype(int))
        sample = data if k <= MAX_COLUMNS else replace(data, values=data.values[:, columns])
        shared = settings if in_one_go else replace(settings, per_column=False)
        contest = Contest(shared, folds, advance)
        MeshSearch(shared, sample, folds, region, contest).run()
        if not in_one_go and contest.best:
            space, start = contest.best[0].space, float(contest.best[1].penalty[0])
            contest = Contest(settings, folds, advance)
            contest.enter(
                space,
                accumulate(space, data, folds.n_bins if folds else 1, settings.threads),
                start,
            )
        fitted = contest.finish(data.flat, chose_mesh=True)
    return replace(fitted, groups=count_strays(fitted.groups, strays))
