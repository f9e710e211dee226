"""The data's matrix G, and what is added to it where the data determine too little."""

import copy
from functools import partial

import numpy as np

from .._util.arrays import Booleans, Floats, Integers
from .._util.caching import memoised
from .._util.deferred import Rows, mapped, reduced
from .system import System

# A function without energy is undetermined if the data see less than this share of the square
# that they see of the best determined one. Less would be lost in the rounding of the sums.
UNSEEN = 1e-11
# The share of a triangle's weight that ties down vertices which nothing else determines: enough
# to factorise, and too little to move a vertex that the data do reach.
CORNER_TIE = 1e-8
# Without a penalty, an unknown that no data touch has a diagonal of zero. As a measure of its
# scale, it gets this share of the mean.
EMPTY_DIAGONAL = 1e-6


def _with_added(slots: Integers, blocks: Floats, additions: Floats) -> Floats:
    """A copy, with (triangles, slots, slots) added at those slots."""
    total = blocks.copy()
    for i, j in np.ndindex(len(slots), len(slots)):
        total[:, slots[i], slots[j]] += additions[:, i, j]
    return total


def _with_diagonal(blocks: Floats, diagonal: Floats) -> Floats:
    return blocks + diagonal[:, None, None] * np.eye(blocks.shape[1])


class Gram:
    """G, with pins on the functions without energy that it does not see, as on a small lake.

    A pin changes no fitted value at the data. Among the equally good fits it picks the one
    whose linear function is smallest, which is flat across a line of points.

    Attributes
    ----------
    data, blocks : (triangles, width, width) arrays
        G without and with the pins.
    n_free : int
        How many functions without energy the data determine.
    pinned : (components,) array of bool
    support : (components,) array
        The weight of data on the least determined of those functions, at a typical size of 1.
    is_tied : bool
        Whether every vertex is pulled towards zero.
    """

    def __init__(self, system: System, blocks: Rows) -> None:
        self.system, self.data, self.blocks, self.is_tied = system, blocks, blocks, False
        null = system.null
        self.n_free = 0
        self.pinned = np.zeros(null.n_components, dtype=bool)
        self.support = np.full(null.n_components, np.inf)
        if len(null.slots):
            self._examine_null_space()
        else:
            self._hold_empty_pieces()

    def _traces(self) -> Floats:
        return reduced(partial(np.einsum, "tii->t"), self.system.threads, self.data)

    def _hold_empty_pieces(self) -> None:
        """On a small piece, an energy can be as good as blind to constants. Without data there,
        any fit will do, so every unknown is held at zero."""
        if self.system.null.n_components == 1:
            return
        traces, pieces = self._traces(), self.system.pattern.mesh.components
        is_empty = (np.bincount(pieces, traces) == 0)[pieces]
        if is_empty.any():
            self.blocks = mapped(_with_diagonal, self.data, is_empty * traces.max())

    def _examine_null_space(self) -> None:
        system, null, basis = self.system, self.system.null, self.system.null.basis
        image = system.pattern.multiply(basis, system.threads, self.data)
        seen = null.products(basis, image)
        sizes = null.products(basis, basis)
        sizes /= np.bincount(null.component)[:, None, None]
        whiten = np.linalg.inv(np.linalg.cholesky(sizes))
        values, vectors = np.linalg.eigh(whiten @ seen @ whiten.transpose(0, 2, 1))
        largest = values.max(axis=1)
        unseen = values <= UNSEEN * largest[:, None]
        strength = np.where(largest > 0, largest, values.max())
        self.n_free = int(np.count_nonzero(~unseen))
        self.pinned = np.asarray(unseen.any(axis=1))
        self.support = np.where(unseen, strength[:, None], values).min(axis=1)
        if self.pinned.any():
            directions = whiten.transpose(0, 2, 1) @ vectors
            self._pin(directions[self.pinned], unseen[self.pinned], strength[self.pinned])

    def _pin(self, directions: Floats, unseen: Booleans, strength: Floats) -> None:
        null = self.system.null
        inverse = null.anchor_inverse[self.pinned]
        # Each pin is the product, in the coefficients of 1, x, y and z, with an unseen function.
        orthonormal = np.linalg.qr(inverse @ directions)[0]
        pins = np.linalg.qr(inverse.transpose(0, 2, 1) @ orthonormal)[0] * unseen[:, None]
        additions = np.zeros((len(self.data), len(null.slots), len(null.slots)))
        additions[null.anchor_triangles[self.pinned]] = (
            strength[:, None, None] * pins @ pins.transpose(0, 2, 1)
        )
        self.blocks = mapped(partial(_with_added, null.slots), self.data, additions)

    def tied(self) -> "Gram":
        """A copy that pulls the values at all vertices towards zero."""
        slots, tied = self.system.null.slots, copy.copy(self)
        vars(tied).pop("diagonal", None)
        tie = CORNER_TIE * self._traces().mean() * np.eye(len(slots))
        ties = np.broadcast_to(tie, (len(self.data), *tie.shape))
        tied.blocks, tied.is_tied = mapped(partial(_with_added, slots), self.blocks, ties), True
        return tied

    @memoised
    def diagonal(self) -> Floats:
        return self.system.pattern.diagonal(self.blocks)

    def penalised_diagonal(self, penalty: float) -> Floats:
        """Of G + λP."""
        return self.diagonal + penalty * self.system.energy_diagonal


def floored(diagonal: Floats) -> Floats:
    return np.maximum(diagonal, EMPTY_DIAGONAL * diagonal.mean())
