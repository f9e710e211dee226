// Refines and cuts a mesh until it joins no waters that the domain keeps apart.
#pragma once

#include <optional>
#include <unordered_set>

#include "bisection.hpp"
#include "parallel.hpp"
#include "water.hpp"

namespace tsss {

/// Call split_mixed, tell which of the undecided triangles are wet, and call split_long_fans;
/// repeat until that returns false; then take the result.
class Carver {
 public:
  /// `home` is each node's triangle or -1, `scale` each triangle's edge length, and `grain` the
  /// spacing of the nodes. Triangles under `fringe` are not split for the sake of shore nodes,
  /// and those that lie their own size beyond the `focus` are not split at all.
  Carver(const Mesh& mesh, const Water& water, const Index* home, const double* scale, double grain,
         double fringe, Ball focus)
      : mesh_(mesh),
        water_(water),
        swimmer_(water),
        cells_(mesh.size()),
        grain_(grain),
        fringe_(fringe),
        focus_(focus) {
    for (Index t = 0; t < mesh.size(); ++t) cells_[t].scale = scale[t], cells_[t].name = ++names_;
    for (Index i = 0; i < Index(water.nodes.size()); ++i)
      if (home[i] >= 0) cells_[home[i]].inside.push_back(i);
    for_each_touch(mesh, water.nodes.data(), water.radius.data(), water.nodes.size(),
                   [&](Index t, Index node) { cells_[t].shore.push_back(node); });
  }

  /// Bisects until each triangle's water joins within it or just outside it. Returns the centres
  /// of the triangles that hold no node and touch no shore, which are all wet or all dry.
  std::vector<Vec3> split_mixed() {
    for (bool again = true; again;) {
      again = false;
      for (Index t = 0; t < mesh_.size(); ++t)
        if (!cells_[t].checked && !check(t)) halve(t), again = true;
    }
    std::vector<Vec3> centres;
    for (Index t = 0; t < mesh_.size(); ++t)
      if (cells_[t].water.empty()) centres.push_back(centre(t));
    return centres;
  }

  void decide(const bool* wet, Size n) {
    Size i = 0;
    for (Cell& cell : cells_) cell.wet = !cell.water.empty() || (i < n && wet[i++]);
  }

  /// Cuts the edges between waters that do not join. Then bisects round each vertex whose water
  /// spans more than three edge lengths, and returns whether there was one.
  bool split_long_fans(int threads) {
    cut_edges();
    const std::vector<Index> fan = cut_mesh().fans();
    std::vector<std::vector<Index>> corners(fan.size());
    for (Index c = 0; c < Index(fan.size()); ++c)
      if (cells_[c / 3].wet) corners[fan[c]].push_back(c);
    corners.erase(std::remove_if(corners.begin(), corners.end(),
                                 [&](const auto& members) { return !is_new_and_coastal(members); }),
                  corners.end());
    std::vector<std::optional<Swimmer>> swimmers(threads);
    parallel_tasks(corners.size(), threads, [&](Size i, int worker) {
      if (worker > 0 && !swimmers[worker]) swimmers[worker].emplace(water_);
      corners[i] = far_ends(corners[i], worker > 0 ? *swimmers[worker] : swimmer_);
    });
    std::vector<std::pair<Index, Index>> marked;  // (triangle, name)
    const auto chord = [&](Index t) { return longest_chord(mesh_.corners(t)); };
    for (const auto& ends : corners) {
      if (ends.empty()) continue;
      const Index t = chord(ends[0]) > chord(ends[1]) ? ends[0] : ends[1];
      if (chord(t) > std::max(grain_, cells_[t].scale / 8) && !is_far(t))
        marked.emplace_back(t, cells_[t].name);
    }
    for (const auto& [t, name] : marked)
      if (cells_[t].name == name) halve(t);
    return !marked.empty();
  }

  /// The wet triangles, as vertices and indices. Each side of a cut has its own vertices.
  std::pair<std::vector<Vec3>, std::vector<Index>> result() {
    cut_edges();
    // Indices cannot tell the sides of a cut apart unless one of its ends has two fans.
    const std::vector<Index> before = cut_mesh().fans();
    std::vector<Index> short_cuts;
    for (Index s = 0; s < Index(cut_.size()); ++s) {
      const Index twin = mesh_.twin[s];
      if (twin > s && cut_[s] && before[next_corner(s)] == before[previous_corner(twin)] &&
          before[previous_corner(s)] == before[next_corner(twin)])
        short_cuts.push_back(s);
    }
    for (const Index s : short_cuts)
      split_edge(mesh_, s, [&](Index t, Index) {
        cells_.push_back(cells_[t]);
        const Index far = mesh_.twin[3 * mesh_.size() - 1];
        cut_.insert(cut_.end(), {true, cut_[far], false});
        cut_[far] = false;
      });
    const std::vector<Index> fan = cut_mesh().fans();
    std::vector<Index> number(fan.size(), -1), triangles;
    std::vector<Vec3> vertices;
    for (Index c = 0; c < Index(fan.size()); ++c) {
      if (!cells_[c / 3].wet) continue;
      if (number[fan[c]] < 0)
        number[fan[c]] = Index(vertices.size()), vertices.push_back(mesh_.at(c));
      triangles.push_back(number[fan[c]]);
    }
    return {vertices, triangles};
  }

 private:
  using Nodes = Swimmer::Nodes;
  struct Cell {
    Nodes inside, shore;  // The nodes in the triangle, and those whose discs touch it.
    Nodes water;          // The nodes that stand for it, which join.
    double scale = 0;
    Index name = 0;  // Changes with the triangle's shape.
    bool checked = false, wet = false;
  };

  Vec3 centre(Index t) const {
    const Corners v = mesh_.corners(t);
    return unit(v[0] + v[1] + v[2]);
  }

  bool is_far(Index t) const {
    return norm(centre(t) - focus_.centre) > focus_.radius + longest_chord(mesh_.corners(t));
  }

  double margin(Index t) const { return std::max(0.35 * cells_[t].scale, 2 * grain_); }

  Ball ball(Index t) const {
    const Vec3 c = centre(t);
    const Corners v = mesh_.corners(t);
    return {c, std::max({norm(v[0] - c), norm(v[1] - c), norm(v[2] - c)}) + margin(t)};
  }

  Index nearest(const Nodes& nodes, Vec3 p) const {
    return *std::max_element(nodes.begin(), nodes.end(), [&](Index a, Index b) {
      return dot(water_.nodes[a], p) < dot(water_.nodes[b], p);
    });
  }

  void halve(Index triangle) {
    bisect(mesh_, triangle, [&](Index t, Index fresh) {
      const Cell parent = std::move(cells_[t]);
      cells_.emplace_back();
      for (const Index half : {t, fresh}) {
        Cell& cell = cells_[half] = Cell{};
        cell.scale = parent.scale, cell.name = ++names_;
        const Corners v = mesh_.corners(half);
        for (const Index node : parent.shore)
          if (within(v, water_.nodes[node], water_.radius[node])) cell.shore.push_back(node);
      }
      const Vec3 apex = mesh_.at(3 * fresh), normal = edge_normal(apex, mesh_.at(3 * fresh + 1));
      for (const Index node : parent.inside)
        cells_[dot(normal, water_.nodes[node] - apex) > 0 ? fresh : t].inside.push_back(node);
    });
  }

  // Sets the triangle's water, unless it must be split.
  bool check(Index t) {
    Cell& cell = cells_[t];
    cell.water = cell.inside;
    if (cell.shore.empty()) return cell.checked = true;
    if (cell.inside.empty()) cell.water = {nearest(cell.shore, centre(t))};
    if (is_far(t)) return cell.checked = true;
    const auto is_core = [&](Index node) { return water_.radius[node] == 0; };
    std::stable_partition(cell.water.begin(), cell.water.end(), is_core);
    const Size n = cell.water.size();
    if (swimmer_.flood({cell.water[0]}, cell.water, ball(t), n) == n) return cell.checked = true;
    // Shores may touch at a point, so they are parted only so far.
    const auto apart = std::stable_partition(cell.water.begin(), cell.water.end(),
                                             [&](Index node) { return swimmer_.reached(node); });
    const bool core_apart = std::any_of(apart, cell.water.end(), is_core);
    if (longest_chord(mesh_.corners(t)) > (core_apart ? grain_ / 16 : fringe_)) return false;
    cell.water.erase(apart, cell.water.end());
    return cell.checked = true;
  }

  void cut_edges() {
    cut_.assign(mesh_.twin.size(), false);
    for (Index s = 0; s < Index(cut_.size()); ++s) {
      const Index twin = mesh_.twin[s];
      if (twin < s) continue;
      const Cell &a = cells_[s / 3], &b = cells_[twin / 3];
      bool joined = a.wet && b.wet;
      const std::uint64_t pair = std::uint64_t(a.name) << 32 | std::uint64_t(b.name);
      if (joined && !a.shore.empty() && !b.shore.empty() && !joined_.count(pair)) {
        const Ball first = ball(s / 3), second = ball(twin / 3);
        const Ball both{
            0.5 * (first.centre + second.centre),
            std::max(first.radius, second.radius) + norm(first.centre - second.centre) / 2};
        joined = swimmer_.flood(a.water, b.water, both, 1) > 0;
        if (joined) joined_.insert(pair);
      }
      cut_[s] = cut_[twin] = !joined;
    }
  }

  Mesh cut_mesh() const {
    Mesh mesh = mesh_;
    for (std::size_t s = 0; s < cut_.size(); ++s)
      if (cut_[s]) mesh.twin[s] = -1;
    return mesh;
  }

  bool is_new_and_coastal(const std::vector<Index>& corners) {
    bool coastal = false;
    std::uint64_t key = 0;
    for (const Index c : corners) {
      coastal |= !cells_[c / 3].shore.empty();
      key = (key + 3 * std::uint64_t(cells_[c / 3].name) + c % 3) * 0x9E3779B97F4A7C15u;
    }
    return coastal && seen_fans_.insert(key).second;
  }

  // The two triangles at the ends of the fan's water, if those are too far apart.
  std::vector<Index> far_ends(const std::vector<Index>& corners, Swimmer& swimmer) const {
    Nodes nodes;
    Vec3 sum{0, 0, 0};
    double scale = 0;
    for (const Index c : corners) {
      nodes.insert(nodes.end(), cells_[c / 3].water.begin(), cells_[c / 3].water.end());
      scale = std::max({scale, cells_[c / 3].scale, 2 * grain_});
    }
    for (const Index node : nodes) sum = sum + water_.nodes[node];
    const double limit = 3 * scale;
    const Ball near{mesh_.at(corners[0]), 2 * scale};
    const auto [far, radius] = swimmer.farthest(nearest(nodes, sum), nodes, near, limit);
    if (radius <= limit / 2) return {};
    // A second sweep falls a little short of the diameter, but paths on a lattice run long.
    const auto [other, diameter] = swimmer.farthest(far, nodes, near, limit);
    if (diameter <= 0.95 * limit) return {};
    std::vector<Index> ends{far, other};
    for (Index& end : ends)
      end = *std::find_if(corners.begin(), corners.end(), [&](Index c) {
        return std::count(cells_[c / 3].water.begin(), cells_[c / 3].water.end(), end) > 0;
      }) / 3;
    return ends;
  }

  Mesh mesh_;
  const Water& water_;
  Swimmer swimmer_;
  std::vector<Cell> cells_;
  std::vector<bool> cut_;
  std::unordered_set<std::uint64_t> joined_, seen_fans_;
  double grain_, fringe_;
  Ball focus_;
  Index names_ = 0;
};

}  // namespace tsss
