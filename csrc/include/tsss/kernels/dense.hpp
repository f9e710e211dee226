// Dense linear algebra for the many small matrices of a mesh, where BLAS calls cost more than
// the arithmetic and their threads would compete with ours.
#pragma once

#include "../parallel.hpp"
#include "simd.hpp"

namespace tsss::TSSS_LEVEL {

/// A read-only matrix with any strides.
struct Operand {
  const double* data;
  Size down, across;
  Operand from(Size i, Size j) const { return {data + i * down + j * across, down, across}; }
  Operand transposed() const { return {data, across, down}; }
};

/// A matrix stored by columns.
struct Matrix {
  double* data;
  Size stride;
  double& operator()(Size i, Size j) const { return data[i + j * stride]; }
  Matrix from(Size i, Size j) const { return {data + i + j * stride, stride}; }
  operator Operand() const { return {data, 1, stride}; }
  Operand transposed() const { return {data, stride, 1}; }
};

// A tile of results fills the registers, a strip of A the L1 cache and a slab of B the L2 cache.
inline constexpr int tile_rows = 3 * lanes, tile_columns = lanes == 8 ? 8 : 4;
inline constexpr Size slab_depth = 128, slab_columns = 384;

/// Copies `rows` <= Width rows of `a` so that each column is contiguous, padded with zeros.
template <int Width>
inline void pack(Operand a, Size rows, Size depth, double* to) {
  if (a.down == 1 && rows == Width) {
    for (Size l = 0; l < depth; ++l) std::memcpy(to + l * Width, a.data + l * a.across, 8 * Width);
    return;
  }
  if (a.down == 1 && Width % lanes == 0) {
    for (Size l = 0; l < depth; ++l)
      for (int i = 0; i < Width; i += lanes)
        store(to + l * Width + i,
              load_first(a.data + l * a.across + i, int(std::clamp<Size>(rows - i, 0, lanes))));
    return;
  }
  if (rows < Width) std::memset(to, 0, 8 * Width * depth);
  for (Size i = 0; i < rows; ++i)
    for (Size l = 0; l < depth; ++l) to[l * Width + i] = a.data[i * a.down + l * a.across];
}

/// Adds scale * strip * slab to `rows` rows and `columns` columns of c, tile by tile.
template <int Packs>
void multiply_strip(Operand a, Size rows, Size columns, Size depth, double scale,
                    const double* slab, Matrix c) {
  alignas(64) double strip[Packs * lanes * slab_depth];
  pack<Packs * lanes>(a, rows, depth, strip);
  const Size share = a.down == 1 && a.across > 200 ? depth * tile_columns / columns + 1 : 0;
  for (Size j = 0, fetched = 0; j < columns; j += tile_columns, slab += tile_columns * depth) {
    Pack sum[tile_columns][Packs] = {};
    // Large fronts are not in cache. The arithmetic hides the wait for this tile of c, and for a
    // share of the next strip of a.
    for (int n = 0; depth > 16 && n < tile_columns; ++n)
      for (int m = 0; m <= Packs * lanes; m += 8) __builtin_prefetch(&c(m, j + n), 1);
    for (const Size end = std::min(fetched + share, depth); fetched < end; ++fetched)
      for (int m = 1; m <= Packs * lanes + 1; m += 8)
        __builtin_prefetch(a.from(Packs * lanes + m, fetched).data, 0, 2);
    for (Size l = 0; l < depth; ++l) {
#pragma GCC unroll 8
      for (int n = 0; n < tile_columns; ++n)
#pragma GCC unroll 3
        for (int m = 0; m < Packs; ++m)
          sum[n][m] += load(strip + (l * Packs + m) * lanes) * slab[l * tile_columns + n];
    }
#pragma GCC unroll 8
    for (int n = 0; n < tile_columns; ++n) {
      if (j + n >= columns) break;
#pragma GCC unroll 3
      for (int m = 0; m < Packs; ++m) {
        double* to = &c(m * lanes, j + n);
        const int count = m + 1 < Packs ? lanes : int(rows) - m * lanes;
        store_first(to, load_first(to, count) + scale * sum[n][m], count);
      }
    }
  }
}

/// c += scale * a * b, with c of shape (m, n). If `lower`, entries well above the diagonal
/// are skipped, so the upper triangle holds no meaning afterwards.
inline void multiply_add(Size m, Size n, Size k, double scale, Operand a, Operand b, Matrix c,
                         bool lower = false, int threads = 1) {
  if (m == 0 || n == 0) return;
  if (threads > 1 && double(m) * n * k > 4e6) {
    const Size grain = std::clamp<Size>(n / (4 * threads) / 24 * 24, 48, slab_columns);
    return parallel_ranges(n, grain, threads, [&](Size from, Size to, int) {
      const Size top = lower ? from : 0;
      multiply_add(m - top, to - from, k, scale, a.from(top, 0), b.from(0, from), c.from(top, from),
                   lower);
    });
  }
  thread_local Scratch scratch;
  double* slab = scratch.reserve(slab_depth * slab_columns);
  for (Size j = 0; j < n; j += slab_columns)
    for (Size l = 0; l < k; l += slab_depth) {
      const Size columns = std::min(slab_columns, n - j), depth = std::min(slab_depth, k - l);
      for (Size t = 0; t < columns; t += tile_columns)
        pack<tile_columns>(b.from(l, j + t).transposed(), std::min<Size>(tile_columns, columns - t),
                           depth, slab + t * depth);
      for (Size i = lower ? j : 0; i < m; i += tile_rows) {
        const Size rows = std::min<Size>(tile_rows, m - i);
        const auto strip = rows > 2 * lanes ? multiply_strip<3>
                           : rows > lanes   ? multiply_strip<2>
                                            : multiply_strip<1>;
        strip(a.from(i, l), rows, lower ? std::min(columns, i + rows - j) : columns, depth, scale,
              slab, c.from(i, j));
      }
    }
}

inline constexpr Size leaf_columns = 8;

inline Size split_columns(Size n) {
  return (n / 2 + leaf_columns - 1) / leaf_columns * leaf_columns;
}

/// x <- x L^-T if `Transposed`, else x L^-1. L is lower triangular (n, n), and x is (m, n).
template <bool Transposed>
void divide(Size m, Size n, Operand l, Matrix x, int threads = 1) {
  if (m == 0 || n == 0) return;
  if (threads > 1 && double(m) * n * n > 4e6) {
    const Size grain = (m / threads / tile_rows + 1) * tile_rows;
    return parallel_ranges(m, grain, threads, [&](Size from, Size to, int) {
      divide<Transposed>(to - from, n, l, x.from(from, 0));
    });
  }
  if (n > leaf_columns) {
    const Size h = split_columns(n);
    if (Transposed) {
      divide<true>(m, h, l, x);
      multiply_add(m, n - h, h, -1, x, l.from(h, 0).transposed(), x.from(0, h));
      divide<true>(m, n - h, l.from(h, h), x.from(0, h));
    } else {
      divide<false>(m, n - h, l.from(h, h), x.from(0, h));
      multiply_add(m, h, n - h, -1, x.from(0, h), l.from(h, 0), x);
      divide<false>(m, h, l, x);
    }
    return;
  }
  // In the order of substitution, which runs backwards for L^-1.
  double entry[leaf_columns][leaf_columns], *column[leaf_columns];
  for (Size j = 0; j < n; ++j) {
    column[j] = &x(0, Transposed ? j : n - 1 - j);
    for (Size s = 0; s <= j; ++s)
      entry[j][s] = *(Transposed ? l.from(j, s) : l.from(n - 1 - s, n - 1 - j)).data;
    entry[j][j] = 1 / entry[j][j];
  }
  for (Size i = 0; i < m; i += lanes) {
    const int rows = int(std::min<Size>(lanes, m - i));
    Pack solved[leaf_columns];
#pragma GCC unroll 8
    for (int j = 0; j < leaf_columns; ++j) {
      if (j >= n) break;
      Pack value = load_first(column[j] + i, rows);
#pragma GCC unroll 8
      for (int s = 0; s < j; ++s) value -= entry[j][s] * solved[s];
      store_first(column[j] + i, solved[j] = value * entry[j][j], rows);
    }
  }
}

/// Overwrites the lower triangle of a with its Cholesky factor. False if a is not positive.
inline bool cholesky(Size n, Matrix a, int threads = 1) {
  if (n > leaf_columns) {
    const Size h = split_columns(n);
    if (!cholesky(h, a, threads)) return false;
    const Matrix below = a.from(h, 0);
    divide<true>(n - h, h, a, below, threads);
    multiply_add(n - h, n - h, h, -1, below, below.transposed(), a.from(h, h), true, threads);
    return cholesky(n - h, a.from(h, h), threads);
  }
  for (Size j = 0; j < n; ++j) {
    if (!(a(j, j) > 0)) return false;
    const double inverse = 1 / (a(j, j) = std::sqrt(a(j, j)));
    for (Size i = j + 1; i < n; ++i) a(i, j) *= inverse;
    for (Size k = j + 1; k < n; ++k)
      for (Size i = k; i < n; ++i) a(i, k) -= a(i, j) * a(k, j);
  }
  return true;
}

}  // namespace tsss::TSSS_LEVEL
