// The energy: the squared Frobenius norm of the Hessian of the degree-p extension, p = d mod 2.
//
// For a homogeneous q of degree d, in an orthonormal frame (e, f, x) at the unit vector x, that
// Hessian has the tangential block D^2 q + (p - d) q I, the mixed entries (p - 1) Dq, and 0.
#pragma once

#include "../dispatch.hpp"
#include "../quadrature.hpp"
#include "simd.hpp"

namespace tsss::TSSS_LEVEL {

/// Calls visit(cell, rule) for cells that tile the triangle, with rules that integrate the
/// energy of degree-d polynomials to a relative 1e-10.
///
/// On the flat triangle the integrand is a polynomial of degree 2d - 4 plus a series in the
/// squared chord, and each further Gauss point removes one term of that series.
[[gnu::noinline]] inline void for_each_cell(const Corners& v, int degree,
                                            Callback<const Corners&, const Rule&> visit) {
  const double chord = longest_chord(v);
  if (chord > max_cell_chord) {
    int apex = 0;
    const auto opposite = [&](int i) { return norm(v[(i + 1) % 3] - v[(i + 2) % 3]); };
    for (int i = 1; i < 3; ++i)
      if (opposite(i) > opposite(apex)) apex = i;
    const Vec3 a = v[apex], b = v[(apex + 1) % 3], c = v[(apex + 2) % 3], middle = unit(b + c);
    for_each_cell({a, b, middle}, degree, visit);
    for_each_cell({a, middle, c}, degree, visit);
    return;
  }
  const double decay = chord * chord * (degree + 4) / 80;  // A bound on the terms' ratio.
  const int terms = int(std::ceil(std::log(quadrature_remainder) / std::log(decay)));
  visit(v, rule_of_order(std::max(degree, 2) - 2 + terms));
}

struct PackVec {
  Pack x, y, z;
  Pack dot(Vec3 v) const { return x * v.x + y * v.y + z * v.z; }
  Pack length() const { return root(x * x + y * y + z * z); }
  PackVec times(Pack s) const { return {s * x, s * y, s * z}; }
};

/// A pack of a cell's quadrature points on the sphere, with their barycentric coordinates.
struct Nodes {
  PackVec x;
  Pack weight, b[3];

  Nodes(const Corners& dual, const Corners& cell, const Rule& rule, Size at) {
    const Vec3 a = cell[0], du = cell[1] - a, dv = cell[2] - a;
    const Pack u = load(&rule.u[at]), v = load(&rule.v[at]);
    const PackVec step{u * du.x + v * dv.x, u * du.y + v * dv.y, u * du.z + v * dv.z};
    const PackVec flat{a.x + step.x, a.y + step.y, a.z + step.z};
    const Pack shrink = 1 / flat.length();
    x = flat.times(shrink);
    weight = load(&rule.weight[at]) * volume(cell) * shrink * shrink * shrink;
    for (int i = 0; i < 3; ++i) b[i] = (dot(dual[i], a) + step.dot(dual[i])) * shrink;
  }
};

template <int D>
inline constexpr int n_components = D % 2 ? 3 : 5;

/// At a pack of quadrature points, and times the root of the weight: the Hessian's components,
/// whose squares add up to the integrand, and the value times that root again.
template <int D>
struct Sample {
  Pack hessian[n_terms(D)][n_components<D>];
  Pack value[n_terms(D)];

  void take(const Corners& dual, const Corners& cell, const Rule& rule, Size at) {
    const Nodes nodes(dual, cell, rule, at);
    const auto& [x, weight, b] = nodes;
    const Vec3 du = cell[1] - cell[0];
    const Pack along = x.dot(du);
    PackVec e{du.x - along * x.x, du.y - along * x.y, du.z - along * x.z};
    e = e.times(1 / e.length());
    const PackVec f{x.y * e.z - x.z * e.y, x.z * e.x - x.x * e.z, x.x * e.y - x.y * e.x};
    Pack de[3], df[3];
    for (int i = 0; i < 3; ++i) de[i] = e.dot(dual[i]), df[i] = f.dot(dual[i]);
    const Pack scale = root(weight);
    bernstein<D>(b, value);
    for (int i = 0; i < n_terms(D); ++i) {
      for (Pack& component : hessian[i]) component = Pack{};
      hessian[i][0] = hessian[i][1] = double(D % 2 - D) * scale * value[i];
      value[i] *= weight;
    }
    if constexpr (D >= 2) add_derivatives(b, de, df, scale);
  }

 private:
  void add_derivatives(const Pack* b, const Pack* de, const Pack* df, Pack scale) {
    const double root2 = std::sqrt(2.0);  // Each entry off the diagonal counts twice.
    Pack lower[n_terms(D - 2)];
    bernstein<D - 2>(b, lower);
    for (int r = 0; r < 3; ++r)
      for (int s = r; s < 3; ++s) {
        const Pack half = (r == s ? 0.5 : 1.0) * D * scale, second = double(D - 1) * half;
        const Pack factor[5] = {2 * second * de[r] * de[s], 2 * second * df[r] * df[s],
                                root2 * second * (de[r] * df[s] + de[s] * df[r]),
                                root2 * half * (de[r] * b[s] + de[s] * b[r]),
                                root2 * half * (df[r] * b[s] + df[s] * b[r])};
        const int up_j = (r == 1) + (s == 1), up_k = (r == 2) + (s == 2);
        for (int j = 0; j <= D - 2; ++j)
          for (int k = 0; j + k <= D - 2; ++k)
            for (int c = 0; c < n_components<D>; ++c)
              hessian[term(j + up_j, k + up_k)][c] += factor[c] * lower[term(j, k)];
      }
  }
};

/// Writes one triangle's energy matrix into a block whose rows are `stride` apart.
template <int D>
void write_energy(const Corners& v, double* block, Size stride) {
  constexpr int m = n_terms(D), c = n_components<D>;
  const Corners dual = dual_basis(v);
  Sample<D> samples[2];
  Pack sums[m * (m + 1) / 2] = {};
  for_each_cell(v, D, [&](const Corners& cell, const Rule& rule) {
    for (Size at = 0, end = rule.u.size(); at < end; at += 2 * lanes) {
      const bool both = at + lanes < end;
      samples[0].take(dual, cell, rule, at);
      if (both) samples[1].take(dual, cell, rule, at + lanes);
      Pack* sum = sums;
      for (int a = 0; a < m; ++a) {
        Pack own[2][c];
        for (int i = 0; i < c; ++i)
          own[0][i] = samples[0].hessian[a][i], own[1][i] = samples[both].hessian[a][i];
        for (int b = 0; b <= a; ++b, ++sum) {
          Pack s = *sum;
          for (int i = 0; i < c; ++i) s += own[0][i] * samples[0].hessian[b][i];
          for (int i = 0; i < c && both; ++i) s += own[1][i] * samples[1].hessian[b][i];
          *sum = s;
        }
      }
    }
  });
  const Pack* sum = sums;
  for (int a = 0; a < m; ++a)
    for (int b = 0; b <= a; ++b) block[a * stride + b] = block[b * stride + a] = total(*sum++);
}

template <int D>
void add_integrals(const Corners& v, const double* coefficients, Size columns, double* integral,
                   double* energy) {
  const Corners dual = dual_basis(v);
  Sample<D> sample;
  for_each_cell(v, D + 2, [&](const Corners& cell, const Rule& rule) {
    for (Size at = 0; at < Size(rule.u.size()); at += lanes) {
      sample.take(dual, cell, rule, at);
      for (Size column = 0; column < columns; ++column) {
        Pack value{}, hessian[n_components<D>] = {};
        for (int a = 0; a < n_terms(D); ++a) {
          const double c = coefficients[a * columns + column];
          value += c * sample.value[a];
          for (int i = 0; i < n_components<D>; ++i) hessian[i] += c * sample.hessian[a][i];
        }
        integral[column] += total(value);
        for (const Pack& h : hessian) energy[column] += total(h * h);
      }
    }
  });
}

/// Adds a spline's integral and energy on each triangle, both (triangles, columns). Squaring
/// the spline's own Hessian avoids the cancellation in c'Pc on small triangles.
inline void integrals(const Mesh& mesh, Parts parts, const double* coefficients, Size columns,
                      double* integral, double* energy, int threads) {
  parallel_ranges(mesh.size(), 32, threads, [&](Size begin, Size end, int) {
    for (Size t = begin; t < end; ++t) {
      const double* part = coefficients + t * parts.width() * columns;
      for (int degree = parts.degree; degree > parts.degree - parts.count; --degree) {
        with_degree<max_degree>(degree, [&](auto d) {
          add_integrals<d()>(mesh.corners(Index(t)), part, columns, integral + t * columns,
                             energy + t * columns);
        });
        part += n_terms(degree) * columns;
      }
    }
  });
}

}  // namespace tsss::TSSS_LEVEL
