"""The least-squares problem that improves a family's fit of one response."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._data.folds import Folds, deal
from .._data.rows import Data
from .._util.arrays import Floats, Integers
from ..mesh import geometry
from ..space import SplineSpace
from .accumulation import add_rows, checked, empty_statistics
from .families import Family
from .families.family import MOST_SPENT
from .medians import LocalMedians
from .predictor import Predictor
from .sums import Sums

# Rows are worked on in blocks of about so many numbers, and of at least so many rows.
BLOCK_VALUES, LEAST_BLOCK = 1 << 19, 1 << 14


class Times(NamedTuple):
    """How often the rows of each of the folds' bins count. The seed deals rows to bins."""

    of_bins: Integers
    folds: Folds
    seed: int

    def of_rows(self, data: Data) -> Integers:
        return self.of_bins[deal(data, self.folds, self.seed).labels]


@dataclass(frozen=True)
class Pass:
    """The working sums at some η, and its losses: under the last family, and under the next."""

    sums: Sums
    losses: Floats

    def __add__(self, other: "Pass") -> "Pass":
        return Pass(self.sums + other.sums, self.losses + other.losses)


@dataclass(frozen=True)
class Reading:
    """How to sum the rows of one column of y.

    Attributes
    ----------
    like : Sums
        It has the column, and the layout, the origin and the shift to sum about.
    precision : (triangles,) array or None
        The noise's ω, which a family with a free scale takes into account.
    times : Times or None
        For one side of a split of cross-validation.
    is_scoring : bool
        Whether the weights are the expected ones, and not Newton's.
    longest : float
        No row asks for a longer step.
    medians : LocalMedians or None
        They take the place of the family's start.
    """

    space: SplineSpace
    like: Sums
    precision: Floats | None
    times: Times | None = None
    is_scoring: bool = False
    longest: float = np.inf
    medians: LocalMedians | None = None

    def _local(self, data: Data, family: Family) -> Any:
        if self.precision is None or not family.has_free_scale:
            return 1.0
        return self.precision[geometry(self.space.mesh).find(data.points)]

    def _shares(self, data: Data) -> Any:
        """The factors on the rows' log likelihoods."""
        shares = 1.0 if data.shares is None else data.shares
        return shares if self.times is None else shares * self.times.of_rows(data)

    def values(self, data: Data) -> Floats:
        return data.values[:, self.like.columns[0]].astype(float, copy=False)

    def _blocks(self, data: Data) -> list[Data]:
        return data.blocks(max(BLOCK_VALUES // (self.like.layout.size + 1), LEAST_BLOCK))

    def link(self, at: Predictor, data: Data, threads: int) -> Floats:
        eta = at.link(data, threads)[:, 0]
        return eta if data.offset is None else eta + data.offset

    def _start(self, at: Predictor | None, family: Family, data: Data, threads: int) -> Floats:
        """Where the predictor has no value, or there is none, the family's start."""
        if at is None and self.medians:
            return self.medians.at(data.points, self.values(data))
        if at is None:
            return family.start(self.values(data), data.row_weights)
        if np.isnan(eta := self.link(at, data, threads)).any():
            return np.where(np.isnan(eta), family.start(self.values(data), data.row_weights), eta)
        return eta

    def working(self, family: Family, eta: Floats, data: Data) -> Data:
        """The rows with their working values and weights, and no offset."""
        local = self._local(data, family)
        work = family.scoring if self.is_scoring else family.working
        with np.errstate(all="ignore"):
            steps, weights = work(self.values(data), eta, data.row_weights * local)
            steps = steps.clip(-self.longest, self.longest)
            steps += eta if data.offset is None else eta - data.offset
        return replace(data.with_values(steps, weights * (self._shares(data) / local)), offset=None)

    def read(
        self, at: Predictor | None, families: tuple[Family, Family], data: Data, threads: int
    ) -> Pass:
        like, tallies, losses = self.like, [], np.zeros(2)
        sums = empty_statistics(self.space, like.shift, 1, like.layout, like.origin)
        for block in self._blocks(data):
            with np.errstate(all="ignore"):
                y, eta = self.values(block), self._start(at, families[1], block, threads)
                weights = block.row_weights * self._local(block, families[1])
                shares = self._shares(block)
                each = [
                    np.nansum(shares * f.losses(y, eta, weights)) for f in dict.fromkeys(families)
                ]
            losses += each[0], each[-1]
            tallies.append(
                add_rows(self.space, self.working(families[1], eta, block), sums, threads)
            )
        sums = checked(replace(sums, columns=like.columns), tallies, data)
        return Pass(sums, losses)

    def deviance(self, at: Predictor, family: Family, data: Data, threads: int) -> Floats:
        """And the weight of the rows that have one."""
        totals = np.zeros(2)
        for block in self._blocks(data):
            weights, shares = block.row_weights * self._local(block, family), self._shares(block)
            with np.errstate(all="ignore"):
                each = family.deviances(self.values(block), self.link(at, block, threads), weights)
            totals += np.nansum(shares * each), np.sum(shares * weights * ~np.isnan(each))
        return totals

    def bin_counts(self, folds: Folds, seed: int, data: Data, threads: int) -> Integers:
        labels = deal(data, folds, seed).labels
        assert labels is not None
        return np.bincount(labels[data.column(self.like.columns[0]).used()], minlength=folds.n_bins)

    def adapted(self, family: Family, at: Predictor | None, data: Data, spent: float) -> Family:
        """To those rows, which all have a value and a weight."""
        if not family.adapts:
            return family
        y = self.values(data)
        eta = self._start(at, family, data, 1) if at is None else self.link(at, data, 1)
        weights, held = data.row_weights * self._local(data, family), ~np.isnan(eta)
        weights = weights[held] if np.ndim(weights) else weights
        return family.adapted(y[held], eta[held], weights, min(spent, MOST_SPENT))
