"""One search for many frames: a few of them choose the mesh, the degree and the smoothing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._adapt.meshing import Mesher
from .._fit.settings import default_energy
from .._model.learned import LearnedEnergy
from .._model.spectra import PowerLaw
from .._select.contest import count_unknowns
from .._solve import DENSE_LIMIT
from .._util.arrays import Booleans, Floats
from .._util.threads import thread_count
from ..domain import Domain, region_of
from ..mesh import Mesh
from ..smoother import SphericalSmoother, fit_of
from ..space import SplineSpace
from .frames import mesh_at

# A frame with more than this share of its values where no teaching frame had any searches anew.
MOST_UNSEEN = 0.1


def learns(options: dict[str, Any]) -> bool:
    energy = options.get("energy")
    return (default_energy(options) if energy is None else energy) == "auto"


@dataclass(frozen=True)
class SharedSearch:
    """What some frames chose, under the user's options.

    Attributes
    ----------
    inside : (cells,) array of bool
        Where any of those frames had its domain.
    """

    chosen: dict[str, Any]
    domain: Domain | None
    inside: Booleans
    resolution: float | None
    options: dict[str, Any]

    @classmethod
    def of(
        cls,
        model: SphericalSmoother,
        inside: Booleans,
        resolution: float | None,
        options: dict[str, Any],
    ) -> "SharedSearch":
        fitted = fit_of(model)
        space = fitted.space
        chosen = {"mesh": space.mesh, "degree": space.degree, "homogeneous": space.homogeneous}
        chosen["energy"] = model.energy_
        if not options.get("per_column"):
            chosen["penalty"] = float(fitted.penalty[0])
        return cls(chosen, fitted.domain, inside, resolution, options)

    def _mesh(self, domain: Domain | None, points: Floats) -> Mesh:
        if self.options.get("mesh") is not None:
            return self.chosen["mesh"]
        if self.resolution is not None:
            return mesh_at(self.resolution, domain, points)
        mesher = Mesher(
            region_of(domain) if domain else None, thread_count(self.options.get("n_threads"))
        )
        return mesher.mesh(mesher.like(self.chosen["mesh"]))

    def options_in(self, inside: Booleans, domain: Domain | None, points: Floats) -> dict[str, Any]:
        """For frames with this domain. None are given if those need a search of their own."""
        if domain is self.domain and (domain is not None or np.array_equal(inside, self.inside)):
            return self.chosen
        if np.mean(~self.inside[inside]) > MOST_UNSEEN:
            return {}
        mesh, energy = self._mesh(domain, points), self.chosen["energy"]
        if isinstance(energy, LearnedEnergy) and isinstance(energy.spectrum, PowerLaw):
            space = SplineSpace(mesh, self.chosen["degree"], self.options.get("smoothness", 1))
            if count_unknowns(space) > DENSE_LIMIT / 2:
                return {}
        return self.chosen | {"mesh": mesh}
