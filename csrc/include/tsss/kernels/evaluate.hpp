// Evaluates piecewise polynomials at scattered points.
#pragma once

#include "points.hpp"

namespace tsss::TSSS_LEVEL {

/// The Bernstein polynomials of all the parts, at a pack of points. With a point in each lane the
/// loops are cheap, and need not be compiled anew for every degree.
class PackedBasis {
 public:
  static constexpr int max_width = 3 * n_terms(max_product_degree);

  explicit PackedBasis(Parts parts) : parts_(parts) {
    double* to = factors_;
    for (int degree = parts.degree; degree > parts.degree - parts.count; --degree)
      with_degree<max_product_degree>(degree, [&](auto d) {
        to = std::copy(multinomials<d()>.begin(), multinomials<d()>.end(), to);
      });
  }

  /// Writes a pack for each polynomial, in the order of the coefficients.
  void evaluate(const Pack* b, Pack* values) const {
    Pack first[max_product_degree + 1], mixed[max_product_degree + 1];
    first[0] = broadcast(1);
    for (int i = 1; i <= parts_.degree; ++i) first[i] = first[i - 1] * b[0];
    const double* factor = factors_;
    for (int degree = parts_.degree; degree > parts_.degree - parts_.count; --degree) {
      // In round s, mixed[k] is b1^(s - k) b2^k.
      mixed[0] = broadcast(1);
      for (int s = 0; s < degree; ++s) {
        mixed[s + 1] = mixed[s] * b[2];
        for (int k = 0; k <= s; ++k) {
          *values++ = *factor++ * first[degree - s] * mixed[k];
          mixed[k] *= b[1];
        }
      }
      for (int k = 0; k <= degree; ++k) *values++ = *factor++ * mixed[k];
    }
  }

 private:
  Parts parts_;
  double factors_[max_width];
};

/// The sum of basis[a] * coefficients[lane][a * stride], in each lane.
inline Pack combine_lanes(const Pack* basis, Size width, const double* const* coefficients,
                          Size stride) {
  Pack sum{};
  for (Size a = 0; a < width; ++a) {
    Pack own;
#pragma GCC unroll 8
    for (int lane = 0; lane < lanes; ++lane) own[lane] = coefficients[lane][a * stride];
    sum += basis[a] * own;
  }
  return sum;
}

/// Writes offset + the sum of basis[a][lane] * coefficients[a * stride], for some packs of columns.
/// Several sums at once hide each other's latency.
template <int Packs>
void combine_columns(const Pack* basis, int lane, Size width, const double* coefficients,
                     Size stride, const double* offset, double* out) {
  Pack sum[Packs];
  for (int p = 0; p < Packs; ++p) sum[p] = load(offset + p * lanes);
  for (Size a = 0; a < width; ++a, coefficients += stride)
    for (int p = 0; p < Packs; ++p) sum[p] += basis[a][lane] * load(coefficients + p * lanes);
  for (int p = 0; p < Packs; ++p) store(out + p * lanes, sum[p]);
}

/// Coefficients are (triangles, width, columns) and offsets (triangles, columns). Values are
/// (points, columns), and NaN outside the mesh.
inline void evaluate(const Locator& locator, const Points& points, Parts parts,
                     const double* coefficients, const double* offsets, Size columns,
                     double* values, int threads) {
  const PackedBasis polynomials(parts);
  const Size width = parts.width(), packed = columns / lanes * lanes;
  for_each_batch(points, 0, points.table.rows, threads, [&](Size first, const Batch& batch, int) {
    Index triangle[batch_size];
    Four b[batch_size];
    locate_batch(locator, batch, triangle, b);
    // Points outside the mesh, and the padding of the last pack, are evaluated in triangle 0.
    const auto home = [&](int i) { return i < batch.count ? std::max(triangle[i], 0) : 0; };

    for (int i = 0; i < batch.count; i += lanes) {
      const int count = std::min(lanes, batch.count - i);
      Pack own[3], unused;
      transpose(b + i, own[0], own[1], own[2], unused);
      Pack basis[PackedBasis::max_width];
      polynomials.evaluate(own, basis);
      double* const out = values + (first + i) * columns;
      // Whole packs of columns are summed a point at a time, and the rest a column at a time.
      for (int lane = 0; lane < count && packed; ++lane) {
        const Size t = home(i + lane);
        const double *rows = coefficients + t * width * columns, *offset = offsets + t * columns;
        double* const to = out + lane * columns;
        Size c = 0;
        for (; c + 4 * lanes <= packed; c += 4 * lanes)
          combine_columns<4>(basis, lane, width, rows + c, columns, offset + c, to + c);
        for (; c < packed; c += lanes)
          combine_columns<1>(basis, lane, width, rows + c, columns, offset + c, to + c);
      }
      for (Size c = packed; c < columns; ++c) {
        const double* rows[lanes];
        for (int lane = 0; lane < lanes; ++lane)
          rows[lane] = coefficients + home(i + lane) * width * columns + c;
        const Pack sum = combine_lanes(basis, width, rows, columns);
        for (int lane = 0; lane < count; ++lane)
          out[lane * columns + c] = offsets[home(i + lane) * columns + c] + sum[lane];
      }
      for (int lane = 0; lane < count; ++lane)
        if (triangle[i + lane] < 0)
          std::fill_n(out + lane * columns, columns, std::numeric_limits<double>::quiet_NaN());
    }
  });
}

}  // namespace tsss::TSSS_LEVEL
