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

// Both give the bound if the value is NaN. A card has one instruction for this in float32, while in
// float64 a comparison takes half as many as `fmax`.
inline Real at_least(Real value, Real bound) {
  return kIsDouble ? (value > bound ? value : bound) : fmax(value, bound);
}

inline Real at_most(Real value, Real bound) {
  return kIsDouble ? (value < bound ? value : bound) : fmin(value, bound);
}

inline bool is_finite(Real value) { return fabs(value) <= kLargest; }
inline Real clip(Real value, Real least, Real most) {
  return at_most(at_least(value, least), most);
}
inline Real quotient(Real above, Real below) { return above / at_least(below, kTiny); }

inline float power_of_two_below(float value) {
  return __int_as_float(__float_as_int(value) & 0x7f800000);
}

inline double power_of_two_below(double value) {
  return __longlong_as_double(__double_as_longlong(value) & 0x7ff0000000000000);
}

template <bool kCompensated>
struct BasicSum {
  Real value = 0;
  Real surplus = 0;  // Kahan's correction

  static Real join(Real a, Real b) { return a + b; }

  void add(Real term) {
    const Real corrected = kCompensated ? term - surplus : term;
    const Real next = value + corrected;
    surplus = (next - value) - corrected;
    value = next;
  }

  void add_product(Real a, Real b) {
    if (kCompensated) return add(a * b);
    value = fma(a, b, value);
  }
};

using Sum = BasicSum<false>;
using LongSum = BasicSum<true>;  // for thousands of terms, whose rounding errors could add up

// The largest of some numbers, and at least zero. It passes over NaN.
struct Largest {
  Real value = 0;

  static Real join(Real a, Real b) { return at_least(a, b); }
  void add(Real term) { value = at_least(term, value); }

  // Counts NaN as infinity, so that it cannot be overlooked.
  void add_size(Real term) { add(is_finite(term) ? fabs(term) : infinity()); }
};

}  // namespace lendjax
