"""Array types, and the conversion of whatever users pass into arrays that the core can read."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]


def as_floats(values: object, name: str) -> Floats:
    """Return native float32 or float64, with NaN where masked. Those types are not copied."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            array = as_floats(values.data, name)
            return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array
        array = np.asarray(values)
        if array.dtype == object and hasattr(values, "to_numpy"):
            array = values.to_numpy(na_value=np.nan)  # pandas' nullable types
        if array.dtype.kind not in "biufO":
            raise TypeError(f"found {array.dtype}")
        single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
        return array.astype(np.float32 if single else np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def check_integer(value: object, name: str, low: int, high: int | None = None) -> int:
    """Return `value` as an int, if it is one between `low` and `high`."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    number = int(value) if isinstance(value, Integral) else 0
    if not whole or number < low or (high is not None and number > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be an integer {span}, not {value!r}")
    return number


def first_row(faults: Booleans) -> int:
    """The first row that holds a True."""
    return int(np.argmax(faults.reshape(len(faults), -1).any(axis=1)))


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view."""
    view = array.view()
    view.flags.writeable = False
    return view


def group_sums(labels: Integers, values: Floats, n_groups: int) -> Floats:
    """Sum the rows of `values` that have the same label."""
    if n_groups == 1:
        return values.sum(axis=0, keepdims=True)
    n = len(labels)
    indicator = csc_array((np.ones(n), labels, np.arange(n + 1)), shape=(n_groups, n))
    return (indicator @ values.reshape(n, -1)).reshape(n_groups, *values.shape[1:])
