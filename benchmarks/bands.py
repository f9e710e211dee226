"""Measures how often 95% bands hold the signal: pointwise on average / at all points at once."""

import argparse
import warnings

import numpy as np
import signals

import tsss

# signal, points, octahedron level, degree
CASES = [
    (signals.m1, 400, 1, 4),
    (signals.m1, 1000, 1, 5),
    (signals.m1, 2500, 2, 4),
    (signals.m2, 900, 1, 3),
    (signals.m2, 2500, 1, 4),
    (signals.waves, 3000, 2, 4),
    (signals.waves, 3000, 2, 5),
    (signals.waves, 10_000, 2, 5),
]


def coverage(signal, n, level, degree, replications):
    """(pointwise, simultaneous) for the posterior band, then for the bootstrap's."""
    rng = np.random.default_rng(0)
    x, at = signals.uniform(n, rng), signals.uniform(400, rng)
    y = signal(x)[:, None] + 0.5 * rng.normal(size=(n, replications))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the best penalty")
        mesh = tsss.Mesh.octahedron(level)
        model = tsss.SphericalSmoother(mesh, degree=degree, per_column=True).fit(x, y)
    truth = signal(at)[:, None]

    def holds(lower, upper):
        return (lower < truth) & (truth < upper)

    return [
        (holds(*band(at)).mean(), holds(*band(at, simultaneous=True)).all(axis=0).mean())
        for band in (model.confidence_band, model.bootstrap(x, y).band)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    replications = parser.parse_args().replications
    print("| Signal | Points | Triangles | Degree | Posterior | Bootstrap |\n" + "|---" * 6 + "|")
    for signal, n, level, degree in CASES:
        cells = [f"{a:.1%} / {b:.1%}" for a, b in coverage(signal, n, level, degree, replications)]
        print(f"| {signal.__name__} | {n:,} | {8 * 4**level} | {degree} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
