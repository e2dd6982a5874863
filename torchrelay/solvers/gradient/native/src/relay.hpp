// From the factors to the relay matrix F = T D^H, in the letters of factored_mse.py.
#pragma once

#include <algorithm>
#include <vector>

#include "draws.hpp"

namespace torchrelay {

// The signals of one hop at the relay, their MMSE filters and their error covariance.
template <class V>
struct Hop {
  Matrix<V> Sh, Dh, E;

  explicit Hop(const Shape& shape)
      : Sh(shape.streams, shape.relay),
        Dh(shape.streams, shape.relay),
        E(shape.streams, shape.streams),
        column_(shape.streams) {}

  // Compute Dh and E from Sh, inverting the smaller Gram matrix.
  void filter() {
    const View<V> inverse = E.corner(std::min(Sh.rows, Sh.columns), std::min(Sh.rows, Sh.columns));
    const bool room = Sh.rows <= Sh.columns;
    if (room) multiply(inverse, Sh, Sh.H(), Into::kReplace, Part::kLower);
    if (!room) multiply(inverse, Sh.H(), Sh, Into::kReplace, Part::kLower);
    add_to_diagonal(inverse, splat<V>(1));
    invert(inverse, column_.data());
    if (room) return multiply(Dh, inverse, Sh);
    multiply(Dh, Sh, inverse);
    multiply(E, Dh, Sh.H(), Into::kReplace, Part::kLower);
    add_to_diagonal(E, splat<V>(-1));
    mirror(E, -1);
  }

 private:
  std::vector<Complex<V>> column_;
};

// The rows or columns of a user's streams.
template <class V>
View<V> rows_of(View<V> stacked, const User& user) {
  return stacked.row_block(user.first_stream, user.streams);
}
template <class V>
View<V> columns_of(View<V> stacked, const User& user) {
  return stacked.column_block(user.first_stream, user.streams);
}

template <class V>
struct Relay {
  const Shape& shape;
  Channels<V> channels;
  Hop<V> first, second;  // The second hop runs backwards: its signals are V^H, and its filters P^H.
  Matrix<V> Th;

  explicit Relay(const Shape& sizes)
      : shape(sizes), channels(sizes), first(sizes), second(sizes), Th(sizes.streams, sizes.relay) {}

  // M^H or C^H within a mix, or within its gradient.
  View<V> Mh(Complex<V>* x, Index j) const { return shape.factor(x, j, kMix).column_block(0, shape.users[j].streams); }
  View<V> Ch(Complex<V>* x, Index j) const {
    return shape.factor(x, j, kMix).column_block(shape.users[j].streams, shape.users[j].streams);
  }

  void form(Complex<V>* x) {
    for (Index j = 0; j < shape.nodes(); ++j)
      multiply(rows_of(first.Sh, shape.users[j]), shape.factor(x, j, kB), channels.uplink(shape.users[j]));
    first.filter();
    for (Index j = 0; j < shape.nodes(); ++j)
      multiply(rows_of(second.Sh, shape.users[j]), shape.factor(x, j, kU), channels.downlink(shape.users[j]));
    second.filter();
    for (Index j = 0; j < shape.nodes(); ++j) {
      const User& user = shape.users[j];
      multiply(rows_of(Th, user), Mh(x, j), rows_of(second.Dh, user));
      if (shape.two_way)
        multiply(rows_of(Th, user), Ch(x, j), rows_of(second.Dh, shape.users[user.receiver]), Into::kAdd);
    }
  }
};

}  // namespace torchrelay
