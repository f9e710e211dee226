// A read-only view of a caller's array, so that no input is copied.
#pragma once

#include <cstring>
#include <limits>
#include <vector>

#include "parallel.hpp"

namespace tsss {

/// Two dimensions of float or double, with strides in bytes and any alignment.
struct Table {
  const char* data = nullptr;
  Size rows = 0, columns = 0, row_stride = 0, column_stride = 0;
  bool single = false;

  const char* address(Size row) const { return data + row * row_stride; }

  template <class T>
  double read(Size row, Size column) const {
    T value;
    std::memcpy(&value, address(row) + column * column_stride, sizeof value);
    return value;
  }
  double operator()(Size row, Size column = 0) const {
    return single ? read<float>(row, column) : read<double>(row, column);
  }
};

/// Finite points: two columns of longitude and latitude in degrees, or three Cartesian ones
/// whose norms are all within 5% of `radius`.
struct Points {
  Table table;
  double radius = 1;
};

/// Ranges of longitude and latitude, or of the squared norm twice over.
struct PointRanges {
  static constexpr double none = std::numeric_limits<double>::infinity();
  double low[2] = {none, none}, high[2] = {-none, -none};
  bool finite = true;
};

template <class T>
PointRanges measure_rows(const Table& table, Size begin, Size end) {
  double low0 = PointRanges::none, low1 = low0, high0 = -low0, high1 = -low0, poison = 0;
  for (Size i = begin; i < end; ++i) {
    double a = table.read<T>(i, 0), b = table.read<T>(i, 1);
    if (table.columns == 3) a = b = a * a + b * b + table.read<T>(i, 2) * table.read<T>(i, 2);
    low0 = std::min(low0, a), high0 = std::max(high0, a);
    low1 = std::min(low1, b), high1 = std::max(high1, b);
    poison += 0 * (a + b);
    __builtin_prefetch(table.address(i + 128), 0, 2);
  }
  return {{low0, low1}, {high0, high1}, poison == 0};
}

inline PointRanges measure_points(const Table& table, int threads) {
  constexpr Size grain = 1 << 16;
  std::vector<PointRanges> parts((table.rows + grain - 1) / grain);
  parallel_ranges(table.rows, grain, threads, [&](Size begin, Size end, int) {
    parts[begin / grain] = table.single ? measure_rows<float>(table, begin, end)
                                        : measure_rows<double>(table, begin, end);
  });
  PointRanges all;
  for (const PointRanges& part : parts) {
    for (int i = 0; i < 2; ++i) {
      all.low[i] = std::min(all.low[i], part.low[i]);
      all.high[i] = std::max(all.high[i], part.high[i]);
    }
    all.finite &= part.finite;
  }
  return all;
}

}  // namespace tsss
