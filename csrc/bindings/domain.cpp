// Fitting a mesh to a domain.
#include "common.hpp"

namespace tsss::bindings {
namespace {

/// Returns their number.
Size require_discs(const Doubles& points, const Doubles& radius) {
  require_unit_vectors(points, "points");
  require_shape(radius, {points.shape(0)}, "radius");
  require(routines::all_finite_and_not_negative(radius.data(), radius.size()),
          "a radius is negative or not finite");
  return points.shape(0);
}

}  // namespace

void bind_domain(py::module_& m) {
  m.def("touched", [](const Mesh& mesh, const Doubles& points, const Doubles& radius) {
    const Size n = require_discs(points, radius);
    return to_array(
        without_gil([&] { return routines::touched(mesh, points.data(), radius.data(), n); }));
  });

  py::class_<Water>(m, "Water")
      .def(py::init([](const Doubles& points, const Doubles& radius, const Indices& links) {
        const Size n = require_discs(points, radius);
        require_shape(links, {-1, 2}, "links");
        require_below(links, n, "a link is out of range");
        return without_gil([&] {
          return routines::make_water(points.data(), radius.data(), n, links.data(),
                                      links.shape(0));
        });
      }));

  py::class_<Carver>(m, "Carver")
      .def(py::init([](const Mesh& mesh, const Water& water, const Indices& home,
                       const Doubles& scale, double grain, double fringe, double x, double y,
                       double z, double radius) {
             require_shape(home, {Size(water.nodes.size())}, "home");
             require_shape(scale, {mesh.size()}, "scale");
             require(routines::all_within(home.data(), home.size(), -1, mesh.size()),
                     "a node's triangle is out of range");
             return without_gil([&] {
               return routines::make_carver(mesh, water, home.data(), scale.data(), grain, fringe,
                                            {{x, y, z}, radius});
             });
           }),
           py::keep_alive<1, 3>())
      .def("split_mixed",
           [](Carver& carver) {
             return to_array(without_gil([&] { return routines::split_mixed(carver); }), 3);
           })
      .def("decide",
           [](Carver& carver, const py::array_t<bool, py::array::c_style>& wet) {
             routines::decide(carver, wet.data(), wet.size());
           })
      .def("split_long_fans",
           [](Carver& carver, int threads) {
             require(threads > 0, "there must be a thread");
             return without_gil([&] { return routines::split_long_fans(carver, threads); });
           })
      .def("result", [](Carver& carver) {
        auto [vertices, triangles] = without_gil([&] { return routines::carved(carver); });
        return py::make_tuple(to_array(std::move(vertices), 3), to_array(std::move(triangles), 3));
      });
}

}  // namespace tsss::bindings
