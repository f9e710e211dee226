"""Simulated regressions in each family, and their coverage. The tests use them too."""

import numpy as np
import signals
from scipy import special

import tsss

FAMILIES = ("gaussian", "student", "poisson", "negative_binomial", "binomial", "gamma")
BETA, Z = np.array([0.3, -0.5]), 1.959964


def mean(family, eta):
    if family in ("gaussian", "student"):
        return eta
    return special.expit(eta) if family == "binomial" else np.exp(eta)


def draw(family, eta, rng):
    mu, n = mean(family, eta), len(eta)
    return {
        "gaussian": lambda: mu + 0.5 * rng.normal(size=n),
        "student": lambda: mu + 0.4 * rng.standard_t(3, n),
        "poisson": lambda: rng.poisson(mu) * 1.0,
        "negative_binomial": lambda: rng.poisson(mu * rng.gamma(3, 1 / 3, n)) * 1.0,
        "binomial": lambda: 1.0 * (rng.random(n) < mu),
        "gamma": lambda: mu * rng.gamma(3, 1 / 3, n),
    }[family]()


def field(rng, frequency):
    """A new random field at each call."""
    k = frequency ** rng.uniform(0, 1, 60)
    waves, phases = signals.uniform(60, rng) * k[:, None], rng.uniform(0, 2 * np.pi, 60)
    return lambda x: np.cos(x @ waves.T + phases) @ (1 / k) * np.sqrt(2 / np.sum(k**-2.0))


def covered(family, seed, n=2000):
    """Whether the intervals of an independent and a smooth covariate cover, and the band."""
    rng = np.random.default_rng(seed)
    x, surface, smooth = signals.uniform(n + 500, rng), field(rng, 8), field(rng, 12)
    X = np.column_stack([x, rng.normal(size=len(x)), smooth(x)])
    eta = 0.8 * surface(x) + X[:, 3:] @ BETA + 0.5
    model = tsss.SphericalSmoother(covariates=[3, 4], family=family)
    model.fit(X[:n], draw(family, eta[:n], rng))
    (lower, upper), truth = model.confidence_band(X[n:]), mean(family, eta[n:])
    inside = np.mean((lower <= truth) & (truth <= upper))
    return [*(np.abs(model.coef_ - BETA) < Z * model.coef_std_), inside]


def trend_covered(family, seed, n=4000):
    """The share of the sphere where a varying coefficient's interval covers."""
    rng = np.random.default_rng(seed)
    x, surface, trend = signals.uniform(n, rng), field(rng, 10), field(rng, 4)
    years = rng.uniform(1980, 2020, n)
    eta = 0.8 * surface(x) + (years - 2000) * (0.01 + 0.02 * trend(x)) + 0.5
    model = tsss.SphericalSmoother(varying=3, family=family)
    found = model.fit(np.column_stack([x, years]), draw(family, eta, rng)).coef_maps_[3]
    return np.mean(np.abs(found(x) - 0.01 - 0.02 * trend(x)) < Z * found.standard_error(x))
