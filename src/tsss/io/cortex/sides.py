"""Which hemisphere a file is of, and which of several files goes with some data."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from ..._util.messages import warn
from .opening import is_path

_SURE = {
    "left": r"(^|[._-])(lh|hemi-L|CORTEX_LEFT|CortexLeft)($|[._-])|(^|\.)(L|left)(\.|$)|^L_",
    "right": r"(^|[._-])(rh|hemi-R|CORTEX_RIGHT|CortexRight)($|[._-])|(^|\.)(R|right)(\.|$)|^R_",
}
_HINTS = {"left": {"l", "lh", "left"}, "right": {"r", "rh", "right"}}


class Side(NamedTuple):
    """ "left", "right" or None. A word such as that of left_hand.func.gii is only a `hint`."""

    sure: str | None = None
    hint: str | None = None

    @property
    def likely(self) -> str | None:
        return self.sure or self.hint


class Sided(Protocol):
    @property
    def side(self) -> Side: ...


Item = TypeVar("Item", bound=Sided)


def side_of(source: Any, *metadata: Any) -> Side:
    for meta in metadata:
        name = meta.get("AnatomicalStructurePrimary", "").lower().replace("_", "")
        if name in ("cortexleft", "cortexright"):
            return Side(name.removeprefix("cortex"))
    name = Path(source).name if is_path(source) else ""
    sure = [side for side, pattern in _SURE.items() if re.search(pattern, name)]
    hints = [
        side for side, words in _HINTS.items() if words & set(re.split(r"[._-]", name.lower()))
    ]
    return Side(*(found[0] if len(found) == 1 else None for found in (sure, hints)))


def place_of(items: Sequence[Sided], side: Side, is_alone: bool, kind: str) -> int | None:
    """Which item is a hemisphere's: by the files' labels, or else left before right.

    None if the data have both hemispheres, and the one item is of the other.
    """
    sides = [item.side.likely for item in items]
    if is_alone and len(items) == 1 and None in (side.sure, items[0].side.sure):
        return 0
    if side.likely is not None and side.sure is None:
        warn(f"by a word in their file's name, the data are taken for the {side.likely} hemisphere")
    if side.likely is not None and sides.count(side.likely) == 1:
        return sides.index(side.likely)
    if side.likely is not None and len(items) == 2 and side.likely not in sides and None in sides:
        return int(side.likely == "right") if not any(sides) else sides.index(None)
    if not is_alone and len(items) == 1 and any(sides):
        return None
    raise ValueError(
        f"the data are of the {side.likely or 'unnamed'} hemisphere, but the {kind}s are of: "
        f"{', '.join(name or 'an unnamed one' for name in sides) or 'none'}; give one for "
        "each, left first"
    )


def companion(items: Sequence[Item], side: Side, place: int, count: int, kind: str) -> Item | None:
    """What goes with the sphere at that place among `count`: by its label, or else by its place."""
    if not items:
        return None
    if len(items) == count and not any(item.side.likely for item in items):
        return items[place]
    if side.likely is None and len(items) == count:
        return items[place]
    found = place_of(items, Side(side.likely), count == 1, kind)
    if found is None:
        raise ValueError(f"no {kind} is given for the {side.likely} hemisphere; give one for each")
    return items[found]
