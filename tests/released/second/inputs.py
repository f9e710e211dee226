"""The inputs of the stored results. They use no random generator, whose stream may change."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import special, stats

import tsss
from tsss import Mesh

from ..inputs import noise, scatter, truth

TINY, COARSE, SPARSE = Mesh.octahedron(), Mesh.octahedron(1), Mesh.icosahedron(1)
# A cap round each pole.
PIECES = SPARSE.subset(np.abs(SPARSE.vertices[SPARSE.triangles].mean(axis=1)[:, 2]) > 0.62)
SHORES = [(-60.3, -30.2, 20.4, 35.1), (41.2, 10.3, 52.5, 19.6), (45.7, -22.4, 49.1, -18.3)]
ISLANDS = tsss.Domain.from_polygons(shapely.MultiPolygon([shapely.box(*box) for box in SHORES]))
FAMILIES = ("student", "poisson", "negative_binomial", "binomial", "gamma")


class Data(NamedTuple):
    """The arguments of `fit`, and the rows at which to predict."""

    X: Any
    y: Any
    weights: Any
    at: Any

    def rows(self, which):
        weights = None if self.weights is None else self.weights[which]
        return Data(self.X[which], self.y[which], weights, self.at)


def table(lonlat, phase=0):
    n = len(lonlat)
    return pd.DataFrame(
        {
            "lon": lonlat[:, 0],
            "lat": lonlat[:, 1],
            "km": 1.5 + noise(n, phase + 3),
            "soil": np.array(["clay", "loam", "sand"])[
                np.digitize(noise(n, phase + 4), [-0.5, 0.7])
            ],
            "year": 0.5 + noise(n, phase + 5),
            "season": noise(n, phase + 6),
            "effort": 0.3 * noise(n, phase + 7),
        }
    )


def in_box(box, n):
    corner, size = np.array(box[:2]), np.subtract(box[2:], box[:2])
    return corner + size * (0.05 + 0.9 * ((np.arange(1, n + 1)[:, None] * [0.754878, 0.56984]) % 1))


# name: (the sites, the points at which to predict)
LAYOUTS = {
    "globe": (scatter(400), scatter(12, 11)),
    "few": (scatter(7), scatter(12, 11)),
    "repeats": (np.repeat(scatter(70), 2 + np.arange(70) % 5, axis=0), scatter(12, 11)),
    "islands": tuple(
        np.vstack([in_box(box, n)[::step] for box, n in zip(SHORES, (200, 12, 2), strict=True)])
        for step in (1, 23)
    ),
}


def signal(lonlat, is_rough):
    """The rough one has cusps. Between them, they lead to both kinds of learned energy."""
    field = truth(lonlat) - 10
    if not is_rough:
        return field
    centres = tsss.from_lonlat(*scatter(25, 5).T)
    distances = np.linalg.norm(tsss.from_lonlat(*lonlat.T)[:, None] - centres, axis=2)
    return 0.5 * field + np.exp(-3 * distances) @ noise(25, 9)


def response(family, eta):
    """With the trials of a binomial. Each is a quantile at a level that is hashed from the row."""
    level = np.clip(0.5 + noise(len(eta)) / 12**0.5, 1e-4, 1 - 1e-4)
    mean, trials = np.exp(1 + 0.6 * eta), 4.0 + np.arange(len(eta)) % 7
    if family == "binomial":
        return stats.binom.ppf(level, trials, special.expit(eta)) / trials, trials
    if family == "poisson":
        return stats.poisson.ppf(level, mean), None
    if family == "negative_binomial":
        return stats.nbinom.ppf(level, 5, 5 / (5 + mean)), None
    if family == "gamma":
        return mean * special.gammaincinv(8, level) / 8, None
    outliers = 4.0 * (np.arange(len(eta)) % 29 == 0) * (family == "student")
    return eta + 0.25 * special.ndtri(level) + outliers, None


def data(
    options, layout="globe", is_rough=True, site_noise=0, weighted=False, columns=False, gaps=False
):
    """For a model with those options: X has the columns that they name, and y their effects."""
    sites, at = LAYOUTS[layout]
    X, names = table(sites), ["lon", "lat"]
    for argument in ("covariates", "varying", "offset"):
        names += np.atleast_1d(options.get(argument, [])).tolist()
    x, _, z = tsss.from_lonlat(*sites.T).T
    effects = {
        "km": -0.4 * X.km,
        "soil": 0.5 * (X.soil == "loam") - 0.3 * (X.soil == "sand"),
        "year": (0.3 + 0.4 * z) * X.year,
        "season": 0.4 * x * X.season,
        "effort": X.effort,
    }
    eta = signal(sites, is_rough) + sum(effects[name].to_numpy() for name in names[2:])
    if layout == "islands" and is_rough:
        eta += np.abs(sites[:, 0] + 20) / 15 + (sites[:, 1] > 5)
    eta += site_noise * noise(len(eta), 8)[np.unique(sites[:, 1], return_inverse=True)[1]]
    y, weights = response(options.get("family"), eta)
    if weighted:
        weights = 1 + 0.4 * noise(len(y), 1)
    if columns:
        y = np.column_stack(
            [y, np.where(x > 0.6, np.nan, y + noise(len(y), 2)), np.where(z > 0.8, np.nan, 9 - y)]
        )
    if gaps:
        y[::17] = np.nan
        X.loc[::23, "km"] = np.nan
    if len(names) == 2:
        return Data(sites, y, weights, at)
    return Data(X[names], y, weights, table(at, 20)[names])
