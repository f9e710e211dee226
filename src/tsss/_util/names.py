"""Recognises longitude and latitude by what people and conventions call them."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

_WHOLE = {
    "lon": "long xlong xlon geolon glon clon tlon tlong ulon ulong decimallongitude "
    "loncell lonedge lonvertex lonc glamt",
    "lat": "xlat geolat glat clat tlat ulat decimallatitude latcell latedge latvertex latc gphit",
}
_WORDS = {"lon": "lon lons lng longitude longitudes", "lat": "lat lats latitude latitudes"}
_STANDARD = {
    "lon": ("longitude", "(e(ast)?|w(est)?)"),
    "lat": ("latitude", "(n(orth)?|south|(?<!degree)s)"),
}
_UNITS = {"deg", "degree", "degrees", "dd", "n", "e", "w", "s", "north", "east", "west", "south"}


def plain(name: object) -> str:
    """Without case, stray spaces or Unicode variants."""
    return " ".join(
        unicodedata.normalize("NFKC", str(name)).casefold().replace("\ufeff", "").split()
    )


def words(name: object) -> list[str]:
    """The words of a name, without any unit in brackets."""
    return re.findall(r"[^\W_]+", re.sub(r"[(\[].*|°.*", "", plain(name)))


def likeness(axis: str, name: object, attributes: Mapping[Any, Any] | None = None) -> int:
    """How surely this is the axis "lon" or "lat": 3 by CF attributes, 2 or 1 by name, or 0."""
    standard, direction = _STANDARD[axis]
    if attributes and (
        attributes.get("standard_name") == standard
        or re.fullmatch(rf"degrees?[_ ]?{direction}", plain(attributes.get("units")))
    ):
        return 3
    parts = [word for word in words(name) if word not in _UNITS]
    if len(parts) == 1 and parts[0] in f"{_WHOLE[axis]} {_WORDS[axis]}".split():
        return 2
    return int(len(parts) <= 3 and any(word in _WORDS[axis].split() for word in parts))


# Names of the columns of X that mean an axis, though they are too vague to pick one out of a file.
_VAGUE = {
    "lon": {
        "x",
        "e",
        "east",
        "easting",
        "ra",
        "lambda",
        "λ",
        "länge",
        "laenge",
        "längengrad",
    },
    "lat": {"y", "n", "north", "northing", "dec", "phi", "φ", "breite", "breitengrad"},
}
_STEMS = {"lon": "lon|lng", "lat": "lat"}


def _suggests(axis: str, name: str) -> int:
    """2 if a word of the name means the axis, 1 if the name only hints at it, or 0."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|\d+", " ", name)  # startLat1 is start Lat.
    if likeness(axis, name) or not set(words(spaced)).isdisjoint(_WORDS[axis].split()):
        return 2
    return int(bool(_VAGUE[axis] & set(words(spaced)) or re.search(_STEMS[axis], plain(name))))


def _differ_only_by(first: str, second: str) -> bool:
    """Whether a y or a "la" of the first is an x or a "lo" in the second, as in yc, xc."""
    return any(
        first[: found.start()] + {"y": "x", "la": "lo"}[found[0]] + first[found.end() :] == second
        for found in re.finditer("y|la", first)
    )


def latitude_first(first: str, second: str) -> bool:
    """Whether two names say latitude and then longitude: one surely, or both by a hint."""
    if _differ_only_by(plain(first), plain(second)):
        return True
    leanings = (
        _suggests("lat", first) - _suggests("lon", first),
        _suggests("lon", second) - _suggests("lat", second),
    )
    return sum(leanings) >= 2


def column_names(table: Any) -> tuple[str, ...] | None:
    """The names of the columns of a data frame, an Arrow table or a 2-D DataArray, if text."""
    if len(getattr(table, "dims", ())) == 2 and hasattr(table, "coords"):
        columns = table.dims[1]
        names = table.coords[columns].values if columns in table.coords else ()
    else:
        names = getattr(table, "column_names", getattr(table, "columns", ()))
    # Columns on several levels have tuples for names.
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in names]
    return tuple(map(str, names)) if names and all(isinstance(n, str) for n in names) else None
