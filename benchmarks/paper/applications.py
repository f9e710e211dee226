"""The two applications, on stand-ins for the paper's data."""

from functools import partial

import datasets
import numpy as np
import rivals

import tsss

from . import maps, published
from .replications import random_folds

# name: (loader, the paper's data that it stands in for, figure)
DATA = {
    "HCP z-map": (datasets.hcp, "cortex", "cortex"),
    "OISST": (datasets.oisst, "air temperature", "ocean"),
    "COADS air temperature": (partial(datasets.coads, "AIRT"), "air temperature", "ocean"),
    "COADS humidity": (partial(datasets.coads, "SPEH"), "humidity", "ocean"),
}
# name: (octahedron level, degree)
SETTINGS = {"(i)": (3, 5), "(ii)": (4, 3)}
# At most 396 dimensions, to compare with rivals that have 400.
SMALL = (2, 4)


def smoother(points, level, degree):
    mesh = tsss.Mesh.octahedron(level).covering(points)
    return tsss.SphericalSmoother(mesh, degree=degree, criterion="cv")


def fold_errors(model, x, y, folds):
    """Each fold's RMSPE, with λ chosen without it, and the count of points with no prediction."""
    labels, errors, lost = random_folds(len(y), np.random.default_rng(0), 10), [], 0
    for held in (labels == fold for fold in range(folds)):
        residuals = y[held] - model.fit(x[~held], y[~held]).predict(x[held])
        errors.append(np.sqrt(np.nanmean(residuals**2)))
        lost += np.isnan(residuals).sum()
    return np.array(errors), lost


def panels(name, model, x, y, n_boot):
    fit = model.fit(x, y).predict(x)
    reach = np.percentile(np.abs(y - fit), 99)
    error = model.bootstrap(x, y, n_boot).standard_error(x)
    return [
        maps.Panel(f"{name}: fit", fit),
        maps.Panel("residual", y - fit, "RdBu_r", (-reach, reach)),
        maps.Panel("bootstrap standard error", error, "magma"),
    ]


def against_rivals(x, y, size, k, kernel_size):
    """The training size, and each method's RMSPE on one split of a subsample."""
    train, values, test, truth = datasets.split(x, y)
    rng = np.random.default_rng(0)
    kept, held = rng.permutation(len(values))[:size], rng.permutation(len(truth))[: size // 2]
    train, values, test, truth = train[kept], values[kept], test[held], truth[held]
    predictions = [
        smoother(np.vstack([train, test]), *setting).fit(train, values).predict(test)
        for setting in (*SETTINGS.values(), SMALL)
    ]
    predictions += [
        rivals.mgcv(train, values, test, basis=basis, k=k, engine="bam")[0]
        for basis in ("sos", "te")
    ]
    predictions.append(rivals.kernel_ridge(train[:kernel_size], values[:kernel_size], test)[0])
    shared = np.isfinite(predictions).all(axis=0)
    errors = [datasets.rmse(predicted[shared], truth[shared]) for predicted in predictions]
    return [f"{len(values):,}", f"{shared.sum():,}", *(f"{error:.3f}" for error in errors)]


def run(report):
    folds, n_boot, sizes = (2, 10, (400, 36, 200)) if report.quick else (10, 100, (8000, 400, 2000))
    names = ("HCP z-map", "COADS humidity") if report.quick else DATA
    rows, rival_rows, figures, finite = [], [], {}, []
    for name in names:
        load, original, figure = DATA[name]
        x, y = load()
        for setting, (level, degree) in SETTINGS.items():
            model = smoother(x, level - report.quick, degree)
            errors, lost = fold_errors(model, x, y, folds)
            finite.append(np.isfinite(errors).all())
            space = model.mesh_.n_triangles, model.spline_.space.dimension
            ours = f"{errors.mean():.3f} ({errors.std(ddof=1):.3f})"
            theirs = f"{published.APPLICATIONS[original][setting]} ({original})"
            rows.append([name, f"{len(y):,}", setting, *space, ours, lost, theirs])
        figures.setdefault(figure, []).append((x, panels(name, model, x, y, n_boot)))
        if not (report.quick and rival_rows):
            rival_rows.append([name, *against_rivals(x, y, *sizes)])
    report.text("# Applications")
    report.text(
        "The data are stand-ins for the paper's, so its errors, in the last column, show only how "
        "the settings rank. Five-fold CV within each training set picks the penalty. A held-out "
        "point has no prediction if its piece of the mesh holds no training point."
    )
    header = ["data", "n", "setting", "N", "Dim", "CV-RMSPE (SD)", "no prediction", "paper"]
    report.table("Ten-fold CV-RMSPE", header, rows)
    header = ["data", "train", "test", *SETTINGS, "level 2, d=4", "sos", "te", "kernel"]
    report.table("Rivals: RMSPE on one split of a subsample", header, rival_rows)
    report.text(
        f"mgcv's bam has k = {sizes[1]}, where the paper has about 2,000, so the like-for-like "
        "spline is degree 4 on the octahedron's level 2, with at most 396 dimensions. Kernel ridge "
        f"regression trains on {sizes[2]:,} of the points."
    )
    table = [[name, *values.values()] for name, values in published.APPLICATIONS.items()]
    report.table("The paper, on its own data", ["data", *published.APPLICATIONS["cortex"]], table)
    report.text("## Maps at setting (ii)")
    for figure, content in figures.items():
        report.figure(figure, maps.draw(content))
    report.target(
        "Applications: ten-fold CV-RMSPE at both settings, and maps",
        f"{sum(finite)} of {len(finite)} finite, on stand-in data",
        all(finite),
    )
