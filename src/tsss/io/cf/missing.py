"""Stored numbers as the values that they stand for, with NaN for all that is missing.

This follows sections 2.5.1 and 8.1 of CF, and netCDF4. xarray leaves out valid ranges and default
fill values, so those are applied also to what it has decoded.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Booleans, Floats, as_floats, evenly
from ..._util.imports import optional
from ..._util.messages import warn

# What netCDF leaves in cells that were never written. Every byte is a valid one.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
DEFAULT_FLOAT_FILL = 9.969209968386869e36
# A number that has been through float32 is this near its decimal, relatively.
SINGLE_ROUNDING = 1.2e-7
# Without case or underscores.
_FILLS = ("fillvalue", "missingvalue", "fmissingvalue", "nodata", "nodatavalue")
_RANGES = ("validrange", "validmin", "validmax", "unpackedvalidrange")
_PACKING = ("scalefactor", "addoffset", "unsigned")
# So many values, of so many frames, show in which units a doubtful range is meant.
SAMPLE, SAMPLE_FRAMES = 2_000_000, 8

Range = tuple[float, float]
EVERYTHING = (-np.inf, np.inf)


def _key(name: object) -> str:
    return re.sub(r"[_ ]", "", str(name)).lower()


def describes_storage(attribute: object) -> bool:
    return attribute == "Offset" or _key(attribute) in (*_FILLS, *_RANGES, *_PACKING)


def _numbers(value: Any) -> NDArray[Any]:
    """Some writers store them as text. What is no number gives none."""
    if isinstance(value, str | bytes):
        words = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", str(value))
        return np.array([int(w) if re.fullmatch(r"[-+]?\d{1,18}", w) else float(w) for w in words])
    array = np.ravel([] if value is None else value)
    return array if array.dtype.kind in "iuf" else np.empty(0)


def _equals(values: NDArray[Any], number: float) -> Booleans:
    if values.dtype.kind != "f":
        return np.asarray(values == number)
    margin = SINGLE_ROUNDING * abs(number)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray((values >= number - margin) & (values <= number + margin))


def _outside(values: NDArray[Any], limits: Range) -> Booleans:
    """Python's floats are rounded to the values' own precision."""
    with np.errstate(over="ignore"):
        return np.asarray((values < limits[0]) | (values > limits[1]))


@dataclass(frozen=True)
class Storage:
    """How a variable is stored. `fills` and `valid` are of stored numbers, and the rest of values.

    Attributes
    ----------
    is_unpacked : bool
        Whether xarray has already scaled the numbers that will be given.
    """

    dtype: np.dtype[Any]
    scale: float
    offset: float
    is_unpacked: bool
    fills: tuple[float, ...] = ()
    valid: Range = EVERYTHING
    flags: tuple[float, ...] = ()
    valid_values: Range = EVERYTHING

    @property
    def is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def is_single(self) -> bool:
        """Whether float32 holds all the precision that the values have."""
        if self.dtype.kind == "f":
            return self.dtype.itemsize <= 4
        return self.dtype.itemsize <= 2 and SINGLE_ROUNDING * abs(self.offset) < abs(self.scale)

    def both(self, given: NDArray[Any]) -> tuple[NDArray[Any], Floats]:
        """The stored numbers and the values."""
        if not self.is_unpacked:
            stored = given.astype(self.dtype, copy=False)
            values = as_floats(stored, "the field")
            return stored, values * np.float64(
                self.scale
            ) + self.offset if self.is_packed else values
        values = as_floats(given, "the field")
        stored = (values - np.float64(self.offset)) / self.scale if self.is_packed else values
        if self.dtype.kind == "f" or values.itemsize <= self.dtype.itemsize:
            return stored.astype(values.dtype, copy=False), values
        with np.errstate(invalid="ignore"):  # NaN stays missing, whatever it is cast to.
            return np.rint(stored).astype(np.int64), values

    def decode(self, given: Any) -> Floats:
        stored, values = self.both(np.ma.getdata(given))
        missing = np.ma.getmaskarray(given).copy()
        for numbers, fills, limits in (
            (stored, self.fills, self.valid),
            (values, self.flags, self.valid_values),
        ):
            for fill in fills:
                missing |= _equals(numbers, fill)
            if limits != EVERYTHING:
                missing |= _outside(numbers, limits)
        return np.where(missing, np.nan, values) if missing.any() else values


def _as_stored(numbers: NDArray[Any], dtype: np.dtype[Any]) -> list[float]:
    """Attributes of unsigned data are written as signed, like the data."""
    if dtype.kind == "u":
        half = 2 ** (8 * dtype.itemsize - 1)
        return [n + 2 * half if -half <= n < 0 else n for n in numbers.tolist()]
    return list(numbers.tolist())


def _declared_range(attrs: Mapping[str, Any], dtype: np.dtype[Any]) -> tuple[Range, np.dtype[Any]]:
    ends = [_numbers(attrs.get(key))[:1] for key in ("validmin", "validmax")]
    if len(both := _numbers(attrs.get("validrange"))) == 2:
        ends = [both[:1], both[1:]]
    low, high = (end.item() if len(end) else far for end, far in zip(ends, EVERYTHING, strict=True))
    if dtype.kind == "u" and (high < 0 or (low < 0 and attrs.get("unsigned") and high == np.inf)):
        low, high = _as_stored(np.array([low, high]), dtype)
    given = [end for end in ends if len(end)]
    return (min(low, high), max(low, high)), np.result_type(*given) if given else dtype


def _sample(field: Any) -> NDArray[Any]:
    """Of evenly spaced frames."""
    shape = field.shape[:-2]
    places = (np.unravel_index(at, shape) for at in evenly(int(np.prod(shape)), SAMPLE_FRAMES))
    frames = [np.ravel(field[at].values) for at in places] if shape else [np.ravel(field.values)]
    return np.concatenate([frame[:: len(frame) * len(frames) // SAMPLE + 1] for frame in frames])


def _spans_more(values: Floats, limits: Range) -> bool:
    """Whether values that were unpacked from 16 bits take more steps than the range allows."""
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    return bool(len(steps)) and 1.01 * (limits[1] - limits[0]) < steps.sum() / steps.min() < 2**16.1


def _with_range(storage: Storage, field: Any, limits: Range, kind: np.dtype[Any]) -> Storage:
    """CF gives a range in stored numbers, but many files give floats in the values' units."""
    name = f"the valid range of {field.name or 'the field'}, {limits[0]:g} to {limits[1]:g},"
    if storage.is_packed and storage.dtype.kind in "iu" and kind.kind == "f":
        stored, values = replace(storage, is_unpacked=True).both(
            np.unique(storage.decode(_sample(field)))
        )
        as_stored, as_values = (np.count_nonzero(_outside(a, limits)) for a in (stored, values))
        is_whole = all(np.isinf(end) or end == int(end) for end in limits)
        if not is_whole or as_stored > max(int(as_values), len(values) / 2):
            margin = abs(storage.scale) / 2
            return replace(storage, valid_values=(limits[0] - margin, limits[1] + margin))
    elif storage.is_unpacked and "dtype" not in field.encoding:
        # Arithmetic keeps the attributes, but may have changed the units.
        values = storage.decode(_sample(field))
        beyond, count = np.count_nonzero(_outside(values, limits)), np.isfinite(values).sum()
        is_packed = kind.kind in "iu" and kind.itemsize < 8
        if beyond > count / 2 or (is_packed and (beyond or _spans_more(values, limits))):
            warn(
                f"{name} is not applied, as it seems to be in other units; pass the field "
                "as it was opened, or mask it yourself"
            )
            return storage
    return replace(storage, valid=limits)


def storage_of(field: Any, missing: Sequence[float] = ()) -> Storage:
    """Of a DataArray. `missing` are further marks, as stored numbers or as values."""
    attrs, encoding = ({_key(k): v for k, v in a.items()} for a in (field.attrs, field.encoding))
    is_unpacked = field.dtype.kind == "f" and not attrs.keys() & {"scalefactor", "addoffset"}
    declared = encoding | attrs if is_unpacked else attrs
    signed = dtype = np.dtype(declared.get("dtype", field.dtype) if is_unpacked else field.dtype)
    if dtype.kind in "iu" and (unsigned := str(declared.get("unsigned")).lower()) in (
        "true",
        "false",
    ):
        dtype = np.dtype(f"{'u' if unsigned == 'true' else 'i'}{dtype.itemsize}")
    if "ScaleFactor" in field.attrs:  # HDF-EOS
        declared.setdefault("addoffset", declared.get("offset"))
    scale, offset = (
        float(np.append(_numbers(declared.get(key)), usual)[0])
        for key, usual in (("scalefactor", 1), ("addoffset", 0))
    )
    if not (np.isfinite([scale, offset]).all() and scale):
        raise ValueError(f"{field.name} has the scale_factor {scale} and the add_offset {offset}")
    fills = [n for key in _FILLS for n in _as_stored(_numbers(declared.get(key)), dtype)]
    if dtype.kind == "f":
        fills.append(DEFAULT_FLOAT_FILL)
    elif declared.get("fillvalue") is None and signed.str[1:] in DEFAULT_FILLS:
        fills += _as_stored(np.array([DEFAULT_FILLS[signed.str[1:]]]), dtype)
    fills = [n for n in fills if np.isfinite(n)]
    # No integer is a mark such as -9.99, so that is meant as a value.
    flags = [n for n in fills if dtype.kind in "iu" and n != int(n)]
    unpacked = _numbers(declared.get("unpackedvalidrange")).tolist()
    storage = Storage(
        dtype, scale, offset, is_unpacked, (*fills, *missing), flags=(*flags, *missing)
    )
    if len(unpacked) == 2:
        storage = replace(
            storage, valid_values=(unpacked[0] - abs(scale), unpacked[1] + abs(scale))
        )
    limits, kind = _declared_range(declared, dtype)
    return storage if limits == EVERYTHING else _with_range(storage, field, limits, kind)


def decoded(field: Any, missing: Sequence[float] = ()) -> Any:
    """A DataArray of floats, lazy if Dask held it. Its encoding has the type that holds it."""
    if field.dtype.kind not in "biuf":
        return field.copy(data=as_floats(field.values, str(field.name or "the field")))
    storage = storage_of(field, missing)
    dtype = storage.decode(np.zeros(1, field.dtype)).dtype
    data = (
        field.data.map_blocks(storage.decode, meta=np.empty((0,) * field.ndim, dtype))
        if field.chunks
        else storage.decode(field.values)
    )
    is_handmade = field.dtype.kind == "f" and not field.chunks and "dtype" not in field.encoding
    if is_handmade and (count := np.count_nonzero(_equals(field.values, DEFAULT_FLOAT_FILL))):
        warn(f"{count} values are netCDF's default fill value, and are taken to be missing")
    attrs = {name: value for name, value in field.attrs.items() if not describes_storage(name)}
    result = optional("xarray", "io").DataArray(data, field.coords, field.dims, field.name, attrs)
    result.encoding = {k: v for k, v in field.encoding.items() if not describes_storage(k)}
    result.encoding["dtype"] = np.dtype("f4" if storage.is_single else "f8")
    return result
