"""What `energy_` holds: for each map, a prior and the noise that it was estimated beside."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._util.arrays import Floats
from .noise import Noise
from .priors.hessian import HessianPrior
from .priors.prior import Prior


@dataclass(frozen=True, eq=False, repr=False)
class Energy:
    """By default the paper's."""

    prior: Prior = field(default_factory=HessianPrior)
    noise: Noise = field(default_factory=Noise)

    def __repr__(self) -> str:
        return repr(self.prior)

    @property
    def noise_fwhm(self) -> float:
        """In radians, or 0."""
        return self.noise.fwhm

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Programs may read the prior's fields here, as `energy_` was once the prior itself."""
            return getattr(object.__getattribute__(self, "prior"), name)

    def with_noise(self, **changes: Any) -> "Energy":
        return replace(self, noise=replace(self.noise, **changes))

    @property
    def is_default(self) -> bool:
        """Whether it has nothing of its own that a user would have to pass."""
        return self.prior.kind == Energy().prior.kind and not self.noise.fwhm

    @property
    def public(self) -> Any:
        """As the estimator takes it."""
        return self.prior.kind if self.is_default else self


@dataclass(frozen=True, eq=False, repr=False)
class Energies:
    """Those of the surface and of each varying coefficient.

    Attributes
    ----------
    ratios : (maps,) array
        Each map's penalty over the surface's.
    centres : (maps,) array
        The values of the varying terms at which the surface is penalised. The first is 0.
    """

    members: tuple[Energy, ...]
    ratios: Floats
    centres: Floats

    @classmethod
    def of(cls, energy: Energy, centres: Floats | None = None) -> "Energies":
        """The same for each map, but that sites have no slopes of their own."""
        centres = np.zeros(1) if centres is None else centres
        others = [energy.with_noise(replicate_share=None)] * (len(centres) - 1)
        return cls((energy, *others), np.ones(len(centres)), centres)

    def __repr__(self) -> str:
        return f"<energies of a surface and {len(self.members) - 1} varying coefficients>"

    def check_count(self, maps: int) -> None:
        if len(self.members) != maps:
            raise ValueError(
                f"this energy is of a model with {len(self.members) - 1} varying terms, and this "
                f"one has {maps - 1}"
            )

    def in_proportion(self, penalties: Floats) -> "Energies":
        """With the ratios of these, one for each map."""
        ratios = penalties / penalties[0] if penalties[0] else np.ones(len(penalties))
        return replace(self, ratios=ratios)

    @property
    def public(self) -> Any:
        """As the estimator takes it."""
        return self if len(self.members) > 1 else self.members[0].public
