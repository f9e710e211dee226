"""Distances as users give them: a number of degrees, or text with a unit."""

import math
import re
from numbers import Real

# The Earth's mean radius.
EARTH_KM = 6371.0088
_KM = math.degrees(1 / EARTH_KM)
_DEGREES = {
    **dict.fromkeys(("deg", "degree", "degrees", "°"), 1.0),
    **{"arcmin": 1 / 60, "arcsec": 1 / 3600, "km": _KM, "m": _KM / 1000},
}
_TEXT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z°]*)\s*", re.IGNORECASE)


def looks_like_distance(text: str) -> bool:
    return _TEXT.fullmatch(text) is not None


def in_millimetres(distance: object) -> float | None:
    """None if it is no such text."""
    match = _TEXT.fullmatch(distance) if isinstance(distance, str) else None
    return float(match[1]) if match and match[2].lower() == "mm" else None


def in_degrees(distance: object, name: str) -> float:
    degrees = math.nan
    if isinstance(distance, Real) and not isinstance(distance, bool):
        degrees = float(distance)
    elif isinstance(distance, str) and (match := _TEXT.fullmatch(distance)):
        degrees = float(match[1]) * _DEGREES.get(match[2].lower(), math.nan)
    if isinstance(distance, str) and distance.strip().lower().endswith("mm"):
        raise ValueError(f"{name} is in mm, which needs a cortex; on the globe, use deg or km")
    if not 0 < degrees < math.inf:
        raise ValueError(
            f"{name} must be a positive distance with its unit (deg, arcmin, km or m), such as "
            f"0.5deg or 300km; not {distance!r}"
        )
    return degrees
