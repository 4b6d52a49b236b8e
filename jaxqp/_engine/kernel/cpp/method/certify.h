// The judgement of a point: each equation by its own terms, and upper bounds on the paper's two errors.
#pragma once

#include "method/residuals.h"

namespace jaxqp::certify {

using residuals::Residuals;

struct Verdict {
  Certificate certificate;
  Pack score, error;
  Mask sharp;
};

inline Mask floating(const Problem& p, const Scale& scale, Index j) {
  return (p.diagonal[j] == 0) & (p.low[j] < -kFar * scale.length) & (p.high[j] > kFar * scale.length);
}

// The relative rounding error in Cᵀy. Beside a huge cost, nothing else shows that the multipliers cancel.
inline Pack cancellation(const Problem& p, const Evaluation& at) {
  const auto [hard, others] = p.largest_multipliers(at.y);
  return ratio(kEps * where(p.smooth(), 0.0, hard), p.space().magnitude(at.Cy) + others);
}

inline Pack inflation(const Problem& p, const Evaluation& at, const Residuals& r, const Scale& scale) {
  const Space& space = p.space();
  Pack length = {}, slope = {}, rows = {}, slopes = {};
  for (Index j = 0; j < p.n; ++j) {
    const Mask settled = (p.diagonal[j] > 0) | ~p.inside(j, at.x[j]);
    length = max(length, max(where(settled, abs(at.x[j]), 0.0), abs(p.origin(j))));
    slope = max(slope, abs(p.c[j]) + abs(at.Qx[j]));
    slopes = max(slopes, where(r.room[j] > 0, abs(r.slope[j]) + kEps * at.slope_terms[j], 0.0));
  }
  for (Index i = 0; i < p.m; ++i) {
    const Mask binding = (p.cap[i] == kInf) & ((at.y[i] != 0) | p.equal(p.n + i));
    length = max(length, where(binding, abs(at.position[i]) + p.softness[i] * abs(at.y[i]), 0.0));
    slope = max(slope, where(p.hard(i), 0.0, abs(at.y[i])));
    rows = max(rows, where(binding, abs(r.rows[i]) + p.input().eps * at.row_terms[i], 0.0));
  }
  return max(max(space.highest(rows) / (scale.length + space.highest(length)),
                 space.highest(slopes) / (scale.slope + space.highest(slope))),
             cancellation(p, at)) /
         kPlainly;
}

inline Pack default_gap(const Problem& p, const Evaluation& at, const Residuals& r, Vec room) {
  const Space& space = p.space();
  Pack terms = {}, linear = {}, curved = {}, left = {};
  for (Index j = 0; j < p.n; ++j) {
    const Pack x = abs(at.x[j]);
    terms += r.slope_terms[j] * (x + kNoise * p.input().root * room[j]), linear += abs(p.c[j]) * x,
        curved += at.Qx[j] * at.x[j];
  }
  for (Index i = 0; i < p.m; ++i) {
    const Pack paid = abs(at.y[i]) * r.row_terms[i];
    terms += paid, left += where(p.hard(i), 0.0, paid);
  }
  const Pack smoothing = p.smoothing * (p.variables + p.rows);
  linear = space.total(linear);
  return min(p.input().root * (space.total(terms) + smoothing),
             where(linear > 0, kCancelled * (linear + abs(space.total(curved)) + space.total(left) + smoothing), kInf));
}

// The certificate and the score.
inline Verdict certify(const Problem& p, const Evaluation& at, const Residuals& r, const Scale& scale, Tolerance tol) {
  Space& space = p.space();
  const double eps = p.input().eps, noise = kNoise * eps;
  const Pack size = space.magnitude(at.x), far = kFar * (scale.length + size), stand_in = min(scale.length, size);
  Pack gap = {}, returned = {}, dual = {}, score = {};
  const Vec rounded = space.take(p.n), room = space.make(p.n, [&](Index j) {
    const Pack slope = abs(r.slope[j]), x = abs(at.x[j]);
    const Mask real = slope > noise * r.slope_terms[j], endless = (r.room[j] == kInf) | (~real & (r.room[j] > far));
    const Pack own = where(endless, x + stand_in, r.room[j]);
    const Mask random = endless & (slope <= kNoise * kEps * r.slope_terms[j]);
    gap += where(random, 0.0, slope * own);
    rounded[j] = where(own == 0, 0.0, (where(random, slope, 0.0) + kEps / 4 * r.slope_terms[j]) * own);
    if (eps > kEps) returned += where(p.inside(j, at.x[j]), (abs(at.Qx[j] + p.c[j]) + eps * r.slope_terms[j]) * x, 0.0);
    if (any(real & endless)) {
      const Pack left = where(real & endless, slope, 0.0);
      dual = max(dual, left * p.scaled->per_size[j]),
      score = max(score, ratio(left, p.input().root * r.slope_terms[j]));
    }
    return own;
  });
  const Pack violation =
      space.norm_bound(p.m, [&](Index i) { return denoise(r.violation[i], noise * r.row_terms[i]) * p.row_unit(i); });
  const Pack force =
      space.norm_bound(p.m, [&](Index i) { return where(p.hard(i), at.y[i], 0.0) * p.scaled->per_size[p.n + i]; });
  const Pack computed = space.norm_bound(p.n, [&](Index j) { return rounded[j]; }) +
                        kEps / 4 * space.norm_bound(p.m, [&](Index i) { return at.y[i] * r.row_terms[i]; });
  const Pack row_size = space.norm_bound(p.m, [&](Index i) {
    return where(p.hard(i) & ((at.y[i] != 0) | (r.violation[i] != 0)), r.row_terms[i], 0.0) * p.row_unit(i);
  });

  Certificate found = {};
  found.gap = (space.total(gap) + r.complementarity + force * violation + computed + space.total(returned) * eps / 2) *
              p.cost_unit;
  found.excess = space.norm_bound(p.m, [&](Index i) { return r.violation[i] * p.row_unit(i); }) + eps * row_size;
  found.dual_residual = space.highest(dual) * p.cost_unit;
  score = space.highest(score);
  if (tol.given) {
    found.gap_tol = found.excess_tol = tol.value, score = max(score, found.dual_residual / tol.value);
  } else {
    found.gap_tol = default_gap(p, at, r, room) * p.cost_unit;
    found.excess_tol = p.input().root * space.norm_bound(p.m, [&](Index i) {
      return where(p.hard(i), r.row_terms[i], 0.0) * p.row_unit(i);
    });
  }
  return {found, max(score, found.score()), Pack{}, kNo};
}

// What dependent columns leave is one equation, and so is what dependent rows leave. These are their errors.
struct AsOne {
  Pack slopes, rows;
};

inline AsOne as_one_equation(const Problem& p, const Evaluation& at, Vec left, Vec units) {
  const auto error = [&](Index first, Index count) {
    const auto share = [&](Index k) { return abs(left[k]) / square(units[k]); };
    return ratio(p.space().sum(count, [&](Index k) { return share(first + k) * abs(left[first + k]); }),
                 p.space().sum(count, [&](Index k) { return share(first + k) * at.terms[first + k]; }));
  };
  return {error(0, p.n), error(p.n, p.m)};
}

// `left` is what a singular solve could not meet, or empty.
inline Verdict judge(const Problem& p, const Evaluation& at, const Residuals& r, Vec left, const AsOne& as_one,
                     const Scale& scale, Tolerance tol) {
  const auto error = [&](Vec residual, Index first, Vec terms, Pack together) {
    const Pack plain = p.space().largest(terms.size, [&](Index k) { return ratio(abs(residual[k]), terms[k]); });
    if (left.size == 0) return plain;
    return min(plain, max(p.space().largest(
                              terms.size, [&](Index k) { return ratio(abs(residual[k] + left[first + k]), terms[k]); }),
                          together));
  };
  const Pack worst = max(
      max(error(r.slope, 0, r.slope_terms, as_one.slopes), error(r.rows, p.n, r.row_terms, as_one.rows)), r.centrality);
  Verdict verdict = certify(p, at, r, scale, tol);
  verdict.error = worst / (kNoise * p.input().eps);
  verdict.sharp = worst <= kNoise * kEps;
  if (!tol.given) verdict.score = max(verdict.score, inflation(p, at, r, scale));
  verdict.score = where(is_nan(verdict.score + verdict.error), kInf, verdict.score);
  return verdict;
}

}  // namespace jaxqp::certify
