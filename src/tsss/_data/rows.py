"""Training data, checked but not copied."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._geometry.points import Points, as_points
from .._util.arrays import Floats, Integers, as_floats, first_row

# The most numbers that the sums may hold: 4 GB.
MAX_SUMS = 500_000_000


@dataclass(frozen=True)
class Data:
    """Some consecutive rows of the data, or all.

    Attributes
    ----------
    values : (n, k) array
        NaN where missing.
    weights : (n, 1) array or None
    flat : bool
        Whether y had one axis.
    labels : (n,) array of int, or None
        Each row's bin, if there are folds.
    first_row : int
        Where the rows start, among all those of a stream or a lazy array.
    """

    points: Points
    values: Floats
    weights: Floats | None
    flat: bool
    labels: Integers | None = None
    first_row: int = 0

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

    @property
    def n_columns(self) -> int:
        return self.values.shape[1]

    def blocks(self, size: int) -> list["Data"]:
        """Views of at most `size` rows each."""
        return [
            replace(self[start : start + size], first_row=self.first_row + start)
            for start in range(0, len(self), size)
        ]

    def used(self) -> Integers:
        """The rows with a value and a weight."""
        used = ~np.isnan(self.values).all(axis=1)
        return np.flatnonzero(used if self.weights is None else used & (self.weights[:, 0] > 0))


def require_y(y: object) -> None:
    if y is None:
        raise ValueError("the model requires y to be passed, but the target y is None")


def check_shapes(n: int, values: tuple[int, ...], weights: tuple[int, ...] | None) -> None:
    """Of y and sample_weight, for n points."""
    if len(values) not in (1, 2) or values[0] != n or 0 in values[1:]:
        raise ValueError(
            f"y must have shape ({n},) or ({n}, k), a row for each row of X; found {values}"
        )
    if weights not in (None, (n,)):
        raise ValueError(f"sample_weight must have shape ({n},), to match X; found {weights}")


def as_data(X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, threads: int) -> Data:
    require_y(y)
    points, values = as_points(X, "X", threads), as_floats(y, "y")
    weights = None if sample_weight is None else as_floats(sample_weight, "sample_weight")
    check_shapes(len(points), values.shape, None if weights is None else weights.shape)
    if weights is not None:
        if len(weights) and not (weights.min() >= 0 and weights.max() < np.inf):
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


def column_groups(values: Floats) -> list[Integers]:
    """The sets of columns that are missing in the same rows."""
    if values.shape[1] == 1:
        return [np.zeros(1, dtype=int)]
    with np.errstate(all="ignore"):
        complete = np.isfinite(values.sum(axis=0))
    groups: dict[bytes, list[int]] = {b"": list(np.flatnonzero(complete))}
    if not complete.all():
        refuse_infinite(values)
        patterns = np.packbits(np.isnan(values), axis=0)
        for column in np.flatnonzero(~complete):
            groups.setdefault(patterns[:, column].tobytes(), []).append(int(column))
    return [np.array(columns) for columns in groups.values() if columns]
