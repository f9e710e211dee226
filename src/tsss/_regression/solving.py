"""The joint fit of all the terms in one space, from a first guess at the smoothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._model.priors.hessian import Energy
from .._util.arrays import Floats
from .._util.messages import Advance, warn
from ..mesh import geometry
from ..space import SplineSpace, dimension_per_triangle
from .equations import Centring, Equations
from .families import Family
from .identification import check_beside_surface
from .iteration import (
    TOLERANCE,
    Iteration,
    Outcome,
    Pass,
    Reading,
    dispersion_rows,
    likeliest_scale,
)
from .predictor import Predictor
from .request import Request
from .rows import Rows
from .sites import RepeatedSites
from .stack import MapEnergies, Smoothing, Stack, check_room
from .sums import TermSums

Total = Callable[[Callable[[Rows, int], Pass]], Pass]
Guess = Smoothing | Callable[[TermSums], Smoothing]

# A search for the penalties starts with a degree of freedom for so many rows, and with at most
# this share of the space.
ROWS_PER_EDF, SPACE_SHARE = 10, 0.4
# Where the data chose the smoothing, a fit need be no closer than this to its limit.
LOOSE_TOLERANCE = 1e-8
# A varying term is far from centred if its mean is this many of its standard deviations from 0.
OFF_CENTRE = 5
# The patience of a search whose result only starts another.
ROUGH = 10.0
# No line search guards the first step under a curved link, so no row asks for more than this.
FIRST_STEP = 5.0


def centres_of(request: Request, sums: TermSums) -> Floats:
    """Where a penalty is given for a known energy, it is for the columns as they are."""
    if request.energies is not None:
        return request.energies.centres
    means = np.append(0, sums.means[1 : sums.n_maps])
    if request.penalty is None or request.settings.learns:
        return means
    spreads = sums.about(sums.layout, np.append(0, sums.means[1:])).spreads
    for place in np.flatnonzero(np.abs(means) > OFF_CENTRE * spreads):
        warn(
            f"column {sums.layout.name(place)!r} lies far from 0, where the given penalty smooths "
            f"the surface; subtract its mean, {means[place]:.6g}, or leave the penalty to be chosen"
        )
    return 0 * means


def shift_for(sums: TermSums, centres: Floats, center: bool) -> Floats:
    """Without centring, nothing may be taken off but the centres."""
    return np.concatenate([centres, sums.shift[len(centres) :] * center])


def first_guess(request: Request, space: SplineSpace, centres: Floats, sums: TermSums) -> Smoothing:
    """What was given, or else moderate penalties."""
    members: tuple[Energy, ...] = (request.settings.model.energy,) * sums.n_maps
    energies = request.energies or MapEnergies(members, np.ones(sums.n_maps), centres)
    if request.penalty is not None and not request.settings.learns:
        return Smoothing(energies, request.penalty)
    size = dimension_per_triangle(space.degree, space.smoothness) * np.count_nonzero(sums.counts)
    edf = max(min(sums.count / ROWS_PER_EDF / sums.n_maps, SPACE_SHARE * size), 1)
    pairs, areas = zip(energies.members, sums.weights.T, strict=True), geometry(space.mesh).areas
    return Smoothing(energies, 1.0).at(np.array([e.penalty_for(w, areas, edf) for e, w in pairs]))


@dataclass(frozen=True)
class Joint:
    """Fits in one space. `patience` and `noise` are those of `Iteration`."""

    request: Request
    space: SplineSpace
    centres: Floats
    patience: float
    advance: Advance
    is_pilot: bool = False
    noise: float = 0.0

    @property
    def centring(self) -> Centring:
        center = self.request.settings.model.center or self.is_pilot
        return Centring(center, not self.request.family.is_linear)

    @property
    def _iteration(self) -> Iteration:
        tolerance = LOOSE_TOLERANCE if self.request.chooses else TOLERANCE
        solver = "auto" if self.is_pilot else self.request.settings.model.solver
        return Iteration(self.centring, solver, self.patience, self.advance, tolerance, self.noise)

    def _start(self, sums: TermSums, guess: Guess) -> tuple[Stack, Smoothing]:
        smoothing = guess if isinstance(guess, Smoothing) else guess(sums)
        stack = Stack(
            self.space,
            smoothing.energies,
            sums.spreads,
            self.centring.is_free,
            self.request.settings.threads,
        )
        check_beside_surface(stack, sums, self.centring.center)
        return stack, smoothing

    def linear(self, sums: TermSums, guess: Guess) -> Outcome:
        check_room(self.space, sums.n_maps)
        sums = sums.about(sums.layout, shift_for(sums, self.centres, self.centring.center))
        stack, smoothing = self._start(sums, guess)
        return self._iteration.linear(stack, sums, smoothing, self.request.family)

    def _reading(self, overview: TermSums, precision: Floats | None) -> Reading:
        shift = shift_for(overview, self.centres, self.centring.center)
        shift[-1] *= self.request.family.link == "identity"
        outside = "ignore" if self.is_pilot else self.request.settings.outside
        return Reading(self.space, overview.layout, shift, precision, outside)

    def newton(
        self,
        overview: TermSums,
        total: Total,
        sample: Rows,
        guess: Guess,
        start: Outcome | None,
    ) -> Outcome:
        """The overview has the layout of all the rows, of which the sample holds some."""
        check_room(self.space, overview.n_maps)
        energy = (
            guess.energies.members[0]
            if isinstance(guess, Smoothing)
            else self.request.settings.model.energy
        )
        precision = None if self.is_pilot else energy.noise_precision(geometry(self.space.mesh))
        reading, sample = self._reading(overview, precision), dispersion_rows(sample)
        at: Predictor | None = start.predictor if start else None
        family: Family = start.family if start else self.request.family
        if start is None and family.link == "identity":
            family = reading.adapted(family, None, sample, 0.0)
        longest = np.inf if family.link == "identity" else FIRST_STEP
        careful = replace(reading, is_scoring=True, longest=longest)
        first = total(partial(careful.read, at, (family, family)))
        stack, smoothing = self._start(first.sums, guess)
        outcome = self._iteration.newton(stack, smoothing, family, first, total, reading, sample)
        if self.patience > 1 or not family.is_rescored:
            return outcome
        return self._rescored(outcome, total, reading, sample)

    def within_sites(
        self, outcome: Outcome, sites: RepeatedSites, rows: Rows, shares: list[float]
    ) -> Outcome:
        """One more step from a fit whose rows lost weight together, with each site's own noise.

        That changes little between the sites, and gives back what their rows tell within them.
        """
        family, old, threads = outcome.family, outcome.equations, self.request.settings.threads
        with np.errstate(all="ignore"):
            eta = outcome.predictor.link(rows, threads)
            steps, weights = family.scoring(rows.y, eta, rows.weights)
        working = rows.with_values(eta + steps, np.nan_to_num(weights))
        sums = sites.sums(self.space, old.sums.layout, working, shares, threads)
        sums = sums.scaled(old.sums.weights[:, 0].sum() / sums.weights[:, 0].sum())
        own = replace(self, patience=self.patience * (sums.n_maps > 1))
        found = own.linear(sums, old.smoothing)
        family = replace(family, scale=likeliest_scale(found.equations))
        return replace(found, family=family, trouble=outcome.trouble or found.trouble)

    def _rescored(self, outcome: Outcome, total: Total, reading: Reading, sample: Rows) -> Outcome:
        """With the expected information, which gives the usual errors and degrees of freedom."""
        old, family = outcome.equations, outcome.family
        read = partial(replace(reading, is_scoring=True).read, outcome.predictor, (family, family))
        sums, solver = total(read).sums, self._iteration.solver
        equations = Equations(old.stack, sums, old.smoothing, self.centring, solver)
        if family.has_free_scale:
            spent = equations.freedom.total / sums.count
            family = reading.adapted(family, outcome.predictor, sample, spent)
        return replace(outcome, equations=equations, family=family)
