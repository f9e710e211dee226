// Splits triangles in four, so that each has at most one side that a neighbour has split.
#pragma once

#include "mesh.hpp"

namespace tsss {

class Grading {
 public:
  using Triple = std::array<Index, 3>;

  /// Each of the `splits` is the two ends of an edge, and then its midpoint.
  Grading(std::vector<Vec3> known_vertices, std::vector<Triple> known_leaves,
          std::vector<Triple> known_splits)
      : vertices(std::move(known_vertices)),
        splits(std::move(known_splits)),
        nodes_(std::move(known_leaves)),
        children_(nodes_.size(), -1),
        is_touched_(vertices.size()) {
    rehash();
  }

  /// Splits the marked leaves, and as many others as keep the sizes graded.
  void refine(const bool* marked) {
    std::vector<Index> due;
    for (Index t = 0; t < Index(nodes_.size()); ++t)
      if (marked[t]) due.push_back(t);
    while (!due.empty()) {
      std::fill(is_touched_.begin(), is_touched_.end(), 0);
      for (const Index t : due) quarter(t);
      due.clear();
      for (Index t = 0; t < Index(nodes_.size()); ++t)
        if (children_[t] < 0 && is_out_of_grade(nodes_[t])) due.push_back(t);
    }
    for (std::size_t t = 0; t < nodes_.size(); ++t) {
      places_.push_back(Index(leaves.size()));
      if (children_[t] < 0) leaves.push_back(nodes_[t]), middles.push_back(middles_of(nodes_[t]));
    }
  }

  /// After `refine`, the leaf that holds a point of the former leaf t.
  Index follow(Index t, Vec3 p) const {
    while (children_[t] >= 0) {
      const Triple& inner = nodes_[children_[t] + 3];
      int quarter = 3;
      for (int i = 0; i < 3; ++i) {
        const Vec3 a = vertices[inner[(i + 1) % 3]], b = vertices[inner[(i + 2) % 3]];
        quarter = dot(edge_normal(a, b), p - a) < 0 ? i : quarter;
      }
      t = children_[t] + quarter;
    }
    return places_[t];
  }

  std::vector<Vec3> vertices;
  std::vector<Triple> splits, leaves;
  std::vector<Triple> middles;  ///< Of the side opposite each corner of a leaf, or -1.

 private:
  // The slot of an edge in the table of splits, which is open-addressed.
  std::size_t slot(Index a, Index b) const {
    const auto [low, high] = std::minmax(a, b);
    std::size_t at = (std::uint64_t(low) << 32 | high) * 0x9E3779B97F4A7C15u >> 32;
    for (;; ++at) {
      const Index own = table_[at &= table_.size() - 1];
      if (own < 0 || (splits[own][0] == low && splits[own][1] == high)) return at;
    }
  }

  void rehash() {
    std::size_t size = 64;
    while (size < 8 * splits.size()) size *= 2;
    table_.assign(size, -1);
    for (Index s = 0; s < Index(splits.size()); ++s) table_[slot(splits[s][0], splits[s][1])] = s;
  }

  Index middle(Index a, Index b) const {
    const Index own = table_[slot(a, b)];
    return own < 0 ? -1 : splits[own][2];
  }

  Triple middles_of(const Triple& v) const {
    return {middle(v[1], v[2]), middle(v[2], v[0]), middle(v[0], v[1])};
  }

  Index split(Index a, Index b) {
    Index& own = table_[slot(a, b)];
    if (own >= 0) return splits[own][2];
    own = Index(splits.size());
    splits.push_back({std::min(a, b), std::max(a, b), Index(vertices.size())});
    vertices.push_back(unit(vertices[a] + vertices[b]));
    is_touched_.push_back(1);
    if (2 * splits.size() > table_.size()) rehash();
    return splits.back()[2];
  }

  void quarter(Index t) {
    const Triple v = nodes_[t], m = {split(v[1], v[2]), split(v[2], v[0]), split(v[0], v[1])};
    for (const Index corner : v) is_touched_[corner] = 1;
    children_[t] = Index(nodes_.size());
    nodes_.insert(nodes_.end(), {{v[0], m[2], m[1]}, {m[2], v[1], m[0]}, {m[1], m[0], v[2]}, m});
    children_.resize(nodes_.size(), -1);
  }

  bool is_out_of_grade(const Triple& v) const {
    if (!(is_touched_[v[0]] | is_touched_[v[1]] | is_touched_[v[2]])) return false;
    const Triple m = middles_of(v);
    int count = 0;
    for (int i = 0; i < 3; ++i)
      if (m[i] >= 0)
        count += 1 + (middle(v[(i + 1) % 3], m[i]) >= 0) + (middle(m[i], v[(i + 2) % 3]) >= 0);
    return count > 1;
  }

  std::vector<Triple> nodes_;
  std::vector<Index> children_, places_, table_;
  std::vector<std::uint8_t> is_touched_;
};

}  // namespace tsss
