// A grid on the faces of a cube that names, for each cell, a triangle to start a walk from.
#pragma once

#include "mesh.hpp"

namespace tsss {

/// Face 2a + s looks along axis a, backwards if s = 1. Its coordinates are the next two axes
/// over the depth, so great circles are straight. Only the window that the mesh covers is kept.
class CubeMap {
 public:
  explicit CubeMap(const Mesh& mesh) {
    std::vector<Shadow> shadows;
    shadows.reserve(mesh.size() + mesh.size() / 4);
    Extent cover[6];
    for (Index t = 0; t < mesh.size(); ++t) {
      const Corners v = mesh.corners(t);
      const double reach = longest_chord(v) * pi / 2;
      for (int face = 0; face < 6; ++face) {
        // A face lies above a depth of 1 / sqrt(3).
        if ((face % 2 ? -1 : 1) * v[0][face / 2] + reach < 0.57) continue;
        const Extent extent = project(v, face);
        if (extent.empty()) continue;
        shadows.push_back({t, face, extent});
        for (int i = 0; i < 2; ++i) cover[face].include(i, extent.low[i], extent.high[i]);
      }
    }
    size_windows(cover, mesh.size());
    std::vector<float> depth(start_.size(), -1e30f);
    for (const Shadow& shadow : shadows) paint(shadow, mesh, depth);
  }

  /// Cells per unit of face coordinate: the cell of coordinate u is int((u + 1) * scale()).
  double scale() const { return scale_; }

  /// A triangle in or near the cell, or -1 if no triangle touches it.
  Index start(Index face, Index column, Index row) const {
    const Window& w = windows_[face];
    const std::uint32_t i = column - w.first[0], j = row - w.first[1];
    return i < w.count[0] && j < w.count[1] ? start_[w.offset + Size(j) * w.count[0] + i] : -1;
  }

  /// The same for n cells. Their places come first, in a loop that the compiler can vectorise.
  [[gnu::always_inline]] void start(const Index* __restrict face, const Index* __restrict column,
                                    const Index* __restrict row, int n,
                                    Index* __restrict found) const {
    if (!is_whole_) {
      for (int i = 0; i < n; ++i) found[i] = start(face[i], column[i], row[i]);
      return;
    }
    const Index side = windows_[0].count[0], *cells = start_.data();
    for (int i = 0; i < n; ++i)
      found[i] =
          (face[i] * side + std::min(row[i], side - 1)) * side + std::min(column[i], side - 1);
    for (int i = 0; i < n; ++i) found[i] = cells[found[i]];
  }

  /// The same, for the cell of a unit vector.
  Index start(Vec3 p) const {
    const double x = std::fabs(p.x), y = std::fabs(p.y), z = std::fabs(p.z);
    const int axis = x >= y && x >= z ? 0 : y >= z ? 1 : 2;
    const double depth = std::fabs(p[axis]);
    return start(2 * axis + (p[axis] < 0), cell(p[(axis + 1) % 3] / depth),
                 cell(p[(axis + 2) % 3] / depth));
  }

 private:
  struct Extent {
    double low[2] = {2, 2}, high[2] = {-2, -2};
    bool empty() const { return low[0] > high[0] || low[1] > high[1]; }
    void include(int i, double from, double to) {
      low[i] = std::min(low[i], from), high[i] = std::max(high[i], to);
    }
  };
  struct Shadow {
    Index triangle, face;
    Extent extent;
  };
  struct Window {
    Index first[2] = {0, 0};
    std::uint32_t count[2] = {0, 0};
    Size offset = 0;
  };

  Index cell(double u) const { return Index((u + 1) * scale_); }

  // A rectangle on the face that holds all of the triangle's shadow.
  static Extent project(const Corners& v, int face) {
    const int axis = face / 2;
    const double sign = face % 2 ? -1 : 1, margin = 8 * touch_distance;
    const double depths[3] = {sign * v[0][axis], sign * v[1][axis], sign * v[2][axis]};
    const auto [nearest, farthest] = std::minmax({depths[0], depths[1], depths[2]});
    Extent extent;
    if (farthest <= 0) return extent;
    if (nearest < 0.01) {
      // It reaches the face's horizon, and the face lies above a depth of 1 / sqrt(3).
      if (nearest + longest_chord(v) * pi / 2 > 0.57) extent = {{-1, -1}, {1, 1}};
      return extent;
    }
    for (int i = 0; i < 2; ++i) {
      const int a = (axis + 1 + i) % 3;
      const auto [low, high] =
          std::minmax({v[0][a] / depths[0], v[1][a] / depths[1], v[2][a] / depths[2]});
      extent.low[i] = std::max(low - margin, -1.0), extent.high[i] = std::min(high + margin, 1.0);
    }
    return extent;
  }

  void size_windows(const Extent* cover, Size n_triangles) {
    // Many cells to a triangle spare most walks, for as long as the grid stays in cache.
    const double cells = std::min<Size>(48 * n_triangles, std::max<Size>(4 * n_triangles, 1 << 16));
    double covered = 0, outline = 0;
    for (int face = 0; face < 6; ++face) {
      const Extent& e = cover[face];
      if (e.empty()) continue;
      covered += (e.high[0] - e.low[0]) * (e.high[1] - e.low[1]);
      outline += e.high[0] - e.low[0] + e.high[1] - e.low[1];
    }
    scale_ = outline > 0 ? std::min({std::sqrt(cells / covered), cells / outline, 1e8}) : 1;
    Size total = 0;
    for (int face = 0; face < 6; ++face) {
      if (cover[face].empty()) continue;
      Window& w = windows_[face];
      for (int i = 0; i < 2; ++i) {
        w.first[i] = cell(cover[face].low[i]);
        w.count[i] = cell(cover[face].high[i]) - w.first[i] + 1;
      }
      w.offset = total;
      total += Size(w.count[0]) * w.count[1];
    }
    start_.assign(total, -1);
    is_whole_ = double(total) == 6 * std::pow(double(cell(1)) + 1, 2);
  }

  // Each cell keeps the triangle in which its centre lies deepest.
  void paint(const Shadow& shadow, const Mesh& mesh, std::vector<float>& depth) {
    const Window& w = windows_[shadow.face];
    const Extent& e = shadow.extent;
    const int axis = shadow.face / 2;
    const Corners dual = dual_basis(mesh.corners(shadow.triangle));
    const Index first = cell(e.low[0]), count = cell(e.high[0]) - first + 1;
    for (Index row = cell(e.low[1]); row <= cell(e.high[1]); ++row) {
      float b[3], step[3];
      for (int i = 0; i < 3; ++i) {
        b[i] = float((shadow.face % 2 ? -1 : 1) * dual[i][axis] +
                     ((first + 0.5) / scale_ - 1) * dual[i][(axis + 1) % 3] +
                     ((row + 0.5) / scale_ - 1) * dual[i][(axis + 2) % 3]);
        step[i] = float(dual[i][(axis + 1) % 3] / scale_);
      }
      const Size at = w.offset + Size(row - w.first[1]) * w.count[0] + first - w.first[0];
      for (Index i = 0; i < count; ++i) {
        const float least = std::min({b[0] + i * step[0], b[1] + i * step[1], b[2] + i * step[2]});
        start_[at + i] = least > depth[at + i] ? shadow.triangle : start_[at + i];
        depth[at + i] = std::max(least, depth[at + i]);
      }
    }
  }

  double scale_ = 1;
  bool is_whole_ = false;
  Window windows_[6];
  std::vector<Index> start_;
};

}  // namespace tsss
