"""A prior that was estimated from data: a spectrum, and how the field's spread varies."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..._geometry.basis import LocalBasis
from ..._geometry.points import Points
from ..._geometry.triangulation import Triangulation
from ..._solve import EnergyMatrix, Pattern, modal_energy
from ..._util.arrays import Booleans, Floats, check_option
from ..._util.distances import EARTH_KM
from ..._util.messages import local_ratios, span
from ...mesh import Mesh, geometry
from ..noise import MAX_LOG
from ..spectra import NODES, SPECTRA, Derivatives, PowerLaw, Spectrum, strength_for
from .prior import Prior, Setting

# The places in `LearnedPrior.logs`.
STIFFNESS, REACH, HIDDEN = range(3)
# A piece of mesh is far smaller than any wave that was resolved if its area is under this over
# their finest L. A fit is flat there anyway, so it is made no stiffer than a piece of that size.
# Its constant would be lost to rounding otherwise.
SMALL_PIECE = 1.0
# The field's variance is taken from this L on. On an island, a wave of one triangle keeps about 1
# over this of it, which no data could show.
LONGEST_WAVE, MOST_STIFFNESS = 1.0, 3e3
# So too on any shore, in a triangle with under this share of the median area.
SLIVER = 0.1
# The practical range is where the correlation first falls to this.
UNCORRELATED = 0.05
# The range is beyond the sphere if the longest wave has this many times the constant's energy.
NO_SILL = 2
# A power law of a higher power than this is smoother than a thin plate.
SMOOTH_POWER = 2.5
# In a prior that is as smooth as one, the gradient has at most this share of the energy of the
# waves that a fit only just passes, and the mass that.
TENSION, MASS, NO_SHARE = 0.05, 1e-4, 1e-12
# Those waves are taken to have at least so many points to a degree of freedom.
POINTS_PER_EDF = 3


def _on_shore(mesh: Triangulation) -> Booleans:
    """The triangles that share a corner with one on the boundary."""
    corners = Pattern.of_corners(mesh).unknowns
    return np.asarray(np.isin(corners, corners[(mesh.twins < 0).any(axis=1)]).any(axis=1))


@dataclass(frozen=True, eq=False, repr=False)
class LearnedPrior(Prior):
    """Σ τ ∫ (the spectrum's energy) over the triangles.

    Attributes
    ----------
    logs : (triangles, 3, 3) array
        At each corner of `mesh`, the logarithms of τ; of the finest L that the mesh resolved at
        the data nearby; and of the L beyond which those data could not tell waves from noise.
    is_guess : bool
        Whether the spectrum owes nothing to the values.
    """

    kind = "learned"
    is_proper = True

    spectrum: Spectrum
    mesh: Mesh
    logs: Floats = field(repr=False)
    is_guess: bool = False

    def __repr__(self) -> str:
        return f"<learned energy: {self.spectrum.kind}, on {self.mesh.n_triangles:,} triangles>"

    def _logs_at(self, points: Points) -> Floats:
        """(n, 3). Outside the mesh, those of the nearest triangle."""
        return geometry(self.mesh).interpolate(self.logs, points)

    def _weights(self, mesh: Triangulation) -> Floats:
        """(triangles, 4), of each order of a spectrum of derivatives."""
        is_home = mesh.equals(geometry(self.mesh))
        logs = self.logs.mean(axis=1) if is_home else self._logs_at(Points(mesh.centres))
        areas = np.bincount(mesh.components, mesh.areas)[mesh.components]
        shrinkage = np.minimum(areas * np.exp(logs[:, REACH]) / SMALL_PIECE, 1)
        weights = np.outer(np.exp(logs[:, STIFFNESS]), self.spectrum.numbers)
        weights[:, 2:] *= np.column_stack([shrinkage, shrinkage**2])
        return weights

    def matrix(self, basis: LocalBasis, threads: int) -> EnergyMatrix:
        if self.dense_mesh:
            return modal_energy(basis, self.spectrum.energy)
        blocks = basis.energy_blocks(self._weights(basis.mesh), threads)
        return EnergyMatrix.definite(blocks, basis.n_unknowns)

    def joint_matrix(self, basis: LocalBasis, threads: int, has_levels: bool) -> EnergyMatrix:
        """The energy is as good as blind to the constant of a small island, or of a spit.

        A few rows may not determine it, and the stiffness of small triangles loses it to rounding.
        So that stiffness is capped. Without a level of its own, the constant also varies no more
        than the field does at a point.
        """
        mesh, spectrum = basis.mesh, self.spectrum
        if (mesh.twins >= 0).all() or self.dense_mesh:
            return self.matrix(basis, threads)
        areas, weights = np.bincount(mesh.components, mesh.areas), self._weights(mesh)
        is_island = mesh.components != np.argmax(areas)
        at = is_island | (mesh.areas < SLIVER * np.median(mesh.areas)) & _on_shore(mesh)
        precision = weights[at, 0] / spectrum.numbers[0] / spectrum.variance_beyond(LONGEST_WAVE)
        caps = MOST_STIFFNESS * precision[:, None] * mesh.areas[at, None] ** [1, 2]
        weights[at, 2:] = np.minimum(weights[at, 2:], caps)
        if not has_levels:
            least = is_island[at] * precision / areas[mesh.components[at]]
            weights[at, 0] = np.maximum(weights[at, 0], least)
        return EnergyMatrix.definite(basis.energy_blocks(weights, threads), basis.n_unknowns)

    def expected_edf(self, weights: Floats, areas: Floats, penalty: float) -> Floats:
        return areas * self.spectrum.modes_passed(weights / areas / penalty, NODES[-1])

    def penalty_for(self, weights: Floats, areas: Floats, edf: float) -> float:
        return strength_for(self.spectrum, weights, areas, NODES[-1], edf)

    def stiffness(self, points: Points) -> Floats:
        return np.exp(self._logs_at(points)[:, STIFFNESS])

    def unresolved(self, points: Points, finest: Callable[[], Floats]) -> tuple[Floats, Floats]:
        """In gaps, the waves that the mesh resolves only at the data."""
        beyond, factors = self.spectrum.variance_beyond, np.exp(self._logs_at(points))
        missed = np.maximum(beyond(finest()) - beyond(factors[:, REACH]), 0)
        hidden = beyond(factors[:, HIDDEN]) / factors[:, STIFFNESS]
        return missed / factors[:, STIFFNESS], hidden

    @property
    def n_estimated(self) -> int:
        return self.spectrum.length

    @property
    def dense_mesh(self) -> Mesh | None:
        return self.mesh if isinstance(self.spectrum, PowerLaw) else None

    def at_least_thin_plate(self, strength: float, points: float) -> "LearnedPrior":
        spectrum = self.spectrum
        passed = np.interp(
            max(strength, 2 * float(spectrum.energy(0.0))), spectrum.energy(NODES), NODES
        )
        passed = np.clip(passed, 2, 2 + 4 * np.pi * points / POINTS_PER_EDF)
        terms, total = Derivatives.terms(passed), float(spectrum.energy(passed))
        if not self.dense_mesh:
            shares = spectrum.numbers * terms
        elif spectrum.numbers[2] > SMOOTH_POWER and spectrum.energy(0.0) < MASS**0.5 * total:
            return self
        else:
            shares = np.array([spectrum.energy(0.0), total, 0, NO_SHARE * total])
        shares[:2] = np.minimum(shares[:2], total * np.array([MASS, TENSION]))
        shares[2] += max(total - shares.sum(), NO_SHARE * total)
        return replace(self, spectrum=Derivatives(shares / terms))

    def _range_and_spread(self, setting: Setting, finest: float, scale: float) -> dict[str, str]:
        """`scale` is the mean of 1 / τ."""
        spectrum, nugget = self.spectrum, setting.nugget
        if spectrum.energy(2.0) > NO_SILL * spectrum.energy(0.0):
            return {
                "range": "longer than the data can show, over 90 degrees: the variogram has no "
                "sill",
                "spread": f"standard deviation {span(np.sqrt(setting.signal), '.3g')} over the "
                f"data, in the units of y (nugget {span(nugget, '.3g')})",
            }
        distances = np.append(0, np.geomspace(min(0.1 / np.sqrt(finest), 0.1), np.pi, 600))
        covariance = spectrum.covariance(distances, finest)
        reach = distances[np.argmax(covariance <= UNCORRELATED * covariance[0])]
        kilometres = float(f"{reach * EARTH_KM:.3g}")
        penalty = np.where(setting.penalty > 0, setting.penalty, np.nan)
        sill = scale * covariance[0] * nugget / penalty
        return {
            "range": f"{np.degrees(reach):.3g} degrees ({kilometres:,g} km on the Earth), "
            f"where the correlation falls to {UNCORRELATED:.0%}",
            "spread": f"standard deviation {span(np.sqrt(sill), '.3g')} in the units of y "
            f"(partial sill {span(sill, '.3g')}, nugget {span(nugget, '.3g')})",
        }

    def describe(self, setting: Setting) -> dict[str, str]:
        if self.is_guess:
            return {"energy": "guessed: the data show no range or spread"}
        rows = {"energy": "learned: weights of the value and its first three derivatives"}
        if self.dense_mesh:
            rows["energy"] = f"learned: Matern of smoothness {self.spectrum.numbers[2] - 1:.2g}"
        logs = self._logs_at(setting.places)
        variances = np.exp(-logs[:, STIFFNESS])
        finest, scale = np.average([logs[:, REACH], variances], axis=1, weights=setting.counts)
        rows |= self._range_and_spread(setting, float(np.exp(finest)), float(scale))
        return rows | {"local spread": local_ratios(variances, setting.counts)}

    def state(self) -> dict[str, Any]:
        spectrum = {"spectrum": self.spectrum.kind, "numbers": self.spectrum.numbers}
        return spectrum | {"mesh": self.mesh, "logs": self.logs, "is_guess": self.is_guess}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        kind = SPECTRA[check_option(state["spectrum"], "the energy's kind", tuple(SPECTRA))]
        numbers, mesh, logs = state["numbers"], state["mesh"], state["logs"]
        has_shapes = numbers.shape == (kind.length,) and logs.shape == (mesh.n_triangles, 3, 3)
        if not (has_shapes and (numbers > 0).all() and np.abs(logs).max() < MAX_LOG):
            raise ValueError("the energy is out of range")
        is_guess = check_option(state["is_guess"], "is_guess", (False, True))
        return cls(kind(numbers), mesh, logs, is_guess)
