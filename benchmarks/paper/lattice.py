"""Evenly spread points."""

import numpy as np

import tsss


def even_points(n):
    """A Fibonacci lattice."""
    index = np.arange(n)
    longitude = index * np.pi * (3 - 5**0.5) % (2 * np.pi)
    return tsss.from_spherical(np.arccos(1 - (2 * index + 1) / n), longitude)
