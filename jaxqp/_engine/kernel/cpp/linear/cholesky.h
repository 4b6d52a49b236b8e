// Dense symmetric matrices and their factorisation K = Uᵀ D⁻¹ U, where D is the diagonal of U.
//
// T is the type of an entry: Pack in lanes, double for a single problem. A row is an array of packs either way,
// so the same loops run across problems or along a row.
#pragma once

#include "linear/library.h"
#include "linear/matrices.h"

namespace jaxqp {

// A tile of this many rows and packs stays in registers.
inline constexpr Index kTileRows = 4, kTilePacks = kWidth == 8 ? 4 : 3;
// From this order on, a matrix outgrows the cache, and a library that blocks for it is faster.
inline constexpr Index kLibraryOrder = 600;

template <Index N>
using Count = std::integral_constant<Index, N>;

// Calls f(Count<rest>), if `rest` is 1, 2 or 3. The compiler then unrolls the loops over it.
template <class F>
[[gnu::always_inline]] inline void with_rest(Index rest, F f) {
  if (rest == 1) f(Count<1>{});
  if (rest == 2) f(Count<2>{});
  if (rest == 3) f(Count<3>{});
}

// Calls f(top, rows) for each tile of `count` rows.
template <class F>
[[gnu::always_inline]] inline void for_each_tile(Index count, F f) {
  Index top = 0;
  for (; top + kTileRows <= count; top += kTileRows) f(top, Count<kTileRows>{});
  with_rest(count - top, [&](auto rows) { f(top, rows); });
}

// The upper triangle of a matrix. Row i starts at the pack that holds the first diagonal entry of its tile.
template <class T>
class Triangle {
 public:
  Triangle() = default;
  Triangle(Space& space, Index order) : order(order), width(packs_for<T>(order)), rows_(space.take<Pack*>(order)) {
    const auto skipped = [this](Index i) { return for_library() ? 0 : start(i); };  // It needs a fixed stride.
    Index size = 0;
    for (Index i = 0; i < order; ++i) size += width - skipped(i);
    packs = space.zeros(size);
    for (Index i = 0, used = 0; i < order; used += width - skipped(i), ++i) rows_[i] = packs.data + (used - skipped(i));
  }

  // The upper triangle of a whole matrix, which is stored by rows.
  Triangle(Space& space, Index order, Vec whole)
      : order(order),
        width(packs_for<T>(order)),
        packs(whole),
        rows_(space.make(order, [&](Index i) { return whole.data + i * width; })) {}

  // Uses only the leading part from now on. It may grow again up to the first order.
  void resize(Index leading) { order = leading, width = packs_for<T>(leading); }

  static Index start(Index i) { return i / kTileRows * kTileRows / kPerPack<T>; }
  [[nodiscard]] bool for_library() const { return kPerPack<T> > 1 && order >= kLibraryOrder; }
  [[nodiscard]] Pack* row(Index i) const { return rows_[i]; }
  [[nodiscard]] Pack* const* rows() const { return rows_.data; }
  [[nodiscard]] T& at(Index i, Index j) const { return entries<T>(rows_[i])[j]; }

  Index order = 0, width = 0;
  Vec packs;

 private:
  Span<Pack*> rows_;
};

// out += Σ weights[k]·f(rows[k]), in that order. An entry of a row is a pack, or one number for all lanes.
template <class Row, class T, class F>
void add_rows(const Row* rows, const T* weights, Index count, Vec out, F f) {
  for_each_tile(count, [&](Index top, auto height) {
    T own[height];
    Row from[height];
    for (Index r = 0; r < height; ++r) own[r] = weights[top + r], from[r] = rows[top + r];
    for (Index p = 0; p < out.size; ++p) {
      Pack sum = out[p];
      for (Index r = 0; r < height; ++r) sum += own[r] * f(from[r][p]);
      out[p] = sum;
    }
  });
}

// Rows with weights. As a matrix, it is Σ weights[k]·rows[k]ᵀ rows[k].
template <class T>
struct Outer {
  Pack* const* rows;
  const T* weights;
  Index count;

  template <class F>
  void combine(Vec out, F f) const {
    add_rows(rows, weights, count, out, f);
  }
};

template <class T>
class Cholesky {
 public:
  Cholesky() = default;
  Cholesky(Space& space, Index order)
      : K(space, order),
        inverse_pivots_(space.take<T>(order)),
        corners_(space.take<T>(order * kTileRows)),
        space_(&space) {}

  // Adds `outer` to `target`.
  void add(const Triangle<T>& target, Outer<T> outer) const {
    if (outer.count == 0) return;
    if (K.for_library()) return add_with_library(target, outer);
    for_each_tile(target.order, [&](Index top, auto rows) { add_to_rows<rows>(target, top, outer, 1); });
  }

  // Factors K in place, without the rows and columns that are not `kept`. Returns the lanes that failed.
  Mask factor(Flags kept) {
    if (K.for_library()) return factor_with_library(kept);
    Mask failed = kNo;
    for_each_tile(K.order, [&](Index top, auto rows) {
      if (top > 0) add_to_rows<rows>(K, top, {K.rows(), inverse_pivots_.data, top}, -1);
      failed |= eliminate<rows>(top, kept);
    });
    return failed;
  }

  // b becomes K⁻¹b.
  void solve(Vec b) const {
    for_each_tile(K.order, [&](Index top, auto rows) { forward<rows>(top, b); });
    Index top = K.order / kTileRows * kTileRows;
    with_rest(K.order - top, [&](auto rows) { backward<rows>(top, b); });
    while (top > 0) backward<kTileRows>(top -= kTileRows, b);
  }

  Triangle<T> K;

 private:
  // A tile's corner is its square on the diagonal. That of D⁻¹U is kept apart, and U's rows hold only what follows it.
  [[nodiscard]] T& corner(Index top, Index r, Index c) const { return corners_[(top + r) * kTileRows + c]; }
  static Index after_corner(Index top) { return (top + kTileRows) / kPerPack<T>; }

  // A pack may reach across the end of the corner.
  void clear_corner(Index i) const {
    const Index top = i / kTileRows * kTileRows, p = after_corner(top);
    if (kPerPack<T> <= kTileRows || p >= K.width) return;
    K.row(i)[p] = where(space_->position(p) >= static_cast<double>(top + kTileRows), K.row(i)[p], 0.0);
  }

  // Turns a tile's rows into those of U, once the earlier rows have been taken off them.
  template <Index Rows>
  Mask eliminate(Index top, Flags kept) {
    T square[Rows][Rows], multiples[Rows][Rows];
    for (Index r = 0; r < Rows; ++r) {
      for (Index c = r; c < Rows; ++c) square[r][c] = K.at(top + r, top + c);
    }
    Mask failed = kNo;
    for (Index r = 0; r < Rows; ++r) {
      const Mask keep = flag_at<T>(kept, top + r);
      failed |= keep & ~(spread(square[r][r]) > 0);
      const T inverse = inverse_pivots_[top + r] = narrow<T>(where(keep, 1 / square[r][r], 0.0));
      for (Index below = r + 1; below < Rows; ++below) {
        corner(top, r, below) = multiples[r][below] = square[r][below] * inverse;
        for (Index c = below; c < Rows; ++c) square[below][c] -= multiples[r][below] * square[r][c];
      }
    }
    for (Index p = after_corner(top); Rows == kTileRows && p < K.width; ++p) {
      Pack column[Rows];
      for (Index r = 0; r < Rows; ++r) column[r] = K.row(top + r)[p];
      for (Index r = 1; r < Rows; ++r) {
        for (Index above = 0; above < r; ++above) column[r] -= multiples[above][r] * column[above];
        K.row(top + r)[p] = column[r];
      }
    }
    for (Index r = 0; r < Rows; ++r) clear_corner(top + r);
    return failed;
  }

  template <Index Rows>
  void forward(Index top, Vec b) const {
    T* x = entries<T>(b.data) + top;
    T own[Rows];
    for (Index r = 0; r < Rows; ++r) {
      own[r] = x[r];
      for (Index above = 0; above < r; ++above) own[r] -= corner(top, above, r) * own[above];
    }
    for (Index r = 0; r < Rows; ++r) own[r] *= inverse_pivots_[top + r];
    for (Index p = after_corner(top); Rows == kTileRows && p < K.width; ++p) {
      Pack rest = b[p];
      for (Index r = 0; r < Rows; ++r) rest -= own[r] * K.row(top + r)[p];
      b[p] = rest;
    }
    for (Index r = 0; r < Rows; ++r) x[r] = own[r];
  }

  template <Index Rows>
  void backward(Index top, Vec b) const {
    T* x = entries<T>(b.data) + top;
    Pack sums[Rows] = {};
    for (Index p = K.width; Rows == kTileRows && p-- > after_corner(top);) {
      for (Index r = 0; r < Rows; ++r) sums[r] += K.row(top + r)[p] * b[p];
    }
    T own[Rows];
    for (Index r = Rows; r-- > 0;) {
      own[r] = x[r] - total<T>(sums[r]) * inverse_pivots_[top + r];
      for (Index below = Rows - 1; below > r; --below) own[r] -= corner(top, r, below) * own[below];
      x[r] = own[r];
    }
  }

  // Adds sign·outer to the rows of a tile.
  template <Index Rows>
  void add_to_rows(const Triangle<T>& target, Index top, Outer<T> outer, double sign) const {
    const Space::Scope scope(*space_);
    T* factors = space_->take<T>(outer.count * Rows).data;
    for (Index k = 0; k < outer.count; ++k) {
      const T weight = sign * outer.weights[k], *row = entries<T>(outer.rows[k]) + top;
      for (Index r = 0; r < Rows; ++r) factors[k * Rows + r] = weight * row[r];
    }
    Index p = Triangle<T>::start(top);
    for (; p + kTilePacks <= target.width; p += kTilePacks)
      add_to_tile<Rows, kTilePacks>(target, top, p, outer, factors);
    with_rest(target.width - p, [&](auto packs) {
      if constexpr (packs < kTilePacks) add_to_tile<Rows, packs>(target, top, p, outer, factors);
    });
  }

  template <Index Rows, Index Packs>
  [[gnu::always_inline]] static void add_to_tile(const Triangle<T>& target, Index top, Index left, Outer<T> outer,
                                                 const T* factors) {
    Pack tile[Rows][Packs];
#pragma GCC unroll 4
    for (Index r = 0; r < Rows; ++r) {
#pragma GCC unroll 4
      for (Index p = 0; p < Packs; ++p) tile[r][p] = target.row(top + r)[left + p];
    }
    for (Index k = 0; k < outer.count; ++k) {
      const Pack* row = outer.rows[k] + left;
      for (Index r = 0; r < Rows; ++r) {
        for (Index p = 0; p < Packs; ++p) tile[r][p] += factors[k * Rows + r] * row[p];
      }
    }
#pragma GCC unroll 4
    for (Index r = 0; r < Rows; ++r) {
#pragma GCC unroll 4
      for (Index p = 0; p < Packs; ++p) target.row(top + r)[left + p] = tile[r][p];
    }
  }

  static library::Block as_block(const Triangle<T>& matrix) {
    return {entries<double>(matrix.packs.data), matrix.order, matrix.order, matrix.width * kWidth};
  }

  void add_with_library(const Triangle<T>& target, Outer<T> outer) const {
    const Space::Scope scope(*space_);
    const Vec roots = space_->take(outer.count * target.width);
    for (Index k = 0; k < outer.count; ++k) {
      const Pack root = sqrt(spread(outer.weights[k]));
      for (Index p = 0; p < target.width; ++p) roots[k * target.width + p] = root * outer.rows[k][p];
    }
    library::add_outer(as_block(target),
                       {entries<double>(roots.data), target.order, outer.count, target.width * kWidth});
  }

  Mask factor_with_library(Flags kept) {
    for (Index i = 0; i < K.order; ++i) {
      const Mask keep = flag_at<T>(kept, i);
      for (Index p = i / kPerPack<T>; p < K.width; ++p) K.row(i)[p] = where(keep & kept[p], K.row(i)[p], 0.0);
      K.at(i, i) = narrow<T>(where(keep, K.at(i, i), 1.0));
    }
    const bool definite = library::cholesky(as_block(K));
    for (Index i = 0; i < K.order; ++i) {
      inverse_pivots_[i] = narrow<T>(where(flag_at<T>(kept, i), 1 / (K.at(i, i) * K.at(i, i)), 0.0));
      const T root = K.at(i, i);
      for (Index p = i / kPerPack<T>; p < K.width; ++p) K.row(i)[p] *= root;
      const Index top = i / kTileRows * kTileRows;
      for (Index j = i + 1; j < std::min(top + kTileRows, K.order); ++j)
        corner(top, i - top, j - top) = K.at(i, j) * inverse_pivots_[i];
      clear_corner(i);
    }
    return spread_flag(!definite);
  }

  Span<T> inverse_pivots_, corners_;
  Space* space_ = nullptr;
};

}  // namespace jaxqp
