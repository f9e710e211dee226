"""The model, apart from its space and its penalty."""

from dataclasses import dataclass, field

from ..space import SplineSpace
from .equations import Discretisation, NormalEquations, levels
from .observations import Gaussian, ObservationModel
from .priors.hessian import Energy, HessianEnergy
from .sums import Sums


@dataclass(frozen=True)
class Specification:
    """`center` says whether to fit about each component's mean, and `solver` how to factorise."""

    center: bool
    solver: str
    energy: Energy = field(default_factory=HessianEnergy)
    observations: ObservationModel = field(default_factory=Gaussian)

    def discretise(self, space: SplineSpace, threads: int) -> Discretisation:
        return Discretisation(space, self.energy, self.solver, threads)

    def equations(
        self,
        discretisation: Discretisation,
        statistics: Sums,
        typical_penalty: float | None = None,
    ) -> NormalEquations:
        level = levels(discretisation.basis.mesh, statistics, self.center)
        return NormalEquations(discretisation, statistics, level, typical_penalty)
