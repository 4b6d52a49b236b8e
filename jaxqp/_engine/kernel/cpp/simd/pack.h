// A SIMD register of doubles, and the arithmetic on it that the language lacks.
#pragma once

#include <array>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#if defined(__AVX__)
#include <immintrin.h>
#endif

namespace jaxqp {

using Index = std::ptrdiff_t;

#if defined(__AVX512F__)
inline constexpr int kWidth = 8;
#elif defined(__AVX__)
inline constexpr int kWidth = 4;
#else
inline constexpr int kWidth = 2;
#endif

using Pack = double __attribute__((vector_size(8 * kWidth)));
using Mask = decltype(Pack{} < Pack{});  // All bits of a lane are set, or none.

inline constexpr double kInf = std::numeric_limits<double>::infinity();
inline constexpr double kTiny = std::numeric_limits<double>::min();
inline constexpr double kEps = std::numeric_limits<double>::epsilon();
inline constexpr Mask kNo = {};

template <class To, class From>
To bits_as(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

inline Pack spread(double value) { return value - Pack{}; }
inline Pack spread(Pack value) { return value; }
inline Mask spread_flag(bool flag) { return flag ? ~kNo : kNo; }

// A plain number serves wherever a pack does. Processors select by the sign, so testing only that saves a comparison.
template <class A, class B>
Pack where(Mask flag, A yes, B no) {
  return flag < 0 ? spread(yes) : spread(no);
}

inline Mask choose(Mask flag, Mask yes, Mask no) { return (flag & yes) | (~flag & no); }

inline Mask is_nan(Pack value) { return value != value; }  // NOLINT(misc-redundant-expression)

// As in JAX, a NaN on either side passes through. The comparison keeps that of `a`, and a full mask is a NaN too.
template <class A, class B>
Pack max(A a, B b) {
  return bits_as<Pack>(bits_as<Mask>(spread(b) > spread(a) ? spread(b) : spread(a)) | is_nan(spread(b)));
}

template <class A, class B>
Pack min(A a, B b) {
  return bits_as<Pack>(bits_as<Mask>(spread(b) < spread(a) ? spread(b) : spread(a)) | is_nan(spread(b)));
}

template <class A, class B>
Pack clip(Pack value, A lower, B upper) {
  return min(max(value, lower), upper);
}

inline Pack abs(Pack value) { return bits_as<Pack>(bits_as<Mask>(value) & std::numeric_limits<int64_t>::max()); }
inline double abs(double value) { return std::fabs(value); }
inline Pack square(Pack value) { return value * value; }
inline Mask is_finite(Pack value) { return abs(value) < kInf; }
inline Pack indicator(Mask flag) { return where(flag, 1.0, 0.0); }
inline Pack sign(Pack value) { return indicator(value > 0) - indicator(value < 0); }
inline Pack ratio(Pack top, Pack bottom) { return where(top == 0, 0.0, top / bottom); }
inline Pack denoise(Pack value, Pack noise) { return where(abs(value) <= noise, 0.0, value); }
// NaN as zero, and an infinity as `top`.
inline Pack clamp(Pack value, double top) {
  const Pack low = spread(-top), high = spread(top), raised = value < low ? low : value;
  return where(is_nan(value), 0.0, high < raised ? high : raised);
}
inline Pack beyond(Pack value, Pack lower, Pack upper) { return value - clip(value, lower, upper); }

inline Pack sqrt(Pack value) {
  Pack root = {};
  for (int lane = 0; lane < kWidth; ++lane) root[lane] = std::sqrt(value[lane]);
  return root;
}

inline bool any(Mask flag) {
#if defined(__AVX512F__)
  return _mm512_test_epi64_mask(bits_as<__m512i>(flag), bits_as<__m512i>(flag)) != 0;
#elif defined(__AVX__)
  return _mm256_movemask_pd(bits_as<__m256d>(flag)) != 0;
#else
  return (flag[0] | flag[1]) != 0;
#endif
}

inline bool all(Mask flag) { return !any(~flag); }

// Combines all lanes, and leaves the result in each.
template <class P, class Combine>
P across_lanes(P p, Combine combine) {
#if defined(__AVX512F__)
  p = combine(p, P{p[4], p[5], p[6], p[7], p[0], p[1], p[2], p[3]});
  p = combine(p, P{p[2], p[3], p[0], p[1], p[6], p[7], p[4], p[5]});
  return combine(p, P{p[1], p[0], p[3], p[2], p[5], p[4], p[7], p[6]});
#elif defined(__AVX__)
  p = combine(p, P{p[2], p[3], p[0], p[1]});
  return combine(p, P{p[1], p[0], p[3], p[2]});
#else
  return combine(p, P{p[1], p[0]});
#endif
}

inline Pack lane_sum(Pack p) {
  return across_lanes(p, [](Pack a, Pack b) { return a + b; });
}

// Sets out[i][lane] = rows[lane][first + i] for two i at a time, where that is faster than for each by itself.
// Returns how many of the first `count` it has set.
template <class Stored>
Index transpose_pairs([[maybe_unused]] std::array<const Stored*, kWidth> rows, [[maybe_unused]] Index first,
                      [[maybe_unused]] Index count, [[maybe_unused]] Pack* out) {
#if defined(__AVX__) && !defined(__AVX512F__)
  Index i = 0;
  const auto halves = [&](int lane) {
    const Stored *low = rows[lane] + first + i, *high = rows[lane + 2] + first + i;
    if constexpr (std::is_same_v<Stored, double>) {
      return _mm256_loadu2_m128d(high, low);
    } else {
      return _mm256_cvtps_pd(_mm_set_ps(high[1], high[0], low[1], low[0]));
    }
  };
  for (; i + 2 <= count; i += 2) {
    const __m256d even = halves(0), odd = halves(1);
    out[i] = _mm256_unpacklo_pd(even, odd), out[i + 1] = _mm256_unpackhi_pd(even, odd);
  }
  return i;
#else
  return 0;
#endif
}

// The power of two at or below `size`, and 1 for zero. Scaling by it is exact.
inline Pack power_of_two(Pack size) {
  constexpr int64_t kExponent = 0x7ff0000000000000;
  return bits_as<Pack>(bits_as<Mask>(where(size > 0, clip(size, 4 * kTiny, 0.25 / kTiny), 1.0)) & kExponent);
}

// Entries between ½ and 1 in size, with no pattern that a problem would share.
inline Pack irregular(Pack position) {
  const Pack thousands = ((position * 1e-3 - 0.4995) + 0x1.8p52) - 0x1.8p52;
  const Pack turns = position * (0.7548776662 + 0.0123456789 * (position - 1000 * thousands)) + 0.3;
  const Pack fraction = turns - ((turns + 0x1p52) - 0x1p52);
  return fraction + where(fraction > 0, 0.5, -0.5);
}

}  // namespace jaxqp
