"""Numbers and angles as people write them in tables."""

import math
import re
import unicodedata

MISSING = {
    "",
    "-",
    "--",
    "–",
    "—",
    ".",
    "?",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    "missing",
}
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}' ]\d{{3}})+") for mark in ",."}
_ANGLE = re.compile(
    r"([-+]?)([\d.,]+(?:e[-+]?\d+)?) ?[°o:]? ?(?:([\d.,]+) ?['′:]? ?(?:([\d.,]+) ?(?:\"|''|′′)?)?)?"
)
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "\u200b": None, "\ufeff": None})


def tidy(cell: str) -> str:
    """Without case, padding, typographic signs, or a spreadsheet's marks for text."""
    text = (
        cell.strip()
        if cell.isascii()
        else unicodedata.normalize("NFKC", cell).translate(_SIGNS).strip()
    )
    text = text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")
    if text[-1:] == "-" and text[:1].isdigit():
        text = "-" + text[:-1]
    return text.lower()


def decimal_marks(text: str, is_angle: bool) -> str:
    """The decimal mark that a number proves, or "". 1,234 proves none, unless an angle."""
    last = max(text.rfind(","), text.rfind("."))
    if last < 0 or text in MISSING or (not is_angle and _GROUPED[text[last]].fullmatch(text)):
        return ""
    return text[last]


def _finite(decimal: str) -> float:
    if math.isinf(number := float(decimal)):
        raise ValueError("is too large to be a number")
    return number


def parse_number(text: str, mark: str) -> float:
    """Raises ValueError unless `text` is a number with this decimal mark, or missing."""
    if text in MISSING:
        return float("nan")
    if mark == "." and _DECIMAL.fullmatch(text):
        return _finite(text)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    other = "," if mark == "." else "."
    whole, point, fraction = text.partition(mark)
    if _GROUPED[other].fullmatch(whole):
        whole = re.sub(r"[,.' ]", "", whole)
    plain = whole + "." * bool(point) + fraction
    if other in whole + fraction or not _DECIMAL.fullmatch(plain):
        raise ValueError(f"is not a number with the decimal mark {mark!r}")
    return _finite(plain)


def parse_angle(text: str, mark: str, directions: str) -> float:
    """Degrees, perhaps with minutes, seconds and a letter. `directions` is "ew" or "ns"."""
    if text in MISSING or _DECIMAL.fullmatch(text.replace(mark, ".")) or text.startswith("("):
        return parse_number(text, mark)
    letter = text[-1] if text[-1] in "nsew" else text[0] if text[0] in "nsew" else ""
    match = _ANGLE.fullmatch(text.strip(letter).strip())
    if letter not in directions:
        raise ValueError("points along the other axis; are longitude and latitude swapped?")
    if match is None or (letter and match[1] == "-"):
        raise ValueError("is not an angle such as -12.5, 12.5W or 12°30'W")
    degrees, minutes, seconds = (parse_number(part or "0", mark) for part in match.groups()[1:])
    if max(minutes, seconds) >= 60:
        raise ValueError("has 60 or more minutes or seconds")
    return (degrees + minutes / 60 + seconds / 3600) * (
        -1 if match[1] == "-" or letter == directions[1] else 1
    )
