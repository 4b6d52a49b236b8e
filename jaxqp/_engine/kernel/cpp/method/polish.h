// The mode that solves the conditions of one face with no barrier, and corrects the face if it was wrong.
#pragma once

#include "method/state.h"

namespace jaxqp::polish {

inline Vec diagonals(const Problem& p, Vec side) {
  const Vec own = p.space().take(p.size());
  for (Index j = 0; j < p.n; ++j) own[j] = where(side[j] == 0, 0.0, kInf);
  for (Index k = p.n; k < p.size(); ++k) own[k] = where(abs(side[k]) == 1, p.softness[k - p.n], kInf);
  return own;
}

inline Vec first_point(const Problem& p, const Trial& trial) {
  const Vec point = p.space().take(p.size()), side = trial.side;
  for (Index j = 0; j < p.n; ++j)
    point[j] = where(side[j] == 0, trial.point[j], where(side[j] < 0, p.low[j], p.high[j]));
  for (Index k = p.n; k < p.size(); ++k) {
    point[k] = where(abs(side[k]) == 1, trial.point[k], 0.0);
    if (p.has_penalty) update(abs(side[k]) == kViolated, point[k], sign(side[k]) * p.cap[k - p.n]);
  }
  return point;
}

inline Vec right_side(const Problem& p, Vec side, const Evaluation& at) {
  const Vec b = p.space().take(p.size());
  for (Index j = 0; j < p.n; ++j) b[j] = -at.slope[j];
  for (Index k = p.n; k < p.size(); ++k) b[k] = where(side[k] > 0, p.high[k], p.low[k]) - at.sides[k];
  return b;
}

inline void move(const Space& space, Vec value, Vec change) {
  const Pack noise = kNoise * kEps * space.magnitude(change);
  for (Index k = 0; k < value.size; ++k)
    value[k] = where(change[k] == 0, value[k], denoise(value[k] + change[k], noise));
}

// Without a cost, soft rows that all hold to rounding have multipliers of zero. Their signs would only be noise.
inline void drop_exact_fit(const Problem& p, Vec side, const Evaluation& at, Vec y) {
  const Space& space = p.space();
  Mask exact = space.all(p.n, [&](Index j) { return (p.c[j] == 0) & (p.diagonal[j] == 0); });
  if (!any(exact)) return;
  const Pack soft = space.largest(p.m, [&](Index i) { return where(p.softness[i] > 0, abs(y[i]), 0.0); });
  exact &= space.all(p.m, [&](Index i) {
    return (p.softness[i] * abs(y[i]) <= kNoise * kEps * at.row_terms[i]) & (abs(y[i]) <= kFar * soft) &
           (abs(side[p.n + i]) != kViolated);
  });
  for (Pack& entry : y) entry = where(exact, 0.0, entry);
}

// The face with those free variables held that were clipped to a bound and press on it.
inline Vec as_reached(const Problem& p, Vec side, const Evaluation& at) {
  const Vec reached = p.space().clone(side);
  for (Index j = 0; j < p.n; ++j) {
    const Pack slope = denoise(at.slope[j], kNoise * kEps * at.slope_terms[j]);
    update((side[j] == 0) & (p.downhill(j, at.x[j], slope) == 0), reached[j], -sign(slope));
  }
  return reached;
}

// The point within its bounds and its cap, and without the signs of y that its face forbids.
inline Vec admissible(const Problem& p, Vec side, Vec point) {
  return p.space().make(p.size(), [&](Index k) {
    if (k < p.n) return clip(point[k], p.low[k], p.high[k]);
    const Pack y = where((point[k] * side[k] < 0) & ~p.equal(k), 0.0, point[k]);
    return p.has_penalty ? clip(y, -p.cap[k - p.n], p.cap[k - p.n]) : y;
  });
}

// A rough correction does without the sizes of the terms, and so counts rounding as real.
template <bool Rough>
Vec corrected(const Problem& p, Vec side, const Evaluation& at) {
  const auto crossed = [&](Index k, Pack value, Pack terms) {
    const Pack noise = Rough ? Pack{} : kEps * terms;
    return where(value - p.high[k] > noise, kAtUpper, where(p.low[k] - value > noise, kAtLower, 0.0));
  };
  const Vec after = p.space().take(p.size());
  for (Index j = 0; j < p.n; ++j) {
    const Mask released = (at.slope[j] * side[j] > (Rough ? Pack{} : kEps * at.terms[j])) & ~p.equal(j);
    after[j] = where(side[j] == 0, crossed(j, at.x[j], abs(at.x[j])), where(released, 0.0, side[j]));
  }
  for (Index k = p.n; k < p.size(); ++k) {
    const Pack y = at.point[k], outside = crossed(k, at.sides[k], Rough ? Pack{} : at.terms[k]), own = side[k];
    const Mask released = (y * own < 0) & ~p.equal(k);
    after[k] = where(own == 0, outside, where(released, 0.0, own));
    if (!p.has_penalty) continue;
    update((abs(own) == 1) & ~released & (abs(y) > p.cap[k - p.n]), after[k], kViolated * sign(y));
    update(abs(own) == kViolated, after[k], where(outside * own > 0, own, sign(own)));
  }
  return after;
}

// Of the rows that `after` lets pay their penalty, only the one furthest over it does so, if the face is `clashing`.
inline void one_yields(const Problem& p, Vec side, Vec after, const Evaluation& at, Mask clashing) {
  if (!p.has_penalty || !any(clashing)) return;
  const Vec excess = p.space().make(p.m, [&](Index i) {
    const Mask capped = clashing & (abs(side[p.n + i]) == 1) & (abs(after[p.n + i]) == kViolated);
    return where(capped, abs(at.y[i]) / p.cap[i], 0.0);
  });
  const Pack most = p.space().magnitude(excess);
  for (Index i = 0; i < p.m; ++i) update((excess[i] > 0) & (excess[i] < most), after[p.n + i], side[p.n + i]);
}

// So many of a lane's largest values stay in registers, which is quicker than a search.
inline constexpr int kFewLargest = 6;

// A level that only the `rank` largest of the non-negative `values` reach, and those that tie with the last of them.
// The bits of such a float are in the order of its value, so bisecting them ends within 64 passes.
inline Pack level_of(const Space& space, Vec values, Pack rank, Mask wanted) {
  if (space.lanes() && all(~wanted | (rank <= kFewLargest))) {
    std::array<Pack, kFewLargest> top = {};
    for (Pack value : values) {
      for (Pack& kept : top) {
        const Pack smaller = value < kept ? value : kept;
        kept = value > kept ? value : kept, value = smaller;
      }
    }
    Pack level = {};
    for (int k = 0; k < kFewLargest; ++k) update(wanted & (rank == k + 1), level, top[k]);
    return level;
  }
  const Pack least = space.smallest_positive(values.size, [&](Index k) { return values[k]; });
  Pack low = bits_as<Pack>(bits_as<Mask>(least) - 1), high = bits_as<Pack>(bits_as<Mask>(space.magnitude(values)) + 1);
  Pack level = {};
  while (any(wanted)) {
    const Pack middle = bits_as<Pack>(bits_as<Mask>(low) + ((bits_as<Mask>(high) - bits_as<Mask>(low)) >> 1));
    const Pack count = space.sum(values.size, [&](Index k) { return indicator(values[k] >= middle); });
    const Mask enough = count >= rank;
    wanted &= middle > low;
    update(wanted & enough, level, middle);
    low = where(enough, middle, low), high = where(enough, high, middle);
    wanted &= count != rank;
  }
  return level;
}

inline Pack whole(Pack value) { return __builtin_convertvector(__builtin_convertvector(value, Mask), Pack); }

// Of the limits that `after` adds, keeps the most violated ones, up to a share of the freedom that is left.
// Returns the lanes in which `after` changes nothing.
inline Mask ration(const Problem& p, Vec side, Vec after, const Evaluation& at, Mask lanes) {
  Space& space = p.space();
  const Vec violation = space.take(p.size());
  const Span<Index> places = space.take<Index>(p.size());
  Mask added = {}, freedom = {}, changed = {};
  Index count = 0;
  // Few limits are added in any lane, so the search reads only those.
  for (Index k = 0; k < p.size(); ++k) {
    const Mask was_free = side[k] == 0, is_added = lanes & was_free & (after[k] != 0);
    freedom += (abs(after[k]) == 1) & ~was_free, added -= is_added, changed |= side[k] != after[k];
    places[count] = k, count += any(is_added) ? 1 : 0;
  }
  freedom += p.n;
  const auto number = [&](Mask counted) { return space.total(__builtin_convertvector(counted, Pack)); };
  const Pack quota = whole(max(kOpeningShare * number(freedom) + 0.5, 1.0));
  const Mask over = number(added) > quota, settled = ~space.anywhere(changed);
  if (!any(over)) return settled;
  for (Index a = 0; a < count; ++a) {
    const Index k = places[a];
    violation[a] =
        where((side[k] == 0) & (after[k] != 0), abs(at.quantity(k) - where(after[k] > 0, p.high[k], p.low[k])), 0.0);
  }
  const Pack least = level_of(space, violation.first(count), quota, over);
  for (Index a = 0; a < count; ++a) update((violation[a] > 0) & (violation[a] < least), after[places[a]], Pack{});
  return settled;
}

}  // namespace jaxqp::polish
