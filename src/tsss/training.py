"""From data to sums, and from sums to a fit, on a given mesh."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Floats, Integers
from .criteria import Curve
from .data import Data
from .fitted import Fitted, Statistics, solve_all
from .folds import Folds, assign_folds
from .mesh import Mesh
from .moments import Sums, accumulate, merge
from .problem import Problem
from .runtime import progress_bar, serial_blas, warn
from .selection import Choice, choose_penalty, combine, empty_table
from .settings import Settings
from .solve import SolveError
from .space import SplineSpace

# The scores of two spaces differ by chance, by about the root of their degrees of freedom, so the
# best of many is too often an overfitted one. Each is handicapped by this multiple of that root.
HANDICAP = 3.0


@dataclass(frozen=True)
class Digest:
    """All that a fit needs of the data: the sums in each candidate space."""

    spaces: list[SplineSpace]
    sums: list[list[Sums]]
    folds: Folds | None
    rows: int
    flat: bool

    @property
    def n_columns(self) -> int:
        return sum(len(group.columns) for group in self.sums[0])

    @classmethod
    def of_fit(cls, fitted: Fitted) -> "Digest":
        """What is left of the data once only the chosen space is kept."""
        first = fitted.groups[0]
        rows = first.count + first.missing + first.outside
        return cls([fitted.space], [fitted.groups], None, rows, fitted.spline._flat)

    def _layout(self) -> tuple[object, ...]:
        spaces = [(s.degree, s.smoothness, s.homogeneous) for s in self.spaces]
        return spaces, self.folds and (self.folds.n_bins, self.folds.random)

    def extended(self, other: "Digest") -> "Digest":
        """With another chunk of a stream, if that was summed alike."""
        if (other.n_columns, other.flat) != (self.n_columns, self.flat):
            shapes = ["(n,)" if d.flat else f"(n, {d.n_columns})" for d in (other, self)]
            raise ValueError(f"y has shape {shapes[0]}, but the earlier data had {shapes[1]}")
        a, b = self.spaces[0].mesh, other.spaces[0].mesh
        same_mesh = a is b or (
            np.array_equal(a.triangles, b.triangles) and np.array_equal(a.vertices, b.vertices)
        )
        if not same_mesh or self._layout() != other._layout():
            raise ValueError(
                "the earlier data were summed for another mesh, degree or folds, and a "
                "loaded model "
                "keeps only those it chose; set them to match, or start a new model"
            )
        return self + other

    def __add__(self, other: "Digest") -> "Digest":
        sums = [merge(a, b) for a, b in zip(self.sums, other.sums, strict=True)]
        return replace(self, sums=sums, rows=self.rows + other.rows)


def within_domain(settings: Settings, data: Data) -> tuple[Data, Integers]:
    """The data with no weight outside the domain, and how many values of each column lie there."""
    if settings.domain is None:
        return data, np.zeros(data.values.shape[1], dtype=int)
    inside, used = settings.domain._region.contains(data.points), data.used()
    strays = used[~inside[used]]
    if len(strays):
        if settings.outside == "raise":
            refuse_outside(strays, "domain")
        weights = 1.0 if data.weights is None else data.weights
        data = replace(data, weights=inside[:, None] * weights)
    return data, np.count_nonzero(~np.isnan(data.values[strays]), axis=0)


def count_strays(groups: list[Sums], strays: Integers) -> list[Sums]:
    return [replace(sums, outside=sums.outside + int(strays[sums.columns[0]])) for sums in groups]


def digest_data(
    settings: Settings, spaces: list[SplineSpace], data: Data, first_row: int = 0
) -> Digest:
    """Read the data, once for each candidate space. `first_row` is their place in a stream."""
    (data, strays), folds, sums = within_domain(settings, data), None, []
    if settings.uses_folds:
        data, folds = assign_folds(settings.cv, data, settings.seed, first_row)
    with progress_bar(settings.progress, "reading", "points", len(spaces) * len(data)) as advance:
        for space in spaces:
            groups = accumulate(
                space, data, folds.n_bins if folds else 1, settings.threads, advance
            )
            if settings.outside == "raise" and any(group.outside for group in groups):
                used = data.used()
                refuse_outside(used[space.mesh._find(data.points)[used] < 0], "mesh")
            sums.append(count_strays(groups, strays))
    return Digest(spaces, sums, folds, len(data), data.flat)


def refuse_outside(rows: Integers, region: str) -> None:
    raise ValueError(
        f"{len(rows)} training points lie outside the {region}, the first in row {rows[0]}; pass "
        f'outside="ignore" to leave them out, or use a {region} that holds them'
    )


def require_data(groups: list[Sums], flat: bool) -> None:
    for sums in groups:
        if sums.count == 0:
            where = "" if flat else f" in column {sums.columns[0]} of y"
            raise ValueError(
                f"there is no valid data{where}: {sums.missing} values are missing, {sums.outside} "
                "lie outside the mesh or domain, and any others have zero weight"
            )


class Contest:
    """Tries spaces one after another, and keeps the best."""

    def __init__(
        self, settings: Settings, folds: Folds | None, advance: Callable[[int], object]
    ) -> None:
        self._settings, self._folds, self._advance = settings, folds, advance
        self._choices: dict[tuple[Mesh, int, bool], Choice] = {}
        self._failure: SolveError | None = None
        self.best: tuple[Curve, Choice] | None = None
        # The noise's root mean square variance over its mean variance: chance grows with it.
        self.unevenness: float | None = None

    def loss(self, choice: Choice) -> float:
        return choice.deviance + HANDICAP * (self.unevenness or 1) * np.sqrt(np.nansum(choice.edf))

    def enter(
        self,
        space: SplineSpace,
        groups: list[Sums],
        start: float | None = None,
        quick: bool = False,
    ) -> tuple[Curve, Choice] | None:
        """Choose the space's penalty from `start`, or if `quick` try only that one.

        A space that cannot be solved drops out.
        """
        s = self._settings
        curve = Curve(
            space._fresh(), groups, s.criterion, self._folds, s.center, s.threads, self._advance
        )
        try:
            return curve, self._record(curve, np.array([start]) if quick else s.penalties, start)
        except SolveError as error:
            self._failure = self._failure or error
            return None

    def resume(self, curve: Curve, choice: Choice) -> Choice:
        """Finish the choice for a space, if it had only a quick try."""
        if len(curve.trials) > 1:
            return choice
        return self._record(curve, self._settings.penalties, float(choice.penalty[0]))

    def _record(self, curve: Curve, candidates: Floats | None, start: float | None) -> Choice:
        choice = choose_penalty(curve, candidates, self._settings.per_column, start)
        space = curve.space
        self._choices[space.mesh, space.degree, space.homogeneous] = choice
        if (
            self.best is None
            or self.best[0] is curve
            or self.loss(choice) < self.loss(self.best[1])
        ):
            self.best = curve, choice
        return choice

    def enter_all(self, entries: Iterable[tuple[SplineSpace, list[Sums]]]) -> None:
        """Spaces by rising degree. Degrees that nobody listed stop two past the best."""
        for space, groups in entries:
            if (
                self._settings.degrees is None
                and self.best
                and space.degree > self.best[0].space.degree + 2
            ):
                break
            self.enter(space, groups)

    def finish(self, flat: bool, chose_mesh: bool = False) -> Fitted:
        if self.best is None:
            raise self._failure or SolveError("no space was tried")
        (curve, choice), s = self.best, self._settings
        table = combine(self._choices.values(), choice)
        # A search that chose the mesh has already done what the caution would advise.
        if choice.caution and not (chose_mesh and s.penalties is None):
            warn(choice.caution)
        known = None if self._folds else Statistics(choice.edf, choice.rss)
        fitted = solve_all(
            curve.problems, choice.penalty, s.center, flat, s.criterion, table, known
        )
        return replace(fitted, domain=s.domain)


def train(settings: Settings, digest: Digest) -> Fitted:
    require_data(digest.sums[0], digest.flat)
    if settings.is_fixed and settings.penalties is not None:
        space, penalty = digest.spaces[0]._fresh(), settings.penalties[0]
        table = empty_table(1)
        table[0] = (
            space.mesh.n_triangles,
            space.degree,
            space.homogeneous,
            penalty,
            np.nan,
            np.nan,
            True,
        )
        with serial_blas:
            problems = [
                Problem(space, s, settings.center, settings.threads) for s in digest.sums[0]
            ]
            penalties = np.full(digest.n_columns, penalty)
            return solve_all(problems, penalties, settings.center, digest.flat, None, table)
    with serial_blas, progress_bar(settings.progress, "choosing", "fits") as advance:
        contest = Contest(
            settings.for_count(min(s.count for s in digest.sums[0])), digest.folds, advance
        )
        contest.enter_all(zip(digest.spaces, digest.sums, strict=True))
        return contest.finish(digest.flat)
