"""The linear predictor as a function of rows."""

from dataclasses import dataclass

import numpy as np

from .._geometry.basis import LocalBasis
from .._geometry.polynomial import PiecewisePolynomial
from .._util.arrays import Floats
from .columns import Factor
from .equations import Estimate
from .layout import Layout
from .rows import Rows
from .sums import TermSums


@dataclass(frozen=True)
class Predictor:
    """η = offset + v · maps + beta · u, for the layout's columns u less their `shift`.

    The maps' offsets hold the levels and the mean coefficients, so `beta` is 0 for those.
    """

    layout: Layout
    shift: Floats
    maps: PiecewisePolynomial
    beta: Floats

    @classmethod
    def of(cls, basis: LocalBasis, sums: TermSums, estimate: Estimate) -> "Predictor":
        pieces, count, beta = basis.mesh.components, sums.n_maps, estimate.beta.copy()
        offset = np.tile(beta[:count], (len(pieces), 1))
        offset[:, 0] += estimate.level[pieces] + sums.shift[-1]
        offset[np.bincount(pieces, sums.counts)[pieces] == 0] = np.nan
        beta[:count] = 0
        maps = PiecewisePolynomial.from_unknowns(basis, estimate.x.T, offset)
        return cls(sums.layout, sums.shift, maps, beta)

    def linear_parts(self) -> Floats:
        """(triangles, columns) multiples of u: all but the splines, less the shift of y."""
        linear = np.tile(self.beta, (len(self.maps.offset), 1))
        linear[:, : self.maps.n_columns] = self.maps.offset
        linear[:, 0] -= self.shift[-1]
        return np.nan_to_num(linear)

    def multipliers(self, rows: Rows) -> list[Floats]:
        """v, but for the first, which is 1."""
        varying = zip(rows.columns, self.shift[1 : self.maps.n_columns], strict=False)
        return [np.asarray(own, dtype=float) - shift for own, shift in varying]

    def link(self, rows: Rows, threads: int) -> Floats:
        """NaN outside the mesh, and where a column is missing."""
        values, owners = self.maps.values(rows.data.points, threads), self.layout.owners
        eta = values[:, 0] if rows.offset is None else values[:, 0] + rows.offset
        for place, multiplier in enumerate(self.multipliers(rows), 1):
            eta = eta + multiplier * values[:, place]
        for term in range(self.maps.n_columns - 1, len(rows.columns)):
            own, levels, at = rows.columns[term], self.layout.levels[term], owners == term
            if isinstance(own, Factor):
                eta = eta + np.append(self.beta[at], [np.nan] * 2)[own.places_in(levels or ())]
            else:
                eta = eta + (own.astype(float, copy=False) - self.shift[at][0]) * self.beta[at][0]
        return eta
