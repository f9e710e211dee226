"""Test signals and designs: the paper's, and harder ones."""

import numpy as np

import tsss


def grid(k):
    """The paper's k × k grid in colatitude and longitude, with both ends."""
    angles = np.meshgrid(np.linspace(0, np.pi, k), np.linspace(0, 2 * np.pi, k))
    return tsss.from_spherical(*angles).reshape(-1, 3)


def uniform(n, rng):
    x = rng.normal(size=(n, 3))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def m1(x):
    a, b, c = x.T
    return -2 + (a**2 + np.exp(2 * b**3) + np.exp(2 * c**2) + 10 * a * b * c) / 2


def m2(x):
    a, b, c = x.T
    return 2.5 * (a - 1) * (b - 1) * c**2 - 3


def sigma1(x):
    return 1 - (x**2 @ [1, 1, 1.5]) / 10


def front(x):
    return np.tanh(25 * (x @ [0.36, 0.48, 0.8] - 0.2 + 0.1 * np.sin(4 * x[:, 0])))


def bump(x):
    return 3 * np.exp((x @ [0.6, -0.64, 0.48] - 1) / 0.08**2)


def waves(x, frequency=6.0, decay=1.0):
    """A fixed random field: plane waves whose amplitude falls as frequency ** -decay."""
    rng = np.random.default_rng(7)
    k = frequency ** rng.uniform(0, 1, 60)
    phases = x @ (uniform(60, rng) * k[:, None]).T + rng.uniform(0, 2 * np.pi, 60)
    return np.cos(phases) @ k**-decay * np.sqrt(2 / np.sum(k ** (-2 * decay)))


def clustered(n, rng):
    """Nine tenths of the sites in twelve fixed clusters."""
    centres = uniform(12, np.random.default_rng(3))[rng.integers(12, size=n)]
    x = centres + 0.08 * rng.normal(size=(n, 3))
    x[::10] = uniform(len(x[::10]), rng)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def _even(x):
    return np.full(len(x), 0.3)


# name: (signal, design, standard deviation of the noise)
CASES = {
    "front": (front, uniform, _even),
    "bump": (bump, uniform, _even),
    "constant": (lambda x: np.full(len(x), 5.0), uniform, _even),
    "noise": (lambda x: np.zeros(len(x)), uniform, lambda x: np.ones(len(x))),
    "clusters": (lambda x: waves(x, 20), clustered, _even),
    "uneven noise": (waves, uniform, lambda x: 0.1 + 0.9 * (x[:, 2] > 0.5)),
    "smooth": (waves, uniform, _even),
    "rough": (lambda x: waves(x, 40), uniform, _even),
}


def draw(case, n, seed):
    """Training points and values, and test points from the same design with their signal."""
    signal, design, noise = CASES[case]
    rng = np.random.default_rng(seed)
    x, test = design(n, rng), design(20_000, rng)
    return x, signal(x) + noise(x) * rng.normal(size=n), test, signal(test)
