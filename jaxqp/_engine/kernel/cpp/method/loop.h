// The long-step method as one flat loop.
//
// A turn here takes only the lanes of one mode, and skips work whose result the JAX engine would discard. Neither
// changes a lane's numbers, so an answer does not depend on the other lanes.
#pragma once

#include "method/certify.h"
#include "method/newton.h"
#include "method/phases.h"
#include "method/polish.h"
#include "method/probe.h"
#include "method/range_space.h"
#include "method/recession.h"
#include "method/start.h"

namespace jaxqp {

// The user's warm start, in the problem's units. `point` is empty if there is none.
struct Guess {
  Vec point, z_box;
  Mask usable;
};

class Loop {
 public:
  // `opened` is the number of steps that an earlier, failed opening took, or zero.
  Loop(const Problem& whole, Tolerance tol, const Call& call, const Guess& guess, Mask wanted, Pack opened)
      : barrier(whole),
        whole_(whole),
        p_(whole),
        stepping_(whole),
        spare_(phases::blank(whole)),
        space_(whole.space()),
        tol_(tol),
        max_steps_(static_cast<double>(call.max_iter)),
        max_turns_(static_cast<double>(call.max_turns)),
        system_(*whole.scaled),
        shortcut_(whole),
        at_(whole),
        origin_(space_.make(whole.size(), [&](Index k) { return k < whole.n ? whole.origin(k) : Pack{}; })),
        moderated_(space_.take(whole.n)),
        factored_side_(space_.take(whole.size())) {
    first_state(static_cast<double>(call.opening), guess, wanted, opened);
    moderate();
  }

  [[nodiscard]] Mask is_running() const { return (s.mode != code(kDone)) & (s.turns < max_turns_); }

  void turn(Mask running) {
    const Space::Scope scope(space_);
    Mode mode = kOpen;
    while (!any(running & (s.mode == code(mode)))) mode = static_cast<Mode>(mode + 1);
    const Mask lanes = running & (s.mode == code(mode));
    if (mode != last_mode_) evaluated_ = false;
    last_mode_ = mode;
    if (mode == kStart) begin_path();
    if (mode == kOpen) open(lanes);
    if (mode == kStart) start(lanes);
    if (mode == kNewton) step(lanes);
    if (mode == kPolish || mode == kRefine) polish(lanes, mode == kRefine);
    if (mode == kProbe) probe(lanes);
    s.turns += indicator(lanes);
  }

  Barrier barrier;
  State s = {};

 private:
  // What the second solve of a turn leaves for the update.
  struct Solved {
    refinement::Answer answer;
    certify::AsOne as_one;
  };

  void open(Mask lanes) {
    lanes = solve_roughly(lanes);
    const Mask first = lanes & (s.steps == 0);
    const Vec side = polish::corrected<true>(p_, s.trial.side, at_);
    const Pack length = space_.largest(p_.n, [&](Index j) { return abs(at_.x[j] - origin_[j]); });
    const Pack missed = space_.largest(p_.m, [&](Index i) {
      const Pack own = s.trial.side[p_.n + i];
      return where(abs(own) == 1, abs(where(own > 0, p_.upper(i), p_.lower(i)) - at_.position[i]), 0.0);
    });
    const Mask clashing = ~(missed <= kPlainly * length);
    const auto yields = [&](Index i) { return (p_.cap[i] < kInf) & (abs(s.trial.side[p_.n + i]) == 1); };
    const Mask yielding = p_.has_penalty ? space_.any(p_.m, yields) : kNo;
    polish::one_yields(p_, s.trial.side, side, at_, clashing);
    const Mask settled = polish::ration(p_, s.trial.side, side, at_, lanes);
    s.steps += indicator(lanes), s.trial.tries -= indicator(lanes);
    const Mask unreachable = any(first & ~settled) ? first & phases::shows_conflict_roughly(p_, at_, length) : kNo;
    const Mask giving_up = (s.trial.tries == 0) | (clashing & ~yielding) | unreachable | (s.steps >= max_steps_);
    copy_where(lanes, s.trial.point, at_.point), copy_where(lanes, s.trial.side, side);
    update(lanes & settled, s.scale.length, where(length > 0, length, 1.0));
    const Mask polishing = settled | (s.steps >= max_steps_);
    update(lanes & polishing, s.trial.tries, where(settled, kPolishTries, 1.0));
    update(lanes, s.mode, where(polishing, code(kPolish), where(giving_up, code(kStart), code(kOpen))));
  }

  // Sets the point and the sides of `at_` for the trial's face. Returns the lanes that have them.
  Mask solve_roughly(Mask lanes) {
    const Mask tabulated = shortcut_.solve(s.trial.side, lanes, any(lanes & (s.steps == 0)), at_);
    if (all(tabulated | ~lanes)) return lanes;
    const Vec both = at_.all.first(2 * p_.size()), known = any(tabulated) ? space_.clone(both) : Vec{};
    lanes = factor_face(lanes & ~tabulated, s.trial.side, true);
    copy(at_.point, polish::first_point(p_, s.trial));
    residuals::evaluate_sides(p_, at_);
    const Vec v = system_.plain(polish::right_side(p_, s.trial.side, at_), spread(kInexact));
    for (Index k = 0; k < v.size; ++k) at_.point[k] += v[k];
    residuals::evaluate_sides(p_, at_);
    if (any(tabulated)) copy_where(tabulated, both, known);
    return lanes | tabulated;
  }

  void start(Mask lanes) {
    const Problem& p = stepping_;
    lanes = factor(lanes, start::diagonals(p), start::stiffness(p), true);
    const Vec point = space_.make(p.size(), [&](Index k) { return k < p.n ? p.origin(k) : Pack{}; });
    const auto solve = [&](bool second) {
      evaluate(p, point, ~kNo);
      return solve_once(
                 start::right_side(p, at_, second), [](Index) { return Pack{}; }, kStartDirections, lanes)
          .answer.v;
    };
    polish::move(space_, point.first(p.n), solve(false).first(p.n));
    const Vec v = solve(true), y = point.after(p.n);
    polish::move(space_, y, v.after(p.n));
    for (Index i = 0; i < p.m; ++i) y[i] = clip(where(p.equal(p.n + i), y[i], 0.0), -p.cap[i], p.cap[i]);
    start::cold(p, barrier, at_, v.first(p.n), y, lanes, s);
    update(lanes, s.mode, code(kNewton));
    s.warm &= ~lanes, evaluated_ = false;
  }

  void step(Mask lanes) {
    const Problem& p = stepping_;
    newton::Step newton(p, barrier, s.path);
    lanes = factor(lanes, newton.diagonals(), newton::stiffness(p, s.scale, s.path), true);
    evaluate(p, s.path.iterate.point, lanes);
    const Pack inexact = kInexact * newton::spacing(p, s.scale, s.path);
    const auto allowed = [&](Index k) { return rounding(k) + inexact * system_.units[k]; };
    Solved solved = {};
    for (const bool second : {false, true}) {
      solved = solve_once(newton.right_side(at_, second), allowed, second ? kNewtonDirections : 1, lanes);
      newton.direction(solved.answer.v, second);
    }
    const newton::Lengths lengths = newton.lengths();
    const Pack length = min(lengths.primal, lengths.dual);
    const Iterate iterate = newton.moved(lengths);
    evaluate(p,
             space_.make(p.size(),
                         [&](Index k) {
                           return k < p.n ? clip(iterate.point[k], p.low[k], p.high[k])
                                          : clip(iterate.point[k], -p.cap[k - p.n], p.cap[k - p.n]);
                         }),
             lanes);

    Mask due = newton::advance(p, barrier, iterate, length, at_, lanes, s.path);
    s.steps += indicator(lanes);
    const Mask last = s.steps >= max_steps_, least = s.phase.name == kLeast;
    const Mask conflict = (s.phase.name == kDirect) & phases::shows_conflict(p, at_, s.path.length);
    const Mask failed = (s.path.stalls > kStalls) | ~is_finite(s.path.tau) | conflict;
    // An iterate can pass only if there is smoothing or a tol. Otherwise it matters only as the best of a failure.
    Mask judged = p.smooth() | failed | last | (s.path.stalls > 0), passing = kNo;
    if (tol_.given) judged |= s.path.tau / barrier.per_count * p.cost_unit <= kFar * tol_.value;
    const Mask finished = judge(p, lanes & judged, solved, nullptr, kNo, passing);
    const Mask deep = (s.path.tau <= kEps * s.scale.length * s.scale.slope) | (s.path.stalls > 0);
    due = choose(whole_.smooth(), least & deep, due | passing | last);

    Pack mode =
        where(finished | failed, code(kProbe), where(due, code(kPolish), where(last, code(kProbe), code(kNewton))));
    mode = where(s.warm & ~finished & ~last & (failed | (s.path.age >= kWarmSteps)), code(kStart), mode);
    due &= lanes;
    if (any(due)) {
      copy_where(due, s.trial.point, iterate.point),
          copy_where(due, s.trial.side, barrier.side_of(p, s.path.active, iterate.s, ~kNo));
      update(due, s.trial.tries, spread(kPolishTries)), update(due, s.path.polished_at, s.path.tau);
    }
    end_turn(lanes, mode, solved, finished);
  }

  void polish(Mask lanes, bool refining) {
    const Problem& p = p_;
    if (refining) reusable_ = kNo;
    lanes = factor_face(lanes, s.trial.side, true);
    const Vec point = polish::first_point(p, s.trial);
    Solved solved = {};
    for (int pass = 0; pass < 2; ++pass) {
      evaluate(p, point, lanes);
      solved = solve_once(
          polish::right_side(p, s.trial.side, at_), [&](Index k) { return refining ? Pack{} : rounding(k); },
          kDirections, lanes);
      polish::move(space_, point.first(p.n), solved.answer.v.first(p.n));
      polish::move(space_, point.after(p.n), solved.answer.v.after(p.n));
      polish::drop_exact_fit(p, s.trial.side, at_, point.after(p.n));
    }
    const Vec side = polish::corrected<false>(p, s.trial.side, at_);
    const Mask settled = same(side, s.trial.side);
    evaluate(p, polish::admissible(p, s.trial.side, point), lanes);
    Mask passing = kNo;
    const Mask finished = judge(p, lanes, solved, &s.trial.side, settled, passing);

    const Mask cancelling = (certify::cancellation(p, at_) > kFar * p.input().eps) & (s.phase.name != kLeast);
    if (refining) {
      // If the multipliers no longer cancel and the point no longer holds, their rounding had hidden its error.
      const Mask exposed = lanes & (s.best.grade == kExact) & ~finished & ~cancelling;
      copy_where(exposed, s.trial.point, point), copy_where(exposed, s.trial.side, side);
      update(exposed, s.trial.tries, spread(kPolishTries)), update(exposed, s.best.grade, spread(kPassing));
      update(lanes, s.mode, where(exposed, code(kPolish), code(kProbe)));
      reusable_ = kNo;
      return;
    }
    const Mask short_of_tol = s.best.grade > kPassing;
    s.trial.tries -= indicator(lanes);
    const Mask giving_up =
        (s.trial.tries == 0) | (settled & solved.answer.singular & (solved.as_one.rows > kNoise * p.input().eps));
    s.path.stalls += where(lanes & giving_up & (s.best.grade == kPassing) & (s.best.error > 1), kSpentStalls, 0.0);
    const Pack fallback = where((s.steps >= max_steps_) | (s.path.stalls > kStalls), code(kProbe),
                                where(s.path.age == 0, code(kStart), code(kNewton)));
    for (Pack& y : point.after(p.n)) y = where(choose(finished, ~short_of_tol, inflated_), 0.0, y);
    copy_where(lanes, s.trial.point, point), copy_where(lanes & ~finished, s.trial.side, side);
    const Pack ending = where(short_of_tol | cancelling, code(kRefine), code(kProbe));
    end_turn(lanes, where(finished, ending, where(giving_up, fallback, code(kPolish))), solved, finished);
  }

  void probe(Mask lanes) {
    lanes = factor_face(lanes, s.best.side, false);
    system_.prepare_units();
    const refinement::Answer answer = system_.solve(
        probe::right_side(p_, system_), [&](Index k) { return kProbeShare * system_.units[k]; }, kDirections, lanes);
    system_.remove(answer.v, answer.null);
    probe::findings(p_, system_, answer, lanes, s);
    update(lanes, s.mode, code(kDone));
  }

  // Returns the lanes in which the factor is sound. The others lose this turn.
  Mask factor(Mask lanes, Vec diagonals, Pack stiffness, bool anchored) {
    const auto floating = [&](Index j) { return anchored ? certify::floating(p_, s.scale, j) : kNo; };
    const Mask sound = system_.factor({p_.curvature, p_.diagonal, diagonals}, stiffness, floating, s.shift,
                                      spread(last_mode_ == kRefine ? kFineRows : 1));
    reusable_ = kNo;
    update(lanes, s.shift, refinement::next_shift(s.shift, sound));
    return lanes & sound;
  }

  // The opening, the polish and the probe often follow each other on one face, and then share its factor.
  Mask factor_face(Mask lanes, Vec side, bool anchored) {
    if (all(reusable_ | ~lanes) && all(same(side, factored_side_) | ~lanes)) return lanes;
    const Vec diagonals = polish::diagonals(p_, side);
    if (any(p_.smooth())) copy_where(p_.smooth(), diagonals, newton::Step(p_, barrier, s.path).diagonals());
    const refinement::Kkt kkt = {p_.curvature, p_.diagonal, diagonals};
    Pack stiffness = kkt.typical_curvature(space_, Pack{});
    if (any(stiffness == 0)) stiffness = where(stiffness == 0, newton::stiffness(p_, s.scale, s.path), stiffness);
    const Mask plain = (s.shift == kUlps * kEps) & ~p_.smooth() &
                       space_.all(p_.n, [&](Index j) { return (p_.diagonal[j] > 0) | p_.equal(j); });
    lanes = factor(lanes, diagonals, stiffness, anchored);
    reusable_ = plain & system_.sound & space_.any(p_.n, [&](Index j) { return side[j] == 0; });
    copy(factored_side_, side);
    return lanes;
  }

  void evaluate(const Problem& p, Vec point, Mask lanes) {
    if (evaluated_ && all(same(point, at_.point) | ~lanes)) return;
    copy(at_.point, point);
    residuals::evaluate(p, at_, s.scale.length);
    evaluated_ = true;
  }

  [[nodiscard]] Mask same(Vec a, Vec b) const {
    return space_.all(a.size, [&](Index k) { return a[k] == b[k]; });
  }

  [[nodiscard]] Pack rounding(Index k) const {
    if (k >= p_.n) return kEps * at_.terms[k];
    return kEps * (at_.terms[k] - where(p_.c[k] == 0, at_.floor, 0.0));
  }

  template <class Allowed>
  Solved solve_once(Vec b, Allowed allowed, int most, Mask lanes) {
    const refinement::Answer answer = system_.solve(b, allowed, most, lanes);
    if (answer.left.size == 0) return {answer, {Pack{}, Pack{}}};
    const Index n = p_.n;
    const certify::AsOne as_one = certify::as_one_equation(p_, at_, answer.left, system_.units);
    if (!any(answer.singular)) return {answer, as_one};
    const Mask of_rows =
        space_.largest(p_.m, [&](Index i) { return abs(answer.null[n + i] * system_.units[n + i]); }) > kPlainly;
    const Mask rounded = of_rows & (as_one.rows <= kNoise * p_.input().eps);
    system_.remove(answer.v,
                   space_.make(b.size, [&](Index k) { return k < n ? Pack{} : where(rounded, answer.null[k], 0.0); }));
    return {answer, as_one};
  }

  // Judges `at_`, and keeps it if it is the best. `side` is the face of a polish, or null for an iterate.
  // Returns the lanes in which no further turn could improve on it.
  Mask judge(const Problem& p, Mask lanes, const Solved& solved, const Vec* side, Mask settled, Mask& passing) {
    if (!any(lanes)) return kNo;
    Mask finished = kNo;
    for (const bool smooth : {false, true}) {
      const Mask own = lanes & (smooth ? p.smooth() : ~p.smooth());
      if (!any(own)) continue;
      const residuals::Residuals r =
          smooth ? residuals::on_path(p, barrier, at_, s.path.iterate) : residuals::on_face(p, at_);
      const certify::Verdict verdict = certify::judge(p, at_, r, solved.answer.left, solved.as_one, s.scale, tol_);
      const Mask least = s.phase.name == kLeast;
      const Mask holds = smooth ? verdict.error <= p.input().power(kPathPower - 1) / kNoise
                                : spread_flag(side != nullptr) & (verdict.error <= 1);
      const Mask at_best =
          smooth ? (s.best.grade == kExact) & (verdict.error > s.best.error / 2) : settled & solved.answer.singular;
      const Mask done = holds & (verdict.sharp | at_best);
      Mask reached = verdict.sharp & ~holds & (s.path.stalls > 0);
      if (any(reached)) reached &= same(p.c, p_.c);
      const Mask passes = choose(least, holds, (verdict.score <= 1) & (holds | reached | spread_flag(tol_.given)));
      const Pack grade =
          where(passes, where(smooth ? holds : done, kExact, kPassing), where(verdict.score < kInf, kFailing, kAbsent));
      const Pack error = where(passes, verdict.error, where(least, verdict.certificate.gap, verdict.score));
      const Mask preferred = (error <= s.best.error) | (spread_flag(last_mode_ == kRefine) & verdict.sharp);
      keep(own & ((grade < s.best.grade) | ((grade == s.best.grade) & preferred & (grade != kAbsent))),
           verdict.certificate, grade, error, side);
      finished |= own & done & (passes | (verdict.sharp & spread_flag(tol_.given)));
      passing |= own & (grade == kPassing), inflated_ = holds & ~passes;
    }
    return finished;
  }

  void keep(Mask lanes, const Certificate& found, Pack grade, Pack error, const Vec* side) {
    if (!any(lanes)) return;
    Candidate& best = s.best;
    copy_where(lanes, best.at.kept, at_.kept);
    copy_where(lanes, best.side,
               side != nullptr ? polish::as_reached(p_, *side, at_)
                               : barrier.side_of(p_, s.path.active, s.path.iterate.s, ~p_.smooth()));
    if (any(whole_.smooth())) copy_where(lanes, best.s, s.path.iterate.s);
    for (const auto bound : {&Certificate::gap, &Certificate::excess, &Certificate::dual_residual,
                             &Certificate::gap_tol, &Certificate::excess_tol})
      update(lanes, best.certificate.*bound, found.*bound);
    update(lanes, best.grade, grade), update(lanes, best.error, error);
  }

  void end_turn(Mask lanes, Pack mode, const Solved& solved, Mask finished) {
    const Mask unbounded = recession::is_ray(p_, solved.answer.v.first(p_.n), s.scale.length, lanes & ~finished);
    s.converged &= solved.answer.converged, s.unbounded |= unbounded;
    update(lanes, s.mode, where(unbounded, code(kDone), mode));
    next_phase(lanes & (s.mode == code(kProbe)));
  }

  // If the direct way failed, find the least violation, and then the least cost with the rows moved by it.
  void next_phase(Mask ended) {
    const bool polish_only = max_steps_ == 0;
    ended &= (s.steps < max_steps_) | spread_flag(polish_only);
    const Mask from_least = ended & (s.phase.name == kLeast);
    const Mask to_least = ended & (s.phase.name == kDirect) & (s.best.grade > (polish_only ? kExact : kPassing)) &
                          (s.phase.floor > 0) &
                          ~(spread_flag(tol_.given) & (s.best.certificate.excess <= kNegligible * tol_.value));
    const Mask going = from_least | to_least;
    if (!any(going)) return;
    begin_path();
    if (any(from_least)) phases::after_least(whole_, p_, barrier, tol_, from_least, s);
    update(to_least, s.phase.name, spread(kLeast)), update(going, s.best.grade, spread(kAbsent));
    update(going, s.mode, code(polish_only ? kPolish : kStart));
    phases::subproblem(whole_, s.phase, spare_);
    p_ = spare_;
    barrier.follow(p_);
    moderate();
    reusable_ = kNo, evaluated_ = false;
    if (!polish_only) return;
    copy_where(to_least, s.scale.y, s.path.iterate.point.after(p_.n));
    guess_again(going);
  }

  // Without steps, each phase is a polish from the guess, less the part of its y that the conflict explains.
  void guess_again(Mask lanes) {
    const Vec point = space_.clone(s.path.iterate.point), y = point.after(p_.n), force = s.phase.force.after(p_.n);
    copy(y, s.scale.y);
    const Pack along = ratio(space_.sum(p_.m, [&](Index i) { return y[i] * force[i]; }),
                             space_.sum(p_.m, [&](Index i) { return square(force[i]); }));
    for (Index i = 0; i < p_.m; ++i) y[i] = where(s.phase.name == kLeast, 0.0, y[i] - along * force[i]);
    copy_where(lanes, s.trial.point, point), copy_where(lanes, s.path.iterate.point, point);
    copy_where(lanes, s.trial.side, barrier.side_of(p_, s.path.active, s.path.iterate.s, ~kNo));
    update(lanes, s.trial.tries, spread(kFinalTries));
  }

  // Only a polish sees the whole of a huge cost.
  void moderate() {
    stepping_ = p_, stepping_.c = moderated_;
    for (Index j = 0; j < p_.n; ++j) moderated_[j] = clip(p_.c[j], -kRange, kRange);
  }

  void begin_path() {
    if (std::exchange(has_path_, true)) return;
    barrier.list_sides(whole_);
    Iterate& iterate = s.path.iterate;
    iterate.s.size = iterate.z.size = s.best.s.size = s.path.active.size = barrier.size();
    for (Index k = 0; k < barrier.size(); ++k)
      iterate.s[k] = s.best.s[k] = spread(1), iterate.z[k] = Pack{}, s.path.active[k] = kNo;
  }

  void first_state(double opening, const Guess& guess, Mask wanted, Pack opened) {
    const Problem& p = whole_;
    const Index pairs = 2 * barrier.columns;
    const Pack one = spread(1), far = spread(kInf);
    const Vec origin = space_.clone(origin_);
    s.phase = phases::first_phase(p);
    s.scale = {one, one, space_.zeros(p.m)};
    s.path = {{space_.clone(origin), space_.take(pairs), space_.take(pairs)},
              space_.take<Mask>(pairs),
              one,
              one,
              Pack{},
              Pack{},
              far};
    s.trial = {origin, {}, spread(max_steps_ == 0 ? kFinalTries : kPolishTries)};
    s.warm = guess.point.size > 0 ? guess.usable : kNo;
    s.best = {Evaluation(p), {}, space_.take(pairs), {far, far, far, Pack{}, Pack{}}, spread(kAbsent), far};
    if (any(s.warm | p.smooth())) begin_path();
    if (any(s.warm))
      start::warm(p, barrier, guess.point, guess.z_box, s.warm, s), copy_where(s.warm, origin, guess.point);
    s.trial.side = barrier.side_of(p, s.path.active, s.path.iterate.s, ~kNo), s.best.side = space_.clone(s.trial.side);
    std::fill(s.best.at.kept.begin(), s.best.at.kept.end(), Pack{});
    copy(s.best.at.point, origin);

    const Mask open = p.scaled->strictly_convex & ~s.warm & ~p.smooth() & (opened == 0);
    update(open, s.trial.tries, spread(opening));
    s.mode = where(s.warm, where(p.smooth(), code(kNewton), code(kPolish)), where(open, code(kOpen), code(kStart)));
    s.mode = where(wanted, s.mode, code(kDone));
    s.shift = spread(kUlps * kEps), s.steps = s.turns = opened, s.converged = ~kNo;
    s.dependent = space_.make(p.m, [](Index) { return kNo; });
  }

  const Problem& whole_;
  Problem p_, stepping_, spare_;
  Space& space_;
  Tolerance tol_;
  double max_steps_, max_turns_;
  refinement::Factored system_;
  RangeSpace shortcut_;
  Evaluation at_;
  Vec origin_, moderated_, factored_side_;
  Mask reusable_ = kNo, inflated_ = kNo;
  Mode last_mode_ = kDone;
  bool evaluated_ = false, has_path_ = false;
};

}  // namespace jaxqp
