"""All that a model has learned. A state never changes: more data give a new one."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from .._data.folds import Folds, is_splitter
from .._data.screening import Screening
from .._data.sources import Features, Source
from .._posterior.posterior import Posterior
from .._select.settings import Settings
from .._solve import check_installed, check_unknowns
from .._util.caching import memoised
from ..space import local_basis
from .bounding import within_bounds
from .reading import TrainingStatistics, read
from .training import train

NO_MESH = (
    "partial_fit needs a mesh, as none can be chosen from data yet to come; pass one, such as "
    "Mesh.icosahedron(4) or domain.triangulate(4)"
)


@dataclass(frozen=True)
class ModelState:
    """The data as sums, and their fit.

    Attributes
    ----------
    parameters : dict
        The estimator's, when it last read data.
    features : Features or None
        None for a model that an earlier release stored.
    known_fit : Posterior or None
        None for a stream, which is fitted on demand.
    screening : Screening
        Of the values that a stream has seen.
    """

    parameters: dict[str, Any]
    settings: Settings
    statistics: TrainingStatistics
    features: Features | None
    known_fit: Posterior | None = None
    screening: Screening = field(default_factory=Screening)

    @memoised
    def fitted(self) -> Posterior:
        return self.known_fit or within_bounds(self.settings, train(self.settings, self.statistics))

    @property
    def fit_so_far(self) -> Posterior | None:
        """The fit, if that needs no work."""
        return self.known_fit or vars(self).get("fitted")

    def followed_by(self, later: "ModelState") -> "ModelState":
        """The state of a stream after another chunk, under that chunk's settings."""
        return replace(
            later,
            statistics=self.statistics.extended(later.statistics),
            features=self.features or later.features,
            screening=self.screening + later.screening,
        )


def prepare(
    settings: Settings, source: Source, cv: Any, groups: Any
) -> tuple[Source, Folds | None]:
    """What every fit does before it reads the data."""
    check_installed(solver := settings.model.solver)
    if solver == "dense" and settings.mesh is not None:
        # There is an unknown at each vertex. That settles a large mesh without building its basis.
        check_unknowns(solver, settings.mesh.n_triangles // 2)
        check_unknowns(solver, local_basis(settings.spaces(settings.mesh)[0]).n_unknowns)
    if groups is not None and not is_splitter(cv):
        raise ValueError(
            "groups are only for a splitter in cv, such as GroupKFold(); to hold out one group at "
            "a time, pass them as cv"
        )
    return source.folded(cv, groups) if settings.uses_folds else (source, None)


def read_chunk(
    parameters: dict[str, Any], settings: Settings, source: Source, earlier: ModelState | None
) -> ModelState:
    """The state of one chunk of a stream by itself."""
    if settings.mesh is None:
        raise ValueError(NO_MESH)
    if settings.noise_fwhm is not None:
        raise ValueError(
            "partial_fit keeps no rows, which noise_fwhm needs; fit some of them with it, and pass "
            "that model's mesh_, degree_, penalty_ and energy_"
        )
    if settings.uses_folds and not isinstance(parameters["cv"], Integral):
        raise ValueError("for partial_fit, cv must be a number of folds")
    if earlier and earlier.features:
        earlier.features.check(source.features.names)
    source, folds = prepare(settings, source, parameters["cv"], None)
    rows, before = (earlier.statistics.rows, earlier.screening) if earlier else (0, Screening())
    seen = []

    def inspect(own: Screening) -> None:
        own.report()
        seen.append(own.of_values(rows))
        # A chunk that holds nothing but a fill value shows it only beside the others.
        whole = before + seen[0]
        for value in set(whole.fill_values()) - {*own.fill_values(), *before.fill_values()}:
            whole.warn_of_fill_value(value)

    statistics = read(settings, settings.spaces(settings.mesh), source, folds, inspect, rows)
    return ModelState(parameters, settings, statistics, source.features, None, seen[0])
