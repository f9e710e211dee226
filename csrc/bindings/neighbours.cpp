// Neighbours, and kriging from them.
#include "common.hpp"

namespace tsss::bindings {

void bind_neighbours(py::module_& m) {
  m.def("earlier_neighbours", [](const Doubles& xyz, const Indices& targets, int count,
                                 const Locator* barriers, int threads) {
    require_unit_vectors(xyz, "points");
    require_shape(targets, {-1}, "targets");
    require_below(targets, xyz.shape(0), "a target is out of range");
    require(xyz.size() > 0 && count > 0 && count <= max_neighbours, "bad number of neighbours");
    Indices found(Shape{targets.size(), count});
    without_gil([&, out = found.mutable_data()] {
      routines::earlier_neighbours(xyz.data(), xyz.shape(0), targets.data(), targets.size(), count,
                                   barriers, out, threads);
    });
    return found;
  });

  m.def("krige", [](const Doubles& xyz, const Doubles& values, const Doubles& variances,
                    const Indices& targets, const Indices& neighbours, const Doubles& nugget,
                    const Doubles& cubics, const Doubles& sill, double start, double step,
                    int threads) {
    const Size n = values.size(), n_targets = targets.size();
    require_shape(xyz, {n, 3}, "points");
    require_shape(variances, {n}, "variances");
    require_shape(neighbours, {n_targets, -1}, "neighbours");
    require_shape(nugget, {n_targets}, "nugget");
    require_shape(cubics, {-1, 4, 4}, "cubics");
    require_shape(sill, {4}, "sill");
    require_below(targets, n, "a target is out of range");
    const Size count = neighbours.shape(1);
    require(count > 0 && count <= max_neighbours && cubics.size() > 0 &&
                routines::all_within(neighbours.data(), neighbours.size(), -1, n),
            "a neighbour is out of range");
    const Neighbourhoods data{xyz.data(),        values.data(), variances.data(), targets.data(),
                              neighbours.data(), nugget.data(), n_targets,        count};
    Doubles results(Shape{2, 6, n_targets});
    without_gil([&, out = results.mutable_data()] {
      kernels().krige(data, {cubics.data(), sill.data(), cubics.shape(0), start, step}, out,
                      threads);
    });
    return results;
  });
}

}  // namespace tsss::bindings
