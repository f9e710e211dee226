"""The functions that have no energy, which only the data can determine.

Two things go wrong with them. A lake with two points leaves one undetermined: `Loads` pins it.
A large penalty buries them in the rounding of λP: `Deflation` gives them unknowns of their own.
"""

from functools import cached_property

import numpy as np

from ..arrays import Booleans, Floats
from .system import Pattern, System

# A function without energy is undetermined if the data see less than this share of the square
# that they see of the best determined one.
UNSEEN = 1e-11


class Loads:
    """The data's matrix G, with pins on the functions without energy that it does not see.

    A pin changes no fitted value at the data. Among the equally good fits it picks the one
    whose linear function is smallest, which is flat across a line of points.

    Attributes
    ----------
    data, gram : (triangles, width, width) arrays
        G without and with the pins.
    n_free : int
        How many functions without energy the data determine.
    pinned : (pieces,) array of bool
    support : (pieces,) array
        The weight of data on the least determined of those functions, at a typical size of 1.
    """

    def __init__(self, system: System, blocks: Floats, threads: int) -> None:
        self.system, self.data, self.gram, self.threads = system, blocks, blocks, threads
        null = system.null_space
        image = system.multiply(null, threads, blocks)
        seen = system.by_piece(null[:, :, None] * image[:, None])
        sizes = system.by_piece(null[:, :, None] * null[:, None])
        sizes /= np.bincount(system.pieces)[:, None, None]
        whiten = np.linalg.inv(np.linalg.cholesky(sizes))
        values, vectors = np.linalg.eigh(whiten @ seen @ whiten.transpose(0, 2, 1))
        unseen = values <= UNSEEN * values[:, -1:]
        strength = np.where(values[:, -1] > 0, values[:, -1], values.max())
        self.n_free = int(np.count_nonzero(~unseen))
        self.pinned = unseen.any(axis=1)
        self.support = np.where(unseen, strength[:, None], values).min(axis=1)
        if self.pinned.any():
            directions = whiten.transpose(0, 2, 1) @ vectors
            self._pin(directions[self.pinned], unseen[self.pinned], strength[self.pinned])

    def _pin(self, directions: Floats, unseen: Booleans, strength: Floats) -> None:
        system, slots = self.system, self.system.corner_slots
        inverse = system.anchor_inverse[self.pinned]
        # Each pin is the product, in the coefficients of 1, x, y and z, with an unseen function.
        orthonormal = np.linalg.qr(inverse @ directions)[0]
        pins = np.linalg.qr(inverse.transpose(0, 2, 1) @ orthonormal)[0] * unseen[:, None]
        self.gram = self.data.copy()
        self.gram[np.ix_(system.anchor_triangles[self.pinned], slots, slots)] += (
            strength[:, None, None] * pins @ pins.transpose(0, 2, 1)
        )

    def tie_corners(self, share: float) -> None:
        """Pull the values at all vertices towards zero, with a share of a typical weight."""
        slots = self.system.corner_slots
        self.gram = self.gram.copy()
        self.gram[:, slots, slots] += share * np.einsum("tii->", self.data) / len(self.data)
        self.__dict__.pop("diagonal", None)

    @cached_property
    def diagonal(self) -> Floats:
        return self.system.diagonal(self.gram)


class Deflation(Pattern):
    """New unknowns y for the chosen pieces: x = z + N y[anchors], with z = y off the anchors.

    P and C then act on z alone, exactly. Each triangle also depends on its piece's anchors.
    """

    def __init__(self, system: System, chosen: Booleans) -> None:
        self._system = system
        self._anchors = system.anchors[chosen]
        self._chosen = chosen
        self._null = system.null_space * chosen[system.pieces, None]
        self._kept = np.ones(system.size)
        self._kept[self._anchors] = 0
        constraints = system.constraints.copy()
        constraints.data *= self._kept[constraints.indices]
        unknowns = np.hstack([system.unknowns, system.anchors[system.mesh._pieces]])
        super().__init__(system.mesh, unknowns, constraints, system.row_triangles)
        self.analysis = system.cache.get("deflated") or self.analysis
        system.cache["deflated"] = self.analysis

        width, kept = system.unknowns.shape[1], self._kept[system.unknowns]
        self._change = np.zeros((len(unknowns), width, unknowns.shape[1]))
        self._change[:, np.arange(width), np.arange(width)] = kept
        self._change[:, :, width:] = self._null[system.unknowns]
        self.energy = np.zeros((len(unknowns), unknowns.shape[1], unknowns.shape[1]))
        self.energy[:, :width, :width] = system.energy * kept[:, :, None] * kept[:, None]

    def matrix(self, blocks: Floats) -> Floats:
        """The blocks of a quadratic form in x, as one in y."""
        return self._change.transpose(0, 2, 1) @ blocks @ self._change

    def covariance(self, blocks: Floats) -> Floats:
        """The blocks of the covariance of x, from those of y."""
        return self._change @ blocks @ self._change.transpose(0, 2, 1)

    def forward(self, b: Floats) -> Floats:
        """A right-hand side for x, as one for y."""
        out = b.copy()
        for i, null in enumerate(self._null.T):
            out[self._anchors[:, i]] = self._system.by_piece(null[:, None] * b)[self._chosen]
        return out

    def back(self, y: Floats) -> Floats:
        """x from y."""
        x = y * self._kept[:, None]
        for null, anchors in zip(self._null.T, self._system.anchors.T, strict=True):
            x += null[:, None] * y[anchors][self._system.pieces]
        return x
