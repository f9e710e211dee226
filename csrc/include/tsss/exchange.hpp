// Hands K to an outside sparse solver in elimination order, and takes its factor back.
#pragma once

#include "fronts.hpp"
#include "smoothness.hpp"

namespace tsss {

/// The lower triangle of blocks + C'C by columns. Its pattern depends on no value.
inline SparseRows lower_triangle(const Fronts& fronts, const Blocks& blocks, const Rows& rows) {
  const std::vector<Index>& rank = fronts.rank;
  const Size n = rank.size(), w = blocks.width, in_blocks = blocks.count * w;
  const Size uses = in_blocks + rows.start[rows.count];
  const auto column = [&](Size use) {
    return rank[use < in_blocks ? blocks.unknowns[use] : rows.column[use - in_blocks]];
  };
  std::vector<Index> start(n + 2, 0), by_column(uses), row_of(uses - in_blocks);
  for (Size use = 0; use < uses; ++use) ++start[column(use) + 2];
  std::partial_sum(start.begin(), start.end(), start.begin());
  for (Size use = 0; use < uses; ++use) by_column[start[column(use) + 1]++] = Index(use);
  for (Index r = 0; r < rows.count; ++r)
    std::fill(row_of.begin() + rows.start[r], row_of.begin() + rows.start[r + 1], r);

  SparseRows lower;
  lower.column.reserve(in_blocks * w * 2 / 3), lower.value.reserve(in_blocks * w * 2 / 3);
  std::vector<double> sum(n, 0.0);
  std::vector<Index> seen(n, -1);
  for (Index j = 0; j < n; ++j) {
    const auto add = [&](Index unknown, double x) {
      const Index i = rank[unknown];
      if (i < j) return;
      if (seen[i] != j) seen[i] = j, sum[i] = 0, lower.column.push_back(i);
      sum[i] += x;
    };
    for (Index u = start[j]; u < start[j + 1]; ++u) {
      const Size use = by_column[u];
      if (use < in_blocks) {
        for (Size a = 0; a < w; ++a) add(blocks.unknowns[use / w * w + a], blocks[use * w + a]);
      } else {
        const Index r = row_of[use - in_blocks];
        for (Index e = rows.start[r]; e < rows.start[r + 1]; ++e)
          add(rows.column[e], rows.value[e] * rows.value[use - in_blocks]);
      }
    }
    std::sort(lower.column.begin() + lower.start.back(), lower.column.end());
    for (std::size_t e = lower.start.back(); e < lower.column.size(); ++e)
      lower.value.push_back(sum[lower.column[e]]);
    lower.close_row();
  }
  return lower;
}

/// Copies a Cholesky factor, given by columns in elimination order, into zeroed panels.
/// Entries outside the panels are the zeros with which a supernodal solver pads.
inline void fill_panels(const Fronts& fronts, const Rows& columns, double* factor) {
  std::vector<Index> slot(fronts.rank.size(), -1);
  for (const Fronts::Front& front : fronts.nodes) {
    for (Index i = 0; i < front.pivots; ++i) slot[front.first + i] = i;
    for (Index i = 0; i < Index(front.border.size()); ++i) slot[front.border[i]] = front.pivots + i;
    for (Index j = 0; j < front.pivots; ++j)
      for (Index e = columns.start[front.first + j]; e < columns.start[front.first + j + 1]; ++e)
        if (const Index i = slot[columns.column[e]]; i >= 0)
          factor[front.offset + j * front.size() + i] = columns.value[e];
    for (const Index r : front.border) slot[r] = -1;
  }
}

}  // namespace tsss
