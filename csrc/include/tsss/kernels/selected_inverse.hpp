// The entries of K^-1 within each triangle, from the Cholesky factor and with no dense inverse.
#pragma once

#include "front.hpp"
#include "sweep.hpp"

namespace tsss::TSSS_LEVEL {

/// Writes (triangles, width, width) blocks, given the inverse on the unknowns that are kept.
inline void invert(const Fronts& fronts, const double* factor, const double* kept, double* blocks,
                   int threads) {
  Sweep sweep(fronts, threads, 32);
  sweep.down([&](Index f, int worker, int inner_threads) {
    const Fronts::Front& front = fronts.nodes[f];
    const Size n = front.size(), p = front.pivots;
    const Matrix s{sweep.memory(f, worker).reserve(n * n), n};
    Update above{kept, n - p, front.in_parent.data()};
    if (front.parent >= 0)
      above.values = sweep.memory(front.parent, worker).data(),
      above.size = fronts.nodes[front.parent].size();
    invert_front(n, p, factor + front.offset, above, sweep.temporary(worker).reserve(n * p), s.data,
                 inner_threads);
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
