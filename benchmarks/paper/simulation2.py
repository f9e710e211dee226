"""Simulation 2: a signal that jumps across a gap in the domain."""

from collections import defaultdict
from functools import partial

import numpy as np
import rivals

import tsss

from . import maps, published, strip
from .replications import Cells, beside, columns

CELLS = Cells({"m3": strip.m3}, strip.sigma2)
HEADLINE = ("varying", "m3", 0.5)
RIVALS = {
    "sos": rivals.mgcv,
    "sos, m=0": partial(rivals.mgcv, m=0),
    "te": partial(rivals.mgcv, basis="te"),
    "kernel": rivals.kernel_ridge,
}
FACTOR = 6


def spline(x, Y, test):
    model = tsss.SphericalSmoother(strip.mesh(), degree=4, criterion="gcv", per_column=True)
    return model.fit(x, Y).predict(test)


def simulate(n, designs, draws, test):
    """Each method's mean PMSE by cell, and its first fit. Both counts are (ours, the rivals')."""
    rng, errors, first = np.random.default_rng([2, n]), defaultdict(list), {}
    for design in range(designs[0]):
        x = strip.uniform(n, rng)
        Y = CELLS.draw(x, draws[0], rng)
        fits = {"tsss": spline(x, columns(Y), test)}
        if design < designs[1]:
            shared = columns(Y[..., : draws[1]])
            fits["paired"] = spline(x, shared, test)
            fits |= {name: rival(x, shared, test)[0] for name, rival in RIVALS.items()}
        for name, predictions in fits.items():
            errors[name].append(CELLS.pmse(predictions, test))
            first.setdefault(name, predictions[:, 0])
    return {name: np.mean(values, axis=(0, 2)) for name, values in errors.items()}, first


def check(report, errors, rival):
    ratios = np.array([found[rival] / found["paired"] for found in errors.values()])
    headline = ratios[:, CELLS.keys.index(HEADLINE)]
    report.target(
        f"Simulation 2: PMSE at least {FACTOR} times lower than {rival}",
        f"{', '.join(f'{ratio:.1f}' for ratio in headline)} times at n = {list(errors)} with noise "
        f"0.5 σ₂; {ratios.min():.1f} to {ratios.max():.1f} over all {ratios.size} cells",
        ratios.min() >= FACTOR,
    )


def run(report):
    if report.quick:
        sizes, designs, draws, test = (400,), (1, 1), (2, 1), strip.grid(31)
    else:
        sizes, designs, draws, test = published.SIZES, (20, 3), (5, 5), strip.grid(71)
    errors, rows = {}, []
    for n in sizes:
        errors[n], first = simulate(n, designs, draws, test)
    for index, cell in enumerate(CELLS.keys):
        for n, found in errors.items():
            paper = {
                name: values[published.SIZES.index(n)]
                for (*key, name), values in published.METHODS.items()
                if tuple(key) == cell
            }
            paper["tsss"] = paper["d=CV"]
            shown = [
                beside(mean[index], paper[name]) if name in paper else f"{mean[index]:.2f}"
                for name, mean in found.items()
            ]
            ratio = beside(
                found["sos"][index] / found["paired"][index], paper["sos"] / paper["tsss"]
            )
            rows.append([cell[0], cell[2], n, *shown, ratio])
    report.text("# Simulation 2")
    report.text(
        f"Mean PMSE × 10³ at {len(test):,} grid points. The spline has degree 4 on "
        f"{strip.mesh().n_triangles} triangles, with GCV, and runs on {designs[0]} random designs "
        f"× {draws[0]} draws of noise. The rivals run on {designs[1]} × {draws[1]} of those, and "
        '"paired" is the spline on the same ones. Brackets hold the values of the paper, with a '
        "cross-validated degree, on another domain."
    )
    header = ["noise model", "level", "n", *errors[sizes[0]], "sos / paired"]
    report.table("Methods", header, rows)
    truth = strip.m3(test)
    panels = [maps.Panel("m3", truth)] + [
        maps.Panel(f"error of {name}, n = {sizes[-1]}", first[name] - truth, "RdBu_r", (-0.5, 0.5))
        for name in ("tsss", "sos")
    ]
    report.figure("leakage", maps.draw([(test, panels)]))
    check(report, errors, "sos")
    check(report, errors, "sos, m=0")
