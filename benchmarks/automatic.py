"""Measures `SphericalSmoother()` with no settings, against the paper and an exhaustive search."""

import argparse
import time
import warnings
from itertools import product

import datasets
import numpy as np
import signals

import tsss

# The least PMSE × 10³ of any method in each cell of the paper's Table 1, at n = 400, 900, 2500.
PAPER_BEST = {
    (signals.m1, 0.5): (21.78, 10.29, 4.56),
    (signals.m1, 0.75): (39.66, 20.04, 8.89),
    (signals.m2, 0.5): (16.73, 8.60, 3.11),
    (signals.m2, 0.75): (34.77, 16.47, 6.76),
}


def table_1(replications):
    rng, test, ratios = np.random.default_rng(0), signals.grid(101), []
    for (signal, noise), bests in PAPER_BEST.items():
        for k, best in zip((20, 30, 50), bests, strict=True):
            x, errors = signals.grid(k), []
            for _ in range(replications):
                y = signal(x) + noise * signals.sigma1(x) * rng.normal(size=len(x))
                errors.append(
                    datasets.rmse(tsss.SphericalSmoother().fit(x, y).predict(test), signal(test))
                    ** 2
                )
            ratios.append(1e3 * np.mean(errors) / best)
        print(f"{signal.__name__}, noise {noise}: {np.round(ratios[-3:], 3)}", flush=True)
    print(
        f"PMSE over the paper's best: geometric mean {np.exp(np.log(ratios).mean()):.3f}, "
        f"worst {max(ratios):.3f}"
    )


def own_signals(replications, n=5000):
    """The search's winner has the least true error over all replications."""
    meshes = [
        make(level) for make in (tsss.Mesh.octahedron, tsss.Mesh.icosahedron) for level in range(5)
    ][:-1]
    rivals = [tsss.SphericalSmoother(m, degree=d) for m, d in product(meshes, (3, 4, 5, 6))]
    print(
        "| Signal | RMSE, no settings | Best regular mesh and degree | Ratio |\n" + "|---" * 4 + "|"
    )
    for case in signals.CASES:
        squares = np.zeros(len(rivals) + 1)
        for seed in range(replications):
            x, y, test, truth = signals.draw(case, n, seed)
            models = [tsss.SphericalSmoother(), *rivals]
            squares += [
                datasets.rmse(model.fit(x, y).predict(test), truth) ** 2 for model in models
            ]
        ours, *others = np.sqrt(squares / replications)
        print(f"| {case} | {ours:.4f} | {min(others):.4f} | {ours / min(others):.2f} |", flush=True)


def real_data(_):
    for name, load in datasets.REAL.items():
        x, y, held_x, held_y = datasets.split(*load())
        start = time.perf_counter()
        model = tsss.SphericalSmoother().fit(x, y)
        seconds = time.perf_counter() - start
        print(
            f"{name}: RMSE {datasets.rmse(model.predict(held_x), held_y):.4f} in {seconds:.1f} s, "
            f"{model.mesh_.n_triangles} triangles, degree {model.degree_}",
            flush=True,
        )


if __name__ == "__main__":
    studies = {"paper": (table_1, 100), "signals": (own_signals, 3), "real": (real_data, 1)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replications", type=int)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "the data show no signal")
    warnings.filterwarnings("ignore", "the best penalty")
    study, replications = studies[arguments.study]
    study(arguments.replications or replications)
