"""The time and the error of every kind of fit, over those of another build.

Install that build in a folder, with `pip install --no-deps --target FOLDER SOURCE`. Each build runs
in a process of its own, on one thread. They take turns, so that both meet the same load, and the
least CPU time counts. The error is the RMSE against the true mean at new points.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from functools import lru_cache

import numpy as np
import responses
import signals
from timing import header, row

import tsss

SIZES = 3000, 100_000
# A case is run until the two builds have taken so many seconds together, within these counts.
BUDGET, LEAST_RUNS, MOST_RUNS = 1.5, 2, 15
CHUNKS = 10
COVARIATES, VARYING, OFFSET = {"covariates": [3, 4]}, {"varying": 3}, {"offset": 3}
# The signal is cut off at this bound, over about a quarter of the sphere.
LOWEST = 1.0

KINDS = {
    "plain": {},
    "covariates": COVARIATES,
    "offset": OFFSET,
    "varying": VARYING,
    **{family: {"family": family} for family in responses.FAMILIES[1:]},
    "poisson with covariates": {"family": "poisson"} | COVARIATES,
    "bounds": {"bounds": (LOWEST, None)},
}
GIVEN = {"mesh": 3, "degree": 4, "penalty": 0.1}
ON_A_MESH = {"mesh": 3, "degree": 4}

# name: (what is timed, the model's arguments, with the level of an octahedron for a mesh)
CASES = {
    **{f"given {name}": ("fit", GIVEN | options) for name, options in KINDS.items()},
    **{f"chosen {name}": ("fit", options) for name, options in KINDS.items()},
    "given parts": ("fit", GIVEN | {"solver": "parts"}),
    "given width": ("fit", ON_A_MESH | {"fwhm": 20}),
    "chosen width": ("fit", {"fwhm": 20}),
    "chosen noise width": ("fit", {"noise_fwhm": 3}),
    **{f"chosen by {c}": ("fit", ON_A_MESH | {"criterion": c}) for c in ("cv", "gcv", "reml")},
    "stream plain": ("stream", GIVEN),
    "stream covariates": ("stream", GIVEN | COVARIATES),
    "stream varying": ("stream", GIVEN | VARYING),
    "errors given plain": ("errors", GIVEN),
    "errors given covariates": ("errors", GIVEN | COVARIATES),
    "errors given varying": ("errors", GIVEN | VARYING),
    "errors given poisson": ("errors", GIVEN | {"family": "poisson"}),
    "errors chosen plain": ("errors", {}),
}


def design(options, n, rng):
    """X, with the columns that the options name, and the linear predictor."""
    x, u = signals.uniform(n, rng), rng.normal(size=(n, 2))
    eta = 0.8 * signals.waves(x) + 0.5
    if "covariates" in options:
        return np.column_stack([x, u]), eta + u @ responses.BETA
    if "varying" in options:
        return np.column_stack([x, u[:, 0]]), eta + u[:, 0] * (0.3 + 0.4 * np.sin(3 * x[:, 2]))
    if "offset" in options:
        return np.column_stack([x, u[:, 0]]), eta + u[:, 0]
    return x, np.maximum(eta, LOWEST) if "bounds" in options else eta


def correlated_noise(x, fwhm, rng):
    """Plane waves with the spectrum of white noise that a Gaussian has smoothed."""
    deviation = np.radians(fwhm) / np.sqrt(8 * np.log(2))
    waves = rng.normal(size=(200, 3)) / (np.sqrt(2) * deviation)
    phases = rng.uniform(0, 2 * np.pi, len(waves))
    total = sum(np.cos(x @ wave + phase) for wave, phase in zip(waves, phases, strict=True))
    return total * np.sqrt(2 / len(waves))


@lru_cache(maxsize=1)
def data(case, n):
    """X and y, and new rows with their true mean."""
    options, rng = CASES[case][1], np.random.default_rng(0)
    family = options.get("family", "gaussian")
    (X, eta), (new, truth) = design(options, n, rng), design(options, 5000, rng)
    if "noise_fwhm" in options:
        return X, eta + 0.5 * correlated_noise(X, options["noise_fwhm"], rng), new, truth
    return X, responses.draw(family, eta, rng), new, responses.mean(family, truth)


def measure(case, n):
    """The CPU seconds and the RMSE of one run. For errors, the time is the prediction's alone."""
    (timed, options), (X, y, new, truth) = CASES[case], data(case, n)
    if "mesh" in options:  # A new one, as a mesh keeps what was worked out on it.
        options = options | {"mesh": tsss.Mesh.octahedron(options["mesh"])}
    model, start = tsss.SphericalSmoother(n_threads=1, **options), time.process_time()
    if timed == "stream":
        for chunk in zip(np.array_split(X, CHUNKS), np.array_split(y, CHUNKS), strict=True):
            model.partial_fit(*chunk)
    else:
        model.fit(X, y)
    if timed == "errors":
        start = time.process_time()
        model.predict(X, return_std=True)
    predicted = model.predict(new)
    return time.process_time() - start, float(np.sqrt(np.mean((predicted - truth) ** 2)))


def serve():
    warnings.simplefilter("ignore", UserWarning)
    print(json.dumps(tsss.__file__), flush=True)
    for line in sys.stdin:
        print(json.dumps(measure(*json.loads(line))), flush=True)


def start(build=None):
    paths = os.pathsep.join(filter(None, [build, os.environ.get("PYTHONPATH")]))
    variables = {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, __file__, "--serve"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | variables,
    )


def answer(process):
    if not (line := process.stdout.readline()):
        sys.exit("a build failed, with the error above")
    return json.loads(line)


def in_turns(processes, case, n, least_runs):
    """Each build's least seconds, and its RMSE."""
    runs, spent = [], 0
    while len(runs) < least_runs or (len(runs) < MOST_RUNS and spent < BUDGET):
        runs.append([])
        for process in processes:
            print(json.dumps([case, n]), file=process.stdin, flush=True)
            runs[-1].append(answer(process))
            spent += runs[-1][-1][0]
    return np.min(runs, axis=0)


def compare(build, cases, sizes, least_runs):
    with start() as this, start(build) as other:
        print(f"This build is {answer(this)}, and the other is {answer(other)}.")
        header("Case", "Rows", "Time", "Over the other's", "RMSE", "Over the other's")
        ratios = []
        for n in sizes:
            for case in cases:
                ours, theirs = in_turns((this, other), case, n, least_runs)
                ratios.append(ratio := ours / theirs)
                cells = f"{ours[0]:#.3g} s", f"{ratio[0]:.2f}", f"{ours[1]:#.4g}", f"{ratio[1]:.3f}"
                row(case, f"{n:,}", *cells)
    totals = {"Geometric mean": np.exp(np.log(ratios).mean(axis=0)), "Most": np.max(ratios, axis=0)}
    for name, (seconds, error) in totals.items():
        row(name, "", "", f"{seconds:.2f}", "", f"{error:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", nargs="?", help="the folder of the other build")
    parser.add_argument("--cases", nargs="+", default=[""], help="parts of their names")
    parser.add_argument("--rows", nargs="+", type=int, default=SIZES)
    parser.add_argument("--runs", type=int, default=LEAST_RUNS, help="the least for each case")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve()
    elif not arguments.build or not os.path.isdir(os.path.join(arguments.build, "tsss")):
        parser.error("give the folder in which the other build is installed")
    elif picked := [case for case in CASES if any(part in case for part in arguments.cases)]:
        compare(arguments.build, picked, arguments.rows, arguments.runs)
    else:
        parser.error(f"no case has such a name; the cases are {', '.join(CASES)}")
