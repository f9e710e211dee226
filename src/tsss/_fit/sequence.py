"""The way from a source of data to a fit, whatever was given."""

from dataclasses import replace

from .._data.folds import Folds
from .._data.rows import Data
from .._data.screening import Screening
from .._data.sketch import SiteSketch
from .._data.sources import InMemory, Source
from .._model.priors.learned import LearnedEnergy
from .._posterior.posterior import Posterior
from .._select.prior.comparison import is_quick
from .._select.settings import Settings
from .._util.workers import working_on
from .automatic import fit_automatically, fit_by_vecchia, uses_vecchia
from .cautions import settings_after, warn_if_interpolating
from .reading import already_reported
from .repeats import Result, fit_with_repeats
from .training import fit_spaces, read_spaces, train_spaces
from .widths import fit_by_width, fit_with_noise

# Of more rows than this, a sketch of the sites first shows whether any repeat.
MANY_ROWS = 50_000


def _fit_in_memory(settings: Settings, data: Data, folds: Folds | None) -> Result:
    own = replace(settings, checks_repeats=False)

    def fit(rows: Data) -> Result:
        if own.mesh is None:
            return fit_automatically(own, rows, folds)
        return fit_by_vecchia(own, rows, folds) or fit_spaces(
            own, own.spaces(own.mesh), InMemory(rows, None), folds, already_reported
        )

    fitted, statistics = fit_with_repeats(own, data, folds, fit)
    # On a given mesh a stream may follow, and its rows may repeat these sites.
    sketch = None if own.mesh is None else statistics.sketch or SiteSketch.of(data, own.mesh)
    return fitted, replace(statistics, sketch=sketch, had_repeats=fitted.had_repeats)


def fit_checked(settings: Settings, data: Data) -> Posterior:
    """Of rows that were screened already."""
    fitted = _fit_in_memory(settings, data, None)[0]
    warn_if_interpolating(fitted)
    return fitted


def _fit_on_mesh(settings: Settings, source: Source, folds: Folds | None) -> Result:
    assert settings.mesh is not None
    if settings.merges and not source.is_lazy and len(source) <= MANY_ROWS:
        return _fit_in_memory(settings, source.sample()[0], folds)
    spaces = settings.spaces(settings.mesh)
    statistics = read_spaces(settings, spaces, source, folds, Screening.report)
    if (
        settings.merges
        and statistics.sketch
        and statistics.sketch.has_repeats(settings.mesh)
        and source.fits_in_memory
    ):
        return _fit_in_memory(settings, source.sample(already_reported)[0], folds)
    return train_spaces(settings, spaces, source, statistics)


def _fit_from_rows(settings: Settings, source: Source, folds: Folds | None) -> Result:
    data, is_whole = source.sample()
    if is_whole:
        return _fit_in_memory(settings, data, folds)
    # The pass over all the rows refuses any outside the domain, and can say which they are.
    chosen = _fit_in_memory(replace(settings, outside="ignore"), data, folds)[0]
    energy = chosen.model.energy
    if isinstance(energy, LearnedEnergy):
        energy = replace(energy, replicate_share=None)
    own = settings.with_energy(energy)
    # A learned energy holds for any number of rows, and in a large space λ is dear to choose again.
    if settings.learns and isinstance(energy, LearnedEnergy) and not is_quick(chosen.space):
        own = settings_after(
            settings, chosen.space, energy, float(chosen.penalty[0]), source.n_columns
        )
    fitted, statistics = fit_spaces(own, [chosen.space], source, folds, already_reported)
    if own.fixed_penalty is not None:
        fitted = replace(fitted, criterion=chosen.criterion, selection=chosen.selection)
    return fitted, statistics


def fit_source(settings: Settings, source: Source, folds: Folds | None) -> Result:
    """The fit, and what a stream would go on from."""
    with working_on(source.is_lazy, settings.progress):
        if settings.noise_fwhm is not None and (result := fit_with_noise(settings, source)):
            return result
        if settings.fwhm is not None:
            return fit_by_width(settings, source)
        fit = _fit_from_rows if settings.mesh is None or uses_vecchia(settings) else _fit_on_mesh
        fitted, statistics = fit(settings, source, folds)
        warn_if_interpolating(fitted)
        return fitted, statistics
