// Packs of doubles. Everything under kernels/ is compiled once per level, in its own namespace.
#pragma once

#include <algorithm>
#include <cstring>
#include <memory>

#include "../vec3.hpp"

#if defined(__linux__)
#include <sys/mman.h>
#endif
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#ifndef TSSS_LEVEL
#define TSSS_LEVEL baseline
#endif

namespace tsss::TSSS_LEVEL {

#if defined(__AVX512F__)
inline constexpr int lanes = 8;
#elif defined(__AVX2__)
inline constexpr int lanes = 4;
#else
inline constexpr int lanes = 2;
#endif

using Pack = double __attribute__((vector_size(8 * lanes)));
using IndexPack = Index __attribute__((vector_size(4 * lanes)));
using Four = double __attribute__((vector_size(32), aligned(8), may_alias));
using Lanes = std::int64_t __attribute__((vector_size(8 * lanes)));

template <class T = Pack>
inline T load(const double* from) {
  T x;
  std::memcpy(&x, from, sizeof x);
  return x;
}
template <class T>
inline void store(double* to, T x) {
  std::memcpy(to, &x, sizeof x);
}

/// The first n <= lanes values, then zeros. No memory past them is touched.
inline Pack load_first(const double* from, int n) {
  if (n == lanes) return load(from);
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_pd(__mmask8((1 << n) - 1), from);
#elif defined(__AVX2__)
  return _mm256_maskload_pd(from, __m256i{0, 1, 2, 3} < n);
#else
  return Pack{n > 0 ? from[0] : 0, 0};
#endif
}

inline void store_first(double* to, Pack x, int n) {
  if (n == lanes) return store(to, x);
#if defined(__AVX512F__)
  _mm512_mask_storeu_pd(to, __mmask8((1 << n) - 1), x);
#elif defined(__AVX2__)
  _mm256_maskstore_pd(to, __m256i{0, 1, 2, 3} < n, x);
#else
  if (n > 0) to[0] = x[0];
#endif
}

/// Lane i is x[from[i]], or zero where that is `lanes`.
inline Pack permuted(Pack x, Lanes from) {
#if defined(__AVX512F__)
  return _mm512_permutex2var_pd(x, __m512i(from), Pack{});
#elif defined(__AVX2__)
  const Lanes halves = (from << 1 | from << 33) + (std::int64_t(1) << 32);
  return from < lanes ? Pack(_mm256_permutevar8x32_ps(__m256(x), __m256i(halves))) : Pack{};
#else
  const double own[3] = {x[0], x[1], 0};
  return Pack{own[from[0]], own[from[1]]};
#endif
}

inline Pack broadcast(double x) { return x - Pack{}; }
inline Pack magnitude(Pack x) { return x < 0 ? -x : x; }

inline Pack root(Pack x) {
  for (int lane = 0; lane < lanes; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
}

/// The even or the odd lanes of a, and then those of b.
template <int Odd>
inline Pack alternate(Pack a, Pack b) {
#if defined(__AVX512F__)
  return _mm512_permutex2var_pd(a, __m512i{0, 2, 4, 6, 8, 10, 12, 14} + Odd, b);
#elif defined(__AVX2__)
  return Pack{a[Odd], a[2 + Odd], b[Odd], b[2 + Odd]};
#else
  return Pack{a[Odd], b[Odd]};
#endif
}

/// Every third lane of a, b and c, from the First.
template <int First>
inline Pack thirds(Pack a, Pack b, Pack c) {
#if defined(__AVX512F__)
  const __m512i at = __m512i{0, 3, 6, 9, 12, 15, 18, 21} + First;
  return _mm512_mask_permutexvar_pd(_mm512_permutex2var_pd(a, at, b), First ? 0xE0 : 0xC0, at, c);
#else
  const Pack all[3] = {a, b, c};
  Pack own;
#pragma GCC unroll 4
  for (int i = 0; i < lanes; ++i) own[i] = all[(3 * i + First) / lanes][(3 * i + First) % lanes];
  return own;
#endif
}

/// Bit i says whether lane i is under the limit.
inline std::uint64_t bits_below(Pack x, double limit) {
#if defined(__AVX512F__)
  return _mm512_cmp_pd_mask(x, broadcast(limit), _CMP_LT_OQ);
#elif defined(__AVX2__)
  return _mm256_movemask_pd(_mm256_cmp_pd(x, broadcast(limit), _CMP_LT_OQ));
#else
  return (x[0] < limit) | (x[1] < limit) << 1;
#endif
}

/// Lane i is the total of x[i].
template <int Count = lanes>
inline Pack totals(const Pack* x) {
  if constexpr (Count == 1) {
    return *x;
  } else {
    const Pack a = totals<Count / 2>(x), b = totals<Count / 2>(x + Count / 2);
    return alternate<0>(a, b) + alternate<1>(a, b);
  }
}

/// Turns a pack's worth of fours into four packs.
inline void transpose(const Four* from, Pack& a, Pack& b, Pack& c, Pack& d) {
  const double* values = reinterpret_cast<const double*>(from);
  const Pack x[4] = {load(values), load(values + lanes), load(values + 2 * lanes),
                     load(values + 3 * lanes)};
  const Pack even[2] = {alternate<0>(x[0], x[1]), alternate<0>(x[2], x[3])};
  const Pack odd[2] = {alternate<1>(x[0], x[1]), alternate<1>(x[2], x[3])};
  a = alternate<0>(even[0], even[1]), c = alternate<1>(even[0], even[1]);
  b = alternate<0>(odd[0], odd[1]), d = alternate<1>(odd[0], odd[1]);
}

inline double total(Pack x) {
  using Pair = double __attribute__((vector_size(16)));
  Pair pairs[lanes / 2];
  std::memcpy(pairs, &x, sizeof x);
#pragma GCC unroll 2
  for (int half = lanes / 4; half > 0; half /= 2)
#pragma GCC unroll 2
    for (int i = 0; i < half; ++i) pairs[i] += pairs[i + half];
  return pairs[0][0] + pairs[0][1];
}

inline double inner(const double* a, const double* b, Size n) {
  Pack sum{};
  Size i = 0;
  for (; i + lanes <= n; i += lanes) sum += load(a + i) * load(b + i);
  return total(sum + load_first(a + i, int(n - i)) * load_first(b + i, int(n - i)));
}

/// y += scale * x
inline void add_scaled(double* y, double scale, const double* x, Size n) {
  Size i = 0;
  for (; i + lanes <= n; i += lanes) store(y + i, load(y + i) + scale * load(x + i));
  const int rest = int(n - i);
  if (rest) store_first(y + i, load_first(y + i, rest) + scale * load_first(x + i, rest), rest);
}

/// Uninitialised, aligned memory that grows on demand and then forgets its contents.
/// A pack past its end may be read.
class Scratch {
 public:
  double* reserve(Size n) {
    if (n > capacity_ || !packs_) {
      capacity_ = n + n / 4;
      packs_.reset();
      packs_.reset(new Line[capacity_ / 8 + 2]);
#ifdef MADV_HUGEPAGE
      // Small pages would take longer to fault in than to use.
      const auto start = reinterpret_cast<std::uintptr_t>(data()) | 4095;
      if (n > 1 << 18)
        madvise(reinterpret_cast<void*>(start + 1), 8 * capacity_ - 4096, MADV_HUGEPAGE);
#endif
    }
    return data();
  }
  double* zeros(Size n) { return static_cast<double*>(std::memset(reserve(n), 0, 8 * n)); }
  double* data() const { return reinterpret_cast<double*>(packs_.get()); }

 private:
  struct alignas(64) Line {
    double values[8];
  };
  std::unique_ptr<Line[]> packs_;
  Size capacity_ = 0;
};

}  // namespace tsss::TSSS_LEVEL
