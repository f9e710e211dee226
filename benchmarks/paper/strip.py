"""The domain of Simulations 2 and 3: the sphere less a strip that holds the jump of m3.

The paper does not give its own domain.
"""

import numpy as np
import signals

import tsss

HALF_WIDTH, WEST, EAST = 6.0, -168.0, 138.0
SEGMENTS = 8


def contains(x):
    lon, lat = tsss.to_lonlat(x).T
    return (np.abs(lat) >= HALF_WIDTH) | ((lon - WEST) % 360 >= EAST - WEST)


def mesh():
    """54 triangles that cover the domain, and meet across the equator only beyond the strip."""
    # An edge is a great circle, which bows towards the pole. Its ends lie inside the strip, so
    # that its middle does too.
    half_step = np.radians(EAST - WEST) / SEGMENTS / 2
    shore = 0.999 * np.degrees(np.arctan(np.tan(np.radians(HALF_WIDTH)) * np.cos(half_step)))
    bridge = (EAST + WEST) / 2 + 180
    north = [(lon, shore) for lon in np.linspace(WEST, EAST, SEGMENTS + 1)]
    north += [(bridge + lon, 48) for lon in np.arange(22.5, 360, 45)] + [(0, 90)]
    whole = tsss.Mesh.from_vertices([*north, *np.multiply(north, [1, -1]), (bridge, 0)])
    centres = whole.vertices[whole.triangles].sum(axis=1)
    return whole.subset(contains(centres / np.linalg.norm(centres, axis=1, keepdims=True)))


def grid(k):
    x = signals.grid(k)
    return x[contains(x)]


def uniform(n, rng):
    x = signals.uniform(2 * n, rng)
    return x[contains(x)][:n]


def m3(x):
    colatitude = np.arccos(np.clip(x[:, 2], -1, 1))
    a = 0.84 + np.sin(colatitude) * np.cos(np.arctan2(x[:, 1], x[:, 0]) + colatitude / 6)
    arms = np.where(x[:, 2] > 0, 1, -1) * (0.08 * np.pi + a)
    return np.where(a >= 0, arms, 0.16 * np.arctan2(x[:, 2], -a))


def sigma2(x):
    a, b, c = x.T
    return 1 - (1.5 * (a + 1) ** 2 + b**2 + c**2) / 30
