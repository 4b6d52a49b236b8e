// The faces of a strictly convex problem, solved in the space of their active limits. It serves lanes only.
//
// The quantities are x and Cx, and the forces are their multipliers. With Q and the equalities eliminated, the
// quantities are a symmetric matrix, the tableau, times the forces. A face then needs only the block of its own limits,
// and no product with Q or C. This is accurate enough to look for the face, and the polish does not rely on it.
#pragma once

#include "linear/cholesky.h"

namespace jaxqp {

class Tableau {
 public:
  Tableau(Space& space, const Call& call)
      : space_(space),
        n_(call.n),
        first_inequality_(call.n + call.equalities),
        size_(call.n + call.m()),
        matrix_(space, size_, space.take(size_ * size_)),
        block_(space, whole_tiles(size_ - call.equalities)),
        common_(space.take<double>(call.shares_matrices() ? size_ * size_ : 0)) {}

  // `Q(i, j)`, for i ≤ j, and `C(i, j)` give the entries. Every row gets the `compliance`.
  template <class Hessian, class Rows>
  void build(Hessian Q, Rows C, Pack compliance) {
    for (Index i = 0; i < size_; ++i) std::fill(row(i) + Triangle<Pack>::start(i), row(i) + i, Pack{});
    for (Index i = 0; i < n_; ++i) {
      for (Index j = i; j < n_; ++j) row(i)[j] = Q(i, j);
      for (Index k = n_; k < size_; ++k) row(i)[k] = -C(k - n_, i);
    }
    for (Index k = n_; k < size_; ++k) std::fill(row(k) + k, row(k) + size_, Pack{}), row(k)[k] = -compliance;
    for (Index first = 0; first < first_inequality_; first += kPivots)
      sweep(first, std::min(kPivots, first_inequality_ - first));
    for_each_tile(size_, [&](Index top, auto rows) {
      for (Index j = 0; j < top; ++j) {
        for (Index r = 0; r < rows; ++r) row(top + r)[j] = row(j)[top + r];
      }
      for (Index r = 1; r < rows; ++r) {
        for (Index c = 0; c < r; ++c) row(top + r)[top + c] = row(top + c)[top + r];
      }
    });
    for (Index k = 0; k < common_.size; ++k) common_[k] = matrix_.packs[k][0];
    compliance_ = compliance;
  }

  // The solution under the equalities alone, in the form that `solve` takes. They have their sides in `limits`.
  [[nodiscard]] Vec unconstrained(Vec c, Vec limits) const {
    const Vec found = space_.zeros(size_);
    const Vec factors = space_.make(first_inequality_, [&](Index k) { return k < n_ ? c[k] : limits[k]; });
    combine(space_.make(factors.size, [](Index k) { return k; }), factors, found);
    return found;
  }

  // Puts the quantities that are `active(k)` at `limit(k)`, and calls `found(k, quantity, force)` for each quantity.
  // Returns the lanes in which their block was definite.
  template <class Active, class Limit, class Found>
  Mask solve(Vec unconstrained, Active active, Limit limit, Found found) {
    const Space::Scope scope(space_);
    const Span<Index> used =
        space_.where_any(size_, [&](Index k) { return k < n_ || k >= first_inequality_ ? active(k) : kNo; });
    const Places places = places_of(used, active);
    const Vec forces = space_.zeros(size_), own = space_.zeros(whole_tiles(places.most));
    for (const Index k : used) forces[k] = where(active(k), unconstrained[k] - limit(k), 0.0);
    for (Index a = 0; a < places.most; ++a) own[a] = where(places.has(a), gathered(forces.data, places.of[a]), 0.0);
    gather_block(places);
    const Mask failed = block_.factor(space_.make(own.size, [&](Index a) { return places.has(a); }));
    block_.solve(own);
    // A spare place has no force. It may repeat a real one, which is therefore written later.
    for (Index a = places.most; a-- > 0;) {
      for (int lane = 0; lane < kWidth; ++lane) forces[places.of[a][lane]][lane] = own[a][lane];
    }

    const Vec quantities = space_.clone(unconstrained);
    combine(used, space_.make(used.size, [&](Index a) { return forces[used[a]]; }), quantities);
    for (Index k = n_; k < first_inequality_; ++k)
      forces[k] = -quantities[k], quantities[k] = limit(k) + compliance_ * forces[k];
    for (const Index k : used)
      quantities[k] = where(active(k), k < n_ ? limit(k) : limit(k) + compliance_ * forces[k], quantities[k]);
    for (Index k = 0; k < size_; ++k) found(k, quantities[k], forces[k]);
    return ~failed;
  }

 private:
  // This many pivots share one pass over the matrix.
  static constexpr Index kPivots = 8;

  // Each lane's active limits, in order, and then any others up to the `most` that a lane has.
  struct Places {
    Span<Mask> of;
    Mask counts;
    Index most;

    [[nodiscard]] Mask has(Index a) const { return counts > static_cast<int64_t>(a); }
  };

  // With whole tiles, a lane's arithmetic does not depend on the others' counts.
  static Index whole_tiles(Index order) { return (order + kTileRows - 1) / kTileRows * kTileRows; }

  [[nodiscard]] Pack* row(Index i) const { return matrix_.row(i); }

  // Calls `f` with the entries by rows, as plain numbers if the lanes have them in common.
  template <class F>
  void with_entries(F f) const {
    common_.size > 0 ? f(common_.data) : f(matrix_.packs.data);
  }

  // out += Σ factors[a]·row(rows[a]), in that order.
  void combine(Span<Index> rows, Vec factors, Vec out) const {
    with_entries([&](const auto* entries) {
      const auto starts = space_.make(rows.size, [&](Index a) { return entries + rows[a] * size_; });
      add_rows(starts.data, factors.data, rows.size, out, kAsItIs);
    });
  }

  // Gauss-Jordan elimination that keeps the matrix symmetric: the pivots' block becomes minus its inverse.
  void sweep(Index first, Index count) const {
    const Space::Scope scope(space_);
    std::array<Pack*, kPivots> rows = {};
    std::array<Pack, kPivots> weights = {}, multiples = {};
    for (Index r = 0, pivot = first; r < count; ++r, ++pivot) {
      const Vec own = space_.take(size_);
      for (Index j = 0; j < pivot; ++j) own[j] = std::exchange(row(j)[pivot], Pack{});
      for (Index j = pivot; j < size_; ++j) own[j] = std::exchange(row(pivot)[j], Pack{});
      for (Index earlier = 0; earlier < r; ++earlier) multiples[earlier] = weights[earlier] * rows[earlier][pivot];
      Outer<Pack>{rows.data(), multiples.data(), r}.combine(own, kAsItIs);
      for (Index earlier = 0; earlier < r; ++earlier) rows[earlier][pivot] = Pack{};
      rows[r] = own.data, weights[r] = -1 / own[pivot], own[pivot] = spread(-1);
    }
    block_.add(matrix_, {rows.data(), weights.data(), count});
  }

  template <class Active>
  [[nodiscard]] Places places_of(Span<Index> used, Active active) const {
    Places places = {space_.make(used.size, [](Index) { return kNo; }), {}, 0};
    for (const Index k : used) {
      for (int lane = 0; lane < kWidth; ++lane) places.of[places.counts[lane]][lane] = k;
      places.counts -= active(k);
    }
    for (int lane = 0; lane < kWidth; ++lane) places.most = std::max<Index>(places.most, places.counts[lane]);
    return places;
  }

  static double in_lane(const Pack& entry, int lane) { return entry[lane]; }
  static double in_lane(double entry, int /*lane*/) { return entry; }

  static Pack gathered(const Pack* from, const Mask& places) {
    Pack found = {};
    for (int lane = 0; lane < kWidth; ++lane) found[lane] = from[places[lane]][lane];
    return found;
  }

  void gather_block(const Places& places) {
    block_.K.resize(whole_tiles(places.most));
    with_entries([&](const auto* entries) {
      for (Index a = 0; a < places.most; ++a) {
        std::array<decltype(entries), kWidth> rows = {};
        for (int lane = 0; lane < kWidth; ++lane) rows[lane] = entries + places.of[a][lane] * size_;
        Pack* to = block_.K.row(a);
        for (Index b = a; b < places.most; ++b) {
          Pack entry = {};
          for (int lane = 0; lane < kWidth; ++lane) entry[lane] = in_lane(rows[lane][places.of[b][lane]], lane);
          to[b] = -entry;
        }
      }
    });
    for (Index b = places.most; b < block_.K.order; ++b) {
      for (Index a = 0; a <= b; ++a) block_.K.at(a, b) = Pack{};
    }
  }

  Space& space_;
  Index n_, first_inequality_, size_;
  Triangle<Pack> matrix_;
  Cholesky<Pack> block_;
  Span<double> common_;  // `matrix_` again if the batch shares it, in a fraction of the cache.
  Pack compliance_ = {};
};

}  // namespace jaxqp
