"""Array types, and the conversion of whatever users pass into arrays that the core can read."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, issparse

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]

# A divisor that may be zero gets this added: far below any real value, and safe to divide by.
TINY = 1e-300
# Values read or computed in one call of the core, between two chances to handle Ctrl-C.
VALUES_PER_CALL = 1 << 23


class _NotNumbersError(ValueError, TypeError):
    """Bad input is a ValueError here, and scikit-learn expects a TypeError of this kind."""


def as_floats(values: object, name: str) -> Floats:
    """Return native float32 or float64, with NaN where masked. Those types are not copied."""
    if hasattr(type(values), "__dask_graph__") and hasattr(values, "dims"):
        values = getattr(values, "data", values)  # xarray drops the mask of what it wraps.
    if type(values).__module__.startswith("dask.array"):
        values = values.compute()  # type: ignore[attr-defined]
    if isinstance(values, np.ma.MaskedArray):
        array = as_floats(values.data, name)
        return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array
    try:
        if issparse(values):
            raise TypeError("found a sparse matrix; convert it with toarray()")
        array = np.asarray(values)
        if array.dtype == object and hasattr(values, "isna"):
            array = np.where(np.asarray(values.isna()), np.nan, array)  # pandas' nullable types
        if array.dtype.kind not in "biufO":
            hint = ". Complex data not supported" if array.dtype.kind == "c" else ""
            raise TypeError(f"found {array.dtype}{hint}")
        single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
        return array.astype(np.float32 if single else np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise _NotNumbersError(f"{name} must be an array of real numbers: {error}") from None


def check_integer(value: object, name: str, low: int, high: int | None = None) -> int:
    """Return `value` as an int, if it is one between `low` and `high`."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    number = int(value) if isinstance(value, Integral) else 0
    if not whole or number < low or (high is not None and number > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be an integer {span}, not {value!r}")
    return number


def check_option(value: object, name: str, options: tuple[Any, ...]) -> Any:
    """Return `value` as a plain Python object, if it is one of the options."""
    value = value.item() if isinstance(value, np.bool_ | np.str_) else value
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; not {value!r}")
    return value


def first_row(faults: Booleans) -> int:
    """The first row that holds a True."""
    return int(np.argmax(faults.reshape(len(faults), -1).any(axis=1)))


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view."""
    view = array.view()
    view.flags.writeable = False
    return view


def evenly(n: int, most: int) -> Integers:
    """At most so many of the numbers below n."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(np.int32)


def group_sums(labels: Integers, values: Floats, n_groups: int) -> Floats:
    """Sum the rows of `values` that have the same label."""
    if n_groups == 1:
        return values.sum(axis=0, keepdims=True)
    n = len(labels)
    indicator = csc_array((np.ones(n), labels, np.arange(n + 1)), shape=(n_groups, n))
    return (indicator @ values.reshape(n, np.prod(values.shape[1:], dtype=int))).reshape(
        n_groups, *values.shape[1:]
    )


def squeezed(values: Floats, flat: bool) -> Any:
    """Without the last axis, over the columns of y, if y had none."""
    return values[..., 0][()] if flat else values


def blanked(values: Floats, like: Floats) -> Floats:
    """`values`, with NaN wherever `like` has it."""
    return np.where(np.isnan(like), np.nan, values)


def scrambled(bits: Integers) -> Integers:
    """SplitMix64's mixing of unsigned 64-bit integers."""
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ bits >> np.uint64(31)) * np.uint64(factor)
    return bits
