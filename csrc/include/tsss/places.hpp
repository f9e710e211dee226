// Keys that sort points so that those in one cube, of any size that is a power of two, are
// adjacent.
#pragma once

#include <cstdint>

#include "vec3.hpp"

namespace tsss {

inline constexpr int place_bits = 21;

/// Puts two zeros after each of the lowest 21 bits.
inline std::uint64_t spread_bits(std::uint64_t x) {
  x &= (std::uint64_t(1) << place_bits) - 1;
  x = (x | x << 32) & 0x001f00000000ffff;
  x = (x | x << 16) & 0x001f0000ff0000ff;
  x = (x | x << 8) & 0x100f00f00f00f00f;
  x = (x | x << 4) & 0x10c30c30c30c30c3;
  return (x | x << 2) & 0x1249249249249249;
}

/// Morton's code of the cube of edge `cell` that holds p, among 2^21 a side from `corner` up.
inline std::uint64_t place_key(Vec3 p, Vec3 corner, double cell) {
  const Vec3 at = (1 / cell) * (p - corner);
  const auto bits = [](double x) { return spread_bits(std::uint64_t(std::int64_t(x))); };
  return bits(at.x) << 2 | bits(at.y) << 1 | bits(at.z);
}

}  // namespace tsss
