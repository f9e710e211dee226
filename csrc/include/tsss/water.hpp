// A domain as a graph of sample points, and distances within it. "Water" is whatever is inside.
#pragma once

#include "box_tree.hpp"

namespace tsss {

/// Whether the triangle comes within `radius` of the unit vector p.
inline bool within(const Corners& v, Vec3 p, double radius) {
  bool inside = true;
  for (int i = 0; i < 3; ++i) {
    const Vec3 a = v[i], b = v[(i + 1) % 3], normal = unit(edge_normal(a, b));
    const double height = dot(normal, p);
    if (height >= 0) continue;
    if (height < -radius) return false;
    inside = false;
    const bool abreast = dot(edge_normal(a, p), normal) >= 0 && dot(edge_normal(p, b), normal) >= 0;
    if (abreast || std::min(norm(p - a), norm(p - b)) <= radius) return true;
  }
  return inside;
}

/// Calls visit(triangle, point) for each triangle within a point's radius, if that is positive.
template <class Visit>
void for_each_touch(const Mesh& mesh, const Vec3* points, const double* radius, Size n,
                    const Visit& visit) {
  const BoxTree tree(mesh);
  for (Index i = 0; i < n; ++i) {
    if (!(radius[i] > 0)) continue;
    const Vec3 p = points[i], reach{radius[i], radius[i], radius[i]};
    tree.search({p - reach, p + reach}, [&](Index t) {
      if (within(mesh.corners(t), p, radius[i])) visit(t, i);
    });
  }
}

/// Nodes with a radius lie on the shore, and their discs cover it. Links stay in the water.
class Water {
 public:
  Water(const Vec3* points, const double* radii, Size n, const Index* links, Size n_links)
      : nodes(points, points + n), radius(radii, radii + n), start(n + 2, 0), next(2 * n_links) {
    for (Size e = 0; e < 2 * n_links; ++e) ++start[links[e] + 2];
    std::partial_sum(start.begin(), start.end(), start.begin());
    for (Size e = 0; e < 2 * n_links; ++e) next[start[links[e] + 1]++] = links[e ^ 1];
  }

  std::vector<Vec3> nodes;
  std::vector<double> radius;
  std::vector<Index> start, next;  ///< The nodes linked to i are next[start[i]:start[i + 1]].
};

struct Ball {
  Vec3 centre;
  double radius;
  bool holds(Vec3 p) const { return dot(p - centre, p - centre) <= radius * radius; }
};

/// Searches through the water that stay within a ball.
class Swimmer {
 public:
  using Nodes = std::vector<Index>;

  explicit Swimmer(const Water& water) : water_(water), marks_(water.nodes.size()) {}

  /// Spreads from the sources until `enough` targets are reached. Returns how many were.
  Size flood(const Nodes& sources, const Nodes& targets, const Ball& ball, Size enough) {
    begin(targets);
    Size found = 0;
    queue_.clear();
    const auto enter = [&](Index node) {
      if (marks_[node].seen == search_) return;
      marks_[node].seen = search_;
      found += marks_[node].wanted == search_;
      queue_.push_back(node);
    };
    for (const Index node : sources) enter(node);
    for (std::size_t head = 0; head < queue_.size() && found < enough; ++head)
      for (Index e = water_.start[queue_[head]]; e < water_.start[queue_[head] + 1]; ++e) {
        const Index node = water_.next[e];
        if (marks_[node].seen != search_ && ball.holds(water_.nodes[node])) enter(node);
      }
    return found;
  }

  /// Whether the last search came to the node.
  bool reached(Index node) const { return marks_[node].seen == search_; }

  /// The distinct target that is farthest from the source, and its distance: infinite past `limit`.
  std::pair<Index, double> farthest(Index source, const Nodes& targets, const Ball& ball,
                                    double limit) {
    Size left = begin(targets);
    const double per_bucket = (n_buckets - 1) / limit;
    for (Nodes& bucket : buckets_) bucket.clear();
    marks_[source].seen = search_, marks_[source].distance = 0;
    buckets_[0].push_back(source);
    for (int b = 0; b < n_buckets; ++b)
      for (std::size_t head = 0; head < buckets_[b].size(); ++head) {
        const Index from = buckets_[b][head];
        Mark& mark = marks_[from];
        if (mark.settled == search_) continue;
        mark.settled = search_;
        if (mark.wanted == search_ && --left == 0) return {from, mark.distance};
        for (Index e = water_.start[from]; e < water_.start[from + 1]; ++e) {
          const Index node = water_.next[e];
          Mark& to = marks_[node];
          if (to.settled == search_ || !ball.holds(water_.nodes[node])) continue;
          const float distance =
              mark.distance + float(norm(water_.nodes[node] - water_.nodes[from]));
          if (distance > limit || (to.seen == search_ && distance >= to.distance)) continue;
          to.seen = search_, to.distance = distance;
          buckets_[std::clamp(int(distance * per_bucket), b, n_buckets - 1)].push_back(node);
        }
      }
    const auto unsettled = [&](Index node) { return marks_[node].settled != search_; };
    return {*std::find_if(targets.begin(), targets.end(), unsettled), HUGE_VAL};
  }

 private:
  // Each field holds the number of the last search for which it was true.
  struct Mark {
    Index seen = 0, settled = 0, wanted = 0;
    float distance = 0;
  };
  static constexpr int n_buckets = 128;

  Size begin(const Nodes& targets) {
    ++search_;
    Size distinct = 0;
    for (const Index node : targets)
      distinct += marks_[node].wanted != search_, marks_[node].wanted = search_;
    return distinct;
  }

  const Water& water_;
  std::vector<Mark> marks_;
  Nodes queue_, buckets_[n_buckets];
  Index search_ = 0;
};

}  // namespace tsss
