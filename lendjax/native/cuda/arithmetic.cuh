// Numbers in the game's own precision, `Real`, and running totals of them.
//
// The compiler may not fuse a product with a sum, so every variant of the kernel rounds alike.
// Where speed needs that, the code calls `fma`.
#pragma once

namespace lendjax {

constexpr bool kIsDouble = sizeof(Real) == 8;
constexpr Real kEpsilon = Real(kIsDouble ? 0x1p-52 : 0x1p-23);
constexpr Real kTiny = Real(kIsDouble ? 0x1p-1022 : 0x1p-126);
constexpr Real kLargest = Real(kIsDouble ? 0x1.fffffffffffffp1023 : 0x1.fffffep127);

// NVRTC has no standard headers, so these come from their bits.
inline Real infinity() { return Real(__int_as_float(0x7f800000)); }
inline Real not_a_number() { return Real(__int_as_float(0x7fc00000)); }

inline bool is_finite(Real value) { return fabs(value) <= kLargest; }
inline Real clip(Real value, Real least, Real most) { return fmin(fmax(value, least), most); }
inline Real quotient(Real above, Real below) { return above / fmax(below, kTiny); }

inline float power_of_two_below(float value) {
  return __int_as_float(__float_as_int(value) & 0x7f800000);
}

inline double power_of_two_below(double value) {
  return __longlong_as_double(__double_as_longlong(value) & 0x7ff0000000000000);
}

struct Sum {
  Real value = 0;

  static Real join(Real a, Real b) { return a + b; }
  void add(Real term) { value += term; }
  void add_product(Real a, Real b) { value = fma(a, b, value); }
};

// A sum with Kahan's correction. A plain one of thousands of terms is too coarse in float32.
struct LongSum {
  Real value = 0;
  Real surplus = 0;

  static Real join(Real a, Real b) { return a + b; }
  void add_product(Real a, Real b) { add(a * b); }

  void add(Real term) {
    const Real corrected = term - surplus;
    const Real next = value + corrected;
    surplus = (next - value) - corrected;
    value = next;
  }
};

// The largest of some numbers, and at least zero. It passes over NaN.
struct Largest {
  Real value = 0;

  static Real join(Real a, Real b) { return fmax(a, b); }
  void add(Real term) { value = fmax(value, term); }

  // Counts NaN as infinity, so that it cannot be overlooked.
  void add_size(Real term) { add(is_finite(term) ? fabs(term) : infinity()); }
};

}  // namespace lendjax
