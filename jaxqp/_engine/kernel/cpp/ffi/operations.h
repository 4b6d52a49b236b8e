// The engine's operations on one group, from its operands to its results.
#pragma once

#include "method/problem.h"

namespace jaxqp {

// Loads the group's matrices, tests them and scales them.
void prepare_matrices(const Group& group, Equilibrated& scaled);

// From raw data to the point, its face, the certificate and the status.
// If `impatient`, lanes that would hold up the others are left, to be solved again. For each of those it returns the
// `opened` of that second solve, which is the number of steps in an opening that need not be repeated; otherwise −1.
Pack solve_group(const Group& group, const Equilibrated& scaled, bool impatient, Pack opened);

// The linear solve of a derivative.
void solve_on_face(const Group& group, const Equilibrated& scaled);

// The cotangents of one sample's dense matrices, from the levels that a transposed `solve_on_face` has written.
void pull_back(const Call& call, Space& space, Index sample);

// One `System` with unscaled matrices, for Algorithm 1.
void solve_system(const Group& group, Matrices& matrices);

}  // namespace jaxqp
