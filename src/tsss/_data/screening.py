"""Signs of a mistake that only the data as a whole can show. Those of chunks add."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._geometry.points import check_radii, warn_if_radians
from .._util.arrays import Floats, first_row
from .._util.messages import warn
from .columns import Factor
from .rows import Data

# With either sign, these are what files commonly hold for a missing value.
FILL_VALUES = np.array(
    [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768]
)
# So is anything this large, such as netCDF's default of 9.97e36.
HUGE_FILL_VALUE = 1e19
# A fill value that has been through float32 is this near its decimal, relatively.
FILL_ROUNDING = 1e-6
# It stands apart if the other values are further from it than this many times their own range.
APART = 2
# This many evenly spaced rows show the range of the angles well enough.
ANGLE_SAMPLE = 1000
LONGITUDE = "the longitude"


def _looks_like_fill(value: float) -> bool:
    usual = (np.abs(abs(value) / FILL_VALUES - 1) < FILL_ROUNDING).any()
    return bool(usual or HUGE_FILL_VALUE <= abs(value) < np.inf)


def _extremes(values: Floats) -> list[float]:
    """The least and the greatest finite value, if there is one."""
    ends = [float(f.reduce(values, axis=None)) for f in (np.fmin, np.fmax) if values.size]
    return ends if np.isfinite(ends).all() else _extremes(values[np.isfinite(values)])


@dataclass(frozen=True)
class Extremes:
    """Of a column.

    Attributes
    ----------
    suspects : dict
        For each extreme that looks like a fill value: its count, and its first row.
    others : list of float
        The least and the greatest of the other values, if there are any.
    """

    suspects: dict[float, tuple[int, int]] = field(default_factory=dict)
    others: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, values: Floats, start: int, ends: Sequence[float] = ()) -> "Extremes":
        """Of the rows from `start` on. The `ends` spare a pass, if they are known."""
        ends, suspects = ends or _extremes(values), {}
        for value in filter(_looks_like_fill, set(ends)):
            places = values == value
            suspects[value] = int(places.sum()), start + first_row(places)
        return cls(
            suspects, _extremes(values[~np.isin(values, list(suspects))]) if suspects else [*ends]
        )

    def __add__(self, later: "Extremes") -> "Extremes":
        suspects = dict(self.suspects)
        for value, (count, row) in later.suspects.items():
            before, row = suspects.get(value, (0, row))
            suspects[value] = before + count, row
        return Extremes(suspects, _extremes(np.array(self.others + later.others)))

    def after(self, rows: int) -> "Extremes":
        return Extremes({v: (n, rows + row) for v, (n, row) in self.suspects.items()}, self.others)

    def fill_values(self, widest: float = np.inf) -> list[float]:
        """The suspects that stand far from all other values, whose range counts up to `widest`."""
        known, found = sorted({*self.suspects, *self.others}), []
        for value in self.suspects.keys() & {*known[:1], *known[-1:]}:
            rest = np.array([other for other in known if other != value])
            if len(rest) and np.abs(rest - value).min() > APART * min(np.ptp(rest), widest) > 0:
                found.append(value)
        return sorted(found)


@dataclass(frozen=True)
class Screening:
    """What is known of some rows.

    Attributes
    ----------
    columns : dict
        The extremes of y, of the longitudes and of each term, by the words that name it.
    angles : (m, 2) array
        A sample of the longitudes and latitudes. It is empty if the points are Cartesian.
    radii : list of float
        The least and the greatest norm of Cartesian points, if there are any.
    """

    columns: dict[str, Extremes] = field(default_factory=dict)
    angles: Floats = field(default_factory=lambda: np.empty((0, 2)))
    radii: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, data: Data, n_rows: int) -> "Screening":
        """`n_rows` counts the rows of all the chunks."""
        points, start = data.points, data.first_row
        columns = {"y": Extremes.of(data.values, start)}
        for name, column in data.named_columns().items():
            if not isinstance(column, Factor):
                columns[f"column {name!r}"] = Extremes.of(column, start)
        if points.is_cartesian:
            return cls(columns, radii=[points.least_radius, points.radius] if len(points) else [])
        columns[LONGITUDE] = Extremes.of(points.array[:, 0], start, points.longitudes)
        stride = n_rows // ANGLE_SAMPLE + 1
        return cls(columns, points.array[-start % stride :: stride].copy())

    def __add__(self, later: "Screening") -> "Screening":
        columns = {
            name: self.columns.get(name, Extremes()) + later.columns.get(name, Extremes())
            for name in self.columns | later.columns
        }
        radii = _extremes(np.array(self.radii + later.radii))
        return Screening(columns, np.vstack([self.angles, later.angles]), radii)

    def in_stream(self, earlier_rows: int) -> "Screening":
        """Without the form of the points, which may change from chunk to chunk."""
        return Screening({name: ends.after(earlier_rows) for name, ends in self.columns.items()})

    def fill_values(self) -> list[tuple[str, float]]:
        """With the column of each. A longitude within a turn is a place like any other."""
        found = [
            (name, value)
            for name, ends in self.columns.items()
            for value in ends.fill_values(180 if name == LONGITUDE else np.inf)
        ]
        return [(name, value) for name, value in found if name != LONGITUDE or abs(value) > 360]

    def warn_of_fill_value(self, name: str, value: float) -> None:
        count, row = self.columns[name].suspects[value]
        remedy = "drop those rows" if name == LONGITUDE else "replace it with NaN"
        warn(
            f"{name} holds the value {value:g} in {count} places, from row {row}, far from all "
            f"others; if that is a fill value, {remedy}"
        )

    def report(self) -> None:
        """Warn of angles in radians and of fill values, and refuse points on several spheres."""
        if self.radii:
            check_radii(self.radii[0], self.radii[1], "X")
        warn_if_radians(*self.angles.T)
        for name, value in self.fill_values():
            self.warn_of_fill_value(name, value)
