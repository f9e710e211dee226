// Sums a page of one triangle's points, for one response and one degree D.
//
// The monomials of degree D are tabulated. Each sum is then one product a point: those of degree
// 2D take two entries of the table.
#pragma once

#include <utility>

#include "../bernstein.hpp"
#include "simd.hpp"

namespace tsss::TSSS_LEVEL {

inline constexpr int page_length = 64;

/// Fetches the rows to come, while the arithmetic leaves memory idle.
struct Lookahead {
  const char* next[2];
  Size stride[2];
  void fetch() {
    for (int i = 0; i < 2; next[i] += lanes * stride[i], ++i)
      for (Size at = 0; at < std::min<Size>(lanes * stride[i], 256); at += 64)
        __builtin_prefetch(next[i] + at, 0, 2);
  }
};

/// For each monomial of degree 2D, two of degree D whose product it is. The first takes all that
/// it can of the highest power, so that few differ.
template <int D>
inline constexpr auto halves = [] {
  std::array<std::array<int, 2>, n_terms(2 * D)> table{};
  for (int j = 0; j <= 2 * D; ++j)
    for (int k = 0; j + k <= 2 * D; ++k) {
      const int all[3] = {2 * D - j - k, j, k}, most = all[0] >= std::max(j, k) ? 0
                                                       : j >= k                 ? 1
                                                                                : 2;
      int first[3] = {};
      for (int i = most, left = D; left > 0; i = (i + 1) % 3)
        left -= first[i] = std::min(all[i], left);
      table[term(j, k)] = {term(first[1], first[2]), term(j - first[1], k - first[2])};
    }
  return table;
}();

/// sums[a] += the total of product(p, a) over the packs p, for a from First up to Count.
template <int Count, int First = 0, class Product>
[[gnu::always_inline]] inline void add_products(int packs, const Product& product, double* sums) {
  constexpr int block = std::min(Count - First, lanes == 8 ? 24 : 12);
  Pack partial[(block + lanes - 1) / lanes * lanes] = {};
  for (int p = 0; p < packs; ++p)
#pragma GCC unroll 24
    for (int a = 0; a < block; ++a) partial[a] += product(p, First + a);
#pragma GCC unroll 6
  for (int a = 0; a < block; a += lanes) {
    const int count = std::min(lanes, block - a);
    double* to = sums + First + a;
    store_first(to, load_first(to, count) + totals(partial + a), count);
  }
  if constexpr (First + block < Count) add_products<Count, First + block>(packs, product, sums);
}

/// Each of the n points is its barycentric coordinates and its value. The rest of their last pack
/// is read, but does not count. Without `weights`, all are 1.
template <int D>
void add_page(const Four* points, const double* weights, int n, double* design, double* response,
              Lookahead& ahead) {
  constexpr int m = n_terms(D), most = page_length / lanes;
  Pack plain[most][m], weighted[most][m], values[most], weight{}, sum{}, squares{}, lane{};
  for (int i = 0; i < lanes; ++i) lane[i] = i;
  const int packs = (n + lanes - 1) / lanes;
  for (int p = 0; p < packs; ++p) {
    Pack b[3], y, w = weights ? load(weights + p * lanes) : broadcast(1);
    transpose(points + p * lanes, b[0], b[1], b[2], y);
    if ((p + 1) * lanes > n)
      for (Pack* own : {b, b + 1, b + 2, &y, &w}) *own = lane < n - p * lanes ? *own : Pack{};
    for_each_monomial<D>(b, broadcast(1), [&](int a, Pack x) { plain[p][a] = x; });
    for (int a = 0; weights && a < m; ++a) weighted[p][a] = w * plain[p][a];
    values[p] = y, weight += w, sum += w * y, squares += w * y * y;
    ahead.fetch();
  }
  const auto own = weights ? weighted : plain;
  add_products<n_terms(2 * D)>(
      packs, [&](int p, int a) { return own[p][halves<D>[a][0]] * plain[p][halves<D>[a][1]]; },
      design);
  add_products<m>(packs, [&](int p, int a) { return own[p][a]; }, design += n_terms(2 * D));
  add_products<m>(packs, [&](int p, int a) { return own[p][a] * values[p]; }, response);
  design[m] += total(weight), design[m + 1] += n;
  response[m] += total(sum), response[m + 1] += total(squares);
}

}  // namespace tsss::TSSS_LEVEL
