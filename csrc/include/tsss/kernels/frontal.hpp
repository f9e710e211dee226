// The multifrontal Cholesky factorisation of K = blocks + C'C, and solves with it.
#pragma once

#include "front.hpp"
#include "sweep.hpp"

namespace tsss::TSSS_LEVEL {

/// Sums a leaf's triangles and rows, on and below the diagonal.
inline void assemble_leaf(const Fronts& fronts, const Fronts::Front& leaf, const Blocks& blocks,
                          const Rows& rows, Matrix panel, Matrix update) {
  const Size w = blocks.width, p = leaf.pivots;
  const auto add = [&](const Index* slot, Size count, const auto& entry) {
    double* columns[max_row_length];
    for (Size a = 0; a < count; ++a) {
      const Index own = slot[a];
      double* const column = columns[a] = own < p ? &panel(0, own) : &update(0, own - p) - p;
      for (Size b = 0; b < a; ++b) {
        const Index other = slot[b];
        const double value = entry(a, b);
        double* const options[2] = {column + other, columns[b] + own};
        *options[other < own] += value;
        if (__builtin_expect(other == own, false)) column[own] += value;
      }
      column[own] += entry(a, a);
    }
  };
  for (Index i = leaf.begin; i < leaf.end; ++i) {
    const Size t = fronts.order[i];
    // Triangles lie anywhere in memory, so those to come are fetched ahead.
    const Size next = fronts.order[std::min<Size>(i + 2, blocks.count - 1)] * w * w;
    for (Size e = next; e < next + w * w; e += 8)
      __builtin_prefetch(blocks.first + e, 0, 2), __builtin_prefetch(blocks.second + e, 0, 2);
    const double *first = blocks.first + t * w * w, *second = blocks.second + t * w * w;
    add(&fronts.block_slots[t * w], w, [=, weight = blocks.weight](Size a, Size b) {
      return first[a * w + b] + weight * second[a * w + b];
    });
  }
  for (const Index r : leaf.rows) {
    const double* value = rows.value + rows.start[r];
    add(&fronts.row_slots[rows.start[r]], rows.start[r + 1] - rows.start[r],
        [value](Size a, Size b) { return value[a] * value[b]; });
  }
}

/// Writes the panels of the factor, and the lower triangle of what is left of K on the unknowns
/// that are kept. False if K is not numerically positive definite.
inline bool factorise(const Fronts& fronts, const Blocks& blocks, const Rows& rows, double* factor,
                      double* left, int threads) {
  Sweep sweep(fronts, threads, 16);
  std::atomic<bool> positive{true};
  sweep.up([&](Index f, int worker, int inner_threads) {
    if (!positive) return;
    const Fronts::Front& front = fronts.nodes[f];
    const Size n = front.size(), p = front.pivots, b = n - p;
    const Matrix panel{factor + front.offset, n};
    const Matrix update{front.parent < 0 ? left : sweep.memory(f, worker).reserve(b * b), b};
    if (front.left < 0) {
      std::fill_n(panel.data, n * p, 0.0), std::fill_n(update.data, b * b, 0.0);
      assemble_leaf(fronts, front, blocks, rows, panel, update);
    } else {
      const auto of = [&](Index child) {
        const std::vector<Index>& place = fronts.nodes[child].in_parent;
        return Update{sweep.memory(child, worker).data(), Size(place.size()), place.data()};
      };
      assemble_children(n, p, {of(front.left), of(front.right)}, panel, update);
      // Large ones would add up to as much as the factor.
      for (const Index child : {front.left, front.right})
        if (of(child).size > 2000) sweep.memory(child, worker) = {};
    }
    if (!eliminate(n, p, panel, update, inner_threads)) positive = false;
  });
  return positive;
}

/// Applies L^-1 if `forward`, and then L^-T if `backward`, to (unknowns, k) arrays stored by rows.
/// L is I on the unknowns that are kept. L^-T turns white noise into noise of covariance K^-1.
inline void solve(const Fronts& fronts, const double* factor, const double* rhs, Size k,
                  bool forward, bool backward, double* x, int threads) {
  const Size unknowns = fronts.rank.size();
  const auto copy = [k](const double* from, double* to) {
    k == 1 ? void(*to = *from) : void(std::memcpy(to, from, 8 * k));
  };
  Scratch storage;
  const Matrix ranked{storage.reserve(unknowns * k), k};
  for (Size u = 0; u < unknowns; ++u) copy(rhs + u * k, &ranked(0, fronts.rank[u]));
  Sweep sweep(fronts, threads, k);

  const auto go_up = [&](Index f, int worker, int inner_threads) {
    const Fronts::Front& front = fronts.nodes[f];
    const Size n = front.size(), p = front.pivots;
    const Matrix t{sweep.memory(f, worker).zeros(n * k), k};
    const Size own = (front.parent < 0 ? n : p) * k;
    std::copy_n(ranked.from(0, front.first).data, own, t.data);
    for (const Index child : {front.left, front.right}) {
      if (child < 0) continue;
      const std::vector<Index>& place = fronts.nodes[child].in_parent;
      const double* from = sweep.memory(child, worker).data() + fronts.nodes[child].pivots * k;
      for (std::size_t i = 0; i < place.size(); ++i)
        k == 1 ? void(t.data[place[i]] += from[i])
               : add_scaled(&t(0, place[i]), 1, from + i * k, k);
    }
    substitute(n, p, factor + front.offset, t.data, k, true, inner_threads);
    std::copy_n(t.data, own, ranked.from(0, front.first).data);
  };
  const auto go_down = [&](Index f, int worker, int inner_threads) {
    const Fronts::Front& front = fronts.nodes[f];
    const Size n = front.size(), p = front.pivots;
    if (p == 0) return;
    const Matrix t{sweep.temporary(worker).reserve(n * k), k};
    std::copy_n(&ranked(0, front.first), p * k, t.data);
    for (Size i = p; i < n; ++i) copy(&ranked(0, front.border[i - p]), &t(0, i));
    substitute(n, p, factor + front.offset, t.data, k, false, inner_threads);
    std::copy_n(t.data, p * k, &ranked(0, front.first));
  };
  if (forward) sweep.up(go_up);
  if (backward) sweep.down(go_down);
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
      double summed[max_block_width * max_block_width];
      for (Size e = 0; blocks.weight && e < w * w; ++e) summed[e] = blocks[t * w * w + e];
      const double* block = blocks.weight ? summed : blocks.first + t * w * w;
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
