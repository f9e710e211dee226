"""The selector for a model with terms or a family: plain fits to what the other terms leave choose
each map's prior, and the mesh.

A pilot on a small, rough space shows those other terms. Its errors matter little, as the joint fit
that follows solves for every term anew, and weighs the maps' penalties again.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.rows import Data
from .._data.terms import Terms
from .._geometry.points import Points
from .._model.energy import Energies, Energy
from .._model.families import Gaussian
from .._model.identification import check_offset
from .._model.priors.learned import LearnedPrior
from .._model.site_effects import SiteEffects
from .._model.spectra import Derivatives
from .._model.sums import Sums
from .._posterior.posterior import Posterior
from .._posterior.summary import REMEDIES
from .._select.mesh.meshing import Mesher, Start
from .._select.penalty.path import MAX_KEPT_COLUMNS
from .._select.settings import Settings
from .._util.arrays import Floats, evenly
from .._util.messages import held_warnings, warn
from ..mesh import geometry
from ..space import SplineSpace
from .assembly import chosen_by
from .learning import uses_vecchia
from .partial import energy_for, pooled, working_residuals
from .plan import Fit, Plan, Result
from .reading import TrainingStatistics
from .repeats import look_for_repeats, with_share
from .terms import with_terms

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


# The maps are fitted again if the joint fit leaves under this share of the noise that the surface's
# plain fit saw, as where there is so little that a pilot's small errors pass for much of it.
MISLED, MAX_ROUNDS = 0.8, 3
# So too if it leaves this many times the scatter that the pilot did, and that the family allows.
# Zeros have next to no weight where a pilot has met them, so the plain fit may overlook them.
STRAYED = 2.0


class PlainFit(NamedTuple):
    posterior: Posterior
    cautions: list[str]


def _membrane_penalties(share: float, sums: Sums) -> Floats:
    return share * sums.map_weights[sums.counts > 0].mean(axis=0)


def _rough(plan: Plan, **changes: object) -> Plan:
    """With nothing left to choose but rough penalties."""
    open_ = dict.fromkeys(("penalties", "criterion", "fwhm", "noise_fwhm"))
    flags = dict.fromkeys(("learns", "per_column", "checks_repeats"), False)
    return replace(
        plan.changed(**open_, **flags, is_draft=True, **changes), folds=None, is_rough=True
    )


def _pilot(plan: Plan, data: Data) -> Plan:
    settings, used = plan.settings, data.used()
    centres, mesher = settings.model.energies.centres, Mesher(None, settings.threads)
    some = data[used[evenly(len(used), PILOT_SAMPLE)]]
    most = max(len(some) / PILOT_TILES, PILOT_ROWS * len(some) / len(used)) * len(centres)
    places = Points(np.unique(some.points.unit_vectors(), axis=0))
    mesh = mesher.mesh(
        mesher.dividing(mesher.start(some), places, max(most * len(places) / len(some), 2))
    )
    energy = Energy(LearnedPrior(MEMBRANE, mesh, np.zeros((mesh.n_triangles, 3, 3))))
    model = replace(settings.model, center=True, solver="auto").with_energy(
        Energies.of(energy, centres)
    )
    space = {"mesh": mesh, "degrees": (2,), "smoothness": 0, "homogeneous": True}
    pilot = _rough(plan.with_rows(data), model=model, outside="ignore", domain=None, **space)
    return replace(
        pilot, guess=partial(_membrane_penalties, LIMP if settings.is_one_linear_map else STIFF)
    )


def _plain(plan: Plan, place: int) -> Plan:
    """For one map. Only the surface's is cross-validated, as the others' rows may be sites."""
    settings, energies = plan.settings, plan.settings.model.energies
    model = replace(settings.model, family=Gaussian()).with_energy(energies.members[place])
    penalties = None if settings.penalties is None else settings.penalties * energies.ratios[place]
    is_each = settings.per_column and settings.noise_fwhm is not None and not place
    plain = plan.changed(
        model=model, terms=Terms(), outside="ignore", per_column=is_each, is_draft=True
    )
    plain = plain.changed(penalties=None if place and settings.learns else penalties)
    if place and plan.folds:
        plain = replace(plain.changed(criterion=None), folds=None)
    return plain


def _noise(fitted: Posterior, threads: int) -> float:
    """Without a further factor, if the prior is proper. Several columns give their typical one."""
    sigma = fitted.sigma(threads) if fitted.least_sigma is None else fitted.least_sigma
    return float(np.median(np.nan_to_num(sigma**2)))


def _fits_to_sums(plan: Plan, start: Posterior, fit: Fit) -> list[PlainFit]:
    """In the space of the start, which is the final one."""
    fits = []
    for place in range(start.layout.n_maps):
        groups = [
            start.predictor.restricted(s.columns).partial_sums(s, place) for s in start.groups
        ]
        statistics = TrainingStatistics([start.space], [groups], None, groups[0].count, start.flat)
        plain = _plain(plan, place).changed(checks_repeats=False, criterion=None)
        with held_warnings() as cautions:
            fitted = fit(replace(plain, source=None, folds=None, statistics=statistics)).posterior
        fits.append(PlainFit(fitted, cautions))
    return fits


def _fits_to_rows(plan: Plan, data: Data, start: Posterior, fit: Fit) -> list[PlainFit]:
    settings, threads, count = plan.settings, plan.settings.threads, start.layout.n_maps
    (left, weights), family = working_residuals(start, data, threads), settings.model.family
    maps = start.predictor.maps.values(data.points, threads).reshape(len(data), count, -1)
    multipliers = start.predictor.columns(data)[:, :count] if count > 1 else np.ones((len(data), 1))
    fits, sites = [], None
    is_constant = (np.fmax.reduce(data.values) == np.fmin.reduce(data.values)) & bool(
        start.families
    )
    is_constant &= not is_constant.all()
    for place, multiplier in enumerate(np.nan_to_num(multipliers.T)):
        told = np.nan_to_num(weights * multiplier**2)
        is_told = (told > 0) & (multiplier**2 > SILENT * told.sum() / weights.sum())
        values = maps[:, place] + left / np.where(is_told, multiplier, np.nan)[:, None]
        rows = data.without_terms().with_values(
            values, told if np.ptp(told) or told[0] != 1 else None
        )
        if not family.has_free_scale:
            rows = pooled(rows, values - maps[:, place], float(weights.sum()))
        if is_constant.any():  # Such a column shows no prior, but its steps seem to.
            rows = replace(rows, values=rows.values * ~is_constant)
        slopes = None
        if place and sites and family.is_linear:
            with np.errstate(all="ignore"):
                slopes = sites.slopes(rows, multiplier)
        plain = _plain(plan, place).with_rows(slopes.data if slopes else rows)
        with held_warnings() as cautions:
            fitted = fit(
                replace(plain, signs=np.sign(multiplier) if settings.noise_fwhm else 1.0)
            ).posterior
        is_proper = settings.learns and fitted.model.prior.is_proper
        if is_proper and not place and (fitted.had_repeats or count > 1):
            sites = SiteEffects.of(data)
        if is_proper and place:
            fitted = with_share(fitted, slopes.share(_noise(fitted, threads)) if slopes else None)
        elif sites and fitted.model.noise.replicate_share == 0:
            # The plain fit takes a small φ for 0, as that changes little between the sites.
            noise = fitted.sigma(threads) if fitted.least_sigma is None else fitted.least_sigma
            fitted = with_share(
                fitted, sites.share(values[:, 0], told, float(np.nan_to_num(noise[0] ** 2)))
            )
        fits.append(PlainFit(fitted, cautions))
        if place + 1 < count:
            change = fitted.surface.values(data.points, threads) - maps[:, place]
            left = left - multiplier[:, None] * np.nan_to_num(change)
    return fits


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


def _joint(plan: Plan, space: SplineSpace, fits: list[Posterior], start: Posterior, k: int) -> Plan:
    """With each map's prior. One linear map keeps the penalty of its plain fit, too."""
    settings, energies, first = plan.settings, plan.settings.model.energies, fits[0]
    penalties = np.array([np.median(fitted.penalty) for fitted in fits])
    if settings.learns or settings.noise_fwhm is not None or settings.penalties is None:
        members = tuple(energy_for(settings, *pair) for pair in enumerate(fits))
        energies = replace(energies, members=members).in_proportion(penalties)
    joint = replace(
        settings.with_energy(energies).in_space(space), wants_errors=True, noise_fwhm=None
    )
    if first.model.noise.fwhm:
        joint, plan = (
            replace(joint, fwhm=None).at(penalties[0]),
            replace(plan, penalty=first.penalty),
        )
    elif settings.is_one_linear_map and not settings.asks_for_penalty(k):
        joint = joint.at(penalties[0])

    def finish(posterior: Posterior) -> Posterior:
        if first.model.noise.fwhm and settings.per_column:
            posterior = replace(
                posterior, redundancy=first.redundancy, least_sigma=first.least_sigma
            )
        if joint.fixed_penalty is None or first.criterion is None:
            return posterior
        is_same = first.space.mesh.n_triangles == space.mesh.n_triangles
        return chosen_by(posterior, first.criterion, first.selection if is_same else None)

    noise = _noise(first, settings.threads) if start.families else 0.0
    return replace(
        plan, settings=joint, guess=lambda _: penalties, start=start, noise=noise, finish=finish
    )


def _pearson(fitted: Posterior, threads: int) -> float:
    edf, squares = fitted.goodness(threads)
    return float(np.median(squares / np.maximum(fitted.counts - edf, 1)))


def _is_misled(settings: Settings, start: Posterior, plain: Posterior, joint: Posterior) -> bool:
    """Whether the values that were made from the start were a poor likeness of the data."""
    threads = settings.threads
    if joint.n_columns != plain.n_columns or joint.model.noise.fwhm:
        return False
    if not joint.families:
        return _noise(joint, threads) < MISLED * _noise(plain, threads)
    if joint.model.family.has_free_scale or not settings.learns or settings.penalties is not None:
        return False
    left = _pearson(joint, threads)
    return left > STRAYED and left > STRAYED * _pearson(start, threads)


def needs_backfitting(settings: Settings) -> bool:
    is_open = settings.learns or settings.mesh is None or settings.noise_fwhm is not None
    return is_open and not settings.is_plain


def backfit(plan: Plan, fit: Fit) -> Result:
    plan, has_rows = (plan, True) if plan.settings.noise_fwhm else look_for_repeats(plan)
    settings, data = plan.settings, None
    if (
        has_rows
        and settings.mesh
        and settings.model.family.is_linear
        and not (settings.noise_fwhm or uses_vecchia(settings))
    ):
        # Few rows on a given mesh are fitted as their stream would be, unless sites repeat.
        plan = plan.summed()
        sketch = plan.statistics and plan.statistics.sketch
        has_rows = bool(sketch and sketch.has_repeats(settings.mesh))
    if has_rows:
        settings = with_terms(settings, plan.overview())[0]
        plan, data = replace(plan, settings=settings), plan.sample_in_mesh()
        check_offset(data, settings.model.family)
        k = data.n_columns
        if k > MAX_KEPT_COLUMNS and settings.noise_fwhm is None:
            data = replace(data, values=data.values[:, evenly(k, MAX_KEPT_COLUMNS)])
        plan = plan.changed(checks_repeats=settings.checks_repeats and not settings.learns)
    with held_warnings():
        start = fit(_rough(plan) if data is None else _pilot(plan, data)).posterior
    if data is None:
        plan = plan.changed(
            model=settings.model.with_energy(
                start.model.energies.in_proportion(np.ones(start.layout.n_maps))
            )
        )
        k = start.n_columns
    for _ in range(MAX_ROUNDS):
        found = (
            _fits_to_sums(plan, start, fit)
            if data is None
            else _fits_to_rows(plan, data, start, fit)
        )
        fits = [each.posterior for each in found]
        space = start.space if data is None else _common_space(settings, data, fits)
        with held_warnings() as cautions:
            result = fit(_joint(plan, space, fits, start, k))
        last, start = start, result.posterior
        if not _is_misled(settings, last, fits[0], start):
            break
    for caution in found[0].cautions:
        # Under a curved link, what the plain fit made of the noise is not the model's.
        if not (settings.model.family.link.is_curved and REMEDIES in caution):
            cautions.insert(0, caution.partition(f"; {REMEDIES}")[0] if start.families else caution)
    for caution in dict.fromkeys(cautions):
        warn(caution)
    return result
