"""Recognises longitude and latitude by what people and conventions call them."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

_WHOLE = {
    "lon": "long xlong xlon geolon glon clon tlon tlong ulon ulong loncell decimallongitude",
    "lat": "xlat geolat glat clat tlat ulat latcell decimallatitude",
}
_WORDS = {"lon": "lon lons lng longitude longitudes", "lat": "lat lats latitude latitudes"}
_STANDARD = {"lon": ("longitude", "e(ast)?"), "lat": ("latitude", "n(orth)?")}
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
