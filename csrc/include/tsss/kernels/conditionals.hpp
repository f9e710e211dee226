// Kriges values from their neighbours, a pack of them at a time, for Vecchia's likelihood.
//
// The algebra is on differences from the nearest neighbour, so a huge sill costs no accuracy. The
// mean, 0, is one more neighbour, whose variogram with any point is half the sill.
// With u the weights of the prediction's error r, a those of the neighbours' values, and K
// the covariance, the variance of r has the slope u' dK u, and r itself the slope -a' dK u.
#pragma once

#include "../dispatch.hpp"
#include "simd.hpp"

namespace tsss::TSSS_LEVEL {

/// The natural logarithm of positive numbers, to 1e-13.
inline Pack logarithm(Pack x) {
  using Bits = std::uint64_t __attribute__((vector_size(8 * lanes)));
  constexpr std::uint64_t one = 0x3FF0000000000000, root_half = 0x3FE6A09E667F3BCD;
  const Bits exponent = (Bits(x) + (one - root_half)) >> 52;
  const Pack mantissa = Pack(Bits(x) - (exponent << 52) + one);
  const Pack s = (mantissa - 1) / (mantissa + 1), square = s * s;
  Pack series{};
#pragma GCC unroll 8
  for (int n = 15; n > 0; n -= 2) series = series * square + 2.0 / n;
  return (Pack(exponent | 0x4330000000000000) - (0x1p52 + 1023)) * 0.6931471805599453 + s * series;
}

class Kriger {
 public:
  Kriger(const Neighbourhoods& data, const Variogram& variogram)
      : data_(data), variogram_(variogram), m_(int(data.count) + 1) {
    terms_ = memory_.reserve(pair(m_ + 1, 0) * lanes * 4);
  }

  /// Writes the results of the targets from `first` on, up to a pack of them.
  void run(Size first, double* out) {
    const int count = int(std::min<Size>(lanes, data_.n_targets - first));
    gather(first, count);
    look_up();
    eliminate();
    for (int lane = 0; lane < count; ++lane) report(lane, out + first + lane);
  }

 private:
  static constexpr int most = max_neighbours + 2;
  // A share of each difference's variance that is added to it, to outweigh the table's error.
  static constexpr double jitter = 1e-6;
  // The noise of a neighbour that is absent.
  static constexpr double absent = 1e100;

  static int pair(int i, int j) { return i * (i - 1) / 2 + j; }
  Four& terms(int i, int j, int lane) const {
    return *reinterpret_cast<Four*>(terms_ + 4 * (pair(i, j) * lanes + lane));
  }

  // The neighbours, the mean, and then the target.
  void gather(Size first, int count) {
    for (int lane = 0; lane < lanes; ++lane) {
      const Size t = first + std::min(lane, count - 1);
      for (int i = 0; i <= m_; ++i) {
        const Index own = i < m_ - 1 ? data_.neighbours[t * data_.count + i] : data_.targets[t];
        const Size row = own < 0 ? data_.targets[t] : own;
        for (int c = 0; c < 3; ++c) place_[c][i][lane] = data_.xyz[3 * row + c];
        value_[i][lane] = data_.values[row];
        noise_[i][lane] = own < 0 ? absent : data_.nugget[t] * data_.variances[row];
      }
    }
    value_[m_ - 1] = noise_[m_ - 1] = Pack{};
  }

  void look_up() {
    const Four half = *reinterpret_cast<const Four*>(variogram_.sill) / 2;
    const Pack last = broadcast(variogram_.intervals - 1e-6);
    for (int i = 1; i <= m_; ++i)
      for (int j = 0; j < i; ++j) {
        if (i == m_ - 1 || j == m_ - 1) {
          for (int lane = 0; lane < lanes; ++lane) terms(i, j, lane) = half;
          gamma_[pair(i, j)] = broadcast(half[0] + half[1] + half[2] + half[3]);
          continue;
        }
        Pack square = broadcast(1e-300);
        for (const auto& axis : place_) square += (axis[i] - axis[j]) * (axis[i] - axis[j]);
        Pack at = (logarithm(square) - variogram_.start) * (1 / variogram_.step);
        at = at > 0 ? at : Pack{}, at = at < last ? at : last;
        const IndexPack whole = __builtin_convertvector(at, IndexPack);
        alignas(64) Index interval[lanes];
        alignas(64) double share[lanes];
        std::memcpy(interval, &whole, sizeof whole);
        store(share, at - __builtin_convertvector(whole, Pack));
        for (int lane = 0; lane < lanes; ++lane) {
          const Four* c = reinterpret_cast<const Four*>(variogram_.cubics) + 4 * interval[lane];
          const double t = share[lane];
          const Four sum = terms(i, j, lane) = ((c[3] * t + c[2]) * t + c[1]) * t + c[0];
          gamma_[pair(i, j)][lane] = (sum[0] + sum[2]) + (sum[1] + sum[3]);
        }
      }
  }

  // L D L' of the differences' covariance, row by row. Row 0 is the nearest neighbour's.
  void eliminate() {
    Pack inverse[most], row[most];
    for (int i = 1; i <= m_; ++i) {
      const Pack own = gamma_[pair(i, 0)] + noise_[0];
      Pack pivot = (2 + jitter) * gamma_[pair(i, 0)] + noise_[0] + noise_[i];
      Pack rest = value_[i] - value_[0], *lower = lower_ + pair(i, 0);
      for (int j = 1; j < i; ++j) {
        const Pack* above = lower_ + pair(j, 0);
        Pack sums[2] = {own + gamma_[pair(j, 0)] - gamma_[pair(i, j)], {}};
        int k = 1;
        for (; k + 1 < j; k += 2)
          sums[1] -= row[k] * above[k], sums[0] -= row[k + 1] * above[k + 1];
        if (k < j) sums[1] -= row[k] * above[k];
        row[j] = sums[0] + sums[1], lower[j] = row[j] * inverse[j];
        pivot -= row[j] * lower[j], rest -= lower[j] * value_[j];
      }
      variance_ = pivot, inverse[i] = 1 / pivot, value_[i] = rest;
      u_[i] = Pack{}, a_[i] = rest * inverse[i];
    }
    u_[m_] = broadcast(1), a_[m_] = u_[0] = a_[0] = Pack{};
    for (int i = m_; i > 0; --i) {
      for (int j = 1; j < i; ++j)
        u_[j] -= lower_[pair(i, j)] * u_[i], a_[j] -= lower_[pair(i, j)] * a_[i];
      u_[0] -= u_[i], a_[0] -= a_[i];
    }
  }

  void report(int lane, double* out) const {
    Four variance{}, error{};
    double own_variance = 0, own_error = 0;
    for (int i = 0; i <= m_; ++i) {
      Four along_u{}, along_a{};
      for (int j = 0; j < i; ++j)
        along_u += u_[j][lane] * terms(i, j, lane), along_a += a_[j][lane] * terms(i, j, lane);
      const double u = u_[i][lane], a = a_[i][lane];
      variance -= 2 * u * along_u, error += a * along_u + u * along_a;
      own_variance += u * u * noise_[i][lane], own_error -= a * u * noise_[i][lane];
    }
    const Size n = data_.n_targets;
    out[0] = variance_[lane], out[6 * n] = value_[m_][lane];
    for (int j = 0; j < 4; ++j) out[(1 + j) * n] = variance[j], out[(7 + j) * n] = error[j];
    out[5 * n] = own_variance, out[11 * n] = own_error;
  }

  const Neighbourhoods& data_;
  const Variogram& variogram_;
  const int m_;
  Scratch memory_;
  double* terms_;
  Pack place_[3][most], value_[most], noise_[most], u_[most], a_[most], variance_;
  Pack gamma_[most * most / 2], lower_[most * most / 2];
};

/// Writes (2, 6, targets): the variance of each prediction's error, and then that error. Each is
/// followed by its slopes in the logarithms of the variogram's four terms and of the nugget.
inline void krige(const Neighbourhoods& data, const Variogram& variogram, double* out,
                  int threads) {
  std::vector<std::unique_ptr<Kriger>> krigers(std::max(threads, 1));
  parallel_ranges(data.n_targets, 16 * lanes, threads, [&](Size begin, Size end, int worker) {
    auto& kriger = krigers[worker];
    if (!kriger) kriger.reset(new Kriger(data, variogram));
    for (Size first = begin; first < end; first += lanes) kriger->run(first, out);
  });
}

}  // namespace tsss::TSSS_LEVEL
