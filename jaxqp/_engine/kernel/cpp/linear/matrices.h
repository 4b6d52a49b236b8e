// What the solver asks of Q and C = [A; G]. A back end implements it for one structure, in either layout.
#pragma once

#include "constants.h"
#include "ffi/group.h"

namespace jaxqp {

// What a product takes in place of each entry.
enum class Entry : uint8_t { kValue, kAbsolute, kSquared, kPattern };

inline constexpr auto kAsItIs = [](auto v) { return v; };

// Calls `f` with the function that `entry` names, so that each gets a loop of its own.
template <class F>
void with_entry(Entry entry, F f) {
  switch (entry) {
    case Entry::kValue:
      return f(kAsItIs);
    case Entry::kAbsolute:
      return f([](auto v) { return abs(v); });
    case Entry::kSquared:
      return f([](auto v) { return v * v; });
    case Entry::kPattern:
      return f([](auto v) { return narrow<decltype(v)>(indicator(spread(v) != 0)); });
  }
}

// The quasi-definite system, with dx = 0 wherever a variable is not free, and dy = 0 for a row of weight zero:
//   (curvature·Q + diag(diagonal)) dx + Cᵀ dy        = f
//   C dx                              − dy / weights = g
// A back end raises the diagonal of what it factors by the share `shift`. The vectors must outlive the solves.
struct System {
  Pack curvature, shift;
  Vec diagonal, weights;
  Flags free;
};

// The largest entries, or inf if there is a NaN or an infinity.
struct Sizes {
  Pack Q, C;
};

struct Products {
  Vec Qx, Cx, Cy;  // The last is Cᵀy.
};

class Tableau;

class Matrices {
 public:
  Matrices(Space& space, const Call& call) : space(space), n(space.packs(call.n)), m(space.packs(call.m())) {}
  Matrices(const Matrices&) = delete;
  Matrices& operator=(const Matrices&) = delete;
  virtual ~Matrices() = default;

  // Reads ½(Q + Qᵀ) and C.
  virtual Sizes load(const Group& group) = 0;
  // Q becomes diag(left) Q diag(columns), and C diag(rows) C diag(columns).
  virtual void scale(Vec left, Vec rows, Vec columns) = 0;
  virtual void diagonal(Vec out) const = 0;
  // Whether Q + diag(margin) is positive definite.
  virtual Mask is_definite(Vec margin) = 0;

  // Forgets what the last sample's solves have shown.
  virtual void begin() {}
  // Returns the lanes in which the matrix was not definite.
  virtual Mask factor(const System& system) = 0;
  // An iterative back end may leave `share` of the right side. Returns the lanes in which it gave up.
  virtual Mask solve(Vec f, Vec g, Vec dx, Vec dy, Pack share) = 0;
  [[nodiscard]] virtual bool is_direct() const { return true; }
  // Whether dx is found from dy, and so magnifies its rounding wherever a variable has little curvature.
  [[nodiscard]] virtual bool eliminates_x() const { return false; }
  // The ω that a hard row gets in a matrix of size 1.
  [[nodiscard]] virtual double least_compliance() const { return std::pow(kEps, kRowPower); }
  // For a definite Q, if a back end finds it quicker than a factor for each face of the opening. Otherwise null.
  // The `first` face has no inequality and may be the last, so it is less often worth one.
  virtual Tableau* tableau(Pack /*compliance*/, bool /*first*/) { return nullptr; }

  // All three products in one pass. The second form also gives those of the magnitudes.
  virtual void products(Vec x, Vec y, const Products& values) const = 0;
  virtual void products(Vec x, Vec y, const Products& values, const Products& terms) const = 0;

  // These put their result on the stack of `space`.
  [[nodiscard]] virtual Vec hessian(Vec x, Entry entry = Entry::kValue) const = 0;
  [[nodiscard]] virtual Vec mv(Vec x, Entry entry = Entry::kValue) const = 0;
  [[nodiscard]] virtual Vec rmv(Vec y, Entry entry = Entry::kValue) const = 0;

  Space& space;
  const Index n, m;  // In packs.
};

// The largest magnitude, or inf if there is a NaN.
inline Pack size_of(const Space& space, Vec values) {
  // Two maxima, so that a large matrix is not one chain of comparisons. They pass over a NaN, which the sum keeps.
  Pack even = {}, odd = values.size % 2 == 1 ? abs(values[values.size - 1]) : Pack{}, sum = odd;
  for (Index i = 0; i + 1 < values.size; i += 2) {
    const Pack first = abs(values[i]), second = abs(values[i + 1]);
    even = first > even ? first : even, odd = second > odd ? second : odd, sum += first + second;
  }
  return space.highest(where(is_nan(sum), kInf, max(even, odd)));
}

std::unique_ptr<Matrices> dense_matrices(Space& space, const Call& call);
std::unique_ptr<Matrices> sparse_matrices(Space& space, const Call& call, std::shared_ptr<const Analysis> analysis);

}  // namespace jaxqp
