// Visits the fronts in parallel, children first or parents first.
#pragma once

#include "../fronts.hpp"
#include "simd.hpp"

namespace tsss::TSSS_LEVEL {

/// Below a certain depth each subtree is one task. Above it, the fronts of a level run side by
/// side, or one at a time with all the threads when they are few.
class Sweep {
 public:
  using Visit = Callback<Index, int, int>;

  /// `work` is the rough cost of each entry of the factor: small jobs stay on one thread.
  Sweep(const Fronts& fronts, int threads, Size work)
      : nodes_(fronts.nodes), threads_(fronts.factor_size * work < 1 << 19 ? 1 : threads) {
    while (threads_ > 1 && (1 << cut_) < 6 * threads_) ++cut_;
    levels_.resize(cut_);
    place_.assign(nodes_.size(), -1);
    Index kept = 0;
    for (Index f = 0; f < Index(nodes_.size()); ++f) {
      if (nodes_[f].depth > cut_) continue;
      (nodes_[f].depth == cut_ || nodes_[f].left < 0 ? roots_ : levels_[nodes_[f].depth])
          .push_back(f);
      place_[f] = kept++;
    }
    std::sort(roots_.begin(), roots_.end(), [&](Index a, Index b) {
      return nodes_[a].end - nodes_[a].begin > nodes_[b].end - nodes_[b].begin;
    });
    shared_.resize(kept);
    stacks_.resize(threads_);
    for (auto& stack : stacks_) stack.resize(2 * fronts.height + 1);
  }

  /// Memory of front f that lasts until its parent (going up) or children (going down) are done.
  Scratch& memory(Index f, int worker) {
    if (place_[f] >= 0) return shared_[place_[f]];
    return stacks_[worker][2 * nodes_[f].depth + (nodes_[nodes_[f].parent].left == f)];
  }
  Scratch& temporary(int worker) { return stacks_[worker].back(); }

  /// Calls visit(front, worker, threads for this front).
  void up(Visit visit) {
    parallel_tasks(roots_.size(), threads_, [&](Size task, int worker) {
      for (Index f = first_under(roots_[task]); f <= roots_[task]; ++f) visit(f, worker, 1);
    });
    for (Index depth = cut_ - 1; depth >= 0; --depth) level(depth, visit);
  }

  void down(Visit visit) {
    for (Index depth = 0; depth < cut_; ++depth) level(depth, visit);
    parallel_tasks(roots_.size(), threads_, [&](Size task, int worker) {
      const Index first = first_under(roots_[task]);
      for (Index f = roots_[task]; f >= first; --f) visit(f, worker, 1);
    });
  }

 private:
  Index first_under(Index f) const {
    while (nodes_[f].left >= 0) f = nodes_[f].left;
    return f;
  }

  void level(Index depth, Visit visit) {
    const std::vector<Index>& fronts = levels_[depth];
    Size entries = 0;
    for (const Index f : fronts) entries += nodes_[f].size() * nodes_[f].pivots;
    const bool together = Size(fronts.size()) >= threads_ && entries > 1 << 14;
    parallel_tasks(fronts.size(), together ? threads_ : 1, [&](Size task, int worker) {
      visit(fronts[task], worker, together ? 1 : threads_);
    });
  }

  const std::vector<Fronts::Front>& nodes_;
  int threads_;
  Index cut_ = 0;
  std::vector<Index> roots_, place_;
  std::vector<std::vector<Index>> levels_;
  std::vector<Scratch> shared_;
  std::vector<std::vector<Scratch>> stacks_;
};

}  // namespace tsss::TSSS_LEVEL
