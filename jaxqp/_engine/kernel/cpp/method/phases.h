// The three phases of the long-step method, and the problem that each solves.
#pragma once

#include "method/barrier.h"

namespace jaxqp::phases {

inline Phase first_phase(const Problem& whole) {
  Space& space = whole.space();
  const auto size = [&](Index i) { return where(whole.hard(i), whole.row_unit(i), 0.0); };
  const Pack top = space.largest(whole.m, size),
             floor = max(top / kEven, min(space.smallest_positive(whole.m, size), top));
  return {spread(kDirect),
          floor,
          Pack{},
          space.clone(whole.low),
          space.clone(whole.high),
          space.zeros(whole.m),
          space.zeros(whole.m),
          space.zeros(whole.size())};
}

// Room for a subproblem.
inline Problem blank(const Problem& whole) {
  Problem p = whole;
  for (Vec* own : {&p.diagonal, &p.c, &p.low, &p.high, &p.softness}) *own = whole.space().take(own->size);
  return p;
}

inline void subproblem(const Problem& whole, const Phase& phase, Problem& p) {
  const Mask least = phase.name == kLeast;
  p.curvature = where(least, 0.0, whole.curvature), p.stiffness = where(least, 1.0, whole.stiffness);
  p.smoothing = where(least, 0.0, whole.smoothing), p.shift_terms = phase.shift_terms, p.has_softness = true;
  copy(p.low, phase.low), copy(p.high, phase.high);
  for (Index j = 0; j < p.n; ++j)
    p.diagonal[j] = where(least, 0.0, whole.diagonal[j]), p.c[j] = where(least, 0.0, whole.c[j]);
  for (Index i = 0; i < p.m; ++i) {
    update(least & ~whole.hard(i), p.low[p.n + i], spread(-kInf)),
        update(least & ~whole.hard(i), p.high[p.n + i], spread(kInf));
    p.softness[i] = where(least, square(clip(phase.floor / whole.row_unit(i), kEps, 1.0)), whole.softness[i]);
  }
}

inline Mask hard_rows_lead(const Problem& p, Vec y) {
  const auto [hard, others] = p.largest_multipliers(y);
  return hard > kFar * others;
}

inline Mask shows_conflict(const Problem& p, const Evaluation& at, Pack length) {
  const Space& space = p.space();
  const Pack miss = space.sum(p.m, [&](Index i) {
    return where(at.y[i] == 0, 0.0, at.y[i] * (at.position[i] - where(at.y[i] > 0, p.upper(i), p.lower(i))));
  });
  if (!any(miss > 0)) return kNo;
  const Pack rounding =
      kNoise * p.input().eps * space.sum(p.m, [&](Index i) { return abs(at.y[i]) * at.row_terms[i]; });
  const Pack escape = space.sum(
      p.n, [&](Index j) { return abs(at.Cy[j]) * min(p.downhill(j, at.x[j], at.Cy[j]), kFarkasReach * length); });
  return (miss > rounding + escape) & hard_rows_lead(p, at.y);
}

// The same from the point of a rough solve alone. Its rows hold, so they miss by what clipping x does to them.
inline Mask shows_conflict_roughly(const Problem& p, const Evaluation& at, Pack length) {
  const Vec Cy = p.matrices().rmv(at.y);
  const Pack margin = p.space().sum(p.n, [&](Index j) {
    const Pack x = clip(at.x[j], p.low[j], p.high[j]);
    return Cy[j] * (x - at.x[j]) - abs(Cy[j]) * min(p.downhill(j, x, Cy[j]), kFarkasReach * length);
  });
  return any(margin > 0) ? (margin > 0) & hard_rows_lead(p, at.y) : kNo;
}

// Closes the limits that leave no room for a barrier.
inline void without_interior(const Problem& least, const Barrier& barrier, const Path& path, Mask smooth, Vec low,
                             Vec high) {
  Space& space = least.space();
  const Vec s = path.iterate.s,
            widths = barrier.by_column(space, [&](Index k) { return where(barrier.exists[k], s[k], 0.0); });
  const Vec sides = barrier.by_column(space, [&](Index k) { return indicator(barrier.exists[k]); });
  const double share = std::pow(kEps, kTightPower);
  for (Index k = barrier.size(); k-- > 0;) {
    const auto [column, sign] = barrier.pairs[k];
    if (column >= least.size()) continue;
    const Mask tight =
        smooth & barrier.exists[k] & (s[k] < share * min(where(sides[column] == 2, widths[column], kInf), path.length));
    sign > 0 ? update(tight, high[column], low[column]) : update(tight, low[column], high[column]);
  }
}

// Reads the least violation off LEAST's best point, and pins what it holds.
inline void after_least(const Problem& whole, const Problem& least, const Barrier& barrier, Tolerance tol, Mask lanes,
                        State& s) {
  Space& space = whole.space();
  const Index n = whole.n, m = whole.m;
  const Evaluation& at = s.best.at;
  const Vec omega = least.softness;
  const double noise = kNoise * whole.input().eps, close = whole.input().power(kCloseRowsPower);
  const Vec reached =
      space.make(n + m, [&](Index k) { return k < n ? at.x[k] : at.sides[k] + omega[k - n] * at.point[k]; });
  const Vec violation = space.make(m, [&](Index i) { return beyond(reached[n + i], least.lower(i), least.upper(i)); });
  const Vec passed_on = whole.matrices().mv(
      space.make(n, [&](Index j) { return where(least.inside(j, at.x[j]), at.slope_terms[j], 0.0); }),
      Entry::kAbsolute);
  const Vec u = space.make(m, [&](Index i) {
    passed_on[i] = where(at.y[i] != 0, omega[i] * passed_on[i], 0.0);
    return denoise(violation[i], noise * (at.row_terms[i] + passed_on[i]));
  });
  const Pack doubt = where(s.best.grade < kFailing, 0.0, sqrt(2 * s.best.certificate.gap / whole.cost_unit));
  Mask conflicting = space.sum(m, [&](Index i) { return u[i] * u[i] / omega[i]; }) > square(2 * doubt);
  const Pack miss = space.sum(m, [&](Index i) { return at.y[i] * violation[i]; });
  // A conflict that an earlier round has shown is there under any weights.
  conflicting &= (miss > noise * space.sum(m, [&](Index i) { return abs(at.y[i]) * at.row_terms[i]; })) |
                 (space.magnitude(s.phase.u) > 0);
  if (tol.given)
    conflicting &= space.largest(m, [&](Index i) { return abs(u[i]) * whole.row_unit(i); }) > kNegligible * tol.value;
  const Mask moving = conflicting | ((doubt == 0) & spread_flag(!tol.given));
  for (Pack& entry : u) entry = where(conflicting, entry, 0.0);

  // If a row that had too much weight is violated, LEAST runs again.
  const Pack slight =
      whole.input().power(kColumnPower) * space.largest(m, [&](Index i) { return abs(omega[i] * at.y[i]); });
  const double amplified = kNoise * std::pow(kEps, 1 + kCloseRowsPower);
  const Vec overrated = space.make(m, [&](Index i) {
    return where((abs(u[i]) > slight + amplified * passed_on[i]) & (whole.row_unit(i) < s.phase.floor),
                 whole.row_unit(i), 0.0);
  });
  const Pack heaviest = space.magnitude(overrated);
  const Mask again = lanes & (heaviest > 0);
  update(again, s.phase.floor,
         max(heaviest / kFloorFall, space.smallest_positive(m, [&](Index i) { return overrated[i]; })));
  copy_where(again, s.phase.u, u);
  lanes &= ~again;

  const auto uncertain = [&](Index i) { return at.row_terms[i] + close * passed_on[i]; };
  const Vec spread_terms = whole.matrices().rmv(
      space.make(m, [&](Index i) { return where(at.y[i] != 0, uncertain(i) / omega[i], 0.0); }), Entry::kAbsolute);
  const Vec low = space.take(n + m), high = space.take(n + m);
  for (Index j = 0; j < n; ++j) {
    Pack pull = denoise(at.slope[j], noise / 4 * (at.slope_terms[j] + spread_terms[j]));
    pull = where(conflicting & (least.downhill(j, at.x[j], pull) == 0), pull, 0.0);
    low[j] = where(pull != 0, reached[j], whole.low[j]), high[j] = where(pull != 0, reached[j], whole.high[j]);
    update(lanes, s.phase.force[j], -pull);
  }
  const Pack moved_terms = space.largest(m, [&](Index i) { return where(u[i] != 0, at.row_terms[i], 0.0); });
  for (Index i = 0, k = n; i < m; ++i, ++k) {
    const Pack moved = where(moving, denoise(violation[i], kNoise * kEps * (at.row_terms[i] + passed_on[i])), 0.0);
    const Mask pinned = (abs(u[i]) > noise * uncertain(i)) | ((moved != 0) & whole.equal(k));
    low[k] = where(pinned | (moved < 0), reached[k], whole.low[k]),
    high[k] = where(pinned | (moved > 0), reached[k], whole.high[k]);
    update(lanes, s.phase.shift_terms[i],
           where((u[i] != 0) | (whole.low[k] == 0) | (whole.high[k] == 0), moved_terms, 0.0));
    update(lanes, s.phase.force[k], where(conflicting, at.y[i], 0.0));
  }
  if (any(whole.smooth())) without_interior(least, barrier, s.path, whole.smooth(), low, high);
  copy_where(lanes, s.phase.low, low), copy_where(lanes, s.phase.high, high), copy_where(lanes, s.phase.u, u);
  update(lanes, s.phase.doubt, where(conflicting, doubt * s.phase.floor, 0.0)),
      update(lanes, s.phase.name, spread(kShifted));
}

// SHIFTED's certificate, as one for the problem itself.
inline Certificate with_doubt(const Problem& whole, const Phase& phase, const Candidate& best) {
  Certificate found = best.certificate;
  if (all(phase.doubt == 0)) return found;
  const Space& space = whole.space();
  const Pack size = space.largest(whole.m, [&](Index i) { return abs(phase.u[i]) * whole.row_unit(i); });
  found.gap += ratio(
      phase.doubt,
      1 / (space.norm_bound(whole.m, [&](Index i) { return best.at.y[i] / whole.row_unit(i); }) * whole.cost_unit));
  found.excess += min(phase.doubt, ratio(square(phase.doubt), size));
  return found;
}

// z_box and y, with enough of LEAST's multipliers added to give the pinned ones their right signs.
inline Vec lifted(const Problem& whole, const Phase& phase, const Evaluation& at) {
  Space& space = whole.space();
  const Index n = whole.n;
  const Vec multipliers = space.make(whole.size(), [&](Index k) { return k < n ? -at.slope[k] : at.point[k]; });
  if (all(phase.name == kDirect)) return multipliers;
  const auto is_signed = [&](Index k) {
    return (phase.force[k] != 0) & ~whole.equal(k) & (k < n ? ~kNo : phase.u[k - n] != 0);
  };
  const Pack lift =
      space.largest(whole.size(), [&](Index k) { return where(is_signed(k), -multipliers[k] / phase.force[k], 0.0); });
  for (Index k = 0; k < whole.size(); ++k) {
    const Pack sum = where(phase.force[k] != 0, multipliers[k] + lift * phase.force[k], multipliers[k]);
    multipliers[k] = where(is_signed(k) & (sum * phase.force[k] < 0), 0.0, sum);
  }
  return multipliers;
}

}  // namespace jaxqp::phases
