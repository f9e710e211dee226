// The conditions under which two polynomial pieces join smoothly: the rows of the paper's M.
#pragma once

#include "bernstein.hpp"
#include "mesh.hpp"

namespace tsss {

/// A sparse matrix, compressed by rows, that grows one row at a time.
struct SparseRows {
  std::vector<Index> start{0}, column;
  std::vector<double> value;

  /// Adds to an entry of the open row.
  void add(Index j, double x) {
    for (std::size_t e = start.back(); e < column.size(); ++e)
      if (column[e] == j) {
        value[e] += x;
        return;
      }
    column.push_back(j), value.push_back(x);
  }
  void close_row() { start.push_back(Index(column.size())); }
};

/// The position of the coefficient with exponents (a, b, c) on `corner` and the next two corners.
inline int term_from(Index corner, int a, int b, int c) {
  return corner % 3 == 0 ? term(b, c) : corner % 3 == 1 ? term(a, b) : term(c, a);
}

/// Calls add(coefficient, weight) for each term of one condition across a shared side. The
/// condition is on derivatives of order `order`, at `position` in [0, degree - order] along it.
template <class Add>
void smoothness_condition(const Mesh& mesh, int degree, Index side, int order, int position,
                          const Add& add) {
  const Index twin = mesh.twin[side], m = n_terms(degree);
  const int j = position, k = degree - order - position;
  const Corners dual =
      dual_basis({mesh.at(side), mesh.at(next_corner(side)), mesh.at(previous_corner(side))});
  const Vec3 apex = mesh.at(twin);
  const double b[3] = {dot(dual[0], apex), dot(dual[1], apex), dot(dual[2], apex)};
  double weights[n_terms(max_product_degree)];
  bernstein(order, b, weights);
  for (int p = 0; p <= order; ++p)
    for (int q = 0; p + q <= order; ++q)
      add(side / 3 * m + term_from(side, order - p - q, j + p, k + q), weights[term(p, q)]);
  add(twin / 3 * m + term_from(twin, order, k, j), -1.0);
}

inline SparseRows smoothness_matrix(const Mesh& mesh, int degree, int smoothness) {
  SparseRows rows;
  for (Index side = 0; side < 3 * mesh.size(); ++side) {
    if (mesh.twin[side] < side) continue;
    for (int order = 0; order <= std::min(smoothness, degree); ++order)
      for (int position = 0; position <= degree - order; ++position) {
        smoothness_condition(mesh, degree, side, order, position,
                             [&](Index j, double x) { rows.add(j, x); });
        rows.close_row();
      }
  }
  return rows;
}

}  // namespace tsss
