"""One search for many frames: a few of them choose the mesh, the degree and the smoothing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._geometry.points import as_points
from .._select.mesh.meshing import Mesher
from .._select.prior.comparison import count_unknowns
from .._select.settings import default_energy
from .._solve import DENSE_LIMIT
from .._util.arrays import TINY, Booleans, Floats, evenly
from .._util.imports import LateModule
from .._util.threads import thread_count
from ..coordinates import from_lonlat
from ..domain import Domain
from ..mesh import Mesh
from ..smoother import SphericalSmoother, fit_of
from ..space import SplineSpace
from .meshes import mesh_at

# A frame with more than this share of its values where the first ones had none searches anew.
MOST_UNSEEN = 0.1
# So does one whose `symptoms` pass theirs by these margins, and by this many standard errors. So
# many pairs of neighbours show them.
MARGINS, CHANCE, PAIRS = np.array([0.15, 0.3]), 2.0, 4000

_spatial = LateModule("scipy.spatial")


def symptoms(model: SphericalSmoother, points: Floats, values: Floats) -> Floats:
    """(columns, 2) signs that a fit leaves much out, whatever the units.

    They are the correlation of nearest neighbours' residuals, and the logarithm of those residuals'
    size over that of the differences between the neighbours' values.
    """
    xyz, some = from_lonlat(*points.T), evenly(len(points), PAIRS)
    tree = _spatial.KDTree(xyz, balanced_tree=False, compact_nodes=False)
    pairs = np.minimum(tree.query(xyz[some], 2)[1].T, len(points) - 1)
    a, b = (values[rows] - model.predict(xyz[rows]).reshape(len(rows), -1) for rows in pairs)
    squares = np.nansum(a**2 + b**2, axis=0) + TINY
    steps = np.nansum((values[pairs[0]] - values[pairs[1]]).astype(float) ** 2, axis=0) + TINY
    return np.column_stack(
        [2 * np.nansum(a * b, axis=0) / squares, (np.log(squares) - np.log(steps)) / 2]
    )


def learns(options: dict[str, Any]) -> bool:
    if options.get("noise_fwhm") is not None:
        return False
    energy = options.get("energy")
    return (default_energy(options) if energy is None else energy) == "auto"


@dataclass(frozen=True)
class SharedSearch:
    """What some frames chose, under the user's options.

    Attributes
    ----------
    inside : (cells,) array of bool
        Where any of those frames had its domain.
    usual : (2,) array or None
        The median `symptoms` of those frames. None if they chose nothing.
    """

    chosen: dict[str, Any]
    domain: Domain | None
    inside: Booleans
    usual: Floats | None
    resolution: float | None
    options: dict[str, Any]

    @classmethod
    def of(
        cls,
        model: SphericalSmoother,
        inside: Booleans,
        found: Floats,
        resolution: float | None,
        options: dict[str, Any],
    ) -> "SharedSearch":
        fitted = fit_of(model)
        space = fitted.space
        chosen = {"mesh": space.mesh, "degree": space.degree, "homogeneous": space.homogeneous}
        chosen["energy"] = model.energy_
        chosen |= {"fwhm": None, "noise_fwhm": None}
        if not options.get("per_column"):
            chosen["penalty"] = float(fitted.penalty[0])
        usual = (
            np.median(found, axis=0) if fitted.criterion and not fitted.model.noise.fwhm else None
        )
        return cls(chosen, fitted.domain, inside, usual, resolution, options)

    def _mesh(self, domain: Domain | None, points: Floats) -> Mesh:
        if self.options.get("mesh") is not None:
            return self.chosen["mesh"]
        if self.resolution is not None:
            return mesh_at(self.resolution, domain, points)
        threads = thread_count(self.options.get("n_threads"))
        mesher = Mesher.around(as_points(points), domain, threads)
        return mesher.mesh(mesher.like(self.chosen["mesh"]))

    def misfits(self, model: SphericalSmoother, points: Floats, values: Floats) -> Booleans:
        """Which columns, fitted with what was chosen, need a search of their own."""
        if self.usual is None:
            return np.zeros(values.shape[1], dtype=bool)
        margin = MARGINS + CHANCE / np.sqrt(min(len(points), PAIRS))
        return np.asarray((symptoms(model, points, values) > self.usual + margin).any(axis=1))

    def options_in(self, inside: Booleans, domain: Domain | None, points: Floats) -> dict[str, Any]:
        """For frames with this domain. None are given if those need a search of their own."""
        if domain is self.domain and (domain is not None or np.array_equal(inside, self.inside)):
            return self.chosen
        if self.options.get("fwhm") is not None or np.mean(~self.inside[inside]) > MOST_UNSEEN:
            return {}
        mesh, energy = self._mesh(domain, points), self.chosen["energy"]
        if energy != "hessian" and energy.prior.dense_mesh:
            space = SplineSpace(mesh, self.chosen["degree"], self.options.get("smoothness", 1))
            if count_unknowns(space) > DENSE_LIMIT / 2:
                return {}
        return self.chosen | {"mesh": mesh}
