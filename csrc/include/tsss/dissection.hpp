// Nested dissection of a mesh: halves of halves, cut by planes through few edges.
#pragma once

#include "mesh.hpp"
#include "parallel.hpp"

namespace tsss {

class Dissection {
 public:
  struct Node {
    Index begin, end;   ///< Its triangles are order[begin:end].
    Index left, right;  ///< -1 on a leaf.
  };

  Dissection(const Mesh& mesh, Index leaf_size, int threads)
      : leaf_size_(std::max<Index>(leaf_size, 1)) {
    const Index n = mesh.size();
    cells_.resize(n), from_.resize(n), place_.resize(n), links_.resize(n), key_.resize(n),
        bucket_.resize(n), best_bucket_.resize(n);
    for (Index t = 0; t < n; ++t) {
      const Corners v = mesh.corners(t);
      cells_[t] = {unit(v[0] + v[1] + v[2]), t};
      for (int i = 0; i < 3; ++i)
        links_[t][i] = mesh.twin[3 * t + i] < 0 ? t : mesh.twin[3 * t + i] / 3;
    }
    split(mesh, 0, n, nodes, threads);
    for (const Cell& cell : cells_) order.push_back(cell.triangle);
  }

  std::vector<Index> order;
  std::vector<Node> nodes;  ///< In postorder: the root is last.

 private:
  struct Cell {
    Vec3 centre;
    Index triangle;
  };
  struct Cut {
    double cost = 1e300;
    int last_bucket = -1;
  };
  static constexpr int max_buckets = 255;

  // Appends the nodes of a subtree.
  void split(const Mesh& mesh, Index begin, Index end, std::vector<Node>& to, int threads) {
    Node node{begin, end, -1, -1};
    if (end - begin > leaf_size_) {
      const Index ends[3] = {begin, partition(mesh, begin, end), end};
      std::vector<Node> later;
      const bool is_shared = threads > 1 && end - begin > 1000;
      parallel_tasks(2, is_shared ? 2 : 1, [&](Size side, int) {
        split(mesh, ends[side], ends[side + 1], side && is_shared ? later : to,
              (threads + side) / 2);
        if (side == 0) node.left = Index(to.size()) - 1;
      });
      for (Node own : later) {
        if (own.left >= 0) own.left += node.left + 1, own.right += node.left + 1;
        to.push_back(own);
      }
      node.right = Index(to.size()) - 1;
    }
    to.push_back(node);
  }

  // Planes along the mesh's own lines cut cleanly, so the edges of some triangles are tried.
  Index partition(const Mesh& mesh, Index begin, Index end) {
    const Index n = end - begin, samples = n > 2000 ? 5 : n > 200 ? 3 : 1;
    Cut best;
    for (Index sample = 0; sample < samples; ++sample) {
      const Corners v = mesh.corners(cells_[begin + n / (2 * samples) * (2 * sample + 1)].triangle);
      for (int i = 0; i < 3; ++i) {
        const Cut cut = best_cut(edge_normal(v[i], v[(i + 1) % 3]), begin, end);
        if (cut.cost < best.cost) best = cut, std::copy_n(&bucket_[begin], n, &best_bucket_[begin]);
      }
    }
    // Where each cell comes from. The draws of a seeded band depend on this order.
    Index *const from = from_.data(), middle = begin;
    std::iota(from + begin, from + end, begin);
    for (Index i = begin; i < end; ++i)
      if (best_bucket_[i] <= best.last_bucket) std::swap(from[i], from[middle++]);
    // Steep grading can put nearly all in one bucket. Halving by count bounds the depth.
    if (std::min(middle - begin, end - middle) <= n / 8) {
      middle = begin + n / 2;
      const Vec3 along = cells_[from[begin]].centre - cells_[from[end - 1]].centre;
      std::nth_element(from + begin, from + middle, from + end, [&](Index a, Index b) {
        return dot(cells_[a].centre - cells_[b].centre, along) < 0;
      });
    }
    // Links between the two sides are cut, so the sides share nothing from here on.
    for (Index i = begin; i < end; ++i) place_[from[i]] = i;
    for (Index i = begin; i < end; ++i)
      for (Index& link : links_[i])
        link = place_[(place_[link] < middle) == (place_[i] < middle) ? link : i];
    for (Index i = begin; i < end; ++i)
      while (place_[i] != i) {
        const Index j = place_[i];
        std::swap(cells_[i], cells_[j]), std::swap(links_[i], links_[j]),
            std::swap(place_[i], place_[j]);
      }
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
    for (Index i = begin; i < end; ++i) {
      const int own = bucket_[i];
      int sum = 0;
      for (const Index j : links_[i]) sum += (bucket_[j] > own) - (bucket_[j] < own);
      change[own] += sum;
    }
    Cut best;
    Index left = 0, edges = 0;
    for (int b = 0; b < buckets; ++b) {
      left += members[b], edges += change[b];
      const double balance = std::min(left, n - left) > n / 5 ? double(left) * (n - left) : 0;
      const double cost = (edges + 0.5) / balance;
      best.last_bucket = cost < best.cost ? b : best.last_bucket;
      best.cost = std::min(best.cost, cost);
    }
    return best;
  }

  Index leaf_size_;
  std::vector<Cell> cells_;
  std::vector<std::array<Index, 3>> links_;  // The places of each cell's neighbours, or its own.
  std::vector<Index> from_, place_;
  std::vector<double> key_;
  std::vector<std::uint16_t> bucket_, best_bucket_;
};

}  // namespace tsss
