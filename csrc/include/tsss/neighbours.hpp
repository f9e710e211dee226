// The nearest points that come earlier in an order, and whether a barrier hides them.
#pragma once

#include "locator.hpp"
#include "parallel.hpp"

namespace tsss {

inline constexpr int max_neighbours = 48;

/// A k-d tree in which each node knows its earliest point, so a search skips the later ones.
class EarlierNeighbours {
 public:
  EarlierNeighbours(const double* xyz, Size n, int threads) : xyz_(xyz), entries_(n) {
    while (n >> depth_ > leaf_size) ++depth_;
    nodes_.resize(Size(2) << depth_);
    for (Size i = 0; i < n; ++i) entries_[i] = {at(i), Index(i)};
    build(1, 0, n, threads);
  }

  /// Writes `count` points before `target`, the nearest first. -1 stands for none.
  void find(Index target, int count, Index* found) const {
    Search search{at(target), target, count, found, {}};
    std::fill_n(found, count, -1), std::fill_n(search.squares, count, 1e300);
    visit(search, 1, 0, entries_.size());
  }

 private:
  static constexpr Size leaf_size = 24;
  struct Entry {
    Vec3 point;
    Index rank;
  };
  struct Node {
    Box box;
    Index earliest;
  };
  struct Search {
    Vec3 point;
    Index target;
    int count;
    Index* found;
    double squares[max_neighbours];
  };

  Vec3 at(Size i) const { return {xyz_[3 * i], xyz_[3 * i + 1], xyz_[3 * i + 2]}; }
  bool is_leaf(Size node) const { return node >> depth_; }

  void build(Size node, Size begin, Size end, int threads) {
    Entry *first = entries_.data() + begin, *last = entries_.data() + end;
    Node own{{first->point, first->point}, first->rank};
    for (const Entry* e = first; e < last; ++e)
      own.box.include({e->point, e->point}), own.earliest = std::min(own.earliest, e->rank);
    nodes_[node] = own;
    if (is_leaf(node))
      return std::sort(first, last, [](auto& a, auto& b) { return a.rank < b.rank; });
    const auto axis = own.box.longest_axis();
    const Size ends[3] = {begin, (begin + end) / 2, end};
    std::nth_element(first, entries_.data() + ends[1], last,
                     [axis](auto& a, auto& b) { return a.point.*axis < b.point.*axis; });
    parallel_tasks(2, end - begin > 4096 ? threads : 1, [&](Size side, int) {
      build(2 * node + side, ends[side], ends[side + 1], (threads + side) / 2);
    });
  }

  double gap(const Search& search, Size node) const {
    const Box& box = nodes_[node].box;
    const Vec3 low = box.low - search.point, high = search.point - box.high;
    const Vec3 step{std::max({low.x, high.x, 0.0}), std::max({low.y, high.y, 0.0}),
                    std::max({low.z, high.z, 0.0})};
    return nodes_[node].earliest < search.target ? dot(step, step) : 1e300;
  }

  void visit(Search& search, Size node, Size begin, Size end) const {
    double* squares = search.squares;
    const int last = search.count - 1;
    if (is_leaf(node)) {
      for (Size e = begin; e < end && entries_[e].rank < search.target; ++e) {
        const Vec3 step = entries_[e].point - search.point;
        const double square = dot(step, step);
        if (square >= squares[last]) continue;
        int i = last;
        for (; i > 0 && squares[i - 1] > square; --i)
          squares[i] = squares[i - 1], search.found[i] = search.found[i - 1];
        squares[i] = square, search.found[i] = entries_[e].rank;
      }
      return;
    }
    const Size ends[3] = {begin, (begin + end) / 2, end};
    const double gaps[2] = {gap(search, 2 * node), gap(search, 2 * node + 1)};
    const int nearer = gaps[1] < gaps[0];
    for (const int side : {nearer, 1 - nearer})
      if (gaps[side] < squares[last]) visit(search, 2 * node + side, ends[side], ends[side + 1]);
  }

  const double* xyz_;
  int depth_ = 0;
  std::vector<Entry> entries_;
  std::vector<Node> nodes_;  // The children of node i are 2i and 2i + 1.
};

/// Whether the arc from p, which lies in triangle t, reaches q without leaving the mesh.
inline bool is_in_sight(const Locator& locator, Index t, Vec3 p, Vec3 q) {
  for (std::size_t step = 0; step < locator.triangles.size() && t >= 0; ++step) {
    double from[3], to[3], soonest = 1e300;
    locator.barycentric(t, p, from), locator.barycentric(t, q, to);
    int exit = -1;
    for (int i = 0; i < 3; ++i) {
      if (to[i] >= -1e-9 || from[i] <= to[i]) continue;
      if (const double share = from[i] / (from[i] - to[i]); share < soonest)
        soonest = share, exit = i;
    }
    if (exit < 0) return true;
    t = locator.triangles[t].neighbour(exit);
  }
  return false;
}

}  // namespace tsss
