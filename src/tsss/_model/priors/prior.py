"""What the rest of the package may ask of a map's prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..._geometry.basis import LocalBasis
from ..._geometry.points import Points
from ..._solve import EnergyMatrix
from ..._util.arrays import Floats
from ...mesh import Mesh


class Setting(NamedTuple):
    """What a prior was fitted with.

    Attributes
    ----------
    places, counts
        The centres of the triangles that hold data, and how many each holds.
    penalty, nugget, signal : (columns,) arrays
        λ, σ², and the variance of the values less the noise's.
    """

    places: Points
    counts: Floats
    penalty: Floats
    nugget: Floats
    signal: Floats


class Prior(ABC):
    """The map is Gaussian with the precision λP / σ², where xᵀPx is a sum over triangles.

    Attributes
    ----------
    kind : str
        Its name in a saved model.
    is_proper : bool
        Whether it gives every function a finite variance, the mean too. The likelihood then
        estimates σ as well, and repeated sites have noise of their own.
    """

    kind: ClassVar[str]
    is_proper: ClassVar[bool] = False

    @abstractmethod
    def matrix(self, basis: LocalBasis, threads: int) -> EnergyMatrix:
        """P's blocks and its null space."""

    def joint_matrix(self, basis: LocalBasis, threads: int, has_levels: bool) -> EnergyMatrix:
        """P beside other terms, or under a family. Pieces of the mesh may lack levels there."""
        return self.matrix(basis, threads)

    @abstractmethod
    def expected_edf(self, weights: Floats, areas: Floats, penalty: float) -> Floats:
        """Roughly the degrees of freedom of each region, were the mesh too fine to matter."""

    @abstractmethod
    def penalty_for(self, weights: Floats, areas: Floats, edf: float) -> float:
        """The penalty at which those add up to `edf`. Searches take their scale from it."""

    def stiffness(self, points: Points) -> Floats:
        """τ, the local factor on λ."""
        return np.ones(len(points))

    def unresolved(
        self, points: Points, finest: Callable[[], Floats]
    ) -> tuple[Floats, Floats] | None:
        """Variances over σ² / λ that no spline holds: in gaps, and of waves that pass for noise.

        `finest` gives the greatest L = l(l + 1) that the space resolves at each point.
        """
        return None

    @property
    def n_estimated(self) -> int:
        """How many of its numbers came from the data."""
        return 0

    @property
    def width(self) -> float:
        """The FWHM in radians that it was set to smooth by, or 0."""
        return 0.0

    @property
    def dense_mesh(self) -> Mesh | None:
        """If P is dense, and so suits only small spaces: a mesh that it does suit."""
        return None

    def at_least_thin_plate(self, strength: float, points: float) -> "Prior":
        """No rougher than that, at the waves that a fit only just passes.

        The data have `strength` = ρ / λ units of weight, and so many points, to a steradian.
        """
        return self

    def describe(self, setting: Setting) -> dict[str, str]:
        """Rows for a summary."""
        return {}

    def state(self) -> dict[str, Any]:
        """What is saved: numbers, text, arrays and meshes, by name."""
        return {}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Raises ValueError if that is out of range."""
        return cls()
