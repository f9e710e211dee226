"""Finds the penalty at which a criterion is least. Positions are in decades from the start."""

import numpy as np

from ..._util.arrays import Floats
from .criteria import Criterion
from .path import FREE_SHARE, PenaltyPath

# The search moves on a lattice of this many decades: fine for one penalty, and coarse enough
# for columns with penalties of their own to share factorisations.
LATTICE = 1 / 16
PER_COLUMN_LATTICE = 1 / 4
# Downhill, strides start at a decade, over which criteria change clearly but seldom turn twice.
# They grow by this factor, up to this length.
STRIDE_GROWTH = 1.5
MAX_STRIDE = 2.0
# The curve has flattened out if it barely falls over about a whole first stride.
FLAT_STRIDE = 0.9
# Beside a penalty that gave no score, the search steps this share into the wider side, as the
# golden section would, unless that side is already this narrow.
SECTION, NARROW = 0.4, 0.5
# A parabola's vertex is tried at once if it lies this share of the bracket from the best point.
CLEAR_SHIFT = 0.1
# Criteria are skewed, so a parabola is not trusted across a side that is wider than this and
# rises by this many tolerances. A point this far into that side is tried first.
WIDE_SIDE, STEEP_SIDE, PROBE = 0.55, 8, 0.3
# A gain in loss is negligible below this, plus this share of the degrees of freedom.
NEGLIGIBLE = 0.02
NEGLIGIBLE_SHARE = 2e-3
# The range runs from a penalty that would allow this many times the unknowns, which no spline in
# the space feels, to this many times weight × area, which leaves only the functions without energy.
LIGHTEST_EDF, HEAVIEST = 100, 10
# Searches take 5 to 12 rounds. These only end the hopeless ones.
MAX_ROUNDS = 16
MAX_FAILURES = 3


def _stride(t: Floats, loss: Floats, best: int, tolerance: float) -> float | None:
    """The best point is an end, so go on beyond it."""
    inner = 1 if best == 0 else best - 1
    last = t[best] - t[inner]
    if len(t) > 2 and loss[inner] - loss[best] < tolerance and abs(last) > FLAT_STRIDE:
        return None
    return t[best] + np.sign(last) * np.clip(STRIDE_GROWTH * abs(last), 1, MAX_STRIDE)


def _refine(t: Floats, loss: Floats, best: int, lattice: float, tolerance: float) -> float | None:
    """The best point has a neighbour on each side, so look between them."""
    (left, right), rises = np.diff(t[best - 1 : best + 2]), loss[[best - 1, best + 1]] - loss[best]
    if not np.isfinite(rises).all():
        wider = right if right > left else -left
        return t[best] + SECTION * wider if abs(wider) > NARROW else None
    if rises.max() < tolerance:
        return None
    # The parabola through the three is curvature × (u - shift)² and a constant.
    curvature = (rises[0] / left + rises[1] / right) / (left + right)
    shift = (rises[0] / left - curvature * left) / (2 * curvature)
    pays = curvature * shift**2 > tolerance
    if pays and abs(shift) > max(lattice, CLEAR_SHIFT * max(left, right)):
        return t[best] + shift
    for side, rise in sorted(zip((-left, right), rises, strict=True), key=lambda s: -abs(s[0])):
        if abs(side) > WIDE_SIDE and rise > STEEP_SIDE * tolerance:
            return t[best] + PROBE * np.sign(side)
    return t[best] + shift if pays else None


def _next_step(
    t: Floats, loss: Floats, limits: tuple[float, float], lattice: float, tolerance: float
) -> float | None:
    """Where to try next, or None if the minimum is found."""
    best = int(np.argmin(loss))
    if not np.isfinite(loss[best]):
        return min(t[-1] + MAX_STRIDE, limits[1])
    if len(t) == 1:
        return t[0] + 1 if t[0] + 1 <= limits[1] else t[0] - 1
    if best in (0, len(t) - 1):
        step = _stride(t, loss, best, tolerance)
        return None if step is None else float(np.clip(step, *limits))
    return _refine(t, loss, best, lattice, tolerance)


def search(
    path: PenaltyPath, criterion: Criterion, per_column: bool, start: float | None = None
) -> None:
    """Evaluate the path until the criterion's minimum is bracketed and refined."""
    first, prior = path.equations[0], path.discretisation.model.prior
    regions, size = (first.statistics.weights, first.basis.mesh.areas), first.system.size
    start = start or path.typical_penalty
    lightest = max(prior.penalty_for(*regions, LIGHTEST_EDF * size), path.lightest)
    heaviest = HEAVIEST * float(first.weights.sum()) * path.space.mesh.area
    limits = np.log10(lightest / start), np.log10(heaviest / start)
    lattice = PER_COLUMN_LATTICE if per_column else LATTICE
    steps = {0.0}
    for attempt in range(MAX_ROUNDS):
        fresh = {start * 10**step for step in steps} - {*path.trials, *path.failures}
        if (attempt and not fresh) or len(path.failures) > MAX_FAILURES:
            break
        for penalty in sorted(fresh):
            path.evaluate(penalty)
        if not path.trials:
            steps = {max(steps) + MAX_STRIDE}
            continue
        tried, losses = np.array([*path.penalties, *path.failures]), criterion.losses(path)
        losses = losses if per_column else losses.sum(axis=1, keepdims=True)
        losses = np.vstack([losses, np.full((len(path.failures), losses.shape[1]), np.inf)])
        order = np.argsort(tried)
        t, steps = np.log10(tried[order] / start), set()
        for loss in losses[order].T:
            expected = prior.expected_edf(*regions, tried[order][np.argmin(loss)]).sum()
            edf = min(expected, FREE_SHARE * size, path.n.min())
            step = _next_step(t, loss, limits, lattice, NEGLIGIBLE + NEGLIGIBLE_SHARE * edf)
            if step is not None:
                steps.add(round(step / lattice) * lattice)
