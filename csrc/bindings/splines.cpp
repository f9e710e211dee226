// Bases, evaluation, quadrature and the pass over the data.
#include "common.hpp"

namespace tsss::bindings {
namespace {

CornerMaps to_corner_maps(const Indices& terms, const Doubles& maps, Size triangles, Size width) {
  require_shape(terms, {-1, 3}, "terms");
  require_shape(maps, {triangles, terms.shape(0), 3, 3}, "maps");
  require_below(terms, width, "a corner's term is out of range");
  return {terms.shape(0), terms.data(), maps.data()};
}

ProductTable to_product_table(const Indices& moment, const Doubles& scale, Size n_moments) {
  require_shape(scale, {-1, -1}, "scale");
  require_shape(moment, {scale.shape(1), scale.shape(0)}, "moment");
  require(scale.shape(0) == scale.shape(1), "the table of products is square");
  require_below(moment, n_moments, "a moment is out of range");
  return {scale.shape(0), moment.data(), scale.data()};
}

void bind_bases(py::module_& m) {
  m.def("bernstein", [](int degree, const Doubles& b) {
    const Size width = to_parts(degree, 1, max_degree).width();
    require_shape(b, {-1, 3}, "barycentric");
    Doubles values(Shape{b.shape(0), width});
    without_gil([&, out = values.mutable_data()] {
      routines::bernstein(degree, b.data(), b.shape(0), out);
    });
    return values;
  });

  m.def("smoothness_matrix", [](const Mesh& mesh, int degree, int smoothness) {
    to_parts(degree, 1, max_degree);
    return to_tuple(
        without_gil([&] { return routines::smoothness_matrix(mesh, degree, smoothness); }));
  });

  m.def("local_basis", [](const Mesh& mesh, int degree, int smoothness) {
    to_parts(degree, 1, max_degree);
    LocalBasis z = without_gil([&] { return routines::local_basis(mesh, degree, smoothness); });
    return py::make_tuple(
        to_array(std::move(z.unknowns), n_terms(degree)), to_array(std::move(z.corner_terms), 3),
        to_array(std::move(z.corner_maps)), to_tuple(std::move(z.basis)),
        to_tuple(std::move(z.constraints)), to_array(std::move(z.row_triangles), 2),
        to_array(std::move(z.null_space), degree % 2 ? 3 : 1));
  });

  m.def("energy_blocks", [](const Doubles& corners, const Doubles& weights, int degree, int count,
                            const Indices& terms, const Doubles& maps, int threads) {
    require_shape(corners, {-1, 3, 3}, "corners");
    const Size n = corners.shape(0);
    require_shape(weights, {n, 4}, "weights");
    require(routines::all_unit_vectors(corners.data(), 3 * n), "a corner is no unit vector");
    const Parts parts = to_parts(degree, count, max_degree);
    const CornerMaps z = to_corner_maps(terms, maps, n, parts.width());
    Doubles blocks(Shape{n, parts.width(), parts.width()});
    without_gil([&, out = blocks.mutable_data()] {
      kernels().energy_blocks({n, corners.data(), weights.data()}, parts, z, out, threads);
    });
    return blocks;
  });

  m.def("gram_blocks", [](const Doubles& moments, const Indices& moment, const Doubles& scale,
                          const Indices& terms, const Doubles& maps, int threads) {
    require_shape(moments, {-1, -1}, "moments");
    const Size count = moments.shape(0), length = moments.shape(1);
    const ProductTable table = to_product_table(moment, scale, length);
    const CornerMaps z = to_corner_maps(terms, maps, count, table.width);
    Doubles blocks(Shape{count, table.width, table.width});
    without_gil([&, out = blocks.mutable_data()] {
      routines::gram_blocks(table, z, moments.data(), length, count, out, threads);
    });
    return blocks;
  });

  m.def("quadratic_forms",
        [](const Doubles& blocks, Size length, const Indices& moment, const Doubles& scale,
           const Indices& terms, const Doubles& maps, int threads) {
          const ProductTable table = to_product_table(moment, scale, length);
          require_shape(blocks, {-1, table.width, table.width}, "blocks");
          const Size count = blocks.shape(0);
          const CornerMaps z = to_corner_maps(terms, maps, count, table.width);
          Doubles monomials = zeros({count, length});
          without_gil([&, out = monomials.mutable_data()] {
            routines::quadratic_forms(table, z, blocks.data(), length, count, out, threads);
          });
          return monomials;
        });
}

void bind_evaluation(py::module_& m) {
  m.def("evaluate",
        [](const Locator& locator, const py::array& array, double radius, int degree, int count,
           const Doubles& coefficients, const Doubles& offsets, int threads) {
          const Points points = to_points(array, radius);
          const Parts parts = to_parts(degree, count, max_product_degree);
          const Size triangles = locator.triangles.size();
          require_shape(coefficients, {triangles, parts.width(), -1}, "coefficients");
          const Size k = coefficients.shape(2);
          require_shape(offsets, {triangles, k}, "offsets");
          Doubles values(Shape{points.table.rows, k});
          without_gil([&, out = values.mutable_data()] {
            kernels().evaluate(locator, points, parts, coefficients.data(), offsets.data(), k, out,
                               threads);
          });
          return values;
        });

  m.def("gradients", [](const Locator& locator, const Doubles& xyz, int degree, int count,
                        const Doubles& coefficients, int threads) {
    const Parts parts = to_parts(degree, count, max_degree);
    require_shape(xyz, {-1, 3}, "points");
    require_shape(coefficients, {Size(locator.triangles.size()), parts.width(), -1},
                  "coefficients");
    const Size k = coefficients.shape(2);
    Doubles result(Shape{xyz.shape(0), 3, k});
    without_gil([&, out = result.mutable_data()] {
      routines::gradients(locator, parts, coefficients.data(), k, xyz.data(), xyz.shape(0), out,
                          threads);
    });
    return result;
  });

  m.def("integrals",
        [](const Mesh& mesh, int degree, int count, const Doubles& coefficients, int threads) {
          const Parts parts = to_parts(degree, count, max_degree);
          require_shape(coefficients, {mesh.size(), parts.width(), -1}, "coefficients");
          const Size k = coefficients.shape(2);
          Doubles integral = zeros({mesh.size(), k}), energy = zeros({mesh.size(), k});
          without_gil([&, first = integral.mutable_data(), second = energy.mutable_data()] {
            kernels().integrals(mesh, parts, coefficients.data(), k, first, second, threads);
          });
          return py::make_tuple(integral, energy);
        });
}

/// Rows to be added to (folds, triangles, length, responses) sums.
Observations to_observations(const py::array& array, double radius, const py::array& values,
                             const std::optional<py::array>& weights,
                             const std::optional<Indices>& labels, const Doubles& shift,
                             const Doubles& response, bool wild) {
  Observations data{};
  data.points = to_points(array, radius);
  data.values = to_table(values);
  data.responses = response.shape(3);
  const Size n = data.points.table.rows;
  require(data.responses > 0, "there is nothing to sum");
  require_shape(values, {n, wild ? 2 : data.responses}, "values");
  require_shape(shift, {data.responses}, "shift");
  data.shift = shift.data();
  data.wild = wild;
  if (weights) {
    require_shape(*weights, {n, 1}, "weights");
    data.weights = to_table(*weights);
  }
  if (labels) {
    require_shape(*labels, {n}, "labels");
    require_below(*labels, response.shape(0), "a fold label is out of range");
    data.labels = labels->data();
  }
  return data;
}

py::tuple accumulate(const Locator& locator, const py::array& array, double radius,
                     const py::array& values, const std::optional<py::array>& weights,
                     const std::optional<Indices>& labels, const Doubles& shift, int degree,
                     int count, Doubles design, Doubles response,
                     const std::optional<std::tuple<std::uint64_t, Size, Size>>& wild,
                     int threads) {
  const Parts parts = to_parts(degree, count, max_degree);
  const Size triangles = locator.triangles.size();
  require(threads > 0, "there is nothing to sum");
  require_shape(design, {-1, triangles, Sums::design_length(parts)}, "design");
  require_shape(response, {design.shape(0), triangles, Sums::response_length(parts), -1},
                "response");
  Observations data =
      to_observations(array, radius, values, weights, labels, shift, response, wild.has_value());
  if (wild) std::tie(data.seed, data.first_row, data.first_draw) = *wild;
  const Sums sums{design.shape(0) * triangles, design.mutable_data(), response.mutable_data()};
  const Tally tally =
      without_gil([&] { return kernels().accumulate(locator, data, parts, sums, threads); });
  return py::make_tuple(tally.missing, tally.outside, tally.infinite);
}

py::tuple accumulate_terms(const Locator& locator, const py::array& array, double radius,
                           const py::array& values, const std::optional<py::array>& weights,
                           const std::optional<Indices>& labels, const Doubles& shift, int degree,
                           int count, Doubles design, Doubles response, const py::list& arrays,
                           const Doubles& origin, const Indices& slots, Size maps, int threads) {
  const Parts parts = to_parts(degree, count, max_degree);
  const Size triangles = locator.triangles.size(), q = arrays.size() + 1;
  require(maps > 0 && maps <= q && threads > 0, "there is nothing to sum");
  require_shape(origin, {q}, "origin");
  require_shape(slots, {q, q}, "slots");
  require_shape(design, {-1, triangles, -1}, "design");
  TermSums sums{q,
                maps,
                nullptr,
                origin.data(),
                slots.data(),
                Size(*std::max_element(slots.data(), slots.data() + q * q)) + 1,
                design.shape(0) * triangles,
                design.mutable_data(),
                response.mutable_data()};
  require(sums.n_pairs > 0, "there is nothing to sum");
  require_shape(design, {-1, triangles, sums.design_length(parts)}, "design");
  require_shape(response, {design.shape(0), triangles, sums.response_length(parts), -1},
                "response");
  const Observations data =
      to_observations(array, radius, values, weights, labels, shift, response, false);
  std::vector<py::array> held;
  std::vector<Table> columns;
  for (const py::handle column : arrays) {
    held.push_back(column.cast<py::array>());
    require_shape(held.back(), {data.points.table.rows, 1}, "a column");
    columns.push_back(to_table(held.back()));
  }
  sums.columns = columns.data();
  const Tally tally =
      without_gil([&] { return kernels().accumulate_terms(locator, data, parts, sums, threads); });
  return py::make_tuple(tally.missing, tally.outside, tally.infinite);
}

}  // namespace

void bind_splines(py::module_& m) {
  m.def("accumulate_terms", accumulate_terms, py::arg("locator"), py::arg("points"),
        py::arg("radius"), py::arg("values"), py::arg("weights"), py::arg("labels"),
        py::arg("shift"), py::arg("degree"), py::arg("count"), py::arg("design").noconvert(),
        py::arg("response").noconvert(), py::arg("columns"), py::arg("origin"), py::arg("slots"),
        py::arg("maps"), py::arg("threads"));
  bind_bases(m);
  bind_evaluation(m);
  m.def("accumulate", accumulate, py::arg("locator"), py::arg("points"), py::arg("radius"),
        py::arg("values"), py::arg("weights"), py::arg("labels"), py::arg("shift"),
        py::arg("degree"), py::arg("count"), py::arg("design").noconvert(),
        py::arg("response").noconvert(), py::arg("wild"), py::arg("threads"));
}

}  // namespace tsss::bindings
