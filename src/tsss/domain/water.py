"""What the triangulation needs to know of a region. "Water" is whatever is inside."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .._geometry.points import Points
from .._util.arrays import Booleans, Floats, Integers
from .._util.caching import memoised

# The most sample points that a region is refined to. With their links, each takes 100 bytes.
MAX_NODES = 8_000_000
# In radians: a point this near a triangle is in it. The core has the same as `touch_distance`.
TOUCH = 1e-9
# Cells of two seas can touch at a corner, so shores are parted only down to this many cells: just
# more than a diagonal.
CELL_FRINGE = 1.5
# The spacing of uneven cells or triangles is this quantile: a large one, but no freak.
TYPICAL_LARGE = 0.9


@dataclass
class Water:
    """Sample points, joined by links that stay inside.

    Nodes with a `radius` lie on the shore, and their discs cover all of it. `grain` is the
    spacing of the nodes, and `fringe` the size down to which opposite shores are parted. Lengths
    are in radians.
    """

    nodes: Floats
    radius: Floats
    links: Integers
    grain: float
    fringe: float

    @classmethod
    def with_shore(
        cls,
        core: Floats,
        links: Integers,
        shore: Floats,
        radius: Floats,
        owners: Integers,
        grain: float,
    ) -> "Water":
        """Each shore point is linked to the core node that owns it."""
        moorings = np.column_stack([owners, len(core) + np.arange(len(shore))])
        return cls(
            np.vstack([core, shore]),
            np.concatenate([np.zeros(len(core)), radius + TOUCH]),
            np.vstack([links, moorings], dtype=np.int32, casting="same_kind"),
            grain,
            CELL_FRINGE * grain,
        )

    @memoised
    def native(self) -> _core.Water:
        return _core.Water(self.nodes, self.radius, self.links)

    @memoised
    def shore(self) -> tuple[Floats, Floats]:
        on_shore = self.radius > 0
        return self.nodes[on_shore], self.radius[on_shore]


class Region(ABC):
    """One way to describe a domain. Its constructor takes the arrays that `state` gives.

    Threads may share one. `area` is in steradians.
    """

    kind: ClassVar[str]
    area: float

    @abstractmethod
    def contains(self, points: Points) -> Booleans: ...

    @abstractmethod
    def water(self, size: float) -> Water:
        """Samples fine enough for triangles with edges of `size` radians."""

    def margin(self, size: float) -> float:
        """Roughly the area beyond the region that triangles with such edges cover, if much."""
        return 0.0

    def holding(self, points: Points) -> "Region":
        """Without the islands that hold no point, and so get no fit, where those are many."""
        return self

    @abstractmethod
    def state(self) -> dict[str, NDArray[Any]]: ...

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self.state().values())


def as_flags(mask: ArrayLike) -> Booleans:
    """Booleans, or zeros and ones. Masked entries are outside."""
    array = np.asarray(np.ma.filled(mask, False) if np.ma.isMaskedArray(mask) else mask)
    if array.dtype != bool and not (array.dtype.kind in "iuf" and np.isin(array, (0, 1)).all()):
        raise ValueError(
            "mask must hold only True (inside) and False, or 1 and 0; for a field with missing "
            "values, pass numpy.isfinite(field)"
        )
    return array.astype(bool)


def as_mask(mask: ArrayLike) -> Booleans:
    """As `as_flags`, but not empty."""
    if not (flags := as_flags(mask)).any():
        raise ValueError("the mask is empty: nothing is True, and True means inside")
    return flags
