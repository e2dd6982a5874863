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

template <class V, class Function>
V each_lane(V x, Function function) {
  for (int lane = 0; lane < kLanes<V>; ++lane) x[lane] = function(x[lane]);
  return x;
}

template <class V>
V sqrt(V x) {
  return each_lane(x, [](Scalar<V> a) { return std::sqrt(a); });
}
template <class V>
V exp(V x) {
  return each_lane(x, [](Scalar<V> a) { return std::exp(a); });
}
template <class V>
V log(V x) {
  return each_lane(x, [](Scalar<V> a) { return std::log(a); });
}
template <class V>
V pow(V x, double exponent) {
  return each_lane(x, [=](Scalar<V> a) { return std::pow(a, static_cast<Scalar<V>>(exponent)); });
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
