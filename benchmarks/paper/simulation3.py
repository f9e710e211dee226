"""Simulation 3: the wild bootstrap's standard error against the Monte Carlo one."""

import numpy as np

import tsss

from . import maps, strip
from .lattice import even_points
from .replications import random_folds

LOW, HIGH = 0.9, 1.1


def run(report):
    k, reps, n_boot = (31, 4, 20) if report.quick else (57, 200, 100)
    rng, x = np.random.default_rng(3), strip.grid(k)
    noise = 0.5 * strip.sigma2(x)[:, None] * rng.normal(size=(len(x), reps))
    Y = strip.m3(x)[:, None] + noise
    test = even_points(2_000 if report.quick else 20_000)
    test = test[strip.contains(test)]
    smoother = tsss.SphericalSmoother(
        strip.mesh(), degree=3, homogeneous=False, criterion="cv", cv=random_folds(len(x), rng)
    )
    fits, errors = np.empty((2, reps, len(test)))
    for rep, y in enumerate(Y.T):
        fits[rep] = smoother.fit(x, y).predict(test)
        errors[rep] = smoother.bootstrap(x, y, n_boot, random_state=rep).standard_error(test)
    truth = fits.std(axis=0, ddof=1)
    estimates = {"mean": errors.mean(axis=0), "median": np.median(errors, axis=0)}
    report.text("# Simulation 3")
    report.text(
        f"{reps} replications on a grid of {len(x):,} points, with noise 0.5 σ₂, the direct sum at "
        f"degree 3, five-fold CV and {n_boot} bootstrap replicates. The paper gives maps alone."
    )
    rows = []
    for name, estimate in estimates.items():
        low, median, high = np.percentile(estimate / truth, [5, 50, 95])
        rows.append([name, f"{low:.3f}", f"{median:.3f}", f"{high:.3f}"])
        report.target(
            f"Simulation 3: {name} bootstrap SE / Monte Carlo SE within {LOW} to {HIGH}",
            f"{median:.3f} in the median over the domain",
            LOW <= median <= HIGH,
        )
    header = ["over replications", "5% of the domain", "median", "95%"]
    report.table("Bootstrap / Monte Carlo standard error", header, rows)
    limits = tuple(np.percentile(truth, [0.5, 99.5]))
    named = {"Monte Carlo SE": truth} | {f"{k} bootstrap SE": v for k, v in estimates.items()}
    panels = [maps.Panel(title, values, "magma", limits) for title, values in named.items()]
    report.figure("bootstrap", maps.draw([(test, panels)]))
