# Point location and spline evaluation for Cython, without the GIL.
#
# The code is in C++17 headers: compile as C++ with tsss.get_include() on the include path.
# Nothing is linked. All arrays are C-contiguous.

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t

cdef extern from "tsss/spline.hpp" namespace "tsss" nogil:
    cdef cppclass Locator:
        # From Mesh.vertices and Mesh.triangles, which it copies. Threads may share it.
        Locator(const double* vertices, ptrdiff_t n_vertices,
                const int32_t* triangles, ptrdiff_t n_triangles) except +
        # The triangle that holds the direction xyz and its 3 barycentric coordinates, or -1.
        int32_t locate(const double* xyz, double* barycentric) noexcept

    # From Spline.coefficients and Spline.offset (or NULL), of one column. NaN outside the mesh.
    double spline_value(const Locator& locator, int degree, bint homogeneous,
                        const double* coefficients, const double* offset,
                        const double* xyz) noexcept
