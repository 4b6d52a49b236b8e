// The kernel's *solve*: from raw data to the point, its face, the certificate and the status.
#include "ffi/operations.h"
#include "method/loop.h"
#include "method/scaling.h"

namespace jaxqp {
namespace {

// Fixes each variable that an infinite cost presses against a finite bound, and drops that cost.
void with_masks(const Problem& data) {
  for (Index j = 0; j < data.n; ++j) {
    const Pack c = data.c[j], lb = data.low[j], ub = data.high[j];
    const Mask down = (c == kInf) & is_finite(lb), up = (c == -kInf) & is_finite(ub), ordered = lb <= ub;
    data.c[j] = where(down | up, 0.0, c);
    data.low[j] = where(up & ordered, ub, lb), data.high[j] = where(down & ordered, lb, ub);
  }
}

// The user's vectors. Those of a lane that is not `valid` are replaced by harmless ones.
Problem read_data(const Group& group, const Equilibrated& scaled, Mask& valid) {
  Space& space = group.space;
  const Index n = group.call.n, m = group.call.m();
  Problem data = {};
  data.scaled = &scaled, data.n = scaled.matrices.n, data.m = scaled.matrices.m;
  data.variables = static_cast<double>(n), data.rows = static_cast<double>(m);
  data.smoothing = group.read_scalar(kSmoothing, 0), data.c = group.read(kCost, n);
  data.low = group.read_both(kLb, kLower, -kInf);
  data.high = group.read_both(kUb, kUpper, kInf);
  data.softness = group.read(kSoftness, m), data.cap = group.read(kPenalty, m, kInf),
  data.shift_terms = space.zeros(data.m);
  data.has_penalty = group.call.has(kPenalty), data.has_softness = group.call.has(kSoftness);
  const auto amount = [](Pack value) { return (value >= 0) & (value < kInf); };
  const auto has_finite_cost = [&] { return space.all(data.n, [&](Index j) { return is_finite(data.c[j]); }); };
  if (!all(has_finite_cost())) with_masks(data), valid &= has_finite_cost();
  valid &= amount(data.smoothing);
  valid &= space.all(data.size(), [&](Index k) {
    return (data.low[k] <= data.high[k]) & (data.low[k] < kInf) & (data.high[k] > -kInf);
  });
  valid &= space.all(data.m, [&](Index i) { return amount(data.softness[i]) & (data.cap[i] >= 0); });
  if (all(valid)) return data;
  for (const Vec vector : {data.c, data.low, data.high, data.softness}) {
    for (Pack& value : vector) value = where(valid, value, 0.0);
  }
  for (Pack& cap : data.cap) cap = where(valid, cap, kInf);
  data.smoothing = where(valid, data.smoothing, 0.0);
  return data;
}

Guess read_guess(const Group& group, const Problem& p) {
  if (!group.call.has(kGuessX)) return Guess{};
  const Index n = group.call.n;
  Guess guess = {group.read_both(kGuessX, kGuessY), group.read(kGuessZBox, n), group.read_scalar(kGuessUsable, 0) != 0};
  guess.usable &= group.space.all(p.n, [&](Index j) {
    const Pack x = guess.point[j] * p.scaled->per_size[j];
    guess.point[j] = clip(x, p.low[j], p.high[j]), guess.z_box[j] *= p.scaled->sizes[j] / p.cost_unit;
    return is_finite(x) & is_finite(guess.z_box[j]);
  });
  guess.usable &=
      group.space.all(p.m, [&](Index i) { return is_finite(guess.point[p.n + i] *= p.row_unit(i) / p.cost_unit); });
  return guess;
}

void write_outcome(const Group& group, const Problem& p, Tolerance tol, const State& s, Pack status) {
  const Space& space = group.space;
  Certificate found = phases::with_doubt(p, s.phase, s.best);
  const Mask judged = (s.phase.name != kLeast) & (s.best.grade != kAbsent);
  Mask success = judged & (s.best.grade <= kPassing) & (found.score() <= 1),
       conflicting = space.magnitude(s.phase.u) > 0;
  if (!tol.given) {
    success &= s.phase.doubt == 0;
  } else {
    found.gap_tol = found.excess_tol = tol.value;
    if (any(conflicting))
      conflicting &= space.norm(p.m, [&](Index i) { return s.phase.u[i] * p.row_unit(i); }) - found.excess > tol.value;
  }
  status = where(status == kInaccurate,
                 where(s.unbounded, kUnbounded, where(success, indicator(conflicting), kInaccurate)), status);
  const Mask limited = (s.steps >= static_cast<double>(group.call.max_iter)) | (s.mode != code(kDone));
  const Mask doubtful = (status < kInaccurate) & ~((s.best.grade == kExact) & s.regular);
  const Pack failure = where(s.converged, where(limited, kOutOfSteps, kPrecision), kInnerSolves);
  group.write_scalar(kStatus, status);
  group.write_scalar(kReason, where(status == kInaccurate, failure, where(doubtful, kDerivative, 0.0)));
  group.write_scalar(kIterations, s.steps);
  group.write_scalar(kGap, where(judged, found.gap, kInf));
  group.write_scalar(kExcess, where(judged, found.excess, kInf));
  group.write_scalar(kDualResidual, where(judged, found.dual_residual, kInf));
  group.write_scalar(kGapTol, found.gap_tol);
  group.write_scalar(kExcessTol, found.excess_tol);
}

// The best point in the user's units: the root, z_box and the face.
void write_point(const Group& group, const Problem& data, const Problem& p, const State& s) {
  Space& space = group.space;
  const Candidate& best = s.best;
  const Phase& phase = s.phase;
  const Index n = p.n, variables = group.call.n, rows = group.call.m();
  const Vec multipliers = phases::lifted(p, phase, best.at), x = space.take(n), u = space.take(p.m),
            side = space.take(p.size());
  for (Index k = 0; k < p.size(); ++k) {
    const Mask closed = phase.low[k] == phase.high[k];
    Pack force = multipliers[k];
    if (k < n) {
      const Pack own = best.at.x[k];
      // A slope that is only rounding makes no multiplier, which would count in the gap with its bound's distance.
      const Mask real = p.smooth() | ((best.grade != kExact) & (abs(force) > kNoise * kEps * best.at.slope_terms[k]));
      const Mask pressing = choose(real, p.downhill(k, own, -force) < kInf, force * best.side[k] > 0);
      force = where(closed | pressing, force, 0.0);
      x[k] = where(own == p.low[k], data.low[k], where(own == p.high[k], data.high[k], own * p.scaled->sizes[k]));
      x[k] = clip(x[k], data.low[k], data.high[k]), multipliers[k] = force * (p.cost_unit * p.scaled->per_size[k]);
    } else {
      multipliers[k] = clip(force * (p.cost_unit * p.scaled->per_size[k]), -data.cap[k - n], data.cap[k - n]);
      u[k - n] = phase.u[k - n] * p.scaled->sizes[k], force = where(phase.u[k - n] != 0, phase.u[k - n], force);
    }
    // Where the last phase had equal limits, the user's limit that holds. Of two equal ones, that which is pressed on.
    const Mask at_upper = choose(p.equal(k), force > 0, phase.high[k] >= p.high[k]);
    side[k] = where(closed & (abs(best.side[k]) == 1), where(at_upper, kAtUpper, kAtLower), best.side[k]);
  }
  group.write(kX, x, variables), group.write(kZBox, multipliers, variables);
  group.write(kY, multipliers.after(n), rows), group.write(kU, u, rows);
  group.write(kSide, side, variables), group.write(kSide, side.after(n), rows, variables);
  group.write(kDependentRows, space.make(p.m, [&](Index i) { return indicator(s.dependent[i]); }), rows);
}

// The barriers' slacks in the user's units, for both sides of every quantity, and inf where there is none.
void write_slacks(const Group& group, const Problem& p, const Barrier& barrier, const State& s) {
  const Vec slacks = group.space.full(2 * barrier.columns, kInf);
  for (Index k = 0; k < barrier.size(); ++k) {
    const auto [column, sign] = barrier.pairs[k];
    const Pack unit = column < p.size() ? p.scaled->sizes[column] : p.cost_unit / p.scaled->sizes[column - p.m];
    slacks[column + (sign > 0 ? 0 : barrier.columns)] =
        where(p.smooth() & barrier.exists[k] & (s.best.s[k] > 0), s.best.s[k] * unit, kInf);
  }
  const Index n = group.call.n, m = group.call.m(), length = n + (p.has_penalty ? 2 : 1) * m;
  for (Index side = 0; side < 2; ++side) {
    const Vec own = slacks.after(side * barrier.columns);
    group.write(kSlacks, own, n, side * length, true);
    group.write(kSlacks, own.after(p.n), m, side * length + n, true);
    if (p.has_penalty) group.write(kSlacks, own.after(p.size()), m, side * length + n + m, true);
  }
}

}  // namespace

void prepare_matrices(const Group& group, Equilibrated& scaled) { scaling::equilibrate(group, scaled); }

Pack solve_group(const Group& group, const Equilibrated& scaled, bool impatient, Pack opened) {
  const Tolerance tol = {group.call.has(kTol), group.read_scalar(kTol, 1)};
  Mask valid = scaled.finite & (group.read_scalar(kValid, 1) != 0) & (tol.value > 0);
  const Problem data = read_data(group, scaled, valid), problem = scaling::normalise(data);
  const Pack status = where(valid, where(scaled.convex, kInaccurate, kNotConvex), kInvalidInput);

  Loop loop(problem, tol, group.call, read_guess(group, problem), status == kInaccurate, opened);
  const State& s = loop.s;
  Pack left = spread(-1);
  for (Mask running = loop.is_running(); any(running); running = loop.is_running() & (left < 0)) {
    // A lane that is about to start its steps, or a further phase, would hold up those that are nearly done.
    const Mask starting = running & (s.mode == code(kStart)), direct = s.phase.name == kDirect;
    const Mask slow = starting & (~direct | ((s.steps > 0) & (s.steps == s.turns)));
    if (impatient && any(slow) && !any(s.mode == code(kOpen)) && lane_sum(indicator(slow))[0] <= kWidth / 2.0) {
      left = where(slow, where(direct, s.steps, 0.0), left);
      continue;
    }
    loop.turn(running);
  }

  write_outcome(group, problem, tol, s, status);
  write_point(group, data, problem, s);
  if (group.call.has(kSmoothing)) write_slacks(group, problem, loop.barrier, s);
  return left;
}

}  // namespace jaxqp
