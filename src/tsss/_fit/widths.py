"""Selectors for a set width, and for noise of a known one."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.rows import Data, column_groups, refuse_infinite
from .._model.correlation import correlated_covariance, estimated_width, variance_between_frames
from .._model.energy import Energy
from .._model.priors.width import density_of
from .._model.sums import Groups, count_columns
from .._posterior.posterior import Posterior, shared_factors
from .._select.mesh.sampling import Sampling, Scatter
from .._select.penalty.choice import table_of_columns
from .._select.penalty.criteria import MALLOWS
from .._select.penalty.mallows import NoiseSearch
from .._select.penalty.path import MAX_KEPT_COLUMNS
from .._select.settings import Settings
from .._util.arrays import Floats, Integers, evenly
from ..mesh import geometry
from ..space import SplineSpace
from .assembly import chosen_by
from .plan import Plan

# Fewer values than this cannot show the variance of correlated noise.
LEAST_VALUES = 30
# Densities that differ by less than this give the same width, to 2%.
UNLIKE_DENSITY = 1.08


def smoothing_for_width(
    settings: Settings, space: SplineSpace, groups: Groups
) -> tuple[Settings, Floats]:
    """With each map's prior, from the sums alone; and each column's penalty.

    The fullest columns set the prior, and sparser ones make up for that by their penalty. Under a
    family each column has weights of its own, and their mean sets it.
    """
    fwhm, typical = settings.fwhm, max(groups, key=lambda sums: sums.count)
    assert fwhm is not None
    if not settings.model.family.is_linear:
        typical = replace(typical, design=np.mean([sums.design for sums in groups], axis=0))
    densities = [density_of(space, typical.of_map(j), fwhm) for j in range(typical.layout.n_maps)]
    densities[0].warn_unless_carried(space, fwhm)
    members, penalties = zip(*(density.energy(fwhm) for density in densities), strict=True)
    energies = replace(settings.model.energies, members=members).in_proportion(np.array(penalties))
    penalty = np.full(count_columns(groups), penalties[0])
    for sums in groups if len(groups) > 1 else ():
        logs = np.log(density_of(space, sums, fwhm).weights / densities[0].weights)
        if abs(log := np.average(logs, weights=sums.counts)) > np.log(UNLIKE_DENSITY):
            penalty[sums.columns] *= np.exp(log)
    return settings.with_energy(energies), penalty


class Smoothing(NamedTuple):
    """All that a fit needs. `table` is None unless the data chose."""

    space: SplineSpace
    energy: Energy
    penalty: float
    table: NDArray[Any] | None

    def options(self) -> dict[str, Any]:
        """For the estimator."""
        space = {"mesh": self.space.mesh, "degree": self.space.degree, "homogeneous": True}
        return space | {"energy": self.energy, "penalty": self.penalty}


def _search(
    settings: Settings,
    sampling: Sampling,
    values: Floats,
    columns: Any,
    noise_fwhm: float,
    signs: Any,
) -> NoiseSearch:
    if len(values) < LEAST_VALUES:
        raise ValueError(
            f"noise_fwhm needs at least {LEAST_VALUES} values, to show the noise's size"
        )
    most = np.inf
    if settings.noise_fwhm == "auto" and values.shape[1] > 1:
        most = variance_between_frames(values, sampling.weights) or np.inf
    return NoiseSearch(
        settings, sampling, values[:, columns].astype(float), noise_fwhm, most, signs
    )


def smoothing_for(
    settings: Settings,
    sampling: Sampling,
    values: Floats,
    fwhm: float | None,
    noise_fwhm: float,
    signs: Floats | float = 1.0,
) -> Smoothing:
    """For (points, frames) values with none missing, of which a few evenly spaced frames choose."""
    if not noise_fwhm:
        assert fwhm is not None
        density = sampling.density(space := sampling.space(settings, fwhm), fwhm)
        density.warn_unless_carried(space, fwhm)
        return Smoothing(space, *density.energy(fwhm), None)
    varying = np.flatnonzero(np.ptp(values, axis=0))
    some = varying[evenly(len(varying), MAX_KEPT_COLUMNS)] if len(varying) else [0]
    search = _search(settings, sampling, values, some, noise_fwhm, signs)
    trial = search.at(fwhm) if fwhm else search.best()
    space = search.finest_space(trial) if settings.per_column else trial.space
    table = None if fwhm else search.table(trial)
    return Smoothing(space, search.energy_of(trial), trial.penalty, table)


def _weighted_rows(plan: Plan) -> Integers:
    """Those of the sample that the fit can use, whatever their values."""
    data = plan.sample_in_mesh()
    if not len(rows := np.flatnonzero(data.row_weights * np.ones(len(data)) > 0)):
        raise ValueError("there is no valid data: no row with a weight lies in the mesh or domain")
    return rows


def _scatter(settings: Settings, data: Data) -> Scatter:
    return Scatter(data.points, data.weights, settings.domain, settings.threads)


def settle_mesh_for_width(plan: Plan) -> Plan:
    """The prior of a set width follows from the sums, so only a mesh may be wanting."""
    settings = plan.settings
    if settings.fwhm is None or settings.mesh is not None:
        return plan
    data = plan.rows.sample()
    data = (
        data if data.weights is None and len(data) else data[_weighted_rows(plan.with_rows(data))]
    )
    return replace(
        plan, settings=settings.in_space(_scatter(settings, data).space(settings, settings.fwhm))
    )


def settle_noise(plan: Plan) -> Plan:
    """The smoothing for correlated noise, by Mallows' Cp. If the noise proves white, nothing."""
    settings, width = plan.settings, plan.settings.noise_fwhm
    if width is None:
        return plan
    refuse_infinite(plan.rows.sample().values)
    data = plan.rows.sample()[rows := _weighted_rows(plan)]
    signs = np.broadcast_to(plan.signs, len(plan.rows))
    if not isinstance(width, float):
        width = estimated_width(data.points.unit_vectors(), data.values)
    if not width:
        return plan.changed(noise_fwhm=None)
    valid, groups = ~np.isnan(data.values), column_groups(data.values)
    fullest = max(groups, key=lambda columns: len(columns) * valid[:, columns[0]].sum())
    if not valid.any():
        raise ValueError("there is no valid data: every value is missing")

    def seen(columns: Integers) -> tuple[Scatter, Floats, Floats]:
        held = np.flatnonzero(valid[:, columns[0]])
        return _scatter(settings, data[held]), data.values[held][:, columns], signs[rows[held]]

    sampling, values, turned = seen(fullest)
    space, energy, shared, table = smoothing_for(
        settings, sampling, values, settings.fwhm, width, turned
    )
    penalty, known = np.full(data.n_columns, shared), {}
    if settings.per_column and data.n_columns > 1 and settings.fwhm is None:
        numbers = np.empty((3, data.n_columns))
        for columns in groups:
            sampling, values, turned = seen(columns)
            search = _search(settings, sampling, values, slice(None), width, turned)
            numbers[:, columns] = search.each_column(space, energy, shared)
        penalty, energy = numbers[0], energy.with_noise(ratio=1.0)
        table = table_of_columns(space, penalty)
        known = {"redundancy": numbers[1], "least_sigma": numbers[2]}

    def finish(posterior: Posterior) -> Posterior:
        posterior = replace(posterior, **known)
        return posterior if table is None else chosen_by(posterior, MALLOWS, table)

    settled = replace(
        settings.with_energy(energy).in_space(space).at(shared), fwhm=None, noise_fwhm=None
    )
    return replace(plan, settings=settled, penalty=penalty, finish=finish)


def allow_for_correlation(plan: Plan, posterior: Posterior) -> Posterior:
    """Correlated noise sways the coefficient of a smooth column far more than that of a rough one.

    So the noise's part of their covariance is summed over pairs of rows, where those are at hand.
    """
    noise, threads = posterior.model.noise, plan.settings.threads
    if not (
        noise.fwhm and posterior.layout.size > 1 and plan.source and plan.source.fits_in_memory
    ):
        return posterior
    errors = posterior.errors(threads)
    data = plan.sample_in_mesh()
    mesh = geometry(posterior.space.mesh)
    blocks = shared_factors(posterior.groups, posterior.penalty)
    precision = noise.precision(mesh)
    covariances = []
    assert precision is not None
    for (_, columns), slopes, known in zip(blocks, errors.slopes, errors.covariances, strict=False):
        rows = data[data.column(columns[0]).used()]
        moves = np.nan_to_num(slopes.link(rows, threads)) @ known
        pulls = moves * (precision[mesh.find(rows.points)] * rows.row_weights)[:, None]
        sizes = np.sqrt(rows.row_weights * np.ones(len(rows)))[:, None]
        of_noise = correlated_covariance(
            rows.points.unit_vectors(), noise.fwhm, pulls / sizes, threads
        )
        covariances.append(of_noise / posterior.redundancy[columns[0]] + known - pulls.T @ moves)
    return replace(posterior, known_errors=replace(errors, covariances=covariances))
