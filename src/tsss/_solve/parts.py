"""The Cholesky factorisation of K in parts, for meshes whose factor would not fit in memory.

Each part eliminates its own unknowns, and hands up what that leaves on its border. Only the fronts
above the parts are held here. That is the same elimination as one factorisation's, so it is as
exact, whatever the gaps and the penalty.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from .. import _core
from .._util.arrays import Floats
from .._util.deferred import Rows, computed, deferred
from .._util.messages import progress_bar
from .._util.workers import surroundings, workers_for
from .division import Division, Node, Shape
from .errors import SingularError
from .pattern import Pattern

Result = TypeVar("Result")

PARTS = "parts"
# A part's blocks have at most this many entries, and there are at least this many parts.
PART_ENTRIES, LEAST_PARTS = 3_000_000, 4


class _PartFactor:
    """One part's panels, or None if it is not positive. Its analysis is quick to make again."""

    def __init__(self, shape: Shape, first: Rows, second: Rows, weight: float) -> None:
        self._shape, blocks = shape, computed(first)
        terms = blocks, computed(second) if weight else blocks, weight, shape.rows.data
        self._known: _core.Analysis | None = shape.analyse()
        self._panels: Floats | None
        self._update: Floats | None
        self._panels, self._update = self._known.factorise(*terms, 1) or (None, None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": None}

    def __sizeof__(self) -> int:
        """So that a Dask worker knows when to spill it."""
        return sum(array.nbytes for array in (self._panels, self._update) if array is not None)

    def _factor(self) -> tuple[_core.Analysis, Floats]:
        assert self._panels is not None
        return self._known or self._shape.analyse(), self._panels

    def hand_up(self, _: None) -> tuple[Floats, float] | None:
        """The update, and the logarithm of the determinant."""
        if self._update is None:
            return None
        analysis, panels = self._factor()
        return self._update, analysis.log_determinant(panels)

    def substitute(self, job: tuple[Floats, bool]) -> Floats:
        (analysis, panels), (b, forward) = self._factor(), job
        return analysis.solve(panels, b, forward, not forward, 1)

    def invert(self, border: Floats) -> Floats:
        """The lower triangles of the blocks of K⁻¹, given K⁻¹ on the border."""
        analysis, panels = self._factor()
        blocks = analysis.invert(panels, border, 1)
        return blocks[:, *np.tril_indices(blocks.shape[1])]


def _unpacked(width: int, lower: Floats) -> Floats:
    rows, columns = np.indices((width, width))
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return lower.take(high * (high + 1) // 2 + low, axis=1)


class PartedCholesky:
    """Of first + weight × second + CᵀC, where C has these values. Raises SingularError."""

    def __init__(
        self, pattern: Pattern, terms: tuple[Rows, Rows, float, Floats], threads: int
    ) -> None:
        (count, self._width), self._threads = pattern.unknowns.shape, threads
        self._shows_progress = surroundings().shows_progress
        size = min(PART_ENTRIES // self._width**2, count // LEAST_PARTS + 1)
        self._division = division = Division(pattern, size)
        (first, second, weight, values), rows = terms, pattern.constraints
        rows = csr_array((values, rows.indices, rows.indptr), shape=rows.shape)

        def recipe(part: int) -> Callable[[], _PartFactor]:
            triangles = division.triangles[part]
            return partial(
                _PartFactor, division.shape(part, rows), first[triangles], second[triangles], weight
            )

        self._workers = workers_for(
            [partial(recipe, p) for p in range(len(division.parts))], threads
        )
        self._fronts: list[tuple[Node, Floats]] = []
        self._log_determinant = 0.0
        nothing = [None] * len(division.parts)
        with closing(self._on_parts("factorising", _PartFactor.hand_up, nothing)) as results:
            self._factorise(results)

    def _on_parts(
        self, label: str, use: Callable[[_PartFactor, Any], Result], arguments: Iterable[Any]
    ) -> Generator[Result, None, None]:
        with progress_bar(
            self._shows_progress, label, "parts", len(self._division.parts)
        ) as advance:
            for result in self._workers.map(use, arguments):
                advance(1)
                yield result

    def _factorise(self, results: Iterator[tuple[Floats, float] | None]) -> None:
        updates: list[Floats] = []
        for node in self._division.root.upwards():
            if not node.children:
                if (found := next(results)) is None:
                    raise SingularError
                update, volume = found
            else:
                (_, left), (_, right) = node.children
                shape = len(node.unknowns), node.pivots
                merged = _core.merge_front(
                    *shape, updates.pop(-2), left, updates.pop(), right, self._threads
                )
                if merged is None:
                    raise SingularError
                panel, update = merged
                self._fronts.append((node, panel))
                volume = 2 * np.log(panel.diagonal()).sum()
            updates.append(update)
            self._log_determinant += volume

    def _forward(self, b: Floats) -> Floats:
        """L⁻¹b."""
        parts, x = self._division.parts, b.copy()

        def jobs() -> Iterator[tuple[Floats, bool]]:
            for part in parts:
                right_side = b[part.unknowns]
                right_side[part.pivots :] = 0
                yield right_side, True

        results = self._on_parts("solving", _PartFactor.substitute, jobs())
        for part, solved in zip(parts, results, strict=True):
            x[part.unknowns[: part.pivots]] = solved[: part.pivots]
            x[part.border] += solved[part.pivots :]
        for node, panel in self._fronts:
            x[node.unknowns] = _core.substitute(panel, x[node.unknowns], True, self._threads)
        return x

    def colour(self, noise: Floats) -> Floats:
        """L⁻ᵀ turns white noise into noise with covariance K⁻¹."""
        parts, x = self._division.parts, noise.copy()
        for node, panel in reversed(self._fronts):
            x[node.unknowns] = _core.substitute(panel, x[node.unknowns], False, self._threads)
        jobs = ((x[part.unknowns], False) for part in parts)
        results = self._on_parts("solving", _PartFactor.substitute, jobs)
        for part, coloured in zip(parts, results, strict=True):
            x[part.unknowns[: part.pivots]] = coloured[: part.pivots]
        return x

    def solve(self, b: Floats) -> Floats:
        return self.colour(self._forward(b))

    def _borders(self, node: Node, above: list[Floats], place: Any) -> Iterator[Floats]:
        """K⁻¹ on the border of each part under a node. It takes its parent's out of `above`."""
        if not node.children:
            yield above.pop()[np.ix_(place, place)]
            return
        panel = next(panel for front_node, panel in self._fronts if front_node is node)
        inverses = [_core.invert_front(panel, above.pop(), place, self._threads)] * 2
        for child, child_place in node.children:
            yield from self._borders(child, inverses, child_place)

    def inverse_blocks(self) -> Rows:
        """The entries of K⁻¹ within each triangle."""
        division, width = self._division, self._width
        lower = np.empty((sum(map(len, division.triangles)), width * (width + 1) // 2))
        borders = self._borders(division.root, [np.empty((0, 0))], np.empty(0, dtype=np.int32))
        results = self._on_parts("standard errors", _PartFactor.invert, borders)
        for triangles, blocks in zip(division.triangles, results, strict=True):
            lower[triangles] = blocks
        return deferred(partial(_unpacked, width), lower)

    def log_determinant(self) -> float:
        return self._log_determinant
