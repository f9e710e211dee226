// A tree of bounding boxes over a mesh: the search that is right whatever the mesh's shape.
#pragma once

#include "mesh.hpp"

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
    std::vector<Node> leaves(mesh.size());
    for (Index t = 0; t < mesh.size(); ++t) leaves[t] = {bounding_box(mesh.corners(t)), t, 1};
    nodes_.reserve(2 * leaves.size());
    if (!leaves.empty()) build(leaves.data(), mesh.size());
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

  void build(Node* leaves, Index n) {
    if (n == 1) return nodes_.push_back(*leaves);
    Box box = leaves[0].box;
    for (Index i = 1; i < n; ++i) box.include(leaves[i].box);
    nodes_.push_back({box, -1, 2 * n - 1});
    const Vec3 size = box.high - box.low;
    const auto axis = size.x > std::max(size.y, size.z) ? &Vec3::x
                      : size.y > size.z                 ? &Vec3::y
                                                        : &Vec3::z;
    std::nth_element(leaves, leaves + n / 2, leaves + n, [axis](const Node& a, const Node& b) {
      return a.box.low.*axis + a.box.high.*axis < b.box.low.*axis + b.box.high.*axis;
    });
    build(leaves, n / 2);
    build(leaves + n / 2, n - n / 2);
  }

  std::vector<Node> nodes_;
};

}  // namespace tsss
