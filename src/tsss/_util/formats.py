"""Tells what a file is from its first bytes, and opens compressed ones."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

_SUFFIXES = {
    "netCDF": (".nc", ".nc4", ".cdf", ".netcdf"),
    "Zarr": (".zarr",),
    "HEALPix": (".fits", ".fit", ".fts", ".fits.gz"),
    "GIFTI": (".gii", ".gii.gz"),
    "CIFTI": (".nii", ".nii.gz"),
    "MGH": (".mgh", ".mgz"),
    "CSV": (".csv", ".tsv", ".txt", ".csv.gz", ".csv.bz2", ".csv.xz"),
    "Parquet": (".parquet", ".pq"),
    "Excel": (".xlsx", ".xls", ".xlsm", ".xlsb", ".ods"),
}
GRIDS, TABLES = ("netCDF", "Zarr", "HEALPix"), ("CSV", "Parquet", "Excel")
SURFACES = ("GIFTI", "CIFTI", "MGH", "FreeSurfer")
LAYERED = ("shapefile", "GeoPackage", "FlatGeobuf")
# HDF5 may start at any power of 2 from 512, and GRIB after a bulletin's heading.
HEAD_BYTES = 4096

_OGR = "ogr2ogr -f CSV -t_srs EPSG:4326 -lco GEOMETRY=AS_XY out.csv FILE, and pass --lon X --lat Y"
_GDAL = "gdal_translate -of netCDF FILE out.nc"
# Each format's first bytes; and for those that hold no data that we read, the way to convert it.
_SIGNS: dict[str, tuple[bytes, str | None]] = {
    "MATLAB": (rb"MATLAB \d", "writetable or nccreate, in MATLAB"),
    "netCDF": (rb"CDF[\x01\x02\x05]|(.{512}|.{1024}|.{2048})?\x89HDF", None),
    "HEALPix": (rb"SIMPLE  =", None),
    "Parquet": (rb"PAR1[^\s -~]", None),
    "Excel": (rb"\xd0\xcf\x11\xe0", None),
    "GRIB": (rb".{0,200}?GRIB...[\x01\x02]", "cdo -f nc4 copy FILE out.nc"),
    "BUFR": (rb".{0,200}?BUFR...[\x02-\x04]", "the Python package pdbufr, to a CSV table"),
    "HDF4": (rb"\x0e\x03\x13\x01", "h4tonccf FILE out.nc"),
    "GeoTIFF": (rb"II[*+]\x00|MM\x00[*+]", _GDAL),
    "Esri ASCII grid": (rb"(?i)\s*ncols\s+\d+\s+nrows", _GDAL),
    "Met Office PP": (
        rb"\x00\x00\x01\x00.{256}\x00\x00\x01\x00",
        "iris.save(iris.load(FILE), 'out.nc')",
    ),
    "shapefile": (rb"\x00\x00\x27\x0a", _OGR),
    "GeoPackage": (rb"SQLite format 3\x00.{52}GP", _OGR),
    "FlatGeobuf": (rb"fgb\x03", _OGR),
    "SQLite": (rb"SQLite format 3\x00", "sqlite3 -header -csv FILE 'select * from TABLE'"),
    "GeoJSON": (rb'(\xef\xbb\xbf)?\s*\{.*"(Feature|coordinates|Polygon)', _OGR),
    "JSON": (rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])', "pandas.read_json(FILE).to_csv('out.csv')"),
    "KML": (rb"\s*<(\?xml.*<)?kml", _OGR),
    "HTML": (rb"(?i)\s*<(!doctype html|html)", "a new download, as this is a web page"),
    "Arrow": (rb"(ARROW1|FEA1)\x00", "pandas.read_feather(FILE).to_parquet('out.parquet')"),
    "NumPy": (rb"\x93NUMPY", "numpy.savetxt, or call tsss from Python"),
    "R data": (rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]", "write.csv, in R"),
    "Stata": (rb"<stata_dta>", "pandas.read_stata(FILE).to_csv('out.csv')"),
    "tar": (rb".{257}ustar", "tar xf FILE, and name a file within"),
    "Zstandard": (rb"\x28\xb5\x2f\xfd", "unzstd FILE"),
    "Unix compress": (rb"\x1f\x9d", "gunzip FILE"),
    "7-Zip": (rb"7z\xbc\xaf", "7z x FILE"),
    "PDF": (rb"%PDF-", "an export of its table as CSV"),
    "picture": (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", f"{_GDAL}, if it is georeferenced"),
}
_PACKED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile, RuntimeError)


def named_format(path: Path) -> str | None:
    return next(
        (kind for kind, ends in _SUFFIXES.items() if path.name.lower().endswith(ends)), None
    )


def split_member(text: str | Path) -> tuple[Path, str | None]:
    """FILE:NAME as its two parts, unless that is a file itself."""
    file, _, name = str(text).rpartition(":")
    is_split = file and not Path(text).exists() and Path(file).exists()
    return (Path(file), name) if is_split else (Path(text), None)


def _start(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(8)


def is_compressed(path: Path) -> bool:
    return any(re.match(sign, _start(path)) for sign in (*_PACKED, rb"PK\x03\x04"))


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, or those of the one file that it holds compressed."""
    start = _start(path)
    opener = next((unpack for sign, unpack in _PACKED.items() if re.match(sign, start)), open)
    try:
        if not start.startswith(b"PK\x03\x04"):
            with opener(path, "rb") as file:
                yield file
            return
        with zipfile.ZipFile(path) as archive:
            if len(names := _members(archive)) != 1:
                raise ValueError(
                    f"{path} is a zip archive of {len(names)} files; unzip the one to use"
                )
            with archive.open(names[0]) as file:
                yield file
    except (*_DAMAGE, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise ValueError(f"{path} is truncated or damaged ({error}); copy it again") from None


def _zip_format(path: Path) -> str | None:
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        names = _members(archive)
    if any(name.startswith("xl/workbook") or name == "content.xml" for name in names):
        return "Excel"
    if not {".zgroup", "zarr.json"}.isdisjoint(names):
        return "Zarr"
    kinds = {".shp": "shapefile", ".npy": "NumPy", ".kml": "KML"}
    return next(
        (kind for end, kind in kinds.items() if any(n.lower().endswith(end) for n in names)), None
    )


def format_of(path: Path) -> str:
    if path.is_dir():
        if any((path / name).exists() for name in (".zgroup", ".zarray", "zarr.json")):
            return "Zarr"
        if any(path.glob("*.parquet")) or any(path.glob("*=*/**/*.parquet")):
            return "Parquet"
        raise ValueError(f"{path} is a folder, but no Zarr store; name a file")
    if _start(path).startswith(b"PK\x03\x04") and (kind := _zip_format(path)):
        return kind
    if (named := named_format(path)) in SURFACES:
        return named
    with opened(path) as file:
        head = file.read(HEAD_BYTES)
    if head[:2] == b"\xff\xff" or path.suffix in (".annot", ".label"):
        return "FreeSurfer"
    found = (kind for kind, (sign, _) in _SIGNS.items() if re.match(sign, head, re.DOTALL))
    return next(found, named if named in GRIDS else "CSV")


def readable_format(path: Path, kinds: tuple[str, ...], role: str) -> str:
    """The format, if it is one of those that can play that role."""
    if (kind := format_of(path)) in kinds:
        return kind
    if kind in (*LAYERED, "GeoJSON") and role == "a mask":
        raise ValueError(f"{path} is in the format {kind}; give polygons with --domain")
    if way := _SIGNS.get(kind, (b"", None))[1]:
        raise ValueError(
            f"{path} is in the format {kind}, which is not read as {role}; convert it with "
            + way.replace("(FILE)", f"('{path}')").replace("FILE", str(path))
        )
    raise ValueError(f"{path} is {kind} data, but {role} must be one of: {', '.join(kinds)}")
