"""The two kinds of spectrum that are learned, each with the algebra that its likelihood needs."""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from ..._model.equations import LeastSquares
from ..._model.spectra import NODES, Derivatives, PowerLaw, Spectrum, strength_for
from ..._model.sums import Groups
from ..._solve import Relaxation, SingularError, eigenfunctions, traces
from ..._util.arrays import Floats
from ..._util.deferred import computed
from ...space import SplineSpace
from .likelihood import GroupSolution, Likelihood
from .objective import LEAST_SHARE, MAX_FACTOR, DerivativeLimits, Slopes

# A start has this many harmonics within its range, on the area that holds data, and one degree of
# freedom for this many points, though at most this share of the space's.
START_HARMONICS, START_POINTS, START_SHARE = 3, 8, 0.5
# The limits of α, and the value that it starts from.
POWERS, START_POWER = (2.0, 20.0), 6.0
# The longest wave's energy stays between these multiples of the data's weight.
POWER_LAW_RANGE = (1e-13, 1e4)


def _occupied_area(likelihood: Likelihood) -> float:
    """The area over which the points would be as dense as the typical one finds them."""
    held = likelihood.counts > 0
    counts, areas = likelihood.counts[held], likelihood.mesh.areas[held]
    return float(counts.sum() * np.exp(np.average(np.log(areas / counts), weights=counts)))


def _at_start(likelihood: Likelihood, shape: Spectrum, edf: float | None) -> Spectrum:
    areas, finest = likelihood.mesh.areas, likelihood.finest
    room = (areas * finest)[likelihood.counts > 0].sum() / (4 * np.pi)
    n = likelihood.counts.sum()
    edf = edf or min(max(n / START_POINTS, min(n, START_POINTS) / 2), START_SHARE * room)
    scaled = shape.scaled(strength_for(shape, likelihood.weights, areas, finest, edf))
    return likelihood.moved(scaled, np.zeros(shape.length))


class DerivativesLikelihood(Likelihood):
    """Two sparse factors and their selected inverses: one of Q, and one of K for each group."""

    has_stiffness = True

    def __init__(self, space: SplineSpace, groups: Groups, center: bool, threads: int) -> None:
        super().__init__(space, groups, center, threads)
        orders = range(Derivatives.length)
        self._terms = np.stack(
            [computed(self.basis.energy_blocks(order, threads)) for order in orders]
        )
        held = self.counts > 0
        density = (self.counts / self.mesh.areas)[held] * self.weights.sum() / self.counts.sum()
        self._limits = DerivativeLimits(self.counts[held], density, self.finest[held])

    def start(self, edf: float | None = None) -> Spectrum:
        knee = 4 * np.pi * START_HARMONICS / _occupied_area(self)
        return _at_start(self, Derivatives(np.array([knee**2, 2 * knee, 1, 0])), edf)

    def step_limits(self, spectrum: Spectrum, found: Slopes) -> tuple[Floats, Floats]:
        return self._limits.step_limits(spectrum, found)

    def moved(self, spectrum: Spectrum, step: Floats) -> Spectrum:
        return self._limits.moved(spectrum, step)

    def _posteriors(
        self, spectrum: Spectrum, stiffness: Floats, problems: list[LeastSquares]
    ) -> list[GroupSolution]:
        pattern, threads, terms = self.pattern, self.threads, self._terms
        local, posteriors = spectrum.numbers[:, None] * stiffness, []
        heaviest = np.max([pattern.diagonal(problem.gram) for problem in problems], axis=0)
        relaxation = Relaxation(pattern, np.einsum("jt,jtab->tab", local, terms), heaviest, threads)
        prior = relaxation.factor()
        prior_freedom = np.einsum("jtab,tab->jt", terms, prior.inverse_blocks())
        for problem in problems:
            posterior = relaxation.factor(computed(problem.gram))
            x, covariance = posterior.solve(problem.rhs), posterior.inverse_blocks()
            penalised, k = problem.penalised_squares(x), x.shape[1]
            freedom = local * (prior_freedom - np.einsum("jtab,tab->jt", terms, covariance))
            scaled = (x / np.sqrt(penalised))[pattern.unknowns]
            pulls = np.moveaxis((terms @ scaled) * local[:, :, None, None], 0, -1)
            squares = np.einsum("tak,takj->tkj", scaled, pulls)
            forces = pattern.assembled(pulls.reshape(*scaled.shape[:2], -1))
            pushed = pattern.multiply(prior.solve(forces), threads, problem.gram)
            sides = (side.reshape(len(x), k, -1) for side in (pushed, posterior.solve(forces)))
            posteriors.append(
                GroupSolution(
                    x,
                    penalised,
                    posterior.log_determinant() - prior.log_determinant(),
                    traces(covariance, problem.gram),
                    squares.sum(axis=0),
                    freedom.sum(axis=1),
                    np.einsum("uki,ukj->kij", *sides),
                    squares.sum(axis=2),
                    freedom.sum(axis=0),
                )
            )
        return posteriors


class PowerLawLikelihood(Likelihood):
    """Dense algebra in the eigenfunctions of a small space, scaled so that Q is the identity.

    If the noise `is_even`, the leverage is only shared out by the counts, which is much quicker.
    The start has the range of the spectrum that it is `like`.
    """

    has_stiffness = False

    def __init__(
        self,
        space: SplineSpace,
        groups: Groups,
        center: bool,
        threads: int,
        is_even: bool = False,
        like: Spectrum | None = None,
    ) -> None:
        super().__init__(space, groups, center, threads)
        self._is_even, self._projected = is_even, lru_cache(len(groups))(self._project)
        self._waves, self._vectors = eigenfunctions(self.basis)
        area = _occupied_area(self)
        self._knee, density = 4 * np.pi * START_HARMONICS / area, self.weights.sum() / area
        self._longest = self._knee / 2
        if like is not None:
            doubling = NODES[np.argmax(like.energy(NODES) > 2 * like.energy(0.0))]
            self._longest = max(self._longest, float(doubling))
        self._lowest = np.array([POWER_LAW_RANGE[0] * density, 1e-3 * self._knee, POWERS[0]])
        self._highest = np.array([POWER_LAW_RANGE[1] * density, 1e4 * self._knee, POWERS[1]])

    def start(self, edf: float | None = None) -> Spectrum:
        return _at_start(
            self, PowerLaw(np.array([1, START_POWER * self._longest, START_POWER])), edf
        )

    def step_limits(self, spectrum: Spectrum, found: Slopes) -> tuple[Floats, Floats]:
        most = np.log(MAX_FACTOR) * np.array([1, 1 / 3, 1 / 4])
        low, high = (np.log(end / spectrum.numbers) for end in (self._lowest, self._highest))
        return np.clip(low, -most, -LEAST_SHARE), np.clip(high, LEAST_SHARE, most)

    def moved(self, spectrum: Spectrum, step: Floats) -> Spectrum:
        return PowerLaw(np.clip(spectrum.numbers * np.exp(step), self._lowest, self._highest))

    def _project(self, problem: LeastSquares) -> Floats:
        return self._vectors.T @ self.pattern.multiply(self._vectors, 1, problem.gram)

    def _leverage(self, problem: LeastSquares, scale: Floats, root: Floats) -> Floats:
        if self._is_even:
            edf = len(root) - np.square(root).sum()
            return edf * problem.statistics.counts / problem.statistics.count
        local = (self._vectors @ (root * scale).T)[self.pattern.unknowns]
        return traces(local @ local.transpose(0, 2, 1), problem.gram)

    def _posteriors(
        self, spectrum: Spectrum, stiffness: Floats, problems: list[LeastSquares]
    ) -> list[GroupSolution]:
        assert isinstance(spectrum, PowerLaw)
        scale = 1 / np.sqrt(spectrum.energy(self._waves))
        slopes, identity = spectrum.log_slopes(self._waves), np.eye(len(self._waves))
        posteriors, t = [], len(self.mesh)
        for problem in problems:
            data = self._projected(problem) * np.outer(scale, scale)
            lower, failed = lapack.dpotrf(data + identity, lower=True)
            if failed:
                raise SingularError
            z = lapack.dpotrs(lower, (self._vectors.T @ problem.rhs) * scale[:, None], lower=True)[
                0
            ]
            root, x = lapack.dtrtri(lower, lower=True)[0], self._vectors @ (scale[:, None] * z)
            penalised = problem.penalised_squares(x)
            z, passed = z / np.sqrt(penalised), identity - root.T @ root
            forces = z.T[:, :, None] * slopes
            posteriors.append(
                GroupSolution(
                    x,
                    penalised,
                    2 * float(np.log(lower.diagonal()).sum()),
                    self._leverage(problem, scale, root),
                    z.T**2 @ slopes,
                    passed.diagonal() @ slopes,
                    forces.transpose(0, 2, 1) @ passed @ forces,
                    np.zeros((t, len(penalised))),
                    np.zeros(t),
                )
            )
        return posteriors
