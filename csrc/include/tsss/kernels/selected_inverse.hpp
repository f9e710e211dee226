// The entries of K^-1 within each triangle, from the Cholesky factor and with no dense inverse.
#pragma once

#include "dense.hpp"
#include "sweep.hpp"

namespace tsss::TSSS_LEVEL {

/// Writes (triangles, width, width) blocks. From the root down, a front's inverse follows from
/// that of its border, which its parent holds. With the panel [L1; L2] and Y = L2 L1^-1,
///     S21 = -S22 Y   and   S11 = L1^-T L1^-1 - Y' S21.
inline void invert(const Fronts& fronts, const double* factor, double* blocks, int threads) {
  Sweep sweep(fronts, threads, 32);
  sweep.down([&](Index f, int worker, int inner_threads) {
    const Fronts::Front& front = fronts.nodes[f];
    const Size n = front.size(), p = front.pivots, b = n - p;
    const Operand panel{factor + front.offset, 1, n};
    const Matrix s{sweep.memory(f, worker).reserve(n * n), n};
    if (b > 0) {
      const Matrix above{sweep.memory(front.parent, worker).data(),
                         fronts.nodes[front.parent].size()};
      const Index* place = front.in_parent.data();
      for (Size j = 0; j < b; ++j) {
        const double* from = &above(0, place[j]);
        double* to = &s(p, p + j);
        for (Size i = 0; i < b; ++i) to[i] = from[place[i]];
      }
    }
    const Matrix w{sweep.temporary(worker).reserve(n * p), n}, y = w.from(p, 0);
    for (Size j = 0; j < p; ++j) {
      std::fill_n(&w(0, j), p, 0.0);
      w(j, j) = 1;
      std::copy_n(panel.from(p, j).data, b, y.from(0, j).data);
    }
    divide<false>(n, p, panel, w, inner_threads);
    std::fill_n(s.data, n * p, 0.0);
    multiply_add(b, p, b, -1, s.from(p, p), y, s.from(p, 0), false, inner_threads);
    multiply_add(p, p, p, 1, w.transposed(), w, s, true, inner_threads);
    multiply_add(p, p, b, -1, y.transposed(), s.from(p, 0), s, true, inner_threads);
    for (Size first = 0; first < p; first += 16)
      for (Size i = first + 1; i < n; ++i)
        for (Size j = first; j < std::min({first + 16, p, i}); ++j) s(j, i) = s(i, j);

    if (front.left >= 0) return;
    const Size width = fronts.width;
    for (Index i = front.begin; i < front.end; ++i) {
      const Index* slot = &fronts.block_slots[fronts.order[i] * width];
      double* block = blocks + fronts.order[i] * width * width;
      for (Size a = 0; a < width; ++a)
        for (Size c = 0; c < width; ++c) block[a * width + c] = s(slot[c], slot[a]);
    }
  });
}

}  // namespace tsss::TSSS_LEVEL
