// Reads and locates points, a batch at a time.
#pragma once

#include <utility>

#include "../dispatch.hpp"
#include "simd.hpp"

namespace tsss::TSSS_LEVEL {

inline constexpr int batch_size = 256;

/// Sine and cosine of degrees. The reduction is exact, so right angles give exact zeros.
inline void sine_cosine(Pack degrees, Pack& sine, Pack& cosine) {
  const auto nearest = [](Pack x) { return (x + 0x1.8p52) - 0x1.8p52; };
  const Pack quarters = nearest(degrees * (1.0 / 90));
  const Pack x = (degrees - 90 * quarters) * (pi / 180), square = x * x;
  Pack s = broadcast(1), c = s;
#pragma GCC unroll 8
  for (int n = 16; n > 0; n -= 2) {
    s = 1 - square * (1.0 / (n * (n + 1))) * s;
    c = 1 - square * (1.0 / (n * (n - 1))) * c;
  }
  s *= x;
  const Pack turn = quarters - 4 * nearest(quarters * 0.25);  // -2 to 2
  const auto odd = magnitude(turn) == 1;
  const Pack sign = odd ? turn : 1 - magnitude(turn);
  sine = sign * (odd ? c : s);
  cosine = sign * (odd ? -s : c);
}

struct Consecutive {
  Size first;
  Size operator()(int i) const { return first + i; }
};

/// Up to batch_size unit vectors. The last one repeats to the end of its pack.
struct Batch {
  alignas(64) double x[batch_size], y[batch_size], z[batch_size];
  int count;

  Vec3 operator[](int i) const { return {x[i], y[i], z[i]}; }

  /// Reads the rows row(0), ..., row(n - 1).
  template <class Row>
  void read(const Points& points, int n, const Row& row) {
    count = n;
    points.table.single ? copy<float>(points.table, row) : copy<double>(points.table, row);
    const double shrink = 1 / points.radius;
    for (int i = 0; i < n; i += lanes) {
      Pack a = load(x + i), b = load(y + i), c, scale;
      if (points.table.columns == 2) {
        sine_cosine(b, c, scale);
        sine_cosine(a, b, a);
      } else {
        a *= shrink, b *= shrink, c = load(z + i) * shrink;
        // The norm is near 1, where Newton's method beats a root and a division.
        const Pack half = 0.5 * (a * a + b * b + c * c);
        scale = 1.5 - half;
        for (int step = 0; step < 3; ++step) scale *= 1.5 - half * scale * scale;
        c *= scale;
      }
      store(x + i, a * scale), store(y + i, b * scale), store(z + i, c);
    }
  }

 private:
  template <class T, class Row>
  void copy(const Table table, const Row& row) {
    const Size last = table.columns - 1;
    int i = 0;
    if constexpr (std::is_same_v<T, double> && std::is_same_v<Row, Consecutive>) {
      const Size width = table.columns;
      const bool is_dense = table.column_stride == 8 && table.row_stride == 8 * width;
      for (const int n = count; is_dense && i + lanes <= n; i += lanes) {
        const auto* from = reinterpret_cast<const double*>(table.address(row(i)));
        const Pack a = load(from), b = load(from + lanes);
        if (width == 2) {
          store(x + i, alternate<0>(a, b)), store(y + i, alternate<1>(a, b));
        } else {
          const Pack c = load(from + 2 * lanes);
          store(x + i, thirds<0>(a, b, c)), store(y + i, thirds<1>(a, b, c)),
              store(z + i, thirds<2>(a, b, c));
        }
      }
    }
    for (const int n = count; i < n; ++i) {
      const Size r = row(i);
      x[i] = table.read<T>(r, 0), y[i] = table.read<T>(r, 1), z[i] = table.read<T>(r, last);
    }
    for (; i % lanes; ++i) x[i] = x[i - 1], y[i] = y[i - 1], z[i] = z[i - 1];
  }
};

/// Locator::locate for a whole batch. The walks advance in rounds, with no branch to mispredict.
/// Each of `b` starts with a point's barycentric coordinates, which are finite outside too.
inline void locate_batch(const Locator& locator, const Batch& batch, Index* triangle, Four* b) {
  alignas(64) Index face[batch_size], column[batch_size], row[batch_size];
  const double scale = locator.cube.scale();
  const auto keep = [](Index* to, Pack x) {
    const IndexPack whole = __builtin_convertvector(x, IndexPack);
    std::memcpy(to, &whole, sizeof whole);
  };
  for (int i = 0; i < batch.count; i += lanes) {
    const Pack x = load(batch.x + i), y = load(batch.y + i), z = load(batch.z + i);
    const auto y_over_z = magnitude(y) >= magnitude(z);
    Pack depth = y_over_z ? y : z, u = y_over_z ? z : x, v = y_over_z ? x : y;
    Pack axis = y_over_z ? broadcast(2) : broadcast(4);
    const auto x_most = magnitude(x) >= magnitude(depth);
    depth = x_most ? x : depth, u = x_most ? y : u, v = x_most ? z : v;
    axis = x_most ? Pack{} : axis;
    const Pack stretch = scale / magnitude(depth);
    keep(face + i, depth < 0 ? axis + 1 : axis);
    keep(column + i, u * stretch + scale);
    keep(row + i, v * stretch + scale);
  }

  // A load may have to wait until the address of each earlier store is known. So the loops that
  // fetch triangles store only at plain addresses, and short ones pack their results.
  const Locator::Triangle* triangles = locator.triangles.data();
  const int n = batch.count;
  const auto place = [&, triangles, b](int i, Index t) {
    const Four* columns = reinterpret_cast<const Four*>(triangles[t].columns);
    b[i] = batch.x[i] * columns[0] + batch.y[i] * columns[1] + batch.z[i] * columns[2];
  };
  int astray[batch_size], lost[batch_size], n_astray = 0, n_lost = 0;
  int goes_on[batch_size];
  locator.cube.start(face, column, row, n, triangle);
#pragma GCC unroll 4
  for (int i = 0; i < n; ++i) place(i, std::max(triangle[i], 0));
  for (int i = n; i % lanes; ++i) b[i] = Four{};
  for (int first = 0; first < n; first += 64) {
    std::uint64_t bits = 0;
    for (int i = first; i < std::min(first + 64, n); i += lanes) {
      Pack u, v, w, unused;
      transpose(b + i, u, v, w, unused);
      u = v < u ? v : u;
      bits |= bits_below(w < u ? w : u, -Locator::rounding) << (i - first);
    }
    for (; bits; bits &= bits - 1) {
      const int i = astray[n_astray] = first + __builtin_ctzll(bits);
      n_astray += triangle[i] >= 0;
    }
  }
  for (int step = 0; n_astray > 0; ++step) {
    const int count = std::exchange(n_astray, 0);
    Index onward[batch_size];
    for (int w = 0; w < count; ++w) {
      const int i = astray[w];
      const double own[3] = {b[i][0], b[i][1], b[i][2]};
      const int worst = std::max<int>(own[1] < own[0], 2 * (own[2] < std::min(own[0], own[1])));
      onward[w] = triangles[triangle[i]].neighbour(worst);
    }
    for (int w = 0; w < count; ++w) {
      const int i = astray[w];
      triangle[i] = onward[w];
      if (onward[w] < 0 || step == Locator::max_steps)
        lost[n_lost++] = i, goes_on[w] = 0;
      else
        place(i, onward[w]),
            goes_on[w] = std::min({b[i][0], b[i][1], b[i][2]}) < -Locator::rounding;
    }
    for (int w = 0; w < count; ++w) astray[n_astray] = astray[w], n_astray += goes_on[w];
  }
  for (int w = 0; w < n_lost; ++w) {
    const int i = lost[w];
    triangle[i] = locator.search(batch[i]);
    place(i, std::max(triangle[i], 0));
  }
}

/// Calls visit(first row, batch, worker) for consecutive batches of the rows [begin, end).
template <class Visit>
void for_each_batch(const Points& points, Size begin, Size end, int threads, const Visit& visit) {
  parallel_ranges(end - begin, 32 * batch_size, threads, [&](Size from, Size to, int worker) {
    Batch batch;
    for (Size first = begin + from; first < begin + to; first += batch_size) {
      batch.read(points, int(std::min<Size>(batch_size, begin + to - first)), Consecutive{first});
      visit(first, batch, worker);
    }
  });
}

inline void unit_vectors(const Points& points, double* xyz, int threads) {
  for_each_batch(points, 0, points.table.rows, threads, [&](Size first, const Batch& batch, int) {
    for (int i = 0; i < batch.count; ++i) store(xyz + 3 * (first + i), batch[i]);
  });
}

/// Barycentric coordinates are skipped if null, and NaN outside the mesh.
inline void locate(const Locator& locator, const Points& points, Index* triangle,
                   double* barycentric, int threads) {
  for_each_batch(points, 0, points.table.rows, threads, [&](Size first, const Batch& batch, int) {
    Four b[batch_size];
    locate_batch(locator, batch, triangle + first, b);
    for (int i = 0; barycentric && i < batch.count; ++i)
      for (int c = 0; c < 3; ++c)
        barycentric[3 * (first + i) + c] =
            triangle[first + i] >= 0 ? b[i][c] : std::numeric_limits<double>::quiet_NaN();
  });
}

}  // namespace tsss::TSSS_LEVEL
