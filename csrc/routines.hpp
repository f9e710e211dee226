// The core's entry points that need no SIMD level, compiled once with full optimisation.
//
// pybind11 is slow to optimise and gains nothing from it, so the bindings are compiled with almost
// none. They must hold no loop over data: each calls a kernel, or one of these.
#pragma once

#include <memory>
#include <optional>

#include "tsss/carver.hpp"
#include "tsss/dispatch.hpp"
#include "tsss/local_basis.hpp"

namespace tsss::routines {

// Checks of what Python passes.
bool all_within(const Index* indices, Size n, Size low, Size limit);
bool all_finite_and_not_negative(const double* values, Size n);
bool all_unit_vectors(const double* xyz, Size n);
bool is_sorted(const Index* indices, Size n);
bool is_rising(const Index* indices, Size n);
Index longest_row(const Rows&);
PointRanges measure_points(const Table&, int threads);

// Points.
void place_keys(const double* xyz, Size n, Vec3 corner, double cell, std::uint64_t* keys);
void earlier_neighbours(const double* xyz, Size n, const Index* targets, Size n_targets, int count,
                        const Locator* barriers, Index* found, int threads);

// Meshes.
Mesh make_mesh(const double* xyz, Size n_vertices, const Index* indices, Size n_triangles);
std::unique_ptr<Locator> make_locator(const Mesh&);
std::optional<std::pair<Index, Index>> find_overlap(const Mesh&);
std::vector<Index> components(const Mesh&);
std::vector<double> areas(const Mesh&);
struct Graded {
  std::vector<double> vertices;
  std::vector<Index> leaves, splits, middles;
};
/// Also moves the `homes` of some points to the new leaves.
Graded refine(const Graded&, const bool* marked, const double* xyz, Size n, Index* homes,
              int threads);

// Domains. Points are (n, 3) arrays.
std::vector<std::uint8_t> touched(const Mesh&, const double* xyz, const double* radius, Size n);
Water make_water(const double* xyz, const double* radius, Size n, const Index* links, Size n_links);
std::unique_ptr<Carver> make_carver(const Mesh&, const Water&, const Index* home,
                                    const double* scale, double grain, double fringe, Ball focus);
std::vector<double> split_mixed(Carver&);
void decide(Carver&, const bool* wet, Size n);
bool split_long_fans(Carver&, int threads);
std::pair<std::vector<double>, std::vector<Index>> carved(Carver&);

// Splines.
void prepare_quadrature();
void bernstein(int degree, const double* barycentric, Size n, double* values);
void gradients(const Locator&, Parts, const double* coefficients, Size columns, const double* xyz,
               Size n, double* out, int threads);
SparseRows smoothness_matrix(const Mesh&, int degree, int smoothness);
LocalBasis local_basis(const Mesh&, int degree, int smoothness);
void gram_blocks(const ProductTable&, const CornerMaps&, const double* moments, Size row_length,
                 Size count, double* blocks, int threads);
void quadratic_forms(const ProductTable&, const CornerMaps&, const double* blocks, Size row_length,
                     Size count, double* monomials, int threads);

// Factors.
/// The triangles in order, and (begin, end, left, right) for each node.
std::pair<std::vector<Index>, std::vector<Index>> dissect(const Mesh&, Index leaf_size,
                                                          int threads);
std::unique_ptr<Fronts> analyse(const Mesh&, const Blocks&, const Rows&, const Index* row_triangles,
                                Index n_unknowns, Index kept, int threads);
double log_determinant(const Fronts&, const double* factor);
SparseRows lower_triangle(const Fronts&, const Blocks&, const Rows&);
void fill_panels(const Fronts&, const Rows& columns, double* factor);

}  // namespace tsss::routines
