#include "step.h"

namespace jaxqp {
namespace {

// A step stops short of the boundary by this fraction of the predictor's reduction of τ.
constexpr double kMargin = 0.03;
// The same at the level of a smoothing τ, below which no product should fall far.
constexpr double kSmoothMargin = 0.2;
// The corrector fades out as the predictor's step falls below 1 / this, where it would only mislead.
constexpr double kTrust = 4;
// A move of x by the scale of its start costs this share of what is left of τ, so that no barrier drives it far off.
constexpr double kProximal = 0.1;
// The most that the rows' regularisation changes in a step.
constexpr double kFastestFall = 30, kFastestRise = 10;
// In the test for a conflict, a bound counts as at most this many times the size of x away.
constexpr double kFar = 1e3;
// Steps that crawl are a sign of conflict in themselves, so the test then asks for this many times less.
constexpr double kSuspicion = 10;

struct Residuals {
  Vec dual, equalities, slacks, Qx, Cx, Cy;
};

struct Regularisation {
  Vec rho;
  Pack delta, size;
};

struct Direction : Point {
  Pack blocking;      // One over the longest step that keeps s and z positive.
  Pack slope, curve;  // sᵀz changes by slope·α + curve·α² along it.
  Mask converged;
};

Residuals residuals_at(const Problem& p, const Barrier& barrier, const Point& point) {
  Space& space = p.space();
  const Index n = p.n(), m = p.m();
  const Residuals r = {space.take(n),
                       space.take(m),
                       space.take(barrier.size()),
                       p.hessian(point.x),
                       p.matrices().mv(point.x),
                       p.matrices().rmv(point.y)};
  const Space::Scope scope(space);
  const Vec forces = multipliers(p, barrier.pairs, point.z), t = forces.after(n + m);
  const Vec v = space.make(m, [&](Index i) { return r.Cx[i] - p.omega[i] * point.y[i] - t[i]; });
  const Vec quantities = gather(p, point.x, v, point.y);
  for (Index j = 0; j < n; ++j) r.dual[j] = where(p.lb[j] < p.ub[j], r.Qx[j] + (p.c[j] + forces[j]) + r.Cy[j], 0.0);
  for (Index i = 0; i < m; ++i) r.equalities[i] = where(p.lower[i] == p.upper[i], v[i] - p.lower[i], 0.0);
  for (Index k = 0; k < barrier.size(); ++k) {
    const Pack rounding = 2 * kEps * abs(quantities[barrier.pairs.list[k].column]);
    r.slacks[k] = where(barrier.exists[k], denoise(barrier.slack(k, quantities) - point.s[k], rounding), 0.0);
  }
  return r;
}

// From the point itself, so that a poor guess at the units only costs steps.
Regularisation regularisation_at(const Problem& p, const Walk& walk, Pack tau, Pack off_path) {
  Space& space = p.space();
  const double eps = p.eps(), least = p.precision().root * std::sqrt(p.precision().root);
  const Vec rho = space.make(p.n(), [&](Index j) { return abs(walk.point.x[j] - p.origin(j)); });
  const Pack moved = space.magnitude(rho), size = where(moved > eps * eps, moved, 1.0);
  Pack stiffness =
      p.curvature * space.magnitude(p.scaled->diagonal) + (space.magnitude(walk.point.y) + tau / size) / size;
  stiffness = where(stiffness > eps * eps * eps * eps, stiffness, 1.0);
  const Pack capped = min(stiffness, 1.0), tether = kProximal * off_path / square(walk.scale);
  for (Pack& value : rho) value = tether + least * capped / square(1 + value);
  return {rho, max(walk.damping * p.scaled->least_compliance() / capped, 4 * eps / stiffness), size};
}

// Newton's system with s, z, v and t eliminated, factored.
class Newton {
 public:
  Newton(const Problem& p, const Barrier& barrier, const Point& point, const Residuals& r, const Regularisation& reg,
         Mask going)
      : p_(p), barrier_(barrier), point_(point), r_(r) {
    Space& space = p.space();
    const Index n = p.n(), m = p.m();
    const Vec slopes = space.zeros(n + 2 * m);
    over_s = space.take(barrier.size()), over_z = space.take(barrier.size());
    for (Index k = 0; k < barrier.size(); ++k) {
      over_s[k] = 1 / point.s[k], over_z[k] = where(point.z[k] > kTiny, 1 / point.z[k], 0.0);
      slopes[barrier.pairs.list[k].column] += point.z[k] * over_s[k];
    }
    yield_ =
        space.make(m, [&](Index i) { return where(p.lower[i] == p.upper[i], 0.0, 1 / max(slopes[n + i], 1e-150)); });
    const Vec weights =
        space.make(m, [&](Index i) { return 1 / (max(p.omega[i], reg.delta) + slopes[n + m + i] + yield_[i]); });
    for (Index j = 0; j < n; ++j) slopes[j] += reg.rho[j];
    p.matrices().factor(
        {p.curvature, slopes.first(n), weights, space.make(n, [&](Index j) { return p.lb[j] < p.ub[j]; })}, going);
  }

  // The direction that changes each s·z by `change`.
  [[nodiscard]] Direction direction(Vec change) const {
    Space& space = p_.space();
    const Index n = p_.n(), m = p_.m();
    const Span<Pair> list = barrier_.pairs.list;
    const Vec moves = space.take(n + 2 * m);
    Direction d = {{moves.first(n), moves.after(n + m), space.take(list.size), space.take(list.size)}, {}, {}, {}, {}};
    const Space::Scope scope(space);
    const Vec push = space.zeros(n + 2 * m);
    for (Index k = 0; k < list.size; ++k)
      push[list[k].column] -= list[k].sign * (change[k] - point_.z[k] * r_.slacks[k]) * over_s[k];
    const Vec f = space.make(n, [&](Index j) { return -r_.dual[j] - push[j]; });
    const Vec g = space.make(m, [&](Index i) { return push[n + m + i] - r_.equalities[i] - push[n + i] * yield_[i]; });
    d.converged = ~p_.matrices().solve(f, g, d.x, d.y);

    for (Index i = 0; i < m; ++i) moves[n + i] = (d.y[i] - push[n + i]) * yield_[i];
    const Vec missed = space.clone(d.y);
    for (Index k = 0; k < list.size; ++k) {
      d.s[k] = where(barrier_.exists[k], list[k].sign * moves[list[k].column] + r_.slacks[k], 0.0);
      d.z[k] = (change[k] - point_.z[k] * d.s[k]) * over_s[k];
      if (barrier_.pairs.of_row(k)) missed[list[k].column - n] += list[k].sign * d.z[k];
    }
    Pack blocking = {}, slope = {}, curve = {};
    for (Index k = 0; k < list.size; ++k) {
      Pack &ds = d.s[k], &dz = d.z[k];
      if (barrier_.pairs.of_row(k)) {
        // A slack far below its residual is lost in the sum above, so the row's dy has the last word.
        const Index i = list[k].column - n;
        const Pack mended = where(barrier_.exists[k], list[k].sign * missed[i] * yield_[i], 0.0);
        ds += mended, dz -= point_.z[k] * over_s[k] * mended;
      }
      blocking = max(blocking, max(-ds * over_s[k], -dz * over_z[k]));
      slope += change[k], curve += ds * dz;
    }
    d.blocking = space.highest(blocking), d.slope = space.total(slope), d.curve = space.total(curve);
    return d;
  }

  Vec over_s, over_z;

 private:
  const Problem& p_;
  const Barrier& barrier_;
  const Point& point_;
  const Residuals& r_;
  Vec yield_;  // How far a row's value moves for a unit of its multiplier.
};

// Adds Mehrotra's centring and second-order terms to `change`, and returns the margin to keep from the boundary.
Pack add_centring(const Problem& p, const Barrier& barrier, const Point& point, const Direction& predictor,
                  Pack products, Vec change) {
  const Pack length = 1 / max(predictor.blocking, 1.0), above = products - p.tau * barrier.count;
  const Pack reduction = where(above > 0, clip(1 - length + length * length * predictor.curve / above, 0.0, 1.0), 0.0);
  const Pack aim = where(above > 0, reduction * reduction * reduction * above / barrier.count, 0.0);
  const Pack trust = min(kTrust * length, 1.0);
  for (Index k = 0; k < change.size; ++k) {
    // For a product far below its target the second-order term is huge, and would aim the step at the boundary.
    const Pack most = where(p.smooth(), 0.5 * max(p.tau, point.s[k] * point.z[k]), kInf);
    change[k] = where(barrier.exists[k], change[k] + aim - min(trust * predictor.s[k] * predictor.z[k], most), 0.0);
  }
  const Pack margin = clip(kMargin * reduction, std::max(1e-6, 1000 * p.eps()), 0.01);
  return where(p.smooth(), max(margin, kSmoothMargin * (1 - where(above > 0, above / products, 0.0))), margin);
}

Pack step_length(const Direction& d, Pack margin, Mask settled) {
  const Pack length = min((1 - margin) / d.blocking, 1.0);
  // Q bends sᵀz upwards along a step. Steps that overshoot its minimum can follow each other in a cycle.
  return where(settled & (d.slope < 0) & (d.slope + length * d.curve > 0), -0.5 * d.slope / d.curve, length);
}

Point advanced(const Problem& p, const Barrier& barrier, const Point& point, const Direction& d, Pack length) {
  const auto along = [&](Vec value, Vec change) {
    return p.space().make(value.size, [&](Index i) { return value[i] + length * change[i]; });
  };
  const Point after = {along(point.x, d.x), along(point.y, d.y), along(point.s, d.s), along(point.z, d.z)};
  for (Index j = 0; j < p.n(); ++j) after.x[j] = clip(after.x[j], p.lb[j], p.ub[j]);
  assemble(p, barrier, after);
  return after;
}

// What the distance from the smoothing's τ, and the residuals that a step leaves, add up to in the gap.
Pack gap_at(const Problem& p, const Barrier& barrier, const Point& after, const Residuals& r, Pack length, Vec leak) {
  const Space& space = p.space();
  const Pack left = 1 - length;
  return space.sum(p.n(), [&](Index j) {
    return left * abs(r.dual[j]) * (abs(after.x[j] - p.origin(j)) + p.eps());
  }) + space.sum(p.m(), [&](Index i) {
    return (left * abs(r.equalities[i]) + length * abs(leak[i])) * abs(after.y[i]);
  }) + space.sum(barrier.size(), [&](Index k) {
    return where(barrier.exists[k], abs(after.s[k] * after.z[k] - p.tau) + left * abs(r.slacks[k]) * after.z[k], 0.0);
  });
}

// The rows' regularisation δ leaks δ·dy into them, and costs eps/δ times dx in the gradient. This balances the two.
Pack next_damping(const Problem& p, const Walk& walk, Pack delta, const Direction& d, Vec leak) {
  const Space& space = p.space();
  const Pack noise = 10 * p.eps() * space.magnitude(walk.point.x);
  const Pack balanced = p.precision().root * max(space.magnitude(d.x), noise) / space.magnitude(d.y);
  const Pack factor = clip(balanced / delta, where(space.magnitude(leak) > noise, 1 / kFastestFall, 1.0), kFastestRise);
  return clip(walk.damping * factor, p.eps() * p.eps(), 1.0);
}

// Farkas's test: along y, the rows miss their limits by more than any move of x could make up.
Mask shows_conflict(const Problem& p, const Point& point, const Residuals& r, Pack size, Mask crawling) {
  const Space& space = p.space();
  const Vec y = point.y;
  const Pack noise = 10 * p.eps() * space.magnitude(point.x);
  const Pack miss = space.sum(p.m(), [&](Index i) {
    return where(y[i] == 0, 0.0, 0.9 * y[i] * (r.Cx[i] - where(y[i] > 0, p.upper[i], p.lower[i])) - noise * abs(y[i]));
  });
  if (!any(miss > 0)) return kNo;
  const Pack escape = space.sum(p.n(), [&](Index j) {
    return abs(r.Cy[j]) *
           min(p.downhill(j, point.x[j], r.Cy[j]), where(crawling, kFar / kSuspicion / kSuspicion, kFar) * (size + 1));
  });
  const Pack hard = space.largest(p.m(), [&](Index i) { return where(p.hard(i), abs(y[i]), 0.0); });
  const Pack others = space.largest(p.m(), [&](Index i) { return where(p.hard(i), 0.0, abs(y[i])); });
  return (miss > where(crawling, 1 / kSuspicion, 1.0) * escape) & (hard > kFar * others);
}

}  // namespace

Progress step(const Problem& p, const Barrier& barrier, Mask going, Walk& walk, Vec move, Flags falling) {
  Space& space = p.space();
  const Space::Scope scope(space);
  const Point& point = walk.point;
  const auto products_at = [&](const Point& at) {
    return space.sum(barrier.size(), [&](Index k) { return at.s[k] * at.z[k]; });
  };
  const Pack per_pair = 1 / max(barrier.count, 1.0), before = products_at(point), tau = before * per_pair;

  const Residuals r = residuals_at(p, barrier, point);
  const Vec change = space.make(
      barrier.size(), [&](Index k) { return where(barrier.exists[k], p.tau - point.s[k] * point.z[k], 0.0); });
  const Pack off_path = space.sum(change.size, [&](Index k) { return abs(change[k]); }) * per_pair;
  const Regularisation regularisation = regularisation_at(p, walk, tau, off_path);
  const Newton newton(p, barrier, point, r, regularisation, going);
  const Pack margin = add_centring(p, barrier, point, newton.direction(change), before, change);
  const Direction corrector = newton.direction(change);
  const Pack length = step_length(corrector, margin, walk.settled);

  const Point after = advanced(p, barrier, point, corrector, length);
  const Vec leak =
      space.make(p.m(), [&](Index i) { return max(regularisation.delta - p.omega[i], 0.0) * corrector.y[i]; });
  const Pack products = products_at(after), gap = gap_at(p, barrier, after, r, length, leak);
  const Pack damping = next_damping(p, walk, regularisation.delta, corrector, leak);

  const Mask sound = is_finite(gap + space.sum(p.n(), [&](Index j) { return abs(corrector.x[j]); })),
             moving = going & sound;
  const Pack cost =
      space.sum(p.n(), [&](Index j) { return abs(point.x[j] - p.origin(j)) * (abs(r.Qx[j]) + abs(r.Cy[j])); });
  const Progress progress = {where(sound, length, 0.0),
                             where(sound, products * per_pair, tau),
                             where(sound, gap, kInf),
                             cost,
                             shows_conflict(p, point, r, regularisation.size, length < kCrawl),
                             corrector.converged,
                             space.magnitude(corrector.x),
                             space.largest(p.m(), [&](Index i) { return abs(point.y[i] + corrector.y[i]); })};
  for (Index j = 0; j < p.n(); ++j) move[j] = where(going, where(sound, after.x[j] - point.x[j], 0.0), move[j]);
  for (Index k = 0; k < barrier.size(); ++k) {
    falling[k] = (after.z[k] > 0) & (corrector.s[k] * newton.over_s[k] < corrector.z[k] * newton.over_z[k]);
  }
  copy_where(moving, point, after);
  walk.damping = where(moving, damping, walk.damping);
  walk.settled = choose(moving, gap < 2 * products, walk.settled);
  return progress;
}

}  // namespace jaxqp
