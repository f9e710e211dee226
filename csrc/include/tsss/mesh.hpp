// A spherical triangulation and its connectivity, which vertex indices alone define.
#pragma once

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <string>
#include <vector>

#include "vec3.hpp"

namespace tsss {

/// Distances under this many radians (6 mm on the Earth) are rounding: a point so close to a
/// triangle is in it, and triangles that overlap by less only touch.
inline constexpr double touch_distance = 1e-9;

/// Groups of integers that merge. Labels are numbered by first member.
class DisjointSets {
 public:
  explicit DisjointSets(Size n) : parent_(n) { std::iota(parent_.begin(), parent_.end(), 0); }
  Index find(Index a) {
    while (parent_[a] != a) a = parent_[a] = parent_[parent_[a]];
    return a;
  }
  void join(Index a, Index b) {
    a = find(a), b = find(b);
    parent_[std::max(a, b)] = std::min(a, b);
  }
  std::vector<Index> labels() {
    std::vector<Index> label(parent_.size());
    Index count = 0;
    for (Index a = 0; a < Index(label.size()); ++a)
      label[a] = find(a) == a ? count++ : label[find(a)];
    return label;
  }

 private:
  std::vector<Index> parent_;
};

/// Side 3t + i is the edge of triangle t opposite its corner 3t + i. It runs from the next
/// corner to the previous one.
constexpr Index next_corner(Index c) { return c % 3 == 2 ? c - 2 : c + 1; }
constexpr Index previous_corner(Index c) { return c % 3 == 0 ? c + 2 : c - 1; }

class Mesh {
 public:
  /// Copies (n_vertices, 3) unit vectors and (n_triangles, 3) indices, and turns each triangle
  /// counter-clockwise. Throws std::invalid_argument unless neighbours fit together.
  Mesh(const double* xyz, Size n_vertices, const Index* indices, Size n_triangles)
      : vertices(n_vertices), triangles(indices, indices + 3 * n_triangles) {
    for (Size v = 0; v < n_vertices; ++v)
      vertices[v] = {xyz[3 * v], xyz[3 * v + 1], xyz[3 * v + 2]};
    orient();
    pair_sides();
  }

  Index size() const { return Index(triangles.size() / 3); }
  Vec3 at(Index corner) const { return vertices[triangles[corner]]; }
  Corners corners(Index t) const { return {at(3 * t), at(3 * t + 1), at(3 * t + 2)}; }

  /// For each triangle, its connected component. Triangles join along edges only.
  std::vector<Index> components() const {
    DisjointSets sets(size());
    for (Index s = 0; s < 3 * size(); ++s)
      if (twin[s] > s) sets.join(s / 3, twin[s] / 3);
    return sets.labels();
  }

  /// For each corner, its fan: the corners at one vertex that join along edges.
  std::vector<Index> fans() const {
    DisjointSets sets(3 * size());
    for (Index s = 0; s < 3 * size(); ++s)
      if (twin[s] >= 0) sets.join(next_corner(s), previous_corner(twin[s]));
    return sets.labels();
  }

  std::vector<Vec3> vertices;
  std::vector<Index> triangles;
  std::vector<Index> twin;  ///< For each side, the same edge in the neighbour, or -1.

 private:
  void orient() {
    for (Index t = 0; t < size(); ++t) {
      for (Index c = 3 * t; c < 3 * t + 3; ++c)
        if (triangles[c] < 0 || triangles[c] >= Size(vertices.size()))
          throw std::invalid_argument("triangle " + std::to_string(t) +
                                      " has a vertex index out of range");
      const Corners v = corners(t);
      if (!(std::fabs(volume(v)) > 10 * touch_distance * longest_chord(v)))
        throw std::invalid_argument("triangle " + std::to_string(t) +
                                    " is degenerate: its corners coincide or lie on one great "
                                    "circle; remove it or move a vertex");
      if (volume(v) < 0) std::swap(triangles[3 * t + 1], triangles[3 * t + 2]);
    }
  }

  void pair_sides() {
    const auto from = [&](Index s) { return triangles[next_corner(s)]; };
    const auto to = [&](Index s) { return triangles[previous_corner(s)]; };
    std::vector<Index> start(vertices.size() + 2, 0);
    for (Index s = 0; s < 3 * size(); ++s) ++start[std::min(from(s), to(s)) + 2];
    std::partial_sum(start.begin(), start.end(), start.begin());
    std::vector<std::pair<Index, Index>> sides(triangles.size());  // (higher vertex, side)
    for (Index s = 0; s < 3 * size(); ++s)
      sides[start[std::min(from(s), to(s)) + 1]++] = {std::max(from(s), to(s)), s};

    twin.assign(triangles.size(), -1);
    Index culprit = size();
    std::string reason;
    const auto blame = [&](Index side, const std::string& why) {
      if (side / 3 < culprit) culprit = side / 3, reason = why;
    };
    for (std::size_t v = 0; v < vertices.size(); ++v) {
      std::sort(sides.begin() + start[v], sides.begin() + start[v + 1]);
      for (Index a = start[v]; a < start[v + 1]; ++a)
        for (Index b = a + 1; b < std::min(a + 3, start[v + 1]); ++b) {
          if (sides[a].first != sides[b].first) break;
          const Index s = sides[a].second, u = sides[b].second;
          if (triangles[s] == triangles[u]) {
            culprit += culprit == u / 3;  // A repeat explains any other fault of this triangle.
            blame(u, "is repeated: it has the vertices of triangle " + std::to_string(s / 3));
          } else if (b == a + 2) {
            blame(u, "is the third on the edge between vertices " + std::to_string(v) + " and " +
                         std::to_string(sides[a].first) + "; an edge cannot have three triangles");
          } else if (from(s) != from(u)) {
            twin[s] = u, twin[u] = s;
          } else if (b + 1 == start[v + 1] || sides[b + 1].first != sides[b].first) {
            if (a == start[v] || sides[a - 1].first != sides[a].first)
              blame(u, "overlaps triangle " + std::to_string(s / 3) + ", across a shared edge");
          }
        }
    }
    if (!reason.empty())
      throw std::invalid_argument("triangle " + std::to_string(culprit) + " " + reason);
  }
};

}  // namespace tsss
