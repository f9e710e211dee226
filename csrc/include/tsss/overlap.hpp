// Finds triangles that overlap without being neighbours.
#pragma once

#include <optional>

#include "box_tree.hpp"

namespace tsss {

/// Whether some part of `a` lies deeper than touch_distance inside `b`.
inline bool overlaps(const Corners& a, const Corners& b) {
  Vec3 polygon[24] = {a[0], a[1], a[2]}, kept[24];
  int n = 3;
  for (int side = 0; side < 3 && n > 0; ++side) {
    const Vec3 inward = unit(edge_normal(b[side], b[(side + 1) % 3]));
    int m = 0;
    for (int i = 0; i < n; ++i) {
      const Vec3 p = polygon[i], q = polygon[(i + 1) % n];
      const double dp = dot(inward, p) - touch_distance, dq = dot(inward, q) - touch_distance;
      if (dp > 0) kept[m++] = p;
      if ((dp > 0) != (dq > 0)) kept[m++] = p + (dp / (dp - dq)) * (q - p);
    }
    std::copy(kept, kept + m, polygon);
    n = m;
  }
  return n > 0;
}

/// The first overlapping pair, as (later triangle, earlier triangle).
///
/// The number of layers changes only across boundary edges. So unless the mesh wraps the whole
/// sphere twice, an overlap involves a triangle on the boundary, and only those are tested.
inline std::optional<std::pair<Index, Index>> find_overlap(const Mesh& mesh) {
  double total = 0;
  for (Index t = 0; t < mesh.size(); ++t) total += area(mesh.corners(t));
  const bool wraps_twice = total > 6 * pi;
  std::optional<BoxTree> tree;
  for (Index t = 0; t < mesh.size(); ++t) {
    const Index* twin = &mesh.twin[3 * t];
    if (!wraps_twice && std::min({twin[0], twin[1], twin[2]}) >= 0) continue;
    if (!tree) tree.emplace(mesh);
    const Corners v = mesh.corners(t);
    Index other = mesh.size();
    tree->search(bounding_box(v), [&](Index u) {
      if (u != t && u < other && overlaps(v, mesh.corners(u))) other = u;
    });
    if (other < mesh.size()) return std::pair{std::max(t, other), std::min(t, other)};
  }
  return std::nullopt;
}

}  // namespace tsss
