"""The likelihoods: one file for each family."""

from .binomial import Binomial
from .family import Family
from .gamma import Gamma
from .gaussian import Gaussian
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .student import Student

__all__ = ["FAMILIES", "Family", "Gaussian"]

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Gaussian, Student, Poisson, NegativeBinomial, Binomial, Gamma)
}
