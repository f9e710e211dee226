// The energy of each order from 0 to 3: the integral of a spline's squared derivatives.
//
// Only monomials are integrated. For a homogeneous q of degree d, with the gradient G, Hessian H
// and Laplacian D of R^3, and with p = d mod 2, the integrands are
//     order 1:  |Gq|^2 - d^2 q^2,
//     order 2:  |Hq|^2 + 2 ((p - 1)^2 - (d - 1)^2) (order 1) + 2 (p - d) q Dq + k q^2,
// where k = 2 (p - d)^2 - 2 (p - d) d (d - 1) - d^2 (d - 1)^2. Those derivatives are differences of
// coefficients. Order 3 is the sum of order 2 over the derivatives along the three rotations, which
// on a harmonic of degree l multiplies the energy by l (l + 1).
//
// Each lane of a pack holds one triangle.
#pragma once

#include "energy.hpp"
#include "moments.hpp"

namespace tsss::TSSS_LEVEL {

/// A matrix of packs, by rows.
struct Packs {
  Pack* data;
  int stride;
  Pack* operator[](int row) const { return data + row * stride; }
};

/// Calls visit(position, j, k) for the exponents of each monomial.
template <class Visit>
[[gnu::always_inline]] inline void for_each_term(int degree, const Visit& visit) {
  for (int sum = 0, a = 0; sum <= degree; ++sum)
    for (int k = 0; k <= sum; ++k) visit(a++, sum - k, k);
}

/// Until `finish`, matrices are over monomials and not Bernstein polynomials.
class EnergyBuilder {
 public:
  explicit EnergyBuilder(int width) : width_(width) {
    Pack* packs = reinterpret_cast<Pack*>(memory_.reserve(4 * width * width * lanes));
    for (Packs* own : {&block_, &lower_, &half_, &hessian_})
      *own = {packs, width}, packs += width * width;
  }

  /// Writes the blocks of the triangles from `first` on, up to a pack of them.
  void run(const EnergyTerms& terms, Parts parts, const CornerMaps& z, Size first, double* blocks) {
    const int count = int(std::min<Size>(lanes, terms.count - first));
    bool has_third = false;
    for (int lane = 0; lane < lanes; ++lane) {
      const Size t = triangle_[lane] = first + std::min(lane, count - 1);
      std::memcpy(&corners_[lane], terms.corners + 9 * t, sizeof(Corners));
      duals_[lane] = dual_basis(corners_[lane]);
      for (int r = 0; r < 3; ++r)
        for (int s = 0; s < 3; ++s) metric_[r][s][lane] = dot(duals_[lane][r], duals_[lane][s]);
      for (int order = 0; order < 4; ++order) weight_[order][lane] = terms.weights[4 * t + order];
      has_third |= terms.weights[4 * t + 3] != 0;
    }
    if (parts.count > 1) std::fill_n(block_.data, width_ * width_, Pack{});
    for (int d = parts.degree, at = 0; d > parts.degree - parts.count; at += n_terms(d--)) {
      integrate(d, count);
      write_part(d, has_third, {block_[at] + at, width_});
    }
    transform(z);
    for (int lane = 0; lane < count; ++lane) {
      double* block = blocks + (first + lane) * width_ * width_;
      for (int a = 0; a < width_; ++a)
        for (int b = 0; b <= a; ++b)
          block[a * width_ + b] = block[b * width_ + a] = block_[a][b][lane];
    }
  }

 private:
  // moments_[i] are the integrals of the monomials of degree 2 (d - i).
  void integrate(int d, int count) {
    const int sets = std::min(d, 2) + 1;
    for (int lane = 0; lane < lanes; ++lane) {
      if (lane < count) {
        for (int i = 0; i < sets; ++i) std::fill_n(sums_[i], n_terms(2 * (d - i)), 0.0);
        for_each_cell(corners_[lane], d + 2, [&](const Corners& cell, const Rule& rule) {
          for (Size at = 0, end = rule.u.size(); at < end;) {
            for (points_.packs = 0; at < end && points_.packs < batch_size / lanes; at += lanes) {
              const Nodes nodes(duals_[lane], cell, rule, at);
              std::copy_n(nodes.b, 3, points_.b[points_.packs]);
              store(points_.w + lanes * points_.packs++, nodes.weight);
            }
            for (int i = 0; i < sets; ++i)
              add_monomials(points_, points_.w, Parts{2 * (d - i), 1}, sums_[i]);
          }
        });
      }
      for (int i = 0; i < sets; ++i)
        for (int a = 0; a < n_terms(2 * (d - i)); ++a) moments_[i][a][lane] = sums_[i][a];
    }
  }

  // to = scale * the integrals of products of the monomials of a degree, plus `to` if `keep`.
  static void add_mass(int degree, const Pack* moments, Pack scale, bool keep, Packs to) {
    for_each_term(degree, [&](int a, int j, int k) {
      Pack* row = to[a];
      for_each_term(degree, [&](int b, int l, int n) {
        row[b] = (keep ? row[b] : Pack{}) + scale * moments[term(j + l, k + n)];
      });
    });
  }

  // From a form on degree - 1, the sum of that form over the gradient's components. `from` may
  // be `to`.
  void differentiate(int degree, Packs from, Packs to) {
    const int m = n_terms(degree), below = n_terms(degree - 1);
    const Packs left{half_.data, width_};
    for (int a = 0; a < below; ++a) std::copy_n(from[a], below, left[a]);
    for_each_term(degree, [&](int a, int j, int k) {
      const int exponents[3] = {degree - j - k, j, k};
      const int rows[3] = {exponents[0] ? a : 0, j ? term(j - 1, k) : 0, k ? term(j, k - 1) : 0};
      Pack factor[3][3], mixed[3][n_terms(max_degree)];
      for (int r = 0; r < 3; ++r)
        for (int s = 0; s < 3; ++s) factor[s][r] = double(exponents[r]) * metric_[r][s];
      for (int b = 0; b < below; ++b)
        for (int s = 0; s < 3; ++s)
          mixed[s][b] = factor[s][0] * left[rows[0]][b] + factor[s][1] * left[rows[1]][b] +
                        factor[s][2] * left[rows[2]][b];
      Pack* row = to[a];
      std::fill_n(row, m, Pack{});
      for_each_term(degree - 1, [&](int b, int l, int n) {
        row[b] += double(degree - l - n) * mixed[0][b];
        row[term(l + 1, n)] += double(l + 1) * mixed[1][b];
        row[term(l, n + 1)] += double(n + 1) * mixed[2][b];
      });
    });
  }

  // to += scale * (q Dq), made symmetric.
  void add_laplacian(int d, Pack scale, Packs to) {
    for_each_term(d, [&](int a, int j, int k) {
      Pack* row = half_[a];
      std::fill_n(row, n_terms(d), Pack{});
      for (int r = 0; r < 3; ++r)
        for (int s = r; s < 3; ++s) {
          int c[3] = {d - j - k, j, k};
          const int first = c[r]--, times = first * c[s]-- * (r == s ? 1 : 2);
          if (times == 0) continue;
          const Pack factor = times / 2.0 * scale * metric_[r][s];
          for_each_term(d, [&](int b, int l, int n) {
            row[b] += factor * moments_[1][term(c[1] + l, c[2] + n)];
          });
        }
    });
    add_symmetric(n_terms(d), half_, to);
  }

  static void add_symmetric(int m, Packs from, Packs to) {
    for (int a = 0; a < m; ++a)
      for (int b = 0; b < m; ++b) to[a][b] += from[a][b] + from[b][a];
  }

  // Orders 0 to 2, with these weights.
  void write_orders(int d, Pack mass, Pack gradient, Pack hessian, Packs to) {
    const double p = d % 2;
    if (d < 2) hessian = Pack{};
    gradient += 2 * ((p - 1) * (p - 1) - (d - 1) * (d - 1)) * hessian;
    mass += (2 * (p - d) * (p - d - d * (d - 1)) - d * d * (d - 1) * (d - 1)) * hessian;
    if (d >= 2) add_mass(d - 2, moments_[2], hessian, false, to), differentiate(d - 1, to, to);
    if (d >= 1) add_mass(d - 1, moments_[1], gradient, d >= 2, to), differentiate(d, to, to);
    add_mass(d, moments_[0], mass - double(d * d) * gradient, d >= 1, to);
    if (d >= 2) add_laplacian(d, 2 * (p - d) * hessian, to);
  }

  // to += L' from, where the rotation L moves b_r at the speed sum_s rate[r][s] b_s.
  static void add_rotated(int d, const Pack (&rate)[3][3], Packs from, bool is_last, Packs to) {
    for_each_term(d, [&](int a, int j, int k) {
      const int c[3] = {d - j - k, j, k};
      Pack factor[7] = {};
      const Pack* source[7] = {from[a]};
      for (int r = 0, i = 1; r < 3; ++r) {
        factor[0] += double(c[r]) * rate[r][r];
        for (const int s : {(r + 1) % 3, (r + 2) % 3}) {
          source[i] = from[c[r] ? term(j - (r == 1) + (s == 1), k - (r == 2) + (s == 2)) : a];
          factor[i++] = double(c[r]) * rate[r][s];
        }
      }
      for (int b = 0; b < (is_last ? a + 1 : n_terms(d)); ++b) {
        Pack sum = is_last ? to[a][b] : Pack{};
#pragma GCC unroll 7
        for (int i = 0; i < 7; ++i) sum += factor[i] * source[i][b];
        (is_last ? to[a][b] : to[b][a]) = sum;
      }
    });
  }

  // Only the lower triangle is right until the end.
  void write_part(int d, bool has_third, Packs to) {
    write_orders(d, weight_[0], weight_[1], weight_[2], to);
    if (has_third && d >= 2) {
      write_orders(d, Pack{}, Pack{}, weight_[3], hessian_);
      for (const Vec3 axis : {Vec3{1, 0, 0}, Vec3{0, 1, 0}, Vec3{0, 0, 1}}) {
        Pack rate[3][3];
        for (int lane = 0; lane < lanes; ++lane)
          for (int r = 0; r < 3; ++r)
            for (int s = 0; s < 3; ++s)
              rate[r][s][lane] = dot(duals_[lane][r], cross(axis, corners_[lane][s]));
        add_rotated(d, rate, hessian_, false, lower_);
        add_rotated(d, rate, lower_, true, to);
      }
    }
    double scale[n_terms(max_degree)];
    const double ones[3] = {1, 1, 1};
    bernstein(d, ones, scale);
    for (int a = 0; a < n_terms(d); ++a)
      for (int b = 0; b <= a; ++b) to[b][a] = to[a][b] *= scale[a] * scale[b];
  }

  // As CornerMaps::transform does.
  void transform(const CornerMaps& z) {
    for (Size c = 0; c < z.count; ++c) {
      Pack map[9];
      for (int lane = 0; lane < lanes; ++lane)
        for (int i = 0; i < 9; ++i) map[i][lane] = z.maps[9 * (triangle_[lane] * z.count + c) + i];
      for (const auto& [along, across] : {std::pair{width_, 1}, std::pair{1, width_}}) {
        Pack* line[3];
        for (int i = 0; i < 3; ++i) line[i] = block_.data + z.terms[3 * c + i] * along;
        for (int e = 0; e < width_ * across; e += across) {
          const Pack x[3] = {line[0][e], line[1][e], line[2][e]};
          for (int i = 0; i < 3; ++i)
            line[i][e] = map[i] * x[0] + map[3 + i] * x[1] + map[6 + i] * x[2];
        }
      }
    }
  }

  const int width_;
  Scratch memory_;
  Packs block_, lower_, half_, hessian_;
  Size triangle_[lanes];
  Corners corners_[lanes], duals_[lanes];
  Pack metric_[3][3], weight_[4], moments_[3][n_terms(max_product_degree)];
  double sums_[3][n_terms(max_product_degree)];
  Weighted points_;
};

/// The paper's energy alone, from its own quadrature. A seeded band draws along the eigenvectors of
/// these blocks, which other rounding would turn.
inline void write_hessian(const EnergyTerms& terms, Parts parts, const CornerMaps& z, Size t,
                          double* block) {
  Corners v;
  std::memcpy(&v, terms.corners + 9 * t, sizeof v);
  const Size width = parts.width();
  double* part = block;
  std::fill_n(block, width * width, 0.0);
  for (int degree = parts.degree; degree > std::max(parts.degree - parts.count, 1); --degree) {
    with_degree<max_degree, 2>(degree, [&](auto d) { write_energy<d()>(v, part, width); });
    part += n_terms(degree) * (width + 1);
  }
  z.transform(t, block, width, false);
}

/// Writes each triangle's block of Z'EZ. The parts of a direct sum each have their own energy.
inline void energy_blocks(const EnergyTerms& terms, Parts parts, const CornerMaps& z,
                          double* blocks, int threads) {
  std::vector<std::unique_ptr<EnergyBuilder>> builders(std::max(threads, 1));
  parallel_ranges(terms.count, 16 * lanes, threads, [&](Size begin, Size end, int worker) {
    bool is_hessian = true;
    for (Size i = 4 * begin; i < 4 * end; ++i) is_hessian &= terms.weights[i] == (i % 4 == 2);
    if (is_hessian) {
      for (Size t = begin; t < end; ++t)
        write_hessian(terms, parts, z, t, blocks + t * parts.width() * parts.width());
      return;
    }
    auto& builder = builders[worker];
    if (!builder) builder.reset(new EnergyBuilder(parts.width()));
    for (Size first = begin; first < end; first += lanes)
      builder->run(terms, parts, z, first, blocks);
  });
}

}  // namespace tsss::TSSS_LEVEL
