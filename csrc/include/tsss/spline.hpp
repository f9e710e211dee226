// A spline's value and gradient at one point.
#pragma once

#include <limits>

#include "bernstein.hpp"
#include "locator.hpp"

namespace tsss {

/// The degrees of the polynomials that add up to one piece: d, d - 1, ..., `count` of them.
/// A triangle's coefficients are theirs, one after another.
struct Parts {
  int degree, count;
  Size width() const {
    Size total = 0;
    for (int part = 0; part < count; ++part) total += n_terms(degree - part);
    return total;
  }
  /// The parts of a product of two such pieces.
  Parts squared() const { return {2 * degree, 2 * count - 1}; }
};

/// The value in the direction xyz, or NaN outside the mesh. Coefficients are in the order of
/// Spline.coefficients in Python, and offsets, one per triangle, may be null.
inline double spline_value(const Locator& locator, int degree, bool homogeneous,
                           const double* coefficients, const double* offsets, const double* xyz) {
  double b[3];
  const Size t = locator.locate(xyz, b);
  if (t < 0) return std::numeric_limits<double>::quiet_NaN();
  double value = offsets ? offsets[t] : 0;
  for (int d = degree; d >= degree - !homogeneous; --d) {
    value += evaluate(d, coefficients + t * n_terms(d), b);
    coefficients += locator.triangles.size() * n_terms(d);
  }
  return value;
}

/// Writes the (3, columns) gradient along the sphere at the unit vector xyz, or NaN outside the
/// mesh. Coefficients are (triangles, parts.width(), columns).
inline void spline_gradient(const Locator& locator, Parts parts, const double* coefficients,
                            Size columns, const double* xyz, double* gradient) {
  double b[3];
  const Size t = locator.locate(xyz, b);
  std::fill_n(gradient, 3 * columns, t < 0 ? std::numeric_limits<double>::quiet_NaN() : 0.0);
  if (t < 0) return;
  coefficients += t * parts.width() * columns;
  for (int d = parts.degree; d > parts.degree - parts.count; --d) {
    Vec3 basis[n_terms(max_degree)];
    bernstein_gradients(d, locator.triangles[t].dual(), {xyz[0], xyz[1], xyz[2]}, basis);
    for (int a = 0; a < n_terms(d); ++a, coefficients += columns)
      for (int axis = 0; axis < 3; ++axis)
        for (Size c = 0; c < columns; ++c)
          gradient[axis * columns + c] += basis[a][axis] * coefficients[c];
  }
}

}  // namespace tsss
