// From the factors to a design with its receivers and exact errors, always in double precision: the twin of
// `to_design` in solvers/factors.py and `receive` in model/signal.py.
#pragma once

#include <algorithm>
#include <complex>
#include <vector>

#include "factored_mse.hpp"

namespace torchrelay {

// The arrays of a `ScoredDesign`.
template <class Real>
struct Designs {
  std::complex<Real>*B, *F, *W;
  double* mse;
};

template <class Real>
class Designer {
  using V = Lanes<double>;

 public:
  Designer(const Problem<Real>& problem, const Real* x, const Designs<Real>& designs)
      : problem_(problem),
        shape_(problem.shape),
        in_(x),
        out_(designs),
        relay_(shape_),
        x_(shape_.layout.entries()),
        column_(shape_.most_rx),
        sent_(shape_.relay, shape_.streams + shape_.relay),
        Z_(shape_.most_rx, sent_.columns),
        inverse_(shape_.most_rx, shape_.most_rx),
        Wh_(shape_.streams, shape_.most_rx),
        error_(shape_.most_streams, sent_.columns),
        excess_(shape_.most_streams, shape_.most_rx),
        mse_(shape_.nodes()) {}

  void load(int lane, Index draw) {
    relay_.channels.load(lane, problem_, draw);
    shape_.layout.load(x_.data(), lane, in_, draw);
  }

  void compute() {
    relay_.form(x_.data());
    multiply(F(), relay_.Th.H(), relay_.first.Dh);
    multiply(sent_.column_block(0, shape_.streams), F(), relay_.first.Sh.H());
    const V power = inner(sent_, sent_);
    scale(sent_, sent_, power > 0 ? 1 / sqrt(power) : splat<V>(1));
    for (Index j = 0; j < shape_.nodes(); ++j) mse_[j] = receive(shape_.users[j]);
  }

  void store(int lane, Index draw) {
    const View<V> relay = F();
    std::complex<Real>* to = out_.F + draw * shape_.relay * shape_.relay;
    relay.each([&](Index i, Index k) { *to++ = get<Real>(relay(i, k), lane); });
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const Index sender = draw * shape_.nodes() + j, receiver = draw * shape_.nodes() + shape_.users[j].receiver;
      store_adjoint(shape_.factor(x_.data(), j, kB), lane, out_.B, sender, shape_.most_tx);
      store_adjoint(Wh(shape_.users[j]), lane, out_.W, receiver, shape_.most_rx);
      out_.mse[receiver] = mse_[j][lane];
    }
  }

 private:
  View<V> F() const { return sent_.column_block(shape_.streams, shape_.relay); }
  View<V> Wh(const User& user) const { return rows_of(Wh_, user).column_block(0, user.rx); }

  // Find the user's MMSE receiver and return its error.
  V receive(const User& user) {
    const View<V> Z = Z_.row_block(0, user.rx), inverse = inverse_.corner(user.rx, user.rx), W = Wh(user);
    const View<V> error = error_.row_block(0, user.streams), excess = excess_.corner(user.streams, user.rx);
    multiply(Z, relay_.channels.downlink(user), sent_);
    if (shape_.two_way) {
      const View<V> own = columns_of(Z, shape_.users[user.receiver]);
      own.each([&](Index i, Index k) { own(i, k) = {}; });
    }
    multiply(inverse, Z, Z.H(), Into::kReplace, Part::kLower);
    add_to_diagonal(inverse, splat<V>(1));
    invert(inverse, column_.data());
    multiply(W, columns_of(Z, user).H(), inverse);
    const auto find_error = [&] {
      multiply(error, W, Z);
      add_to_diagonal(columns_of(error, user), splat<V>(-1));
    };
    // At high SNR the inverse alone loses digits that torch's solve keeps. One Newton step wins them back.
    find_error();
    scale(excess, W, splat<V>(1));
    multiply(excess, error, Z.H(), Into::kAdd);
    multiply(W, excess, inverse, Into::kSubtract);
    find_error();
    return inner(error, error) + inner(W, W);
  }

  void store_adjoint(View<V> a, int lane, std::complex<Real>* all, Index place, Index antennas) const {
    std::complex<Real>* to = all + place * antennas * shape_.most_streams;
    std::fill_n(to, antennas * shape_.most_streams, Real{});
    a.each([&](Index i, Index k) { to[k * shape_.most_streams + i] = std::conj(get<Real>(a(i, k), lane)); });
  }

  const Problem<Real>& problem_;
  const Shape& shape_;
  const Real* in_;
  const Designs<Real> out_;
  Relay<V> relay_;
  std::vector<Complex<V>> x_, column_;
  Matrix<V> sent_;  // F [S, I]: the relay's output for each stream and for the noise at each of its antennas.
  Matrix<V> Z_, inverse_, Wh_, error_, excess_;
  std::vector<V> mse_;
};

}  // namespace torchrelay
