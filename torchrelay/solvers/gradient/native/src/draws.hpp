// Moving one draw between torch's arrays and a lane.
#pragma once

#include <complex>
#include <vector>

#include "shape.hpp"

namespace torchrelay {

// The channels of a `Problem`: H is (n, J, relay, most_tx) by sender, G is (n, J, most_rx, relay) by receiver.
template <class Real>
struct Problem {
  Shape shape;
  Index draws;
  const std::complex<Real>*H, *G;
};

template <class V, class Real>
void put(Complex<V>& entry, int lane, std::complex<Real> value) {
  entry.re[lane] = value.real(), entry.im[lane] = value.imag();
}

template <class Real, class V>
std::complex<Real> get(const Complex<V>& entry, int lane) {
  return {static_cast<Real>(entry.re[lane]), static_cast<Real>(entry.im[lane])};
}

// All users' H^H and G, stacked by sender.
template <class V>
struct Channels {
  Matrix<V> Hh, G;

  explicit Channels(const Shape& shape) : Hh(shape.tx, shape.relay), G(shape.rx, shape.relay) {}

  View<V> uplink(const User& user) const { return Hh.row_block(user.first_tx, user.tx); }
  View<V> downlink(const User& user) const { return G.row_block(user.first_rx, user.rx); }

  template <class Real>
  void load(int lane, const Problem<Real>& problem, Index draw) {
    const Shape& shape = problem.shape;
    for (Index j = 0; j < shape.nodes(); ++j) {
      const User& user = shape.users[j];
      const auto* H_j = problem.H + (draw * shape.nodes() + j) * shape.relay * shape.most_tx;
      const auto* G_j = problem.G + (draw * shape.nodes() + user.receiver) * shape.most_rx * shape.relay;
      const View<V> up = uplink(user), down = downlink(user);
      up.each([&](Index t, Index r) { put(up(t, r), lane, std::conj(H_j[r * shape.most_tx + t])); });
      down.each([&](Index d, Index r) { put(down(d, r), lane, G_j[d * shape.relay + r]); });
    }
  }
};

// Between the kernel's `x` and one draw of torch's.
class Packing {
 public:
  explicit Packing(const Shape& shape) : places_(shape.padded_places()), reals_(shape.padded_reals()) {}

  template <class V, class Real>
  void load(Complex<V>* x, int lane, const Real* all, Index draw) const {
    const Real* from = all + draw * reals_;
    for (Index place : places_) put(*x++, lane, std::complex<Real>(from[place], from[place + 1]));
  }

  template <class V, class Real>
  void store(const Complex<V>* x, int lane, Real* all, Index draw) const {
    Real* to = all + draw * reals_;
    std::fill_n(to, reals_, Real{});
    for (Index place : places_) to[place] = x->re[lane], to[place + 1] = x->im[lane], ++x;
  }

 private:
  std::vector<Index> places_;
  Index reals_;
};

}  // namespace torchrelay
