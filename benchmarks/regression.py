"""Regression beside mgcv's bam on real data, and its cost beside a plain fit.

python benchmarks/regression.py peers [--cases ...] [--alone] | cost | coverage | accuracy
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import responses
import signals
from scipy import special
from timing import best_of, header, row

import tsss

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import r_data

# bam's basis grows through these sizes, until one gains under this share or takes this long.
SIZES, GAIN, PATIENCE = (25, 50, 100, 200, 400, 800, 1600), 0.002, 40
# Tables with fewer sites than this are split so many times.
FEW_SITES, SPLITS = 5000, 8


def _named(table, y):
    return table.rename(columns={y: "y"})


def argo_counts():
    """The profiles in each 2° cell of the sea between 60°S and 60°N."""
    edges = np.arange(0, 361, 2), np.arange(-60, 61, 2)
    lon, lat = datasets.argo()[0].T
    counts = np.histogram2d(lon % 360, lat, edges)[0].ravel()
    lon, lat = (
        centres.ravel() for centres in np.meshgrid(*(e[1:] - 1.0 for e in edges), indexing="ij")
    )
    table = pd.DataFrame({"lon": lon, "lat": lat, "area": np.log(np.cos(np.radians(lat)))})
    return table.assign(y=counts)[tsss.Domain.ocean().contains(table[["lon", "lat"]])]


def sea_ice():
    """Whether ice covers over 15% of a cell of the sea beyond 50°, at 20,000 of them."""
    sea, ice = datasets.oisst_grid(), datasets.oisst_grid("ice")
    table = (ice > 0.15).where(sea.notnull()).rename("y").to_dataframe().dropna().reset_index()
    return table.loc[table.lat.abs() > 50, ["lon", "lat", "y"]].sample(20_000, random_state=0)


# name: (table, our arguments, the radius of the holes in degrees and their number)
CASES = {
    "rainfall": (
        lambda: _named(r_data.read("rainfall"), "mm"),
        {"covariates": ["km"], "family": "gamma"},
        (2, 12),
    ),
    "colorado": (
        lambda: _named(r_data.read("colorado"), "high"),
        {"covariates": ["km", "year"]},
        (0.4, 12),
    ),
    "quakes": (
        lambda: _named(r_data.read("quakes"), "stations"),
        {"covariates": ["magnitude"], "family": "negative_binomial"},
        (0.7, 10),
    ),
    "argo": (argo_counts, {"offset": "area", "family": "negative_binomial"}, (5, 60)),
    "argo, Poisson": (argo_counts, {"offset": "area", "family": "poisson"}, (5, 60)),
    "ice": (sea_ice, {"family": "binomial"}, (2, 50)),
}


def deviance(family, y, mean):
    """The mean one. Both kinds of count are scored by Poisson's."""
    if family == "binomial":
        mean = np.clip(mean, 1e-15, 1 - 1e-15)
        return -2 * np.mean(special.xlogy(y, mean) + special.xlogy(1 - y, 1 - mean))
    if family == "gamma":
        return 2 * np.mean(y / mean - 1 - np.log(y / mean))
    return np.mean((y - mean) ** 2 if family == "gaussian" else 2 * special.kl_div(y, mean))


def split(table, holes, seed):
    """The rows to train on, those held out, and which of those lie in holes.

    The others are a tenth of the sites.
    """
    table = table.sample(frac=1, random_state=seed)
    points, order = table[["lon", "lat"]].to_numpy(float), np.arange(len(table))
    in_holes = np.isin(order, datasets.split_holes(points, order, *holes)[3])
    site = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    held = in_holes | (np.random.default_rng(seed).permutation(site.max() + 1) % 10 == 0)[site]
    return table[~held], table[held], in_holes[held]


def bam(train, test, options, k, m):
    terms = [*options.get("covariates", [])]
    terms += [f"offset({options['offset']})"] if "offset" in options else []
    with tempfile.TemporaryDirectory() as folder:
        train.to_csv(Path(folder) / "train.csv")
        test.to_csv(Path(folder) / "test.csv")
        arguments = " + ".join(["", *terms]) + " ", options.get("family", "gaussian"), k, m
        command = ["Rscript", Path(__file__).with_name("bam.R"), folder, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"bam failed:\n{done.stderr}")
    seconds, *predictions = map(float, done.stdout.split())
    return seconds, np.array(predictions)


def splits(name, most=SPLITS):
    """Small tables are split several times, as a few rows would sway one score."""
    read, _, holes = CASES[name]
    table = read()
    count = most if len(table[["lon", "lat"]].drop_duplicates()) < FEW_SITES else 1
    return [split(table, holes, seed) for seed in range(count)]


def scores(family, parts, means):
    """Over all the rows held out, over the scattered ones, and over those in holes."""
    y, mean = np.concatenate([test.y for _, test, _ in parts]), np.concatenate(means)
    in_holes = np.concatenate([part[2] for part in parts])
    return [deviance(family, y[at], mean[at]) for at in (slice(None), ~in_holes, in_holes)]


def ours(train, test, options):
    model, x = tsss.SphericalSmoother(**options), train.drop(columns="y")
    return best_of(lambda: model.fit(x, train.y), 2, 1)[0], model.predict(test.drop(columns="y"))


def compare(name, alone, most):
    options, parts = CASES[name][1], splits(name, most)

    def report(method, run, *settings):
        seconds, means = zip(*(run(*part[:2], options, *settings) for part in parts), strict=True)
        found, seconds = scores(options.get("family", "gaussian"), parts, means), np.mean(seconds)
        row(
            name,
            f"{len(parts[0][0]):,}",
            method,
            *(f"{deviance:.4g}" for deviance in found),
            f"{seconds:.3g}",
        )
        return found[0], seconds

    report("tsss", ours)
    sites = len(parts[0][0][["lon", "lat"]].drop_duplicates())
    for m in () if alone else (0, 2):
        best = np.inf
        for k in [size for size in SIZES if size < 0.8 * sites]:
            found, seconds = report(f"bam, k = {k}, m = {m}", bam, k, m)
            if not (found < (1 - GAIN) * best and seconds < PATIENCE):
                break
            best = found


def peers(names, alone, most):
    header("Data", "Rows", "Method", "Deviance", "Scattered", "In holes", "Seconds")
    for name in names:
        compare(name, alone, most)


def cost():
    header("Rows", "Settings", "Plain, s", "Five covariates", *responses.FAMILIES[1:], "Bounds")
    given = {"mesh": tsss.Mesh.icosahedron(3), "degree": 4, "penalty": 0.01}
    for n, options in itertools.product((10_000, 100_000, 1_000_000), ({}, given)):
        rng = np.random.default_rng(0)
        x, columns = signals.uniform(n, rng), rng.normal(size=(n, 5))
        eta = signals.waves(x, 20)
        y = responses.draw("gaussian", eta, rng)

        def seconds(x, y, options=options, **terms):
            return best_of(lambda: tsss.SphericalSmoother(**options, **terms).fit(x, y), 5, 3)[0]

        plain, both = seconds(x, y), np.hstack([x, columns])
        times = [seconds(both, y + columns.sum(axis=1), covariates=range(3, 8))]
        for family in responses.FAMILIES[1:]:
            times.append(seconds(x, responses.draw(family, eta, rng), family=family))
        times.append(seconds(x, y - np.minimum(eta, 0), bounds=(0, None)))
        ratios = (f"{taken / plain:.2g}" for taken in times)
        row(f"{n:,}", "given" if options else "none", f"{plain:.2g}", *ratios)


def coverage(repeats):
    header("Family", "Independent covariate", "Smooth covariate", "Band", "Varying coefficient")
    for family in responses.FAMILIES:
        found = np.mean([responses.covered(family, seed) for seed in range(repeats)], axis=0)
        maps = np.mean([responses.trend_covered(family, seed) for seed in range(repeats // 10)])
        row(family, *(f"{share:.1%}" for share in (*found, maps)))


def accuracy():
    """On signals that are cut off at 0 over about half the sphere."""
    header("Signal", "Rows", "Robust with 5% outliers, over clean", "Bounded, over clipped")
    middle = np.median(signals.waves(signals.uniform(10_000, np.random.default_rng(0))))
    shapes = {"ramp": lambda x: x[:, 2], "waves": lambda x: signals.waves(x) - middle}
    for (name, shape), n in itertools.product(shapes.items(), (2000, 20_000)):
        squares = np.zeros(4)
        for rng in map(np.random.default_rng, range(5)):
            x, new = signals.uniform(n, rng), signals.uniform(20_000, rng)
            y = np.maximum(shape(x), 0) + rng.normal(0, 0.2, n)
            wild = y + (rng.random(n) < 0.05) * rng.normal(0, 20, n)
            plain = tsss.SphericalSmoother().fit(x, y).predict(new)
            robust = tsss.SphericalSmoother(family="student").fit(x, wild).predict(new)
            bounded = tsss.SphericalSmoother(bounds=(0, None)).fit(x, y).predict(new)
            found = np.array([robust, plain, bounded, np.maximum(plain, 0)])
            squares += np.mean((found - np.maximum(shape(new), 0)) ** 2, axis=1)
        row(name, f"{n:,}", *(f"{ratio:.3f}" for ratio in np.sqrt(squares[::2] / squares[1::2])))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("peers", "cost", "coverage", "accuracy"))
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--alone", action="store_true", help="without mgcv")
    parser.add_argument("--splits", type=int, default=SPLITS)
    parser.add_argument("--repeats", type=int, default=300)
    args = parser.parse_args()
    warnings.simplefilter("once")
    if args.study == "peers":
        peers(args.cases, args.alone, args.splits)
    elif args.study == "coverage":
        coverage(args.repeats)
    else:
        {"cost": cost, "accuracy": accuracy}[args.study]()


if __name__ == "__main__":
    main()
