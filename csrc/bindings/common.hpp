// What the bindings share: array types, shape checks and the kernels in use.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <chrono>
#include <cstring>
#include <thread>

#include "../routines.hpp"

namespace py = pybind11;

namespace tsss::bindings {

using Doubles = py::array_t<double, py::array::c_style>;
using Indices = py::array_t<Index, py::array::c_style>;
using Shape = std::vector<Size>;

const Kernels& kernels();

void bind_mesh(py::module_&);
void bind_domain(py::module_&);
void bind_neighbours(py::module_&);
void bind_splines(py::module_&);
void bind_solver(py::module_&);

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

/// A length of -1 stands for any.
inline void require_shape(const py::array& array, const Shape& shape, const char* name) {
  bool fits = array.ndim() == Size(shape.size());
  for (Size axis = 0; fits && axis < array.ndim(); ++axis)
    fits = shape[axis] < 0 || array.shape(axis) == shape[axis];
  if (!fits)
    throw std::invalid_argument(std::string(name) + " has the wrong shape " +
                                std::string(py::str(array.attr("shape"))));
}

inline void require_below(const Indices& indices, Size limit, const char* message) {
  require(routines::all_within(indices.data(), indices.size(), 0, limit), message);
}

/// Cells of the locator are found from coordinates without a check, so these need one.
inline void require_unit_vectors(const Doubles& points, const char* name) {
  require_shape(points, {-1, 3}, name);
  if (!routines::all_unit_vectors(points.data(), points.shape(0)))
    throw std::invalid_argument(std::string(name) + " are not all unit vectors");
}

/// Releases the GIL while it lives.
///
/// Before version 3.14, Python ends a daemon thread that asks for the GIL during shutdown by
/// unwinding its stack. That aborts the process from within a destructor, and further up it would
/// free Python's objects without the GIL. So the thread sleeps until the process ends instead.
class ReleasedGil {
 public:
  ReleasedGil() : state_(PyEval_SaveThread()) {}
  ReleasedGil(const ReleasedGil&) = delete;
  ~ReleasedGil() noexcept(false) {
    struct Sleeper {
      bool unwinding = true;
      ~Sleeper() {
        while (unwinding) std::this_thread::sleep_for(std::chrono::hours(1));
      }
    } sleeper;
    PyEval_RestoreThread(state_);
    sleeper.unwinding = false;
  }

 private:
  PyThreadState* state_;
};

/// The one place where the GIL is released.
template <class Call>
auto without_gil(const Call& call) {
  const ReleasedGil released;
  return call();
}

/// An array that takes over a vector's memory.
template <class T>
py::array_t<T> to_array(std::vector<T> values, Size columns = 0) {
  auto* owned = new std::vector<T>(std::move(values));
  const py::capsule owner(owned, [](void* p) { delete static_cast<std::vector<T>*>(p); });
  const Size n = owned->size();
  return py::array_t<T>(columns ? Shape{n / columns, columns} : Shape{n}, owned->data(), owner);
}

/// SciPy's (data, indices, indptr).
inline py::tuple to_tuple(SparseRows rows) {
  return py::make_tuple(to_array(std::move(rows.value)), to_array(std::move(rows.column)),
                        to_array(std::move(rows.start)));
}

/// Not numpy.zeros, which releases the GIL by itself.
inline Doubles zeros(const Shape& shape) {
  Doubles array(shape);
  without_gil(
      [data = array.mutable_data(), n = array.size()] { std::memset(data, 0, n * sizeof *data); });
  return array;
}

inline Table to_table(const py::array& array) {
  const bool single = array.dtype().equal(py::dtype::of<float>());
  require(array.ndim() == 2 && (single || array.dtype().equal(py::dtype::of<double>())),
          "expected two dimensions of native floats");
  return {static_cast<const char*>(array.data()),
          array.shape(0),
          array.shape(1),
          array.strides(0),
          array.strides(1),
          single};
}

/// The array must have passed the checks of tsss._geometry.points.
inline Points to_points(const py::array& array, double radius) {
  const Table table = to_table(array);
  require(table.columns == 2 || table.columns == 3, "points have two or three columns");
  require(radius > 0 && std::isfinite(radius), "the points' radius must be positive");
  return {table, radius};
}

inline Parts to_parts(int degree, int count, int limit) {
  require(degree <= limit && count >= 1 && count <= 3 && count <= degree + 1, "bad degree");
  return {degree, count};
}

}  // namespace tsss::bindings
