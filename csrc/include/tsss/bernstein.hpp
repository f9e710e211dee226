// Spherical Bernstein-Bezier polynomials B_ijk = d! / (i! j! k!) b0^i b1^j b2^k.
//
// They are ordered by falling i, then falling j: 200, 110, 101, 020, 011, 002 at degree 2.
#pragma once

#include <type_traits>

#include "vec3.hpp"

namespace tsss {

inline constexpr int max_degree = 8;
/// Products of two splines, such as moments and variances, reach twice the degree.
inline constexpr int max_product_degree = 2 * max_degree;

constexpr int n_terms(int degree) { return (degree + 1) * (degree + 2) / 2; }

/// The position of B_ijk, which does not depend on i.
constexpr int term(int j, int k) { return (j + k) * (j + k + 1) / 2 + k; }

template <int D>
inline constexpr auto multinomials = [] {
  std::array<double, D + 1> factorial{1};
  for (int i = 1; i <= D; ++i) factorial[i] = i * factorial[i - 1];
  std::array<double, n_terms(D)> table{};
  for (int j = 0; j <= D; ++j)
    for (int k = 0; j + k <= D; ++k)
      table[term(j, k)] = factorial[D] / (factorial[D - j - k] * factorial[j] * factorial[k]);
  return table;
}();

/// Calls body(std::integral_constant<int, degree>), for a degree in [D, Last].
template <int Last, int D = 0, class Body>
void with_degree(int degree, const Body& body) {
  if constexpr (D == Last) {
    body(std::integral_constant<int, D>{});
  } else if (degree == D) {
    body(std::integral_constant<int, D>{});
  } else {
    with_degree<Last, D + 1>(degree, body);
  }
}

/// Calls emit(position, scale * b0^i b1^j b2^k) for i + j + k = D. T is a scalar or a SIMD pack.
template <int D, class T, class Emit>
[[gnu::always_inline]] inline void for_each_monomial(const T* b, T scale, const Emit& emit) {
  T first[D + 1], last[D + 1];
  first[0] = scale;
  last[0] = T{} + 1.0;
#pragma GCC unroll 16
  for (int i = 1; i <= D; ++i) first[i] = first[i - 1] * b[0], last[i] = last[i - 1] * b[2];
#pragma GCC unroll 17
  for (int i = 0; i <= D; ++i) {
    T product = first[i];
#pragma GCC unroll 17
    for (int j = 0; j <= D - i; ++j) {
      emit(term(j, D - i - j), product * last[D - i - j]);
      product *= b[1];
    }
  }
}

/// Writes the n_terms(D) Bernstein values at the barycentric coordinates b.
template <int D, class T>
[[gnu::always_inline]] inline void bernstein(const T* b, T* values) {
  for_each_monomial<D>(b, T{} + 1.0, [&](int a, T m) { values[a] = multinomials<D>[a] * m; });
}

/// The same for a degree up to max_degree.
inline void bernstein(int degree, const double* b, double* values) {
  with_degree<max_degree>(degree, [&](auto d) { bernstein<d()>(b, values); });
}

/// The value of one polynomial piece, from its n_terms(degree) B-coefficients.
inline double evaluate(int degree, const double* coefficients, const double* b) {
  double values[n_terms(max_degree)], sum = 0;
  bernstein(degree, b, values);
  for (int a = 0; a < n_terms(degree); ++a) sum += coefficients[a] * values[a];
  return sum;
}

/// Writes the gradients along the sphere of the Bernstein polynomials, at the unit vector x.
inline void bernstein_gradients(int degree, const Corners& dual, Vec3 x, Vec3* gradients) {
  for (int a = 0; a < n_terms(degree); ++a) gradients[a] = {0, 0, 0};
  if (degree == 0) return;
  double b[3], lower[n_terms(max_degree)];
  Corners slope;
  for (int i = 0; i < 3; ++i) {
    b[i] = dot(dual[i], x);
    slope[i] = degree * (dual[i] - b[i] * x);
  }
  bernstein(degree - 1, b, lower);
  for (int j = 0; j < degree; ++j)
    for (int k = 0; j + k < degree; ++k) {
      const int above[3] = {term(j, k), term(j + 1, k), term(j, k + 1)};
      for (int i = 0; i < 3; ++i)
        gradients[above[i]] = gradients[above[i]] + lower[term(j, k)] * slope[i];
    }
}

}  // namespace tsss
