// Vectors of doubles. Each place in a vector is a lane. Only this file knows the processor.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <vector>

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "The kernel relies on NaN and infinity, so it cannot be built with fast math."
#endif

#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace lendjax {

#if defined(__AVX2__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kTiny = std::numeric_limits<double>::min();

using Lanes = double __attribute__((vector_size(kLanes * sizeof(double))));
using Mask = decltype(Lanes{} < Lanes{});  // all bits are set in a lane where it is true
using Indices = std::array<int32_t, kLanes>;
using TwoSums = double __attribute__((vector_size(2 * sizeof(double))));

// Values that are read a vector at a time, or one at a time through `flat`.
using Column = std::vector<Lanes>;

inline double* flat(Column& column) { return reinterpret_cast<double*>(column.data()); }

inline const double* flat(const Column& column) {
  return reinterpret_cast<const double*>(column.data());
}

// How many vectors hold `count` values.
constexpr int vectors_for(int count) { return (count + kLanes - 1) / kLanes; }

// `value` in every lane.
inline Lanes broadcast(double value) { return value - Lanes{}; }

// `values` where the mask is true, and zero elsewhere.
inline Lanes zero_unless(Mask mask, Lanes values) { return Lanes(mask & Mask(values)); }

#if defined(__AVX2__)

inline Lanes min(Lanes a, Lanes b) { return _mm256_min_pd(a, b); }
inline Lanes max(Lanes a, Lanes b) { return _mm256_max_pd(a, b); }
inline int bits(Mask mask) { return _mm256_movemask_pd(Lanes(mask)); }

inline Lanes select(Mask mask, Lanes chosen, Lanes otherwise) {
  return _mm256_blendv_pd(otherwise, chosen, Lanes(mask));
}

inline Lanes gather(const double* values, const Indices& at) {
  return Lanes{values[at[0]], values[at[1]], values[at[2]], values[at[3]]};
}

// Adds each lane of `first` and of `second` to the two sums at that lane's index.
inline void scatter_add(TwoSums* sums, Indices at, Lanes first, Lanes second) {
  const Lanes even = _mm256_unpacklo_pd(first, second);
  const Lanes odd = _mm256_unpackhi_pd(first, second);
  sums[at[0]] += _mm256_castpd256_pd128(even);
  sums[at[1]] += _mm256_castpd256_pd128(odd);
  sums[at[2]] += _mm256_extractf128_pd(even, 1);
  sums[at[3]] += _mm256_extractf128_pd(odd, 1);
}

#else

#if defined(__SSE2__)
inline Lanes min(Lanes a, Lanes b) { return _mm_min_pd(a, b); }
inline Lanes max(Lanes a, Lanes b) { return _mm_max_pd(a, b); }
inline int bits(Mask mask) { return _mm_movemask_pd(Lanes(mask)); }
#else
inline Lanes min(Lanes a, Lanes b) { return a < b ? a : b; }
inline Lanes max(Lanes a, Lanes b) { return a > b ? a : b; }
inline int bits(Mask mask) { return int((mask[0] & 1) | (mask[1] & 2)); }
#endif

inline Lanes select(Mask mask, Lanes chosen, Lanes otherwise) {
  return Lanes((mask & Mask(chosen)) | (~mask & Mask(otherwise)));
}

inline Lanes gather(const double* values, const Indices& at) {
  return Lanes{values[at[0]], values[at[1]]};
}

inline void scatter_add(TwoSums* sums, Indices at, Lanes first, Lanes second) {
  sums[at[0]] += TwoSums{first[0], second[0]};
  sums[at[1]] += TwoSums{first[1], second[1]};
}

#endif

inline bool any(Mask mask) { return bits(mask) != 0; }
inline Lanes abs(Lanes values) { return max(values, -values); }
inline Lanes ones(Mask mask) { return zero_unless(mask, broadcast(1)); }

// `values`, clipped to [0, ceiling].
inline Lanes clamp(Lanes values, Lanes ceiling) { return min(max(values, Lanes{}), ceiling); }

inline double sum(Lanes values) {
  double total = values[0];
  for (int lane = 1; lane < kLanes; ++lane) total += values[lane];
  return total;
}

inline double largest(Lanes values) {
  double most = values[0];
  for (int lane = 1; lane < kLanes; ++lane) most = values[lane] > most ? values[lane] : most;
  return most;
}

inline double least(Lanes values) { return -largest(-values); }

// The first (0) or the second (1) of the two sums, at as many neighbours as there are lanes.
inline Lanes unzip(const TwoSums* sums, int which) {
  Lanes values{};
  for (int lane = 0; lane < kLanes; ++lane) values[lane] = sums[lane][which];
  return values;
}

}  // namespace lendjax
