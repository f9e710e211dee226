// Matrices that are sums of one dense symmetric block per triangle.
#pragma once

#include "bernstein.hpp"
#include "parallel.hpp"

namespace tsss {

/// The most unknowns that a triangle can have: a direct sum and its null space.
/// Room for a direct sum of the highest degree, or for several maps of a lower one.
inline constexpr int max_block_width = 128;
static_assert(max_block_width >= n_terms(max_degree) + n_terms(max_degree - 1) + 4);
/// The most entries that a triangle or a constraint row can have.
inline constexpr int max_row_length = 128;

/// The sum over triangles of first + weight * second, at the rows and columns `unknowns`.
struct Blocks {
  Size count, width;
  const Index* unknowns;  ///< (count, width)
  const double* first;    ///< (count, width, width)
  const double* second;   ///< Likewise.
  double weight;

  double operator[](Size entry) const { return first[entry] + weight * second[entry]; }
};

/// Constraint rows, compressed by rows.
struct Rows {
  Size count;
  const Index *start, *column;
  const double* value;
};

/// A triangle's part of Z: the identity, but for 3 x 3 maps on some triples of coefficients.
struct CornerMaps {
  Size count;
  const Index* terms;  ///< (count, 3)
  const double* maps;  ///< (triangles, count, 3, 3)

  /// block <- Z' block Z, or Z block Z' if `to_coefficients`.
  void transform(Size t, double* block, Size width, bool to_coefficients) const {
    for (const auto& [along, across] : {std::pair{width, Size(1)}, std::pair{Size(1), width}})
      for (Size c = 0; c < count; ++c) {
        const double* map = maps + 9 * (t * count + c);
        double z[3][3];
        for (int i = 0; i < 3; ++i)
          for (int j = 0; j < 3; ++j) z[i][j] = to_coefficients ? map[3 * i + j] : map[3 * j + i];
        double* line[3];
        for (int i = 0; i < 3; ++i) line[i] = block + terms[3 * c + i] * along;
        for (Size e = 0; e < width * across; e += across) {
          const double x[3] = {line[0][e], line[1][e], line[2][e]};
          for (int i = 0; i < 3; ++i) line[i][e] = z[i][0] * x[0] + z[i][1] * x[1] + z[i][2] * x[2];
        }
      }
  }
};

/// The product of basis functions a and b is scale[a, b] times monomial number moment[a, b].
struct ProductTable {
  Size width;
  const Index* moment;
  const double* scale;
};

/// Writes each triangle's block of Z'B'WBZ, from its row of `moments`.
inline void gram_blocks(const ProductTable& table, const CornerMaps& z, const double* moments,
                        Size row_length, Size count, double* blocks, int threads) {
  const Size area = table.width * table.width;
  parallel_ranges(count, 512, threads, [&](Size begin, Size end, int) {
    for (Size t = begin; t < end; ++t) {
      for (Size e = 0; e < area; ++e)
        blocks[t * area + e] = table.scale[e] * moments[t * row_length + table.moment[e]];
      z.transform(t, blocks + t * area, table.width, false);
    }
  });
}

/// The adjoint of gram_blocks: adds the monomial coefficients of b(x)' Z block Z' b(x).
inline void quadratic_forms(const ProductTable& table, const CornerMaps& z, const double* blocks,
                            Size row_length, Size count, double* monomials, int threads) {
  const Size area = table.width * table.width;
  parallel_ranges(count, 512, threads, [&](Size begin, Size end, int) {
    std::vector<double> block(area);
    for (Size t = begin; t < end; ++t) {
      std::copy_n(blocks + t * area, area, block.data());
      z.transform(t, block.data(), table.width, true);
      for (Size e = 0; e < area; ++e)
        monomials[t * row_length + table.moment[e]] += table.scale[e] * block[e];
    }
  });
}

}  // namespace tsss
