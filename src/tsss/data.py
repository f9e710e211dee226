"""Training data, checked but not copied."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats, Integers, as_floats, first_row
from .coordinates import Points, as_points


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
