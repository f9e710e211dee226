"""Learns the field from its values' neighbours, before there is a mesh to fit it on.

The spectrum comes first, with no variation, and then the local scale. Only half of that is taken
out to learn the spectrum again, so that it leans to the regions where the values vary most, which
dominate the error. The local factors follow.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._geometry.places import cell_labels
from .._geometry.points import Points, normalised
from .._geometry.triangulation import Triangulation
from .._model.accumulation import column_groups
from .._model.data import Data
from .._model.spectra import NODES, Spectrum
from .._select.ascent import Ascent, Summit
from .._select.neighbours import Neighbourhoods, NeighbourLikelihood, evenly
from .._select.objective import Slopes
from .._select.variation import VariationModel
from .._solve import SolveError
from .._util.arrays import Floats, group_sums
from .._util.messages import Advance
from ..mesh import Mesh, geometry
from .meshing import Start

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
class Sample:
    """The rows in which some columns have values, about their means."""

    points: Floats
    values: Floats
    weights: Floats

    @classmethod
    def all_of(cls, data: Data, start: Start, center: bool, threads: int) -> list["Sample"]:
        samples, mesh = [], geometry(start.barriers or start.mesh)
        for columns in column_groups(data.values):
            own = (
                data
                if len(columns) == data.n_columns
                else replace(data, values=data.values[:, columns])
            )
            own = own if len(used := own.used()) == len(own) else own[used]
            weights = np.ones(len(own)) if own.weights is None else own.weights[:, 0].astype(float)
            values, count = own.values.astype(float), mesh.n_components
            if center:
                piece = mesh.components[mesh.find(own.points, threads) if count > 1 else [0]]
                totals = group_sums(piece, weights[:, None] * values, count)
                values -= totals[piece] / group_sums(piece, weights, count)[piece, None]
            samples.append(cls(own.points.unit_vectors(), values, weights))
        return samples

    def averaged(self, most: int) -> "Sample":
        """Over cells of at most so many points."""
        cell = cell_labels(self.points, most)
        total, own = partial(group_sums, cell, n_groups=cell.max() + 1), self.weights[:, None]
        points, weights = normalised(total(own * self.points)), total(own)
        return Sample(points, total(own * self.values) / weights, weights[:, 0])


@dataclass(frozen=True)
class Field:
    """A spectrum at λ = 1, and log τ and log ω at the corners of a mesh."""

    spectrum: Spectrum
    mesh: Triangulation
    logs: Floats
    score: float
    variance: Floats
    has_converged: bool

    @classmethod
    def of(cls, summit: Summit[Slopes], has_converged: bool) -> "Field":
        spectrum, variance = summit.hypothesis.spectrum, summit.found.variance
        return cls(spectrum, summit.mesh, summit.local_logs, summit.score, variance, has_converged)


class Survey:
    """Made by `of`.

    Attributes
    ----------
    edf : float
        Roughly the degrees of freedom of a fit, were its mesh too fine to matter.
    is_averaged : bool
        Whether the points were too many for their neighbours to show the signal.
    """

    def __init__(
        self, groups: list[Neighbourhoods], start: Start, threads: int, advance: Advance
    ) -> None:
        self._groups, self._start, self._threads, self._advance = groups, start, threads, advance
        self._columns, self.is_averaged = sum(len(own.values) for own in groups), False
        fullest = max(groups, key=lambda own: len(own.points))
        self.n_points, self._densities = len(fullest.points), self._thinned(fullest).densities()
        self._weight = np.mean(1 / fullest.variances)

    def _thinned(self, own: Neighbourhoods) -> Neighbourhoods:
        return own[evenly(len(own.targets), SPECTRUM_TARGETS // self._columns)]

    def _likelihood(
        self, groups: list[Neighbourhoods], mesh: Mesh, lean: float = 0.0
    ) -> NeighbourLikelihood:
        density = float(np.median(self._densities))
        return NeighbourLikelihood(groups, geometry(mesh), density, self._threads, lean)

    def _learn_spectrum(self) -> None:
        likelihood = self._likelihood([*map(self._thinned, self._groups)], self._start.mesh)
        self._summit = Ascent(likelihood, self._advance).run(varies=False)
        density = self._densities
        spectrum, finest = (
            self._summit.hypothesis.spectrum,
            np.minimum(4 * np.pi * density, NODES[-1]),
        )
        self.edf = self.n_points * float(
            np.mean(spectrum.modes_passed(self._weight * density, finest) / density)
        )

    @classmethod
    def of(
        cls, samples: list[Sample], start: Start, threads: int, advance: Advance
    ) -> "Survey | None":
        """None if the points are too few, or rounding prevails."""
        barriers = geometry(start.barriers) if start.barriers else None
        columns, is_averaged = sum(own.values.shape[1] for own in samples), False
        while True:
            groups = []
            for own in samples:
                most = max(
                    FACTOR_TARGETS / np.sqrt(columns), TARGET_SHARE * len(own.points) / columns
                )
                if len(own.points) >= LEAST_TARGETS and own.values.any(axis=0).all():
                    ordered = Neighbourhoods.of(own.points, own.values, own.weights)
                    groups.append(ordered.around(int(most), barriers, threads))
            groups = [own for own in groups if len(own.targets) >= LEAST_TARGETS]
            if not groups or not len((survey := cls(groups, start, threads, advance))._densities):
                return None
            survey.is_averaged = is_averaged
            try:
                survey._learn_spectrum()
            except SolveError:
                return None
            if survey.n_points <= max(SPECTRUM_TARGETS, MAX_POINTS_PER_EDF * survey.edf):
                return survey
            samples, is_averaged = [own.averaged(POINTS_PER_CELL) for own in samples], True
            if max(len(own.points) for own in samples) > survey.n_points / 2:
                return survey

    @property
    def is_detailed(self) -> bool:
        return self.edf > DETAILED_EDF[self.is_averaged]

    @property
    def is_smooth(self) -> bool:
        """Whether the field seems smoother than any spectrum of derivatives."""
        shares = self._summit.found.shares
        return bool(shares[-1] > SMOOTH_SHARE * shares[1:].sum())

    @property
    def score(self) -> float:
        """For each value, as a fit's likelihood would have it. Averages compare with nothing."""
        found, variances = self._summit.found, np.concatenate([g.variances for g in self._groups])
        own = found.loss / found.freedom.sum() - np.log(variances).mean()
        return -np.inf if self.is_averaged else float(own)

    def even_field(self) -> Field:
        return Field.of(self._summit, self._summit.has_converged)

    def varied_field(self) -> Field:
        places = Points(np.vstack([own.places.array for own in self._groups]))
        mesher, most = self._start.mesher, TARGETS_PER_TILE * len(self._groups)
        mesh = mesher.mesh(mesher.dividing(self._start.grading, places, most))
        likelihood = self._likelihood(self._groups, mesh)
        model = VariationModel(likelihood.mesh, self._threads, TENSION_SHARE, MAX_LOG)
        whole = Ascent(likelihood, self._advance, model)
        thinned = Ascent(
            self._likelihood([*map(self._thinned, self._groups)], mesh, LEAN), self._advance, model
        )
        own = whole.scaled(self._summit.hypothesis.spectrum)
        tempered = thinned.run(own.tempered(TEMPER), varies=False)
        summit = whole.vary(replace(own, spectrum=tempered.hypothesis.spectrum))
        return Field.of(summit, tempered.has_converged)
