"""Refuses the columns whose coefficients the data cannot determine."""

import numpy as np

from .._geometry.bernstein import multinomials
from .._util.arrays import TINY, Floats, Integers, group_sums
from .._util.deferred import computed
from .._util.messages import warn
from .layout import Layout
from .request import Column
from .rows import Rows
from .stack import Stack
from .sums import TermSums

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


def _first_explained(matrix: Floats, sizes: Floats) -> tuple[int, Floats] | None:
    """The first column that the earlier ones explain, and their parts in it."""
    own = matrix / np.sqrt(np.outer(sizes, sizes) + TINY)
    left = own.copy()
    for place in range(len(own)):
        if not left[place, place] > EXPLAINED:
            return place, np.linalg.lstsq(own[:place, :place], own[:place, place], None)[0]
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


def check_columns(sums: TermSums) -> None:
    """Those that are constant or collinear."""
    layout, squares = sums.layout, sums.squares.sum(axis=0)
    centred, columns = _centred(squares), np.r_[1 : sums.n_maps, layout.reported]
    rounding = CONSTANT * squares[0, 0] * sums.means**2 + EXPLAINED * squares.diagonal()
    for term, name in enumerate(layout.terms.columns):
        own = np.flatnonzero(layout.owners == term)
        if (centred.diagonal()[own] <= rounding[own]).all():
            value = repr(layout.keys[own[0]][1] or float(f"{sums.means[own[0]]:.9g}"))
            raise ValueError(
                f"column {name!r} is constant: it is {value} from the first row that is fitted to "
                "the last; leave it out, as the surface holds the mean"
            )
    if found := _first_explained(centred[np.ix_(columns, columns)], centred.diagonal()[columns]):
        others = [repr(layout.name(own)) for own in columns[np.flatnonzero(abs(found[1]) > SLIGHT)]]
        raise ValueError(
            f"column {layout.name(columns[found[0]])!r} is collinear with {', '.join(others)} in "
            "all the rows that are fitted; leave one out"
        )


def check_beside_surface(stack: Stack, sums: TermSums, center: bool) -> None:
    """Those that are constant on each piece of the mesh, or have no energy."""
    basis, columns, layout = stack.basis, sums.layout.reported, sums.layout
    pieces, count = basis.mesh.components, basis.mesh.n_components
    left = group_sums(pieces, sums.squares, count)
    sizes = _centred(left.sum(axis=0)).diagonal()[columns]
    if stack.null_counts[0] and len(columns):
        functions = basis.linear_functions
        monomials = basis.coefficients(functions) * multinomials(basis.parts)[:, None]
        along = group_sums(pieces, sums.cross[:, 0] @ monomials, count)
        own, gram = (
            functions[basis.unknowns],
            computed(basis.gram_blocks(sums.products[:, 0, 0].copy(), 1)),
        )
        seen = group_sums(pieces, own.swapaxes(1, 2) @ gram @ own, count)
        before = left[:, :1, :1]
        left = left - along @ np.linalg.pinv(seen, EXPLAINED, hermitian=True) @ along.swapaxes(1, 2)
        left[:, :1, :1] += EXPLAINED**1.3 * before
    if center and not stack.holds_constants[0]:
        left = _centred(left)
    if found := _first_explained(left.sum(axis=0)[np.ix_(columns, columns)], sizes):
        raise _held_for_free(layout, columns[found[0]])


def check_determined(layout: Layout, active: Integers, schur: Floats, squares: Floats) -> Floats:
    """The inverse of the active columns' Schur complement."""
    sizes = np.append(squares[0, 0], _centred(squares).diagonal()[1:])
    if found := _first_explained(schur, sizes[active] / 100):
        raise _held_for_free(layout, active[found[0]])
    scale = 1 / np.sqrt(np.outer(schur.diagonal(), schur.diagonal()))
    return np.linalg.inv(schur * scale) * scale


def check_offset(rows: Rows, name: Column | None, link: str) -> None:
    if rows.offset is None or np.ptp(own := rows.offset[used := rows.data.used()]) < WIDEST_OFFSET:
        return
    raise ValueError(
        f"the offset {name!r} runs from {own.min():.4g} to {own.max():.4g}, in row "
        f"{used[own.argmax()]}, but is on the scale of the {link} link; for an exposure, give its "
        "logarithm"
    )


def warn_if_separated(sums: TermSums, active: Integers, covariance: Floats) -> None:
    """For a link that reaches 0 or 1 only at infinity."""
    squares, layout = sums.squares.sum(axis=0), sums.layout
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
