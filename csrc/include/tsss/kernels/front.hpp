// The dense steps on one front. Its panel is (size, pivots), by columns, and its border the rest.
#pragma once

#include "../dispatch.hpp"
#include "dense.hpp"

namespace tsss::TSSS_LEVEL {

/// Moves a column between a child's border and its parent's front, a pack of the parent's rows at
/// a time. Rows keep their order, so each such pack meets consecutive rows of the child.
class RowMap {
 public:
  /// For the parent's rows from `first` up to `end`.
  void reset(const Index* place, Size count, Size first, Size end) {
    steps_.resize((end - first + lanes - 1) / lanes);
    Size i = std::lower_bound(place, place + count, first) - place;
    for (Step& step : steps_) {
      step = {Lanes{} + lanes, i};
      for (; i < count && place[i] < first + lanes; ++i) step.from[place[i] - first] = i - step.at;
      first += lanes;
    }
  }

  /// Reads up to a pack past the column's end.
  Pack spread(const double* column, Size pack) const {
    return permuted(load(column + steps_[pack].at), steps_[pack].from);
  }

 private:
  struct Step {
    Lanes from;
    Size at;
  };
  std::vector<Step> steps_;
};

/// Writes the sum of two children's updates, on and below the diagonal.
inline void assemble_children(Size n, Size p, const Update (&children)[2], Matrix panel,
                              Matrix update) {
  thread_local RowMap kept_maps[2];
  RowMap* const maps = kept_maps;
  Size next[2] = {0, 0};
  for (const Size first : {Size(0), p}) {
    const Size end = first ? n : p, whole = (n - first) / lanes;
    const int rest = int(n - first - whole * lanes);
    for (int c = 0; c < 2; ++c) maps[c].reset(children[c].place, children[c].size, first, n);
    for (Size j = first; j < (p ? end : n); ++j) {
      const double* from[2];
      int sides[2], count = 0;
      for (int c = 0; c < 2; ++c)
        if (const Update& own = children[c]; next[c] < own.size && own.place[next[c]] == j)
          from[count] = own.values + own.size * next[c]++, sides[count++] = c;
      double* to = j < p ? &panel(0, j) : &update(0, j - p);
      const auto write = [&](const auto& sum) {
        for (Size i = (j - first) / lanes; i < whole; ++i) store(to + i * lanes, sum(i));
        if (rest) store_first(to + whole * lanes, sum(whole), rest);
      };
      if (count == 2)
        write([&](Size i) { return maps[0].spread(from[0], i) + maps[1].spread(from[1], i); });
      else if (count == 1)
        write([&, &map = maps[sides[0]]](Size i) { return map.spread(from[0], i); });
      else
        write([](Size) { return Pack{}; });
    }
    if (p == 0) break;
  }
}

/// Factorises the panel, and takes its square off the update. False if it is not positive.
inline bool eliminate(Size n, Size p, Matrix panel, Matrix update, int threads) {
  if (!cholesky(p, panel, threads)) return false;
  const Matrix below = panel.from(p, 0);
  divide<true>(n - p, p, panel, below, threads);
  multiply_add(n - p, n - p, p, -1, below, below.transposed(), update, true, threads);
  return true;
}

inline bool merge_front(Size n, Size p, const Update (&children)[2], double* panel, double* update,
                        int threads) {
  assemble_children(n, p, children, {panel, n}, {update, n - p});
  return eliminate(n, p, {panel, n}, {update, n - p}, threads);
}

/// The share of `substitute` that some columns from `first` on have, for one x.
template <int Count, bool Forward>
inline void substitute_columns(Size n, Size first, const double* factor, double* x) {
  const double* column[Count];
  double own[Count];
  Pack sums[Count] = {};
  for (int c = 0; c < Count; ++c) column[c] = factor + (first + c) * n, own[c] = x[first + c];
  for (int c = 0; Forward && c < Count; ++c) {
    own[c] *= 1 / column[c][first + c];
    for (int r = c + 1; r < Count; ++r) own[r] -= column[c][first + r] * own[c];
  }
  const auto step = [&](Size i, int count) {
    Pack values = load_first(x + i, count);
    for (int c = 0; c < Count; ++c)
      Forward ? values -= own[c] * load_first(column[c] + i, count)
              : sums[c] += values * load_first(column[c] + i, count);
    if (Forward) store_first(x + i, values, count);
  };
  // The packs end at the last row, so that each call meets those that the one before stored.
  Size i = first + Count;
  if (const int odd = (n - i) % lanes) step(i, odd), i += odd;
  for (; i < n; i += lanes) step(i, lanes);
  for (int c = Count - 1; !Forward && c >= 0; --c) {
    own[c] -= total(sums[c]);
    for (int r = c + 1; r < Count; ++r) own[c] -= column[c][first + r] * own[r];
    own[c] *= 1 / column[c][first + c];
  }
  std::copy_n(own, Count, x + first);
}

/// x <- L^-1 x, or L^-T x, for the (n, k) values on a front, by rows. L is I on the border.
inline void substitute(Size n, Size p, const double* factor, double* x, Size k, bool forward,
                       int threads) {
  const Operand panel{factor, 1, n};
  const Matrix t{x, k};
  if (k == 1) {
    // Several columns at once keep more of memory's streams busy, and pass over x less often.
    const Size whole = p / 4 * 4;
    for (Size j = 0; forward && j < whole; j += 4) substitute_columns<4, true>(n, j, factor, x);
    for (Size j = whole; forward && j < p; ++j) substitute_columns<1, true>(n, j, factor, x);
    for (Size j = p - 1; !forward && j >= whole; --j) substitute_columns<1, false>(n, j, factor, x);
    for (Size j = whole - 4; !forward && j >= 0; j -= 4)
      substitute_columns<4, false>(n, j, factor, x);
  } else if (forward) {
    divide<true>(k, p, panel, t);
    multiply_add(k, n - p, p, -1, t, panel.from(p, 0).transposed(), t.from(0, p), false, threads);
  } else {
    multiply_add(k, p, n - p, -1, t.from(0, p), panel.from(p, 0), t, false, threads);
    divide<false>(k, p, panel, t);
  }
}

/// to = the rows and columns `above.place` of a matrix of `above.size` rows.
inline void gather_border(const Update& above, Size b, Matrix to, int threads) {
  struct Run {
    Lanes from;
    Index at, row;
    int count;
  };
  thread_local std::vector<Run> kept_runs;
  std::vector<Run>& runs = kept_runs;
  runs.clear();
  for (Index i = 0; i < b;) {
    Run run{{}, Index(std::min<Size>(above.place[i], above.size - lanes)), i, 0};
    while (i < b && above.place[i] < run.at + lanes)
      run.from[run.count++] = above.place[i++] - run.at;
    runs.push_back(run);
  }
  parallel_ranges(b, b > 500 ? 128 : 512, threads, [&](Size begin, Size end, int) {
    for (Size j = begin; j < end; ++j) {
      const double* from = above.values + above.size * above.place[j];
      double* column = &to(0, j);
      if (above.size < lanes) {
        for (Size i = 0; i < b; ++i) column[i] = from[above.place[i]];
        continue;
      }
      for (const Run& run : runs) {
        const Pack own = permuted(load(from + run.at), run.from);
        run.row + lanes <= b ? store(column + run.row, own)
                             : store_first(column + run.row, own, run.count);
      }
    }
  });
}

/// Writes the (n, n) inverse on a front, from that on its border, which its parent holds. With the
/// panel [L1; L2] and Y = L2 L1^-1,   S21 = -S22 Y   and   S11 = L1^-T L1^-1 - Y' S21.
/// `work` has room for a panel.
inline void invert_front(Size n, Size p, const double* factor, const Update& above, double* work,
                         double* inverse, int threads) {
  const Size b = n - p;
  const Operand panel{factor, 1, n};
  const Matrix s{inverse, n}, w{work, n}, y = w.from(p, 0);
  gather_border(above, b, s.from(p, p), threads);
  for (Size j = 0; j < p; ++j) {
    std::fill_n(&w(0, j), p, 0.0);
    w(j, j) = 1;
    std::copy_n(panel.from(p, j).data, b, y.from(0, j).data);
  }
  std::fill_n(s.data, n * p, 0.0);
  // L1^-1 is triangular, so a large one goes in bands of rows, without their zeros.
  const Size band = p > 160 ? slab_depth : p, bands = p > 160 ? (p + band - 1) / band : 0;
  parallel_tasks(bands, threads, [&](Size task, int) {
    const Size first = (bands - 1 - task) * band, end = std::min(first + band, p);
    divide<false>(end - first, end, panel, w.from(first, 0));
  });
  divide<false>(bands ? b : n, p, panel, bands ? y : w, threads);
  multiply_add(b, p, b, -1, s.from(p, p), y, s.from(p, 0), false, threads);
  for (Size first = 0; first < p; first += band) {
    const Size end = std::min(first + band, p);
    const Matrix rows = w.from(first, 0);
    multiply_add(end, end, end - first, 1, rows.transposed(), rows, s, true, threads);
  }
  multiply_add(p, p, b, -1, y.transposed(), s.from(p, 0), s, true, threads);
  for (Size first = 0; first < p; first += 16)
    for (Size i = first + 1; i < n; ++i)
      for (Size j = first; j < std::min({first + 16, p, i}); ++j) s(j, i) = s(i, j);
}

}  // namespace tsss::TSSS_LEVEL
