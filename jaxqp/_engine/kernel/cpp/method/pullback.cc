// The cotangents of the dense matrices, as JAX finds them by transposing `_derivative/conditions.py`.
//
// With (dx, dy) from the best level and (dx₀, du) from the least one, that of Q is ½(dx xᵀ + x dxᵀ), and that of C is
// (dy + du) xᵀ + y dxᵀ + u dx₀ᵀ, where only hard rows have a du. This file is compiled without fused multiply-adds,
// which would spoil the symmetry of the first.
#include "ffi/operations.h"

namespace jaxqp {
namespace {

// A pack holds neighbouring entries of one row here, whatever the layout of the solve was.
template <class Stored>
class Cotangents {
 public:
  Cotangents(const Call& call, Space& space, Index sample) : call_(call), space_(space), sample_(sample) {}

  void write() const {
    const Index n = call_.n;
    const Stored *least = result(kLevels), *best = least + n + call_.m();
    // As in `_derivative/overflow.py`, a NaN from the user's own function fills every entry.
    if (std::isnan(least[0])) {
      for (const FaceResult matrix : {kQCotangent, kACotangent, kGCotangent})
        std::fill_n(result(matrix), call_.results[matrix].length, least[0]);
      return;
    }
    const Vec x = packed(operand(kRootX)), dx = packed(best), least_dx = packed(least);
    const Vec half = space_.make(dx.size, [&](Index p) { return 0.5 * dx[p]; });
    fill(kQCotangent, [&](Index i) {
      return [x, half, own_x = entries<double>(x.data)[i], own_half = entries<double>(half.data)[i]](Index p) {
        return own_half * x[p] + own_x * half[p];
      };
    });
    const Stored *y = operand(kRootY), *u = operand(kRootU);
    const auto* hard = operand<uint8_t>(kHard);
    const auto row = [&](Index i) {
      const double dy = double{best[n + i]} + (hard[i] != 0 ? least[n + i] : 0);
      return [x, dx, least_dx, dy, own_y = double{y[i]}, own_u = double{u[i]}](Index p) {
        return dy * x[p] + own_y * dx[p] + own_u * least_dx[p];
      };
    };
    fill(kACotangent, row);
    fill(kGCotangent, [&](Index i) { return row(call_.equalities + i); });
  }

 private:
  template <class T = Stored>
  [[nodiscard]] const T* operand(Operand name) const {
    return reinterpret_cast<const T*>(call_.find(call_.operands[name], sample_));
  }

  [[nodiscard]] Stored* result(FaceResult name) const {
    return reinterpret_cast<Stored*>(call_.find(call_.results[name], sample_));
  }

  [[nodiscard]] Vec packed(const Stored* values) const {
    const Vec packs = space_.take(packs_for<double>(call_.n));
    packs[packs.size - 1] = Pack{};
    for (Index j = 0; j < call_.n; ++j) entries<double>(packs.data)[j] = values[j];
    return packs;
  }

  // `row(i)(p)` is pack p of row i. A row's last pack may spill into the next row, which is written later.
  template <class Row>
  void fill(FaceResult matrix, Row row) const {
    const Index n = call_.n, length = call_.results[matrix].length;
    Stored* out = result(matrix);
    for (Index i = 0; i * n < length; ++i) {
      const auto entry = row(i);
      for (Index p = 0, at = i * n; p * kWidth < n; ++p, at += kWidth) {
        const Pack value = clamp(entry(p), std::numeric_limits<Stored>::max());
        if (at + kWidth <= length) {
          store(value, out + at);
        } else {
          for (Index lane = 0; at + lane < length; ++lane) out[at + lane] = static_cast<Stored>(value[lane]);
        }
      }
    }
  }

  static void store(Pack value, double* to) { std::memcpy(to, &value, sizeof value); }
  static void store(Pack value, float* to) {
    using Floats = float __attribute__((vector_size(4 * kWidth)));
    const Floats narrowed = __builtin_convertvector(value, Floats);
    std::memcpy(to, &narrowed, sizeof narrowed);
  }

  const Call& call_;
  Space& space_;
  Index sample_;
};

}  // namespace

void pull_back(const Call& call, Space& space, Index sample) {
  const Space::Scope scope(space);
  if (call.results[kLevels].type == Type::kFloat32) {
    Cotangents<float>(call, space, sample).write();
  } else {
    Cotangents<double>(call, space, sample).write();
  }
}

}  // namespace jaxqp
