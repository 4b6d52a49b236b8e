// The samples that are solved side by side, and the passage between their arrays and packs.
#pragma once

#include "ffi/call.h"
#include "simd/vectors.h"

namespace jaxqp {

// Calls `f` with a value of the array's C++ type.
template <class F>
void with_type(Type type, F f) {
  switch (type) {
    case Type::kFloat64:
      return f(double{});
    case Type::kFloat32:
      return f(float{});
    case Type::kInt32:
      return f(int32_t{});
    case Type::kBool:
      return f(uint8_t{});
  }
}

inline double largest_float(Type type) {
  return type == Type::kFloat32 ? std::numeric_limits<float>::max() : std::numeric_limits<double>::max();
}

// One array of a group. `at<T>(i)` is entry i, of each lane's problem or of the single one.
template <class Stored>
struct Source {
  std::array<const Stored*, kWidth> lanes;

  template <class T>
  [[nodiscard]] T at(Index i) const {
    if constexpr (std::is_same_v<T, Pack>) {
      return gather(i, std::make_index_sequence<kWidth>{});
    } else {
      return lanes[0][i];
    }
  }

  // Entries `first` to `first + count`, in either layout.
  template <class T>
  void copy(Index first, Index count, T* out) const {
    Index i = 0;
    if constexpr (std::is_same_v<T, Pack> && std::is_floating_point_v<Stored>)
      i = transpose_pairs(lanes, first, count, out);
    for (; i < count; ++i) out[i] = at<T>(first + i);
  }

  // The entries of a single problem from i on, in steps of `stride`.
  [[nodiscard]] Pack strided(Index i, Index stride) const {
    Pack found = {};
    for (int lane = 0; lane < kWidth; ++lane) found[lane] = lanes[0][i + lane * stride];
    return found;
  }

 private:
  template <size_t... Lane>
  [[nodiscard]] Pack gather(Index i, std::index_sequence<Lane...> /*lanes*/) const {
    return Pack{static_cast<double>(lanes[Lane][i])...};
  }
};

struct Group {
  const Call& call;
  Space& space;
  std::array<Index, kWidth> samples;  // Spare lanes repeat the first.

  template <class Stored>
  [[nodiscard]] Source<Stored> source(Operand operand) const {
    Source<Stored> found = {};
    for (int lane = 0; lane < kWidth; ++lane) {
      found.lanes[lane] = reinterpret_cast<const Stored*>(call.find(call.operands[operand], samples[lane]));
    }
    return found;
  }

  // Calls `f` with the `Source` of an array of floats.
  template <class F>
  void with_floats(Operand operand, F f) const {
    call.operands[operand].type == Type::kFloat32 ? f(source<float>(operand)) : f(source<double>(operand));
  }

  // `length` entries. `fill` pads them, and stands for an absent array.
  [[nodiscard]] Vec read(Operand operand, Index length, double fill = 0) const;
  // The variables' entries and then the rows', each padded to whole packs. Both may be parts of one array.
  [[nodiscard]] Vec read_both(Operand variables, Operand rows, double fill = 0, Index offset = 0) const;
  [[nodiscard]] Flags read_flags(Operand operand, Index length) const;
  [[nodiscard]] Pack read_scalar(Operand operand, double otherwise) const;

  // Stores `values`, clamped unless `raw`.
  void write(int result, Vec values, Index length, Index offset = 0, bool raw = false) const;
  void write_scalar(int result, Pack value) const { write(result, {&value, 1}, 1); }

 private:
  void read_into(Vec values, Operand operand, Index length, double fill, Index offset) const;
};

}  // namespace jaxqp
