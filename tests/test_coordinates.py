import numpy as np
import pytest
from helpers import random_points
from hypothesis import given
from hypothesis import strategies as st

import tsss

pytestmark = pytest.mark.extension


@given(st.floats(-1e4, 1e4), st.floats(-90, 90))
def test_from_lonlat_matches_trigonometry(lon, lat):
    a, b = np.radians(np.fmod(lon, 360)), np.radians(lat)
    expected = [np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)]
    np.testing.assert_allclose(tsss.from_lonlat(lon, lat), expected, rtol=0, atol=1e-15)


def test_right_angles_are_exact():
    x = tsss.from_lonlat([0, 90, 180, -90, 450, 33], [0, 0, 0, 0, 0, -90])
    assert x.tolist() == [[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, -1]]


@pytest.mark.parametrize("radius", [1e-30, 1, 6.371e6])
def test_round_trip_at_any_radius(radius):
    x = random_points(1001)
    scaled = x * radius * np.linspace(0.991, 1.009, len(x))[:, None]
    np.testing.assert_allclose(tsss.from_lonlat(*tsss.to_lonlat(scaled).T), x, rtol=0, atol=2e-15)


def test_spherical_angles_are_radians_from_the_pole():
    x = tsss.from_spherical([0, np.pi / 2, np.pi], np.pi / 2)
    np.testing.assert_allclose(x, [[0, 0, 1], [0, 1, 0], [0, 0, -1]], atol=1e-15)
    with pytest.raises(ValueError, match=r"row 1.*radians"):
        tsss.from_spherical([1, 45], [0, 0])


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([1, 2], r"shape \(n, 2\).*\(2,\)"),
        ([[0, 0], [np.nan, 0]], "NaN.*row 1"),
        ([[1, 0, 0], [0, 1, 0], [0, np.inf, 0]], "infinite.*row 2"),
        (np.ma.masked_equal([[0, 0], [5, 1]], 5), "masked.*row 1"),
        ([[0, 0], [10, 120]], "latitude.*row 1.*swapped"),
        ([[0, 0], [5e5, 4e6]], "row 1.*metres"),
        ([[1, 0, 0], [0, 0, 0]], "zero vector in row 1"),
        ([[1, 0, 0], [0, 1, 0], [0, 0, 2]], "one sphere.*row 2"),
        ([["a", "b"]], "real numbers"),
        ([[1j, 0]], "real numbers"),
        ([[1, 2], [3]], "real numbers"),
    ],
)
def test_bad_points(points, message):
    with pytest.raises(ValueError, match=message):
        tsss.to_lonlat(points)
