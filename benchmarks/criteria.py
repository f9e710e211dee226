"""Compares the criteria for the penalty by their error over that of the best penalty."""

import argparse
import time
import warnings

import numpy as np
import signals

import tsss

CRITERIA = ("cv", "gcv", "reml", "auto")
# points, icosahedron level
SIZES = ((30, 0), (100, 1), (1000, 2), (20_000, 1), (20_000, 3))


def regrets(case, n, mesh, seed, seconds):
    x, y, test, truth = signals.draw(case, n, seed)

    def error(model):
        return np.mean((model.predict(test) - truth) ** 2)

    errors = []
    for criterion in CRITERIA:
        start = time.perf_counter()
        model = tsss.SphericalSmoother(mesh, degree=4, criterion=criterion).fit(x, y)
        seconds[criterion] += time.perf_counter() - start
        errors.append(error(model))
    nearby = model.penalty_ * np.logspace(-1.5, 1, 6)
    others = [error(tsss.SphericalSmoother(mesh, degree=4, penalty=p).fit(x, y)) for p in nearby]
    return np.array(errors) / min(errors + others)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=4)
    seeds = range(parser.parse_args().replications)
    warnings.simplefilter("ignore", UserWarning)
    cases = [case for case in signals.CASES if case not in ("constant", "noise")]
    print("| Points | Triangles | " + " | ".join(CRITERIA) + " |\n" + "|---" * 6 + "|")
    for n, level in SIZES:
        mesh, seconds = tsss.Mesh.icosahedron(level), dict.fromkeys(CRITERIA, 0.0)
        ratios = np.array([regrets(c, n, mesh, s, seconds) for c in cases for s in seeds])
        cells = [
            f"{np.exp(np.log(r).mean()):.3f} ({r.max():.2f}), {1e3 * seconds[c] / len(r):.0f} ms"
            for c, r in zip(CRITERIA, ratios.T, strict=True)
        ]
        print(f"| {n:,} | {mesh.n_triangles:,} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
