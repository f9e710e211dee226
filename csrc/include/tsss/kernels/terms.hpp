// The pass over the data of a regression: sums of products of its columns and the monomials.
#pragma once

#include "moments.hpp"

namespace tsss::TSSS_LEVEL {

class TermAccumulator {
 public:
  TermAccumulator(const Locator& locator, const Observations& data, Parts parts,
                  const TermSums& sums)
      : locator_(locator), data_(data), parts_(parts), sums_(sums), used_(sums.n_columns) {}

  /// Adds the n <= batch_size rows first + offsets[i] to a triangle.
  void add(Size t, Size first, const Index* offsets, int n) {
    const auto row = [=](int i) { return first + offsets[i]; };
    batch_.read(data_.points, n, row);
    points_.place(locator_.triangles[t].dual(), batch_);
    const int padded = points_.packs * lanes;
    for (int i = 0; i < padded; ++i)
      points_.w[i] = i >= n ? 0 : data_.weights.data ? data_.weights(row(i)) : 1;
    const Size q = sums_.n_columns, maps = sums_.n_maps;
    const Size width = parts_.width(), squared = parts_.squared().width();
    double* const u = columns_.reserve(batch_size * q);
    std::fill_n(u, padded, 1.0);
    used_[0] = true;
    for (Size c = 1; c < q; ++c) {
      const Table column = sums_.columns[c - 1];
      const double shift = sums_.shift[c];
      double* own = u + c * batch_size;
      bool any = false;
      for (int i = 0; i < n; ++i) own[i] = column(row(i)) - shift, any |= own[i] != 0;
      std::fill(own + n, own + padded, 0.0);
      used_[c] = any;  // Most levels of a factor are absent from a triangle.
    }
    for (Size j = 0; j < q; ++j) {
      if (!used_[j]) continue;
      for (int i = 0; i < padded; i += lanes)
        store(points_.wy + i, load(points_.w + i) * load(u + j * batch_size + i));
      for (Size c = 0; c < (j < maps ? q : j + 1); ++c) {
        if (!used_[c]) continue;
        Pack sum{};
        for (int i = 0; i < padded; i += lanes) {
          const Pack product = load(points_.wy + i) * load(u + c * batch_size + i);
          store(product_ + i, product), sum += product;
        }
        if (c <= j) sums_.squares[(t * q + j) * q + c] += total(sum);
        if (j >= maps) continue;
        add_monomials(points_, product_, parts_, sums_.cross + ((t * maps + j) * q + c) * width);
        if (c <= j)
          add_monomials(points_, product_, parts_.squared(),
                        sums_.products + ((t * maps + j) * maps + c) * squared);
      }
    }
    sums_.counts[t] += n;
  }

 private:
  const Locator& locator_;
  const Observations& data_;
  const Parts parts_;
  const TermSums sums_;
  std::vector<char> used_;
  Batch batch_;
  Weighted points_;
  alignas(64) double product_[batch_size];
  Scratch columns_;
};

/// The values of `data` say only which rows are missing.
inline Tally accumulate_terms(const Locator& locator, const Observations& data, Parts parts,
                              const TermSums& sums, int threads) {
  if (data.values.rows < 1 << 12) threads = 1;
  std::vector<std::unique_ptr<TermAccumulator>> accumulators(threads);
  return visit_by_bin(locator, data, locator.triangles.size(), 0, data.values.rows, threads,
                      [&](int worker, Size t, Size first, const Index* offsets, int n, Size) {
                        auto& own = accumulators[worker];
                        if (!own)
                          own = std::make_unique<TermAccumulator>(locator, data, parts, sums);
                        own->add(t, first, offsets, n);
                      });
}

}  // namespace tsss::TSSS_LEVEL
