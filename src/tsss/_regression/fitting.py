"""The way from a regression's rows, or from their sums, to its fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._data.sites import are_widespread
from .._data.sketch import SiteSketch
from .._fit.automatic import uses_vecchia
from .._fit.reading import refuse_outside
from .._fit.training import HARMLESS_EDF
from .._model.priors.learned import replicate_share
from .._posterior.summary import REMEDIES
from .._select.penalty.choice import unscored_table
from .._select.penalty.criteria import REML
from .._solve import PARTS, check_installed
from .._util.messages import Advance, progress_bar, warn
from .._util.threads import serial_blas
from .._util.workers import working_on
from ..mesh import Mesh, geometry
from ..space import SplineSpace
from .identification import check_columns, check_offset, warn_if_separated
from .iteration import Outcome, likeliest_scale
from .planning import Plan, pilot, plan_from_rows, plan_from_sums
from .request import Request
from .result import Regression
from .rows import Rows
from .sites import RepeatedSites
from .solving import ROUGH, Joint, centres_of, first_guess
from .sources import Source
from .stack import check_room
from .sums import TermSums, linear_sums

# A plan is made again if the joint fit leaves under this share of the noise that the plan saw.
MISLED = 0.8
MAX_PLANS = 3


@dataclass(frozen=True)
class Summed:
    """All that a linear fit on a given mesh needs of some rows. Those of chunks add."""

    sums: TermSums
    sketch: SiteSketch | None

    @classmethod
    def of(cls, request: Request, rows: Rows, threads: int) -> "Summed":
        space, settings = given_space(request), request.settings
        sums = linear_sums(space, request.terms, settings.outside, rows, threads)
        sketches = request.chooses or request.has_sites
        return cls(sums, SiteSketch.of(rows.data, space.mesh) if sketches else None)

    def __add__(self, other: "Summed") -> "Summed":
        mine, theirs = self.sketch, other.sketch
        return Summed(self.sums + other.sums, mine + theirs if mine and theirs else mine or theirs)


def given_space(request: Request) -> SplineSpace:
    settings = request.settings
    assert settings.mesh is not None
    check_room(space := settings.space(settings.mesh, settings.pilot), request.terms.n_maps)
    return space


def _checked(sums: TermSums) -> TermSums:
    if sums.count == 0:
        raise ValueError(
            f"there is no valid data: {sums.missing} rows lack a value or a column, {sums.outside} "
            "lie outside the mesh or domain, and any others have zero weight"
        )
    check_columns(sums := sums.compact())
    return sums


def _patience(request: Request, plan: Plan | None, is_whole: bool) -> float:
    """A plain fit has already chosen the penalty of one linear map."""
    if request.penalty is not None:
        return 0
    is_known = plan and request.is_one_linear_map and (is_whole or not request.settings.is_hessian)
    return 0 if is_known or request.has_candidates else 1


def _finished(request: Request, joint: Joint, outcome: Outcome, plan: Plan | None) -> Regression:
    for caution in plan.cautions if plan else ():
        # Under a curved link, what the plain fit made of the noise is not the model's.
        if request.family.link == "identity" or REMEDIES not in caution:
            warn(caution.partition(f"; {REMEDIES}")[0])
    if outcome.trouble:
        warn(
            f"{outcome.trouble} did not converge: the fit is the last that was found, and it and "
            "its errors are uncertain; try a coarser mesh, or give the penalty"
        )
    equations = outcome.equations
    equations.warn_if_inexact()
    table = unscored_table(joint.space, np.array([equations.smoothing.penalty]))
    criterion = REML.name if joint.patience else plan and plan.criterion
    fit = Regression(
        space=joint.space,
        sums=equations.sums,
        smoothing=equations.smoothing,
        centring=joint.centring,
        solver=request.settings.model.solver,
        family=outcome.family,
        predictor=outcome.predictor,
        covariance=equations.covariance,
        route=equations.factor.name,
        criterion=criterion or None,
        selection=plan.selection if plan and not joint.patience else table,
        has_converged=not outcome.trouble,
        domain=request.settings.domain,
    )
    if request.chooses:
        table["edf"] = fit.analyse(equations).freedom[0]
    if request.family.link != "identity":
        warn_if_separated(equations.sums, equations.active, fit.covariance)
    return fit


def _warn_of_repeats(request: Request, fit: Regression, sketch: SiteSketch | None) -> None:
    if not (sketch and sketch.has_repeats(fit.space.mesh) and are_widespread(sketch.sizes)):
        return
    edf = fit.errors(request.settings.threads).freedom[1]
    if edf > HARMLESS_EDF * sketch.n_sites or not sketch.replicate_variance:
        warn(
            "some sites are repeated, and their rows were taken for independent: the fit may "
            'smooth too little, and its errors be too small; with energy="auto" and all the rows '
            "in memory, each site gets noise of its own"
        )


def _replanned(
    start: Outcome,
    make_plan: Callable[[Outcome], Plan],
    solve: Callable[[Plan, Outcome], tuple[Joint, Outcome]],
) -> tuple[Joint, Outcome, Plan]:
    """Where there is little noise, a pilot's small errors pass for much of it."""
    for _ in range(MAX_PLANS):
        plan = make_plan(start)
        joint, start = solve(plan, start)
        if not (start.family.is_linear and likeliest_scale(start.equations) < MISLED * plan.noise):
            break
    return joint, start, plan


def _from_sums(request: Request, summed: Summed, advance: Advance) -> Regression:
    sums, space = _checked(summed.sums), given_space(request)
    centres, plan = centres_of(request, sums), None
    guess = partial(first_guess, request, space, centres)
    joint = Joint(request, space, centres, _patience(request, None, True), advance)
    if not (request.settings.learns or (request.chooses and request.is_one_linear_map)):
        outcome = joint.linear(sums, guess)
    else:

        def solve(plan: Plan, _: Outcome) -> tuple[Joint, Outcome]:
            own = replace(joint, patience=_patience(request, plan, True))
            return own, own.linear(sums, plan.smoothing)

        rough = replace(joint, patience=ROUGH * (sums.n_maps > 1))
        make_plan = partial(plan_from_sums, request, centres=centres)
        joint, outcome, plan = _replanned(rough.linear(sums, guess), make_plan, solve)
    fit = _finished(request, joint, outcome, plan)
    _warn_of_repeats(request, fit, summed.sketch)
    return fit


def _within_mesh(request: Request, rows: Rows) -> Rows:
    """With no weight outside a given mesh."""
    if (mesh := request.settings.mesh) is None:
        return rows
    inside, used = geometry(mesh).find(rows.data.points) >= 0, rows.data.used()
    if not len(strays := used[~inside[used]]):
        return rows
    if request.settings.outside == "raise":
        refuse_outside(strays, "mesh")
    return replace(rows.with_values(rows.y, rows.weights * inside), strays=len(strays))


class _FromRows:
    """A fit that needs rows in memory, or several passes."""

    def __init__(self, request: Request, source: Source, advance: Advance) -> None:
        self._request, self._source, self._advance = request, source, advance
        sample = source.sample()
        self._is_whole = source.rows is not None
        lenient = replace(request, settings=replace(request.settings, outside="ignore"))
        self._rows = _within_mesh(request if self._is_whole else lenient, sample)
        survey = partial(linear_sums, SplineSpace(Mesh.octahedron(), 1, 0), request.terms, "ignore")
        self._seen = self._overview = _checked(survey(self._rows, request.settings.threads))
        if not (self._is_whole or request.family.is_linear):
            self._overview = _checked(source.total(survey))
        if request.family.link != "identity":
            check_offset(self._rows, request.terms.offset, request.family.link)
        self._centres, self._has_sites = centres_of(request, self._overview), False

    def _solve(self, plan: Plan | None, start: Outcome | None) -> tuple[Joint, Outcome]:
        request, rows, threads = self._request, self._rows, self._request.settings.threads
        space = plan.space if plan else given_space(request)
        patience = _patience(request, plan, self._is_whole)
        joint = Joint(
            request, space, self._centres, patience, self._advance, noise=plan.noise if plan else 0
        )
        guess = plan.smoothing if plan else partial(first_guess, request, space, self._centres)
        energies = plan.smoothing.energies if plan else request.energies
        members = energies.members if energies else (request.settings.model.energy,)
        found, layout = list(map(replicate_share, members)), self._overview.layout
        has_sites = self._is_whole and any(own is not None for own in found)
        sites = RepeatedSites.of(rows, layout) if has_sites else None
        shares, self._has_sites = [1.0 if own is None else own for own in found], sites is not None
        if sites and request.family.is_linear:
            return joint, joint.linear(sites.sums(space, layout, rows, shares, threads), guess)
        if sites:
            own = sites.shared(rows, shares[0])
            outcome = joint.newton(
                self._overview, lambda read: read(own, threads), own, guess, start
            )
            return joint, joint.within_sites(outcome, sites, rows, shares)
        total = (lambda read: read(rows, threads)) if self._is_whole else self._source.total
        if request.family.is_linear:
            sums = total(partial(linear_sums, space, request.terms, request.settings.outside))
            return joint, joint.linear(_checked(sums), guess)
        return joint, joint.newton(self._overview, total, rows, guess, start)

    def fit(self) -> Regression:
        request, plan = self._request, None
        if request.settings.mesh is not None and not (
            request.settings.learns or (request.chooses and request.is_one_linear_map)
        ):
            joint, outcome = self._solve(None, None)
        else:
            start = pilot(request, self._rows, self._seen, self._centres, self._advance)
            make_plan = partial(plan_from_rows, request, self._rows, centres=self._centres)
            joint, outcome, plan = _replanned(start, make_plan, self._solve)
        fit = replace(_finished(request, joint, outcome, plan), has_sites=self._has_sites)
        is_judged = request.settings.learns and self._is_whole
        if request.chooses and not (is_judged or self._has_sites):
            _warn_of_repeats(request, fit, SiteSketch.of(self._rows.data, fit.space.mesh))
        return fit


def _check_solver(request: Request) -> None:
    check_installed(solver := request.settings.model.solver)
    if solver == PARTS:
        raise ValueError(f'{request.cause} cannot go with solver="parts"; use "auto"')


def fit_sums(request: Request, summed: Summed) -> Regression:
    _check_solver(request)
    with serial_blas, progress_bar(request.settings.progress, "fitting", "fits") as advance:
        return _from_sums(request, summed, advance)


def fit_regression(request: Request, source: Source) -> tuple[Regression, Summed]:
    """The fit, and what a stream would go on from."""
    settings = request.settings
    _check_solver(request)
    with working_on(source.rows is None, settings.progress):
        if request.family.is_linear and settings.mesh is not None and not uses_vecchia(settings):
            summed = source.total(partial(Summed.of, request))
            merges = settings.learns or request.has_sites
            repeats = summed.sketch and summed.sketch.has_repeats(settings.mesh)
            if not (merges and repeats and source.fits_in_memory):
                return fit_sums(request, summed), summed
        with serial_blas, progress_bar(settings.progress, "fitting", "fits") as advance:
            fit = _FromRows(request, source, advance).fit()
    return fit, Summed(fit.sums, None)
