"""Signs of a mistake that only the data as a whole can show. Those of chunks add."""

from dataclasses import dataclass, field

import numpy as np

from .._geometry.points import check_radii, warn_if_radians
from .._util.arrays import Floats, first_row
from .._util.messages import warn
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


def _looks_like_fill(value: float) -> bool:
    usual = (np.abs(abs(value) / FILL_VALUES - 1) < FILL_ROUNDING).any()
    return bool(usual or HUGE_FILL_VALUE <= abs(value) < np.inf)


def _extremes(values: Floats) -> list[float]:
    """The least and the greatest finite value, if there is one."""
    ends = [float(f.reduce(values, axis=None)) for f in (np.fmin, np.fmax) if values.size]
    return ends if np.isfinite(ends).all() else _extremes(values[np.isfinite(values)])


@dataclass(frozen=True)
class Screening:
    """What is known of some rows.

    Attributes
    ----------
    suspects : dict
        For each extreme of y that looks like a fill value: its count, and its first row.
    others : list of float
        The least and the greatest of the other values of y, if there are any.
    angles : (m, 2) array
        A sample of the longitudes and latitudes. It is empty if the points are Cartesian.
    radii : list of float
        The least and the greatest norm of Cartesian points, if there are any.
    """

    suspects: dict[float, tuple[int, int]] = field(default_factory=dict)
    others: list[float] = field(default_factory=list)
    angles: Floats = field(default_factory=lambda: np.empty((0, 2)))
    radii: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, data: Data, n_rows: int) -> "Screening":
        """`n_rows` counts the rows of all the chunks."""
        values, points, suspects = data.values, data.points, {}
        ends = _extremes(values)
        for value in filter(_looks_like_fill, set(ends)):
            places = values == value
            suspects[value] = int(places.sum()), data.first_row + first_row(places)
        if suspects:
            ends = _extremes(values[~np.isin(values, list(suspects))])
        if points.is_cartesian:
            radii = [points.least_radius, points.radius] if len(points) else []
            return cls(suspects, ends, radii=radii)
        stride = n_rows // ANGLE_SAMPLE + 1
        return cls(suspects, ends, points.array[-data.first_row % stride :: stride].copy())

    def __add__(self, later: "Screening") -> "Screening":
        suspects = dict(self.suspects)
        for value, (count, row) in later.suspects.items():
            before, row = suspects.get(value, (0, row))
            suspects[value] = before + count, row
        others, radii = (
            _extremes(np.array(a + b))
            for a, b in ((self.others, later.others), (self.radii, later.radii))
        )
        return Screening(suspects, others, np.vstack([self.angles, later.angles]), radii)

    def of_values(self, earlier_rows: int) -> "Screening":
        """As part of a stream: without the points, whose form may change from chunk to chunk."""
        suspects = {value: (n, earlier_rows + row) for value, (n, row) in self.suspects.items()}
        return Screening(suspects, self.others)

    def fill_values(self) -> list[float]:
        """The extremes of y that look like a fill value and stand far from all other values."""
        known, found = sorted({*self.suspects, *self.others}), []
        for value in self.suspects.keys() & {*known[:1], *known[-1:]}:
            rest = np.array([other for other in known if other != value])
            if len(rest) and np.abs(rest - value).min() > APART * np.ptp(rest) > 0:
                found.append(value)
        return sorted(found)

    def warn_of_fill_value(self, value: float) -> None:
        count, row = self.suspects[value]
        warn(
            f"y holds the value {value:g} in {count} places, from row {row}, far from all others; "
            "if that is a fill value, replace it with NaN"
        )

    def report(self) -> None:
        """Warn of angles in radians and of fill values, and refuse points on several spheres."""
        if self.radii:
            check_radii(self.radii[0], self.radii[1], "X")
        warn_if_radians(*self.angles.T)
        for value in self.fill_values():
            self.warn_of_fill_value(value)
