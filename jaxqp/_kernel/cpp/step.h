// One predictor-corrector step on the optimality function F_τ. `_long_step/step.py` says what each part means.
#pragma once

#include "point.h"

namespace jaxqp {

struct Walk {
  Point point;
  Pack damping;
  Mask settled;
};

struct Progress {
  Pack length, tau, gap, cost;
  Mask conflict, converged;
};

// Moves the lanes of `walk` that are `going`. `move` gets their change in x,
// and `falling` marks the slacks that fell faster than their multipliers.
Progress step(const Problem& problem, const Barrier& barrier, Mask going, Walk& walk, Vec move, Flags falling);

}  // namespace jaxqp
