"""The time of the fit with no settings: on one and two threads, and beside another build.

Install that build in a folder, with `pip install --no-deps --target FOLDER SOURCE`.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings

import datasets
import gaps
import numpy as np
import signals
from timing import best_of, header, peak_bytes, row

import tsss

CASES = gaps.MAIN | {
    "OISST, a tenth": lambda: datasets.split(*datasets.oisst()),
    "2,000 scattered points": lambda: signals.draw("smooth", 2000, 0),
}
LARGE = {"Relief, 9.3 million points": datasets.relief}
MONTHS = "COADS, 12 masks"
PASSES = {f"The pass, 4 million points, d = {degree}": degree for degree in (3, 5)}


def measure(case, threads):
    """The RMSE, the seconds and the peak bytes. Only the CASES include standard errors."""
    if case in PASSES:
        x = signals.uniform(4_000_000, np.random.default_rng(0))
        model = tsss.SphericalSmoother(
            tsss.Mesh.octahedron(3), degree=PASSES[case], penalty=1, n_threads=threads
        )
        y = signals.m1(x)
        return None, best_of(lambda: model.partial_fit(x, y), 9)[0], 0
    if case == MONTHS:
        import xarray

        path = datasets.path("coads_climatology.cdf")
        field = xarray.load_dataset(path, decode_times=False).AIRT
        return None, best_of(lambda: tsss.smooth_grid(field, n_threads=threads), 3, 3)[0], 0
    x, y, test, truth = (CASES | LARGE)[case]()
    test, truth = (test[:2000], truth[:2000]) if len(y) <= 2000 else (test, truth)

    def run():
        predicted = tsss.SphericalSmoother(n_threads=threads).fit(x, y).predict(test, case in CASES)
        return predicted[0] if case in CASES else predicted

    seconds, predicted = best_of(run, 5, 4)
    return datasets.rmse(predicted, truth), seconds, peak_bytes()


def apart(case, threads, build=None):
    """In a process of its own."""
    paths = os.pathsep.join(filter(None, [build, os.environ.get("PYTHONPATH")]))
    command = [sys.executable, __file__, "--measure", case, str(threads)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths}))


def compare(build, is_large):
    header("Case", "RMSE", "Time", "The other's RMSE", "Time", "Speed-up", "Two threads over one")
    ratios = {}
    for case in [*CASES, MONTHS, *PASSES]:
        (error, one, _), (theirs, other, _) = apart(case, 1), apart(case, 1, build)
        ratios[case] = other / one, one / apart(case, 2)[1]
        errors = [f"{rmse:#.4g}" if rmse else "" for rmse in (error, theirs)]
        row(
            case,
            errors[0],
            f"{one:#.3g} s",
            errors[1],
            f"{other:#.3g} s",
            *(f"{r:.2f}" for r in ratios[case]),
        )
    means = np.exp(np.log([ratios[case] for case in CASES]).mean(axis=0))
    row("Geometric mean of the first eight", "", "", "", "", *(f"{mean:.2f}" for mean in means))
    for case in LARGE if is_large else ():
        header(case + ", two threads", "RMSE", "Time", "Peak memory")
        for name, folder in (("This build", None), ("The other", build)):
            error, seconds, memory = apart(case, 2, folder)
            row(name, f"{error:.1f} m", f"{seconds:.0f} s", f"{memory / 1e9:.1f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", nargs="?", help="the folder of the other build")
    parser.add_argument("--large", action="store_true", help="add the Earth's relief")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if arguments.measure:
        print(json.dumps(measure(arguments.measure[0], int(arguments.measure[1]))))
    else:
        compare(arguments.build, arguments.large)
