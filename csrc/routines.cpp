#include "routines.hpp"

#include "tsss/exchange.hpp"
#include "tsss/grading.hpp"
#include "tsss/overlap.hpp"
#include "tsss/places.hpp"
#include "tsss/quadrature.hpp"

namespace tsss::routines {
namespace {

std::vector<Vec3> to_vectors(const double* xyz, Size n) {
  std::vector<Vec3> vectors(n);
  for (Vec3& v : vectors) v = {xyz[0], xyz[1], xyz[2]}, xyz += 3;
  return vectors;
}

template <class To, class From>
std::vector<To> regrouped(const std::vector<From>& from) {
  std::vector<To> to(from.size() * sizeof(From) / sizeof(To));
  if (!to.empty()) std::memcpy(to.data(), from.data(), to.size() * sizeof(To));
  return to;
}

}  // namespace

bool all_within(const Index* indices, Size n, Size low, Size limit) {
  Index least = std::numeric_limits<Index>::max(), most = std::numeric_limits<Index>::min();
  for (Size i = 0; i < n; ++i)
    least = std::min(least, indices[i]), most = std::max(most, indices[i]);
  return n == 0 || (least >= low && most < limit);
}

bool all_finite_and_not_negative(const double* values, Size n) {
  return std::all_of(values, values + n, [](double x) { return x >= 0 && std::isfinite(x); });
}

bool all_unit_vectors(const double* xyz, Size n) {
  constexpr double rounding = 1e-9;  // In the squared norm. Normalising leaves a few 1e-16.
  bool fits = true;
  for (const double* p = xyz; p < xyz + 3 * n; p += 3)
    fits &= std::fabs(p[0] * p[0] + p[1] * p[1] + p[2] * p[2] - 1) < rounding;
  return fits;
}

bool is_sorted(const Index* indices, Size n) { return std::is_sorted(indices, indices + n); }

bool is_rising(const Index* indices, Size n) {
  return std::adjacent_find(indices, indices + n, std::greater_equal<>()) == indices + n;
}

Index longest_row(const Rows& rows) {
  Index most = 0;
  for (Size r = 0; r < rows.count; ++r) most = std::max(most, rows.start[r + 1] - rows.start[r]);
  return most;
}

PointRanges measure_points(const Table& table, int threads) {
  return tsss::measure_points(table, threads);
}

void place_keys(const double* xyz, Size n, Vec3 corner, double cell, std::uint64_t* keys) {
  for (Size i = 0; i < n; ++i, xyz += 3)
    keys[i] = place_key({xyz[0], xyz[1], xyz[2]}, corner, cell);
}

void earlier_neighbours(const double* xyz, Size n, const Index* targets, Size n_targets, int count,
                        const Locator* barriers, Index* found, int threads) {
  const EarlierNeighbours tree(xyz, n, threads);
  const auto at = [xyz](Size i) { return Vec3{xyz[3 * i], xyz[3 * i + 1], xyz[3 * i + 2]}; };
  parallel_ranges(n_targets, 256, threads, [&](Size begin, Size end, int) {
    for (Size t = begin; t < end; ++t) {
      Index* own = found + t * count;
      tree.find(targets[t], count, own);
      if (!barriers) continue;
      double b[3];
      const Index home = barriers->locate(xyz + 3 * Size(targets[t]), b);
      const auto is_hidden = [&](Index other) {
        return other < 0 || !is_in_sight(*barriers, home, at(targets[t]), at(other));
      };
      std::fill(std::remove_if(own, own + count, is_hidden), own + count, -1);
    }
  });
}

Mesh make_mesh(const double* xyz, Size n_vertices, const Index* indices, Size n_triangles) {
  return {xyz, n_vertices, indices, n_triangles};
}

std::unique_ptr<Locator> make_locator(const Mesh& mesh) { return std::make_unique<Locator>(mesh); }

std::optional<std::pair<Index, Index>> find_overlap(const Mesh& mesh) {
  return tsss::find_overlap(mesh);
}

std::vector<Index> components(const Mesh& mesh) { return mesh.components(); }

std::vector<double> areas(const Mesh& mesh) {
  std::vector<double> all(mesh.size());
  for (Index t = 0; t < mesh.size(); ++t) all[t] = area(mesh.corners(t));
  return all;
}

Graded refine(const Graded& old, const bool* marked, const double* xyz, Size n, Index* homes,
              int threads) {
  using Triple = Grading::Triple;
  Grading own(regrouped<Vec3>(old.vertices), regrouped<Triple>(old.leaves),
              regrouped<Triple>(old.splits));
  own.refine(marked);
  parallel_ranges(n, 1 << 13, threads, [&](Size begin, Size end, int) {
    for (Size i = begin; i < end; ++i)
      homes[i] = own.follow(homes[i], {xyz[3 * i], xyz[3 * i + 1], xyz[3 * i + 2]});
  });
  return {regrouped<double>(own.vertices), regrouped<Index>(own.leaves),
          regrouped<Index>(own.splits), regrouped<Index>(own.middles)};
}

std::vector<std::uint8_t> touched(const Mesh& mesh, const double* xyz, const double* radius,
                                  Size n) {
  std::vector<std::uint8_t> flags(mesh.size(), 0);
  for_each_touch(mesh, to_vectors(xyz, n).data(), radius, n, [&](Index t, Index) { flags[t] = 1; });
  return flags;
}

Water make_water(const double* xyz, const double* radius, Size n, const Index* links,
                 Size n_links) {
  return {to_vectors(xyz, n).data(), radius, n, links, n_links};
}

std::unique_ptr<Carver> make_carver(const Mesh& mesh, const Water& water, const Index* home,
                                    const double* scale, double grain, double fringe, Ball focus) {
  return std::make_unique<Carver>(mesh, water, home, scale, grain, fringe, focus);
}

std::vector<double> split_mixed(Carver& carver) { return regrouped<double>(carver.split_mixed()); }

void decide(Carver& carver, const bool* wet, Size n) { carver.decide(wet, n); }

bool split_long_fans(Carver& carver, int threads) { return carver.split_long_fans(threads); }

std::pair<std::vector<double>, std::vector<Index>> carved(Carver& carver) {
  auto [vertices, triangles] = carver.result();
  return {regrouped<double>(vertices), std::move(triangles)};
}

void prepare_quadrature() { rule_of_order(1); }

void bernstein(int degree, const double* barycentric, Size n, double* values) {
  for (Size i = 0; i < n; ++i)
    tsss::bernstein(degree, barycentric + 3 * i, values + i * n_terms(degree));
}

void gradients(const Locator& locator, Parts parts, const double* coefficients, Size columns,
               const double* xyz, Size n, double* out, int threads) {
  parallel_ranges(n, 2048, threads, [&](Size begin, Size end, int) {
    for (Size i = begin; i < end; ++i)
      spline_gradient(locator, parts, coefficients, columns, xyz + 3 * i, out + 3 * i * columns);
  });
}

SparseRows smoothness_matrix(const Mesh& mesh, int degree, int smoothness) {
  return tsss::smoothness_matrix(mesh, degree, smoothness);
}

LocalBasis local_basis(const Mesh& mesh, int degree, int smoothness) {
  return {mesh, degree, smoothness};
}

void gram_blocks(const ProductTable& table, const CornerMaps& z, const double* moments,
                 Size row_length, Size count, double* blocks, int threads) {
  tsss::gram_blocks(table, z, moments, row_length, count, blocks, threads);
}

void quadratic_forms(const ProductTable& table, const CornerMaps& z, const double* blocks,
                     Size row_length, Size count, double* monomials, int threads) {
  tsss::quadratic_forms(table, z, blocks, row_length, count, monomials, threads);
}

std::pair<std::vector<Index>, std::vector<Index>> dissect(const Mesh& mesh, Index leaf_size,
                                                          int threads) {
  Dissection dissection(mesh, leaf_size, threads);
  return {std::move(dissection.order), regrouped<Index>(dissection.nodes)};
}

std::unique_ptr<Fronts> analyse(const Mesh& mesh, const Blocks& blocks, const Rows& rows,
                                const Index* row_triangles, Index n_unknowns, Index kept,
                                int threads) {
  return std::make_unique<Fronts>(mesh, blocks, rows, row_triangles, n_unknowns, kept, threads);
}

double log_determinant(const Fronts& fronts, const double* factor) {
  return fronts.log_determinant(factor);
}

SparseRows lower_triangle(const Fronts& fronts, const Blocks& blocks, const Rows& rows) {
  return tsss::lower_triangle(fronts, blocks, rows);
}

void fill_panels(const Fronts& fronts, const Rows& columns, double* factor) {
  tsss::fill_panels(fronts, columns, factor);
}

}  // namespace tsss::routines
