"""Fits to points with a set width, or with noise of a known one."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.rows import Data, column_groups, refuse_infinite
from .._data.sources import Source
from .._model.correlation import estimated_width, variance_between_frames
from .._model.priors.width import LocalEnergy
from .._select.mesh.sampling import Sampling, Scatter
from .._select.penalty.criteria import MALLOWS
from .._select.penalty.mallows import NoiseSearch
from .._select.penalty.path import MAX_KEPT_COLUMNS
from .._select.settings import Settings
from .._util.arrays import Floats, evenly
from ..domain import region_of
from ..mesh import geometry
from ..space import SplineSpace
from .reading import already_reported, within_domain
from .repeats import Result
from .training import fit_spaces

# Fewer values than this cannot show the variance of correlated noise.
LEAST_VALUES = 30


class Plan(NamedTuple):
    """All that a fit needs. `table` is None unless the data chose."""

    space: SplineSpace
    energy: LocalEnergy
    penalty: float
    table: NDArray[Any] | None

    def options(self) -> dict[str, Any]:
        """For the estimator."""
        own = {"mesh": self.space.mesh, "degree": self.space.degree, "homogeneous": True}
        return own | {"energy": self.energy, "penalty": self.penalty}


def plan_for(
    settings: Settings, sampling: Sampling, values: Floats, fwhm: float | None, noise_fwhm: float
) -> Plan:
    """For (points, frames) values with none missing, of which a few evenly spaced frames teach."""
    if not noise_fwhm:
        assert fwhm is not None
        space = sampling.space(settings, fwhm)
        ground = sampling.ground(space, fwhm)
        ground.warn_unless_carried(space, fwhm)
        return Plan(space, *ground.energy(fwhm), None)
    if len(values) < LEAST_VALUES:
        raise ValueError(
            f"noise_fwhm needs at least {LEAST_VALUES} values, to show the noise's size"
        )
    varying = np.flatnonzero(np.ptp(values, axis=0))
    some = varying[evenly(len(varying), MAX_KEPT_COLUMNS)] if len(varying) else [0]
    most = np.inf
    if settings.noise_fwhm == "auto" and values.shape[1] > 1:
        most = variance_between_frames(values, sampling.weights)
    search = NoiseSearch(
        settings, sampling, values[:, some].astype(float), noise_fwhm, most or np.inf
    )
    trial = search.at(fwhm) if fwhm else search.best(settings.learns)
    table = None if fwhm else search.table(trial)
    return Plan(trial.space, search.energy_of(trial), trial.penalty, table)


def _held(settings: Settings, data: Data) -> Data:
    """The rows that the fit can use, whatever their values."""
    rows = np.ones(len(data), dtype=bool) if data.weights is None else data.weights[:, 0] > 0
    if settings.mesh is not None:
        rows &= geometry(settings.mesh).find(data.points) >= 0
    elif settings.domain is not None:
        within_domain(settings, data)
        rows &= region_of(settings.domain).contains(data.points)
    if not rows.any():
        raise ValueError("there is no valid data: no row with a weight lies in the mesh or domain")
    return data if rows.all() else data[np.flatnonzero(rows)]


def _scatter(settings: Settings, data: Data) -> Scatter:
    return Scatter(data.points, data.weights, settings.domain, settings.threads)


def fit_by_width(settings: Settings, source: Source) -> Result:
    """The energy follows from the sums, so only a mesh may be wanting."""
    assert settings.fwhm is not None
    if settings.mesh is not None:
        return fit_spaces(settings, settings.spaces(settings.mesh), source, None)
    space = _scatter(settings, _held(settings, source.sample()[0])).space(settings, settings.fwhm)
    return fit_spaces(settings.in_space(space), [space], source, None, already_reported)


def fit_with_noise(settings: Settings, source: Source) -> Result | None:
    """None if the noise was to be measured, and is white."""
    data, is_whole = source.sample()
    if not is_whole:
        raise ValueError(
            f"noise_fwhm needs the rows in memory, and {len(source):,} lazy ones are past the "
            "limit; fit some of them, and pass that model's mesh_, degree_, penalty_ and energy_"
        )
    refuse_infinite(data.values)
    data, width = _held(settings, data), settings.noise_fwhm
    if not isinstance(width, float):
        width = estimated_width(data.points.unit_vectors(), data.values)
    if not width:
        return None
    valid = ~np.isnan(data.values)
    fullest = max(column_groups(data.values), key=lambda own: len(own) * valid[:, own[0]].sum())
    data = data[np.flatnonzero(valid[:, fullest[0]])]
    if len(data) == 0:
        raise ValueError("there is no valid data: every value is missing")
    plan = plan_for(
        settings, _scatter(settings, data), data.values[:, fullest], settings.fwhm, width
    )
    own = settings.with_energy(plan.energy).in_space(plan.space)
    own = replace(own, penalties=np.array([plan.penalty]), fwhm=None)
    fitted, statistics = fit_spaces(own, [plan.space], source, None, already_reported)
    if plan.table is not None:
        fitted = replace(fitted, criterion=MALLOWS, selection=plan.table)
    return fitted, statistics
