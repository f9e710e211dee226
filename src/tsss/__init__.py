"""Smoothing of noisy data on the sphere with penalised splines on triangulations."""

import sys as _sys

from . import _core, plot
from ._installation import get_include, show_config
from ._store import released as _released
from .coordinates import from_lonlat, from_spherical, to_lonlat
from .domain import Domain
from .io.grid import smooth_grid
from .io.surface import smooth_surface
from .mesh import Mesh
from .smoother import SphericalSmoother, load
from .space import SplineSpace
from .spline import Spline

_released.install(_sys.modules[__name__])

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
