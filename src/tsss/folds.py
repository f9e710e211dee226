"""Cross-validation folds, from a count, from labels or from a scikit-learn splitter."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from .arrays import Booleans, Integers, check_integer
from .data import Data

# Each bin has its own sums and each split its own factorisations.
MAX_BINS = 1000


@dataclass(frozen=True)
class Folds:
    """Rows fall into bins. Each split trains on some bins and tests on others.

    `train` and `test` are (splits, bins). `random` folds were dealt here, not by the user.
    """

    train: Booleans
    test: Booleans
    random: bool = False

    @classmethod
    def complementary(cls, count: int, random: bool) -> "Folds":
        _check_bins(count)
        return cls(~np.eye(count, dtype=bool), np.eye(count, dtype=bool), random)

    @property
    def n_bins(self) -> int:
        return self.train.shape[1]

    def usable(self, counts: Integers) -> "Folds":
        """The splits with data on both sides, given the valid rows in each bin."""
        if self.random and counts.sum() < self.n_bins:
            raise ValueError(
                f"cv={self.n_bins} asks for more folds than the {counts.sum()} valid points; "
                'lower cv, or use criterion="reml"'
            )
        filled = (self.test @ counts > 0) & (self.train @ counts > 0)
        if not (filled.any() if self.random else filled.all()):
            raise ValueError(
                f"fold {np.argmin(filled)} of cv is empty: it has no valid point to test or none "
                "to train on"
            )
        return replace(self, train=self.train[filled], test=self.test[filled])


def _check_bins(count: int) -> None:
    if count > MAX_BINS:
        raise ValueError(
            f"cv makes {count} folds or overlaps of folds, and the limit is {MAX_BINS}; use fewer, "
            'or criterion="gcv", which approximates leave-one-out'
        )


def _deal(count: int, seed: int, first_row: int, n: int) -> Integers:
    """Each run of `count` rows gets every label once, from a start that a hash of its place picks.

    So a row's fold does not depend on how the rows were cut into chunks.
    """
    bits = np.arange(first_row // count, (first_row + n) // count + 1, dtype=np.uint64)
    bits += np.uint64(seed * 0x9E3779B97F4A7C15 % 2**64)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ bits >> np.uint64(31)) * np.uint64(factor)
    starts = ((bits >> np.uint64(32)) % np.uint64(count)).astype(np.int32)
    labels: Integers = np.add.outer(starts, np.arange(count, dtype=np.int32))
    labels %= count
    return labels.ravel()[first_row % count :][:n]


def _from_splits(splits: Any, n: int) -> tuple[Integers, Folds]:
    """A bin is a set of rows with the same role in every split."""
    labels: Integers = np.zeros(n, dtype=np.int64)
    roles = np.zeros((0, 1), dtype=np.int64)
    for train, test in splits:
        role = np.zeros(n, dtype=np.int64)
        try:
            role[np.asarray(train, dtype=None if len(train) else int)] = 1
            role[np.asarray(test, dtype=None if len(test) else int)] |= 2
        except IndexError as error:
            raise ValueError(f"a split of cv does not fit the {n} rows of X: {error}") from None
        keys, labels = np.unique(4 * labels + role, return_inverse=True)
        _check_bins(len(keys))
        roles = np.vstack([roles[:, keys // 4], keys % 4])
    if len(roles) == 0:
        raise ValueError("cv is empty: it gives no split")
    return labels, Folds(roles & 1 > 0, roles & 2 > 0)


def assign_folds(cv: Any, data: Data, seed: int, first_row: int = 0) -> tuple[Data, Folds]:
    """The data with a bin for each row, and the splits."""
    n = len(data)
    if isinstance(cv, Integral):
        if cv == 1:
            raise ValueError(
                "cv=1 is a single fold, which leaves nothing to train on; use 2 or more"
            )
        count = check_integer(cv, "cv", 2)
        if count > max(n, MAX_BINS):
            raise ValueError(f"cv={count} asks for more folds than the {n} points; lower it")
        folds = Folds.complementary(count, random=True)
        labels = _deal(count, seed, first_row, n)
    elif hasattr(cv, "split") and not isinstance(cv, str):
        y = data.values[:, 0] if data.flat else data.values
        labels, folds = _from_splits(cv.split(data.points.array, y), n)
    elif hasattr(cv, "__next__") or (
        isinstance(cv, list) and all(isinstance(s, tuple) for s in cv)
    ):
        labels, folds = _from_splits(cv, n)
    else:
        names = np.asarray(cv)
        if names.shape != (n,) or (names != names).any():
            raise ValueError(
                f"cv must be a number of folds, {n} fold labels without NaN, or a splitter; "
                f"found {f'shape {names.shape}' if names.ndim else repr(cv)}"
            )
        distinct, labels = np.unique(names, return_inverse=True)
        if len(distinct) < 2:
            raise ValueError("the labels in cv make a single fold; at least two must differ")
        folds = Folds.complementary(len(distinct), random=False)
    return replace(data, labels=labels.astype(np.int32, copy=False)), folds
