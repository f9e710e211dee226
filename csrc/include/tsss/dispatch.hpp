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

/// The sums of a model with the columns u = (1, the others less their origins), of which the first
/// `n_maps`, v, each multiply a spline. With u = 1 alone, this is the layout of `Sums`.
struct TermSums {
  Size n_columns, n_maps;  ///< With the 1.
  const Table* columns;    ///< Without it.
  const double* origin;
  const Index* slots;  ///< (n_columns, n_columns): each pair's place in w u u', or -1 to skip it.
  Size n_pairs, bins;
  double* design;    ///< (bins, design_length): w vv' mm' (lower), w v u' m, w u u', the count.
  double* response;  ///< (bins, response_length, responses): w v y m, w u y, w y y.

  Size products_length(Parts parts) const {
    return n_maps * (n_maps + 1) / 2 * parts.squared().width();
  }
  Size design_length(Parts parts) const {
    return products_length(parts) + n_maps * n_columns * parts.width() + n_pairs + 1;
  }
  Size response_length(Parts parts) const { return n_maps * parts.width() + n_columns + 1; }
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
