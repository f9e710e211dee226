"""Text for people: the summary of a fit, and the state of the installation."""

import platform
from importlib import metadata, resources

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from .fitted import Fitted
from .runtime import thread_count
from .solve import requested_solver


class Text(str):
    """A string that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def _table(title: str, rows: dict[str, str]) -> Text:
    width = max(map(len, rows)) + 2
    return Text("\n".join([title, *(f"  {name:<{width}}{value}" for name, value in rows.items())]))


def _span(values: ArrayLike, style: str) -> str:
    low, high = format(np.min(values), style), format(np.max(values), style)
    return low if low == high else f"{low} to {high}"


def summarise(fitted: Fitted, threads: int) -> Text:
    space, mesh, table = fitted.space, fitted.space.mesh, fitted.selection
    edges = np.degrees(mesh._sizes)
    rows = {"points (n)": _span(fitted.counts, ",")}
    if not fitted.spline._flat:
        rows["responses"] = str(len(fitted.penalty))
    rows["missing"] = f"{sum(s.missing * len(s.columns) for s in fitted.groups):,}"
    if outside := max(s.outside for s in fitted.groups):
        rows["outside, ignored"] = f"{outside:,}"
    rows["mesh"] = (
        f"{mesh.n_triangles:,} triangles of about {_span(edges, '.3g')} degrees, "
        f"{mesh.area / (4 * np.pi):.1%} of the sphere"
    )
    if mesh._n_pieces > 1:
        empty = len(np.unique(mesh._pieces[np.isnan(fitted.spline._offset).any(axis=1)]))
        rows["pieces"] = f"{mesh._n_pieces}, of which {empty} hold no data and predict NaN"
    kind = "homogeneous" if space.homogeneous else "direct sum"
    rows["degree"] = f"{space.degree}, smoothness {space.smoothness}, {kind}"
    rows["penalty (lambda)"] = _span(fitted.penalty, ".4g")
    rows["degrees of freedom"] = _span(fitted.statistics(threads).edf, ",.1f")
    rows["sigma"] = _span(fitted.sigma(threads), ".4g")
    rows["criterion"] = "none: all settings were given"
    if fitted.criterion:
        spaces = len(np.unique(table[["n_triangles", "degree", "homogeneous"]]))
        rows["criterion"] = (
            f"{fitted.criterion}, score {_span(table['score'][table['chosen']], '.6g')}, "
            f"best of {len(table)} candidates in {spaces} space{'s' * (spaces > 1)}"
        )
    rows["solver"] = fitted.solver
    if (fitted.statistics(threads).edf > 0.9 * fitted.counts).any():
        rows["note"] = (
            "the fit nearly interpolates; if the noise is spatially correlated, give a coarser "
            "mesh or resolution, or a larger penalty"
        )
    return _table("Spherical spline smoother", rows)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def get_include() -> str:
    """The folder of the C++ headers, for compiling code that uses them or cimports tsss."""
    return str(resources.files("tsss") / "include")


def show_config() -> None:
    """Print the versions, SIMD level, threads and solver that this installation uses."""
    rows = {
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "compiler": _core.compiler,
        "SIMD": f"{_core.simd_level()} (of {', '.join(_core.simd_levels())})",
        "threads": str(thread_count()),
        "solver": requested_solver(),
        "CHOLMOD (scikit-sparse)": _version("scikit-sparse"),
    }
    rows |= {package: _version(package) for package in ("numpy", "scipy")}
    print(_table(f"tsss {_core.version}", rows))
