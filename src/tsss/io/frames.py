"""Smooths many frames of values on one set of points: what grids, surfaces and tables share."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._select.settings import default_energy
from .._util.arrays import Booleans, Floats, Integers
from .._util.messages import warn
from ..domain import Domain
from ..smoother import SphericalSmoother, amended
from .meshes import mesh_at

NO_DATA = "there is no valid data: every value is missing, beyond its valid range or masked out"


class Sample(NamedTuple):
    """Points, their (points, frames) values, and any weights that those frames share.

    `terms` are a regression's columns, by name.
    """

    points: Floats
    values: Floats
    weights: Floats | None = None
    terms: dict[str, Any] | None = None

    def of_rows(self, rows: Booleans) -> "Sample":
        weights = None if self.weights is None else self.weights[rows]
        terms = self.terms and {name: column[rows] for name, column in self.terms.items()}
        return Sample(self.points[rows], self.values[rows], weights, terms)

    def of_columns(self, columns: Booleans) -> "Sample":
        return self if columns.all() else self._replace(values=self.values[:, columns])


def records(columns: dict[str, Any]) -> Any:
    table = np.empty(len(next(iter(columns.values()))), [(n, c.dtype) for n, c in columns.items()])
    for name, column in columns.items():
        table[name] = column
    return table


def as_table(points: Floats, terms: dict[str, Any] | None) -> Any:
    """X. A term may be a coordinate too, so those give way."""
    if not terms:
        return points
    names = ["lon", "lat"] if points.shape[1] == 2 else ["x", "y", "z"]
    names = [f"{name} of the point" if name in terms else name for name in names]
    return records(dict(zip(names, points.T, strict=True)) | terms)


def has_family(options: dict[str, Any]) -> bool:
    """If so, each frame is fitted by itself."""
    return options.get("family", "gaussian") != "gaussian"


@dataclass
class Frames:
    """(targets, frames) results, filled in as groups of frames are fitted.

    `options` are SphericalSmoother's. A `resolution` replaces its search for a mesh.
    """

    fit: Floats
    error: Floats | None
    resolution: float | None
    options: dict[str, Any]
    models: list[SphericalSmoother] = field(default_factory=list)
    fitted: set[int] = field(default_factory=set)

    @classmethod
    def empty(
        cls,
        shape: tuple[int, int],
        return_std: bool,
        resolution: float | None,
        options: dict[str, Any],
    ) -> "Frames":
        SphericalSmoother().set_params(**options)
        if not isinstance(domain := options.get("domain"), Domain | None):
            raise ValueError(
                f"domain must be a tsss.Domain, such as Domain.ocean(); not {domain!r}"
            )
        if resolution is not None and options.get("mesh") is not None:
            raise ValueError("both mesh and resolution are given; pass one")
        if resolution is not None and options.get("fwhm") is not None:
            raise ValueError("fwhm sets the mesh, so it cannot go with a resolution; pass one")
        return cls(
            np.full(shape, np.nan),
            np.full(shape, np.nan) if return_std else None,
            resolution,
            options,
        )

    def smooth(
        self,
        sample: Sample,
        domain: Domain | None,
        targets: Floats,
        frames: Integers,
    ) -> None:
        """Fit the sample's columns, which are the given frames, and predict at the targets."""
        filled, model = fit_frames(sample, domain, self.resolution, self.options)
        if model is not None:
            self.record(model, targets, frames[filled])

    def record(self, model: SphericalSmoother, targets: Floats, frames: Integers) -> None:
        """The model's columns are those frames."""
        self.models.append(model)
        self.fitted.update(frames.tolist())
        if self.error is None:
            self.fit[:, frames] = model.predict(targets).reshape(len(targets), -1)
        else:
            results = model.predict(targets, return_std=True)
            self.fit[:, frames], self.error[:, frames] = (
                r.reshape(len(targets), -1) for r in results
            )

    def check(self) -> None:
        """Raise if no frame was fitted, and warn if some were not."""
        if not self.models:
            raise ValueError(NO_DATA)
        if empty := self.fit.shape[1] - len(self.fitted):
            warn(f"{empty} of {self.fit.shape[1]} frames have no valid value, and are NaN")


def fit_frames(
    sample: Sample,
    domain: Domain | None,
    resolution: float | None,
    given: dict[str, Any],
) -> tuple[Booleans, SphericalSmoother | None]:
    """Which columns have values, and their model. A mesh in `given` overrides the resolution."""
    options: dict[str, Any] = {"outside": "ignore", **given, "domain": None}
    if domain is not None:
        inside = domain.contains(sample.points)
        strays = np.count_nonzero(~np.isnan(sample.values[~inside]).all(axis=1))
        if strays and (options["outside"] == "raise" or not inside.any()):
            raise ValueError(f"{strays} points with values lie outside the domain")
        if strays:
            warn(f"{strays} points with values lie outside the domain, and are left out")
        sample = sample.of_rows(inside)
    filled: Booleans = np.asarray(~np.isnan(sample.values).all(axis=0))
    if not filled.any():
        return filled, None
    points, values, weights, terms = sample.of_columns(filled)
    if options.get("mesh") is None and resolution is not None:
        if options.get("energy") is None:
            options["energy"] = default_energy(options)
        options["mesh"] = mesh_at(resolution, domain, points)
    elif options.get("mesh") is None:
        options["domain"] = domain
    model = SphericalSmoother(**options).fit(
        as_table(points, terms), values[:, 0] if filled.sum() == 1 else values, weights
    )
    return filled, amended(model, domain=domain)
