"""Fits the frames of one hemisphere."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.rows import at_points, column_groups
from ..._fit.widths import Smoothing, smoothing_for
from ..._geometry.nearness import search_tree
from ..._geometry.points import Points
from ..._model.correlation import SAMPLE, estimated_width
from ..._model.operator import Operator
from ..._posterior.prediction import predict
from ..._posterior.summary import Ruler
from ..._posterior.variance import Variance
from ..._select.mesh.sampling import Cortex
from ..._select.penalty.criteria import MALLOWS
from ..._select.penalty.path import MAX_KEPT_COLUMNS
from ..._select.settings import MAX_WIDTH, Settings, as_width, check_pairs
from ..._util.arrays import Booleans, Floats, Integers, evenly
from ..._util.caching import memoised
from ..._util.distances import in_millimetres
from ..._util.messages import warn
from ..._util.threads import in_threads, thread_count
from ...smoother import SphericalSmoother, amended, fit_of
from ..frames import Frames, Sample, has_family
from ..terms import term_names
from .surfaces import Surface

# So many frames are smoothed at once.
BLOCK_FRAMES = 48
# Residuals show correlated noise if neighbours have this correlation.
CORRELATED = 0.25
WIDTHS = ("fwhm", "noise_fwhm")


def is_angle(width: object) -> bool:
    return isinstance(width, str) and width.endswith(("deg", "°"))


def check_width(width: object, name: str) -> None:
    is_text = isinstance(width, str)
    if width is None or (is_text and width == "auto" and name == "noise_fwhm"):
        return
    if (in_millimetres(width) or 0) <= 0 and not is_angle(width):
        raise ValueError(
            f'{name} must be a positive width with its unit, mm or deg, such as "6mm"; '
            f"not {width!r}"
        )


@dataclass(frozen=True)
class Results:
    """(targets, frames) arrays, filled in as frames are fitted."""

    targets: Floats
    fit: Floats
    error: Floats | None
    models: list[SphericalSmoother]


@dataclass(frozen=True)
class HemisphereJob:
    """Values are (vertices inside, frames). With `keeps_all`, the models hold every frame."""

    sphere: Surface
    surface: Surface | None
    inside: Booleans
    resolution: float | None
    options: dict[str, Any]
    keeps_all: bool

    @property
    def _is_on_surface(self) -> bool:
        """Widths in degrees are on the sphere."""
        return self.surface is not None and not any(is_angle(self.options.get(n)) for n in WIDTHS)

    @memoised
    def _sampling(self) -> Cortex:
        sphere, threads = self.sphere, thread_count(self.options.get("n_threads"))
        folded = self.surface.vertices if self.surface and self._is_on_surface else None
        return Cortex(
            sphere.directions, folded, sphere.radius, sphere.triangles, self.inside, threads
        )

    @property
    def ruler(self) -> Ruler:
        if self._is_on_surface:
            return self._sampling.millimetres, "mm on the surface"
        return self.sphere.radius, "mm on the sphere"

    def _radians(self, name: str) -> float | None:
        if (length := in_millimetres(self.options.get(name))) is None:
            return as_width(self.options.get(name), name)
        if np.degrees(length / self.ruler[0]) > MAX_WIDTH:
            raise ValueError(
                f"{name} is {length:g} mm, but the surface's radius is only about "
                f"{self.ruler[0]:.3g}; are its vertices in millimetres?"
            )
        return length / self.ruler[0]

    def _choose(self, values: Floats, frames: Integers, results: Results) -> None:
        """As for white noise."""
        options = {name: value for name, value in self.options.items() if name not in WIDTHS}
        shape = len(results.targets), len(frames)
        chosen = Frames.empty(shape, results.error is not None, self.resolution, options)
        domain = options.get("domain") or self._domain
        sample = Sample(self.sphere.centred[self.inside], values[:, frames])
        chosen.smooth(sample, domain, results.targets, np.arange(len(frames)))
        results.models.extend(chosen.models)
        results.fit[:, frames] = chosen.fit
        if results.error is not None:
            results.error[:, frames] = chosen.error

    @memoised
    def _domain(self) -> Any:
        return self.sphere.domain(self.inside)

    @property
    def _asked_noise(self) -> str | None:
        return "auto" if self.options.get("noise_fwhm") == "auto" else None

    def _settings(self) -> Settings:
        given = SphericalSmoother(**self.options).get_params()
        check_pairs(given)
        if given["domain"] is not None or self.resolution is not None:
            raise ValueError(
                "on a cortex a width sets the mesh; give a mask, and no resolution or domain"
            )
        return replace(Settings.of(given | dict.fromkeys(WIDTHS)), noise_fwhm=self._asked_noise)

    def _apply(self, plan: Smoothing, sample: Sample, frames: Integers, results: Results) -> None:
        """The sample's columns are those frames, and none has a missing value."""
        points, values = Points(sample.points), sample.values
        is_linear = not has_family(self.options) and self.options.get("bounds") is None
        few = evenly(
            len(frames), MAX_KEPT_COLUMNS if is_linear and not self.keeps_all else len(frames)
        )
        options: dict[str, Any] = self.options | dict.fromkeys(WIDTHS) | plan.options()
        y = values[:, 0] if len(frames) == 1 else values[:, few]
        model = SphericalSmoother(**options).fit(sample.points, y)
        if has_family(options):  # The width is to hold at the typical working weight.
            sums = fit_of(model).groups[0]
            model.set_params(penalty=plan.penalty * sums.weights.sum() / sums.count).fit(
                sample.points, y
            )
        if plan.table is not None:
            model = amended(model, criterion=MALLOWS, selection=plan.table)
        results.models.append(model)
        fitted, threads, places = fit_of(model), self._sampling.threads, Points(results.targets)
        if results.error is not None and not plan.energy.noise.fwhm:
            _warn_if_correlated(
                points, values[:, few] - predict(fitted, at_points(points), threads)[0]
            )
        if len(few) == len(frames):
            found = predict(fitted, at_points(places), threads, results.error is not None)
            for array, part in zip((results.fit, results.error), found, strict=False):
                assert array is not None
                array[:, frames] = part
            return
        operator = Operator(plan.space, fitted.model, plan.penalty, points, None, 1)
        targets = operator.targets(places)
        if results.error is not None:
            freedom = len(points) - fitted.goodness(threads).edf[0]
            spread = (
                Variance(fitted, threads).spread(places)[:, :1]
                * plan.energy.noise.ratio
                / freedom**0.5
            )

        def smooth(start: int) -> None:
            at = slice(start, start + BLOCK_FRAMES)
            fit = results.fit[:, _as_slice(frames[at])] = operator.apply(values[:, at], targets)
            if results.error is not None:
                squares = operator.precision @ (values[:, at] - operator.apply(values[:, at])) ** 2
                results.error[:, frames[at]] = np.where(
                    np.isnan(fit), np.nan, spread * squares**0.5
                )

        for _ in in_threads(smooth, range(0, len(frames), BLOCK_FRAMES), threads):
            pass

    def _by_widths(self, values: Floats, frames: Integers, results: Results) -> bool:
        """False if the noise is white, and no width is set."""
        values, sampling = values[:, _as_slice(frames)], self._sampling
        fwhm, noise = self._radians("fwhm"), self.options.get("noise_fwhm")
        settings = self._settings()
        noise = (
            estimated_width(sampling.places, values)
            if noise == "auto"
            else self._radians("noise_fwhm")
        )
        if not (fwhm or noise):
            return False
        plan, groups = None, sorted(column_groups(values), key=len, reverse=True)
        is_each = settings.per_column and not fwhm
        for group in np.arange(len(frames))[:, None] if is_each else groups:
            if not (valid := ~np.isnan(values[:, group[0]])).any():
                continue
            sample = Sample(sampling.points.array, values[:, _as_slice(group)])
            sample = sample if valid.all() else sample.of_rows(valid)
            if plan is None or is_each:
                seen = sampling if valid.all() or not noise else sampling.seen_at(valid)
                plan = smoothing_for(settings, seen, sample.values, fwhm, noise or 0.0)
            self._apply(plan, sample, frames[group], results)
        return True

    def smooth(self, values: Floats, is_series: bool, results: Results) -> None:
        """Unrelated maps each choose for themselves."""
        frames, options = np.arange(values.shape[1]), self.options
        has_widths = any(options.get(name) is not None for name in WIDTHS)
        if term_names(options):
            raise ValueError(
                "surface data cannot go with covariates, varying or offset; pass the sphere's "
                "vertices and those columns to SphericalSmoother"
            )
        is_series = is_series and not has_family(options)
        is_set = options.get("fwhm") is not None and options.get("noise_fwhm") is None
        is_shared = is_series or (is_set and not has_family(options)) or bool(self._asked_noise)
        if self._asked_noise and not is_series and 1 < len(frames) < MAX_KEPT_COLUMNS:
            warn(
                'noise_fwhm="auto" takes all that differs between these maps for noise; unless '
                "they are repeats of one map, give the width"
            )
        for some in [frames] if is_shared else frames[:, None]:
            if not (has_widths and self._by_widths(values, some, results)):
                self._choose(values, some, results)


def _warn_if_correlated(points: Points, residuals: Floats) -> None:
    """Smoothing white noise leaves residuals whose neighbours are, if anything, opposed."""
    places = points.unit_vectors()
    some = evenly(len(places), SAMPLE)
    a = residuals[some]
    b = residuals[search_tree(places).query(places[some], [2])[1][:, 0] % len(places)]
    if np.nansum(a * b) > CORRELATED * np.nansum(a * a):
        warn(
            "the residuals of neighbouring vertices are alike, so standard errors for white noise "
            "are too small; give the noise's width with noise_fwhm (--noise-fwhm)"
        )


def _as_slice(indices: Integers) -> Any:
    """If they are a run, which spares a copy."""
    is_run = indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if is_run else indices
