// The opening's solves from a `Tableau`. They find what the JAX engine finds with a factor for each face.
#pragma once

#include "linear/tableau.h"
#include "method/state.h"

namespace jaxqp {

class RangeSpace {
 public:
  explicit RangeSpace(const Problem& p) : p_(p), unconstrained_(p.space().take(p.size())) {}

  // Sets the point and the sides of `at` for a face. Returns the lanes in which it did. The others need a factor.
  // Lanes open together, so the face is the `first` of all of them or of none.
  Mask solve(Vec side, Mask lanes, bool first, const Evaluation& at) {
    lanes &= usable_;
    if (!any(lanes) || !begin(first)) return kNo;
    const Mask sound = tableau_->solve(
        unconstrained_, [&](Index k) { return lanes & (side[k] != 0); },
        [&](Index k) { return where(side[k] > 0, p_.high[k], p_.low[k]); },
        [&, n = p_.n, curvature = p_.curvature](Index k, Pack quantity, Pack force) {
          at.point[k] = k < n ? quantity : curvature * force, at.sides[k] = k < n ? -curvature * force : quantity;
        });
    // A huge cost, such as a mask, leaves its rounding in every quantity, whereas a factor drops a held variable's.
    usable_ &= ~lanes | (sound & (least_size_ < p_.space().magnitude(at.x)));
    return lanes & usable_;
  }

 private:
  // Whether there is a tableau. It is built on demand, so a problem that has no opening does not pay for it.
  bool begin(bool first) {
    if (tableau_ != nullptr) return true;
    const double row_share = p_.matrices().least_compliance();
    tableau_ = p_.matrices().tableau(row_share / p_.scaled->stiffness, first);
    if (tableau_ == nullptr) return false;
    const Pack per_curvature = 1 / p_.curvature;
    const Vec cost = p_.space().make(p_.n, [&](Index j) { return p_.c[j] * per_curvature; });
    copy(unconstrained_, tableau_->unconstrained(cost, p_.low));
    least_size_ = kEps / row_share * p_.space().magnitude(unconstrained_.first(p_.n));
    return true;
  }

  const Problem& p_;
  Tableau* tableau_ = nullptr;
  Vec unconstrained_;
  Pack least_size_ = {};  // That of an x which the tableau can resolve.
  Mask usable_ = ~kNo;
};

}  // namespace jaxqp
