// Dense symmetric matrices and their factorisation K = Uᵀ D⁻¹ U, where D is the diagonal of U.
//
// T is the type of an entry: Pack in lanes, double for a single problem. A row is an array of packs either way,
// so the same loops run across problems or along a row.
#pragma once

#include "library.h"
#include "matrices.h"

namespace jaxqp {

// A tile of this many rows and packs stays in registers.
inline constexpr Index kTileRows = 4, kTilePacks = kWidth == 8 ? 4 : 3;

template <class T>
T dot(const Pack* a, const Pack* b, Index from, Index to) {
  Pack even = {}, odd = {};
  for (; from + 1 < to; from += 2) even += a[from] * b[from], odd += a[from + 1] * b[from + 1];
  if (from < to) even += a[from] * b[from];
  return narrow<T>(kPerPack<T> == 1 ? even + odd : lane_sum(even + odd));
}

// The upper triangle of a matrix. Row i starts at the pack that holds the first diagonal entry of its tile.
template <class T>
class Triangle {
 public:
  Triangle() = default;
  Triangle(Space& space, Index order) : order(order), width(packs_for<T>(order)), rows_(space.take<Pack*>(order)) {
    // Only lanes need to save the memory, and the library needs a fixed stride.
    const auto skipped = [](Index i) { return kPerPack<T> == 1 ? start(i) : 0; };
    Index size = 0;
    for (Index i = 0; i < order; ++i) size += width - skipped(i);
    packs = space.zeros(size);
    for (Index i = 0, used = 0; i < order; used += width - skipped(i), ++i) rows_[i] = packs.data + (used - skipped(i));
  }

  static Index start(Index i) { return i / kTileRows * kTileRows / kPerPack<T>; }
  [[nodiscard]] Pack* row(Index i) const { return rows_[i]; }
  [[nodiscard]] Pack* const* rows() const { return rows_.data; }
  [[nodiscard]] T& at(Index i, Index j) const { return entries<T>(rows_[i])[j]; }

  Index order = 0, width = 0;
  Vec packs;

 private:
  Span<Pack*> rows_;
};

// Σ weights[k]·rows[k]ᵀ rows[k].
template <class T>
struct Outer {
  Pack* const* rows;
  const T* weights;
  Index count;
};

template <class T>
class Cholesky {
 public:
  Cholesky() = default;
  Cholesky(Space& space, Index order) : K(space, order), inverse_pivots_(space.take<T>(order)), space_(&space) {}

  // Adds `outer` to `target`.
  void add(const Triangle<T>& target, Outer<T> outer) const {
    if (outer.count == 0) return;
    if (uses_library()) return add_with_library(target, outer);
    for (Index i = 0; i < target.order; i += kTileRows) add_to_tile_row(target, i, outer, 1);
  }

  // Factors K in place, without the rows and columns that are not `kept`. Returns the lanes that failed.
  Mask factor(Flags kept) {
    if (uses_library()) return factor_with_library(kept);
    Mask failed = kNo;
    for (Index top = 0; top < K.order; top += kTileRows) {
      add_to_tile_row(K, top, {K.rows(), inverse_pivots_.data, top}, -1);
      const Index bottom = std::min(top + kTileRows, K.order);
      for (Index i = top; i < bottom; ++i) {
        const Pack pivot = spread(K.at(i, i));
        const Mask keep = flag_at<T>(kept, i);
        failed |= keep & ~(pivot > 0);
        inverse_pivots_[i] = narrow<T>(where(keep, 1 / K.at(i, i), 0.0));
        for (Index below = i + 1; below < bottom; ++below) {
          const T multiple = K.at(i, below) * inverse_pivots_[i];
          const Pack* from = K.row(i);
          Pack* to = K.row(below);
          for (Index p = below / kPerPack<T>; p < K.width; ++p) to[p] -= multiple * from[p];
        }
        if constexpr (kPerPack<T> > 1) clear_up_to_diagonal(i);
      }
    }
    return failed;
  }

  // b becomes K⁻¹b.
  void solve(Vec b) const {
    T* x = entries<T>(b.data);
    for (Index i = 0; i < K.order; ++i) {
      const T multiple = x[i] * inverse_pivots_[i];
      const Pack* row = K.row(i);
      for (Index p = (i + 1) / kPerPack<T>; p < K.width; ++p) b[p] -= multiple * row[p];
    }
    for (Index i = K.order; i-- > 0;) {
      x[i] = (x[i] - dot<T>(K.row(i), b.data, (i + 1) / kPerPack<T>, K.width)) * inverse_pivots_[i];
    }
  }

  Triangle<T> K;

 private:
  // From this order on, the matrix outgrows the cache, and a library that blocks for it is faster.
  static constexpr Index kLibraryOrder = 600;

  [[nodiscard]] bool uses_library() const { return kPerPack<T> > 1 && K.order >= kLibraryOrder; }

  // A solve reads whole packs, and must find only zeros left of U's strict upper part.
  void clear_up_to_diagonal(Index i) const {
    Pack& pack = K.row(i)[i / kWidth];
    pack = where(space_->position(i / kWidth) > static_cast<double>(i), pack, 0.0);
  }

  // Adds sign·outer to the rows from `top` to the end of their tile.
  void add_to_tile_row(const Triangle<T>& target, Index top, Outer<T> outer, double sign) const {
    if (outer.count == 0) return;
    switch (std::min(kTileRows, target.order - top)) {
      case 1:
        return add_to_rows<1>(target, top, outer, sign);
      case 2:
        return add_to_rows<2>(target, top, outer, sign);
      case 3:
        return add_to_rows<3>(target, top, outer, sign);
      default:
        return add_to_rows<kTileRows>(target, top, outer, sign);
    }
  }

  template <int Rows>
  void add_to_rows(const Triangle<T>& target, Index top, Outer<T> outer, double sign) const {
    const Space::Scope scope(*space_);
    T* factors = space_->take<T>(outer.count * Rows).data;
    for (Index k = 0; k < outer.count; ++k) {
      const T weight = sign * outer.weights[k];
      for (int r = 0; r < Rows; ++r) factors[k * Rows + r] = weight * entries<T>(outer.rows[k])[top + r];
    }
    Index p = Triangle<T>::start(top);
    for (; p + kTilePacks <= target.width; p += kTilePacks)
      add_to_tile<Rows, kTilePacks>(target, top, p, outer, factors);
    if (target.width - p == 1) add_to_tile<Rows, 1>(target, top, p, outer, factors);
    if (target.width - p == 2) add_to_tile<Rows, 2>(target, top, p, outer, factors);
    if (target.width - p == 3) add_to_tile<Rows, 3>(target, top, p, outer, factors);
  }

  template <int Rows, int Packs>
  static void add_to_tile(const Triangle<T>& target, Index top, Index left, Outer<T> outer, const T* factors) {
    Pack tile[Rows][Packs];
    for (int r = 0; r < Rows; ++r) {
      for (int p = 0; p < Packs; ++p) tile[r][p] = target.row(top + r)[left + p];
    }
    for (Index k = 0; k < outer.count; ++k) {
      const Pack* row = outer.rows[k] + left;
      for (int r = 0; r < Rows; ++r) {
        for (int p = 0; p < Packs; ++p) tile[r][p] += factors[k * Rows + r] * row[p];
      }
    }
    for (int r = 0; r < Rows; ++r) {
      for (int p = 0; p < Packs; ++p) target.row(top + r)[left + p] = tile[r][p];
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
      clear_up_to_diagonal(i);
    }
    return spread_flag(!definite);
  }

  Span<T> inverse_pivots_;
  Space* space_ = nullptr;
};

}  // namespace jaxqp
