"""From data to the statistics of each candidate space."""

from dataclasses import dataclass, replace
from functools import partial

from .._data.folds import Folds, count_bins, deal
from .._data.rows import Data
from .._data.sketch import SiteSketch
from .._data.sources import Source
from .._model.accumulation import accumulate, check_size, refuse_outside_mesh
from .._model.sums import Groups, count_columns, merge
from .._posterior.posterior import Posterior
from .._select.settings import Settings
from .._solve import PARTS
from .._util.arrays import Integers
from .._util.memory import total_memory
from .._util.messages import progress_bar
from ..mesh import geometry
from ..space import MAX_BLOCK_ENTRIES, SplineSpace, block_entries, most_triangles

# A fit in parts, with its standard errors, takes about this for each entry of its blocks.
BYTES_PER_ENTRY = 50


@dataclass(frozen=True)
class TrainingStatistics:
    """All that a fit needs of the data. Those of chunks add.

    Attributes
    ----------
    groups : list
        For each of the spaces, its statistics.
    rows : int
        How many rows were read, valid or not.
    flat : bool
        Whether y had one axis.
    sketch : SiteSketch or None
        Of the rows that were read with one.
    had_repeats : bool
        Whether an earlier fit found sites whose rows are not independent.
    """

    spaces: list[SplineSpace]
    groups: list[Groups]
    folds: Folds | None
    rows: int
    flat: bool
    sketch: SiteSketch | None = None
    had_repeats: bool = False

    @classmethod
    def of_fit(cls, fitted: Posterior) -> "TrainingStatistics":
        """What is left of the data once only the chosen space is kept."""
        first = fitted.groups[0]
        rows = first.count + first.missing + first.outside
        return cls(
            [fitted.space], [fitted.groups], None, rows, fitted.flat, None, fitted.had_repeats
        )

    def _layout(self) -> tuple[object, ...]:
        spaces = [(s.degree, s.smoothness, s.homogeneous) for s in self.spaces]
        return (
            spaces,
            self.groups[0][0].layout.terms,
            self.folds and (self.folds.n_bins, self.folds.dealt),
        )

    def _shape_of_y(self) -> str:
        return "(n,)" if self.flat else f"(n, {count_columns(self.groups[0])})"

    def extended(self, other: "TrainingStatistics") -> "TrainingStatistics":
        """With another chunk of a stream, if that was summed alike."""
        if other._shape_of_y() != self._shape_of_y():
            raise ValueError(
                f"y has shape {other._shape_of_y()}, but the earlier data had {self._shape_of_y()}"
            )
        same_mesh = geometry(self.spaces[0].mesh).equals(geometry(other.spaces[0].mesh))
        if not same_mesh or self._layout() != other._layout():
            raise ValueError(
                "the earlier data were summed for another mesh, degree or folds, or for other "
                "terms, and a loaded model keeps only the space that it chose; set them to match, "
                "or start a new model"
            )
        return self + other

    def holds(self, space: SplineSpace) -> bool:
        return any(
            (s.degree, s.homogeneous) == (space.degree, space.homogeneous) for s in self.spaces
        )

    def __add__(self, other: "TrainingStatistics") -> "TrainingStatistics":
        groups = [merge(a, b) for a, b in zip(self.groups, other.groups, strict=True)]
        mine, theirs = self.sketch, other.sketch
        sketch = mine + theirs if mine and theirs else mine or theirs
        return replace(self, groups=groups, rows=self.rows + other.rows, sketch=sketch)


def count_strays(groups: Groups, strays: Integers) -> Groups:
    return [replace(sums, outside=sums.outside + int(strays[sums.columns[0]])) for sums in groups]


def require_data(groups: Groups, flat: bool) -> None:
    for sums in groups:
        if sums.count == 0:
            where = "" if flat else f" in column {sums.columns[0]} of y"
            lack = "rows lack a value or a column" if sums.layout.terms else "values are missing"
            raise ValueError(
                f"there is no valid data{where}: {sums.missing} {lack}, {sums.outside} "
                "lie outside the mesh or domain, and any others have zero weight"
            )


def check_memory(space: SplineSpace, solver: str, maps: int = 1) -> None:
    """Refuse a space that only a solve in parts could hold, unless that is on hand and fits."""
    entries, memory = maps**2 * block_entries(space), total_memory()
    if entries <= MAX_BLOCK_ENTRIES:
        return
    size = f"{space.mesh.n_triangles:,} triangles at degree {space.degree}"
    size += f", with {maps - 1} varying terms," * (maps > 1)
    if solver not in ("auto", PARTS):
        most = most_triangles(space.degree, space.homogeneous) // maps**2
        raise ValueError(
            f'{size} are too large for solver="{solver}": its limit is {most:,}; use "auto"'
        )
    if BYTES_PER_ENTRY * entries > memory:
        raise ValueError(
            f"{size} need about {BYTES_PER_ENTRY * entries / 1e9:.0f} GB, and the limit of this "
            f"machine's memory is {memory / 1e9:.0f} GB; use a coarser mesh or a lower degree"
        )


def _read_chunk(
    settings: Settings,
    spaces: list[SplineSpace],
    folds: Folds | None,
    earlier: int,
    data: Data,
    threads: int,
) -> TrainingStatistics:
    """One pass for each space. The spaces and folds are left out, as they need not travel back."""
    data = deal(replace(data, first_row=earlier + data.first_row), folds, settings.seed)
    statistics = []
    with progress_bar(settings.progress, "reading", "points", len(spaces) * len(data)) as advance:
        for space in spaces:
            groups = accumulate(space, data.less_offset(), count_bins(folds), threads, advance)
            if settings.outside == "raise" and any(group.outside for group in groups):
                refuse_outside_mesh(space, data)
            statistics.append(groups)
    sketch = SiteSketch.of(data, spaces[0].mesh) if settings.sketches else None
    return TrainingStatistics([], statistics, None, len(data), data.flat, sketch)


def read(
    settings: Settings,
    spaces: list[SplineSpace],
    source: Source,
    folds: Folds | None,
    earlier: int = 0,
) -> TrainingStatistics:
    """Sum the source in each space. `earlier` counts the rows that came before it in a stream."""
    check_memory(spaces[-1], settings.model.solver, 1 + len(settings.terms.varying))
    check_size(spaces, folds, source.n_columns)
    settings = replace(settings, progress=settings.progress and not source.is_lazy)
    statistics = source.total(partial(_read_chunk, settings, spaces, folds, earlier))
    return replace(statistics, spaces=spaces, folds=folds)
