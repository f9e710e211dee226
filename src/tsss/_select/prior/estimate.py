"""From what was learned to the energy and the penalty that a fit is given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model.energy import Energy
from ..._model.noise import Noise
from ..._model.priors.learned import LearnedPrior
from ..._model.spectra import NODES, THIN_PLATE, Spectrum, strength_for
from ..._model.sums import Sums
from ..._util.arrays import Floats, evenly
from ...mesh import geometry
from ...space import SplineSpace, finest_waves
from ..penalty.choice import unscored_table
from .variation import VariationModel

# Splines carry the whole variance of waves up to about this share of their finest L.
FAITHFUL_SHARE = 1 / 3
# They miss about as much variance as lies beyond this share of it.
RESOLVED_SHARE = 0.7
# This many triangles show the degrees of freedom of all well enough.
ENOUGH_TRIANGLES = 2000
# The places of the logarithms at each vertex: the prior's, and then the noise's.
STIFFNESS, REACH, HIDDEN, PRECISION = range(4)
# A thin plate's error is summed at these quantiles of the points. Its best penalty is sought among
# these multiples of the one that gives it the fit's degrees of freedom: a very smooth field needs
# far less, as the plate also damps the long waves that hold its signal.
PLACES, TRIALS = (np.arange(24) + 0.5) / 24, np.exp(np.arange(-12.0, 5))


@dataclass(frozen=True)
class PriorEstimate:
    """A space, and how to smooth in it. `edf` is what is expected of that.

    `penalty` is also a thin plate's best, and `matching_penalty` gives a thin plate that `edf`.
    """

    space: SplineSpace
    prior: LearnedPrior
    noise: Noise
    penalty: float
    edf: float
    matching_penalty: float

    @property
    def energy(self) -> Energy:
        return Energy(self.prior, self.noise)

    def for_given_penalty(self) -> "PriorEstimate":
        """Scaled so that any penalty gives about the degrees of freedom of a thin plate there."""
        spectrum = self.prior.spectrum.scaled(self.penalty / self.matching_penalty)
        prior = replace(self.prior, spectrum=spectrum)
        return replace(self, prior=prior, penalty=self.matching_penalty)

    def row(self, score: float, edf: float) -> NDArray[Any]:
        """Of `selection_`."""
        row = unscored_table(self.space, np.array([self.penalty]))
        row["edf"], row["score"] = edf, score
        return row


def _best_plate_penalty(
    spectrum: Spectrum, density: Floats, local: Floats, finest: Floats, trials: Floats
) -> float:
    """The λ at which a thin plate has the least expected squared error, on fields of a spectrum.

    Each place has a density ρ of weight, log τ and log ω, and a finest L. The plate passes
    h = 1 / (1 + λD) of a wave, with D = L(L + 1) / ρ, and errs by (1 - h)² / τp + h² / ρω. The sum
    is least where Σ h³λD² / τp = Σ h³D / ρω, which is interpolated between the rising trials.
    """
    edges = NODES[: np.searchsorted(NODES, finest.max()) + 1]
    waves, widths = (edges[1:] + edges[:-1]) / 2, np.diff(np.minimum(edges, finest[:, None]))
    stiffness, precision = np.exp(local.T)
    damping = THIN_PLATE.energy(waves) / density[:, None]
    passed = 1 / (1 + trials[:, None, None] * damping)
    slopes = passed * passed * passed * (damping * widths)
    bias = trials * np.tensordot(slopes, damping / np.outer(stiffness, spectrum.energy(waves)))
    variance = slopes.sum(axis=2) @ (1 / (density * precision))
    return float(np.exp(np.interp(0, np.log(bias / variance), np.log(trials))))


def estimate_in(
    space: SplineSpace,
    sums: Sums,
    spectrum: Spectrum,
    local: Floats,
    model: VariationModel,
    has_mesh_noise: bool = True,
) -> PriorEstimate:
    """From a spectrum at λ = 1, and log τ and log ω at the model's vertices.

    Unless the noise already holds the waves that the mesh misses, they are added to it. Then ω is
    scaled so that σ is the noise's root mean square, and λ so that it is a thin plate's best too.
    """
    counts, areas, finest = sums.counts, geometry(space.mesh).areas, finest_waves(space)
    hidden = np.maximum(FAITHFUL_SHARE * finest, 4 * np.pi * counts / areas)
    logs, held = np.empty((len(local), 4)), np.flatnonzero(counts)
    logs[:, [STIFFNESS, PRECISION]] = local
    logs[:, [REACH, HIDDEN]] = model.spread(np.log(np.column_stack([finest, hidden])), counts)
    if not has_mesh_noise:
        # A few points in a large triangle would swing it, if they were trusted as those nearby are.
        coarsest = np.exp(logs[:, REACH])
        np.minimum.at(coarsest, model.corners[held].ravel(), np.repeat(finest[held], 3))
        missed = spectrum.variance_beyond(RESOLVED_SHARE * coarsest)
        missed *= sums.weights.sum() / sums.count * np.exp(-local[:, 0])
        logs[:, PRECISION] = -np.log(np.exp(-local[:, 1]) + missed)
    stiffness, precision = model.on_triangles(logs[:, [STIFFNESS, PRECISION]]).T
    typical = np.average(stiffness, weights=counts)
    noise = np.log(np.average(np.exp(-precision), weights=counts))
    logs[:, [STIFFNESS, PRECISION]] += [-typical, noise]
    density, some = sums.weights / areas, held[evenly(len(held), ENOUGH_TRIANGLES)]
    strength = density[some] * np.exp(precision - stiffness)[some]
    edf = float(areas[some] @ spectrum.modes_passed(strength, finest[some]))
    matching = strength_for(THIN_PLATE, sums.weights[some], areas[some], finest[some], edf)
    at = np.searchsorted(counts.cumsum(), PLACES * counts.sum())
    factors = np.column_stack([stiffness[at], precision[at]])
    penalty = _best_plate_penalty(spectrum, density[at], factors, finest[at], matching * TRIALS)
    scaled = spectrum.scaled(np.exp(typical + noise) / penalty)
    logs = logs.take(model.corners, axis=0)
    prior = LearnedPrior(scaled, space.mesh, logs[..., :PRECISION].copy())
    local_noise = Noise(space.mesh, logs[..., PRECISION].copy())
    return PriorEstimate(space, prior, local_noise, penalty, edf * len(held) / len(some), matching)
