// The hot loops, as a table that is compiled once for each SIMD level.
#pragma once

#include "fronts.hpp"
#include "neighbours.hpp"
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

/// For a regression, with u = (1, the columns less their shifts). The first `n_maps` of those each
/// multiply a spline. Only the lower triangle of `products` and `squares` is filled.
struct TermSums {
  Size n_columns, n_maps;  ///< With the 1.
  const Table* columns;    ///< Without it.
  const double* shift;
  double* products;  ///< (triangles, n_maps, n_maps, squared width): w u u' mm'
  double* cross;     ///< (triangles, n_maps, n_columns, width): w u u' m
  double* squares;   ///< (triangles, n_columns, n_columns): w u u'
  double* counts;
};

struct Tally {
  Size missing = 0, outside = 0, infinite = 0;
  void operator+=(const Tally& other) {
    missing += other.missing, outside += other.outside, infinite += other.infinite;
  }
};

/// Triangles, and what each order of derivatives weighs in their energy.
struct EnergyTerms {
  Size count;
  const double* corners;  ///< (count, 3, 3)
  const double* weights;  ///< (count, 4)
};

/// Points with values, of which the targets are each predicted from `count` others.
struct Neighbourhoods {
  const double *xyz, *values, *variances;
  const Index* targets;
  const Index* neighbours;  ///< (n_targets, count), with -1 for none. The first is never that.
  const double* nugget;     ///< For each target, the factor on the variances around it.
  Size n_targets, count;
};

/// A sum of four terms, each a cubic on equal intervals of the squared chord's logarithm.
struct Variogram {
  const double* cubics;  ///< (intervals, powers, terms)
  const double* sill;    ///< The terms at an infinite distance.
  Size intervals;
  double start, step;
};

/// A square matrix of `size` rows, and where a child's border lies in its parent's front.
struct Update {
  const double* values;
  Size size;
  const Index* place;  ///< Ascending.
};

struct Kernels {
  const char* name;
  void (*unit_vectors)(const Points&, double* xyz, int threads);
  void (*locate)(const Locator&, const Points&, Index* triangle, double* barycentric, int threads);
  void (*evaluate)(const Locator&, const Points&, Parts, const double* coefficients,
                   const double* offsets, Size columns, double* values, int threads);
  Tally (*accumulate)(const Locator&, const Observations&, Parts, const Sums&, int threads);
  Tally (*accumulate_terms)(const Locator&, const Observations&, Parts, const TermSums&,
                            int threads);
  void (*krige)(const Neighbourhoods&, const Variogram&, double* results, int threads);
  void (*energy_blocks)(const EnergyTerms&, Parts, const CornerMaps&, double* blocks, int threads);
  void (*integrals)(const Mesh&, Parts, const double* coefficients, Size columns, double* integral,
                    double* energy, int threads);
  void (*multiply)(const Blocks&, const double* x, Size n, Size columns, double* y, int threads);
  bool (*factorise)(const Fronts&, const Blocks&, const Rows&, double* factor, double* update,
                    int threads);
  void (*solve)(const Fronts&, const double* factor, const double* b, Size columns, bool forward,
                bool backward, double* x, int threads);
  void (*invert)(const Fronts&, const double* factor, const double* kept, double* blocks,
                 int threads);
  bool (*merge_front)(Size n, Size p, const Update (&)[2], double* panel, double* update,
                      int threads);
  void (*substitute)(Size n, Size p, const double* panel, double* x, Size columns, bool forward,
                     int threads);
  void (*invert_front)(Size n, Size p, const double* panel, const Update& above, double* work,
                       double* inverse, int threads);
};

}  // namespace tsss
