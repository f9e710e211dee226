"""Smoothing of noisy data on the sphere with penalised splines on triangulations."""

from . import _core
from .coordinates import from_lonlat, from_spherical, to_lonlat
from .domain import Domain
from .mesh import Mesh
from .report import show_config
from .smoother import SphericalSmoother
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
    "show_config",
    "to_lonlat",
]
