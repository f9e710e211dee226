"""Prediction into gaps with no settings, beside kriging: errors, coverage and each model's time."""

import argparse
from functools import partial

import datasets as data
import numpy as np
import rivals
from scipy.spatial import KDTree
from timing import best_of, header, row

import tsss

MAIN = {
    "MODIS, clouds": data.modis,
    "Argo, a tenth": lambda: data.split(*data.argo()),
    "Argo, holes": lambda: data.split_holes(*data.argo()),
    "HCP, a tenth": lambda: data.split(*data.hcp()),
    "HCP, holes": lambda: data.split_holes(*data.hcp()),
    "Jason-3, tracks": data.jason,
}
FURTHER = {
    "Air temperature, holes": lambda: data.split_holes(*data.coads("AIRT")),
    "Humidity, wide holes": lambda: data.split_holes(*data.coads("SPEH", 1), 15, 12),
    "SST anomaly, holes": lambda: data.split_holes(*data.thinned(*data.oisst("anom"), 30_000)),
    "SST, wide holes": lambda: data.split_holes(*data.thinned(*data.oisst(), 10_000), 15, 12),
    "Myelin, holes": lambda: data.split_holes(*data.cortex_map(0)),
    "Thickness, wide holes": lambda: data.split_holes(*data.cortex_map(1), 15, 12),
}
CASES = MAIN | FURTHER
# In units of the median distance between a training point and its nearest neighbour.
DISTANCES = (0, 2, 4, 8, 16, np.inf)
LEAST_POINTS = 50


def ours(x, y, test, threads):
    model = tsss.SphericalSmoother(n_threads=threads).fit(x, y)
    return model.predict(test, return_std=True, include_noise=True)


def scored(run, truth):
    """RMSE, CRPS, whether each value lies in its 95% interval, and the seconds."""
    seconds, (predicted, deviation) = best_of(run, 1)
    covered = np.abs(predicted - truth) < 1.96 * deviation
    return data.rmse(predicted, truth), data.crps(predicted, deviation, truth), covered, seconds


def cells(rmse, crps, covered, seconds):
    return f"{rmse:#.4g} / {crps:#.3g}", f"{covered.mean():.1%}", f"{seconds:.1f} s"


def by_distance(x, test, covered):
    at, to = (tsss.from_lonlat(*tsss.to_lonlat(points).T) for points in (x, test))
    tree = KDTree(at)
    ring = np.digitize(tree.query(to)[0] / np.median(tree.query(at, 2)[0][:, 1]), DISTANCES[1:])
    groups = [covered[ring == k] for k in range(len(DISTANCES) - 1)]
    return [f"{group.mean():.0%}" if len(group) >= LEAST_POINTS else "" for group in groups]


def compare(names, threads, with_peer):
    columns = ("RMSE / CRPS", "Covered", "Time")
    header(
        "Case", *(f"{who}: {c}" for who in ("tsss", "GPBoost")[: 1 + with_peer] for c in columns)
    )
    rings = {}
    for name in names:
        x, y, test, truth = CASES[name]()
        scores, peer = scored(partial(ours, x, y, test, threads), truth), ()
        if with_peer:
            runs = [partial(rivals.vecchia, x, y, test, s, threads, True) for s in (0.5, 1.5)]
            peer = cells(*min((scored(run, truth) for run in runs), key=lambda found: found[0]))
        row(name, *cells(*scores), *peer)
        rings[name] = by_distance(x, test, scores[2])
    header("Covered, by distance", "Under 2", "2 to 4", "4 to 8", "8 to 16", "Over 16")
    for name, shares in rings.items():
        row(name, *shares)


def picture(path):
    """MODIS: the data, the fill, the values that were held out, and the standard error."""
    from matplotlib import pyplot

    x, y, test, truth = data.modis()
    both = np.vstack([x, test])
    fit, error = tsss.SphericalSmoother().fit(x, y).predict(both, return_std=True)
    heat = {"cmap": "inferno", "vmin": 32, "vmax": 54}
    panels = {
        "Seen between the clouds (°C)": (x, y, heat),
        "Filled, with no settings": (both, fit, heat),
        "What was under the clouds": (both, np.append(y, truth), heat),
        "Standard error (°C)": (both, error, {"cmap": "viridis"}),
    }
    figure, axes = pyplot.subplots(2, 2, figsize=(10, 5.8), layout="constrained")
    for ax, (title, (points, values, style)) in zip(axes.flat, panels.items(), strict=True):
        dots = ax.scatter(*points.T, c=values, s=0.7, marker="s", linewidths=0, **style)
        ax.set(title=title, xticks=[], yticks=[], xmargin=0, ymargin=0)
        figure.colorbar(dots, ax=ax)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="the starts of their names (default: all)")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--alone", action="store_true", help="leave out GPBoost")
    parser.add_argument("--picture", metavar="FILE", help="only draw a filled gap")
    arguments = parser.parse_args()
    if arguments.picture:
        picture(arguments.picture)
    else:
        chosen = [name for name in CASES if name.startswith(tuple(arguments.cases) or "")]
        compare(chosen, arguments.threads, not arguments.alone)
