// The limits that carry a barrier.
//
// The quantities x, v and y lie in one array of columns. Only the sides that exist in some lane are stored.
#pragma once

#include "method/state.h"

namespace jaxqp {

struct Pair {
  Index column;
  double sign;  // The slack is sign·(quantity − limit).
};

class Barrier {
 public:
  // It has no sides until they are listed, which a solve that takes no step can do without.
  explicit Barrier(const Problem& whole)
      : columns(whole.size() + (whole.has_penalty ? whole.m : 0)),
        pairs(whole.space().take<Pair>(2 * columns).first(0)),
        limit(whole.space().take(2 * columns)),
        exists(whole.space().take<Mask>(2 * columns)) {}

  // The sides of a problem also serve each of its phases.
  void list_sides(const Problem& whole) {
    for (Index column = 0; column < columns; ++column) {
      for (const double sign : {1.0, -1.0}) {
        if (any(exists_in(whole, {column, sign}))) pairs[pairs.size++] = {column, sign};
      }
    }
    limit.size = exists.size = size();
    follow(whole);
  }

  // Takes the limits of a phase.
  void follow(const Problem& p) {
    for (Index k = 0; k < size(); ++k) limit[k] = limit_of(p, pairs[k]), exists[k] = exists_in(p, pairs[k]);
    per_count = 1 / max(p.space().sum(size(), [&](Index k) { return indicator(exists[k]); }), 1.0);
  }

  static Pack limit_of(const Problem& p, Pair pair) {
    const Vec limits = pair.sign > 0 ? p.low : p.high;
    if (pair.column < p.size()) return limits[pair.column];
    return -pair.sign * where(is_finite(limits[pair.column - p.m]), p.cap[pair.column - p.size()], kInf);
  }

  static Pack width(const Problem& p, Index column) { return limit_of(p, {column, -1}) - limit_of(p, {column, 1}); }

  [[nodiscard]] Index size() const { return pairs.size; }
  [[nodiscard]] Pack slack(Index k, Vec quantities) const {
    return pairs[k].sign * (quantities[pairs[k].column] - limit[k]);
  }

  // For each column, the sum of f over its sides.
  template <class F>
  [[nodiscard]] Vec by_column(Space& space, F f) const {
    const Vec sums = space.zeros(columns);
    for (Index k = 0; k < size(); ++k) sums[pairs[k].column] += f(k);
    return sums;
  }

  // z_box, the y of the inequalities, and t.
  [[nodiscard]] Vec multipliers(Space& space, Vec z) const {
    return by_column(space, [&](Index k) { return -pairs[k].sign * z[k]; });
  }

  [[nodiscard]] Vec quantities_at(const Problem& p, const Evaluation& at, Vec multipliers) const {
    return p.space().make(columns, [&](Index k) {
      if (k >= p.size()) return at.y[k - p.size()];
      return k >= p.n && p.has_penalty ? at.sides[k] - multipliers[k + p.m] : at.quantity(k);
    });
  }

  [[nodiscard]] Pack products(const Space& space, Vec s, Vec z) const {
    return space.sum(size(), [&](Index k) { return s[k] * z[k]; });
  }

  // Gives absent sides their s and z, and each inequality the y that its two sides make.
  void assemble(const Problem& p, const Iterate& iterate) const {
    for (Index k = p.n; k < p.size(); ++k) iterate.point[k] = where(p.equal(k), iterate.point[k], 0.0);
    for (Index k = 0; k < size(); ++k) {
      iterate.s[k] = where(exists[k], iterate.s[k], 1.0), iterate.z[k] = where(exists[k], iterate.z[k], 0.0);
      if (pairs[k].column >= p.n && pairs[k].column < p.size())
        iterate.point[pairs[k].column] -= pairs[k].sign * iterate.z[k];
    }
  }

  // The face on which the `active` slacks vanish, in the `wanted` lanes. Of two sides, the nearer wins.
  [[nodiscard]] Vec side_of(const Problem& p, Flags active, Vec s, Mask wanted) const {
    const Vec side = p.space().zeros(columns);
    for (Index k = 0; k < size(); ++k) {
      const auto [column, sign] = pairs[k];
      const Mask beaten = k > 0 && pairs[k - 1].column == column ? active[k - 1] & (s[k - 1] < s[k]) : kNo;
      side[column] = where(wanted & active[k] & ~beaten, -sign, side[column]);
    }
    for (Index k = 0; k < p.size(); ++k) side[k] = where(p.equal(k), k < p.n ? kAtLower : kAtUpper, side[k]);
    for (Index k = p.size(); k < columns; ++k) side[k - p.m] = where(side[k] != 0, kViolated * side[k], side[k - p.m]);
    return side.first(p.size());
  }

  Index columns;
  Span<Pair> pairs;
  Vec limit;
  Flags exists;
  Pack per_count = {};

 private:
  static Mask exists_in(const Problem& p, Pair pair) {
    return is_finite(limit_of(p, pair)) & (limit_of(p, {pair.column, 1}) < limit_of(p, {pair.column, -1}));
  }
};

}  // namespace jaxqp
