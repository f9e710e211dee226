// A tree of bounding boxes over a mesh: the search that is right whatever the mesh's shape.
#pragma once

#include "mesh.hpp"
#include "places.hpp"

namespace tsss {

struct Box {
  Vec3 low, high;
  bool meets(const Box& b) const {
    return low.x <= b.high.x && b.low.x <= high.x && low.y <= b.high.y && b.low.y <= high.y &&
           low.z <= b.high.z && b.low.z <= high.z;
  }
  void include(const Box& b) {
    low = {std::min(low.x, b.low.x), std::min(low.y, b.low.y), std::min(low.z, b.low.z)};
    high = {std::max(high.x, b.high.x), std::max(high.y, b.high.y), std::max(high.z, b.high.z)};
  }
  double Vec3::* longest_axis() const {
    const Vec3 size = high - low;
    return size.x > std::max(size.y, size.z) ? &Vec3::x : size.y > size.z ? &Vec3::y : &Vec3::z;
  }
};

/// A box around the spherical triangle, which bulges beyond the flat one.
inline Box bounding_box(const Corners& v) {
  Box box{v[0], v[0]};
  box.include({v[1], v[1]});
  box.include({v[2], v[2]});
  const double chord = longest_chord(v);
  const double bulge = 1 - std::sqrt(std::max(0.0, 1 - chord * chord / 3)) + 2 * touch_distance;
  return {box.low - Vec3{bulge, bulge, bulge}, box.high + Vec3{bulge, bulge, bulge}};
}

class BoxTree {
 public:
  explicit BoxTree(const Mesh& mesh) {
    if (mesh.size() == 0) return;
    Box all{mesh.at(0), mesh.at(0)};
    for (Index c = 0; c < 3 * mesh.size(); ++c) all.include({mesh.at(c), mesh.at(c)});
    const double cell = (all.high - all.low).*all.longest_axis() / (1 << 20);
    std::vector<Leaf> leaves(mesh.size());
    for (Index t = 0; t < mesh.size(); ++t) {
      const Corners v = mesh.corners(t);
      leaves[t] = {place_key((1.0 / 3) * (v[0] + v[1] + v[2]), all.low, cell), t};
    }
    std::sort(leaves.begin(), leaves.end(), [](auto& a, auto& b) { return a.first < b.first; });
    nodes_.reserve(2 * leaves.size());
    build(mesh, leaves.data(), mesh.size());
  }

  /// Calls visit(triangle) for each triangle whose box meets `query`.
  template <class Visit>
  void search(const Box& query, const Visit& visit) const {
    for (std::size_t i = 0; i < nodes_.size();) {
      const Node& node = nodes_[i];
      const bool hit = node.box.meets(query);
      if (hit && node.triangle >= 0) visit(node.triangle);
      i += hit ? 1 : node.span;
    }
  }

 private:
  struct Node {
    Box box;
    Index triangle;  // -1 on inner nodes
    Index span;      // Nodes in this subtree, which are stored in preorder.
  };

  using Leaf = std::pair<std::uint64_t, Index>;  // The Morton key of a triangle's centre.

  Box build(const Mesh& mesh, const Leaf* leaves, Index n) {
    const std::size_t at = nodes_.size();
    nodes_.push_back({{}, n == 1 ? leaves->second : -1, 2 * n - 1});
    if (n == 1) return nodes_[at].box = bounding_box(mesh.corners(leaves->second));
    Index left = n / 2;
    if (const std::uint64_t differing = leaves[0].first ^ leaves[n - 1].first) {
      const int bit = 63 - __builtin_clzll(differing);
      left = Index(std::partition_point(leaves, leaves + n,
                                        [bit](auto& a) { return !(a.first >> bit & 1); }) -
                   leaves);
    }
    Box box = build(mesh, leaves, left);
    box.include(build(mesh, leaves + left, n - left));
    return nodes_[at].box = box;
  }

  std::vector<Node> nodes_;
};

}  // namespace tsss
