"""Theorems 1 and 2: the rate of convergence, and asymptotic normality.

Both use the estimator that the theorems describe, with no penalty: homogeneous and not centred.
"""

import numpy as np
import signals
from matplotlib.figure import Figure
from scipy import stats

import tsss

from .lattice import even_points

DEGREES = (3, 5)
# The bound on the bias behind Theorem 1 needs d ≥ 3r + 2, so it promises nothing of cubics.
LEAST_COVERED_DEGREE = 5
SLOPE_TOLERANCE = 0.05
MAX_DISTANCE = 0.02


def smoother(triangles, degree):
    """Refining a regular mesh quadruples N, too large a step for N ∝ n^(1/7)."""
    mesh = tsss.Mesh.from_vertices(even_points(round(triangles / 2) + 2))
    return tsss.SphericalSmoother(mesh, degree=degree, penalty=0, center=False)


def errors_at(n, degree, reps, rng):
    """Mean L² and supremum errors, each with the number of triangles that Theorem 1 asks for."""
    x, test = signals.uniform(n, rng), even_points(20_000)
    Y = signals.m1(x)[:, None] + 0.5 * signals.sigma1(x)[:, None] * rng.normal(size=(n, reps))
    found = {}
    for norm, size in (("L²", n), ("sup", n / np.log(n))):
        model = smoother(8 * size ** (1 / (degree + 2)), degree).fit(x, Y)
        errors = np.abs(model.predict(test) - signals.m1(test)[:, None])
        error = np.sqrt(np.mean(errors**2)) if norm == "L²" else errors.max(axis=0).mean()
        found[norm] = size, model.mesh_.n_triangles, error
    return found


def convergence(report, axis, sizes, reps):
    rng, rows = np.random.default_rng(4), []
    for degree in DEGREES:
        found = [errors_at(n, degree, reps, rng) for n in sizes]
        stated = -(degree + 1) / (2 * degree + 4)
        for norm in found[0]:
            size, triangles, errors = np.transpose([entry[norm] for entry in found])
            slope = np.polyfit(np.log(size), np.log(errors), 1)[0]
            spans = (
                f"{triangles[0]:.0f} to {triangles[-1]:.0f}",
                f"{errors[0]:.3g} to {errors[-1]:.3g}",
            )
            rows.append([degree, norm, *spans, f"{slope:.3f}", f"{stated:.3f}"])
            if degree >= LEAST_COVERED_DEGREE:
                report.target(
                    f"Theorem 1, d={degree}, {norm}: slope {stated:.3f} ± {SLOPE_TOLERANCE}",
                    f"{slope:.3f}",
                    abs(slope - stated) <= SLOPE_TOLERANCE,
                )
            (line,) = axis.loglog(sizes, errors, "o", label=f"d = {degree}, {norm}")
            guide = size**stated * stats.gmean(errors / size**stated)
            axis.loglog(sizes, guide, ":", color=line.get_color())
    axis.set(xlabel="n", ylabel="error", title="Errors, and the stated rates (dotted)")
    axis.legend(fontsize="small")
    header = ["d", "norm", "N", "error", "slope", "stated slope"]
    report.table(f"Theorem 1: n = {sizes[0]:,} to {sizes[-1]:,}, {reps} replications", header, rows)
    report.text(
        "The signal is m1, at uniform random points. N is 8 s^(1/(d + 2)), and the slope is that "
        "of log error on log s, where s is n for L² and n / log n for the supremum. The theorem "
        "rests on d ≥ 3r + 2 = 5, so degree 3 is shown but has no target."
    )


def standardised_errors(n, reps, rng):
    """Errors over their exact standard deviation, at 100 points, under skewed noise."""
    x, test, sigma = signals.uniform(n, rng), even_points(100), 0.5
    Y = signals.m1(x)[:, None] + sigma * (rng.exponential(size=(n, reps)) - 1)
    model = smoother(4 * n**0.25, 5).fit(x, Y)
    fit, error = model.predict(test, return_std=True)
    # With no penalty, the posterior standard error at the true σ is the sampling one.
    z = (fit - signals.m1(test)[:, None]) / (error * sigma / model.sigma_)
    return model.mesh_.n_triangles, z.ravel()


def normality(report, axis, sizes, reps):
    rng, rows, levels = np.random.default_rng(5), [], np.linspace(-3, 3, 25)
    for n in sizes:
        triangles, z = standardised_errors(n, reps, rng)
        distance, cover = stats.kstest(z, "norm").statistic, np.mean(np.abs(z) < 1.96)
        figures = z.mean(), z.std(), stats.skew(z), cover, distance
        rows.append([f"{n:,}", triangles, *(f"{value:.3f}" for value in figures)])
        axis.plot(levels, np.quantile(z, stats.norm.cdf(levels)), ".", label=f"n = {n:,}")
    report.target(
        f"Theorem 2: Kolmogorov distance from N(0, 1) at most {MAX_DISTANCE} at n = {sizes[-1]:,}",
        f"{distance:.3f}, with {cover:.1%} within ±1.96",
        distance <= MAX_DISTANCE,
    )
    axis.plot(levels, levels, "k:")
    axis.set(xlabel="normal quantile", ylabel="quantile", title="Standardised errors")
    axis.legend(fontsize="small")
    header = ["n", "N", "mean", "SD", "skewness", "within ±1.96", "Kolmogorov distance"]
    report.table(f"Theorem 2: {reps} replications at 100 points", header, rows)
    report.text("The degree is 5, N is 4 n^(1/4), and the noise is exponential, with skewness 2.")


def run(report):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    report.text("# Theorems 1 and 2")
    if report.quick:
        convergence(report, left, [2_000, 8_000], 2)
        normality(report, right, [1_000], 20)
    else:
        convergence(report, left, [2_000 * 2**k for k in range(10)], 20)
        normality(report, right, [1_000, 8_000, 64_000], 500)
    report.figure("theorems", figure)
