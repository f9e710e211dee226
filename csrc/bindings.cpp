// The bindings are compiled as one unit: each would spend most of its time on pybind11 anew.
#include "bindings/domain.cpp"
#include "bindings/mesh.cpp"
#include "bindings/module.cpp"
#include "bindings/neighbours.cpp"
#include "bindings/solver.cpp"
#include "bindings/splines.cpp"
