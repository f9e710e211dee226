"""The functions that have no energy, which only the data can determine.

A large penalty buries them in the rounding of λP, so `Deflation` gives them unknowns of their own.
"""

from dataclasses import replace

import numpy as np

from .._util.arrays import Booleans, Floats, Integers, group_sums
from .._util.deferred import Rows, mapped
from .pattern import Pattern


class NullSpace:
    """On each connected component, q functions that are each 1 at one anchor and 0 at the others.

    Parameters
    ----------
    functions : (unknowns, q) array
        The functions without energy, such as 1, or x, y and z. There may be none.
    slots : (q,) array of int
        Places in any triangle whose unknowns determine such a function.

    Attributes
    ----------
    component : (unknowns,) array of int
    anchor_triangles : (components,) array of int
        The largest triangle of each component, where the anchors are the furthest apart.
    anchors : (components, q) array of int
        The unknowns in its slots.
    anchor_inverse : (components, q, q) array
        From values at the anchors to the coefficients of `functions`.
    basis : (unknowns, q) array
    """

    def __init__(self, pattern: Pattern, functions: Floats, slots: Integers) -> None:
        mesh, self.slots = pattern.mesh, slots
        self.n_components = mesh.n_components
        self.component = np.zeros(pattern.size, dtype=np.int32)
        if self.n_components == 1:
            self.anchor_triangles: Integers = np.argmax(mesh.areas, keepdims=True)
        else:
            self.component[pattern.unknowns] = mesh.components[:, None]
            order = np.lexsort((-mesh.areas, mesh.components))
            firsts = np.searchsorted(mesh.components[order], np.arange(self.n_components))
            self.anchor_triangles = order[firsts]
        self.anchors = pattern.unknowns[self.anchor_triangles][:, slots]
        self.anchor_inverse = np.linalg.inv(functions[self.anchors])
        if self.n_components == 1:
            self.basis = functions @ self.anchor_inverse[0]
        else:
            self.basis = np.einsum("ui,uij->uj", functions, self.anchor_inverse[self.component])
        self.basis[self.anchors] = np.eye(len(slots))

    def by_component(self, values: Floats) -> Floats:
        """Sums over the unknowns of each component."""
        return group_sums(self.component, values, self.n_components)

    def products(self, a: Floats, b: Floats) -> Floats:
        """AᵀB over the unknowns of each component."""
        if self.n_components == 1:
            return (a.T @ b)[None]
        return self.by_component(a[:, :, None] * b[:, None])


def _change(kept: Floats, null: Floats) -> Floats:
    """Each triangle's unknowns x, from its y and its component's anchors."""
    return np.concatenate([kept[:, :, None] * np.eye(kept.shape[1]), null], axis=2)


def _form(blocks: Floats, *local: Floats) -> Floats:
    change = _change(*local)
    return change.transpose(0, 2, 1) @ blocks @ change


def _covariance(blocks: Floats, *local: Floats) -> Floats:
    change = _change(*local)
    return change @ blocks @ change.transpose(0, 2, 1)


def _without_anchors(blocks: Floats, kept: Floats, null: Floats) -> Floats:
    extra = (0, null.shape[2])
    return np.pad(blocks * kept[:, :, None] * kept[:, None], ((0, 0), extra, extra))


class Deflation:
    """New unknowns y for the chosen components: x = z + N y[anchors], with z = y off the anchors.

    P and C then act on z alone, exactly. Each triangle also depends on its component's anchors.
    The change has determinant 1.
    """

    def __init__(self, pattern: Pattern, null: NullSpace, energy: Rows, chosen: Booleans) -> None:
        self.chosen, self._null_space = chosen, null
        self._null = null.basis * chosen[null.component, None]
        self._kept = np.ones(pattern.size)
        self._kept[null.anchors[chosen]] = 0
        self.constraints = pattern.constraints.copy()
        self.constraints.data *= self._kept[self.constraints.indices]

        self._local = self._kept[pattern.unknowns], self._null[pattern.unknowns]
        self.energy = mapped(_without_anchors, energy, *self._local)

    @staticmethod
    def widened(pattern: Pattern, null: NullSpace) -> Pattern:
        """The pattern in y, which is the same whichever components are chosen."""
        unknowns = np.hstack([pattern.unknowns, null.anchors[pattern.mesh.components]])
        return replace(pattern, unknowns=unknowns)

    def matrix(self, blocks: Rows) -> Rows:
        """The blocks of a quadratic form in x, as one in y."""
        return mapped(_form, blocks, *self._local)

    def covariance(self, blocks: Rows) -> Rows:
        """The blocks of the covariance of x, from those of y."""
        return mapped(_covariance, blocks, *self._local)

    def forward(self, b: Floats) -> Floats:
        """A right-hand side for x, as one for y."""
        out, space = b.copy(), self._null_space
        for null, anchors in zip(self._null.T, space.anchors[self.chosen].T, strict=True):
            out[anchors] = space.by_component(null[:, None] * b)[self.chosen]
        return out

    def back(self, y: Floats) -> Floats:
        """x from y."""
        x, space = y * self._kept[:, None], self._null_space
        for null, anchors in zip(self._null.T, space.anchors.T, strict=True):
            x += null[:, None] * y[anchors][space.component]
        return x
