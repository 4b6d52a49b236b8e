// Vectors of packs, their memory, and reductions over them.
//
// The solver is written once, on packs, and runs in either of two layouts:
//   lanes   pack i holds entry i of kWidth problems, and a scalar has a value for each problem;
//   single  a pack holds kWidth entries of one problem, padded at the end, and a scalar is the same in all lanes.
// Only reductions and the matrices know the difference. No lane ever reads another problem's.
#pragma once

#include <algorithm>
#include <cstddef>
#include <new>
#include <type_traits>
#include <utility>
#include <vector>

#include "simd/blocks.h"
#include "simd/pack.h"

#ifdef JAXQP_ADDRESS_SANITIZER
#include <sanitizer/asan_interface.h>
#endif

namespace jaxqp {

template <class T>
struct Span {
  T* data = nullptr;
  Index size = 0;

  T& operator[](Index i) const { return data[i]; }
  [[nodiscard]] T* begin() const { return data; }
  [[nodiscard]] T* end() const { return data + size; }
  [[nodiscard]] Span first(Index count) const { return {data, count}; }
  [[nodiscard]] Span after(Index count) const { return {data + count, size - count}; }
};

using Vec = Span<Pack>;
using Flags = Span<Mask>;

// A back end's view of a vector: T is Pack in lanes, and double for a single problem.
template <class T>
T* entries(Pack* packs) {
  return reinterpret_cast<T*>(packs);
}

template <class T>
inline constexpr Index kPerPack = std::is_same_v<T, Pack> ? 1 : kWidth;

template <class T>
Index packs_for(Index length) {
  return (length + kPerPack<T> - 1) / kPerPack<T>;
}

// A pack that is the same in all lanes unless T has lanes, as a T.
template <class T>
T narrow(Pack value) {
  if constexpr (std::is_same_v<T, Pack>) {
    return value;
  } else {
    return value[0];
  }
}

// The sum of a pack's entries that belong to one problem.
template <class T>
T total(Pack sums) {
  return narrow<T>(kPerPack<T> == 1 ? sums : lane_sum(sums));
}

template <class T>
Mask flag_at(Flags flags, Index i) {
  return kPerPack<T> == 1 ? flags[i] : spread_flag(flags[i / kWidth][i % kWidth] != 0);
}

template <class T>
void copy(Span<T> to, Span<T> from) {
  for (Index i = 0; i < to.size; ++i) to[i] = from[i];
}

template <class T>
void copy_where(Mask flag, Span<T> to, Span<T> from) {
  if (all(flag)) return copy(to, from);
  for (Index i = 0; i < to.size; ++i) to[i] = flag < 0 ? from[i] : to[i];
}

// Asks for the entry that a pass through memory, forwards or backwards, will reach a page after this one.
// The lanes of a long horizon outgrow the cache, and the processor does not foresee its short, irregular loops.
template <int Direction = 1, class T>
void fetch_ahead(const T* entry) {
  constexpr Index kDistance = 4096;
  if constexpr (std::is_same_v<T, Pack>)
    __builtin_prefetch(reinterpret_cast<const char*>(entry) + Direction * kDistance);
}

// One thread's memory and layout. Vectors come off a stack, and live until the enclosing `Scope` ends.
class Space {
  // What is left of the last block in use, and how many are in use.
  struct Top {
    Pack *next = nullptr, *end = nullptr;
    size_t blocks = 0;
  };

 public:
  class Scope {
   public:
    explicit Scope(Space& space) : space_(space), top_(space.top_) {}
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;
    ~Scope() { space_.return_to(top_); }

   private:
    Space& space_;
    Top top_;
  };

  explicit Space(bool lanes) : lanes_(lanes) {}
  Space(const Space&) = delete;
  Space& operator=(const Space&) = delete;
  ~Space() {
    for (Shelf::Block& block : blocks_) Shelf::put(std::move(block));
  }

  [[nodiscard]] bool lanes() const { return lanes_; }
  [[nodiscard]] Index packs(Index length) const { return lanes_ ? length : packs_for<double>(length); }

  // The position of each lane's entry in a vector.
  [[nodiscard]] Pack position(Index i) const {
    Pack positions = spread(static_cast<double>(lanes_ ? i : i * kWidth));
    for (int lane = 0; lane < kWidth && !lanes_; ++lane) positions[lane] += lane;
    return positions;
  }

  // Uninitialised.
  template <class T = Pack>
  [[gnu::always_inline]] Span<T> take(Index size) {
    const auto packs = static_cast<Index>((size * sizeof(T) + sizeof(Pack) - 1) / sizeof(Pack)) + kGuardPacks;
    if (top_.end - top_.next <= packs) move_to_block_for(packs);
    Pack* start = std::exchange(top_.next, top_.next + packs);
    allow(start, size * sizeof(T));
    return {reinterpret_cast<T*>(start), size};
  }

  template <class F>
  auto make(Index size, F f) {
    auto v = take<decltype(f(size))>(size);
    for (Index i = 0; i < size; ++i) v[i] = f(i);
    return v;
  }

  Vec full(Index size, double value) {
    return make(size, [value](Index) { return spread(value); });
  }
  Vec zeros(Index size) { return full(size, 0); }

  template <class T>
  Span<T> clone(Span<T> v) {
    return make(v.size, [v](Index i) { return v[i]; });
  }

  // The places k at which f(k) holds in any lane.
  template <class F>
  Span<Index> where_any(Index size, F f) {
    const Span<Index> places = take<Index>(size);
    Index count = 0;
    for (Index k = 0; k < size; ++k) places[count] = k, count += jaxqp::any(f(k)) ? 1 : 0;
    return places.first(count);
  }

  // These turn what a loop has gathered into a scalar.
  [[nodiscard]] Pack total(Pack sums) const { return lanes_ ? sums : lane_sum(sums); }
  [[nodiscard]] Pack highest(Pack maxima) const {
    return lanes_ ? maxima : across_lanes(maxima, [](Pack a, Pack b) { return max(a, b); });
  }
  [[nodiscard]] Mask anywhere(Mask flags) const { return lanes_ ? flags : spread_flag(jaxqp::any(flags)); }

  template <class F>
  [[nodiscard]] Pack sum(Index size, F f) const {
    Pack sums = {};
    for (Index i = 0; i < size; ++i) sums += f(i);
    return total(sums);
  }

  // The largest entry, or zero if that is larger.
  template <class F>
  [[nodiscard]] Pack largest(Index size, F f) const {
    Pack maxima = {};
    Mask nans = {};  // Apart, so that each step waits for only one instruction.
    for (Index i = 0; i < size; ++i) {
      const Pack value = f(i);
      maxima = maxima < value ? value : maxima, nans |= is_nan(value);
    }
    return highest(bits_as<Pack>(bits_as<Mask>(maxima) | nans));
  }

  [[nodiscard]] Pack magnitude(Vec v) const {
    return largest(v.size, [v](Index i) { return abs(v[i]); });
  }

  // The smallest positive entry, or inf.
  template <class F>
  [[nodiscard]] Pack smallest_positive(Index size, F f) const {
    Pack minima = spread(kInf);
    for (Index i = 0; i < size; ++i) {
      const Pack value = f(i);
      minima = where(value > 0, min(minima, value), minima);
    }
    return -highest(-minima);
  }

  template <class F>
  [[nodiscard]] Mask any(Index size, F f) const {
    Mask flags = {};
    for (Index i = 0; i < size; ++i) flags |= f(i);
    return anywhere(flags);
  }

  template <class F>
  [[nodiscard]] Mask all(Index size, F f) const {
    Mask flags = ~kNo;
    for (Index i = 0; i < size; ++i) flags &= f(i);
    return ~anywhere(~flags);
  }

  // The 2-norm, without squares that overflow or underflow.
  template <class F>
  [[nodiscard]] Pack norm(Index size, F f) const {
    const Pack plain = sqrt(sum(size, [f](Index i) { return square(f(i)); }));
    const Mask safe = (plain > 1e-100) & (plain < 1e100);
    if (jaxqp::all(safe)) return plain;
    const Pack top = largest(size, [f](Index i) { return abs(f(i)); });
    if (jaxqp::all(safe | (top == 0))) return plain;
    const Pack unit = power_of_two(top), inverse = 1 / unit;
    return where(safe, plain, unit * sqrt(sum(size, [f, inverse](Index i) { return square(f(i) * inverse); })));
  }

  // An upper bound on the 2-norm that takes one pass and no squares.
  template <class F>
  [[nodiscard]] Pack norm_bound(Index size, F f) const {
    Pack maxima = {}, sums = {};
    for (Index i = 0; i < size; ++i) {
      const Pack value = abs(f(i));
      maxima = max(maxima, value), sums += value;
    }
    return sqrt(highest(maxima)) * sqrt(total(sums));
  }

  // That of the positive, finite entries, to within 6%: the bits of a float are nearly its logarithm.
  template <class F>
  [[nodiscard]] Pack geometric_mean(Index size, F f, Pack otherwise) const {
    Mask logarithms = {}, count = {};
    for (Index i = 0; i < size; ++i) {
      const Pack value = f(i);
      const Mask usable = (value > 0) & (value < kInf);
      logarithms += (bits_as<Mask>(value) & usable) >> 44;
      count -= usable;
    }
    const Pack counted = total(__builtin_convertvector(count, Pack));
    const Pack mean = total(__builtin_convertvector(logarithms, Pack)) / max(counted, 1.0);
    return where(counted > 0, bits_as<Pack>(__builtin_convertvector(mean, Mask) << 44), otherwise);
  }

 private:
  static constexpr Index kLeastBlock = Index{128} * 1024 / sizeof(Pack);

  // The address sanitizer sees only whole blocks, unless it is told which bytes are taken.
#ifdef JAXQP_ADDRESS_SANITIZER
  static constexpr Index kGuardPacks = 1;
  static void allow(const Pack* start, size_t bytes) { ASAN_UNPOISON_MEMORY_REGION(start, bytes); }
  void forbid_from(Top top) const {
    ASAN_POISON_MEMORY_REGION(top.next, (top.end - top.next) * sizeof(Pack));
    for (size_t k = top.blocks; k < top_.blocks; ++k)
      ASAN_POISON_MEMORY_REGION(blocks_[k].packs.get(), blocks_[k].size * sizeof(Pack));
  }
#else
  static constexpr Index kGuardPacks = 0;
  static void allow(const Pack* /*start*/, size_t /*bytes*/) {}
  static void forbid_from(Top /*top*/) {}
#endif

  void return_to(Top top) {
    forbid_from(top);
    top_ = top;
  }

  [[gnu::cold, gnu::noinline]] void move_to_block_for(Index packs) {
    size_t k = top_.blocks;
    while (k < blocks_.size() && blocks_[k].size <= packs) ++k;
    if (k == blocks_.size()) {
      // Blocks grow fast, so that a call needs few. Spare room is never touched.
      const Index spare = std::max(8 * packs, blocks_.empty() ? 0 : 4 * blocks_.back().size);
      blocks_.push_back(Shelf::take(packs + std::clamp(spare, kLeastBlock, 192 * kLeastBlock)));
    }
    top_ = {blocks_[k].packs.get(), blocks_[k].packs.get() + blocks_[k].size, k + 1};
    forbid_from(top_);
  }

  bool lanes_;
  std::vector<Shelf::Block> blocks_;
  Top top_;
};

}  // namespace jaxqp
