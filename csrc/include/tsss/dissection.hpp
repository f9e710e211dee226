// Nested dissection of a mesh: halves of halves, cut by planes through few edges.
#pragma once

#include "mesh.hpp"

namespace tsss {

class Dissection {
 public:
  struct Node {
    Index begin, end;   ///< Its triangles are order[begin:end].
    Index left, right;  ///< -1 on a leaf.
  };

  Dissection(const Mesh& mesh, Index leaf_size) : leaf_size_(std::max<Index>(leaf_size, 1)) {
    const Index n = mesh.size();
    cells_.resize(n), place_.resize(n), key_.resize(n), bucket_.resize(n), best_bucket_.resize(n);
    for (Index t = 0; t < n; ++t) {
      const Corners v = mesh.corners(t);
      cells_[t] = {unit(v[0] + v[1] + v[2]), t, {}};
      for (int i = 0; i < 3; ++i)
        cells_[t].neighbour[i] = mesh.twin[3 * t + i] < 0 ? t : mesh.twin[3 * t + i] / 3;
      place_[t] = t;
    }
    split(mesh, 0, n);
    for (const Cell& cell : cells_) order.push_back(cell.triangle);
    cells_ = {}, place_ = {}, key_ = {}, bucket_ = {}, best_bucket_ = {};
  }

  std::vector<Index> order;
  std::vector<Node> nodes;  ///< In postorder: the root is last.

 private:
  struct Cell {
    Vec3 centre;
    Index triangle, neighbour[3];
  };
  struct Cut {
    double cost = 1e300;
    int last_bucket = -1;
  };
  static constexpr int max_buckets = 255;

  Index split(const Mesh& mesh, Index begin, Index end) {
    Node node{begin, end, -1, -1};
    if (end - begin > leaf_size_) {
      const Index middle = partition(mesh, begin, end);
      node.left = split(mesh, begin, middle);
      node.right = split(mesh, middle, end);
    }
    nodes.push_back(node);
    return Index(nodes.size()) - 1;
  }

  // Planes along the mesh's own lines cut cleanly, so the edges of some triangles are tried.
  Index partition(const Mesh& mesh, Index begin, Index end) {
    const Index n = end - begin, samples = n > 2000 ? 5 : n > 200 ? 3 : 1;
    Cut best;
    for (Index sample = 0; sample < samples; ++sample) {
      const Corners v = mesh.corners(cells_[begin + n / (2 * samples) * (2 * sample + 1)].triangle);
      for (int i = 0; i < 3; ++i) {
        const Cut cut = best_cut(edge_normal(v[i], v[(i + 1) % 3]), begin, end);
        if (cut.cost < best.cost) best = cut, bucket_.swap(best_bucket_);
      }
    }
    Index middle = begin;
    for (Index i = begin; i < end; ++i)
      if (best_bucket_[i] <= best.last_bucket) std::swap(cells_[i], cells_[middle++]);
    // Steep grading can put nearly all in one bucket. Halving by count bounds the depth.
    if (std::min(middle - begin, end - middle) <= n / 8) {
      middle = begin + n / 2;
      const Vec3 along = cells_[begin].centre - cells_[end - 1].centre;
      std::nth_element(&cells_[begin], &cells_[middle], &cells_[begin] + n,
                       [&](auto& a, auto& b) { return dot(a.centre - b.centre, along) < 0; });
    }
    for (Index i = begin; i < end; ++i) place_[cells_[i].triangle] = i;
    return middle;
  }

  Cut best_cut(Vec3 normal, Index begin, Index end) {
    const Index n = end - begin;
    const int buckets = std::min<Index>(max_buckets, n + 4);
    double low = 1e300, high = -1e300;
    for (Index i = begin; i < end; ++i) {
      key_[i] = dot(normal, cells_[i].centre);
      low = std::min(low, key_[i]), high = std::max(high, key_[i]);
    }
    constexpr double least_width = 1e-100;  // Keeps the scale finite if all keys are equal.
    const double scale = (buckets - 0.5) / (high - low + least_width);
    Index members[max_buckets], change[max_buckets];
    std::fill_n(members, buckets, 0), std::fill_n(change, buckets, 0);
    for (Index i = begin; i < end; ++i) ++members[bucket_[i] = int((key_[i] - low) * scale)];
    for (Index i = begin; i < end; ++i)
      for (const Index neighbour : cells_[i].neighbour) {
        const Index j =
            place_[neighbour] >= begin && place_[neighbour] < end ? place_[neighbour] : i;
        change[bucket_[i]] += (bucket_[j] > bucket_[i]) - (bucket_[j] < bucket_[i]);
      }
    Cut best;
    Index left = 0, edges = 0;
    for (int b = 0; b < buckets; ++b) {
      left += members[b], edges += change[b];
      if (std::min(left, n - left) <= n / 5) continue;
      const double cost = (edges + 0.5) / (double(left) * (n - left));
      if (cost < best.cost) best = {cost, b};
    }
    return best;
  }

  Index leaf_size_;
  std::vector<Cell> cells_;
  std::vector<Index> place_;
  std::vector<double> key_;
  std::vector<std::uint8_t> bucket_, best_bucket_;
};

}  // namespace tsss
