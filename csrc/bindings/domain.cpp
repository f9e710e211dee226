// Fitting a mesh to a domain.
#include "common.hpp"
#include "tsss/carver.hpp"

namespace tsss::bindings {
namespace {

std::vector<Vec3> to_vectors(const Doubles& points, const Doubles& radius) {
  require_unit_vectors(points, "points");
  require_shape(radius, {points.shape(0)}, "radius");
  require(std::all_of(radius.data(), radius.data() + radius.size(),
                      [](double r) { return r >= 0 && std::isfinite(r); }),
          "a radius is negative or not finite");
  std::vector<Vec3> vectors(points.shape(0));
  const double* p = points.data();
  for (Vec3& v : vectors) v = {p[0], p[1], p[2]}, p += 3;
  return vectors;
}

Doubles from_vectors(const std::vector<Vec3>& vectors) {
  std::vector<double> flat;
  for (const Vec3& v : vectors) flat.insert(flat.end(), {v.x, v.y, v.z});
  return to_array(std::move(flat), 3);
}

}  // namespace

void bind_domain(py::module_& m) {
  m.def("touched", [](const Mesh& mesh, const Doubles& points, const Doubles& radius) {
    const std::vector<Vec3> centres = to_vectors(points, radius);
    std::vector<std::uint8_t> touched(mesh.size(), 0);
    without_gil([&] {
      for_each_touch(mesh, centres.data(), radius.data(), centres.size(),
                     [&](Index t, Index) { touched[t] = 1; });
    });
    return to_array(std::move(touched));
  });

  py::class_<Water>(m, "Water")
      .def(py::init([](const Doubles& points, const Doubles& radius, const Indices& links) {
        const std::vector<Vec3> nodes = to_vectors(points, radius);
        require_shape(links, {-1, 2}, "links");
        require_below(links, nodes.size(), "a link is out of range");
        return without_gil([&] {
          return Water(nodes.data(), radius.data(), nodes.size(), links.data(), links.shape(0));
        });
      }));

  py::class_<Carver>(m, "Carver")
      .def(py::init([](const Mesh& mesh, const Water& water, const Indices& home,
                       const Doubles& scale, double grain, double fringe) {
             require_shape(home, {Size(water.nodes.size())}, "home");
             require_shape(scale, {mesh.size()}, "scale");
             require(std::all_of(home.data(), home.data() + home.size(),
                                 [&](Index t) { return t < mesh.size(); }),
                     "a node's triangle is out of range");
             return without_gil([&] {
               return std::make_unique<Carver>(mesh, water, home.data(), scale.data(), grain,
                                               fringe);
             });
           }),
           py::keep_alive<1, 3>())
      .def("split_mixed",
           [](Carver& carver) {
             return from_vectors(without_gil([&] { return carver.split_mixed(); }));
           })
      .def("decide",
           [](Carver& carver, const py::array_t<bool, py::array::c_style>& wet) {
             carver.decide(wet.data(), wet.size());
           })
      .def("split_long_fans", [](Carver& carver, int threads) {
             require(threads > 0, "there must be a thread");
             return without_gil([&] { return carver.split_long_fans(threads); });
           })
      .def("result", [](Carver& carver) {
        auto [vertices, triangles] = without_gil([&] { return carver.result(); });
        return py::make_tuple(from_vectors(vertices), to_array(std::move(triangles), 3));
      });
}

}  // namespace tsss::bindings
