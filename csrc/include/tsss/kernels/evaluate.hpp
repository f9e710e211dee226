// Evaluates piecewise polynomials at scattered points.
#pragma once

#include "points.hpp"

namespace tsss::TSSS_LEVEL {

/// Adds one part's values at a batch. `stride` is the number of coefficients in a triangle.
template <int D>
void add_part(const Locator& locator, const Batch& batch, const Index* triangle,
              const double* coefficients, Size stride, Size columns, double* values) {
  for (int i = 0; i < batch.count; ++i) {
    if (triangle[i] < 0) continue;
    const double* own = coefficients + triangle[i] * stride * columns;
    double b[3], basis[n_terms(D)];
    locator.barycentric(triangle[i], batch[i], b);
    if (columns == 1) {
      double sum[2] = {0, 0};
      for_each_monomial<D>(b, 1.0,
                           [&](int a, double m) { sum[a % 2] += multinomials<D>[a] * own[a] * m; });
      values[i] += sum[0] + sum[1];
      continue;
    }
    tsss::bernstein(D, b, basis);
    double* row = values + i * columns;
    Size c = 0;
    for (; c + lanes <= columns; c += lanes) {
      Pack sum = load(row + c);
      for (int a = 0; a < n_terms(D); ++a) sum += basis[a] * load(own + a * columns + c);
      store(row + c, sum);
    }
    for (; c < columns; ++c)
      for (int a = 0; a < n_terms(D); ++a) row[c] += basis[a] * own[a * columns + c];
  }
}

/// Coefficients are (triangles, width, columns) and offsets (triangles, columns). Values are
/// (points, columns), and NaN outside the mesh.
inline void evaluate(const Locator& locator, const Points& points, Parts parts,
                     const double* coefficients, const double* offsets, Size columns,
                     double* values, int threads) {
  for_each_batch(points, 0, points.table.rows, threads, [&](Size first, const Batch& batch, int) {
    Index triangle[batch_size];
    locate_batch(locator, batch, triangle);
    double* out = values + first * columns;
    for (int i = 0; i < batch.count; ++i)
      for (Size c = 0; c < columns; ++c)
        out[i * columns + c] = triangle[i] < 0 ? std::numeric_limits<double>::quiet_NaN()
                                               : offsets[triangle[i] * columns + c];
    const double* part = coefficients;
    for (int degree = parts.degree; degree > parts.degree - parts.count; --degree) {
      with_degree<max_product_degree>(degree, [&](auto d) {
        add_part<d()>(locator, batch, triangle, part, parts.width(), columns, out);
      });
      part += n_terms(degree) * columns;
    }
  });
}

}  // namespace tsss::TSSS_LEVEL
