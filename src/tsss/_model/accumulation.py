"""The one pass over the data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.folds import Folds, count_bins
from .._data.layout import PLAIN, Layout
from .._data.rows import MAX_SUMS, Data, column_groups, refuse_infinite, refuse_outside
from .._util.arrays import VALUES_PER_CALL, Floats
from .._util.forks import fork_guard
from .._util.messages import Advance, no_progress
from ..mesh import geometry
from ..space import SplineSpace, parts_of
from .sums import Groups, Sums, design_length, response_length

# Each call of the core sorts its rows by bin, which pays only with about this many.
MIN_ROWS_PER_CALL = 1 << 15
# The most splits × triangles × (coefficients per triangle)². Each split keeps two such matrices.
MAX_SPLIT_ENTRIES = 1_000_000_000
# A shift needs only be near the values. It is the median of the first of these many evenly spaced
# rows among which one counts, thinned to about the fewest.
SHIFT_SAMPLES = (63, 4095)


class Tally(NamedTuple):
    """The rows that were left out."""

    missing: int
    outside: int
    infinite: int


class WildDraws(NamedTuple):
    """Makes the core read (fit, residual) pairs, and sum the wild bootstrap's replicates."""

    seed: int
    first_row: int
    first_draw: int


def count_sums(
    space: SplineSpace, n_folds: int, n_columns: int, n_groups: int = 1, layout: Layout = PLAIN
) -> int:
    parts = parts_of(space)
    of_terms = design_length(parts, layout) - design_length(parts)
    per_bin = n_groups * (parts.squared.width + of_terms)
    return n_folds * space.mesh.n_triangles * (per_bin + response_length(parts, layout) * n_columns)


def check_sums(
    spaces: list[SplineSpace],
    n_folds: int,
    n_columns: int,
    n_groups: int = 1,
    layout: Layout = PLAIN,
) -> None:
    """Refuse sums that would be past the limit, if those of all the spaces were held at once."""
    if sum(count_sums(space, n_folds, n_columns, n_groups, layout) for space in spaces) > MAX_SUMS:
        terms = f" and {layout.size - 1} covariates and levels" * (layout.size > 1)
        raise ValueError(
            f"{n_folds} folds of {n_columns} responses{terms} on {spaces[0].mesh.n_triangles:,} "
            f"triangles{f' in {len(spaces)} spaces' * (len(spaces) > 1)} are too large for memory: "
            f"the sums' limit is {MAX_SUMS:,} numbers; use fewer folds or degrees, or fit fewer "
            "responses at a time"
        )


def check_size(spaces: list[SplineSpace], folds: Folds | None, n_columns: int) -> None:
    """Refuse what is too large to hold for all these spaces at once."""
    check_sums(spaces, count_bins(folds), n_columns)
    splits, space = len(folds.train) if folds else 0, spaces[-1]
    most = MAX_SPLIT_ENTRIES // (space.mesh.n_triangles * parts_of(space).width ** 2)
    if splits > most:
        raise ValueError(
            f"{splits} splits of cv on {space.mesh.n_triangles:,} triangles at degree "
            f"{space.degree} are too large for memory: the limit is {most}; use fewer, or "
            'criterion="gcv"'
        )


def typical_values(space: SplineSpace, data: Data) -> tuple[Floats, Floats]:
    """A shift and an origin: medians over a few of the rows that count, but 0 for levels."""
    layout = data.layout
    for stride in (*(max(len(data) // size, 1) for size in SHIFT_SAMPLES), 1):
        sample = data[::stride]
        sample = sample[sample.used()]
        rows = np.flatnonzero(geometry(space.mesh).find(sample.points, 1) >= 0)
        if len(rows):
            sample = sample[rows[:: len(rows) // (SHIFT_SAMPLES[0] + 1) + 1]]
            both = np.column_stack([sample.values, np.zeros(len(sample)), *sample.encoded(layout)])
            shift, origin = np.split(np.sort(both, axis=0)[len(sample) // 2], [data.n_columns])
            return shift, origin * [level is None for _, level in layout.keys]
    return np.zeros(data.n_columns), np.zeros(layout.size)


def empty_statistics(
    space: SplineSpace,
    shift: Floats,
    n_folds: int = 1,
    layout: Layout = PLAIN,
    origin: Floats | None = None,
) -> Sums:
    """For as many columns as `shift` has."""
    parts, bins = parts_of(space), n_folds * space.mesh.n_triangles
    return Sums(
        np.zeros((bins, design_length(parts, layout))),
        np.zeros((bins, response_length(parts, layout), len(shift))),
        shift,
        np.arange(len(shift)),
        n_folds,
        layout=layout,
        origin=np.zeros(layout.size) if origin is None else origin,
    )


def add_rows(
    space: SplineSpace, data: Data, sums: Sums, threads: int, wild: WildDraws | None = None
) -> Tally:
    """Add to the sums in place. Only those without terms take `wild` draws."""
    fork_guard.pause()
    parts, layout, bins = parts_of(space), sums.layout, (sums.n_folds, space.mesh.n_triangles)
    common = (
        geometry(space.mesh).locator,
        data.points.array,
        data.points.radius,
        data.values,
        data.weights,
        data.labels if sums.n_folds > 1 else None,
        sums.shift,
        parts.degree,
        parts.count,
        sums.design.reshape(*bins, -1),
        sums.response.reshape(*bins, *sums.response.shape[1:]),
    )
    if layout.size == 1:
        return Tally(*_core.accumulate(*common, wild, threads))
    columns = [column[:, None] for column in data.encoded(layout)]
    terms = columns, sums.origin, layout.slots, layout.n_maps
    return Tally(*_core.accumulate_terms(*common, *terms, threads))


def rows_per_call(width: int) -> int:
    """For rows of so many numbers."""
    return max(VALUES_PER_CALL // width, MIN_ROWS_PER_CALL)


def checked(sums: Sums, tallies: list[Tally], data: Data) -> Sums:
    """The sums of all those rows, with the counts of the ones left out."""
    missing, outside, infinite = (
        sum(counts) for counts in zip(Tally(0, 0, 0), *tallies, strict=True)
    )
    if infinite:
        refuse_infinite(data.values)
    if not (np.isfinite(sums.squares).all() and np.isfinite(sums.pairs).all()):
        names = "y, a column" if sums.layout.size > 1 else "y"
        raise ValueError(
            f"{names} or sample_weight is so large that its squares overflow; rescale it"
        )
    if data.shares is not None and len(used := data.used()):
        sums.counts[:] *= data.shares[used].mean()
    return replace(sums, missing=missing, outside=outside)


def refuse_outside_mesh(space: SplineSpace, data: Data) -> None:
    used = data.used()
    refuse_outside(used[geometry(space.mesh).find(data.points)[used] < 0], "mesh")


def accumulate(
    space: SplineSpace, data: Data, n_folds: int, threads: int, advance: Advance = no_progress
) -> Groups:
    """The sums of each group of columns, and the rows that it leaves out."""
    patterns, layout, groups = column_groups(data.values), data.layout, []
    check_sums([space], n_folds, data.n_columns, len(patterns), layout)
    for columns in patterns:
        rows = data if len(patterns) == 1 else replace(data, values=data.values[:, columns])
        shift, origin = typical_values(space, rows)
        sums, tallies = empty_statistics(space, shift, n_folds, layout, origin), []
        for block in rows.blocks(rows_per_call(len(columns) + layout.size - 1)):
            tallies.append(add_rows(space, block, sums, threads))
            advance(len(block))
        groups.append(replace(checked(sums, tallies, data), columns=columns))
    return groups
