"""The priors that a saved model can name."""

from .hessian import HessianPrior
from .learned import LearnedPrior
from .prior import Prior
from .width import WidthPrior

PRIORS: dict[str, type[Prior]] = {p.kind: p for p in (HessianPrior, LearnedPrior, WidthPrior)}
