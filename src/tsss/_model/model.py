"""The model, apart from its space and its penalty."""

from dataclasses import dataclass, field, replace

from .energy import Energies, Energy
from .families import Family, Gaussian
from .noise import Noise
from .priors.prior import Prior


@dataclass(frozen=True)
class Model:
    """`center` says whether to take a level out, and `solver` how to factorise.

    In a linear model each piece of the mesh has its own level, the weighted mean. Under any other
    family there is one free intercept.
    """

    center: bool
    solver: str
    energies: Energies = field(default_factory=lambda: Energies.of(Energy()))
    family: Family = field(default_factory=Gaussian)

    @property
    def energy(self) -> Energy:
        """The surface's."""
        return self.energies.members[0]

    @property
    def prior(self) -> Prior:
        return self.energy.prior

    @property
    def noise(self) -> Noise:
        return self.energy.noise

    @property
    def has_intercept(self) -> bool:
        return self.center and not self.family.is_linear

    @property
    def has_site_noise(self) -> bool:
        """Whether the rows of a site share part of their noise."""
        return any(energy.noise.replicate_share is not None for energy in self.energies.members)

    @property
    def site_shares(self) -> list[float]:
        """φ for each map."""
        shares = (energy.noise.replicate_share for energy in self.energies.members)
        return [1.0 if share is None else share for share in shares]

    def with_energy(self, energy: Energy | Energies) -> "Model":
        return replace(self, energies=Energies.of(energy) if isinstance(energy, Energy) else energy)
