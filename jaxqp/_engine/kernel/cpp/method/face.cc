// The linear solves that serve Python: that of a derivative, as in `_engine/jax/face.py`, and that of Algorithm 1.
#include "ffi/operations.h"
#include "linear/refinement.h"

namespace jaxqp {
namespace {

// dx and dy of one level, each padded to whole packs.
Vec read_level(const Group& group, Index level) {
  return group.read_both(kRhs, kRhs, 0, level * (group.call.n + group.call.m()));
}

void write_level(const Group& group, Index level, Vec v, Mask poisoned, Flags kept) {
  const Index n = group.call.n, m = group.call.m();
  const double top = largest_float(group.call.results[kLevels].type);
  for (Index k = 0; k < v.size; ++k) v[k] = where(poisoned & kept[k], std::nan(""), clamp(v[k], top));
  group.write(kLevels, v, n, level * (n + m), true);
  group.write(kLevels, v.after(group.space.packs(n)), m, level * (n + m) + n, true);
}

// One level's matrix in scaled units, and the factors that take a right side there and the answer back.
struct Level {
  refinement::Kkt kkt;
  Vec inward, outward;

  // Solves for `rhs`, plus the rows' part of `coupled`, in the user's units. Sets `found` in the `lanes`.
  void solve(const Equilibrated& scaled, Vec rhs, Vec coupled, Mask lanes, Vec found) const {
    if (!any(lanes)) return;
    Space& space = scaled.matrices.space;
    const Index n = scaled.matrices.n, size = rhs.size;
    // The first level is sized by its lightest dependent row, since a heavy one would hide a pair of close rows.
    Pack stiffness = where(kkt.curvature == 0, 1.0, kkt.typical_curvature(space, Pack{})), shift = spread(kUlps * kEps);
    if (any(stiffness == 0))
      stiffness = where(
          stiffness == 0,
          space.geometric_mean(size - n, [&](Index i) { return 1 / kkt.diagonals[n + i]; }, spread(1)), stiffness);
    refinement::Factored system(scaled);
    for (int turn = 0; turn <= kRetries; ++turn) {
      const Mask failed = lanes & ~system.factor(kkt, stiffness, [](Index) { return kNo; }, shift);
      if (!any(failed)) break;
      shift = where(failed, kShiftGrowth * shift, shift);
    }
    const Vec b = space.make(size, [&](Index k) { return (k < n ? rhs[k] : rhs[k] + coupled[k]) * inward[k]; });
    const Vec v = space.zeros(size), residual = space.clone(b),
              terms = space.make(size, [&](Index k) { return abs(b[k]); });
    const Pack share = where(kkt.curvature == 0, 0.0, kEps);
    system.prepare_units();
    // An equation whose solution is zero has only rounding for terms, and each pass would shrink that in vain.
    const Pack floor = share * system.size_of(b);
    Mask refining = lanes;
    for (int pass = 0; pass < kFacePasses && any(refining); ++pass) {
      if (pass > 0) system.residual(b, v, residual, terms);
      const refinement::Answer answer = system.solve(
          residual, [&](Index k) { return kUlps * share * (terms[k] + floor * system.units[k]); }, kDirections,
          refining);
      if (pass > 0) refining &= space.any(size, [&](Index k) { return abs(answer.v[k]) > kNoise * kEps * abs(v[k]); });
      system.remove(answer.v, answer.null);
      for (Index k = 0; k < size; ++k) v[k] += answer.v[k];
      for (Index k = 0; k < answer.left.size; ++k) b[k] -= where(answer.singular, answer.left[k], 0.0);
    }
    for (Index k = 0; k < size; ++k) found[k] = where(lanes, clamp(v[k] * outward[k], kLargest), found[k]);
  }
};

Level best_level(const Group& group, const Equilibrated& scaled, Flags free, Flags live) {
  Space& space = group.space;
  const Index n = scaled.matrices.n, size = scaled.sizes.size;
  const Vec diagonal = group.read(kDiagonal, group.call.n), compliance = group.read(kCompliance, group.call.m());
  const Pack cost = scaled.Q_unit, per_cost = 1 / cost;
  const Vec inward = space.make(size, [&](Index k) { return k < n ? scaled.sizes[k] * per_cost : scaled.per_size[k]; });
  const Vec outward = space.make(size, [&](Index k) { return k < n ? scaled.sizes[k] : cost * inward[k]; });
  const Vec diagonals = space.make(size, [&](Index k) {
    return where(k < n ? free[k] : live[k - n], (k < n ? diagonal[k] : compliance[k - n]) * inward[k] * outward[k],
                 kInf);
  });
  return {{spread(1), scaled.diagonal, diagonals}, inward, outward};
}

Level least_level(const Equilibrated& scaled, Flags free, Flags hard, Flags dependent) {
  Space& space = scaled.matrices.space;
  const Index n = free.size, size = n + hard.size;
  // The weight of an independent row does not matter, but the rounding of a light one would drown the dependent ones.
  const Pack lightest =
      space.smallest_positive(hard.size, [&](Index i) { return where(dependent[i], scaled.rows()[i], 0.0); });
  const Vec both_ways =
      space.make(size, [&](Index k) { return k < n ? scaled.sizes[k] / lightest : lightest * scaled.per_size[k]; });
  const Vec diagonals = space.make(size, [&](Index k) {
    return k < n ? where(free[k], 0.0, kInf) : where(hard[k - n], square(min(both_ways[k], 1.0)), kInf);
  });
  return {{Pack{}, space.zeros(n), diagonals}, both_ways, both_ways};
}

// A vertex moves only with its rows. The solve would leave it their rounding, divided by however small a ridge.
Mask stays(Space& space, const refinement::Kkt& kkt, Flags free, Flags hard, Vec rhs, Mask independent,
           bool transposed) {
  const Index n = free.size;
  const auto count = [&](Flags flags) { return space.sum(flags.size, [&](Index k) { return indicator(flags[k]); }); };
  const Mask linear = space.all(n, [&](Index j) { return ~free[j] | (kkt.diagonal[j] + kkt.diagonals[j] == 0); }) &
                      space.all(hard.size, [&](Index i) { return hard[i] | (kkt.diagonals[n + i] == kInf); });
  const Mask vertex = (independent & (count(hard) == count(free))) | (linear & (independent | spread_flag(transposed)));
  return vertex & ~space.any(hard.size, [&](Index i) { return hard[i] & (rhs[n + i] != 0); });
}

}  // namespace

void solve_on_face(const Group& group, const Equilibrated& scaled) {
  Space& space = group.space;
  const bool transposed = group.call.operation == Operation::kSolveOnFaceTransposed;
  const Flags free = group.read_flags(kFree, group.call.n), hard = group.read_flags(kHard, group.call.m());
  const Flags live = group.read_flags(kLive, group.call.m()),
              dependent = group.read_flags(kDependentFlags, group.call.m());
  const Vec rhs = read_level(group, 1), least_rhs = read_level(group, 0);
  const Vec least = space.zeros(rhs.size), best = space.zeros(rhs.size);
  const Flags kept = space.make(rhs.size, [&](Index k) { return k < free.size ? free[k] : live[k - free.size]; });

  // A hard row that no free variable enters is an equation of its own, −du = rhs, and its size concerns no other row.
  const Vec reach =
      scaled.matrices.mv(space.make(free.size, [&](Index j) { return indicator(free[j]); }), Entry::kAbsolute);
  const Flags alone = space.make(hard.size, [&](Index i) { return hard[i] & (reach[i] == 0); });
  for (Index i = 0; i < hard.size; ++i) live[i] &= ~alone[i], hard[i] &= ~alone[i], dependent[i] &= hard[i];
  const Mask both = space.any(hard.size, [&](Index i) { return dependent[i]; });

  if (!transposed && any(both)) least_level(scaled, free, hard, dependent).solve(scaled, least_rhs, best, both, least);
  const Level second = best_level(group, scaled, free, live);
  second.solve(scaled, rhs, least, ~kNo, best);
  if (transposed && any(both)) least_level(scaled, free, hard, dependent).solve(scaled, least_rhs, best, both, least);

  for (Index i = 0, k = free.size; i < hard.size; ++i, ++k) least[k] = where(alone[i], -least_rhs[k], least[k]);
  copy_where(stays(space, second.kkt, free, hard, rhs, ~both, transposed), best.first(free.size),
             space.zeros(free.size));
  // A NaN from the user's own function must show, and always in the first entry.
  const Mask poisoned = space.any(rhs.size, [&](Index k) { return kept[k] & (is_nan(rhs[k]) | is_nan(least_rhs[k])); });
  write_level(group, 1, best, poisoned, kept);
  kept[0] |= space.position(0) == 0;
  write_level(group, 0, least, poisoned, kept);
}

void solve_system(const Group& group, Matrices& matrices) {
  const Index n = group.call.n, m = group.call.m();
  const Mask unsound = matrices.factor({group.read_scalar(kCurvature, 1), group.read_scalar(kShift, 0) * kUlps * kEps,
                                        group.read(kDiagonal, n), group.read(kWeights, m), group.read_flags(kFree, n)});
  const Vec dx = group.space.take(matrices.n), dy = group.space.take(matrices.m);
  const Mask failed = matrices.solve(group.read(kF, n), group.read(kGSide, m), dx, dy, Pack{});
  group.write(kDx, dx, n), group.write(kDy, dy, m);
  group.write_scalar(kConverged, indicator(~failed)), group.write_scalar(kSound, indicator(~unsound));
}

}  // namespace jaxqp
