"""Solves a model of any other family than the Gaussian, by Newton's steps for each column."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.folds import deal
from .._model.accumulation import accumulate
from .._model.discretisation import Discretisation
from .._model.families import Gaussian
from .._model.identification import check_offset, discretise
from .._model.responses import Newton, Responses
from .._model.site_effects import SiteEffects
from .._model.sums import count_columns
from .._model.working import Reading
from .._posterior.posterior import GoodnessOfFit, Posterior
from .._select.penalty.choice import Choice, choose_penalty
from .._select.penalty.criteria import REML
from .._select.penalty.iterated import IteratedPath
from .._select.penalty.path import MAX_KEPT_COLUMNS
from .._select.penalty.reml import LOOSE_TOLERANCE, TOLERANCE, Iteration, PenaltySearch
from .._util.arrays import TINY, Floats, evenly
from .._util.messages import Advance, held_warnings, warn
from ..mesh import geometry
from .assembly import Block, assemble, chosen_by
from .plan import Plan
from .reading import check_memory
from .terms import first_penalties, with_terms
from .widths import smoothing_for_width

# A width follows the weights of a first fit, and this share of those that it started from, so that
# a region of zeros keeps a penalty.
START_SHARE = 0.01


class _FamilyFit:
    """The smoothing comes from a few of the columns. Then each column is fitted by itself."""

    def __init__(self, plan: Plan, advance: Advance) -> None:
        self._plan, self._advance = plan, advance
        self._settings, self._overview = with_terms(plan.settings, plan.overview())
        settings, self._sample = self._settings, plan.sample_in_mesh()
        check_offset(self._sample, settings.model.family)
        assert settings.mesh is not None
        self._space = settings.space(settings.mesh, settings.pilot)
        check_memory(self._space, settings.model.solver, self._overview[0].layout.n_maps)
        self._count = count_columns(self._overview)
        self._few = evenly(self._count, MAX_KEPT_COLUMNS).tolist()
        self._tolerance = LOOSE_TOLERANCE if settings.chooses or plan.start else TOLERANCE
        self._sites: dict[int, SiteEffects] = {}

    def _newton(self, column: int) -> Newton:
        settings = self._settings
        start = self._plan.start
        source = self._plan.rows
        sample = self._sample
        family, at = settings.model.family, None
        like = next(s for s in self._overview if column in s.columns).restricted(np.array([column]))
        like = replace(
            like,
            design=like.design[:0],
            response=like.response[:0],
            shift=like.shift * (not family.link.is_curved),
        )
        if start and (start.n_columns == self._count or column in self._few):
            place = column if start.n_columns == self._count else self._few.index(column)
            family, at = start.families[place], start.predictor.restricted([place])
        has_sites = settings.model.has_site_noise and not source.is_lazy
        if has_sites and (sites := SiteEffects.of(sample.column(column))):
            self._sites[column] = sites
            rows = deal(source.sample(), self._plan.folds, settings.seed)
            source = source.holding(sites.shared(rows, settings.model.site_shares[0]))
        precision = settings.model.noise.precision(geometry(self._space.mesh))
        newton = Newton(Reading(self._space, like, precision), source, sample, family, at)
        newton.noise = self._plan.noise
        return newton

    def _discretised(self, newtons: list[Newton]) -> Discretisation:
        groups = [newton.sums for newton in newtons]
        return discretise(self._settings.model, self._space, self._settings.threads, groups)

    def _by_width(self) -> tuple[list[Newton], Floats]:
        """The weights depend on the fit, so the prior is made twice."""
        newtons = [self._newton(column) for column in range(self._count)]
        first = [newton.sums for newton in newtons]
        with held_warnings():
            self._settings, penalty = smoothing_for_width(self._settings, self._space, first)
        discretisation, groups = self._discretised(newtons), []
        for newton, sums, each in zip(newtons, first, penalty, strict=True):
            penalties = each * self._settings.model.energies.ratios
            Iteration(self._advance, LOOSE_TOLERANCE).run([newton], discretisation, penalties)
            groups.append(
                replace(
                    newton.sums,
                    design=newton.sums.design + sums.weighted(np.array([START_SHARE])).design,
                )
            )
            groups[-1].counts[:] = sums.counts
            newtons[len(groups) - 1] = newton.restarted(newton.reading)
        self._settings, penalty = smoothing_for_width(self._settings, self._space, groups)
        return newtons, penalty

    def _choose(self, newtons: list[Newton], discretisation: Discretisation) -> Choice:
        """The factor on all the maps' penalties, by the criterion that was asked for."""
        settings, start = self._settings, newtons[0].solved.penalty
        rules = settings.rules(0, self._plan.folds)
        folds = rules.folds if rules.criterion.uses_folds else None
        path = IteratedPath(discretisation, newtons, self._advance, folds, settings.seed)
        if rules.penalties is None and not (folds or rules.criterion.name == REML.name):
            path.guard(newtons)
        choice = choose_penalty(path, rules.criterion, rules.penalties, False, start)
        if choice.caution and (self._plan.start is None or rules.penalties is not None):
            warn(choice.caution)
        return choice

    def _within_sites(self, newton: Newton, sites: SiteEffects, trouble: str | None) -> Block:
        """One more step from a fit whose rows lost weight together, with each site's own noise.

        That changes little between the sites, and gives back what their rows tell within them.
        """
        (solved, family), threads = newton.rescored(), self._settings.threads
        rows, old = replace(self._plan.rows.sample(), layout=newton.sums.layout), solved.equations
        reading = replace(newton.reading, is_scoring=True)
        rows = reading.working(family, reading.link(newton.solved.predictor, rows, threads), rows)
        rows = sites.whitened_to(
            rows, self._settings.model.site_shares, old.statistics.weights.sum()
        )
        sums = accumulate(self._space, rows, 1, threads)[0].about(rows.layout, newton.sums.origin)
        linear = Responses(replace(sums, columns=newton.sums.columns), Gaussian())
        penalties = solved.penalty * old.discretisation.model.energies.ratios
        is_open = len(penalties) > 1 and self._count == 1 and not self._settings.asks_for_penalty(1)
        search = PenaltySearch(penalties) if is_open and not self._settings.fwhm else None
        trouble = (
            Iteration(self._advance, search=search).run([linear], old.discretisation, penalties)
            or trouble
        )
        family = replace(family, scale=float(linear.scales[0]))
        return Block(linear.solved, linear.solved.predictor, family, trouble, True)

    def _block(self, newton: Newton, trouble: str | None) -> Block:
        if self._plan.is_rough:
            return Block(newton.solved, newton.solved.predictor, newton.family)
        if newton.drops_region():
            warn(
                "the fit took most rows of a whole region for outliers, and ignores them: "
                'row_weights(X, y) shows where; if they are real, use family="gaussian"'
            )
        if sites := self._sites.get(int(newton.sums.columns[0])):
            return self._within_sites(newton, sites, trouble)
        solved, family = newton.rescored()
        return Block(solved, newton.solved.predictor, family, trouble)

    def _each(
        self,
        newtons: dict[int, Newton],
        discretisation: Discretisation,
        penalty: Floats,
        is_open: bool,
    ) -> Iterator[Block]:
        """At those penalties; or if they are open, at the best for each, from there."""
        iteration = Iteration(self._advance, self._tolerance)
        ratios = discretisation.model.energies.ratios
        for column, start in enumerate(penalty):
            newton = newtons.pop(column, None) or self._newton(column)
            trouble = iteration.run([newton], discretisation, start * ratios)
            if is_open:
                best = self._choose([newton], discretisation).penalty[0]
                newton = newton.restarted(newton.reading)
                trouble = iteration.run([newton], discretisation, best * ratios)
            yield self._block(newton, trouble)

    def _assembled(self, blocks: Any) -> Posterior:
        is_chosen = self._settings.chooses or self._settings.wants_errors
        return assemble(
            self._settings,
            blocks,
            self._sample.flat,
            with_errors=is_chosen and not self._plan.is_rough,
        )

    def posterior(self) -> Posterior:
        settings, plan, k = self._settings, self._plan, self._count
        if settings.fwhm is not None:
            newtons, penalty = self._by_width()
            return self._assembled(
                self._each(dict(enumerate(newtons)), self._discretised(newtons), penalty, False)
            )
        newtons = [self._newton(column) for column in self._few]
        discretisation = self._discretised(newtons)
        if settings.fixed_penalty is not None:
            known = dict(zip(self._few, newtons, strict=True))
            return self._assembled(
                self._each(known, discretisation, np.full(k, settings.fixed_penalty), False)
            )
        penalties, search = first_penalties(plan, settings, self._space, newtons[0].sums), None
        if settings.penalties is None:
            search = PenaltySearch(penalties, plan.is_rough)
        else:  # The dispersion is estimated at the candidate that is nearest to that.
            nearest = np.argmin(np.abs(np.log((settings.penalties + TINY) / penalties[0])))
            penalties = settings.penalties[nearest] * settings.model.energies.ratios
        trouble = Iteration(self._advance, self._tolerance, search).run(
            newtons, discretisation, penalties
        )
        if k == len(newtons) and not settings.asks_for_penalty(k):
            posterior = self._assembled(self._block(n, trouble) for n in newtons)
            if plan.is_rough:
                found = [
                    (n.solved.edf, *n.solved.equations.residual_squares(n.solved.theta))
                    for n in newtons
                ]
                posterior = replace(posterior, known_goodness=GoodnessOfFit(*np.transpose(found)))
            return chosen_by(posterior, REML.name)
        discretisation = newtons[0].solved.equations.discretisation
        shared = newtons[0].solved.penalty
        is_each, table = settings.per_column and k > 1, None
        if settings.asks_for_penalty(k) and not is_each:
            choice = self._choose(newtons, discretisation)
            shared, table = choice.penalty[0], choice.table
        known = {
            c: newton.restarted(newton.reading)
            for c, newton in zip(self._few, newtons, strict=True)
        }
        del newtons
        posterior = self._assembled(self._each(known, discretisation, np.full(k, shared), is_each))
        return chosen_by(posterior, settings.rules(0, None).criterion.name, table)


def solve_family(plan: Plan, advance: Advance) -> Posterior:
    return _FamilyFit(plan, advance).posterior()
