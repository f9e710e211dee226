"""Smoothing of noisy data on the sphere with penalised splines on triangulations."""

from . import _core, plot
from .coordinates import from_lonlat, from_spherical, to_lonlat
from .domain import Domain
from .io.grid import smooth_grid
from .io.surface import smooth_surface
from .mesh import Mesh
from .report import get_include, show_config
from .smoother import SphericalSmoother, load
from .space import SplineSpace
from .spline import Spline

__version__: str = _core.version

__all__ = [
    "Domain",
    "Mesh",
    "SphericalSmoother",
    "Spline",
    "SplineSpace",
    "from_lonlat",
    "from_spherical",
    "get_include",
    "load",
    "plot",
    "show_config",
    "smooth_grid",
    "smooth_surface",
    "to_lonlat",
]
