"""Learns the field from its values' neighbours, before there is a mesh to fit it on.

The spectrum comes first, with no variation, and then the local scale. Only half of that is taken
out to learn the spectrum again, so that it leans to the regions where the values vary most, which
dominate the error. The local factors follow.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._data.rows import Data
from ..._geometry.points import Points
from ..._geometry.triangulation import Triangulation
from ..._model.spectra import NODES, Derivatives, Spectrum
from ..._solve import SolveError
from ..._util.arrays import Floats, evenly
from ..._util.messages import Advance
from ...mesh import Mesh, geometry
from ..mesh.meshing import Start
from .maximiser import Maximiser, Optimum
from .objective import Slopes
from .samples import Sample
from .variation import VariationModel
from .vecchia import Neighbourhoods, NeighbourLikelihood

# Fewer targets than this show no spectrum.
LEAST_TARGETS = 60
# The spectrum is learned from this many values. The local factors get this many, or this share of
# all if that is more, and this many to a triangle.
SPECTRUM_TARGETS, FACTOR_TARGETS, TARGET_SHARE, TARGETS_PER_TILE = 8000, 30_000, 1 / 12, 32
# The spectrum is learned again with this share of the local scale taken out.
TEMPER = 0.5
# Too little weight on the gradient carries slopes far into gaps, and too much costs little. So it
# is raised, for a loss of at most about half this for each value.
LEAN = 0.01
# The local factors are learned from errors of prediction, which outliers sway less than they do a
# fit. So they may be this much less tense, and reach this far.
TENSION_SHARE, MAX_LOG = 0.3, 5.0
# Neighbours cannot show a signal that needs more points than this for a degree of freedom. So many
# points are first averaged, up to this many at a time.
MAX_POINTS_PER_EDF, POINTS_PER_CELL = 16, 8
# A field is detailed from this many degrees of freedom: more if averaging may have hidden features.
DETAILED_EDF = (300, 1000)
# It is smooth if the highest order has this share of the say of all the derivatives.
SMOOTH_SHARE = 0.98


@dataclass(frozen=True)
class Field:
    """A spectrum at λ = 1, and log τ and log ω at the corners of a mesh.

    `density` is that of the points round a typical one.
    """

    spectrum: Spectrum
    mesh: Triangulation
    logs: Floats
    density: float
    score: float
    variance: Floats
    has_converged: bool


def _neighbourhoods(samples: list[Sample], start: Start, threads: int) -> list[Neighbourhoods]:
    """Of the samples that can show a spectrum."""
    barriers = geometry(start.barriers) if start.barriers else None
    columns, groups = sum(sample.values.shape[1] for sample in samples), []
    for sample in samples:
        if len(sample.points) >= LEAST_TARGETS and sample.values.any(axis=0).all():
            most = max(
                FACTOR_TARGETS / np.sqrt(columns), TARGET_SHARE * len(sample.points) / columns
            )
            ordered = Neighbourhoods.of(sample.points, sample.values, sample.weights)
            groups.append(ordered.around(int(most), barriers, threads))
    return [group for group in groups if len(group.targets) >= LEAST_TARGETS]


class VecchiaEstimate:
    """Made by `of`.

    Attributes
    ----------
    edf : float
        Roughly the degrees of freedom of a fit, were its mesh too fine to matter.
    is_averaged : bool
        Whether the points were too many for their neighbours to show the signal.
    """

    def __init__(
        self, samples: list[Sample], start: Start, center: bool, threads: int, advance: Advance
    ) -> None:
        self.samples, self._start, self._center = samples, start, center
        self._threads, self._advance, self.is_averaged = threads, advance, False
        while (n := self._learn_spectrum(samples)) > max(
            SPECTRUM_TARGETS, MAX_POINTS_PER_EDF * self.edf
        ):
            samples = [sample.averaged(POINTS_PER_CELL) for sample in samples]
            if max(len(sample.points) for sample in samples) > n / 2:
                break
            self.is_averaged = True

    @classmethod
    def of(
        cls, data: Data, start: Start, center: bool, threads: int, advance: Advance
    ) -> "VecchiaEstimate | None":
        """None if the points are too few, or rounding prevails."""
        samples = Sample.all_of(data, geometry(start.barriers or start.mesh), threads)
        with suppress(SolveError), np.errstate(all="ignore"):
            return cls(samples, start, center, threads, advance)
        return None

    def _thinned(self, group: Neighbourhoods) -> Neighbourhoods:
        return group[evenly(len(group.targets), SPECTRUM_TARGETS // self._columns)]

    def _likelihood(
        self, groups: list[Neighbourhoods], mesh: Mesh, lean: float = 0.0
    ) -> NeighbourLikelihood:
        return NeighbourLikelihood(groups, geometry(mesh), self._density, self._threads, lean)

    def _learn_spectrum(self, samples: list[Sample]) -> int:
        """Returns the number of points."""
        self._groups = _neighbourhoods(samples, self._start, self._threads)
        self._columns = sum(len(group.values) for group in self._groups)
        fullest = max(self._groups, key=lambda group: len(group.points), default=None)
        if fullest is None or not len(density := self._thinned(fullest).densities()):
            raise SolveError("too few points have neighbours")
        self._density, weight = float(np.median(density)), np.mean(1 / fullest.variances)
        likelihood = self._likelihood([*map(self._thinned, self._groups)], self._start.mesh)
        self._optimum = Maximiser(likelihood, self._advance).run(varies=False)
        finest = np.minimum(4 * np.pi * density, NODES[-1])
        passed = self._optimum.parameters.spectrum.modes_passed(weight * density, finest)
        self.edf = len(fullest.points) * float(np.mean(passed / density))
        return len(fullest.points)

    @property
    def is_detailed(self) -> bool:
        return self.edf > DETAILED_EDF[self.is_averaged]

    @property
    def is_smooth(self) -> bool:
        """Whether the field seems smoother than any spectrum of derivatives."""
        shares = self._optimum.found.shares
        return bool(shares[-1] > SMOOTH_SHARE * shares[1:].sum())

    @property
    def score(self) -> float:
        """For each value, as a fit's likelihood would have it. Averages compare with nothing."""
        found, variances = self._optimum.found, np.concatenate([g.variances for g in self._groups])
        loss = found.loss / found.freedom.sum() - np.log(variances).mean()
        return -np.inf if self.is_averaged else float(loss)

    def _field(self, optimum: Optimum[Slopes], has_converged: bool) -> Field:
        """Where the fit is not centred, the constant's variance must cover the mean too."""
        numbers, variance = optimum.parameters.spectrum.numbers.copy(), optimum.found.variance
        if not self._center:
            level = np.mean([sample.level for sample in self.samples]) / variance.mean()
            numbers[0] = 1 / (1 / numbers[0] + 4 * np.pi * level)
        spectrum = Derivatives(numbers)
        return Field(
            spectrum,
            optimum.mesh,
            optimum.local_logs,
            self._density,
            optimum.score,
            variance,
            has_converged,
        )

    def even_field(self) -> Field:
        return self._field(self._optimum, self._optimum.has_converged)

    def varied_field(self) -> Field:
        """The even one, if rounding prevails."""
        with suppress(SolveError), np.errstate(all="ignore"):
            return self._varied_field()
        return self.even_field()

    def _varied_field(self) -> Field:
        places = Points(np.vstack([group.places.array for group in self._groups]))
        mesher, most = self._start.mesher, TARGETS_PER_TILE * len(self._groups)
        mesh = mesher.mesh(mesher.dividing(self._start.grading, places, most))
        likelihood = self._likelihood(self._groups, mesh)
        model = VariationModel(likelihood.mesh, self._threads, TENSION_SHARE, MAX_LOG)
        whole = Maximiser(likelihood, self._advance, model)
        thinned = Maximiser(
            self._likelihood([*map(self._thinned, self._groups)], mesh, LEAN), self._advance, model
        )
        scaled = whole.scaled(self._optimum.parameters.spectrum)
        tempered = thinned.run(scaled.tempered(TEMPER), varies=False)
        optimum = whole.vary(replace(scaled, spectrum=tempered.parameters.spectrum))
        return self._field(optimum, tempered.has_converged)
