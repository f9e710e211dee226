"""Refuses the columns whose coefficients the data cannot determine."""

import numpy as np

from .._data.layout import Layout
from .._data.rows import Data
from .._geometry.bernstein import multinomials
from .._util.arrays import TINY, Floats, Integers, group_sums
from .._util.deferred import reduced
from .._util.messages import warn
from ..space import SplineSpace
from .discretisation import Discretisation
from .families import Family
from .model import Model
from .sums import Groups, Sums

# A column is explained if under this share of its squares is left. That is above the rounding of
# float32, and of the solver.
EXPLAINED = 1e-10
# It is constant if its squares about its mean are under this share of those about zero.
CONSTANT = 1e-28
# Columns with less than this part in another are not named with it.
SLIGHT = 1e-3
# A column separates the values if its standard error moves the linear predictor by this much,
# or if it is a level whose working weights add up to under 1 over this.
SEPARATED = 100
# Under a curved link, an offset that spans this much spans all the digits of a number.
WIDEST_OFFSET = 36
# An offset seems to be an exposure if it leaves this many times the deviance of its logarithm.
UNLOGGED = 2


def _first_explained(matrix: Floats, sizes: Floats) -> tuple[int, Floats] | None:
    """The first column that the earlier ones explain, and their parts in it."""
    scaled = matrix / np.sqrt(np.outer(sizes, sizes) + TINY)
    left = scaled.copy()
    for place in range(len(scaled)):
        if not left[place, place] > EXPLAINED:
            return place, np.linalg.lstsq(scaled[:place, :place], scaled[:place, place], None)[0]
        left -= np.outer(left[place], left[place] / left[place, place])
    return None


def _centred(squares: Floats) -> Floats:
    """Over the last two axes."""
    first = squares[..., :1, :]
    return squares - first.swapaxes(-1, -2) * (first / np.maximum(first[..., :1], TINY))


def _held_for_free(layout: Layout, column: int) -> ValueError:
    return ValueError(
        f"column {layout.name(column)!r} is a function that the surface holds for free, alone or "
        "with the columns before it, so its coefficient cannot be told from the surface; leave it "
        "out"
    )


def check_columns(sums: Sums) -> None:
    """Those that are constant or collinear."""
    layout, squares = sums.layout, sums.column_squares
    centred, columns = _centred(squares), np.r_[1 : layout.n_maps, layout.reported]
    rounding = CONSTANT * squares[0, 0] * sums.means**2 + EXPLAINED * squares.diagonal()
    for term, name in enumerate(layout.terms.columns):
        at, levels = np.flatnonzero(layout.owners == term), layout.levels[term]
        if (centred.diagonal()[at] <= rounding[at]).all():
            value = repr(levels[0][1] if levels else float(f"{sums.means[at[0]]:.9g}"))
            raise ValueError(
                f"column {name!r} is constant: it is {value} from the first row that is fitted to "
                "the last; leave it out, as the surface holds the mean"
            )
    if found := _first_explained(centred[np.ix_(columns, columns)], centred.diagonal()[columns]):
        others = [repr(layout.name(at)) for at in columns[np.flatnonzero(abs(found[1]) > SLIGHT)]]
        if not others:
            raise ValueError(
                f"{layout.name(columns[found[0]])!r} has no rows in column {sums.columns[0]} of y; "
                "fit that column by itself, or merge the level with another"
            )
        raise ValueError(
            f"column {layout.name(columns[found[0]])!r} is collinear with {', '.join(others)} in "
            "all the rows that are fitted; leave one out"
        )


def _form(functions: Floats, gram: Floats) -> Floats:
    return functions.swapaxes(1, 2) @ gram @ functions


def _check_beside_surface(discretisation: Discretisation, sums: Sums) -> None:
    """Those that are constant on each piece of the mesh, or have no energy."""
    basis, columns, layout = discretisation.basis, sums.layout.reported, sums.layout
    pieces, count = basis.mesh.components, basis.mesh.n_components
    left = layout.unpacked(group_sums(pieces, sums.pairs, count))
    sizes = _centred(left.sum(axis=0)).diagonal()[columns]
    if discretisation.null_counts[0]:
        functions, gram = basis.linear_functions, basis.gram_blocks(sums.design, 1)
        monomials = basis.coefficients(functions) * multinomials(basis.parts)[:, None]
        along = group_sums(pieces, sums.cross[:, 0] @ monomials, count)
        seen = group_sums(pieces, reduced(_form, 1, functions[basis.unknowns], gram), count)
        before = left[:, :1, :1]
        left = left - along @ np.linalg.pinv(seen, EXPLAINED, hermitian=True) @ along.swapaxes(1, 2)
        left[:, :1, :1] += EXPLAINED**1.3 * before
    if discretisation.model.center and not discretisation.holds_constants[0]:
        left = _centred(left)
    if found := _first_explained(left.sum(axis=0)[np.ix_(columns, columns)], sizes):
        raise _held_for_free(layout, columns[found[0]])


def discretise(model: Model, space: SplineSpace, threads: int, groups: Groups) -> Discretisation:
    """For sums that have not been solved in this space before."""
    discretisation = Discretisation(model, space, threads, groups[0])
    for sums in groups if len(groups[0].layout.reported) else ():
        _check_beside_surface(discretisation, sums.pooled())
    return discretisation


def check_determined(layout: Layout, active: Integers, schur: Floats, squares: Floats) -> Floats:
    """The inverse of the active columns' Schur complement."""
    sizes = np.append(squares[0, 0], _centred(squares).diagonal()[1:])
    if found := _first_explained(schur, sizes[active] / 100):
        raise _held_for_free(layout, active[found[0]])
    scale = 1 / np.sqrt(np.outer(schur.diagonal(), schur.diagonal()))
    return np.linalg.inv(schur * scale) * scale


def check_offset(data: Data, family: Family) -> None:
    """Under a curved link, an exposure that was not logged spoils every fit."""
    if data.offset is None or not family.link.is_curved:
        return
    rows, name = data[data.used()], data.layout.terms.offset
    assert rows.offset is not None
    fault = (
        f"the offset {name!r} runs from {rows.offset.min():.4g} to {rows.offset.max():.4g}, in row "
        f"{data.used()[rows.offset.argmax()]}, but is on the scale of the {family.link.name} link"
    )
    if np.ptp(rows.offset) >= WIDEST_OFFSET:
        raise ValueError(f"{fault}; for an exposure, give its logarithm")
    totals = np.nansum(rows.values, axis=1)
    if rows.offset.min() <= 0 or not totals.any():
        return

    def deviance(exposure: Floats) -> float:
        """Of the totals' shares, from the exposure's."""
        shares = totals / totals.sum()
        return float(shares @ np.log((shares + TINY) * exposure.sum() / exposure))

    exposure = rows.offset.astype(float)
    if deviance(np.exp(exposure - exposure.max())) > UNLOGGED * deviance(exposure) > EXPLAINED:
        warn(f"{fault}, and y follows its logarithm far better; for an exposure, give that")


def warn_if_separated(sums: Sums, active: Integers, covariance: Floats) -> None:
    """For a link that reaches 0 or 1 only at infinity."""
    squares, layout = sums.column_squares, sums.layout
    spreads = np.sqrt(np.maximum(_centred(squares).diagonal(), 0) / squares[0, 0])
    moves = np.zeros(layout.size)
    moves[active] = np.sqrt(covariance.diagonal()) * spreads[active]
    is_level = np.isin(layout.owners, list(layout.factors))
    is_covariate = layout.owners >= len(layout.terms.varying)
    separates = np.where(is_level, squares.diagonal() * SEPARATED < 1, moves > SEPARATED)
    for column in np.flatnonzero(separates & is_covariate)[:1]:
        warn(
            f"column {layout.name(column)!r} separates the values: where it is large or small "
            "they are all 0 or all 1. The fit is finite, but the coefficients that this affects, "
            "their tests and the bands there mean little"
        )
