"""Simulation 1: two smooth signals on the whole sphere, observed on a grid."""

from itertools import product

import numpy as np
import rivals
import signals
from matplotlib.figure import Figure

import tsss

from . import published
from .replications import NOISE_LEVELS, NOISE_MODELS, Cells, beside, columns, random_folds

CELLS = Cells({"m1": signals.m1, "m2": signals.m2}, signals.sigma1)
DEGREES = (2, 3, 4, 5)
OURS = ("d=3", "d=CV")
RIVALS = ("kernel", "sos", "te")
LIMIT = 1.03


def by_degree(x, Y, test, triangles, **options):
    """PMSE at each degree and at the degree each replication's score picks, and those picks."""
    mesh, errors, scores = tsss.Mesh.octahedron(published.TRIANGLES.index(triangles)), [], []
    for degree in DEGREES:
        model = tsss.SphericalSmoother(
            mesh, degree=degree, homogeneous=False, per_column=True, **options
        ).fit(x, columns(Y))
        errors.append(CELLS.pmse(model.predict(test), test))
        scores.append(model.selection_["score"].min(axis=0).reshape(errors[-1].shape))
    picks = np.argmin(scores, axis=0)
    named = {f"d={degree}": error for degree, error in zip(DEGREES, errors, strict=True)}
    return named | {"d=CV": np.choose(picks, errors)}, np.take(DEGREES, picks)


def simulate(n, meshes, reps, mgcv_reps, test):
    """{(triangles, method): (cells, reps) values}. The rivals are filed under 32 triangles."""
    x, rng = signals.grid(round(n**0.5)), np.random.default_rng([1, n])
    Y, folds, found = CELLS.draw(x, reps, rng), random_folds(n, rng), {}
    for triangles in meshes:
        errors, picks = by_degree(x, Y, test, triangles, criterion="cv", cv=folds)
        found |= {(triangles, method): error for method, error in errors.items()}
        found[triangles, "picks"] = picks
    errors, _ = by_degree(x, Y, test, 32, criterion="gcv")
    found[32, "d=3, GCV"], found[32, "d=GCV"] = errors["d=3"], errors["d=CV"]
    found[32, "kernel"] = CELLS.pmse(rivals.kernel_ridge(x, columns(Y), test)[0], test)
    for basis in ("sos", "te"):
        predictions, _ = rivals.mgcv(x, columns(Y[..., :mgcv_reps]), test, basis=basis)
        found[32, basis] = CELLS.pmse(predictions, test)
    return found


class Results:
    def __init__(self, found):
        self._found, self.sizes = found, list(found)

    def values(self, cell, n, method, triangles=32):
        return self._found[n][triangles, method][CELLS.keys.index(cell)]

    def pair(self, cell, n, method, triangles=None):
        """Our mean and the paper's: from its comparison of methods, or of meshes if given one."""
        theirs = (
            published.DEGREES[*cell, triangles, method]
            if triangles
            else published.METHODS[*cell, method]
        )
        ours = self.values(cell, n, method, triangles or 32).mean()
        return ours, theirs[published.SIZES.index(n)]

    def rows(self, noise):
        return [(cell, n) for cell in CELLS.keys if cell[0] == noise for n in self.sizes]


def compare_methods(report, results, noise):
    extra = ("d=3, GCV", "d=GCV")
    rows = [
        [*cell[1:], n]
        + [beside(*results.pair(cell, n, method)) for method in OURS + RIVALS]
        + [f"{results.values(cell, n, method).mean():.2f}" for method in extra]
        for cell, n in results.rows(noise)
    ]
    header = ["signal", "noise", "n", *OURS, *RIVALS, *extra]
    report.table(f"Methods on 32 triangles, {noise} noise", header, rows)


def compare_degrees(report, results, noise, meshes):
    methods, rows = [f"d={degree}" for degree in (*DEGREES, "CV")], []
    for triangles, (cell, n) in product(meshes, results.rows(noise)):
        picks = results.values(cell, n, "picks", triangles)
        rows.append(
            [triangles, *cell[1:], n]
            + [beside(*results.pair(cell, n, method, triangles)) for method in methods]
            + [" / ".join(str(np.sum(picks == degree)) for degree in DEGREES)]
        )
    header = ["N", "signal", "noise", "n", *methods, "times d = 2 / 3 / 4 / 5 was picked"]
    report.table(f"Degrees and meshes, {noise} noise", header, rows)


def plot_degrees(results, meshes):
    figure, n = Figure(figsize=(11, 3.2), layout="constrained"), results.sizes[-1]
    axes = figure.subplots(1, 4, sharey=True)
    for axis, (signal, level) in zip(axes, product(("m1", "m2"), NOISE_LEVELS), strict=True):
        for colour, triangles in enumerate(meshes):
            cell = ("varying", signal, level)
            pairs = np.array([results.pair(cell, n, f"d={d}", triangles) for d in DEGREES])
            axis.semilogy(DEGREES, pairs[:, 0], f"C{colour}o-", label=f"N = {triangles}")
            axis.semilogy(DEGREES, pairs[:, 1], f"C{colour}x:", label=f"N = {triangles}, paper")
        axis.set(title=f"{signal}, noise {level}, n = {n}", xlabel="degree", xticks=DEGREES)
    axes[0].set_ylabel("PMSE × 10³")
    axes[-1].legend(fontsize="small")
    return figure


def check(report, results):
    table1 = results.rows("varying")
    for method in OURS:
        ratios = np.array([np.divide(*results.pair(*row, method)) for row in table1])
        (_, signal, level), n = table1[ratios.argmax()]
        report.target(
            f"Simulation 1, {method}: PMSE at most {LIMIT} times the paper's in Table 1's cells",
            f"{np.sum(ratios <= LIMIT)} of {len(ratios)}; worst {ratios.max():.3f} ({signal}, "
            f"noise {level}, n = {n}); geometric mean {np.exp(np.log(ratios).mean()):.3f}",
            ratios.max() <= LIMIT,
        )
    best = [min(results.pair(*row, method)[1] for method in OURS + RIVALS) for row in table1]
    ratios = np.divide([results.pair(*row, "d=CV")[0] for row in table1], best)
    report.text(
        f"Over Table 1, d=CV has {np.exp(np.log(ratios).mean()):.3f} times the PMSE of the "
        "paper's best method in each cell (geometric mean)."
    )


def run(report):
    if report.quick:
        sizes, meshes, reps, mgcv_reps, test = (400,), (8, 32), 2, 1, signals.grid(21)
    else:
        sizes, meshes = published.SIZES, published.TRIANGLES
        reps, mgcv_reps, test = 100, 15, signals.grid(101)
    results = Results({n: simulate(n, meshes, reps, mgcv_reps, test) for n in sizes})
    report.text("# Simulation 1")
    report.text(
        f"Mean PMSE × 10³ over {reps} replications ({mgcv_reps} for mgcv's sos and te), with the "
        "paper's value in brackets. The splines are the direct sum of two degrees. Five-fold CV "
        "picks each replication's penalty and degree, except in the columns marked GCV."
    )
    for noise in NOISE_MODELS:
        compare_methods(report, results, noise)
    check(report, results)
    report.figure("degrees", plot_degrees(results, meshes))
    for noise in NOISE_MODELS:
        compare_degrees(report, results, noise, meshes)
