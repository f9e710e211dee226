// Conforming refinement by longest-edge bisection, which keeps angles bounded below.
#pragma once

#include <tuple>

#include "mesh.hpp"

namespace tsss {

/// Splits a side's triangle at vertex `middle`. The triangle keeps the half that starts the side.
/// Returns the other half's part of the side. The twins of both parts are left to the caller.
inline Index split_triangle(Mesh& mesh, Index side, Index middle) {
  const Index far = next_corner(side), end = previous_corner(side), fresh = 3 * mesh.size();
  mesh.triangles.insert(mesh.triangles.end(), {mesh.triangles[side], middle, mesh.triangles[end]});
  mesh.triangles[end] = middle;
  const Index beyond = mesh.twin[far];
  mesh.twin.insert(mesh.twin.end(), {-1, beyond, far});
  if (beyond >= 0) mesh.twin[beyond] = fresh + 1;
  mesh.twin[far] = fresh + 2;
  return fresh;
}

/// Splits an edge and its one or two triangles, and calls divided(old triangle, new triangle).
template <class Divided>
void split_edge(Mesh& mesh, Index side, const Divided& divided) {
  const Index twin = mesh.twin[side];
  const Vec3 a = mesh.at(next_corner(side)), b = mesh.at(previous_corner(side));
  double share = 0.5;
  if (twin >= 0) {
    // Four edges that lie nearly on two great circles make the smoothness conditions nearly
    // dependent. So the new vertex goes exactly on the other diagonal, or stays well off it.
    const Vec3 apex = mesh.at(side), normal = edge_normal(apex, mesh.at(twin));
    const double crossing = dot(normal, a - apex) / dot(normal, a - b);
    if (std::fabs(crossing - 0.5) < 0.04) share = crossing;
  }
  const Index middle = Index(mesh.vertices.size());
  mesh.vertices.push_back(unit(a + share * (b - a)));
  const Index half = split_triangle(mesh, side, middle);
  divided(side / 3, half / 3);
  if (twin < 0) return;
  const Index other = split_triangle(mesh, twin, middle);
  mesh.twin[side] = other, mesh.twin[other] = side;
  mesh.twin[twin] = half, mesh.twin[half] = twin;
  divided(twin / 3, other / 3);
}

/// Ties go by vertex index, so that all edges are in one strict order.
inline Index longest_side(const Mesh& mesh, Index t) {
  const auto rank = [&](Index s) {
    const Index a = mesh.triangles[next_corner(s)], b = mesh.triangles[previous_corner(s)];
    const Vec3 chord = mesh.vertices[std::min(a, b)] - mesh.vertices[std::max(a, b)];
    return std::tuple{dot(chord, chord), std::min(a, b), std::max(a, b)};
  };
  return std::max({3 * t, 3 * t + 1, 3 * t + 2},
                  [&](Index s, Index u) { return rank(s) < rank(u); });
}

/// Halves triangle t, after whichever larger neighbours stand in the way.
template <class Divided>
void bisect(Mesh& mesh, Index t, const Divided& divided) {
  for (bool done = false; !done;) {
    Index side = longest_side(mesh, t);
    while (mesh.twin[side] >= 0 && longest_side(mesh, mesh.twin[side] / 3) != mesh.twin[side])
      side = longest_side(mesh, mesh.twin[side] / 3);
    done = side / 3 == t || (mesh.twin[side] >= 0 && mesh.twin[side] / 3 == t);
    split_edge(mesh, side, divided);
  }
}

}  // namespace tsss
