#include "ffi/group.h"

namespace jaxqp {

void Group::read_into(Vec values, Operand operand, Index length, double fill, Index offset) const {
  if (!call.has(operand)) {
    std::fill(values.begin(), values.end(), spread(fill));
    return;
  }
  with_type(call.operands[operand].type, [&](auto stored) {
    const auto from = source<decltype(stored)>(operand);
    if (space.lanes()) {
      from.copy(offset, length, values.data);
    } else {
      if (length > 0) values[values.size - 1] = spread(fill);
      std::copy_n(from.lanes[0] + offset, length, entries<double>(values.data));
    }
  });
}

Vec Group::read(Operand operand, Index length, double fill) const {
  const Vec values = space.take(space.packs(length));
  read_into(values, operand, length, fill, 0);
  return values;
}

Vec Group::read_both(Operand variables, Operand rows, double fill, Index offset) const {
  const Index n = space.packs(call.n);
  const Vec values = space.take(n + space.packs(call.m()));
  read_into(values.first(n), variables, call.n, 0, offset);
  read_into(values.after(n), rows, call.m(), fill, rows == variables ? offset + call.n : 0);
  return values;
}

Flags Group::read_flags(Operand operand, Index length) const {
  const Vec values = read(operand, length);
  return space.make(values.size, [&](Index i) { return values[i] != 0; });
}

Pack Group::read_scalar(Operand operand, double otherwise) const {
  Pack value = spread(otherwise);
  if (!call.has(operand)) return value;
  with_type(call.operands[operand].type,
            [&](auto stored) { value = source<decltype(stored)>(operand).template at<Pack>(0); });
  return value;
}

void Group::write(int result, Vec values, Index length, Index offset, bool raw) const {
  const Array& array = call.results[result];
  with_type(array.type, [&](auto stored) {
    using Stored = decltype(stored);
    const double top = largest_float(array.type);
    Stored* to = reinterpret_cast<Stored*>(array.data) + offset;
    std::array<Stored*, kWidth> lanes = {};
    for (int lane = 0; lane < kWidth; ++lane) lanes[lane] = to + samples[lane] * array.length;
    for (Index p = 0, packs = space.packs(length); p < packs; ++p) {
      const Pack value = raw || !std::is_floating_point_v<Stored> ? values[p] : clamp(values[p], top);
      if (space.lanes()) {
        for (int lane = 0; lane < kWidth; ++lane) lanes[lane][p] = static_cast<Stored>(value[lane]);
      } else {
        for (Index i = p * kWidth; i < std::min((p + 1) * kWidth, length); ++i)
          lanes[0][i] = static_cast<Stored>(value[i % kWidth]);
      }
    }
  });
}

}  // namespace jaxqp
