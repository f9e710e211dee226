"""Chooses each map's energy, and the mesh, by plain fits to what the other terms leave.

A pilot on a small, rough space shows those other terms. Its errors matter little, as the joint fit
that follows solves for every term anew, and weighs the maps' penalties again.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data.rows import Data
from .._fit.reading import TrainingStatistics
from .._fit.sequence import fit_checked
from .._fit.training import train
from .._geometry.points import Points
from .._model.priors.hessian import Energy
from .._model.priors.learned import PRECISION, LearnedEnergy, replicate_share
from .._model.spectra import Derivatives
from .._posterior.posterior import Posterior
from .._select.mesh.meshing import Mesher, Start
from .._select.settings import Settings
from .._util.arrays import TINY, Floats, evenly
from .._util.messages import Advance, held_warnings, warn
from ..mesh import geometry
from ..space import SplineSpace, parts_of
from .iteration import Outcome
from .links import is_rough, pooled, stiffened
from .request import Request
from .rows import Rows
from .sites import RepeatedSites
from .solving import ROUGH, Joint
from .stack import MapEnergies, Smoothing
from .sums import TermSums, linear_sums

# The pilot's tiles are at most about so many, and hold at most so many rows if that allows. So many
# rows show where they lie.
PILOT_TILES, PILOT_ROWS, PILOT_SAMPLE = 1500, 16, 30_000
# Its energy is the gradient's, with a little mass. At first its penalty is this share of a
# triangle's weight, or the second if no search follows.
MEMBRANE, STIFF, LIMP = Derivatives(np.array([1.0, 1.0, 0.0, 0.0])), 0.3, 0.02
# A row tells nothing of a map if its multiplier's square is under this share of the mean.
SILENT = 1e-6
# Triangles times the square of the number of maps are held to this, which takes about 2 GB.
MOST_BLOCKS = 200_000


@dataclass(frozen=True)
class Plan:
    """What the plain fits chose.

    Attributes
    ----------
    noise : float
        The variance that the surface's fit saw.
    cautions : list of str
        That fit's warnings.
    """

    space: SplineSpace
    smoothing: Smoothing
    criterion: str | None
    selection: NDArray[Any]
    noise: float
    cautions: list[str]


def _membrane(space: SplineSpace, centres: Floats, share: float, sums: TermSums) -> Smoothing:
    energy = LearnedEnergy(MEMBRANE, space.mesh, np.zeros((space.mesh.n_triangles, 3, 4)))
    energies = MapEnergies((energy,) * sums.n_maps, np.ones(sums.n_maps), centres)
    return Smoothing(energies, 1.0).at(share * sums.weights[sums.counts > 0].mean(axis=0))


def pilot(
    request: Request, rows: Rows, overview: TermSums, centres: Floats, advance: Advance
) -> Outcome:
    threads, used = request.settings.threads, rows.data.used()
    some, mesher = rows.data[used[evenly(len(used), PILOT_SAMPLE)]], Mesher(None, threads)
    most = max(len(some) / PILOT_TILES, PILOT_ROWS * len(some) / len(used)) * overview.n_maps
    places = Points(np.unique(some.points.unit_vectors(), axis=0))
    most = max(most * len(places) / len(some), 2)
    space = SplineSpace(mesher.mesh(mesher.dividing(mesher.start(some), places, most)), 2, 0)
    is_searched = not request.is_one_linear_map
    joint = Joint(request, space, centres, ROUGH * is_searched, advance, is_pilot=True)
    guess = partial(_membrane, space, centres, STIFF if is_searched else LIMP)
    if request.family.is_linear:
        sums = linear_sums(space, request.terms, "ignore", rows, threads)
        return joint.linear(sums.with_levels(overview.layout), guess)
    return joint.newton(overview, lambda read: read(rows, threads), rows, guess, None)


def _settings_of(request: Request, place: int) -> Settings:
    """For the plain fit of one map."""
    own = replace(request.settings, outside="ignore", per_column=False)
    if request.energies is not None:
        own = own.with_energy(request.energies.members[place])
        if own.penalties is not None:
            own = replace(own, penalties=own.penalties * request.energies.ratios[place])
    if place and own.learns:
        return replace(own, penalties=None)
    return own


def _noise(fitted: Posterior, threads: int) -> float:
    """Without a further factor, if the energy was learned."""
    sigma = fitted.sigma(threads) if fitted.least_sigma is None else fitted.least_sigma
    return float(np.nan_to_num(sigma[0] ** 2))


def _energy_of(request: Request, place: int, fitted: Posterior) -> Energy:
    """Only the surface's has noise that varies, and only if the family leaves that open."""
    energy = fitted.model.energy
    if not (request.settings.learns and isinstance(energy, LearnedEnergy)):
        return energy
    if request.family.link != "identity" and (request.family.adapts or not is_rough(fitted)):
        energy = replace(energy, spectrum=stiffened(energy.spectrum, fitted))
    if place == 0 and request.family.has_free_scale:
        return energy
    logs = energy.logs.copy()
    logs[..., PRECISION] = 0
    return replace(energy, logs=logs)


def _common_space(settings: Settings, data: Data, fits: list[Posterior]) -> SplineSpace:
    """On a mesh that is as fine as each of theirs, if there is room."""
    first = fits[0].space
    if settings.mesh is not None:
        return first
    # Pooled rows may have missed an island.
    if len(fits) == 1 and (
        settings.domain is None
        or (geometry(first.mesh).find(data.points, settings.threads)[data.used()] >= 0).all()
    ):
        return first
    start, most = Start.of(settings, data), MOST_BLOCKS / len(fits) ** 2 if fits[1:] else np.inf
    for growth in 2.0 ** np.arange(12):
        grading = start.grading
        for fitted in fits:
            grading = start.mesher.like(fitted.space.mesh, grading, growth)
        if (mesh := start.mesher.mesh(grading)).n_triangles <= most:
            break
    if growth > 1:
        warn(
            f"with {len(fits) - 1} varying terms the mesh was held to {mesh.n_triangles:,} "
            "triangles, and the data support more; if memory allows, give a finer mesh"
        )
    return settings.space(mesh, settings.pilot if fits[1:] else first.degree)


def _plan(
    request: Request,
    space: SplineSpace,
    fits: list[Posterior],
    centres: Floats,
    cautions: list[str],
) -> Plan:
    members = tuple(_energy_of(request, *pair) for pair in enumerate(fits))
    penalties = np.array([own.penalty[0] for own in fits])
    energies = MapEnergies(members, penalties / (penalties[0] + TINY), centres)
    if not penalties[0]:
        energies = replace(energies, ratios=np.ones(len(fits)))
    noise = _noise(fits[0], request.settings.threads)
    smoothing = Smoothing(request.energies or energies, float(penalties[0]))
    return Plan(space, smoothing, fits[0].criterion, fits[0].selection, noise, cautions)


def _with_share(fitted: Posterior, share: float | None) -> Posterior:
    if not isinstance(fitted.model.energy, LearnedEnergy):
        return fitted
    energy = replace(fitted.model.energy, replicate_share=share)
    return replace(fitted, model=replace(fitted.model, energy=energy))


def plan_from_rows(request: Request, rows: Rows, start: Outcome, centres: Floats) -> Plan:
    threads, at = request.settings.threads, start.predictor
    with np.errstate(all="ignore"):
        left, weights = start.family.scoring(rows.y, at.link(rows, threads), rows.weights)
    weights, maps = np.where(np.isnan(left), 0, weights), at.maps.values(rows.data.points, threads)
    fits, all_cautions = [], []
    sites: RepeatedSites | None = None
    for place, multiplier in enumerate([np.ones(len(rows)), *at.multipliers(rows)]):
        own = np.nan_to_num(weights * multiplier**2)
        is_told = (own > 0) & (multiplier**2 > SILENT * own.sum() / weights.sum())
        values = maps[:, place] + left / np.where(is_told, multiplier, np.nan)
        data = rows.with_values(values, own if np.ptp(own) or own[0] != 1 else None).data
        if not request.family.has_free_scale:
            data = pooled(data, values - maps[:, place], float(weights.sum()))
        slopes = None
        if place and sites and request.family.is_linear:
            with np.errstate(all="ignore"):
                slopes = sites.slopes(data, np.nan_to_num(multiplier))
        with held_warnings() as cautions:
            fitted = fit_checked(_settings_of(request, place), slopes.data if slopes else data)
        if not place and request.settings.learns and (fitted.had_repeats or len(centres) > 1):
            sites = RepeatedSites.of(rows, at.layout)
        if place and request.settings.learns:
            fitted = _with_share(fitted, slopes.share(_noise(fitted, threads)) if slopes else None)
        elif sites and replicate_share(fitted.model.energy) == 0:
            # The plain fit takes a small φ for 0, as that changes little between the sites.
            fitted = _with_share(fitted, sites.share(values, own, _noise(fitted, threads)))
        fits.append(fitted)
        all_cautions.append(cautions)
        if place + 1 < len(centres):
            change = fitted.surface.values(rows.data.points, threads)[:, 0] - maps[:, place]
            left = left - multiplier * np.nan_to_num(change)
    space = _common_space(request.settings, rows.data, fits)
    return _plan(request, space, fits, centres, all_cautions[0])


def plan_from_sums(request: Request, start: Outcome, centres: Floats) -> Plan:
    """In the space of the start, which is the final one."""
    sums, space, at = start.equations.sums, start.equations.stack.space, start.predictor
    fits, all_cautions = [], []
    for place in range(sums.n_maps):
        linear = at.linear_parts()
        linear[:, place] = 0
        own = sums.of_map(place, parts_of(space), linear, at.maps.coefficients)
        own = replace(own, shift=sums.shift[-1:] * (place == 0))
        settings = replace(_settings_of(request, place), checks_repeats=False)
        with held_warnings() as cautions:
            fits.append(
                train(settings, TrainingStatistics([space], [[own]], None, own.count, True))
            )
        all_cautions.append(cautions)
    return _plan(request, space, fits, centres, all_cautions[0])
