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
        matrix_(space, size_, space.zeros(size_ * size_)),
        block_(space, whole_tiles(size_ - call.equalities)) {}

  // `Q(i, j)`, for i ≤ j, and `C(i, j)` give the entries. Every row gets the `compliance`.
  template <class Hessian, class Rows>
  void build(Hessian Q, Rows C, Pack compliance) {
    for (Index i = 0; i < n_; ++i) {
      for (Index j = i; j < n_; ++j) row(i)[j] = Q(i, j);
      for (Index k = n_; k < size_; ++k) row(i)[k] = -C(k - n_, i);
    }
    for (Index k = n_; k < size_; ++k) std::fill(row(k) + k, row(k) + size_, Pack{}), row(k)[k] = -compliance;
    for (Index first = 0; first < first_inequality_; first += kPivots)
      sweep(first, std::min(kPivots, first_inequality_ - first));
    for_each_tile(size_, [&](Index top, auto rows) {
      for (Index j = 0; j < top + rows; ++j) {
        for (Index i = top; i < top + rows; ++i) row(i)[j] = row(std::min(i, j))[std::max(i, j)];
      }
    });
    compliance_ = compliance;
  }

  // The solution under the equalities alone, in the form that `solve` takes. They have their sides in `limits`.
  [[nodiscard]] Vec unconstrained(Vec c, Vec limits) const {
    const Vec found = space_.zeros(size_);
    add_rows(space_.make(first_inequality_, [&](Index k) { return k < n_ ? c[k] : limits[k]; }), found);
    return found;
  }

  // Puts the `active` quantities at their `limits`. Returns the lanes in which their block was definite.
  Mask solve(Vec unconstrained, Flags active, Vec limits, Vec quantities, Vec forces) {
    const Space::Scope scope(space_);
    const Places places = places_of(active);
    const Vec misses = space_.make(size_, [&](Index k) { return where(active[k], unconstrained[k] - limits[k], 0.0); });
    const Vec own = space_.make(places.order, [&](Index a) { return gathered(misses.data, places.of[a]); });
    gather_block(places);
    const Mask failed =
        block_.factor(space_.make(places.order, [&](Index a) { return places.counts > static_cast<int64_t>(a); }));
    block_.solve(own);
    std::fill(forces.begin(), forces.end(), Pack{});
    for (int lane = 0; lane < kWidth; ++lane) {
      for (Index a = 0; a < places.counts[lane]; ++a) forces[places.of[a][lane]][lane] = own[a][lane];
    }
    copy(quantities, unconstrained);
    add_rows(forces, quantities);
    for (Index k = n_; k < first_inequality_; ++k) forces[k] = -quantities[k];
    for (Index k = 0; k < size_; ++k)
      quantities[k] = where(active[k], k < n_ ? limits[k] : limits[k] + compliance_ * forces[k], quantities[k]);
    return ~failed;
  }

 private:
  // This many pivots share one pass over the matrix.
  static constexpr Index kPivots = 8;

  // Each lane's active limits, in order, and then any others up to a common `order`.
  struct Places {
    Span<Mask> of;
    Mask counts;
    Index order;
  };

  // With whole tiles, a lane's arithmetic does not depend on the others' counts.
  static Index whole_tiles(Index order) { return (order + kTileRows - 1) / kTileRows * kTileRows; }

  [[nodiscard]] Pack* row(Index i) const { return matrix_.row(i); }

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
      combine({rows.data(), multiples.data(), r}, own);
      for (Index earlier = 0; earlier < r; ++earlier) rows[earlier][pivot] = Pack{};
      rows[r] = own.data, weights[r] = -1 / own[pivot], own[pivot] = spread(-1);
    }
    block_.add(matrix_, {rows.data(), weights.data(), count});
  }

  [[nodiscard]] Places places_of(Flags active) const {
    Places places = {space_.make(whole_tiles(size_), [](Index) { return kNo; }), {}, 0};
    for (int lane = 0; lane < kWidth; ++lane) {
      Index count = 0;
      for (Index k = 0; k < n_; ++k) places.of[count][lane] = k, count -= active[k][lane];
      for (Index k = first_inequality_; k < size_; ++k) places.of[count][lane] = k, count -= active[k][lane];
      places.counts[lane] = count, places.order = std::max(places.order, whole_tiles(count));
    }
    return places;
  }

  static Pack gathered(const Pack* from, const Mask& places) {
    Pack found = {};
    for (int lane = 0; lane < kWidth; ++lane) found[lane] = from[places[lane]][lane];
    return found;
  }

  void gather_block(const Places& places) {
    block_.K.resize(places.order);
    for (Index a = 0; a < places.order; ++a) {
      std::array<const Pack*, kWidth> rows = {};
      for (int lane = 0; lane < kWidth; ++lane) rows[lane] = row(places.of[a][lane]);
      Pack* to = block_.K.row(a);
      for (Index b = a; b < places.order; ++b) {
        Pack entry = {};
        for (int lane = 0; lane < kWidth; ++lane) entry[lane] = rows[lane][places.of[b][lane]][lane];
        to[b] = -entry;
      }
    }
  }

  // out += Σ factors[k]·(row k), without the rows that no lane needs.
  void add_rows(Vec factors, Vec out) const {
    const Space::Scope scope(space_);
    const auto rows = space_.take<Pack*>(size_);
    const Vec kept = space_.take(size_);
    Index count = 0;
    for (Index k = 0; k < factors.size; ++k)
      rows[count] = row(k), kept[count] = factors[k], count += any(factors[k] != 0) ? 1 : 0;
    combine({rows.data, kept.data, count}, out);
  }

  // out += Σ weights[k]·rows[k], in that order.
  static void combine(Outer<Pack> terms, Vec out) {
    for_each_tile(terms.count, [&](Index top, auto rows) {
      Pack own[rows];
      for (Index r = 0; r < rows; ++r) own[r] = terms.weights[top + r];
      for (Index p = 0; p < out.size; ++p) {
        Pack sum = out[p];
        for (Index r = 0; r < rows; ++r) sum += own[r] * terms.rows[top + r][p];
        out[p] = sum;
      }
    });
  }

  Space& space_;
  Index n_, first_inequality_, size_;
  Triangle<Pack> matrix_;
  Cholesky<Pack> block_;
  Pack compliance_ = {};
};

}  // namespace jaxqp
