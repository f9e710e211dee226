"""The one way to a posterior: read the rows, settle the prior and the mesh, sum, and solve.

Each selector changes nothing if its part of the model is not open. Those that need trial fits of
simpler models get them from the same sequence.
"""

from dataclasses import replace

from .._posterior.posterior import Posterior
from .._select.prior.comparison import is_quick
from .._solve import SolveError
from .._util.messages import progress_bar
from .._util.threads import serial_blas
from .._util.workers import working_on
from .assembly import chosen_by
from .backfitting import backfit, needs_backfitting
from .bounding import within_bounds
from .cautions import warn_if_interpolating
from .iterating import solve_family
from .learning import settle_prior, uses_vecchia
from .meshes import settle_mesh
from .outliers import without_outliers
from .plan import Plan, Result
from .reading import TrainingStatistics, count_strays
from .repeats import with_repeats
from .solving import solve_linear
from .widths import allow_for_correlation, settle_mesh_for_width, settle_noise


def fit(plan: Plan) -> tuple[Posterior, TrainingStatistics]:
    """The posterior, and the sums that a stream would go on from."""
    outliers = 0
    with working_on(bool(plan.source and plan.source.is_lazy), plan.settings.progress), serial_blas:
        if plan.source is not None:
            source, outliers = without_outliers(plan.settings, plan.source)
            plan = replace(plan, source=source)
        posterior, statistics = _fit_free(plan)
        posterior = within_bounds(plan, allow_for_correlation(plan, posterior))
    if plan.source is not None and plan.settings.is_one_linear_map:
        warn_if_interpolating(posterior)
    posterior = replace(posterior, outliers=outliers) if outliers else posterior
    if plan.strays is not None and plan.strays.any():
        posterior = replace(posterior, groups=count_strays(posterior.groups, plan.strays))
    is_kept = plan.settings.mesh is not None and statistics and statistics.holds(posterior.space)
    return posterior, statistics if statistics and is_kept else TrainingStatistics.of_fit(posterior)


def _fit_free(plan: Plan) -> Result:
    """Without any bounds."""
    plan = _read_rows(settle_mesh_for_width(plan))
    if needs_backfitting(plan.settings):
        return backfit(plan, _fit_free)
    return with_repeats(settle_noise(plan), _fit_independent)


def _fit_independent(plan: Plan) -> Result:
    """Of rows whose noise is independent, or allowed for."""
    with progress_bar(plan.settings.progress, "choosing", "fits") as advance:
        plan = settle_prior(plan, advance)
        while True:
            plan = settle_mesh(plan, advance)
            try:
                if plan.settings.model.family.is_linear:
                    plan = plan if plan.comparison else plan.summed()
                    posterior = solve_linear(plan, advance)
                else:
                    posterior = solve_family(plan, advance)
                return Result(plan.finish(posterior), plan.statistics)
            except SolveError:
                if plan.fallback is None:
                    raise
                plan = plan.fallback()


def _read_rows(plan: Plan) -> Plan:
    """Lazy rows are held in memory, if more than their sums are needed."""
    settings, source = plan.settings, plan.source
    is_open = settings.mesh is None or settings.noise_fwhm is not None or uses_vecchia(settings)
    is_linear = settings.model.family.is_linear
    if source is None or not source.is_lazy or (is_linear and not is_open):
        return plan
    if source.fits_in_memory:
        return plan.in_memory()
    if settings.noise_fwhm is not None:
        raise ValueError(
            f"noise_fwhm needs the rows in memory, and {len(source):,} lazy ones are past the "
            "limit; fit some of them, and pass that model's mesh_, degree_, penalty_ and energy_"
        )
    return _settle_on_sample(plan) if is_open or settings.learns else plan


def _settle_on_sample(plan: Plan) -> Plan:
    """Of lazy rows that are too many to hold, a sample settles the prior and the mesh."""
    settings = plan.settings
    chosen = _fit_free(plan.with_rows(plan.rows.sample()).changed(outside="ignore")).posterior
    energies = chosen.model.energies
    members = tuple(energy.with_noise(replicate_share=None) for energy in energies.members)
    settled = settings.with_energy(replace(energies, members=members)).in_space(chosen.space)
    # An estimated prior holds for any number of rows, and in a large space λ is dear to choose.
    is_known = settings.learns and chosen.model.prior.is_proper and not is_quick(chosen.space)
    if is_known and settings.is_one_linear_map and not settings.asks_for_penalty(chosen.n_columns):
        settled = settled.at(float(chosen.penalty[0]))

    def finish(posterior: Posterior) -> Posterior:
        is_kept = settled.fixed_penalty is not None
        return chosen_by(posterior, chosen.criterion, chosen.selection) if is_kept else posterior

    penalties = chosen.penalty[0] * energies.ratios
    return replace(plan, settings=settled, guess=lambda _: penalties, start=chosen, finish=finish)
