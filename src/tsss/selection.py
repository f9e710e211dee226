"""Chooses the penalty within a space, and one space among several."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Integers
from .criteria import Curve

# The search moves on a lattice of this many decades: fine for one penalty, and coarse enough
# for columns with penalties of their own to share factorisations.
LATTICE = 1 / 16
PER_COLUMN_LATTICE = 1 / 4
MAX_STRIDE = 2.0
MAX_ROUNDS = 16
# A gain in loss is negligible below this, plus this share of the degrees of freedom.
NEGLIGIBLE = 0.02
NEGLIGIBLE_SHARE = 2e-3


@dataclass(frozen=True)
class Choice:
    """The best penalty of each column in one space."""

    penalty: Floats
    edf: Floats
    rss: Floats
    deviance: float  # n log(prediction error), which compares spaces under any criterion.
    table: NDArray[Any]
    caution: str | None
    is_exact: bool


def _natural_scale(curve: Curve) -> float:
    """λ × edf², as it is for a thin plate on a mesh fine enough not to matter."""
    weights = curve.problems[0].sums.design[0, :, -2]
    return float(np.sqrt(weights * curve.space.mesh._areas).sum() ** 2 / 64)


def _next_step(
    t: Floats, loss: Floats, limits: tuple[float, float], lattice: float, tolerance: float
) -> float | None:
    """Where to try next, in decades, or None if the minimum is found."""
    best = int(np.argmin(loss))
    if not np.isfinite(loss[best]):
        return min(t[-1] + MAX_STRIDE, limits[1])
    if len(t) == 1:
        return t[0] + 1 if t[0] + 1 <= limits[1] else t[0] - 1
    if best in (0, len(t) - 1):
        inner = 1 if best == 0 else best - 1
        if len(t) > 2 and loss[inner] - loss[best] < tolerance and abs(t[best] - t[inner]) > 0.9:
            return None  # The curve has flattened out.
        stride = np.clip(1.5 * (t[best] - t[inner]), -MAX_STRIDE, MAX_STRIDE)
        return float(np.clip(t[best] + np.sign(stride) * max(abs(stride), 1), *limits))
    (left, right), rises = np.diff(t[best - 1 : best + 2]), loss[[best - 1, best + 1]] - loss[best]
    if not np.isfinite(rises).all():
        wider = right if right > left else -left
        return t[best] + 0.4 * wider if abs(wider) > 0.5 else None
    if rises.max() < tolerance:
        return None
    curvature = (rises[0] / left + rises[1] / right) / (left + right)
    shift = (rises[0] / left - curvature * left) / (2 * curvature)
    if curvature * shift**2 > tolerance and abs(shift) > max(lattice, 0.1 * max(left, right)):
        return t[best] + shift
    # The curve is skewed, so a parabola is trusted only between near neighbours.
    for side, rise in sorted(zip((-left, right), rises, strict=True), key=lambda s: -abs(s[0])):
        if abs(side) > 0.55 and rise > 8 * tolerance:
            return t[best] + 0.3 * np.sign(side)
    return t[best] + shift if curvature * shift**2 > tolerance else None


def search(curve: Curve, per_column: bool, start: float | None = None) -> None:
    """Evaluate the curve until its minimum is bracketed and refined."""
    scale, size = _natural_scale(curve), curve.problems[0].system.size
    start = start or scale / min(size / 2, max(curve.n.min() / 8, 2)) ** 2
    # The range runs from a penalty that no spline in the space feels, to one that leaves only
    # the functions without energy.
    heaviest = 10 * float(curve.problems[0].weights.sum()) * curve.space.mesh.area
    limits = np.log10(scale / (100 * size) ** 2 / start), np.log10(heaviest / start)
    lattice = PER_COLUMN_LATTICE if per_column else LATTICE
    steps = {0.0}
    for attempt in range(MAX_ROUNDS):
        fresh = {start * 10**step for step in steps} - {*curve.trials, *curve.failures}
        if (attempt and not fresh) or len(curve.failures) > 3:
            break
        for penalty in sorted(fresh):
            curve.evaluate(penalty)
        if not curve.trials:
            steps = {max(steps) + MAX_STRIDE}
            continue
        tried = np.array([*curve.penalties, *curve.failures])
        losses = curve.losses() if per_column else curve.losses().sum(axis=1, keepdims=True)
        losses = np.vstack([losses, np.full((len(curve.failures), losses.shape[1]), np.inf)])
        order = np.argsort(tried)
        t, steps = np.log10(tried[order] / start), set()
        for loss in losses[order].T:
            edf = min(np.sqrt(scale / tried[order][np.argmin(loss)]), size / 2, curve.n.min())
            step = _next_step(t, loss, limits, lattice, NEGLIGIBLE + NEGLIGIBLE_SHARE * edf)
            if step is not None:
                steps.add(round(step / lattice) * lattice)


def _scan(curve: Curve, candidates: Floats) -> None:
    for penalty in candidates:
        curve.evaluate(float(penalty))
    # REML's determinant is integrated along λ, which takes steps of at most a decade.
    for low, high in pairwise(np.log10(candidates) if curve.criterion == "reml" else []):
        for t in np.linspace(low, high, int(np.ceil(high - low - 0.01)) + 1)[1:-1]:
            curve.evaluate(10**t)


def choose_penalty(
    curve: Curve, candidates: Floats | None, per_column: bool, start: float | None = None
) -> Choice:
    """Search, or try the sorted candidates. Raises SolveError if no penalty gives a fit."""
    if candidates is None:
        search(curve, per_column, start)
    else:
        _scan(curve, candidates)
    penalties = curve.penalties
    rows = np.flatnonzero(np.isin(penalties, penalties if candidates is None else candidates))
    if len(rows) == 0:
        raise next(iter(curve.failures.values()))
    columns, losses = np.arange(len(curve.n)), curve.losses()[rows]
    if not per_column:
        losses = losses.sum(axis=1, keepdims=True) + 0 * columns
    best = rows[len(rows) - 1 - np.argmin(losses[::-1], axis=0)]  # Ties go to the smoother fit.
    errors = curve.prediction_errors(local=True)[best, columns]
    rss = curve.column("rss")[best, columns]
    edf = curve.column("edf")[best, columns]
    # A response that is fitted exactly has no best penalty to miss.
    noisy = best[rss > 1e-9 * curve.total + 1e-290]
    return Choice(
        penalties[best],
        edf,
        rss,
        float(curve.n @ np.log(errors)),
        _table(curve, per_column, best)[rows],
        _caution(penalties, noisy, rows, candidates is None),
        len(noisy) == 0,
    )


def _caution(penalties: Floats, best: Integers, rows: Integers, automatic: bool) -> str | None:
    if len(rows) < 2:
        return None
    if (best == rows[0]).any() and penalties[rows[0]] > 0:
        end, value = "lower", penalties[rows[0]]
        meaning = "the mesh and degree alone set the smoothness, and a finer mesh may fit better"
    elif (best == rows[-1]).any():
        end, value = "upper", penalties[rows[-1]]
        meaning = "the data show no signal beyond a constant or linear function"
    else:
        return None
    advice = meaning if automatic else 'widen the candidates, or use penalty="auto"'
    return f"the best penalty, {value:.3g}, lies at the {end} end of the range searched: {advice}"


def empty_table(rows: int, score_shape: tuple[int, ...] = ()) -> NDArray[Any]:
    fields = [("n_triangles", int), ("degree", int), ("homogeneous", bool), ("penalty", float)]
    varying = [("edf", float), ("score", float), ("chosen", bool)]
    return np.zeros(rows, dtype=fields + [(name, kind, score_shape) for name, kind in varying])


def _table(curve: Curve, per_column: bool, best: Integers) -> NDArray[Any]:
    table = empty_table(len(curve.trials), (len(curve.n),) if per_column else ())
    space, edf = curve.space, curve.column("edf")
    table["n_triangles"], table["degree"] = space.mesh.n_triangles, space.degree
    table["homogeneous"], table["penalty"] = space.homogeneous, curve.penalties
    table["edf"], table["score"] = edf if per_column else edf.mean(axis=1), curve.scores(per_column)
    table["chosen"] = (
        np.arange(len(table))[:, None] == best if per_column else np.arange(len(table)) == best[0]
    )
    return table


def combine(choices: Iterable[Choice], winner: Choice) -> NDArray[Any]:
    """One table of all candidates, in which only the winner's is chosen."""
    tables = []
    for choice in choices:
        tables.append(choice.table.copy())
        tables[-1]["chosen"] &= choice is winner
    return np.concatenate(tables)
