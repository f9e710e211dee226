// The hot loops, as a table that is compiled once for each SIMD level.
#pragma once

#include "fronts.hpp"
#include "spline.hpp"
#include "table.hpp"

namespace tsss {

/// What one pass over the data reads.
struct Observations {
  Points points;
  Table values;                ///< A row is missing if its first column is NaN.
  Table weights;               ///< Without data, all are 1.
  const Index* labels;         ///< The fold of each row, or null.
  const double* shift;         ///< Subtracted from each column of responses.
  Size responses;              ///< How many columns there are to sum.
  bool wild;                   ///< Values are (fit, residual), and responses are replicates.
  std::uint64_t seed;          ///< Of the replicates.
  Size first_row, first_draw;  ///< Where these rows and replicates start, in the whole.
};

/// The sums of each bin, which is a fold's triangle. Monomials stand for Bernstein polynomials.
struct Sums {
  Size bins;
  double* design;    ///< (bins, design_length): w mm', w m, w, and the count.
  double* response;  ///< (bins, response_length, responses): w y m, w y, w y y.

  static Size design_length(Parts parts) { return parts.squared().width() + parts.width() + 2; }
  static Size response_length(Parts parts) { return parts.width() + 2; }
};

struct Tally {
  Size missing = 0, outside = 0, infinite = 0;
  void operator+=(const Tally& other) {
    missing += other.missing, outside += other.outside, infinite += other.infinite;
  }
};

struct Kernels {
  const char* name;
  void (*unit_vectors)(const Points&, double* xyz, int threads);
  void (*locate)(const Locator&, const Points&, Index* triangle, double* barycentric, int threads);
  void (*evaluate)(const Locator&, const Points&, Parts, const double* coefficients,
                   const double* offsets, Size columns, double* values, int threads);
  Tally (*accumulate)(const Locator&, const Observations&, Parts, const Sums&, int threads);
  void (*energy_blocks)(const Mesh&, Parts, int order, const CornerMaps&, double* blocks,
                        int threads);
  void (*integrals)(const Mesh&, Parts, const double* coefficients, Size columns, double* integral,
                    double* energy, int threads);
  void (*multiply)(const Blocks&, const double* x, Size n, Size columns, double* y, int threads);
  bool (*factorise)(const Fronts&, const Blocks&, const Rows&, double* factor, int threads);
  void (*solve)(const Fronts&, const double* factor, const double* b, Size columns, bool forward,
                double* x, int threads);
  void (*invert)(const Fronts&, const double* factor, double* blocks, int threads);
};

}  // namespace tsss
