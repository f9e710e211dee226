"""The structure of the noise: how it varies over the map, and what rows share of it."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .._geometry.points import Points
from .._geometry.triangulation import Triangulation
from .._util.arrays import Floats
from ..mesh import Mesh, geometry

# No logarithm of a local factor, or of a wave's L, comes near this.
MAX_LOG = 100


@dataclass(frozen=True, eq=False)
class Noise:
    """A row's weight counts ω times. By default ω is 1, and rows are independent.

    Attributes
    ----------
    logs : (triangles, 3) array or None
        log ω at the corners of `mesh`.
    replicate_share : float or None
        The share φ of the variance that differs between the rows of one site. None leaves
        repeated sites as they are.
    fwhm : float
        The width of the correlation in radians, or 0. With one, ω stands for the neighbours
        that a row shares its noise with, and not for the noise's size.
    redundancy : float
        How many such values tell as much as one independent value.
    ratio : float
        The standard deviation over what the residuals show of it.
    hidden : float
        The variance, over σ², of signal that may have passed for noise, correlated or not.
    """

    mesh: Mesh | None = None
    logs: Floats | None = field(default=None, repr=False)
    replicate_share: float | None = None
    fwhm: float = 0.0
    redundancy: float = 1.0
    ratio: float = 1.0
    hidden: float = 0.0

    def _logs_at(self, points: Points) -> Floats:
        assert self.mesh is not None and self.logs is not None
        return geometry(self.mesh).interpolate(self.logs[..., None], points)[:, 0]

    def precision(self, mesh: Triangulation) -> Floats | None:
        """ω on each triangle, unless it is 1 everywhere."""
        if self.mesh is None or self.logs is None:
            return None
        is_home = mesh.equals(geometry(self.mesh))
        return np.exp(self.logs.mean(axis=1) if is_home else self._logs_at(Points(mesh.centres)))

    def variance(self, points: Points) -> Floats:
        """Of a value of weight 1, over σ²."""
        if self.logs is None or self.fwhm:
            return np.ones(len(points))
        return np.exp(-self._logs_at(points))

    def state(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Noise":
        noise = cls(**state)
        is_sound = min(noise.fwhm, noise.redundancy, noise.ratio, noise.hidden) >= 0
        if noise.mesh is not None:
            logs = np.asarray(noise.logs)
            is_sound &= logs.shape == (noise.mesh.n_triangles, 3) and np.abs(logs).max() < MAX_LOG
        if not is_sound:
            raise ValueError("the energy is out of range")
        share = noise.replicate_share
        if not (share is None or (isinstance(share, int | float) and 0 <= share <= 1)):
            raise ValueError("replicate_share is no share")
        return noise
