"""The ways in which a solve fails."""

from .._util.arrays import Floats


class SolveError(ValueError):
    """The system has no accurate solution by this route."""


class SingularError(SolveError):
    """The data and the energy together leave some spline undetermined."""

    def __init__(self, message: str = "the matrix is not positive definite") -> None:
        super().__init__(message)


class SolverLimitError(SolveError):
    """The system is too large for the solver that was asked for."""


class SlowConstraintsError(SolveError):
    """The constraints are nearly dependent.

    It holds the last iterate, the jump across edges that it leaves, its distance from the first
    iterate, and whether the jump is as small as rounding allows.
    """

    def __init__(self, x: Floats, jump: float, drift: float, settled: bool) -> None:
        super().__init__(f"the pieces join to a relative {jump:.1e}, which does not settle the fit")
        self.x, self.jump, self.drift, self.settled = x, jump, drift, settled
