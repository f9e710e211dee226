"""All that a model has learned. A state never changes: more data give a new one."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from .._data.columns import Features
from .._data.folds import is_splitter
from .._data.reader import Reader
from .._data.rows import require_y
from .._data.screening import Screening
from .._data.sources import Source, open_source
from .._posterior.posterior import Posterior
from .._select.settings import Settings
from .._solve import check_installed, check_unknowns
from .._util.caching import memoised
from ..space import local_basis
from .plan import Plan
from .reading import TrainingStatistics, read
from .sequence import fit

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
        return (
            self.known_fit
            or fit(Plan(self.settings, None, self.statistics.folds, self.statistics))[0]
        )

    @property
    def fit_so_far(self) -> Posterior | None:
        """The fit, if that needs no work."""
        return self.known_fit or vars(self).get("fitted")

    def followed_by(self, later: "ModelState") -> "ModelState":
        """The state of a stream after another chunk, under that chunk's settings."""
        if self.known_fit and (self.known_fit.families or self.known_fit.has_site_effects):
            raise ValueError(
                "the earlier fit had a family or repeated sites, so its sums are not those of its "
                "rows; start a new model"
            )
        return replace(
            later,
            statistics=self.statistics.extended(later.statistics),
            features=self.features or later.features,
            screening=self.screening + later.screening,
        )

    @property
    def reader(self) -> Reader:
        """Of new rows."""
        terms, family = self.settings.terms, self.settings.model.family
        return Reader(terms, self.features, self.fitted.layout if terms else None, family.check)


def training_rows(
    settings: Settings, known: Features | None, X: Any, y: Any, weights: Any
) -> Source:
    require_y(y)
    family = settings.model.family
    reader = Reader(
        settings.terms,
        known,
        check=family.check,
        domain=settings.domain,
        outside=settings.outside,
        subtracts_offset=family.is_linear,
        squeezes=bool(settings.terms) or not family.is_linear,
    )
    return open_source(reader, X, y, weights, settings.threads)


def _plan(settings: Settings, source: Source, cv: Any, groups: Any) -> Plan:
    """What every fit does before it sums the rows."""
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
    return (
        Plan(settings, *source.folded(cv, groups))
        if settings.uses_folds
        else Plan(settings, source)
    )


def fit_rows(parameters: dict[str, Any], X: Any, y: Any, weights: Any, groups: Any) -> ModelState:
    settings = Settings.of(parameters)
    source = training_rows(settings, None, X, y, weights)
    posterior, statistics = fit(_plan(settings, source, parameters["cv"], groups))
    return ModelState(parameters, settings, statistics, source.features, posterior)


def _check_stream(parameters: dict[str, Any], settings: Settings) -> None:
    if not (family := settings.model.family).is_linear:
        raise ValueError(
            f'partial_fit keeps only sums, and family="{family.name}" must read the rows again at '
            "each step; pass them all to fit, which takes Dask's arrays too"
        )
    if settings.mesh is None:
        raise ValueError(NO_MESH)
    if settings.noise_fwhm is not None:
        raise ValueError(
            "partial_fit keeps no rows, which noise_fwhm needs; fit some of them with it, and pass "
            "that model's mesh_, degree_, penalty_ and energy_"
        )
    if settings.uses_folds and not isinstance(parameters["cv"], Integral):
        raise ValueError("for partial_fit, cv must be a number of folds")


def read_chunk(
    parameters: dict[str, Any], earlier: ModelState | None, X: Any, y: Any, weights: Any
) -> ModelState:
    """The state of one chunk of a stream by itself."""
    settings = Settings.of(parameters)
    _check_stream(parameters, settings)
    assert settings.mesh is not None
    is_alike = earlier is not None and earlier.settings.terms == settings.terms
    source = training_rows(
        settings, earlier.features if earlier and is_alike else None, X, y, weights
    )
    plan, spaces = _plan(settings, source, parameters["cv"], None), settings.spaces(settings.mesh)
    rows, before = (earlier.statistics.rows, earlier.screening) if earlier else (0, Screening())
    if earlier and settings.terms:  # Release 0.1.0 summed a model with only an offset in one space.
        spaces = [space for space in spaces if earlier.statistics.holds(space)] or spaces
    statistics = read(settings, spaces, plan.rows, plan.folds, rows)
    assert plan.rows.inspection is not None
    screening = plan.rows.inspection.screening.in_stream(rows)
    # A chunk that holds nothing but a fill value shows it only beside the others.
    whole = before + screening
    for found in set(whole.fill_values()) - {*screening.fill_values(), *before.fill_values()}:
        whole.warn_of_fill_value(*found)
    return ModelState(parameters, settings, statistics, source.features, None, screening)
