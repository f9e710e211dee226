// Reads and locates points, a batch at a time.
#pragma once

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
    for (int i = 0; i < count; ++i) {
      const Size r = row(i);
      x[i] = table.read<T>(r, 0), y[i] = table.read<T>(r, 1), z[i] = table.read<T>(r, last);
    }
    for (int i = count; i % lanes; ++i) x[i] = x[i - 1], y[i] = y[i - 1], z[i] = z[i - 1];
  }
};

/// Locator::locate for a whole batch. The walks advance in rounds, with no branch to mispredict.
inline void locate_batch(const Locator& locator, const Batch& batch, Index* triangle) {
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

  int walking[batch_size], lost[batch_size], n_walking = 0, n_lost = 0;
  for (int i = 0; i < batch.count; ++i) {
    triangle[i] = locator.cube.start(face[i], column[i], row[i]);
    walking[n_walking] = i;
    n_walking += triangle[i] >= 0;
  }
  const Locator::Triangle* triangles = locator.triangles.data();
  for (int step = 0; n_walking > 0; ++step) {
    int n_astray = 0;
    for (int w = 0; w < n_walking; ++w) {
      const int i = walking[w];
      const Corners& dual = triangles[triangle[i]].dual;
      const Vec3 p = batch[i];
      walking[n_astray] = i;
      n_astray +=
          std::min({dot(dual[0], p), dot(dual[1], p), dot(dual[2], p)}) < -Locator::rounding;
    }
    n_walking = 0;
    for (int w = 0; w < n_astray; ++w) {
      const int i = walking[w];
      double b[3];
      locator.barycentric(triangle[i], batch[i], b);
      const int worst = std::max<int>(b[1] < b[0], 2 * (b[2] < std::min(b[0], b[1])));
      triangle[i] = triangles[triangle[i]].neighbour[worst];
      if (triangle[i] < 0 || step == Locator::max_steps)
        lost[n_lost++] = i;
      else
        walking[n_walking++] = i;
    }
  }
  for (int w = 0; w < n_lost; ++w) triangle[lost[w]] = locator.search(batch[lost[w]]);
}

/// Calls visit(first row, batch, worker) for consecutive batches of the rows [begin, end).
template <class Visit>
void for_each_batch(const Points& points, Size begin, Size end, int threads, const Visit& visit) {
  parallel_ranges(end - begin, 32 * batch_size, threads, [&](Size from, Size to, int worker) {
    Batch batch;
    for (Size first = begin + from; first < begin + to; first += batch_size) {
      batch.read(points, int(std::min<Size>(batch_size, begin + to - first)),
                 [first](int i) { return first + i; });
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
    locate_batch(locator, batch, triangle + first);
    for (int i = 0; barycentric && i < batch.count; ++i) {
      double* b = barycentric + 3 * (first + i);
      if (triangle[first + i] >= 0)
        locator.barycentric(triangle[first + i], batch[i], b);
      else
        std::fill_n(b, 3, std::numeric_limits<double>::quiet_NaN());
    }
  });
}

}  // namespace tsss::TSSS_LEVEL
