// Vectors of numbers with one draw in each lane. No operation mixes lanes, so no draw depends on another.
#pragma once

#include <cmath>
#include <limits>
#include <type_traits>
#include <utility>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

namespace torchrelay {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

template <class Real>
struct LanesOf {
  typedef Real type __attribute__((vector_size(kVectorBytes)));
};
template <class Real>
using Lanes = typename LanesOf<Real>::type;

// Templates call such a vector V. Comparing two gives a Mask, and `mask ? a : b` chooses lane by lane.
template <class V>
using Scalar = std::decay_t<decltype(std::declval<V&>()[0])>;
template <class V>
using Mask = decltype(std::declval<V>() < std::declval<V>());
template <class V>
constexpr int kLanes = sizeof(V) / sizeof(Scalar<V>);
template <class V>
using Limits = std::numeric_limits<Scalar<V>>;

template <class V>
V splat(double value) {
  return V{} + static_cast<Scalar<V>>(value);
}

// As torch's clamps, these let a NaN in `x` through.
template <class V>
V at_least(V x, V least) {
  return x < least ? least : x;
}
template <class V>
V at_most(V x, V most) {
  return x > most ? most : x;
}

template <class V>
V sqrt(V x) {
  for (int lane = 0; lane < kLanes<V>; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
}

// The library's exp and log would take one lane at a time. These split off the power of two, and sum a series.
template <class V>
V exp(V x) {
  constexpr int kFraction = Limits<V>::digits - 1, kBias = Limits<V>::max_exponent - 1;
  x = at_most(at_least(x, splat<V>(0.693 * (1 - kBias))), splat<V>(0.693 * kBias));
  // Adding this leaves the nearest integer in the last bits.
  const V rounder = splat<V>(1.5 * double(1LL << kFraction)), shifted = x * splat<V>(1.4426950408889634) + rounder;
  const V twos = shifted - rounder, rest = x - twos * splat<V>(0.693359375) + twos * splat<V>(2.121944400546905828e-4);
  V sum = splat<V>(1);
  for (int i = kFraction < 32 ? 7 : 13; i > 0; --i) sum = 1 + sum * rest * splat<V>(1.0 / i);
  return sum * V(((Mask<V>(shifted) + kBias) & (2 * kBias + 1)) << kFraction);
}

template <class V>
V log(V x) {
  constexpr int kFraction = Limits<V>::digits - 1;
  const Mask<V> usual = (x > 0) & (x < Limits<V>::infinity()), bits = Mask<V>(usual ? x : splat<V>(1));
  const Mask<V> twos = (bits - Mask<V>(splat<V>(0.7071067811865476))) >> kFraction;
  const V rest = V(bits - twos * ((Mask<V>{} + 1) << kFraction)), z = (rest - 1) / (rest + 1);
  V sum{};
  for (int i = kFraction < 32 ? 9 : 21; i > 0; i -= 2) sum = sum * z * z + splat<V>(2.0 / i);
  const V limit = x == 0 ? splat<V>(-Limits<V>::infinity()) : x < 0 ? splat<V>(Limits<V>::quiet_NaN()) : x;
  return usual ? sum * z + __builtin_convertvector(twos, V) * splat<V>(0.6931471805599453) : limit;
}

template <class V>
V pow(V x, double exponent) {
  return exp(log(x) * splat<V>(exponent));
}

template <class M>
bool any(M mask) {
  bool found = false;
  for (int lane = 0; lane < kLanes<M>; ++lane) found |= mask[lane] != 0;
  return found;
}

// While it lives, this thread rounds subnormal numbers to zero. On some x86 processors they are a hundred times slower.
class FlushSubnormals {
#if defined(__SSE2__)
 public:
  FlushSubnormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_ = _mm_getcsr();
#endif
};

}  // namespace torchrelay
