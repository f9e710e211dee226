"""Held-out error against time on the real data sets: tsss, ducc0, SciPy and mgcv.

Every method gets the same threads, and its settings are tuned on the held-out error itself,
which flatters all alike. Times are for fitting, except for RBFInterpolator, which works when it
predicts. Ours include building the Mesh from its arrays.
"""

import argparse
import json
import warnings
from itertools import product
from pathlib import Path

import datasets
import ducc0
import matplotlib.pyplot as plt
import numpy as np
import rivals
import threadpoolctl
from scipy import interpolate
from timing import best_of, header, row

import tsss

MESHES = [(kind, level) for level in range(2, 6) for kind in ("octahedron", "icosahedron")]
SPACES = [(2, 0), (3, 0), (4, 0), (3, 1), (4, 1), (5, 1), (6, 1)]  # degree, smoothness
MAX_COEFFICIENTS = 330_000
MGCV_K = {"oisst": 500, "hcp": 1900, "argo": 1900}


def angles(points):
    lon, lat = np.radians(tsss.to_lonlat(points)).T
    return np.column_stack([np.pi / 2 - lat, lon % (2 * np.pi)]).clip(1e-9, 2 * np.pi - 1e-9)


def ours(x, y, test, threads, error):
    seconds, model = best_of(lambda: tsss.SphericalSmoother(n_threads=threads).fit(x, y), 1)
    yield (
        "tsss, no settings",
        f"{model.mesh_.n_triangles:,} triangles",
        seconds,
        error(model.predict(test)),
    )
    for (kind, level), (degree, smoothness) in product(MESHES, SPACES):
        mesh = getattr(tsss.Mesh, kind)(level).covering(np.vstack([x, test]))
        if mesh.n_triangles * (degree + 1) * (degree + 2) / 2 > MAX_COEFFICIENTS:
            continue
        options = {"degree": degree, "smoothness": smoothness, "n_threads": threads}

        def fit(penalty, mesh=mesh, options=options):
            fresh = tsss.Mesh(mesh.vertices, mesh.triangles)
            return tsss.SphericalSmoother(fresh, penalty=penalty, **options).fit(x, y)

        name = f"{kind} {level}, d = {degree}, r = {smoothness}"
        seconds, model = best_of(lambda fit=fit: fit("auto"), 3, 0.5)
        yield "tsss, λ chosen", name, seconds, error(model.predict(test))
        seconds, model = best_of(lambda fit=fit, p=model.penalty_: fit(p), 9, 0.8)
        yield "tsss", name, seconds, error(model.predict(test))


def harmonics(x, y, test, threads, error):
    at, to = angles(x), angles(test)
    for lmax, iterations, epsilon in product((44, 128), (30, 10), (1e-5, 1e-3)):
        options = {"spin": 0, "lmax": lmax, "epsilon": epsilon, "nthreads": threads}
        seconds, (alm, *_) = best_of(
            lambda o=options, i=iterations: ducc0.sht.pseudo_analysis_general(
                map=(y - y.mean())[None], loc=at, maxiter=i, **o
            ),
            7,
            3,
        )
        predicted = y.mean() + ducc0.sht.synthesis_general(alm=alm, loc=to, **options)[0]
        yield (
            "ducc0",
            f"lmax {lmax}, {iterations} iterations, ε = {epsilon:g}",
            seconds,
            error(predicted),
        )


def sphere_splines(x, y, test, _, error):
    at, to = angles(x).T, angles(test).T
    for knots in (6, 12):
        inner = [np.linspace(0, span * np.pi, span * knots + 2)[1:-1] for span in (1, 2)]
        seconds, spline = best_of(
            lambda k=inner: interpolate.LSQSphereBivariateSpline(*at, y, *k, eps=1e-8), 3, 2
        )
        yield "SciPy LSQSphere", f"{knots} × {2 * knots} knots", seconds, error(spline.ev(*to))


def radial_basis(x, y, test, _, error):
    at, to = (tsss.from_lonlat(*tsss.to_lonlat(p).T) for p in (x, test))
    for neighbours, smoothing in product((20, 60), (1e-6, 1e-4, 1e-3)):
        options = {"neighbors": neighbours, "smoothing": smoothing}
        try:
            seconds, predicted = best_of(
                lambda o=options: interpolate.RBFInterpolator(at, y, **o)(to), 2, 1
            )
        except np.linalg.LinAlgError:
            continue
        yield (
            "SciPy RBF",
            f"{neighbours} neighbours, smoothing {smoothing:g}",
            seconds,
            error(predicted),
        )


def report(results, figure):
    header(
        "Data",
        "Peer",
        "Its RMSE",
        "Its time",
        "Our quickest at no higher error",
        "Our time",
        "Speed-up",
    )
    _, axes = plt.subplots(
        1, len(results), figsize=(4.4 * len(results), 4), layout="constrained", squeeze=False
    )
    methods = dict.fromkeys(run[0] for runs in results.values() for run in runs)
    colours = {method: f"C{i}" for i, method in enumerate(methods)}
    for ax, (name, runs) in zip(axes[0], results.items(), strict=True):
        for method in dict.fromkeys(run[0] for run in runs):
            own = sorted((run for run in runs if run[0] == method), key=lambda run: run[2])
            front = [
                run for i, run in enumerate(own) if all(run[3] < other[3] for other in own[:i])
            ]
            ax.loglog(
                [run[2] for run in front],
                [run[3] for run in front],
                "o-",
                label=method,
                color=colours[method],
            )
            if method == "tsss, no settings":
                row(
                    name,
                    f"{method}, {own[0][1]}",
                    f"{own[0][3]:.3f}",
                    f"{own[0][2]:.3g} s",
                    "",
                    "",
                    "",
                )
            if method.startswith("tsss"):
                continue
            shown = front if method == "SciPy RBF" else front[-1:]
            if method == "ducc0":
                shown = [r for r in own if r[1].endswith("1e-05")]
                shown.sort(key=lambda run: (len(run[1]), run[1]))
            for _, setting, seconds, error in shown:
                kind = "tsss, λ chosen" if method == "mgcv" else "tsss"
                match = min(
                    (r for r in runs if r[0] == kind and r[3] <= error),
                    key=lambda r: r[2],
                    default=None,
                )
                cells = (
                    (match[1], f"{match[2]:.3g} s", f"{seconds / match[2]:,.1f}")
                    if match
                    else ("none", "", "lost")
                )
                row(name, f"{method}, {setting}", f"{error:.3f}", f"{seconds:.3g} s", *cells)
        ax.set(title=name, xlabel="seconds", ylabel="held-out RMSE")
    axes[0, 0].legend(fontsize=7, loc="upper center")
    plt.savefig(figure, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--data", nargs="*", default=list(datasets.REAL), choices=datasets.REAL)
    parser.add_argument("--skip", nargs="*", default=[], choices=["mgcv", "scipy"])
    parser.add_argument("--out", type=Path, default=Path("build/peers"))
    arguments, results = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    threadpoolctl.threadpool_limits(arguments.threads)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.data:
        x, y, test, truth = datasets.split(*datasets.REAL[name]())

        def error(predicted, truth=truth, mean=y.mean()):  # noqa: B008
            """A point without a prediction is charged as if the mean had been predicted."""
            return datasets.rmse(np.nan_to_num(predicted, nan=mean), truth)

        methods = [ours, harmonics] + [sphere_splines, radial_basis] * (
            "scipy" not in arguments.skip
        )
        results[name] = [
            run for method in methods for run in method(x, y, test, arguments.threads, error)
        ]
        if "mgcv" not in arguments.skip:
            predicted, seconds = rivals.mgcv(
                x, y, test, k=MGCV_K[name], engine="bam", threads=arguments.threads, m=0
            )
            results[name].append(("mgcv", f"bam, k = {MGCV_K[name]}", seconds, error(predicted)))
        (arguments.out / "runs.json").write_text(json.dumps(results, indent=0))
    report(results, arguments.out / "peers.png")


if __name__ == "__main__":
    main()
