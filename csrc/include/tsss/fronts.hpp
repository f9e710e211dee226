// The symbolic analysis of K = blocks + C'C: its elimination order and the shape of its factor.
//
// Each node of the dissection is a front, which eliminates the unknowns that no triangle or row
// outside it touches. Its panel of the Cholesky factor is dense, (size, pivots), by columns.
#pragma once

#include "blocks.hpp"
#include "dissection.hpp"

namespace tsss {

class Fronts {
 public:
  struct Front : Dissection::Node {
    Index parent = -1, depth = 0;
    Index first = 0, pivots = 0;   ///< It eliminates the ranks [first, first + pivots).
    std::vector<Index> border;     ///< The later ranks in its panel, ascending.
    std::vector<Index> in_parent;  ///< Where each of those sits in the parent's front.
    std::vector<Index> rows;       ///< The constraint rows that a leaf assembles.
    Size offset = 0;               ///< Of its panel in the factor.
    Size size() const { return pivots + Size(border.size()); }
  };

  /// Only the patterns of `blocks` and `rows` are read. Each row joins two `row_triangles`.
  /// The last `kept` unknowns are not eliminated: they are the root's border.
  Fronts(const Mesh& mesh, const Blocks& blocks, const Rows& rows, const Index* row_triangles,
         Index n_unknowns, Index kept, int threads)
      : width(blocks.width), n_rows(rows.count), n_kept(kept), rank(n_unknowns) {
    // Smaller leaves do less arithmetic, but pay more for each front.
    Dissection dissection(mesh, Index(std::max<Size>(2, 72 / width)), threads);
    order = std::move(dissection.order);
    nodes.resize(dissection.nodes.size());
    std::vector<Index> leaf_of(order.size());
    for (Index f = Index(nodes.size()) - 1; f >= 0; --f) {
      Front& front = nodes[f];
      static_cast<Dissection::Node&>(front) = dissection.nodes[f];
      if (front.left < 0)
        for (Index i = front.begin; i < front.end; ++i) leaf_of[order[i]] = f;
      else
        for (const Index child : {front.left, front.right})
          nodes[child].parent = f, nodes[child].depth = front.depth + 1;
      height = std::max(height, front.depth + 1);
    }
    for (Index r = 0; r < rows.count; ++r) {
      const Index* pair = row_triangles + 2 * r;
      nodes[std::min(leaf_of[pair[0]], leaf_of[pair[1]])].rows.push_back(r);
    }
    block_slots.resize(blocks.count * width), row_slots.resize(rows.start[rows.count]);
    rank_unknowns(blocks, rows);
    shape_fronts(blocks, rows);
    nodes.back().in_parent.resize(kept);
    std::iota(nodes.back().in_parent.begin(), nodes.back().in_parent.end(), 0);
  }

  /// log |K| = 2 sum log L_jj, from the panels of its factor L.
  double log_determinant(const double* factor) const {
    double sum = 0;
    for (const Front& front : nodes)
      for (Size j = 0; j < front.pivots; ++j)
        sum += std::log(factor[front.offset + j * (front.size() + 1)]);
    return 2 * sum;
  }

  Size width, n_rows, n_kept, factor_size = 0;
  Index height = 0;
  std::vector<Front> nodes;
  std::vector<Index> order;        ///< Triangles, leaf by leaf.
  std::vector<Index> rank;         ///< The place of each unknown in the elimination.
  std::vector<Index> block_slots;  ///< Where each triangle's unknowns sit in its leaf's front.
  std::vector<Index> row_slots;    ///< The same for the entries of the rows.

 private:
  // Calls visit(unknown, slot) for every reference that a leaf makes.
  template <class Visit>
  void references(const Front& leaf, const Blocks& blocks, const Rows& rows, const Visit& visit) {
    if (leaf.left >= 0) return;
    for (Index i = leaf.begin; i < leaf.end; ++i)
      for (Size e = order[i] * width; e < (order[i] + 1) * width; ++e)
        visit(blocks.unknowns[e], block_slots[e]);
    for (const Index r : leaf.rows)
      for (Index e = rows.start[r]; e < rows.start[r + 1]; ++e) visit(rows.column[e], row_slots[e]);
  }

  void rank_unknowns(const Blocks& blocks, const Rows& rows) {
    std::vector<Index> home(rank.size(), -1), met;
    met.reserve(rank.size());
    for (Index f = 0; f < Index(nodes.size()); ++f)
      references(nodes[f], blocks, rows, [&](Index u, Index&) {
        if (home[u] < 0) home[u] = f, met.push_back(u);
        while (home[u] < f) home[u] = nodes[home[u]].parent;
      });
    if (met.size() != rank.size()) throw std::invalid_argument("an unknown is in no triangle");
    const Index first_kept = Index(rank.size() - n_kept);
    for (const Index u : met) rank[u] = u < first_kept ? nodes[home[u]].pivots++ : u;
    for (std::size_t f = 1; f < nodes.size(); ++f)
      nodes[f].first = nodes[f - 1].first + nodes[f - 1].pivots;
    for (const Index u : met) rank[u] += u < first_kept ? nodes[home[u]].first : 0;
  }

  void shape_fronts(const Blocks& blocks, const Rows& rows) {
    std::vector<Index> slot(rank.size()), seen(rank.size(), -1), border;
    for (Index f = 0; f < Index(nodes.size()); ++f) {
      Front& front = nodes[f];
      const Index later = front.first + front.pivots;
      border.clear();
      if (front.left < 0) {
        references(front, blocks, rows, [&](Index u, Index&) {
          if (rank[u] >= later && seen[u] != f) seen[u] = f, border.push_back(rank[u]);
        });
        std::sort(border.begin(), border.end());
      } else {
        const auto &a = nodes[front.left].border, &b = nodes[front.right].border;
        std::set_union(std::lower_bound(a.begin(), a.end(), later), a.end(),
                       std::lower_bound(b.begin(), b.end(), later), b.end(),
                       std::back_inserter(border));
      }
      front.border = border;
      for (Index i = 0; i < front.pivots; ++i) slot[front.first + i] = i;
      for (Index i = 0; i < Index(border.size()); ++i) slot[border[i]] = front.pivots + i;
      references(front, blocks, rows, [&](Index u, Index& out) { out = slot[rank[u]]; });
      for (const Index child : {front.left, front.right}) {
        if (child < 0) continue;
        nodes[child].in_parent = nodes[child].border;
        for (Index& r : nodes[child].in_parent) r = slot[r];
      }
      front.offset = factor_size;
      factor_size += front.size() * front.pivots;
    }
  }
};

}  // namespace tsss
