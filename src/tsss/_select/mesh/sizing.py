"""The mesh that a field and its data call for, with no fit.

Take a spline space to hold the waves up to some L, and the rest to act as noise. The error of
predicting a new value then follows from the spectrum and the density of the data. A tile is split
if the fall in that error, over its points, is worth the price of the degrees of freedom it adds.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._geometry.points import Points
from ..._geometry.triangulation import Triangulation
from ..._model.spectra import NODES
from ..._solve import PARTS
from ..._util.arrays import Booleans, Floats, Integers
from ..._util.memory import total_memory
from ...mesh import geometry
from ..prior.estimate import RESOLVED_SHARE
from ..prior.preliminary import Field
from ..prior.samples import Sample
from .grading import Grading
from .meshing import MAX_ROUNDS, Start

# In -2 log likelihood, for each degree of freedom of a tile that is split.
LEAST_PRICE = 0.2
# The price rises until the mesh has at most this many degrees of freedom, and this many more for
# each point. It is lowered again while the error is this much above that of an endless mesh, unless
# the excess is under this share of the values' spread.
USUAL_DIMENSION, USUAL_PER_POINT = 60_000, 0.2
TOLERATED_EXCESS, NEGLIGIBLE_SHARE = 1.25, 0.005
# The most degrees of freedom. With its data and its standard errors, a fit takes about this many
# bytes for each, and may use this share of the memory.
MAX_DIMENSION, BYTES_PER_DIMENSION, MEMORY_SHARE = 2_000_000, 3200, 0.8
# If a split removes under this share of the error that could go, the rest is taken to cost as much
# as this many splits.
STALLED, CLUSTER_COST = 0.2, 50
# Grading and conforming add about this share to the tiles that are wanted.
CLOSURE = 0.15
# Tiles count this many of the points, or this share if that is more.
COUNTED_POINTS, COUNTED_SHARE = 200_000, 1 / 8


def most_dimensions(solver: str) -> float:
    """Other solvers than "auto" and "parts" need one factor, which takes more."""
    most = min(MAX_DIMENSION, MEMORY_SHARE * total_memory() / BYTES_PER_DIMENSION)
    return most if solver in ("auto", PARTS) else most / 2


class Regions(NamedTuple):
    """Their points, weights and areas, and the means of 1 / τ and 1 / ω there."""

    counts: Floats
    weights: Floats
    areas: Floats
    signal: Floats
    noise: Floats

    def where(self, kept: Booleans | Integers) -> "Regions":
        return Regions(*(array[kept] for array in self))


@dataclass(frozen=True)
class Budget:
    """Whether the price had to be raised, and whether that left out much."""

    price: float
    is_tight: bool
    is_limited: bool


def _thinned(sample: Sample) -> tuple[Floats, Floats, int]:
    """Some points, their weights, and how many each stands for."""
    n = len(sample.points)
    stride = max(int(n / max(COUNTED_POINTS, COUNTED_SHARE * n)), 1)
    rows = np.arange(0, n - stride + 1, stride)
    rows += np.random.default_rng(0).integers(stride, size=len(rows))  # Off the rows of a grid.
    return sample.points.take(rows, axis=0), sample.weights[rows], stride


class Sizing:
    def __init__(self, field: Field, samples: list[Sample], threads: int) -> None:
        self._spectrum, self._density, self._threads = field.spectrum, field.density, threads
        points, weights, self._strides = zip(*map(_thinned, samples), strict=True)
        self._points, self._ends = Points(np.vstack(points)), np.cumsum([0, *map(len, points)])
        homes = np.maximum(field.mesh.find(self._points, threads), 0)
        factors = np.exp(-field.logs.mean(axis=1)).T.take(homes, axis=1)
        self._columns = np.vstack([np.concatenate(weights), factors])
        self._n = max(len(sample.points) for sample in samples)
        self._coarse = self._regions(field.mesh, homes)[1]
        spreads = [np.average(sample.values**2, 0, sample.weights) for sample in samples]
        self._spread = float(np.mean(np.concatenate(spreads)) / field.variance.mean())
        self._least = self._errors(self._coarse, NODES[-1])
        self._typical = np.average(self._least, weights=self._coarse.counts)

    def _regions(self, mesh: Triangulation, homes: Integers) -> tuple[Integers, Regions]:
        """The triangles that hold points. Each is described by the sample that has most there."""
        table = np.zeros((4, len(mesh)))
        for (start, end), stride in zip(pairwise(self._ends), self._strides, strict=True):
            home, columns = homes[start:end].astype(np.intp), self._columns[:, start:end]
            sums = stride * np.array(
                [np.bincount(home, column, len(mesh)) for column in (None, *columns)]
            )
            table = np.where(sums[0] > table[0], sums, table)
        held = np.flatnonzero(table[0])
        counts, weights, signal, noise = table[:, held]
        return held, Regions(counts, weights, mesh.areas[held], signal / counts, noise / counts)

    def _errors(self, regions: Regions, finest: Floats | float) -> Floats:
        """The variance of the error in predicting a typical value, over σ²."""
        beyond, density = self._spectrum.variance_beyond, regions.counts / regions.areas
        nugget = regions.noise / regions.signal * regions.counts / regions.weights
        blur = (nugget + beyond(np.minimum(finest, 4 * np.pi * density))) / density
        return regions.signal * (
            nugget + beyond(finest) + blur * self._spectrum.modes_passed(1 / blur, finest)
        )

    def _gains(self, regions: Regions, dimension: float) -> tuple[Floats, Floats]:
        """Of splitting these tiles: what that is worth, and the fall in the error's variance.

        Errors count halfway between their absolute size, as in the RMSE, and their relative one.
        """
        finest = RESOLVED_SHARE * 4 * np.pi * dimension / regions.areas
        before, after = self._errors(regions, finest), self._errors(regions, 4 * finest)
        worth = np.log(before / after) * np.sqrt(np.sqrt(before * after) / self._typical)
        # A cluster that is far smaller than its tile pays only after many splits.
        areas = np.minimum(regions.areas, regions.counts / self._density)
        least = self._errors(
            Regions(regions.counts, regions.weights, areas, *regions[3:]), NODES[-1]
        )
        is_hidden = (before - after < STALLED * (before - least)) & (after > 2 * least)
        worth = np.maximum(worth, is_hidden * np.log(before / least) / CLUSTER_COST)
        return regions.counts * worth / dimension, before - after

    def budget(self, dimension: float, limit: float) -> Budget:
        """For so many degrees of freedom a triangle, were the points even in each coarse one."""
        coarse, areas = self._coarse, 4 * np.pi / 20 / 4.0 ** np.arange(MAX_ROUNDS)[:, None]
        tiles = coarse.areas / areas
        level, at = np.nonzero(coarse.counts > dimension * tiles)
        if not len(at):
            return Budget(LEAST_PRICE, False, False)
        region, tiles = coarse.where(at), tiles[level, at]
        region = Regions(
            region.counts / tiles,
            region.weights / tiles,
            areas[level, 0],
            region.signal,
            region.noise,
        )
        worth, fall = self._gains(region, dimension)
        order = np.argsort(-worth)
        # Before each split, in the order of their worth.
        sizes = 3 * (1 + CLOSURE) * dimension * np.cumsum(tiles[order])
        falls = (fall * coarse.counts[at] * (worth > LEAST_PRICE))[order] / coarse.counts.sum()
        left = np.append(np.cumsum(falls[::-1])[::-1], 0)
        harmless = max(
            (TOLERATED_EXCESS**2 - 1) * self._typical, NEGLIGIBLE_SHARE**2 * self._spread
        )
        usual, most = np.searchsorted(sizes, [USUAL_DIMENSION + USUAL_PER_POINT * self._n, limit])
        taken = min(max(usual, np.argmax(left <= harmless)), most)
        price = max(np.append(worth[order], 0)[taken], LEAST_PRICE)
        return Budget(price, bool(price > LEAST_PRICE), bool(left[taken] > harmless))

    def graded(self, start: Start, dimension: float, price: float) -> Grading:
        """A tile needs more points than it has degrees of freedom, to be split."""
        grading = start.grading
        homes = geometry(grading.tiles).find(self._points, self._threads)
        for _ in range(MAX_ROUNDS):
            tiles = geometry(grading.tiles)
            held, regions = self._regions(tiles, homes)
            open_ = (regions.counts > dimension) & (tiles.sizes[held] > start.mesher.min_size)
            marked = np.zeros(len(tiles), dtype=bool)
            if open_.any():
                marked[held[open_]] = self._gains(regions.where(open_), dimension)[0] > price
            if not marked.any():
                break
            grading, homes = grading.refined_with(marked, self._points.array, homes, self._threads)
        return grading
