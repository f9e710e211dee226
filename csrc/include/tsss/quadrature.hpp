// Quadrature on spherical triangles, with an order that follows the triangle's size.
#pragma once

#include <algorithm>
#include <vector>

#include "vec3.hpp"

namespace tsss {

/// A collapsed Gauss-Legendre rule on the flat triangle (1 - u - v, u, v), of area 1/2.
/// The arrays are padded with weightless points to a multiple of 8.
struct Rule {
  std::vector<double> u, v, weight;
};

inline constexpr int max_rule_order = 24;
/// A larger cell is halved, which is cheaper than the order that it would need.
inline constexpr double max_cell_chord = 0.8;
/// The first term of the series that is left out: a tenth of the accuracy promised.
inline constexpr double quadrature_remainder = 1e-11;

inline Rule make_rule(int order) {
  std::vector<double> node(order), weight(order);
  for (int i = 0; i < order; ++i) {
    double x = std::cos(pi * (i + 0.75) / (order + 0.5)), slope = 1;
    for (int newton = 0; newton < 8; ++newton) {
      double before = 1, value = x;
      for (int n = 2; n <= order; ++n) {
        const double next = ((2 * n - 1) * x * value - (n - 1) * before) / n;
        before = value, value = next;
      }
      slope = order * (x * value - before) / (x * x - 1);
      x -= value / slope;
    }
    node[i] = (1 + x) / 2, weight[i] = 1 / ((1 - x * x) * slope * slope);
  }
  const Size padded = (order * order + 7) / 8 * 8;
  Rule rule{std::vector(padded, 0.25), std::vector(padded, 0.25), std::vector(padded, 0.0)};
  for (int i = 0; i < order; ++i)
    for (int j = 0; j < order; ++j) {
      rule.u[i * order + j] = node[i];
      rule.v[i * order + j] = node[j] * (1 - node[i]);
      rule.weight[i * order + j] = weight[i] * weight[j] * (1 - node[i]);
    }
  return rule;
}

inline const Rule& rule_of_order(int order) {
  // Never destroyed: a daemon thread may still be integrating while the process exits.
  static const std::vector<Rule>& rules = *new std::vector<Rule>([] {
    std::vector<Rule> all;
    for (int n = 1; n <= max_rule_order; ++n) all.push_back(make_rule(n));
    return all;
  }());
  return rules[std::clamp(order, 1, max_rule_order) - 1];
}

}  // namespace tsss
