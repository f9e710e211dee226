"""The normal equations of the maps, bordered by the columns that have one coefficient each.

With K = G + λP for the maps, B their products with the columns u, and H = K⁻¹B, the coefficients
solve the Schur complement Σ w u uᵀ - BᵀH. In a linear fit each piece of the mesh has a level of its
own, as in a plain one: the weighted mean, which is taken out first. A family has one intercept.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._solve import Solver
from .._util.arrays import TINY, Floats, Integers, group_sums
from .._util.caching import memoised
from .._util.deferred import computed
from .._util.messages import warn
from .identification import check_determined
from .stack import Smoothing, Stack
from .sums import TermSums

# A map can nearly hold an intercept or its own mean coefficient. This share of their squares is
# added to them, which settles how the two divide it, and is far above the solver's error.
RIDGE = 1e-8


class Centring(NamedTuple):
    """Whether to take levels out, and whether that is one free intercept and not the means."""

    center: bool
    is_free: bool


@dataclass(frozen=True)
class Estimate:
    """The linear predictor is the level, plus `beta` times u, plus v times the maps.

    Attributes
    ----------
    x, pull : (maps, unknowns) arrays
        The maps, and their energies' matrices times them.
    beta : (columns,) array
    level : (pieces,) array
        Less the shift of y.
    """

    x: Floats
    pull: Floats
    beta: Floats
    level: Floats

    def towards(self, other: "Estimate", share: float) -> "Estimate":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Estimate(*(a + share * (b - a) for a, b in pairs))

    @property
    def energies(self) -> Floats:
        return np.maximum(np.einsum("ju,ju->j", self.x, self.pull), 0)


class Freedom(NamedTuple):
    """The degrees of freedom: in all, of each map, and of the part of it that is penalised."""

    total: float
    of_maps: Floats
    penalised: Floats


class Equations:
    """Solved for one smoothing. All that is private is in the stack's scaled unknowns.

    Attributes
    ----------
    active : array of int
        The columns that have a coefficient.
    covariance : (active, active) array
        Theirs, over the scale.
    means : (pieces, columns) array
        The share of each column that the levels take up.
    """

    def __init__(
        self, stack: Stack, sums: TermSums, smoothing: Smoothing, centring: Centring, solver: str
    ) -> None:
        self.stack, self.sums, self.smoothing = stack, sums, smoothing
        mesh, self._system = stack.basis.mesh, stack.system
        self._scales, self._pieces = stack.scales(smoothing.energies), self._system.null.component
        self._local = np.ones(len(mesh)) if stack.precision is None else stack.precision
        self._squares = group_sums(
            mesh.components, sums.squares * self._local[:, None, None], mesh.n_components
        )
        lacking = np.flatnonzero(centring.center & ~stack.holds_constants)
        self.active: Integers = np.concatenate(
            [lacking[(lacking > 0) | centring.is_free], sums.layout.reported]
        )
        self._gram, self._cross = self._gram_blocks(), self._projected()
        self._solver = Solver(self._system, self._gram, solver)
        wanted = np.unique([*lacking, *self.active, sums.layout.size - 1])
        solution = self._solver.factor(smoothing.penalty).solve(self._cross[:, wanted])
        self._pulls, self.factor = np.zeros_like(self._cross), solution.factor
        self._pulls[:, wanted], self._solution = solution.x, solution
        self._eliminate(0 in lacking and not centring.is_free)

    def _gram_blocks(self) -> Floats:
        basis, maps, threads = self.stack.basis, self.sums.n_maps, self.stack.threads

        def block(j: int, k: int) -> Floats:
            factors = self._local[:, None] * (self._scales[j] * self._scales[k])
            return computed(basis.gram_blocks(self.sums.products[:, j, k] * factors, threads))

        if maps == 1:
            return block(0, 0)
        t, width = basis.unknowns.shape
        blocks = np.empty((t, maps, width, maps, width))
        for j, k in zip(*np.tril_indices(maps), strict=True):
            blocks[:, j, :, k] = blocks[:, k, :, j] = block(int(j), int(k))
        return blocks.reshape(t, maps * width, -1)

    def _projected(self) -> Floats:
        """B."""
        t, _, q, width = self.sums.cross.shape
        padded, parts = np.zeros((t, width + 2, q)), []
        for place, scale in enumerate(self._scales):
            own = self.sums.cross[:, place].transpose(0, 2, 1)
            np.multiply(own, scale * self._local[:, None, None], out=padded[:, :width])
            parts.append(self.stack.basis.project(padded))
        return np.vstack(parts)

    def _eliminate(self, has_levels: bool) -> None:
        whole, mesh = self._squares.sum(axis=0), self.stack.basis.mesh
        schur = whole - self._cross.T @ self._pulls
        self.means = np.zeros_like(self._squares[:, 0])
        if has_levels:
            rows = self._squares[:, 0] - self._system.null.by_component(
                self._cross[:, :1] * self._pulls
            )
            own = group_sums(mesh.components, self.sums.squares[:, 0], len(rows))
            self.means = own / np.maximum(own[:, :1], TINY)
            mixed = self.means.T @ (rows - self.means * rows[:, :1] / 2)
            schur -= mixed + mixed.T
        active = self.active
        self._ridge = RIDGE * whole.diagonal()[active] * (active < self.sums.n_maps)
        matrix = schur[np.ix_(active, active)] + np.diag(self._ridge)
        matrix = (matrix + matrix.T) / 2
        self.covariance = check_determined(self.sums.layout, active, matrix, whole)
        self._beta = np.zeros(len(whole))
        self._beta[active] = self.covariance @ schur[active, -1]

    def _times_gram(self, x: Floats) -> Floats:
        return self._system.pattern.multiply(
            np.ascontiguousarray(x), self.stack.threads, self._gram
        )

    def _combined(self, columns: Floats, shares: Floats) -> Floats:
        """Of B or H, for (columns, k) shares of u, less what the levels take up."""
        return columns @ shares - columns[:, :1] * (self.means @ shares)[self._pieces]

    @memoised
    def estimate(self) -> Estimate:
        left, scales = -self._beta[:, None], self._scales[:, None]
        left[-1] = 1
        x = self._combined(self._pulls, left)
        pull = (self._combined(self._cross, left) - self._times_gram(x)).reshape(len(scales), -1)
        penalties = np.where(self.smoothing.penalties > 0, self.smoothing.penalties, np.inf)
        return Estimate(
            x.reshape(pull.shape) * scales,
            pull / (scales * penalties[:, None]),
            self._beta,
            (self.means @ left)[:, 0],
        )

    def _squares_of(self, x: Floats, beta: Floats, level: Floats) -> float:
        """Σ w (level + beta · u + v · maps)²."""
        shares = np.tile(beta, (len(level), 1))
        shares[:, 0] += level
        x = (x / self._scales[:, None]).reshape(-1, 1)
        along = self._cross @ beta + self._cross[:, 0] * level[self._pieces]
        own = np.einsum("pc,pcd,pd", shares, self._squares, shares)
        return float(own + x[:, 0] @ (2 * along + self._times_gram(x)[:, 0]))

    def distance(self, other: Estimate) -> float:
        """Σ w δη², from that estimate."""
        own = self.estimate
        return self._squares_of(own.x - other.x, own.beta - other.beta, own.level - other.level)

    @memoised
    def residual_squares(self) -> float:
        own, beta = self.estimate, self.estimate.beta.copy()
        beta[-1] = -1
        return max(self._squares_of(own.x, beta, own.level), 0.0)

    @property
    def total_squares(self) -> float:
        """The size of the sums from which those are a difference."""
        return float(self._squares[:, -1, -1].sum())

    @memoised
    def null_counts(self) -> Floats:
        """The functions without energy that the data determine in each map."""
        own = self.stack.null_counts
        return self._solver.null_dimension * own / max(own.sum(), 1)

    @memoised
    def freedom(self) -> Freedom:
        """tr K⁻¹G, and 1 for each coefficient, less what the maps held of them."""
        maps, shares = self.sums.n_maps, np.eye(len(self._beta))[:, self.active]
        rows = np.einsum("tab,tab->a", computed(self.factor.covariance()), self._gram)
        held = np.zeros(len(self._pulls))
        if len(self.active):
            pulls, cross = (self._combined(own, shares) for own in (self._pulls, self._cross))
            held = np.einsum("uc,uc->u", pulls @ self.covariance, cross - self._times_gram(pulls))
        own = rows.reshape(maps, -1).sum(axis=1) - held.reshape(maps, -1).sum(axis=1)
        kept = 1 - self._ridge * self.covariance.diagonal()
        of_maps = own + np.bincount(self.active, kept, len(self._beta))[:maps]
        total = of_maps.sum() + len(self.sums.layout.reported)
        return Freedom(float(total), of_maps, np.maximum(own - self.null_counts, 0))

    def variances(self) -> Floats:
        """The B-coefficients of bᵀK⁻¹b, for each pair of maps in the lower triangle."""
        basis, maps, scales = self.stack.basis, self.sums.n_maps, self._scales
        t, width = basis.unknowns.shape
        blocks, found = computed(self.factor.covariance()).reshape(t, maps, width, maps, width), []
        for j, k in zip(*np.tril_indices(maps), strict=True):
            own = blocks[:, j, :, k] if j == k else (blocks[:, j, :, k] + blocks[:, k, :, j]) / 2
            variance = basis.variance(np.ascontiguousarray(own), self.stack.threads)
            found.append(variance * (scales[j] * scales[k]))
        return np.stack(found, axis=-1)

    def as_splines(self, x: Floats) -> Floats:
        """(triangles, width, maps × k) B-coefficients, of (all unknowns, k) scaled ones."""
        own = x.reshape(self.sums.n_maps, -1, x.shape[1]) * self._scales[:, None, None]
        return self.stack.basis.coefficients(np.hstack(list(own)))

    def shadows(self) -> Floats:
        """What the maps make of 1 and of each active column, which is H."""
        return self.as_splines(self._pulls[:, [0, *self.active]])

    def warn_if_inexact(self) -> None:
        if self._solution.caution:
            warn(self._solution.caution)

    def sharpened(self) -> "Equations":
        """These, with the factor whose inverse is the most accurate."""
        if not self._solution.is_sharp:
            self._solution = self.factor.solve_sharply(self._cross[:, -1:])
            self.factor = self._solution.factor
            vars(self).pop("freedom", None)
        return self
