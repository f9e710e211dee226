"""The linear predictor as a function of rows."""

from dataclasses import dataclass, replace

import numpy as np

from .._data.columns import Factor
from .._data.layout import Layout
from .._data.rows import Data
from .._geometry.bernstein import multinomials, products
from .._geometry.points import Points
from .._geometry.polynomial import PiecewisePolynomial
from .._util.arrays import Floats, Integers
from .equations import NormalEquations
from .sums import Sums, map_slots


@dataclass(frozen=True)
class Predictor:
    """k functions v · maps + beta · u, for the layout's columns u less their `origin`.

    They are the fits of k responses, or draws, or any other combinations of the unknowns.

    Attributes
    ----------
    maps : PiecewisePolynomial
        The k functions of the surface, then those of each varying coefficient. Their offsets hold
        the levels and the mean coefficients.
    beta : (layout's columns, k) array
        0 for the columns that multiply a map.
    """

    layout: Layout
    origin: Floats
    maps: PiecewisePolynomial
    beta: Floats

    @classmethod
    def of(cls, equations: NormalEquations, theta: Floats, level: Floats | float) -> "Predictor":
        """Of (unknowns, k) values, and (triangles, k) constants to add."""
        basis, sums, scales = equations.basis, equations.statistics, equations.discretisation.scales
        (x, coefficients), maps = np.split(theta, [equations.system.size]), len(scales)
        beta = np.zeros((sums.layout.size, theta.shape[1]))
        beta[equations.active] = coefficients
        offset = np.tile(beta[:maps], (len(basis.mesh), 1, 1))
        offset[:, 0] += level - (equations.means @ coefficients)[basis.mesh.components]
        offset[:, 1:] += 0 * offset[:, :1]  # No map has a value on a piece without data.
        beta[:maps] = 0
        if maps > 1:
            x = np.hstack(list(x.reshape(maps, -1, x.shape[1]) * scales[:, None, None]))
        polynomial = PiecewisePolynomial.from_unknowns(basis, x, offset.reshape(len(offset), -1))
        return cls(sums.layout, sums.origin, polynomial, beta)

    @classmethod
    def side_by_side(cls, parts: list["Predictor"], places: list[Integers]) -> "Predictor":
        """The parts' functions, at those places among all."""
        if len(parts) == 1:
            return parts[0]
        first, order = parts[0], np.argsort(np.concatenate(places))

        def join(arrays: list[Floats], maps: int) -> Floats:
            whole = np.concatenate([a.reshape(*a.shape[:-1], maps, -1) for a in arrays], axis=-1)
            return whole.take(order, axis=-1).reshape(*whole.shape[:-2], -1)

        maps = replace(
            first.maps,
            coefficients=join([part.maps.coefficients for part in parts], first.layout.n_maps),
            offset=join([part.maps.offset for part in parts], first.layout.n_maps),
        )
        return replace(first, maps=maps, beta=join([part.beta for part in parts], 1))

    @property
    def n_columns(self) -> int:
        return self.beta.shape[1]

    def arrays(self) -> tuple[Floats, Floats, Floats]:
        """The coefficients, the offsets and beta, each with the k functions on its last axis."""
        maps, shape = self.maps, (self.layout.n_maps, self.n_columns)
        coefficients = maps.coefficients.reshape(*maps.coefficients.shape[:2], *shape)
        return coefficients, maps.offset.reshape(-1, *shape), self.beta

    def with_arrays(self, coefficients: Floats, offset: Floats, beta: Floats) -> "Predictor":
        maps = replace(
            self.maps,
            coefficients=np.ascontiguousarray(coefficients.reshape(*coefficients.shape[:2], -1)),
            offset=np.ascontiguousarray(offset.reshape(len(offset), -1)),
        )
        return replace(self, maps=maps, beta=beta)

    def restricted(self, columns: Integers | list[int]) -> "Predictor":
        return self.with_arrays(*(array[..., columns] for array in self.arrays()))

    def combined(self, u: Floats) -> PiecewisePolynomial:
        """The k functions of the place, at one value of u."""
        if self.layout.size == 1:
            return self.maps
        (coefficients, offset, beta), v = self.arrays(), u[: self.layout.n_maps]
        return replace(self.maps, coefficients=v @ coefficients, offset=v @ offset + u @ beta)

    def columns(self, data: Data) -> Floats:
        """u: a row for each of the data's, or one for all if there are no terms."""
        if self.layout.size == 1:
            return np.ones((1, 1))
        return np.column_stack([np.ones(len(data)), *data.encoded(self.layout)]) - self.origin

    def values(self, points: Points, u: Floats, threads: int) -> Floats:
        """(n, k), for a row of u at each point, or one row for all."""
        maps, count = self.maps.values(points, threads), self.layout.n_maps
        if self.layout.size == 1:
            return maps
        maps = maps.reshape(len(points), count, self.n_columns)
        return (u[:, :count, None] * maps).sum(axis=1) + u @ self.beta

    def link(self, data: Data, threads: int) -> Floats:
        """(n, k), without any offset. NaN outside the mesh, and where a column is missing."""
        maps, layout = self.maps.values(data.points, threads), self.layout
        maps = maps.reshape(len(data), layout.n_maps, self.n_columns)
        eta = maps[:, 0]
        for term, column in enumerate(data.columns):
            at = np.flatnonzero(layout.owners == term)
            if isinstance(column, Factor):
                places = column.places_in(layout.levels[term] or ())
                if term >= len(layout.terms.varying):
                    eta = (
                        eta
                        + np.pad(self.beta[at], [(0, 2), (0, 0)], constant_values=np.nan)[places]
                    )
                    continue
                column = np.where(
                    places[:, None] < 0, np.nan, places[:, None] == 1 + np.arange(len(at))
                )
            u = column.reshape(len(data), len(at)) - self.origin[at]
            if term < len(layout.terms.varying):
                eta = eta + np.einsum("nj,njk->nk", u, maps[:, at])
            else:
                eta = eta + (u * self.beta[at] if len(at) == 1 else u @ self.beta[at])
        return eta

    def partial_sums(self, sums: Sums, place: int | None) -> Sums:
        """Those of a plain fit of one map, to what the other terms leave of y.

        The functions are the fits of the sums' columns. None takes every term off, and has the
        weights of the surface.
        """
        layout, kept, parts = self.layout, place or 0, self.maps.parts
        coefficients, offset, beta = self.arrays()
        linear = np.tile(beta, (len(offset), 1, 1))
        linear[:, : layout.n_maps] = offset
        linear[:, 0] -= sums.shift
        linear = np.nan_to_num(linear)
        if place is not None:
            linear[:, place] = 0
        (a, b), factors = layout.pairs, multinomials(parts)[:, None]
        y_cross = sums.y_cross - sums.cross.swapaxes(2, 3) @ linear[:, None]
        total = sums.y_totals[:, kept] - np.einsum(
            "tc,tck->tk", sums.pairs[:, layout.slots[kept]], linear
        )
        squares = sums.squares - 2 * np.einsum("tck,tck->tk", sums.y_totals, linear)
        squares += np.einsum(
            "tp,tpk,tpk->tk", sums.pairs * (1 + (a < b)), linear[:, a], linear[:, b]
        )
        (moment, scale), slots = products(parts), map_slots(layout.n_maps)
        cross, others = y_cross[:, kept], [j for j in range(layout.n_maps) if j != place]
        for k in others:
            spline = coefficients[:, :, k]
            total = total - (sums.cross[:, k, kept, :, None] * factors * spline).sum(axis=1)
            squares -= 2 * (y_cross[:, k] * factors * spline).sum(axis=1)
            for j in range(layout.n_maps):
                image = (sums.map_products[:, slots[j, k]][:, moment] * scale) @ spline
                if j == kept:
                    cross = cross - image / factors
                if j in others:
                    squares += np.einsum("tak,tak->tk", image, coefficients[:, :, j])
        response = np.concatenate([cross, total[:, None], np.maximum(squares, 0)[:, None]], axis=1)
        return replace(sums.of_map(kept), response=response, shift=sums.shift * (place == 0))
