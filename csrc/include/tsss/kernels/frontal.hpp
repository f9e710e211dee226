// The multifrontal Cholesky factorisation of K = blocks + C'C, and solves with it.
#pragma once

#include "dense.hpp"
#include "sweep.hpp"

namespace tsss::TSSS_LEVEL {

/// Sums a leaf's triangles and rows into a full (size, size) matrix.
inline void assemble_leaf(const Fronts& fronts, const Fronts::Front& leaf, const Blocks& blocks,
                          const Rows& rows, Matrix sum) {
  const Size w = blocks.width;
  for (Index i = leaf.begin; i < leaf.end; ++i) {
    const Size t = fronts.order[i];
    const Index* slot = &fronts.block_slots[t * w];
    for (Size a = 0; a < w; ++a) {
      double* column = &sum(0, slot[a]);
      for (Size b = 0; b < w; ++b) column[slot[b]] += blocks[(t * w + a) * w + b];
    }
  }
  const Index* slot = fronts.row_slots.data();
  for (const Index r : leaf.rows)
    for (Index a = rows.start[r]; a < rows.start[r + 1]; ++a)
      for (Index b = rows.start[r]; b < rows.start[r + 1]; ++b)
        sum(slot[b], slot[a]) += rows.value[a] * rows.value[b];
}

/// column[place[i] - shift] += from[i], for i in [begin, end).
inline void scatter_add(const double* from, const Index* place, Size begin, Size end, Size shift,
                        double* column) {
  Size i = begin;
  for (; i + lanes <= end; i += lanes) {
    double* to = column + (place[i] - shift);
    if (place[i + lanes - 1] - place[i] == lanes - 1) {
      store(to, load(to) + load(from + i));
    } else {
#pragma GCC unroll 8
      for (int lane = 0; lane < lanes; ++lane) column[place[i + lane] - shift] += from[i + lane];
    }
  }
  for (; i < end; ++i) column[place[i] - shift] += from[i];
}

/// Writes the panels of the factor. False if K is not numerically positive definite.
inline bool factorise(const Fronts& fronts, const Blocks& blocks, const Rows& rows, double* factor,
                      int threads) {
  Sweep sweep(fronts, threads, 16);
  std::atomic<bool> positive{true};
  sweep.up([&](Index f, int worker, int inner_threads) {
    if (!positive) return;
    const Fronts::Front& front = fronts.nodes[f];
    const Size n = front.size(), p = front.pivots, b = n - p;
    const Matrix panel{factor + front.offset, n}, update{sweep.memory(f, worker).zeros(b * b), b};
    if (front.left < 0) {
      const Matrix sum{sweep.temporary(worker).zeros(n * n), n};
      assemble_leaf(fronts, front, blocks, rows, sum);
      std::copy_n(sum.data, n * p, panel.data);
      for (Size j = 0; j < b; ++j) std::copy_n(&sum(p + j, p + j), b - j, &update(j, j));
    } else {
      std::fill_n(panel.data, n * p, 0.0);
      for (const Index child : {front.left, front.right}) {
        const std::vector<Index>& place = fronts.nodes[child].in_parent;
        const Size m = place.size();
        Scratch& memory = sweep.memory(child, worker);
        for (Size j = 0; j < m; ++j)
          scatter_add(memory.data() + j * m, place.data(), j, m, place[j] < p ? 0 : p,
                      place[j] < p ? &panel(0, place[j]) : &update(0, place[j] - p));
        if (m > 2000) memory = {};  // Large ones would add up to as much as the factor.
      }
    }
    if (!cholesky(p, panel, inner_threads)) {
      positive = false;
      return;
    }
    const Matrix below = panel.from(p, 0);
    divide<true>(b, p, panel, below, inner_threads);
    multiply_add(b, b, p, -1, below, below.transposed(), update, true, inner_threads);
  });
  return positive;
}

/// x = K^-1 b, for (unknowns, k) arrays stored by rows. Without `forward` it is L^-T b, which
/// turns white noise into noise of covariance K^-1.
inline void solve(const Fronts& fronts, const double* factor, const double* rhs, Size k,
                  bool forward, double* x, int threads) {
  const Size unknowns = fronts.rank.size();
  const auto copy = [k](const double* from, double* to) {
    k == 1 ? void(*to = *from) : void(std::memcpy(to, from, 8 * k));
  };
  Scratch storage;
  const Matrix ranked{storage.reserve(unknowns * k), k};
  for (Size u = 0; u < unknowns; ++u) copy(rhs + u * k, &ranked(0, fronts.rank[u]));
  Sweep sweep(fronts, threads, k);

  const auto eliminate = [&](Index f, int worker, int inner_threads) {
    const Fronts::Front& front = fronts.nodes[f];
    const Size n = front.size(), p = front.pivots;
    const Operand panel{factor + front.offset, 1, n};
    const Matrix t{sweep.memory(f, worker).zeros(n * k), k};
    std::copy_n(ranked.from(0, front.first).data, p * k, t.data);
    for (const Index child : {front.left, front.right}) {
      if (child < 0) continue;
      const Fronts::Front& below = fronts.nodes[child];
      const double* from = sweep.memory(child, worker).data() + below.pivots * k;
      const Size m = below.in_parent.size();
      if (k == 1) scatter_add(from, below.in_parent.data(), 0, m, 0, t.data);
      for (Size i = 0; k > 1 && i < m; ++i)
        add_scaled(&t(0, below.in_parent[i]), 1, from + i * k, k);
    }
    if (k == 1) {
      for (Size j = 0; j < p; ++j) {
        const double* column = panel.from(j, j).data;
        add_scaled(t.data + j + 1, -(t.data[j] /= *column), column + 1, n - j - 1);
      }
    } else {
      divide<true>(k, p, panel, t);
      multiply_add(k, n - p, p, -1, t, panel.from(p, 0).transposed(), t.from(0, p), false,
                   inner_threads);
    }
    std::copy_n(t.data, p * k, ranked.from(0, front.first).data);
  };
  if (forward) sweep.up(eliminate);

  sweep.down([&](Index f, int worker, int inner_threads) {
    const Fronts::Front& front = fronts.nodes[f];
    const Size n = front.size(), p = front.pivots;
    if (p == 0) return;
    const Operand panel{factor + front.offset, 1, n};
    const Matrix t{sweep.temporary(worker).reserve(n * k), k};
    std::copy_n(&ranked(0, front.first), p * k, t.data);
    for (Size i = p; i < n; ++i) copy(&ranked(0, front.border[i - p]), &t(0, i));
    if (k == 1) {
      for (Size j = p - 1; j >= 0; --j) {
        const double* column = panel.from(j, j).data;
        t.data[j] = (t.data[j] - inner(column + 1, t.data + j + 1, n - j - 1)) / *column;
      }
    } else {
      multiply_add(k, p, n - p, -1, t.from(0, p), panel.from(p, 0), t, false, inner_threads);
      divide<false>(k, p, panel, t);
    }
    std::copy_n(t.data, p * k, &ranked(0, front.first));
  });
  for (Size u = 0; u < unknowns; ++u) copy(&ranked(0, fronts.rank[u]), x + u * k);
}

/// y = blocks * x, for (n, k) arrays stored by rows.
inline void multiply(const Blocks& blocks, const double* x, Size n, Size k, double* y,
                     int threads) {
  const Size w = blocks.width;
  // Triangles share unknowns, so each thread sums into its own copy.
  const Size parts = std::clamp<Size>(blocks.count * w * w * k >> 18, 1, std::min(threads, 4));
  std::vector<Scratch> copies(parts);
  std::fill_n(y, n * k, 0.0);
  parallel_tasks(parts, threads, [&](Size part, int) {
    double* out = part ? copies[part].zeros(n * k) : y;
    double own[max_block_width];
    Pack packs[max_block_width];
    for (Size t = blocks.count * part / parts; t < blocks.count * (part + 1) / parts; ++t) {
      const Index* unknown = blocks.unknowns + t * w;
      double block[max_block_width * max_block_width];
      for (Size e = 0; e < w * w; ++e) block[e] = blocks[t * w * w + e];
      if (k == 1) {
        for (Size a = 0; a < w; ++a) own[a] = x[unknown[a]];
        for (Size a = 0; a < w; ++a) out[unknown[a]] += inner(block + a * w, own, w);
        continue;
      }
      for (Size c = 0; c < k; c += lanes) {
        const int count = int(std::min<Size>(lanes, k - c));
        for (Size a = 0; a < w; ++a) packs[a] = load_first(x + unknown[a] * k + c, count);
        for (Size a = 0; a < w; a += 4) {
          const double* line[4];
          for (Size i = 0; i < 4; ++i) line[i] = block + std::min(a + i, w - 1) * w;
          Pack sum[4] = {};
          for (Size b = 0; b < w; ++b)
            for (int i = 0; i < 4; ++i) sum[i] += line[i][b] * packs[b];
          for (Size i = 0; i < 4 && a + i < w; ++i) {
            double* to = out + unknown[a + i] * k + c;
            store_first(to, load_first(to, count) + sum[i], count);
          }
        }
      }
    }
  });
  for (Size part = 1; part < parts; ++part) add_scaled(y, 1, copies[part].data(), n * k);
}

}  // namespace tsss::TSSS_LEVEL
