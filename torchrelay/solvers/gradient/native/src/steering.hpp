// Precoders that follow a surface, and the gradient through them: the twin of `steered` in steering.py, which has the
// formulas. The total channel `A` has a row for each receiver's antenna, and a column for each sender's.
#pragma once

#include <algorithm>
#include <vector>

#include "general_problem.hpp"

namespace torchrelay {

// Scales a matrix to the energy of another: the twin of `_with_powers_of`.
template <class V>
struct Rescaling {
  V power{}, gain{}, price{};

  void form(View<V> out, View<V> a, View<V> like) {
    const V least = splat<V>(std::sqrt(Limits<V>::min()));
    power = inner(like, like) + least * sqrt(least);
    gain = sqrt(power / (inner(a, a) + least));
    scale(out, a, gain);
  }

  // Turn the gradient in `out` into that in `a`, but for the `gain`. That in `like` is `price` times `like`.
  void back(View<V> d, View<V> out) { add(d, out, -(price = inner(d, out) / power)); }
};

template <class Real, class V>
class Steering {
 public:
  explicit Steering(const GeneralProblem<Real>& problem)
      : problem_(problem),
        shape_(problem.shape),
        L_(shape_.streams, shape_.tx),
        dL_(shape_.streams, shape_.tx),
        scaled_(problem.precoders.back().first + problem.precoders.back().size()),
        limited_(scaled_),
        Xh_(shape_.most_streams, shape_.most_tx),
        leaked_(shape_.most_streams, shape_.streams),
        weighted_(shape_.most_streams, shape_.streams),
        column_(shape_.streams),
        senders_(shape_.nodes()) {
    for (Index b = 0; problem.antenna_limits && b < Index(problem.parts[0].blocks.size()); ++b)
      for (Index t = 0; t < problem.variables.blocks[b].columns; ++t)
        antennas_.push_back({problem.variables.blocks[b], t, {}});
    for (const User& user : shape_.users) {
      const Index side = std::min(user.tx, shape_.streams);
      inverses_.emplace_back(side, side);
    }
  }

  View<V> Bh(Index j) { return problem_.Bh((antennas_.empty() ? scaled_ : limited_).data(), j); }

  void form(Complex<V>* x, View<V> A) {
    for (const User& user : shape_.users) {
      multiply(rows_of<V>(L_, user), problem_.Uh(x, user), A.row_block(user.first_rx, user.rx));
      clear(from(rows_of<V>(L_, user), user));
    }
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const View<V> L = from(L_, shape_.users[j]), inverse = inverses_[j], Vh = problem_.Bh(x, j), Yh = scaled(j);
      if (L.rows > L.columns) multiply(inverse, L.H(), L, Into::kReplace, Triangle::kLower);
      if (L.rows <= L.columns) multiply(inverse, L, L.H(), Into::kReplace, Triangle::kLower);
      add_to_diagonal(inverse, splat<V>(1));
      invert(inverse, column_.data());
      damp(j, Yh, Vh);
      senders_[j].form(Yh, Yh, Vh);
    }
    for (Antenna& each : antennas_) each.rescaling.form(each.of(limited_.data()), each.of(scaled_.data()), each.of(x));
  }

  // `out` holds the gradient in `B`, and gets those in `V` and `U`. That in `A` is added to `dA`.
  void gradient(Complex<V>* x, View<V> A, View<V> dA, Complex<V>* out) {
    for (Antenna& each : antennas_) {
      each.rescaling.back(each.of(out), each.of(limited_.data()));
      scale(each.of(out), each.of(out), each.rescaling.gain);
    }
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const User& user = shape_.users[j];
      const View<V> L = from(L_, user), dL = from(dL_, user), d = problem_.Bh(out, j);
      const View<V> Xh = Xh_.corner(user.streams, user.tx), leaked = leaked_.row_block(0, user.streams);
      // The gain is left out of `Xh`, since `scaled` has it where the formula has `Y`.
      senders_[j].back(d, scaled(j));
      damp(j, Xh, d);
      scale(d, Xh, senders_[j].gain), add(d, problem_.Bh(x, j), senders_[j].price);
      clear(dL);
      multiply(leaked, Xh, L.H()), multiply(dL, leaked.H(), scaled(j), Into::kSubtract);
      multiply(leaked, scaled(j), L.H()), multiply(dL, leaked.H(), Xh, Into::kSubtract);
    }
    for (Antenna& each : antennas_) add(each.of(out), each.of(x), each.rescaling.price);
    clear(problem_.Uh(out));
    for (const User& user : shape_.users) {
      multiply(problem_.Uh(out, user), rows_of<V>(dL_, user), A.row_block(user.first_rx, user.rx).H());
      multiply(dA.row_block(user.first_rx, user.rx), problem_.Uh(x, user).H(), rows_of<V>(dL_, user), Into::kAdd);
    }
  }

 private:
  // A column of a transmitter's block of `x`.
  struct Antenna {
    Block block;
    Index column;
    Rescaling<V> rescaling;

    View<V> of(Complex<V>* x) const { return block.of(x).column_block(column, 1); }
  };

  View<V> scaled(Index j) { return problem_.Bh(scaled_.data(), j); }

  // out = a (I + L_j^H L_j)^-1.
  void damp(Index j, View<V> out, View<V> a) {
    const View<V> L = from(L_, shape_.users[j]);
    if (L.rows > L.columns) return multiply(out, a, inverses_[j]);
    const View<V> leaked = leaked_.row_block(0, a.rows), weighted = weighted_.row_block(0, a.rows);
    multiply(leaked, a, L.H());
    multiply(weighted, leaked, inverses_[j]);
    copy(out, a), multiply(out, weighted, L, Into::kSubtract);
  }

  const GeneralProblem<Real>& problem_;
  const Shape& shape_;
  Matrix<V> L_, dL_;
  std::vector<Complex<V>> scaled_, limited_;  // `Y` at each sender's power, and then each antenna's, laid out as `x`.
  Matrix<V> Xh_, leaked_, weighted_;
  std::vector<Matrix<V>> inverses_;
  std::vector<Complex<V>> column_;
  std::vector<Rescaling<V>> senders_;
  std::vector<Antenna> antennas_;
};

}  // namespace torchrelay
