# cython: boundscheck=False, wraparound=False
"""Locates points and evaluates a fitted spline in a loop of its own, without the GIL."""

import numpy as np

from libc.stdint cimport int32_t

from tsss cimport Locator, spline_value


def sample(spline, const double[:, ::1] points):
    """The triangle and the value at each of (n, 3) points, for a spline of one column."""
    if points.shape[1] != 3:
        raise ValueError("points must have shape (n, 3)")
    space = spline.space
    cdef const double[:, ::1] vertices = space.mesh.vertices
    cdef const int32_t[:, ::1] triangles = space.mesh.triangles
    cdef const double[::1] coefficients = spline.coefficients
    cdef const double[::1] offset = spline.offset
    cdef int degree = space.degree
    cdef bint homogeneous = space.homogeneous
    cdef int32_t[::1] found = np.empty(len(points), dtype=np.int32)
    cdef double[::1] values = np.empty(len(points))
    cdef double[3] barycentric
    cdef Py_ssize_t i
    cdef Locator* locator = new Locator(
        &vertices[0, 0], vertices.shape[0], &triangles[0, 0], triangles.shape[0]
    )
    with nogil:
        for i in range(points.shape[0]):
            found[i] = locator.locate(&points[i, 0], barycentric)
            values[i] = spline_value(
                locator[0], degree, homogeneous, &coefficients[0], &offset[0], &points[i, 0]
            )
    del locator
    return np.asarray(found), np.asarray(values)
