// The energy of each order k from 0 to 3: the integral of a spline's squared k-th derivatives.
//
// Let L_i be the derivative along the rotation about axis i. It maps the polynomials of degree d
// on a triangle to themselves, and the sum of (L_i s)^2 is the squared gradient on the sphere. So
// from the matrix E of one order, the sum of L_i' E L_i is that of the next, with no quadrature.
// Order 1 comes so from the mass, and order 3 from the paper's Hessian energy. On a spherical
// harmonic of degree l, each such step multiplies the energy by l (l + 1).
#pragma once

#include "energy.hpp"

namespace tsss::TSSS_LEVEL {

/// Writes the integrals of the products of one triangle's Bernstein polynomials.
template <int D>
void write_mass(const Corners& v, double* block, Size stride) {
  constexpr int m = n_terms(D);
  const Corners dual = dual_basis(v);
  Pack sums[m * (m + 1) / 2] = {};
  for_each_cell(v, D + 2, [&](const Corners& cell, const Rule& rule) {
    for (Size at = 0; at < Size(rule.u.size()); at += lanes) {
      const Nodes nodes(dual, cell, rule, at);
      Pack value[m], *sum = sums;
      bernstein<D>(nodes.b, value);
      for (int a = 0; a < m; ++a) {
        const Pack weighted = nodes.weight * value[a];
#pragma GCC unroll 1
        for (int b = 0; b <= a; ++b) *sum++ += weighted * value[b];
      }
    }
  });
  const Pack* sum = sums;
  for (int a = 0; a < m; ++a)
    for (int b = 0; b <= a; ++b) block[a * stride + b] = block[b * stride + a] = total(*sum++);
}

/// to += L' from, for matrices of n_terms(degree) rows and columns.
///
/// The rotation moves the barycentric coordinate b_r at the speed sum_s rate[r][s] b_s. So L B_a is
/// the sum of rate[r][s] c_s B_c over r and s, where the exponents c are a with one moved r to s.
[[gnu::noinline]] inline void add_rotated(int degree, const double (&rate)[3][3],
                                          const double* from, double* to) {
  const int m = n_terms(degree);
  for (int j = 0; j <= degree; ++j)
    for (int k = 0; j + k <= degree; ++k)
      for (int r = 0; r < 3; ++r)
        for (int s = 0; s < 3; ++s) {
          int c[3] = {degree - j - k, j, k};
          if (c[r]-- == 0) break;
          const double factor = rate[r][s] * ++c[s], *source = from + term(c[1], c[2]) * m;
          double* target = to + term(j, k) * m;
          for (int e = 0; e < m; ++e) target[e] += factor * source[e];
        }
}

/// Replaces the block of one order by that of the next.
[[gnu::noinline]] inline void raise_order(const Corners& v, int degree, double* block,
                                          Size stride) {
  constexpr int most = n_terms(max_degree) * n_terms(max_degree);
  const int m = n_terms(degree);
  const Corners dual = dual_basis(v);
  double lower[most], half[most], higher[most];
  for (int a = 0; a < m; ++a) std::copy_n(block + a * stride, m, lower + a * m);
  std::fill_n(higher, m * m, 0.0);
  for (const Vec3 axis : {Vec3{1, 0, 0}, Vec3{0, 1, 0}, Vec3{0, 0, 1}}) {
    double rate[3][3];
    for (int r = 0; r < 3; ++r)
      for (int s = 0; s < 3; ++s) rate[r][s] = dot(dual[r], cross(axis, v[s]));
    std::fill_n(half, m * m, 0.0);
    add_rotated(degree, rate, lower, half);
    for (int a = 0; a < m; ++a)
      for (int b = 0; b < a; ++b) std::swap(half[a * m + b], half[b * m + a]);
    add_rotated(degree, rate, half, higher);
  }
  for (int a = 0; a < m; ++a)
    for (int b = 0; b < m; ++b) block[a * stride + b] = (higher[a * m + b] + higher[b * m + a]) / 2;
}

/// Writes each triangle's block of Z'EZ. The parts of a direct sum each have their own energy.
inline void energy_blocks(const Mesh& mesh, Parts parts, int order, const CornerMaps& z,
                          double* blocks, int threads) {
  const Size width = parts.width();
  parallel_ranges(mesh.size(), 32, threads, [&](Size begin, Size end, int) {
    for (Size t = begin; t < end; ++t) {
      const Corners v = mesh.corners(Index(t));
      double *block = blocks + t * width * width, *part = block;
      std::fill_n(block, width * width, 0.0);
      for (int degree = parts.degree; degree > parts.degree - parts.count; --degree) {
        if (order < 2)
          with_degree<max_degree>(degree, [&](auto d) { write_mass<d()>(v, part, width); });
        else if (degree >= 2)
          with_degree<max_degree, 2>(degree, [&](auto d) { write_energy<d()>(v, part, width); });
        if (order % 2) raise_order(v, degree, part, width);
        part += n_terms(degree) * (width + 1);
      }
      z.transform(t, block, width, false);
    }
  });
}

}  // namespace tsss::TSSS_LEVEL
