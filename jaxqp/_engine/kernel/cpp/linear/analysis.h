// What follows from a sparse pattern alone: the order of elimination, and the shape of the factor.
#pragma once

#include "linear/pattern.h"

namespace jaxqp {

// Past this many entries the factor does not fit, and the sparse back end has only conjugate gradients.
inline constexpr int64_t kMostFactorEntries = 30'000'000;

// A wider supernode is cut, so that most of its work is products of blocks.
inline constexpr int32_t kWidestSupernode = 64;

// Neighbouring columns of the factor that have the same rows below them. They are stored by columns, as one block.
struct Supernode {
  int32_t first, width, height;
  int32_t updates, updates_end;
  int64_t rows, values;  // Where its row indices and its entries start.
};

// The rows of supernode `source` from `offset` on change a later one. The first `count` are columns of that.
struct Update {
  int32_t source, offset, count;
};

// An entry of the matrix off its diagonal, and where it lies among the factor's.
struct Edge {
  int32_t index, at;
};

// The shape of LDLᵀ for a symmetric matrix.
struct Elimination {
  std::vector<int32_t> place;  // That of each unknown in the order.
  std::vector<Supernode> supernodes;
  std::vector<int32_t> rows;
  std::vector<Update> updates;
  std::vector<Edge> edges;  // In the factor's order.
  int64_t entries = 0;
  double work = 0;  // The multiplications of one factorisation.
  int32_t tallest = 0;
};

struct Analysis : Patterns {
  // How many steps of conjugate gradients take as long as a factorisation, or inf if that does not fit.
  [[nodiscard]] double steps_worth(const Elimination& shape) const;
  // Whether a factor is too cheap for conjugate gradients to be worth a try.
  [[nodiscard]] bool prefers(const Elimination& shape) const;

  Elimination kkt;      // The unknowns are x and then y; the edges are Q's entries and then C's.
  Elimination hessian;  // Of Q alone, for the test of convexity.
};

// The analysis of a sample's pattern. Recent ones are kept, for all threads.
std::shared_ptr<const Analysis> analyse(const Call& call, std::ptrdiff_t sample);

}  // namespace jaxqp
