// The sparse basis Z of the smoothness that is local, and the conditions C = MZ that remain.
//
// A triangle has as many unknowns as B-coefficients, and neighbours share those on their edge.
// With smoothness >= 1 and degree >= 3, the three coefficients at each corner give way to the
// value and the two slopes at its vertex.
#pragma once

#include "smoothness.hpp"

namespace tsss {

class LocalBasis {
 public:
  LocalBasis(const Mesh& mesh, int degree, int smoothness)
      : degree_(degree), m_(n_terms(degree)), shared_slopes_(smoothness >= 1 && degree >= 3) {
    if (degree == 0) {
      unknowns = mesh.components();
      n_unknowns = 1 + *std::max_element(unknowns.begin(), unknowns.end());
    } else {
      number_unknowns(mesh);
    }
    assemble_basis();
    assemble_constraints(mesh, smoothness);
    express_null_space(mesh);
  }

  Index n_unknowns = 0;
  std::vector<Index> unknowns;       ///< (triangles, n_terms)
  std::vector<Index> corner_terms;   ///< (3, 3) or empty: the coefficients at each corner.
  std::vector<double> corner_maps;   ///< (triangles, 3, 3, 3): those from their unknowns.
  SparseRows basis;                  ///< Z
  SparseRows constraints;            ///< C, with rows of unit length
  std::vector<Index> row_triangles;  ///< (rows of C, 2)
  std::vector<double> null_space;    ///< (n_unknowns, 1 or 3): the constant, or x, y and z.

 private:
  void number_unknowns(const Mesh& mesh) {
    const int d = degree_, per_fan = shared_slopes_ ? 3 : 1, skip = shared_slopes_ ? 2 : 1;
    const std::vector<Index> fan = mesh.fans();
    const Index n_fans = 1 + *std::max_element(fan.begin(), fan.end());
    unknowns.assign(Size(mesh.size()) * m_, -1);
    n_unknowns = per_fan * n_fans;
    for (Index c = 0; c < 3 * mesh.size(); ++c) {
      Index* own = &unknowns[c / 3 * m_];
      for (int i = 0; i < per_fan; ++i) own[near_corner(c, i)] = per_fan * fan[c] + i;
      const Index twin = mesh.twin[c];
      for (int j = skip; j <= d - skip; ++j)
        own[term_from(c, 0, j, d - j)] =
            twin >= 0 && twin < c ? unknowns[twin / 3 * m_ + term_from(twin, 0, d - j, j)]
                                  : n_unknowns++;
    }
    for (Index& unknown : unknowns)
      if (unknown < 0) unknown = n_unknowns++;
    if (shared_slopes_) map_corners(mesh, fan, n_fans);
  }

  // The corner's coefficient (0), and those beside it towards the next (1) and previous (2) corner.
  int near_corner(Index c, int i) const { return term_from(c, degree_ - (i > 0), i == 1, i == 2); }

  // Those three coefficients are g . v at the triangle's corners v, where g is the vertex's
  // gradient over the degree. Slopes are per edge length, so that all unknowns are of one size.
  void map_corners(const Mesh& mesh, const std::vector<Index>& fan, Index n_fans) {
    for (int c = 0; c < 3; ++c)
      for (int i = 0; i < 3; ++i) corner_terms.push_back(near_corner(c, i));
    frames_.assign(n_fans, Corners{});
    corner_maps.resize(Size(27) * mesh.size());
    for (Index c = 0; c < 3 * mesh.size(); ++c) {
      const Corners v = {mesh.at(c), mesh.at(next_corner(c)), mesh.at(previous_corner(c))};
      Corners& frame = frames_[fan[c]];
      if (dot(frame[0], frame[0]) == 0) {
        const Vec3 across = unit(edge_normal(v[0], v[1]));
        const double scale = 1 / longest_chord(v);
        frame = {v[0], scale * cross(across, v[0]), scale * across};
      }
      for (int i = 0; i < 3; ++i)
        for (int j = 0; j < 3; ++j)
          corner_maps[Size(9) * c + 3 * i + j] = (j == 0) + dot(frame[j], v[i] - v[0]);
    }
  }

  void assemble_basis() {
    std::vector<int> place(m_, -1);
    for (std::size_t i = 0; i < corner_terms.size(); ++i)
      if (i % 3) place[corner_terms[i]] = int(i);
    basis.column.reserve(unknowns.size() * 2), basis.value.reserve(unknowns.size() * 2);
    for (Size t = 0; t < Size(unknowns.size()) / m_; ++t)
      for (int a = 0; a < m_; ++a) {
        const Index* own = &unknowns[t * m_];
        if (place[a] < 0) basis.add(own[a], 1);
        for (int j = 0; j < 3 && place[a] >= 0; ++j)
          basis.add(own[corner_terms[place[a] / 3 * 3 + j]],
                    corner_maps[27 * t + 3 * place[a] + j]);
        basis.close_row();
      }
  }

  void assemble_constraints(const Mesh& mesh, int smoothness) {
    const auto add = [&](Index coefficient, double weight) {
      for (Index e = basis.start[coefficient]; e < basis.start[coefficient + 1]; ++e)
        constraints.add(basis.column[e], weight * basis.value[e]);
    };
    for (Index side = 0; side < 3 * mesh.size(); ++side) {
      if (mesh.twin[side] < side) continue;
      for (int order = 1; order <= std::min(smoothness, degree_); ++order) {
        const int settled = shared_slopes_ && order == 1;
        for (int position = settled; position <= degree_ - order - settled; ++position) {
          smoothness_condition(mesh, degree_, side, order, position, add);
          const auto row = constraints.value.begin() + constraints.start.back();
          const auto end = constraints.value.end();
          const double length = std::sqrt(std::inner_product(row, end, row, 0.0));
          std::for_each(row, end, [length](double& x) { x /= length; });
          constraints.close_row();
          row_triangles.insert(row_triangles.end(), {side / 3, mesh.twin[side] / 3});
        }
      }
    }
  }

  // The functions without energy are 1, or x, y and z, times a power of |x|^2 = 1.
  void express_null_space(const Mesh& mesh) {
    const int odd = degree_ % 2, q = odd ? 3 : 1;
    null_space.resize(Size(n_unknowns) * q);
    // Holds the monomial coefficients of x, y and z at once, or of the constant in `x`.
    Vec3 now[n_terms(max_degree)], next[n_terms(max_degree)];
    double multinomial[n_terms(max_product_degree)];
    const double ones[3] = {1, 1, 1};
    bernstein(degree_, ones, multinomial);
    for (Index t = 0; t < mesh.size(); ++t) {
      const Corners v = mesh.corners(t);
      for (int i = 0; i < q; ++i) now[i] = odd ? v[i] : Vec3{1, 0, 0};
      const double square[6] = {1, 2 * dot(v[0], v[1]), 2 * dot(v[0], v[2]),
                                1, 2 * dot(v[1], v[2]), 1};
      for (int d = odd; d < degree_; d += 2) {
        std::fill_n(next, n_terms(d + 2), Vec3{0, 0, 0});
        for (int j = 0; j <= d; ++j)
          for (int k = 0; j + k <= d; ++k)
            for (int a = 0; a <= 2; ++a)
              for (int b = 0; a + b <= 2; ++b) {
                Vec3& sum = next[term(j + a, k + b)];
                sum = sum + square[term(a, b)] * now[term(j, k)];
              }
        std::copy_n(next, n_terms(d + 2), now);
      }
      for (int a = 0; a < m_; ++a)
        for (int i = 0; i < q; ++i)
          null_space[Size(unknowns[t * m_ + a]) * q + i] = now[a][i] / multinomial[a];
    }
    for (std::size_t fan = 0; fan < frames_.size(); ++fan)
      for (int j = 1; j < 3; ++j) {
        const Vec3 slope = frames_[fan][j];
        for (int i = 0; i < q; ++i)
          null_space[(3 * fan + j) * q + i] = odd * slope[i] / (degree_ * dot(slope, slope));
      }
  }

  int degree_, m_;
  bool shared_slopes_;
  std::vector<Corners> frames_;
};

}  // namespace tsss
