"""Training data, checked but not copied."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats, Integers, as_floats, first_row
from .coordinates import Points, as_points, warn_if_radians
from .runtime import warn

FILL_VALUES = np.array(
    [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768]
)
# So is anything this large, such as netCDF's default of 9.97e36.
HUGE_FILL_VALUE = 1e19


@dataclass(frozen=True)
class Data:
    """Points, (n, k) values, optional (n, 1) weights and optional fold labels."""

    points: Points
    values: Floats
    weights: Floats | None
    flat: bool
    labels: Integers | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | Integers) -> "Data":
        return replace(
            self,
            points=self.points[rows],
            values=self.values[rows],
            weights=None if self.weights is None else self.weights[rows],
            labels=None if self.labels is None else self.labels[rows],
        )

    def used(self) -> Integers:
        """The rows with a value and a weight."""
        used = ~np.isnan(self.values).all(axis=1)
        return np.flatnonzero(used if self.weights is None else used & (self.weights[:, 0] > 0))


def as_data(X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, threads: int) -> Data:
    points = as_points(X, "X", threads)
    n = len(points)
    values = as_floats(y, "y")
    if values.ndim not in (1, 2) or len(values) != n or 0 in values.shape[1:]:
        raise ValueError(
            f"y must have shape ({n},) or ({n}, k), a row for each row of X; found {values.shape}"
        )
    weights = None
    if sample_weight is not None:
        weights = as_floats(sample_weight, "sample_weight")
        if weights.shape != (n,):
            raise ValueError(
                f"sample_weight must have shape ({n},), to match X; found {weights.shape}"
            )
        if n and not (weights.min() >= 0 and weights.max() < np.inf):
            row = first_row(~(np.isfinite(weights) & (weights >= 0)))
            raise ValueError(
                f"sample_weight has a negative, NaN or infinite weight in row {row}: "
                f"{weights[row]}; a weight of 0 leaves a row out"
            )
        weights = weights[:, None]
    return Data(points, values[:, None] if values.ndim == 1 else values, weights, values.ndim == 1)


def refuse_infinite(values: Floats) -> None:
    """Raise if a response is infinite."""
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"y has an infinite value in row {first_row(infinite)}; mark missing values with NaN"
        )


def warn_if_suspicious(data: Data) -> None:
    """Warn of angles in radians, and of a fill value that stands far from all other values."""
    if data.points.array.shape[1] == 2:
        warn_if_radians(*data.points.array[:: len(data) // 1000 + 1].T)
    values = data.values
    for extreme in (f.reduce(values, axis=None) for f in (np.fmin, np.fmax) if values.size):
        if (
            HUGE_FILL_VALUE <= abs(extreme) < np.inf
            or (np.abs(abs(extreme) / FILL_VALUES - 1) < 1e-6).any()
        ):
            rest = values[np.isfinite(values) & (values != extreme)].astype(float)
            if rest.size and np.abs(rest - extreme).min() > 2 * np.ptp(rest) > 0:
                warn(
                    f"y holds the value {extreme:g} in "
                    f"{np.count_nonzero(values == extreme)} places, "
                    f"from row {first_row(values == extreme)}, far from all others; if that is a "
                    "fill value, replace it with NaN"
                )
