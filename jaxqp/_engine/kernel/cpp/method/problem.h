// The problem as the methods see it. Each file here mirrors the one of its name in `_engine/jax`, which explains it.
//
// A vector of `size()` packs has the variables first and then the rows.
#pragma once

#include "constants.h"
#include "linear/matrices.h"

namespace jaxqp {

// The precision of the user's arrays, and the powers of it that the method takes.
struct Precision {
  explicit Precision(Type type)
      : eps(type == Type::kFloat32 ? std::numeric_limits<float>::epsilon() : kEps),
        root(std::sqrt(eps)),
        floating(power(kFloatingPower)) {}

  [[nodiscard]] double power(double exponent) const { return std::pow(eps, exponent); }

  double eps, root, floating;
};

inline constexpr double kLargest = std::numeric_limits<double>::max();
inline const double kRange = std::pow(kLargest, kRangePower), kConstant = std::pow(kEps, kConstantPower);

// The matrices, scaled, and the factors that were taken out of them.
struct Equilibrated {
  Equilibrated(Matrices& matrices, Type type)
      : matrices(matrices),
        input(type),
        sizes(matrices.space.take(matrices.n + matrices.m)),
        per_size(matrices.space.take(sizes.size)),
        diagonal(matrices.space.take(matrices.n)),
        empty(matrices.space.take<Mask>(matrices.m)) {}

  [[nodiscard]] Vec columns() const { return sizes.first(matrices.n); }
  [[nodiscard]] Vec rows() const { return sizes.after(matrices.n); }

  Matrices& matrices;
  Precision input;
  Vec sizes, per_size, diagonal;
  Flags empty;
  Pack Q_unit = {}, stiffness = {};
  Mask finite = {}, convex = {}, strictly_convex = {};
};

// In the single layout, padding is variables fixed at zero, and soft rows without limits.
struct Problem {
  const Equilibrated* scaled;
  Index n, m;
  double variables, rows;  // Their true numbers.
  Pack curvature, stiffness, smoothing, cost_unit;
  Vec diagonal, c, low, high, softness, cap, shift_terms;
  bool has_penalty, has_softness;

  [[nodiscard]] Matrices& matrices() const { return scaled->matrices; }
  [[nodiscard]] Space& space() const { return matrices().space; }
  [[nodiscard]] const Precision& input() const { return scaled->input; }
  [[nodiscard]] Index size() const { return n + m; }

  [[nodiscard]] Pack lower(Index i) const { return low[n + i]; }
  [[nodiscard]] Pack upper(Index i) const { return high[n + i]; }
  [[nodiscard]] Pack row_unit(Index i) const { return scaled->sizes[n + i]; }
  [[nodiscard]] Mask equal(Index k) const { return low[k] == high[k]; }
  [[nodiscard]] Mask hard(Index i) const { return (softness[i] == 0) & (cap[i] == kInf); }
  [[nodiscard]] Mask smooth() const { return smoothing > 0; }
  [[nodiscard]] Pack origin(Index j) const { return clip(Pack{}, low[j], high[j]); }
  [[nodiscard]] Mask inside(Index j, Pack x) const { return (low[j] < x) & (x < high[j]); }
  // How far a variable can go against its slope.
  [[nodiscard]] Pack downhill(Index j, Pack x, Pack slope) const { return where(slope > 0, x - low[j], high[j] - x); }

  // That of the hard rows, and that of the others.
  [[nodiscard]] std::array<Pack, 2> largest_multipliers(Vec y) const {
    return {space().largest(m, [&](Index i) { return where(hard(i), abs(y[i]), 0.0); }),
            space().largest(m, [&](Index i) { return where(hard(i), 0.0, abs(y[i])); })};
  }

  [[nodiscard]] Vec hessian(Vec x) const {
    const Vec product = matrices().hessian(x);
    for (Pack& value : product) value *= curvature;
    return product;
  }
};

// The values of `Status` and `Reason`.
inline constexpr double kSolved = 0, kInaccurate = 2, kUnbounded = 3, kNotConvex = 4, kInvalidInput = 5;
inline constexpr double kPrecision = 1, kOutOfSteps = 2, kInnerSolves = 3, kDerivative = 6;
// The side of a variable or a row. A row that pays its penalty has kViolated times one of the first two.
inline constexpr double kAtLower = -1, kAtUpper = 1, kViolated = 2;

// An absolute tolerance, if one is `given`.
struct Tolerance {
  bool given;
  Pack value;
};

}  // namespace jaxqp
