"""The fit with no settings on simulated Matérn fields, beside kriging with the true covariance."""

import argparse
import time
import warnings
from typing import NamedTuple

import datasets
import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist
from timing import header, row

import tsss

EARTH_RADIUS = 6_371_000
# The correlation at t = √(8ν) distance / range, for each smoothness ν.
CORRELATIONS = {
    0.5: lambda t: np.exp(-t),
    1.0: lambda t: t * special.k1(t),
    1.5: lambda t: (1 + t) * np.exp(-t),
    2.5: lambda t: (1 + t + t**2 / 3) * np.exp(-t),
}
# Across a region, in metres. The last is the globe.
WIDTHS = (100, 3e3, 1e5, 3e6, 2 * np.pi * EARTH_RADIUS)
SITES = {"few": (20, 60), "some": (100, 500), "many": (1500, 3000)}
# The range over the region's width, and the noise's standard deviation over the signal's.
RANGES, NOISES = (0.05, 1.0), (0.1, 3.0)
TARGETS = 400


class Design(NamedTuple):
    seed: int
    smoothness: float
    width: float
    size: str
    is_clustered: bool
    reach: float
    noise: float


class Score(NamedTuple):
    ratio: float
    covered: float
    kriging_covered: float
    band_ratio: float
    saw_no_signal: bool
    seconds: float


def log_uniform(rng, limits):
    return float(np.exp(rng.uniform(*np.log(limits))))


def design(seed):
    """Any 120 seeds in a row hold each mix of smoothness, width, size and clustering once."""
    rng = np.random.default_rng([seed, 0])
    smoothness, width, size, is_clustered = np.unravel_index(seed % 120, (4, 5, 3, 2))
    return Design(
        seed,
        list(CORRELATIONS)[smoothness],
        WIDTHS[width],
        list(SITES)[size],
        bool(is_clustered),
        log_uniform(rng, RANGES),
        log_uniform(rng, NOISES),
    )


def in_cap(rng, n, radius):
    """Evenly at random, round the north pole."""
    angle = 2 * np.arcsin(np.sin(radius / 2) * np.sqrt(rng.uniform(size=n)))
    turn = rng.uniform(0, 2 * np.pi, n)
    return np.column_stack(
        [np.sin(angle) * np.cos(turn), np.sin(angle) * np.sin(turn), np.cos(angle)]
    )


def simulate(case):
    """Sites, values, targets, the signal there, and its ordinary kriging with standard errors."""
    rng, radius = np.random.default_rng([case.seed, 1]), case.width / EARTH_RADIUS / 2
    n, chord = round(log_uniform(rng, SITES[case.size])), 2 * np.sin(min(radius, np.pi / 2))
    sites = in_cap(rng, n, radius)
    if case.is_clustered:
        centres = sites[rng.integers(rng.integers(4, 16), size=n)]
        sites = centres + chord * log_uniform(rng, (0.02, 0.08)) * rng.normal(size=(n, 3))
    points = (
        np.vstack([sites, in_cap(rng, TARGETS, radius)]) @ linalg.qr(rng.normal(size=(3, 3)))[0]
    )
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    scaled = cdist(points, points) * np.sqrt(8 * case.smoothness) / (case.reach * chord)
    covariance = CORRELATIONS[case.smoothness](np.maximum(scaled, 1e-12))
    # One factor of the joint covariance draws the values and the signal, and kriges.
    nugget = np.append(np.full(n, case.noise**2), np.full(TARGETS, 1e-9))
    lower = linalg.cholesky(covariance + np.diag(nugget), lower=True)
    drawn = 10 + lower @ rng.normal(size=len(points))
    ones, values = linalg.solve_triangular(
        lower[:n, :n], np.c_[np.ones(n), drawn[:n]], lower=True
    ).T
    mean, left = ones @ values / (ones @ ones), 1 - lower[n:, :n] @ ones
    kriged = mean * left + lower[n:, :n] @ values
    errors = np.sqrt(np.square(lower[n:, n:]).sum(axis=1) + left**2 / (ones @ ones))
    return points[:n], drawn[:n], points[n:], drawn[n:], kriged, errors


def score(x, y, targets, signal, kriged, errors):
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = tsss.SphericalSmoother(n_threads=1).fit(x, y)
    fit, (low, high) = model.predict(targets), model.confidence_band(targets)
    return Score(
        datasets.rmse(fit, signal) / datasets.rmse(kriged, signal),
        np.mean((low < signal) & (signal < high)),
        np.mean(np.abs(kriged - signal) < 1.96 * errors),
        np.mean(high - low) / np.mean(2 * 1.96 * errors),
        any("no signal" in str(warning.message) for warning in caught),
        time.process_time() - start,
    )


def report(cases, scores):
    cases, scores = Design(*map(np.array, zip(*cases, strict=True))), np.array(scores, dtype=float)
    groups = {
        "All": cases.seed >= 0,
        **{f"{low} to {high} sites": cases.size == size for size, (low, high) in SITES.items()},
        **{f"Smoothness {nu}": cases.smoothness == nu for nu in CORRELATIONS},
        "100 m across": cases.width == WIDTHS[0],
        "The globe": cases.width == WIDTHS[-1],
        "Clustered": cases.is_clustered,
        "Warned of no signal": Score(*scores.T).saw_no_signal > 0,
    }
    columns = "Median ratio", "Worst", "Covered", "By kriging", "Band's width over kriging's"
    header("Designs", "Count", *columns, "CPU time")
    for name, chosen in groups.items():
        if chosen.any():
            found = Score(*scores[chosen].T)
            row(
                name,
                chosen.sum(),
                f"{np.median(found.ratio):.3f}",
                f"{found.ratio.max():.2f}",
                f"{found.covered.mean():.1%}",
                f"{found.kriging_covered.mean():.1%}",
                f"{np.median(found.band_ratio):.2f}",
                f"{found.seconds.sum():.0f} s",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--designs", type=int, default=120)
    arguments = parser.parse_args()
    designs = [design(arguments.first + k) for k in range(arguments.designs)]
    report(designs, [score(*simulate(case)) for case in designs])
