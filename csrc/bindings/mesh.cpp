// Points, meshes and point location.
#include "common.hpp"

namespace tsss::bindings {

void bind_mesh(py::module_& m) {
  m.def("measure_points", [](const py::array& array, int threads) {
    const Table table = to_points(array, 1).table;
    const PointRanges r = without_gil([&] { return routines::measure_points(table, threads); });
    return py::make_tuple(r.finite, r.low[0], r.high[0], r.low[1], r.high[1]);
  });

  m.def("unit_vectors", [](const py::array& array, double radius, int threads) {
    const Points points = to_points(array, radius);
    Doubles xyz(Shape{points.table.rows, 3});
    without_gil([&, out = xyz.mutable_data()] { kernels().unit_vectors(points, out, threads); });
    return xyz;
  });

  m.def("place_keys", [](const Doubles& xyz, const Doubles& corner, double cell) {
    require_unit_vectors(xyz, "points");
    require_shape(corner, {3}, "corner");
    const Vec3 low{corner.at(0), corner.at(1), corner.at(2)};
    require(cell > 1e-15 && norm(low) < 10, "the cubes are out of range");
    py::array_t<std::uint64_t> keys(xyz.shape(0));
    without_gil([&, out = keys.mutable_data()] {
      routines::place_keys(xyz.data(), xyz.shape(0), low, cell, out);
    });
    return keys;
  });

  m.def("refine", [](const Doubles& vertices, const Indices& leaves, const Indices& splits,
                     const py::array_t<bool, py::array::c_style>& marked, const Doubles& xyz,
                     const Indices& homes, int threads) {
    require_unit_vectors(vertices, "vertices");
    for (const Indices& triples : {leaves, splits}) {
      require_shape(triples, {-1, 3}, "indices");
      require_below(triples, vertices.shape(0), "a vertex is out of range");
    }
    require_shape(marked, {leaves.shape(0)}, "marked");
    require_shape(xyz, {homes.size(), 3}, "points");
    require_below(homes, leaves.shape(0), "a leaf is out of range");
    const auto copy = [](const auto& a) { return std::vector(a.data(), a.data() + a.size()); };
    routines::Graded own{copy(vertices), copy(leaves), copy(splits), {}};
    std::vector<Index> moved = copy(homes);
    own = without_gil([&] {
      return routines::refine(own, marked.data(), xyz.data(), moved.size(), moved.data(), threads);
    });
    return py::make_tuple(to_array(std::move(own.vertices), 3), to_array(std::move(own.leaves), 3),
                          to_array(std::move(own.splits), 3), to_array(std::move(own.middles), 3),
                          to_array(std::move(moved)));
  });

  py::class_<Mesh>(m, "Mesh")
      .def(py::init([](const Doubles& vertices, const Indices& triangles) {
        require_unit_vectors(vertices, "vertices");
        require_shape(triangles, {-1, 3}, "triangles");
        require(triangles.size() > 0, "a mesh needs a triangle");
        return without_gil([&] {
          return routines::make_mesh(vertices.data(), vertices.shape(0), triangles.data(),
                                     triangles.shape(0));
        });
      }))
      .def("find_overlap",
           [](const Mesh& mesh) {
             return without_gil([&] { return routines::find_overlap(mesh); });
           })
      .def("triangles", [](const Mesh& mesh) { return to_array(mesh.triangles, 3); })
      .def("twins", [](const Mesh& mesh) { return to_array(mesh.twin, 3); })
      .def("components", [](const Mesh& mesh) { return to_array(routines::components(mesh)); })
      .def("areas", [](const Mesh& mesh) { return to_array(routines::areas(mesh)); });

  py::class_<Locator>(m, "Locator")
      .def(py::init([](const Mesh& mesh) {
        return without_gil([&] { return routines::make_locator(mesh); });
      }))
      .def("locate", [](const Locator& locator, const py::array& array, double radius,
                        bool with_coordinates, int threads) {
        const Points points = to_points(array, radius);
        Indices triangle(Shape{points.table.rows});
        Doubles b(Shape{with_coordinates ? points.table.rows : 0, 3});
        without_gil([&, t = triangle.mutable_data(), out = b.mutable_data()] {
          kernels().locate(locator, points, t, with_coordinates ? out : nullptr, threads);
        });
        return py::make_tuple(triangle, b);
      });
}

}  // namespace tsss::bindings
