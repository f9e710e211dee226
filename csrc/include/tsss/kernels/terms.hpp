// The pass over the data of a regression: sums of products of its columns and the monomials.
#pragma once

#include "moments.hpp"

namespace tsss::TSSS_LEVEL {

class TermAccumulator {
 public:
  TermAccumulator(const Locator& locator, const Observations& data, Parts parts,
                  const TermSums& sums)
      : locator_(locator), data_(data), parts_(parts), sums_(sums), used_(sums.n_columns) {}

  /// Adds the n <= batch_size rows first + offsets[i] to a bin.
  void add(Size bin, Size first, const Index* offsets, int n) {
    const auto row = [=](int i) { return first + offsets[i]; };
    batch_.read(data_.points, n, row);
    points_.place(locator_.triangles[bin % locator_.triangles.size()].dual(), batch_);
    const int padded = points_.packs * lanes;
    for (int i = 0; i < padded; ++i)
      points_.w[i] = i >= n ? 0 : data_.weights.data ? data_.weights(row(i)) : 1;
    double* const u = columns_.reserve(batch_size * sums_.n_columns);
    std::fill_n(u, padded, 1.0);
    used_[0] = true;
    for (Size c = 1; c < sums_.n_columns; ++c) {
      const Table column = sums_.columns[c - 1];
      const double origin = sums_.origin[c];
      double* values = u + c * batch_size;
      bool any = false;
      for (int i = 0; i < n; ++i) values[i] = column(row(i)) - origin, any |= values[i] != 0;
      std::fill(values + n, values + padded, 0.0);
      used_[c] = any;  // Most levels of a factor are absent from a triangle.
    }
    add_design(sums_.design + bin * sums_.design_length(parts_), u, n);
    const Size k = data_.responses;
    for (Size c = 0; c < k; ++c) {
      for (int i = 0; i < n; ++i) y_[i] = data_.values(row(i), c) - data_.shift[c];
      std::fill(y_ + n, y_ + padded, 0.0);
      add_response(sums_.response + bin * sums_.response_length(parts_) * k + c, u);
    }
  }

 private:
  /// Stores the products of a and b in `out`, and gives their sum.
  double multiply(const double* a, const double* b, double* out) const {
    Pack sum{};
    for (int i = 0; i < points_.packs * lanes; i += lanes) {
      const Pack product = load(a + i) * load(b + i);
      store(out + i, product), sum += product;
    }
    return total(sum);
  }

  void add_design(double* products, const double* u, int n) {
    const Size q = sums_.n_columns, maps = sums_.n_maps, width = parts_.width();
    double* const cross = products + sums_.products_length(parts_);
    double* const pairs = cross + maps * q * width;
    for (Size j = 0; j < q; ++j) {
      if (!used_[j]) continue;
      multiply(points_.w, u + j * batch_size, points_.wy);
      for (Size c = 0; c < (j < maps ? q : j + 1); ++c) {
        const Index slot = sums_.slots[j * q + c];
        if (!used_[c] || slot < 0) continue;
        const double sum = multiply(points_.wy, u + c * batch_size, product_);
        if (c <= j) pairs[slot] += sum;
        if (j >= maps) continue;
        add_monomials(points_, product_, parts_, cross + (j * q + c) * width);
        if (c <= j)
          add_monomials(points_, product_, parts_.squared(),
                        products + (j * (j + 1) / 2 + c) * parts_.squared().width());
      }
    }
    pairs[sums_.n_pairs] += n;
  }

  /// One response's sums lie as many numbers apart as there are responses.
  void add_response(double* strided, const double* u) {
    const Size q = sums_.n_columns, width = parts_.width();
    const Size length = sums_.response_length(parts_);
    double* const sums = response_.zeros(length);
    multiply(points_.w, y_, points_.wy);
    for (Size c = 0; c < q; ++c) {
      if (!used_[c]) continue;
      sums[sums_.n_maps * width + c] = multiply(points_.wy, u + c * batch_size, product_);
      if (c < sums_.n_maps) add_monomials(points_, product_, parts_, sums + c * width);
    }
    sums[length - 1] = multiply(points_.wy, y_, product_);
    for (Size i = 0; i < length; ++i) strided[i * data_.responses] += sums[i];
  }

  const Locator& locator_;
  const Observations& data_;
  const Parts parts_;
  const TermSums sums_;
  std::vector<char> used_;
  Batch batch_;
  Weighted points_;
  alignas(64) double product_[batch_size];
  alignas(64) double y_[batch_size];
  Scratch columns_, response_;
};

inline Tally accumulate_terms(const Locator& locator, const Observations& data, Parts parts,
                              const TermSums& sums, int threads) {
  if (data.values.rows < 1 << 12) threads = 1;
  std::vector<std::unique_ptr<TermAccumulator>> accumulators(threads);
  return visit_by_bin(locator, data, sums.bins, 0, data.values.rows, threads,
                      [&](int worker, Size bin, Size first, const Index* offsets, int n, Size) {
                        auto& slot = accumulators[worker];
                        if (!slot)
                          slot = std::make_unique<TermAccumulator>(locator, data, parts, sums);
                        slot->add(bin, first, offsets, n);
                      });
}

}  // namespace tsss::TSSS_LEVEL
