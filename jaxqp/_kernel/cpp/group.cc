#include "group.h"

namespace jaxqp {

Vec Group::read(Operand operand, Index length, double fill, Index offset) const {
  if (!call.has(operand)) return space.full(space.packs(length), fill);
  const Vec values = space.take(space.packs(length));
  with_type(call.operands[operand].type, [&](auto stored) {
    const auto from = source<decltype(stored)>(operand);
    if (space.lanes()) {
      for (Index i = 0; i < length; ++i) values[i] = from.template at<Pack>(offset + i);
    } else {
      if (length > 0) values[values.size - 1] = spread(fill);
      std::copy_n(from.lanes[0] + offset, length, entries<double>(values.data));
    }
  });
  return values;
}

Flags Group::read_flags(Operand operand, Index length) const {
  const Vec values = read(operand, length);
  return space.make(values.size, [&](Index i) { return values[i] != 0; });
}

Pack Group::read_scalar(Operand operand, double otherwise) const {
  const Pack value = read(operand, 1, otherwise)[0];
  return space.lanes() ? value : spread(value[0]);
}

void Group::write(Mask done, int result, Vec values, Index length, Index offset, bool raw) const {
  const Space::Scope scope(space);
  const Array& array = call.results[result];
  with_type(array.type, [&](auto stored) {
    using Stored = decltype(stored);
    const double top = largest_float(array.type);
    const Vec safe = raw ? values : space.make(space.packs(length), [&](Index i) { return clamp(values[i], top); });
    const double* from = entries<double>(safe.data);
    for (int lane = 0; lane < count; ++lane) {
      if (done[lane] == 0) continue;
      auto* to = reinterpret_cast<Stored*>(call.find(array, samples[lane])) + offset;
      if (space.lanes()) {
        for (Index i = 0; i < length; ++i) to[i] = static_cast<Stored>(from[i * kWidth + lane]);
      } else {
        for (Index i = 0; i < length; ++i) to[i] = static_cast<Stored>(from[i]);
      }
    }
  });
}

}  // namespace jaxqp
