"""A fit on its way: what is settled so far, and the data that it will be solved on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._data.folds import Folds
from .._data.rows import MAX_SUMS, Data
from .._data.sources import Source
from .._model.accumulation import check_size, count_sums
from .._model.sums import Groups, Sums
from .._posterior.posterior import Posterior
from .._select.penalty.comparison import SpaceComparison
from .._select.settings import Settings, pilot_degree
from .._util.arrays import Floats, Integers
from ..mesh import Mesh, geometry
from ..space import SplineSpace
from .reading import TrainingStatistics, count_strays, read, require_data


class Result(NamedTuple):
    """A fit, and any sums that a stream could go on from."""

    posterior: Posterior
    statistics: TrainingStatistics | None


def pilot_space(spaces: list[SplineSpace]) -> SplineSpace:
    degree = pilot_degree([space.degree for space in spaces], spaces[0].smoothness)
    return next(space for space in spaces if space.degree == degree)


def _kind(space: SplineSpace) -> tuple[int, bool]:
    return space.degree, space.homogeneous


@dataclass(frozen=True)
class Plan:
    """Each selector takes one, and gives it back with less left open in its settings.

    Attributes
    ----------
    source : Source or None
        A stream has none.
    statistics : TrainingStatistics or None
        The sums on the settings' mesh, once they are made.
    penalty : (columns,) array or None
        Set by a selector that gives each column its own.
    comparison : SpaceComparison or None
        Set by a search that has already solved for its winner.
    guess : function or None
        From sums to each map's penalty, where a search starts.
    start : Posterior or None
        A fit in another space, from which Newton's steps start.
    noise : float
        A variance that the working values are known to show.
    signs : (rows,) array or float
        Those of the column by which the values were divided.
    is_rough : bool
        Whether the fit only starts another, and needs neither the best penalties nor errors.
    finish : function
        Records in the fit how it was chosen, and warns of what could not be.
    fallback : function or None
        The next best plan, if rounding defeats this one's solve.
    """

    settings: Settings
    source: Source | None
    folds: Folds | None = None
    statistics: TrainingStatistics | None = None
    penalty: Floats | None = None
    comparison: SpaceComparison | None = None
    guess: Callable[[Sums], Floats] | None = None
    start: Posterior | None = None
    noise: float = 0.0
    signs: Floats | float = 1.0
    is_rough: bool = False
    finish: Callable[[Posterior], Posterior] = replace
    fallback: Callable[[], "Plan"] | None = None

    @property
    def rows(self) -> Source:
        assert self.source is not None
        return self.source

    @property
    def strays(self) -> Integers | None:
        """How many values of each column lie outside the domain, once the rows were read."""
        inspection = self.source.inspection if self.source is not None else None
        return inspection.strays if inspection else None

    def changed(self, **settings: Any) -> "Plan":
        return replace(self, settings=replace(self.settings, **settings))

    def with_rows(self, data: Data) -> "Plan":
        return replace(self, source=self.rows.holding(data), statistics=None)

    def in_memory(self) -> "Plan":
        """With all the rows held, which must fit."""
        return replace(self, source=self.rows.holding(self.rows.sample()))

    def sample_in_mesh(self) -> Data:
        """Rows in memory, with no weight outside a given mesh."""
        data, mesh = self.rows.sample(), self.settings.mesh
        if mesh is None or (inside := geometry(mesh).find(data.points) >= 0).all():
            return data
        return data.with_values(data.values, data.row_weights * inside)

    def require_data(self, groups: Groups, flat: bool) -> None:
        require_data(groups if self.strays is None else count_strays(groups, self.strays), flat)

    def summed(self) -> "Plan":
        """In all its spaces. With too many responses for that, in the one that is needed first."""
        if self.statistics is not None:
            return self
        assert self.settings.mesh is not None
        spaces, k = self.settings.spaces(self.settings.mesh), self.rows.n_columns
        if not self.folds and sum(count_sums(space, 1, k) for space in spaces) > MAX_SUMS:
            for space in spaces:
                check_size([space], None, k)
            spaces = [pilot_space(spaces) if self.settings.learns else spaces[0]]
        return replace(self, statistics=read(self.settings, spaces, self.rows, self.folds))

    def candidates(self) -> Iterator[tuple[SplineSpace, Groups]]:
        """Each space that the settings allow, by rising degree, with its sums."""
        settings, statistics = self.settings, self.statistics
        assert settings.mesh is not None and statistics is not None
        pairs = zip(statistics.spaces, statistics.groups, strict=True)
        known = {_kind(space): (space, groups) for space, groups in pairs}
        for space in settings.spaces(settings.mesh):
            if _kind(space) in known:
                yield known[_kind(space)]
            elif self.source is not None:
                yield space, read(settings, [space], self.source, self.folds).groups[0]

    def overview(self, data: Data | None = None) -> Groups:
        """Sums from one cheap pass, which finds bad data before a search meets them."""
        settings = replace(self.settings, learns=False, checks_repeats=False, progress=False)
        space = SplineSpace(settings.mesh or Mesh.octahedron(), 1, 0)
        source = self.rows if data is None else self.rows.holding(data)
        statistics = read(settings, [space], source, None)
        self.require_data(statistics.groups[0], statistics.flat)
        return statistics.groups[0]


Fit = Callable[[Plan], Result]
