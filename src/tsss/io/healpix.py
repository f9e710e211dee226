"""HEALPix maps in FITS files, as datasets with CF's HEALPix grid mapping."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._util.imports import optional
from .cf.projections import healpix_centres, healpix_scheme, is_healpix

# HEALPix's mark for a pixel that was not seen.
UNSEEN = -1.6375e30
# Cards that hold of a smoothed map too.
_CARDS = ("COORDSYS", "EQUINOX", "POLCCONV", "TELESCOP", "INSTRUME", "FREQ")
# healpy writes large maps in rows of this many pixels.
ROW = 1024


def _read_table(path: Path) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The header, the flattened columns and their attributes."""
    fits = optional("astropy.io.fits", "healpix")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*truncated")
        try:
            with fits.open(path, memmap=False) as units:
                tables = [u for u in units if isinstance(u, fits.BinTableHDU | fits.TableHDU)]
                maps = [u for u in tables if "ORDERING" in u.header or "PIXTYPE" in u.header]
                columns = list(maps[0].columns) if maps else []
                values = {c.name: np.ravel(maps[0].data[c.name]) for c in columns}
        except (OSError, EOFError, ValueError, TypeError, Warning) as error:
            raise ValueError(f"{path} is truncated or damaged ({error}); copy it again") from None
    if not maps:
        raise ValueError(
            f"{path} is a FITS file, but no HEALPix map: it has no table with an ORDERING; convert "
            "an image with reproject.reproject_to_healpix, or a catalogue to CSV"
        )
    attrs = {c.name: {"units": c.unit} if c.unit else {} for c in columns}
    for column in (c for c in columns if c.null is not None):
        attrs[column.name]["_FillValue"] = column.null
    return (
        maps[0].header,
        {n: v.astype(v.dtype.newbyteorder("=")) for n, v in values.items()},
        attrs,
    )


def read_healpix(path: Path) -> Any:
    header, columns, attrs = _read_table(path)
    first = next(iter(columns))
    if first.upper() == "UNIQ" or "UNIQ" in str(header.get("ORDERING")):
        raise ValueError(f"{path} is a multi-order map; flatten it, as with ligo-skymap-flatten")
    is_partial = header.get("INDXSCHM", "").strip() == "EXPLICIT" or first.upper() == "PIXEL"
    size = len(columns[first])
    nside = int(header.get("NSIDE", round((size / 12) ** 0.5)))
    pixels = columns.pop(first).astype(np.int64) if is_partial else np.arange(size)
    if not is_partial and size != 12 * nside**2:
        raise ValueError(f"{path} has {size} pixels, but NSIDE {nside} needs {12 * nside**2}")
    order = str(header.get("ORDERING")).strip().lower()
    order = "nested" if order == "nest" else order
    lon, lat = healpix_centres(nside, order, pixels)
    mapping = {"grid_mapping_name": "healpix", "healpix_nside": nside, "healpix_order": order}
    coords = {
        "lon": ("pixel", lon, {"units": "degrees_east"}),
        "lat": ("pixel", lat, {"units": "degrees_north"}),
        "healpix": ((), np.int32(0), mapping | {k: header[k] for k in _CARDS if k in header}),
    } | ({"pixel": ("pixel", pixels, {"long_name": "HEALPix index"})} if is_partial else {})
    marks = {"missing_value": [UNSEEN, header.get("BAD_DATA", UNSEEN)], "grid_mapping": "healpix"}
    maps = {n: ("pixel", v, attrs[n] | marks) for n, v in columns.items() if len(v) == len(pixels)}
    return optional("xarray", "io").Dataset(maps, coords)


def healpix_mapping(dataset: Any) -> Any:
    return next((variable for variable in dataset.variables.values() if is_healpix(variable)), None)


def write_healpix(dataset: Any, path: Path) -> None:
    fits, mapping = optional("astropy.io.fits", "healpix"), healpix_mapping(dataset)
    maps = {name: field.squeeze() for name, field in dataset.data_vars.items()}
    if mapping is None or any(field.ndim != 1 for field in maps.values()):
        raise ValueError("FITS is written only for single HEALPix maps; name the output .nc")
    nside, order = healpix_scheme(mapping)
    first = next(iter(maps.values()))
    pixels = first.coords[first.dims[0]].values
    is_partial = not np.array_equal(pixels, np.arange(12 * nside**2))
    width = 1 if is_partial or len(pixels) % ROW else ROW
    columns = [fits.Column("PIXEL", "K", array=pixels)] if is_partial else []
    for name, field in maps.items():
        dtype = np.dtype(field.encoding.get("dtype", "f8"))
        values = np.nan_to_num(field.values, nan=UNSEEN).astype(dtype).reshape(-1, width)
        form = f"{width}{'E' if dtype.itemsize == 4 else 'D'}"
        columns.append(fits.Column(name, form, field.attrs.get("units"), array=values))
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update(
        {key: mapping.attrs[key] for key in _CARDS if key in mapping.attrs},
        PIXTYPE="HEALPIX",
        ORDERING=order.upper(),
        NSIDE=nside,
        BAD_DATA=UNSEEN,
        INDXSCHM="EXPLICIT" if is_partial else "IMPLICIT",
        OBJECT="PARTIAL" if is_partial else "FULLSKY",
        **({} if is_partial else {"FIRSTPIX": 0, "LASTPIX": len(pixels) - 1}),
    )
    table.writeto(path)
