// Each user's MSE as a function of the factors, and its gradient: the twin of factored_mse.py, which has the formulas.
#pragma once

#include <algorithm>
#include <vector>

#include "network.hpp"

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
    if (room) multiply(inverse, Sh, Sh.H(), Into::kReplace, Triangle::kLower);
    if (!room) multiply(inverse, Sh.H(), Sh, Into::kReplace, Triangle::kLower);
    add_to_diagonal(inverse, splat<V>(1));
    invert(inverse, column_.data());
    if (room) return multiply(Dh, inverse, Sh);
    multiply(Dh, Sh, inverse);
    multiply(E, Dh, Sh.H(), Into::kReplace, Triangle::kLower);
    add_to_diagonal(E, splat<V>(-1));
    mirror(E, -1);
  }

 private:
  std::vector<Complex<V>> column_;
};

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

template <class V>
class FactoredMse {
 public:
  explicit FactoredMse(const Shape& shape)
      : shape_(shape),
        relay_(shape),
        RTh_(shape.streams, shape.relay),
        wide_(shape.streams, shape.relay),
        Y_(shape.most_rx, shape.streams),
        YR_(shape.most_rx, shape.streams),
        covariance_(shape.most_rx, shape.most_rx),
        Wh_(shape.streams, shape.most_rx),
        C_(shape.streams, shape.most_streams),
        Delta_(shape.streams, shape.streams),
        square_(shape.streams, shape.streams),
        strip_(shape.most_streams, shape.streams),
        column_(shape.most_rx),
        amplified_(shape.streams) {}

  Channels<V>& channels() { return relay_.channels; }

  // Write each stream's MSE at `x`.
  void evaluate(Complex<V>* x, V* mse) {
    relay_.form(x);
    times_R(RTh_, relay_.Th);
    const V power = at_least(inner(relay_.Th, RTh_), splat<V>(std::sqrt(Limits<V>::min())));
    for (const User& user : shape_.users) {
      V *own = mse + user.first_stream, *amplified = &amplified_[user.first_stream];
      receive(user, power);
      std::fill_n(amplified, user.streams, V{});
      add_inner_by_row(amplified, Wh(user), Wh(user));
      for (Index i = 0; i < user.streams; ++i) own[i] = power * amplified[i];
      add_distortion(user, own);
    }
  }

  // Write the gradient of sum_i weights[i] mse[i] at the `x` of the last `evaluate`, whose results it uses up.
  void gradient(Complex<V>* x, const V* weights, Complex<V>* out) {
    const View<V> Xih = RTh_, cWG = wide_, dR = square_;
    V noise{};
    scale_rows(Wh_, Wh_, weights, 2);
    for (const User& user : shape_.users) multiply(rows_of(cWG, user), Wh(user), channels().downlink(user));
    for (Index i = 0; i < shape_.streams; ++i) noise += 2 * weights[i] * amplified_[i];
    scale(Xih, relay_.Th, noise);
    multiply(Xih, Delta_.H(), cWG, Into::kAdd);

    // dR = Th Xi - Theta^H c P, with P = Delta + Theta.
    const View<V> minus_cP = shape_.two_way ? Delta_ : dR;
    for (const User& user : shape_.users) add_Theta(rows_of(Delta_, user), user, 1);
    scale_rows(minus_cP, Delta_, weights, -2);
    if (shape_.two_way) {
      scale(dR, minus_cP, splat<V>(1));
      for (const User& user : shape_.users)
        multiply(rows_of(dR, partner(user)), C(user).H(), rows_of(minus_cP, user), Into::kAdd);
    }
    multiply(dR, relay_.Th, Xih.H(), Into::kAdd);
    first_hop_gradient(dR, out);
    second_hop_gradient(Xih, x, out);
  }

 private:
  const User& partner(const User& user) const { return shape_.users[user.receiver]; }
  View<V> Wh(const User& user) const { return rows_of(Wh_, user).column_block(0, user.rx); }
  View<V> C(const User& user) const { return rows_of(C_, user).column_block(0, user.streams); }

  // out = (I - E) a.
  void times_R(View<V> out, View<V> a) const {
    scale(out, a, splat<V>(1));
    multiply(out, relay_.first.E, a, Into::kSubtract);
  }

  void add_Theta(View<V> rows, const User& user, double sign) const {
    add_to_diagonal(columns_of(rows, user), splat<V>(sign));
    if (!shape_.two_way) return;
    const View<V> own = columns_of(rows, partner(user)), cancelled = C(user);
    own.each([&](Index i, Index k) { own(i, k) = own(i, k) + cancelled(i, k) * splat<V>(sign); });
  }

  // Compute Y, YR, the MMSE receiver and what it cancels.
  void receive(const User& user, V power) {
    const View<V> Y = Y_.row_block(0, user.rx), YR = YR_.row_block(0, user.rx);
    const View<V> covariance = covariance_.corner(user.rx, user.rx), own = columns_of(YR, partner(user));
    multiply(Y, channels().downlink(user), relay_.Th.H());
    multiply(YR, channels().downlink(user), RTh_.H());
    multiply(covariance, YR, Y.H(), Into::kReplace, Triangle::kLower);
    if (shape_.two_way) multiply(covariance, own, own.H(), Into::kSubtract, Triangle::kLower);
    add_to_diagonal(covariance, power);
    invert(covariance, column_.data());
    multiply(Wh(user), columns_of(YR, user).H(), covariance);
    if (shape_.two_way) multiply(C(user), Wh(user), own);
  }

  // The MSE without the receiver's own noise. With Delta R = W^H YR - Theta + Theta E, it is
  // <P, Theta E> + <Delta, W^H YR - Theta>, which takes no product of two whole matrices.
  void add_distortion(const User& user, V* mse) {
    const View<V> Delta = rows_of(Delta_, user), strip = strip_.row_block(0, user.streams), E = relay_.first.E;
    multiply(Delta, Wh(user), Y_.row_block(0, user.rx));
    add_inner_by_row(mse, Delta, rows_of(E, user));
    if (shape_.two_way) {
      multiply(strip, C(user), rows_of(E, partner(user)));
      add_inner_by_row(mse, Delta, strip);
    }
    multiply(strip, Wh(user), YR_.row_block(0, user.rx));
    add_Theta(Delta, user, -1);
    add_Theta(strip, user, -1);
    add_inner_by_row(mse, Delta, strip);
  }

  void first_hop_gradient(View<V> dR, Complex<V>* out) {
    const View<V> dSh = relay_.first.Sh;
    multiply(wide_, dR, relay_.first.Dh);
    multiply(dSh, relay_.first.E, wide_);
    for (Index j = 0; j < shape_.nodes(); ++j)
      multiply(shape_.factor(out, j, kB), rows_of(dSh, shape_.users[j]), channels().uplink(shape_.users[j]).H());
  }

  void second_hop_gradient(View<V> Xih, Complex<V>* x, Complex<V>* out) {
    const View<V> dTh = wide_, dPh = Xih, K = wide_, Q = square_, Ph = relay_.second.Dh;
    times_R(dTh, Xih);
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const User& user = shape_.users[j];
      multiply(relay_.Mh(out, j), rows_of(dTh, user), rows_of(Ph, user).H());
      multiply(rows_of(dPh, user), relay_.Mh(x, j).H(), rows_of(dTh, user));
      if (!shape_.two_way) continue;
      multiply(relay_.Ch(out, j), rows_of(dTh, user), rows_of(Ph, partner(user)).H());
      multiply(rows_of(dPh, user), relay_.Ch(x, user.receiver).H(), rows_of(dTh, partner(user)), Into::kAdd);
    }
    multiply(K, relay_.second.E, dPh);
    multiply(Q, K, Ph.H());
    for (Index i = 0; i < Q.rows; ++i)
      for (Index k = 0; k <= i; ++k) Q(k, i) = (Q(i, k) = Q(i, k) + Q(k, i).conj()).conj();
    multiply(K, Q, relay_.second.Sh, Into::kSubtract);
    for (Index j = 0; j < shape_.nodes(); ++j)
      multiply(shape_.factor(out, j, kU), rows_of(K, shape_.users[j]), channels().downlink(shape_.users[j]).H());
  }

  const Shape& shape_;
  Relay<V> relay_;
  // A matrix is used again once it is no longer needed, so that an iteration stays in the cache.
  Matrix<V> RTh_, wide_, Y_, YR_, covariance_, Wh_, C_, Delta_, square_, strip_;
  std::vector<Complex<V>> column_;
  std::vector<V> amplified_;
};

}  // namespace torchrelay
