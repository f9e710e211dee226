// The one pass over the data. Rows are located and brought together by bin, and then each bin's
// points are summed a SIMD pack at a time.
#pragma once

#include <cfloat>

#include "dense.hpp"
#include "pages.hpp"
#include "points.hpp"

namespace tsss::TSSS_LEVEL {

/// The points of one bin, as barycentric coordinates and weights that are zero in the padding.
struct Weighted {
  Pack b[batch_size / lanes][3];
  alignas(64) double w[batch_size], wy[batch_size];
  int packs;

  void place(const Corners dual, const Batch& batch) {
    packs = (batch.count + lanes - 1) / lanes;
    for (int p = 0; p < packs; ++p) {
      const int i = p * lanes;
      for (int c = 0; c < 3; ++c)
        b[p][c] = dual[c].x * load(batch.x + i) + dual[c].y * load(batch.y + i) +
                  dual[c].z * load(batch.z + i);
    }
  }
};

/// sums[position] += the sum over points of weight * monomial.
template <int D>
void add_monomials(const Weighted& points, const double* weights, double* sums) {
  Pack partial[(n_terms(D) + lanes - 1) / lanes * lanes] = {};
  for (int p = 0; p < points.packs; ++p)
    for_each_monomial<D>(points.b[p], load(weights + p * lanes),
                         [&](int a, Pack m) { partial[a] += m; });
  for (int a = 0; a < n_terms(D); a += lanes) {
    const int count = std::min(lanes, n_terms(D) - a);
    store_first(sums + a, load_first(sums + a, count) + totals(partial + a), count);
  }
}

/// The same for all parts. Returns the position after them.
inline double* add_monomials(const Weighted& points, const double* weights, Parts parts,
                             double* sums) {
  for (int degree = parts.degree; degree > parts.degree - parts.count; --degree) {
    with_degree<max_product_degree>(degree,
                                    [&](auto d) { add_monomials<d()>(points, weights, sums); });
    sums += n_terms(degree);
  }
  return sums;
}

/// Mammen's two-point weights for one row. Each depends on (seed, row, draw) alone, so neither
/// threads nor chunks change it. Draw 0 is 1: it gives back the data.
inline void wild_replicates(const Observations& data, Size row, double* out) {
  constexpr double root5 = 2.23606797749978969641;
  constexpr auto threshold = std::uint32_t((5 + root5) / 10 * 4294967296.0);
  std::uint64_t key = data.seed + std::uint64_t(data.first_row + row) * 0x9E3779B97F4A7C15u;
  key = (key ^ key >> 30) * 0xBF58476D1CE4E5B9u;
  key = (key ^ key >> 27) * 0x94D049BB133111EBu;
  key ^= key >> 31;
  const auto step = std::uint32_t(key >> 32) | 1u;
  const auto start = std::uint32_t(key) + std::uint32_t(data.first_draw) * step;
  const double fit = data.values(row, 0) - data.shift[0], residual = data.values(row, 1);
  const double low = fit + residual * (1 - root5) / 2, high = fit + residual * (1 + root5) / 2;
  const auto draws = std::uint32_t(data.responses);
  for (std::uint32_t draw = 0; draw < draws; ++draw) {
    std::uint32_t bits = start + draw * step;
    bits = (bits ^ bits >> 16) * 0x85EBCA6Bu;
    bits = (bits ^ bits >> 13) * 0xC2B2AE35u;
    out[draw] = bits < threshold ? low : high;
  }
  if (data.first_draw == 0) out[0] = fit + residual;
}

class BinAccumulator {
 public:
  BinAccumulator(const Locator& locator, const Observations& data, Parts parts, const Sums& sums)
      : locator_(locator), data_(data), parts_(parts), sums_(sums), width_(parts.width()) {}

  /// Adds the n <= batch_size rows first + offsets[i] to a bin. `ahead` more offsets follow.
  void add(Size bin, Size first, const Index* offsets, int n, Size ahead) {
    const auto row = [=](int i) { return first + offsets[i]; };
    batch_.read(data_.points, n, row);
    for (int i = n; i < n + std::min<Size>(ahead, std::max(n, 16)); ++i) {
      __builtin_prefetch(data_.points.table.address(row(i)), 0, 2);
      __builtin_prefetch(data_.values.address(row(i)), 0, 2);
    }
    points_.place(locator_.triangles[bin % locator_.triangles.size()].dual(), batch_);
    store(points_.w + (points_.packs - 1) * lanes, Pack{});
    if (data_.weights.data)
      for (int i = 0; i < n; ++i) points_.w[i] = data_.weights(row(i));
    else
      std::fill_n(points_.w, n, 1.0);

    add_design(bin, n);

    if (data_.responses > 1 || data_.wild)
      return add_responses(n, row,
                           sums_.response + bin * Sums::response_length(parts_) * data_.responses);
    const Table values = data_.values;
    const double shift = data_.shift[0];
    store(y_ + (points_.packs - 1) * lanes, Pack{});
    for (int i = 0; i < n; ++i) y_[i] = values(row(i)) - shift;
    add_response(bin);
  }

 private:
  void add_design(Size bin, int n) {
    double* design = sums_.design + bin * Sums::design_length(parts_);
    design = add_monomials(points_, points_.w, parts_.squared(), design);
    design = add_monomials(points_, points_.w, parts_, design);
    Pack weight{};
    for (int p = 0; p < points_.packs; ++p) weight += load(points_.w + p * lanes);
    design[0] += total(weight), design[1] += n;
  }

  void add_response(Size bin) {
    Pack sum{}, squares{};
    for (int i = 0; i < points_.packs * lanes; i += lanes) {
      const Pack weighted = load(points_.w + i) * load(y_ + i);
      store(points_.wy + i, weighted);
      sum += weighted, squares += weighted * load(y_ + i);
    }
    double* sums = sums_.response + bin * Sums::response_length(parts_);
    sums = add_monomials(points_, points_.wy, parts_, sums);
    sums[0] += total(sum), sums[1] += total(squares);
  }

  template <class Row>
  void add_responses(int n, const Row& row, double* sums) {
    const Size k = data_.responses;
    double* const weighted = monomials_.reserve(batch_size * (width_ + 1));
    double* to = weighted;
    for (int part = 0; part <= parts_.count; ++part) {
      const int degree = part < parts_.count ? parts_.degree - part : 0;
      with_degree<max_degree>(degree, [&](auto d) {
        for (int p = 0; p < points_.packs; ++p)
          for_each_monomial<d()>(points_.b[p], load(points_.w + p * lanes),
                                 [&](int a, Pack m) { store(to + a * batch_size + p * lanes, m); });
      });
      to += n_terms(degree) * batch_size;
    }
    constexpr int group = 64;  // Rows whose responses stay in cache until they are multiplied.
    const Matrix y{responses_.reserve(k * group), k};
    double* squares = sums + (width_ + 1) * k;
    const Table values = data_.values;
    for (int begin = 0; begin < n; begin += group) {
      const int count = std::min(group, n - begin);
      for (int i = 0; i < count; ++i) {
        double* own = &y(0, i);
        const Size r = row(begin + i);
        if (data_.wild) {
          wild_replicates(data_, r, own);
        } else if (values.single) {
          for (Size c = 0; c < k; ++c) own[c] = values.read<float>(r, c) - data_.shift[c];
        } else {
          for (Size c = 0; c < k; ++c) own[c] = values.read<double>(r, c) - data_.shift[c];
        }
        const double w = points_.w[begin + i];
        for (Size c = 0; c < k; ++c) squares[c] += w * own[c] * own[c];
      }
      multiply_add(k, width_ + 1, count, 1, y, {weighted + begin, 1, batch_size}, {sums, k});
    }
  }

  const Locator& locator_;
  const Observations& data_;
  const Parts parts_;
  const Sums sums_;
  const Size width_;
  Batch batch_;
  Weighted points_;
  alignas(64) double y_[batch_size];
  Scratch monomials_, responses_;
};

/// Writes the bin of each row, or the number of bins for a row that is left out. `b` gets the
/// barycentric coordinates, and `y` the first values.
inline void assign_bins(const Locator& locator, const Observations& data, Size first,
                        const Batch& batch, Index left_out, Index* bin, Four* b, double* y,
                        Tally& tally) {
  locate_batch(locator, batch, bin, b);
  const Table values = data.values, weights = data.weights;
  const int n = batch.count;
  if (values.single || values.row_stride != 8)
    for (int i = 0; i < n; ++i) y[i] = values(first + i);
  else
    std::memcpy(y, values.address(first), 8 * n);
  int is_odd = 0;
  for (int i = 0; i < n; ++i) is_odd |= (bin[i] < 0) | !(std::fabs(y[i]) <= DBL_MAX);
  for (int i = 0; weights.data && i < n; ++i) is_odd |= weights(first + i) == 0;
  for (int i = 0; is_odd && i < n; ++i) {
    const bool weightless = weights.data && weights(first + i) == 0;
    if (std::isfinite(y[i]) && !weightless && bin[i] >= 0) continue;
    ++(std::isnan(y[i]) ? tally.missing : std::isinf(y[i]) ? tally.infinite : tally.outside);
    tally.outside -= weightless && std::isfinite(y[i]);
    bin[i] = left_out;
  }
  const Index n_triangles = Index(locator.triangles.size()), *labels = data.labels;
  for (int i = 0; labels && i < n; ++i)
    bin[i] += bin[i] == left_out ? 0 : labels[first + i] * n_triangles;
}

/// For one response and few bins. Each bin queues its points in a page, which is summed when it is
/// full. So the rows are read once, and in order.
inline Tally accumulate_in_queues(const Locator& locator, const Observations& data, Parts parts,
                                  const Sums& sums, Size begin, Size end) {
  const Index bins = Index(sums.bins), length = page_length / (bins <= 600 ? 1 : 2);
  const Index pages = bins + 1 + batch_size;
  Scratch memory, weights_memory;
  Four* const points = reinterpret_cast<Four*>(memory.zeros(4 * length * pages));
  double* const weights = data.weights.data ? weights_memory.zeros(length * pages) : nullptr;
  // The next place of each bin, and of the rows left out; and then of each spare page.
  std::vector<Index> places(pages);
  for (Index page = 0; page < pages; ++page) places[page] = page * length;
  auto* add_own_page = add_page<1>;
  with_degree<max_degree, 1>(parts.degree, [&](auto d) { add_own_page = add_page<d()>; });
  const Size design = Sums::design_length(parts), response = Sums::response_length(parts);
  Lookahead ahead{};
  const auto add = [&](Index bin, Index start, int count) {
    if (bin < bins && count)
      add_own_page(points + start, weights ? weights + start : nullptr, count,
                   sums.design + bin * design, sums.response + bin * response, ahead);
  };
  Tally tally;
  for_each_batch(data.points, begin, end, 1, [&](Size first, const Batch& batch, int) {
    Four b[batch_size], *const to = points;
    double y[batch_size];
    Index bin[batch_size], at[batch_size], full[batch_size], n_full = 0;
    Index *const next = places.data(), *const spare = next + bins + 1;
    const int n = batch.count, last = length - 1;
    assign_bins(locator, data, first, batch, bins, bin, b, y, tally);
    for (int i = 0; i < n; ++i) {
      const Index own = at[i] = next[bin[i]]++;
      __builtin_prefetch(to + own, 1);
      if (__builtin_expect((own & last) == last, false))
        next[bin[i]] = std::exchange(spare[n_full], own - last), full[n_full++] = bin[i];
    }
    const double shift = data.shift[0];
    for (int i = 0; i < n; ++i) to[at[i]] = Four{0, 0, 0, 1} > 0 ? y[i] - shift - Four{} : b[i];
    for (int i = 0; weights && i < n; ++i) weights[at[i]] = data.weights(first + i);
    const Table &places = data.points.table, &values = data.values;
    ahead = {{places.address(first + 2 * n), values.address(first + 2 * n)},
             {places.row_stride, values.row_stride}};
    for (Index f = 0; f < n_full; ++f) add(full[f], spare[f], length);
  });
  for (Index bin = 0; bin < bins; ++bin)
    add(bin, places[bin] / length * length, places[bin] % length);
  return tally;
}

/// Calls visit(worker, bin, first, offsets, n, ahead) for batches of rows, as BinAccumulator::add
/// takes them. No two workers have one bin at a time.
template <class Visit>
Tally visit_by_bin(const Locator& locator, const Observations& data, Size bins, Size begin,
                   Size end, int threads, const Visit& visit) {
  // Each visit to a bin ends in a sum across lanes, which a long visit makes negligible.
  const Size chunk = std::min(end - begin, std::clamp<Size>(96 * bins, 1 << 14, 1 << 21));
  std::vector<Index> bin(chunk), sorted(chunk), start(bins + 3);
  std::vector<Tally> tallies(threads);
  for (Size first = begin; first < end; first += chunk) {
    const Size n = std::min(chunk, end - first);
    for_each_batch(data.points, first, first + n, threads, [&](Size row, auto& batch, int worker) {
      Four b[batch_size];
      double y[batch_size];
      assign_bins(locator, data, row, batch, Index(bins), &bin[row - first], b, y, tallies[worker]);
    });
    std::fill(start.begin(), start.end(), 0);
    for (Size i = 0; i < n; ++i) ++start[bin[i] + 2];
    std::partial_sum(start.begin(), start.end(), start.begin());
    for (Size i = 0; i < n; ++i) sorted[start[bin[i] + 1]++] = Index(i);
    parallel_ranges(bins, 16, threads, [&](Size from, Size to, int worker) {
      for (Size b = from; b < to; ++b)
        for (Index i = start[b]; i < start[b + 1]; i += batch_size) {
          const int count = std::min<Index>(batch_size, start[b + 1] - i);
          visit(worker, b, first, &sorted[i], count, n - i - count);
        }
    });
  }
  Tally all;
  for (const Tally& tally : tallies) all += tally;
  return all;
}

inline Tally accumulate_rows(const Locator& locator, const Observations& data, Parts parts,
                             const Sums& sums, Size begin, Size end, int threads) {
  if (threads == 1 && parts.count == 1 && parts.degree > 0 && data.responses == 1 && !data.wild &&
      sums.bins <= 1 << 13 && end - begin > 32 * sums.bins)
    return accumulate_in_queues(locator, data, parts, sums, begin, end);
  std::vector<std::unique_ptr<BinAccumulator>> accumulators(threads);
  return visit_by_bin(locator, data, sums.bins, begin, end, threads,
                      [&](int worker, auto... batch) {
                        auto& own = accumulators[worker];
                        if (!own)
                          own = std::make_unique<BinAccumulator>(locator, data, parts, sums);
                        own->add(batch...);
                      });
}

/// Adds the observations to the sums.
inline Tally accumulate(const Locator& locator, const Observations& data, Parts parts,
                        const Sums& sums, int threads) {
  const Size n = data.values.rows;
  const Size design = sums.bins * Sums::design_length(parts);
  const Size response = sums.bins * Sums::response_length(parts) * data.responses;
  if (n * data.responses < 1 << 13) threads = 1;
  // Threads take their own rows and sums if those copies are small beside the data, and
  // otherwise share each chunk.
  if (threads == 1 || threads * (design + response) > 2 * n)
    return accumulate_rows(locator, data, parts, sums, 0, n, threads);
  std::vector<Scratch> copies(threads);
  std::vector<Tally> tallies(threads);
  parallel_tasks(threads, threads, [&](Size task, int) {
    double* copy = task ? copies[task].zeros(design + response) : nullptr;
    tallies[task] =
        accumulate_rows(locator, data, parts, task ? Sums{sums.bins, copy, copy + design} : sums,
                        n * task / threads, n * (task + 1) / threads, 1);
  });
  for (int task = 1; task < threads; ++task) {
    add_scaled(sums.design, 1, copies[task].data(), design);
    add_scaled(sums.response, 1, copies[task].data() + design, response);
    tallies[0] += tallies[task];
  }
  return tallies[0];
}

}  // namespace tsss::TSSS_LEVEL
