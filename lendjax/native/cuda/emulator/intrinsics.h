// CUDA's words, as far as the kernel uses them, for a plain C++ compiler. `driver.cc` gives them
// their meaning. The kernel's source is not changed in any other way.
#pragma once

#include "runtime.h"

#define __global__
#define __shared__
#define __grid_constant__
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __launch_bounds__(threads, blocks)

#define threadIdx (lendjax_place().thread)
#define blockIdx (lendjax_place().block)
#define blockDim (lendjax_place().threads)
#define gridDim (lendjax_place().blocks)

inline void __syncthreads() { lendjax_meet(Meeting::kBlockBarrier, ~0u, 0, 0); }
inline void __syncwarp(unsigned mask) { lendjax_meet(Meeting::kWarpBarrier, mask, 0, 0); }

inline bool __any_sync(unsigned mask, bool holds) {
  return lendjax_meet(Meeting::kVote, mask, 0, holds) != 0;
}

template <typename Number>
Number __shfl_xor_sync(unsigned mask, Number value, int distance) {
  return Number(lendjax_meet(Meeting::kShuffle, mask, distance, double(value)));
}

inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline int __float_as_int(float value) { return __builtin_bit_cast(int, value); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }

// These hide the C library's functions, so that float32 is computed in float32.
namespace lendjax {

template <typename Number>
Number fmin(Number a, Number b) {
  return a < b || b != b ? a : b;
}

template <typename Number>
Number fmax(Number a, Number b) {
  return a > b || b != b ? a : b;
}

inline float fabs(float value) { return __builtin_fabsf(value); }
inline double fabs(double value) { return __builtin_fabs(value); }
inline float fma(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
inline double fma(double a, double b, double c) { return __builtin_fma(a, b, c); }

}  // namespace lendjax
