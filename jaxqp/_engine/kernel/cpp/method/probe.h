// The mode that ends a solve: solve the best point's face for an irregular right side, which stands for all others.
#pragma once

#include "linear/refinement.h"
#include "method/state.h"

namespace jaxqp::probe {

inline Vec right_side(const Problem& p, const refinement::Factored& system) {
  Space& space = p.space();
  return space.make(p.size(), [&](Index k) {
    return irregular(k < p.n ? space.position(k) : p.variables + space.position(k - p.n)) * system.units[k];
  });
}

// False if the rounding of the data is large beside c, and could release a variable that is held.
inline Mask is_decided(const Problem& p, const Candidate& best) {
  const Pack cost = p.space().magnitude(p.c);
  return (cost == 0) | ~p.space().any(p.n, [&](Index j) {
    const Pack rounding = p.input().eps * best.at.slope_terms[j];
    const Mask held = (best.side[j] != 0) & ~p.equal(j) & (p.diagonal[j] > 0);
    return held & (abs(best.at.slope[j]) < rounding) & (rounding > kDetermined * cost);
  });
}

// Records whether the solve is exact, and the dependent rows.
inline void findings(const Problem& p, const refinement::Factored& system, const refinement::Answer& answer, Mask lanes,
                     State& s) {
  Space& space = p.space();
  const Vec v = space.make(p.size(), [&](Index k) { return abs(answer.v[k]); });
  const Vec curved = p.matrices().hessian(v.first(p.n), Entry::kAbsolute),
            across = p.matrices().mv(v.first(p.n), Entry::kAbsolute);
  const Pack uncertain = kEps * p.curvature * space.sum(p.n, [&](Index j) { return v[j] * curved[j]; }) +
                         p.input().eps * space.sum(p.m, [&](Index i) { return v[p.n + i] * across[i]; });
  const auto size = [&](Index k) { return v[k] * system.units[k]; };
  Mask determined = uncertain <= kDetermined * space.sum(p.size(), size);
  if (any(answer.singular)) {
    const double least = std::max(kDependent, kFar * p.input().eps);
    const Mask dependent = space.any(p.m, [&](Index i) {
      const Mask own =
          lanes & answer.singular & p.hard(i) & (abs(answer.left[p.n + i]) > least * system.units[p.n + i]);
      s.dependent[i] |= own;
      return own;
    });
    determined &= ~dependent | (kEps * space.largest(p.m, [&](Index i) { return size(p.n + i); }) <= kDetermined);
  }
  s.regular |= lanes & (answer.met | answer.singular) & answer.converged & determined & is_decided(p, s.best);
}

}  // namespace jaxqp::probe
