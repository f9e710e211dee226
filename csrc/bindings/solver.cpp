// Sparse algebra on matrices that are sums of triangles' blocks.
#include "common.hpp"

namespace tsss::bindings {
namespace {

Rows to_rows(const Indices& start, const Indices& column, Size n_columns) {
  require(start.ndim() == 1 && start.size() > 0 && start.at(0) == 0 &&
              routines::is_sorted(start.data(), start.size()) &&
              start.at(start.size() - 1) == column.size(),
          "the sparse matrix is malformed");
  require_below(column, n_columns, "a column is out of range");
  return {start.size() - 1, start.data(), column.data(), nullptr};
}

/// An update has a pack to spare after its (size, size) entries, which may be read.
constexpr Size padding = 8;
Doubles padded_square(Size size) { return zeros({size * size + padding}); }

Update to_update(const Doubles& values, Size size, const Indices& place, Size limit) {
  require_shape(place, {-1}, "place");
  require_below(place, limit, "a place is out of range");
  require(routines::is_rising(place.data(), place.size()), "the places must rise");
  return {values.data(), size, place.data()};
}

// One front at a time, with its panel as a (pivots, size) array.
void bind_fronts(py::module_& m) {
  m.def("dissect", [](const Mesh& mesh, Index leaf_size, int threads) {
    auto found = without_gil([&] { return routines::dissect(mesh, leaf_size, threads); });
    return py::make_tuple(to_array(std::move(found.first)), to_array(std::move(found.second), 4));
  });

  m.def("merge_front",
        [](Size n, Size p, const Doubles& first, const Indices& first_place, const Doubles& second,
           const Indices& second_place, int threads) -> std::optional<std::pair<Doubles, Doubles>> {
          require(p >= 0 && p <= n, "a front has at most as many pivots as rows");
          const auto child = [n](const Doubles& values, const Indices& place) {
            require_shape(values, {place.size() * place.size() + padding}, "update");
            return to_update(values, place.size(), place, n);
          };
          const Update children[2] = {child(first, first_place), child(second, second_place)};
          Doubles panel = zeros({p, n}), update = padded_square(n - p);
          const bool positive =
              without_gil([&, out = panel.mutable_data(), rest = update.mutable_data()] {
                return kernels().merge_front(n, p, children, out, rest, threads);
              });
          return positive ? std::optional(std::pair(panel, update)) : std::nullopt;
        });

  m.def("substitute", [](const Doubles& panel, const Doubles& b, bool forward, int threads) {
    require_shape(b, {-1, -1}, "b");
    require_shape(panel, {-1, b.shape(0)}, "panel");
    require(panel.shape(0) <= panel.shape(1), "a panel is no wider than it is long");
    Doubles x(Shape{b.shape(0), b.shape(1)}, b.data());
    without_gil([&, out = x.mutable_data()] {
      kernels().substitute(b.shape(0), panel.shape(0), panel.data(), out, b.shape(1), forward,
                           threads);
    });
    return x;
  });

  m.def("invert_front",
        [](const Doubles& panel, const Doubles& parent, const Indices& place, int threads) {
          require_shape(panel, {-1, -1}, "panel");
          require_shape(parent, {-1, parent.shape(0)}, "parent");
          const Size p = panel.shape(0), n = panel.shape(1);
          require_shape(panel, {p, p + place.size()}, "panel");
          const Update above = to_update(parent, parent.shape(0), place, parent.shape(0));
          Doubles work(Shape{p, n}), inverse(Shape{n, n});
          without_gil([&, own = work.mutable_data(), out = inverse.mutable_data()] {
            kernels().invert_front(n, p, panel.data(), above, own, out, threads);
          });
          return inverse;
        });
}

/// The pattern of K, checked once, and its analysis.
class Analysis {
 public:
  Analysis(const Mesh& mesh, Indices unknowns, Index n, Indices start, Indices column,
           const Indices& row_triangles, Index kept, int threads)
      : unknowns_(unknowns), start_(start), column_(column), rows_(to_rows(start, column, n)) {
    require_shape(unknowns, {mesh.size(), -1}, "unknowns");
    require(unknowns.shape(1) > 0, "a triangle needs an unknown");
    require(kept >= 0 && kept <= n, "more unknowns are kept than there are");
    require(unknowns.shape(1) <= max_row_length && routines::longest_row(rows_) <= max_row_length,
            "a block or a row is too long");
    require_below(unknowns, n, "an unknown is out of range");
    require_shape(row_triangles, {rows_.count, 2}, "row_triangles");
    require_below(row_triangles, mesh.size(), "a row's triangle is out of range");
    const Blocks pattern{mesh.size(), unknowns.shape(1), unknowns.data(), nullptr, nullptr, 0};
    fronts_ = without_gil([&] {
      return routines::analyse(mesh, pattern, rows_, row_triangles.data(), n, kept, threads);
    });
  }

  const Fronts& fronts() const { return *fronts_; }

  Blocks blocks(const Doubles& first, const Doubles& second, double weight) const {
    for (const Doubles& array : {first, second}) require_shape(array, block_shape(), "blocks");
    return {unknowns_.shape(0), fronts().width, unknowns_.data(),
            first.data(),       second.data(),  weight};
  }

  Rows rows(const Doubles& values) const {
    require_shape(values, {column_.size()}, "row values");
    return {rows_.count, rows_.start, rows_.column, values.data()};
  }

  const double* panels(const Doubles& factor) const {
    require_shape(factor, {fronts().factor_size}, "factor");
    return factor.data();
  }

  Shape block_shape() const { return {unknowns_.shape(0), fronts().width, fronts().width}; }

 private:
  Indices unknowns_, start_, column_;
  Rows rows_;
  std::unique_ptr<Fronts> fronts_;
};

}  // namespace

void bind_solver(py::module_& m) {
  bind_fronts(m);
  m.def("multiply", [](const Indices& unknowns, const Doubles& first, const Doubles& second,
                       double weight, const Doubles& x, int threads) {
    require_shape(x, {-1, -1}, "x");
    require_shape(unknowns, {-1, -1}, "unknowns");
    const Size count = unknowns.shape(0), w = unknowns.shape(1);
    require(w <= max_block_width && threads > 0, "the blocks are too wide");
    for (const Doubles& array : {first, second}) require_shape(array, {count, w, w}, "blocks");
    require_below(unknowns, x.shape(0), "an unknown is out of range");
    const Blocks blocks{count, w, unknowns.data(), first.data(), second.data(), weight};
    Doubles y(Shape{x.shape(0), x.shape(1)});
    without_gil([&, out = y.mutable_data()] {
      kernels().multiply(blocks, x.data(), x.shape(0), x.shape(1), out, threads);
    });
    return y;
  });

  py::class_<Analysis>(m, "Analysis")
      .def(py::init<const Mesh&, Indices, Index, Indices, Indices, const Indices&, Index, int>())
      .def_property_readonly("factor_size",
                             [](const Analysis& a) { return a.fronts().factor_size; })
      .def("ranks", [](const Analysis& a) { return to_array(a.fronts().rank); })
      .def("factorise",
           [](const Analysis& a, const Doubles& first, const Doubles& second, double weight,
              const Doubles& values, int threads) -> std::optional<std::pair<Doubles, Doubles>> {
             const Blocks blocks = a.blocks(first, second, weight);
             const Rows rows = a.rows(values);
             Doubles factor(Shape{a.fronts().factor_size}), left = padded_square(a.fronts().n_kept);
             const bool positive =
                 without_gil([&, out = factor.mutable_data(), rest = left.mutable_data()] {
                   return kernels().factorise(a.fronts(), blocks, rows, out, rest, threads);
                 });
             return positive ? std::optional(std::pair(factor, left)) : std::nullopt;
           })
      .def("solve",
           [](const Analysis& a, const Doubles& factor, const Doubles& b, bool forward,
              bool backward, int threads) {
             require_shape(b, {Size(a.fronts().rank.size()), -1}, "b");
             Doubles x(Shape{b.shape(0), b.shape(1)});
             without_gil([&, panels = a.panels(factor), out = x.mutable_data()] {
               kernels().solve(a.fronts(), panels, b.data(), b.shape(1), forward, backward, out,
                               threads);
             });
             return x;
           })
      .def("invert",
           [](const Analysis& a, const Doubles& factor, const Doubles& kept, int threads) {
             require_shape(kept, {a.fronts().n_kept, a.fronts().n_kept}, "kept");
             Doubles blocks(a.block_shape());
             without_gil([&, panels = a.panels(factor), out = blocks.mutable_data()] {
               kernels().invert(a.fronts(), panels, kept.data(), out, threads);
             });
             return blocks;
           })
      .def("log_determinant",
           [](const Analysis& a, const Doubles& factor) {
             return routines::log_determinant(a.fronts(), a.panels(factor));
           })
      .def("lower_triangle",
           [](const Analysis& a, const Doubles& first, const Doubles& second, double weight,
              const Doubles& values) {
             const Blocks blocks = a.blocks(first, second, weight);
             const Rows rows = a.rows(values);
             return to_tuple(
                 without_gil([&] { return routines::lower_triangle(a.fronts(), blocks, rows); }));
           })
      .def("panels_from",
           [](const Analysis& a, const Doubles& values, const Indices& row, const Indices& start) {
             const Size n = a.fronts().rank.size();
             require_shape(start, {n + 1}, "indptr");
             require_shape(values, {row.size()}, "data");
             Rows columns = to_rows(start, row, n);
             columns.value = values.data();
             Doubles factor = zeros({a.fronts().factor_size});
             without_gil([&, out = factor.mutable_data()] {
               routines::fill_panels(a.fronts(), columns, out);
             });
             return factor;
           });
}

}  // namespace tsss::bindings
