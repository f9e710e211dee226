"""Priors that smooth by one width everywhere, however the points and the surface vary.

With ρ units of weight to a unit of area, the thin plate passes the wave number k by
1 / (1 + (hk)⁴) if λ = ρh⁴. So the energy follows the density, and on a surface its stretch too.
"""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..._geometry.basis import LocalBasis
from ..._geometry.points import Points
from ..._geometry.triangulation import Triangulation
from ..._solve import EnergyMatrix
from ..._util.arrays import Floats
from ..._util.messages import warn
from ...mesh import Mesh, geometry
from ...space import SplineSpace, dimension_per_triangle, parts_of
from ..density import densities
from ..energy import Energy
from ..noise import Noise
from ..sums import Sums
from .hessian import HessianPrior

# White noise that passed that filter is as rough as if it had passed a Gaussian whose FWHM is this
# many h. That is the width which Workbench's estimator reads.
FWHM_PER_SCALE = float(np.sqrt(4 * np.pi * np.log(2)))
FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
# The weights of (hk)², (hk)⁴ and (hk)⁶ in the filter.
THIN_PLATE = (0.0, 1.0, 0.0)
# To hold, a width needs this many points and this many splines in its square.
LEAST_POINTS, LEAST_SPLINES = 1.5, 2.5
# Integrals over (hk)² use these nodes.
_WAVES = np.geomspace(1e-4, 1e4, 400)

Shape = tuple[float, float, float]


def freedom_width(area: float, edf: float) -> float:
    """The FWHM of the thin plate that has so many degrees of freedom in an area."""
    return FWHM_PER_SCALE * float(np.sqrt(area / (8 * edf)))


def _scale_for(shape: Shape, width: float) -> float:
    """The h at which a filter has as many degrees of freedom as the thin plate of that width."""
    passed = 1 / (1 + np.polyval([*shape[::-1], 0], _WAVES))
    freedom = np.sum((passed[1:] + passed[:-1]) / 2 * np.diff(_WAVES)) / (np.pi / 2)
    return width / FWHM_PER_SCALE * (1.0 if shape == THIN_PLATE else float(np.sqrt(freedom)))


@dataclass(frozen=True, eq=False, repr=False)
class WidthPrior(HessianPrior):
    """Squared derivatives with their own weights on each triangle.

    Attributes
    ----------
    factors : (triangles, 3) array
        The weights of the orders 1 to 3.
    fwhm : float
        The width that was set, in radians, or 0 if it was chosen.
    """

    kind = "width"

    mesh: Mesh
    factors: Floats = field(repr=False)
    fwhm: float = 0.0

    def __repr__(self) -> str:
        return f"<energy of an even width, on {self.mesh.n_triangles:,} triangles>"

    def _on_triangles(self, mesh: Triangulation) -> Floats:
        if mesh.equals(home := geometry(self.mesh)):
            return self.factors
        return home.interpolate(self.factors[:, None].repeat(3, axis=1), Points(mesh.centres))

    def matrix(self, basis: LocalBasis, threads: int) -> EnergyMatrix:
        weights = np.pad(self._on_triangles(basis.mesh), [(0, 0), (1, 0)])
        blocks = basis.energy_blocks(weights, threads)
        is_odd = any(d % 2 for d in basis.parts.degrees)
        if is_odd and weights[:, 1].any():  # Linear functions have a gradient.
            return EnergyMatrix.definite(blocks, basis.n_unknowns)
        kinks_are_free = basis.smoothness == 0 and is_odd
        return EnergyMatrix(blocks, basis.linear_functions, basis.corner_slots, kinks_are_free)

    @property
    def width(self) -> float:
        return self.fwhm

    def state(self) -> dict[str, Any]:
        return {"mesh": self.mesh, "factors": self.factors, "fwhm": self.fwhm}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        mesh, factors = state["mesh"], state["factors"]
        is_sound = factors.shape == (mesh.n_triangles, 3) and (factors >= 0).all()
        if not (is_sound and factors.any(axis=1).all() and state["fwhm"] >= 0):
            raise ValueError("the energy is out of range")
        return cls(mesh, factors, state["fwhm"])


@dataclass(frozen=True)
class Density:
    """What a width is measured on, for each triangle of a mesh.

    Attributes
    ----------
    weights, points : (triangles,) array
        To a steradian.
    stretch : (triangles,) array
        The surface's area over the sphere's, relative to its mean.
    counts : (triangles,) array
        The points that each holds.
    """

    mesh: Mesh
    weights: Floats
    points: Floats
    stretch: Floats
    counts: Floats

    def precision(self, noise_fwhm: float) -> Floats:
        """A point counts as the inverse of the sum of its correlations with all."""
        reach = 4 * np.pi * (noise_fwhm / FWHM_PER_SIGMA) ** 2
        precision = 1 / np.hypot(1, reach * self.points / self.stretch)
        return precision / np.average(precision, weights=self.counts)

    def noise(self, noise_fwhm: float) -> Noise:
        if not noise_fwhm:
            return Noise()
        logs = np.log(self.precision(noise_fwhm))[:, None].repeat(3, axis=1)
        return Noise(self.mesh, logs, fwhm=noise_fwhm)

    def warn_unless_carried(self, space: SplineSpace, width: float) -> None:
        """By the points and by the splines, where most of the points lie."""
        area = width**2 / self.stretch
        splines = dimension_per_triangle(space.degree, space.smoothness) / geometry(self.mesh).areas
        if np.average(self.points * area < LEAST_POINTS, weights=self.counts) > 1 / 2:
            warn(
                "fwhm is about the points' spacing or less, so the fit nearly interpolates; give a "
                "larger fwhm, or noise_fwhm to have it chosen"
            )
        elif (
            np.average(
                np.minimum(splines, 2 * self.points) * area < LEAST_SPLINES, weights=self.counts
            )
            > 1 / 2
        ):
            warn("the mesh is too coarse for this fwhm, and smooths more; leave it to be chosen")

    def energy(
        self, width: float, noise_fwhm: float = 0.0, shape: Shape = THIN_PLATE, is_set: bool = True
    ) -> tuple[Energy, float]:
        """And the penalty. Unless the width `is_set`, it grows where the data tell less."""
        precision, scale = self.precision(noise_fwhm), _scale_for(shape, width)
        density = self.weights * precision
        if not is_set:
            density = self.stretch * np.average(density / self.stretch, weights=self.counts)
        weights = density[:, None] * shape * (scale**2 / self.stretch[:, None]) ** np.arange(1, 4)
        penalty = float(np.average(density, weights=self.counts) * (width / FWHM_PER_SCALE) ** 4)
        prior = WidthPrior(self.mesh, weights / penalty, width * is_set)
        return Energy(prior, self.noise(noise_fwhm)), penalty


def density_of(space: SplineSpace, sums: Sums, width: float) -> Density:
    """Of points on the sphere itself."""
    weights, points = densities(geometry(space.mesh), parts_of(space), sums, width).T
    return Density(space.mesh, weights, points, np.ones(len(points)), sums.counts)
