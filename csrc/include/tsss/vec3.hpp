// Vectors of R^3, and the few spherical formulas that everything else builds on.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <cstdint>

namespace tsss {

using Size = std::ptrdiff_t;
using Index = std::int32_t;

inline constexpr double pi = 3.14159265358979323846;

struct Vec3 {
  double x, y, z;
  double operator[](int axis) const { return axis == 0 ? x : axis == 1 ? y : z; }
};

inline Vec3 operator+(Vec3 a, Vec3 b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
inline Vec3 operator-(Vec3 a, Vec3 b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
inline Vec3 operator*(double s, Vec3 a) { return {s * a.x, s * a.y, s * a.z}; }
inline double dot(Vec3 a, Vec3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
inline double norm(Vec3 a) { return std::sqrt(dot(a, a)); }
inline Vec3 unit(Vec3 a) { return (1 / norm(a)) * a; }
inline Vec3 cross(Vec3 a, Vec3 b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

/// a x b. Taking the difference first keeps full relative accuracy when a and b are close.
inline Vec3 edge_normal(Vec3 a, Vec3 b) { return cross(a, b - a); }

/// Three unit vectors. Counter-clockwise from outside the sphere means a positive volume.
using Corners = std::array<Vec3, 3>;

inline double volume(const Corners& v) { return dot(v[0], cross(v[1] - v[0], v[2] - v[0])); }

inline double longest_chord(const Corners& v) {
  const Vec3 a = v[1] - v[0], b = v[2] - v[1], c = v[0] - v[2];
  return std::sqrt(std::max({dot(a, a), dot(b, b), dot(c, c)}));
}

inline double area(const Corners& v) {
  return 2 * std::atan2(volume(v), 1 + dot(v[0], v[1]) + dot(v[1], v[2]) + dot(v[2], v[0]));
}

/// The dual basis: spherical barycentric coordinate i of x is dot(dual[i], x).
inline Corners dual_basis(const Corners& v) {
  const double s = 1 / volume(v);
  return {s * edge_normal(v[1], v[2]), s * edge_normal(v[2], v[0]), s * edge_normal(v[0], v[1])};
}

}  // namespace tsss
