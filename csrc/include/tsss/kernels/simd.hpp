// Packs of doubles. Everything under kernels/ is compiled once per level, in its own namespace.
#pragma once

#include <algorithm>
#include <cstring>
#include <memory>

#include "../vec3.hpp"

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

inline Pack broadcast(double x) { return x - Pack{}; }
inline Pack magnitude(Pack x) { return x < 0 ? -x : x; }

inline Pack root(Pack x) {
  for (int lane = 0; lane < lanes; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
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
class Scratch {
 public:
  double* reserve(Size n) {
    if (n > capacity_ || !packs_) {
      capacity_ = n + n / 4;
      packs_.reset();
      packs_.reset(new Line[capacity_ / 8 + 1]);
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
