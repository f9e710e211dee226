"""Cross-validation folds, from a count, from labels or from splits."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np

from .._util.arrays import Integers, check_integer, scrambled
from .rows import MAX_SUMS, Data

# Each bin has its own sums and each split its own factorisations.
MAX_BINS = 1000
# Even the smallest split takes the memory of this many indices.
SPLIT_OVERHEAD = 1000


@dataclass(frozen=True)
class Folds:
    """Rows fall into bins. Each split trains on some bins and tests on others.

    Attributes
    ----------
    train, test : (splits, bins) arrays of int
        How often a split counts each row of a bin: more than once if it resamples.
    dealt : bool
        Whether the rows are dealt to the bins here, and not by the user.
    """

    train: Integers
    test: Integers
    dealt: bool = False

    @classmethod
    def complementary(cls, count: int, dealt: bool) -> "Folds":
        _check_bins(count)
        test = np.eye(count, dtype=np.int32)
        return cls(1 - test, test, dealt)

    @property
    def n_bins(self) -> int:
        return self.train.shape[1]

    def usable(self, counts: Integers) -> "Folds":
        """The splits with data on both sides, given the valid rows in each bin."""
        if self.dealt and counts.sum() < self.n_bins:
            raise ValueError(
                f"cv={self.n_bins} asks for more folds than the {counts.sum()} valid points; "
                'lower cv, or use criterion="reml"'
            )
        filled = (self.test @ counts > 0) & (self.train @ counts > 0)
        if not (filled.any() if self.dealt else filled.all()):
            raise ValueError(
                f"fold {np.argmin(filled)} of cv is empty: it has no valid point to test or none "
                "to train on"
            )
        return replace(self, train=self.train[filled], test=self.test[filled])


def count_bins(folds: Folds | None) -> int:
    return folds.n_bins if folds else 1


def _check_bins(count: int) -> None:
    if count > MAX_BINS:
        raise ValueError(
            f"cv makes {count} folds or overlaps of folds, and the limit is {MAX_BINS}; use fewer, "
            'or criterion="gcv", which approximates leave-one-out'
        )


def deal(data: Data, folds: Folds | None, seed: int) -> Data:
    """The data with labels, if the folds are dealt and they have none yet.

    Each run of as many rows as there are folds gets every label once, from a start that a hash of
    its place picks. So a row's fold does not depend on how the rows were cut into chunks.
    """
    if folds is None or not folds.dealt or data.labels is not None:
        return data
    count, first, n = folds.n_bins, data.first_row, len(data)
    bits = np.arange(first // count, (first + n) // count + 1, dtype=np.uint64)
    bits += np.uint64(seed * 0x9E3779B97F4A7C15 % 2**64)
    starts = ((scrambled(bits) >> np.uint64(32)) % np.uint64(count)).astype(np.int32)
    labels: Integers = np.add.outer(starts, np.arange(count, dtype=np.int32))
    labels %= count
    return replace(data, labels=labels.ravel()[first % count :][:n])


def replayable(iterator: Iterator[Any]) -> Iterable[Any]:
    """A list of its items. If they are past the size limit, an iterator over them all again."""
    items, size = [], 0
    for item in iterator:
        items.append(item)
        size += SPLIT_OVERHEAD + (sum(map(np.size, item)) if isinstance(item, tuple | list) else 0)
        if size > MAX_SUMS:
            return chain(items, iterator)
    return items


def _multiplicities(rows: Any, n: int) -> Integers:
    """How often indices or a mask pick each row."""
    try:
        picks = np.asarray(rows, dtype=None if len(rows) else int)
        return np.bincount(np.arange(n)[picks].ravel(), minlength=n)
    except (IndexError, TypeError) as error:
        raise ValueError(f"a split of cv does not fit the {n} rows of X: {error}") from None


def _from_splits(splits: Iterable[Any], n: int) -> tuple[Folds, Integers]:
    """A bin is a set of rows with the same role in every split."""
    labels: Integers = np.zeros(n, dtype=np.int64)
    train = test = np.zeros((0, 1), dtype=np.int32)
    for split in splits:
        if not (hasattr(split, "__len__") and len(split) == 2):
            raise ValueError("each split of cv must be a pair: the rows to train on, and to test")
        trained, tested = (_multiplicities(rows, n) for rows in split)
        roles = tested * (trained.max(initial=0) + 1) + trained
        keys = labels * (roles.max(initial=0) + 1) + roles
        _, members, labels = np.unique(keys, return_index=True, return_inverse=True)
        _check_bins(len(members))
        earlier = keys[members] // (roles.max(initial=0) + 1)
        train = np.vstack([train[:, earlier], trained[members]])
        test = np.vstack([test[:, earlier], tested[members]])
    if len(train) == 0:
        raise ValueError("cv is empty: it gives no split")
    return Folds(train, test), labels


def _from_labels(cv: Any, n: int) -> tuple[Folds, Integers]:
    names = np.asarray(cv)
    try:
        if names.shape != (n,) or (names != names).any() or np.ma.is_masked(cv):
            raise TypeError
        distinct, labels = np.unique(names, return_inverse=True)
    except TypeError:
        raise ValueError(
            f"cv must be a number of folds, {n} fold labels without NaN, or a splitter; "
            f"found {f'shape {names.shape}' if names.ndim else repr(cv)}"
        ) from None
    if len(distinct) < 2:
        raise ValueError("the labels in cv make a single fold; at least two must differ")
    return Folds.complementary(len(distinct), dealt=False), labels


def is_splitter(cv: object) -> bool:
    """Whether it is like scikit-learn's. Text has a `split` too."""
    return callable(getattr(cv, "split", None)) and not isinstance(cv, str | bytes)


def is_labels(cv: Any) -> bool:
    """Whether it has an entry for each row, and is no splitter and no collection of splits."""
    if is_splitter(cv):
        return False
    if hasattr(cv, "shape"):
        return not (isinstance(cv, np.ndarray) and cv.ndim > 1 and cv.shape[1] == 2)
    if isinstance(cv, Iterator) or not np.iterable(cv):
        return not isinstance(cv, Iterator)
    first = next(iter(cv), ())
    return isinstance(first, str | bytes) or not np.iterable(first)


def _splits_of(splitter: Any, X: Any, y: Any, groups: Any) -> Iterable[Any]:
    groups = None if groups is None else np.asarray(groups)
    if np.ndim(groups) and len(groups) != len(X):
        raise ValueError(f"groups has {len(groups)} entries, but X has {len(X)} rows")
    arguments = (X, y) if groups is None else (X, y, groups)
    try:
        if len(X) > MAX_BINS and hasattr(splitter, "get_n_splits"):
            with suppress(TypeError, NotImplementedError):  # Only `split` is required.
                _check_bins(splitter.get_n_splits(*arguments, *[None] * (groups is None)))
        yield from splitter.split(*arguments)
    except ValueError as error:
        if groups is None and "groups" in str(error):
            raise ValueError(
                f"cv needs groups; pass them as fit(X, y, groups=...): {error}"
            ) from None
        raise


def plan_folds(cv: Any, X: Any, y: Any, groups: Any) -> tuple[Folds, Integers | None]:
    """The splits, and each row's bin unless the rows are to be dealt."""
    n = len(X)
    if isinstance(cv, Integral):
        if cv == 1:
            raise ValueError(
                "cv=1 is a single fold, which leaves nothing to train on; use 2 or more"
            )
        count = check_integer(cv, "cv", 2)
        if count > max(n, MAX_BINS):
            raise ValueError(f"cv={count} asks for more folds than the {n} points; lower it")
        return Folds.complementary(count, dealt=True), None
    if is_labels(cv):
        folds, labels = _from_labels(cv, n)
    else:
        folds, labels = _from_splits(_splits_of(cv, X, y, groups) if is_splitter(cv) else cv, n)
    return folds, labels.astype(np.int32)
