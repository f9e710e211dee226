"""What the triangulation needs to know of a region. "Water" is whatever is inside."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from ..arrays import Booleans, Floats, Integers
from ..coordinates import Points

# The most sample points that a region is refined to.
MAX_NODES = 8_000_000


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
            np.concatenate([np.zeros(len(core)), radius + 1e-9]),
            np.vstack([links, moorings], dtype=np.int32, casting="same_kind"),
            grain,
            1.5 * grain,  # Cells of two seas can touch at a corner.
        )

    @cached_property
    def native(self) -> _core.Water:
        return _core.Water(self.nodes, self.radius, self.links)

    @cached_property
    def shore(self) -> tuple[Floats, Floats]:
        on_shore = self.radius > 0
        return self.nodes[on_shore], self.radius[on_shore]


class Region(ABC):
    """One way to describe a domain. Its constructor takes the arrays that `state` gives."""

    kind: ClassVar[str]
    area: float

    @abstractmethod
    def contains(self, points: Points) -> Booleans: ...

    @abstractmethod
    def water(self, size: float) -> Water:
        """Samples fine enough for triangles with edges of `size` radians."""

    @abstractmethod
    def state(self) -> dict[str, NDArray[Any]]: ...

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self.state().values())


def as_mask(mask: ArrayLike) -> Booleans:
    """Booleans, or zeros and ones. Masked entries are outside."""
    array = np.asarray(np.ma.filled(mask, False) if np.ma.isMaskedArray(mask) else mask)
    if array.dtype != bool and not (array.dtype.kind in "iuf" and np.isin(array, (0, 1)).all()):
        raise ValueError(
            "mask must hold only True (inside) and False, or 1 and 0; for a field with missing "
            "values, pass numpy.isfinite(field)"
        )
    if not array.any():
        raise ValueError("the mask is empty: nothing is True, and True means inside")
    return array.astype(bool)
