// Point location: a cube map gives a start, a short walk follows, and a box tree settles the rest.
#pragma once

#include "box_tree.hpp"
#include "cube_map.hpp"

namespace tsss {

/// Immutable once built, so any number of threads may share it.
class Locator {
 public:
  /// The barycentric coordinates of p are the first three of p.x columns[0] + p.y columns[1] +
  /// p.z columns[2]. The fourth entries hold the neighbours.
  struct alignas(32) Triangle {
    double columns[3][4];
    Vec3 dual(int i) const { return {columns[0][i], columns[1][i], columns[2][i]}; }
    Corners dual() const { return {dual(0), dual(1), dual(2)}; }
    /// Across the side opposite a corner, or -1.
    Index neighbour(int i) const { return Index(columns[i][3]); }
  };

  /// A walk can circle on a mesh that is not Delaunay, and is slow across a graded one.
  static constexpr int max_steps = 24;
  /// Barycentric coordinates this far below zero are zero.
  static constexpr double rounding = 1e-13;

  explicit Locator(const Mesh& mesh) : cube(mesh), triangles(mesh.size()), tree_(mesh) {
    for (Index t = 0; t < mesh.size(); ++t) {
      const Corners dual = dual_basis(mesh.corners(t));
      for (int i = 0; i < 3; ++i) {
        const Index twin = mesh.twin[3 * t + i];
        for (int c = 0; c < 3; ++c) triangles[t].columns[i][c] = dual[c][i];
        triangles[t].columns[i][3] = twin < 0 ? -1 : twin / 3;
      }
    }
  }

  Locator(const double* vertices, Size n_vertices, const Index* indices, Size n_triangles)
      : Locator(Mesh(vertices, n_vertices, indices, n_triangles)) {}

  /// The triangle that holds the direction xyz, or -1. If found, b gets its three coordinates.
  Index locate(const double* xyz, double* b) const {
    const Vec3 p = unit({xyz[0], xyz[1], xyz[2]});
    if (!(std::fabs(dot(p, p) - 1) < 0.5)) return -1;
    Index t = cube.start(p);
    if (t < 0) return -1;
    for (int step = 0; step < max_steps && t >= 0; ++step) {
      barycentric(t, p, b);
      const auto worst = std::min_element(b, b + 3) - b;
      if (b[worst] >= -rounding) return t;
      t = triangles[t].neighbour(worst);
    }
    t = search(p);
    if (t >= 0) barycentric(t, p, b);
    return t;
  }

  void barycentric(Index t, Vec3 p, double* b) const {
    for (int i = 0; i < 3; ++i) b[i] = dot(triangles[t].dual(i), p);
  }

  /// The triangle in which the unit vector p lies deepest, or -1. Exhaustive.
  Index search(Vec3 p) const {
    Index best = -1;
    double best_depth = -touch_distance;
    tree_.search({p, p}, [&](Index t) {
      double depth = 1;
      for (const Vec3& side : triangles[t].dual()) {
        const double b = dot(side, p);
        if (b < -0.1) return;  // No valid triangle is thin enough for this to be a touch.
        depth = std::min(depth, b / norm(side));
      }
      if (depth > best_depth) best = t, best_depth = depth;
    });
    return best;
  }

  CubeMap cube;
  std::vector<Triangle> triangles;

 private:
  BoxTree tree_;
};

}  // namespace tsss
