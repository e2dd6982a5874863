// Precoders that follow a surface, and the gradient through them: the twin of `steered` in steering.py, which has the
// formulas. The total channel `A` has a row for each receiver's antenna, and a column for each sender's.
#pragma once

#include <algorithm>
#include <vector>

#include "general_problem.hpp"

namespace torchrelay {

template <class Real, class V>
class Steering {
 public:
  explicit Steering(const GeneralProblem<Real>& problem)
      : problem_(problem),
        shape_(problem.shape),
        L_(shape_.streams, shape_.tx),
        dL_(shape_.streams, shape_.tx),
        Bh_(shape_.streams, shape_.most_tx),
        Xh_(shape_.most_streams, shape_.most_tx),
        leaked_(shape_.most_streams, shape_.streams),
        weighted_(shape_.most_streams, shape_.streams),
        column_(shape_.streams),
        gains_(shape_.nodes()),
        powers_(shape_.nodes()) {
    for (const User& user : shape_.users) {
      const Index side = std::min(user.tx, shape_.streams);
      inverses_.emplace_back(side, side);
    }
  }

  View<V> Bh(Index j) const { return rows_of<V>(Bh_, shape_.users[j]).column_block(0, shape_.users[j].tx); }

  void form(Complex<V>* x, View<V> A) {
    for (const User& user : shape_.users) {
      multiply(rows_of<V>(L_, user), problem_.Uh(x, user), A.row_block(user.first_rx, user.rx));
      clear(from(rows_of<V>(L_, user), user));
    }
    const V least = splat<V>(std::sqrt(Limits<V>::min()));
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const View<V> L = from(L_, shape_.users[j]), inverse = inverses_[j], Vh = problem_.Bh(x, j), Yh = Bh(j);
      if (L.rows > L.columns) multiply(inverse, L.H(), L, Into::kReplace, Triangle::kLower);
      if (L.rows <= L.columns) multiply(inverse, L, L.H(), Into::kReplace, Triangle::kLower);
      add_to_diagonal(inverse, splat<V>(1));
      invert(inverse, column_.data());
      damp(j, Yh, Vh);
      powers_[j] = inner(Vh, Vh) + least * sqrt(least);
      gains_[j] = sqrt(powers_[j] / (inner(Yh, Yh) + least));
      scale(Yh, Yh, gains_[j]);
    }
  }

  // `out` holds the gradient in `B`, and gets those in `V` and `U`. That in `A` is added to `dA`.
  void gradient(Complex<V>* x, View<V> A, View<V> dA, Complex<V>* out) {
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const User& user = shape_.users[j];
      const View<V> L = from(L_, user), dL = from(dL_, user), d = problem_.Bh(out, j);
      const View<V> Xh = Xh_.corner(user.streams, user.tx), leaked = leaked_.row_block(0, user.streams);
      const V price = inner(d, Bh(j)) / powers_[j];
      // The gain is left out of `Xh`, since `B` has it where the formula has `Y`.
      add(d, Bh(j), -price);
      damp(j, Xh, d);
      scale(d, Xh, gains_[j]), add(d, problem_.Bh(x, j), price);
      clear(dL);
      multiply(leaked, Xh, L.H()), multiply(dL, leaked.H(), Bh(j), Into::kSubtract);
      multiply(leaked, Bh(j), L.H()), multiply(dL, leaked.H(), Xh, Into::kSubtract);
    }
    clear(problem_.Uh(out));
    for (const User& user : shape_.users) {
      multiply(problem_.Uh(out, user), rows_of<V>(dL_, user), A.row_block(user.first_rx, user.rx).H());
      multiply(dA.row_block(user.first_rx, user.rx), problem_.Uh(x, user).H(), rows_of<V>(dL_, user), Into::kAdd);
    }
  }

 private:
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
  Matrix<V> L_, dL_, Bh_, Xh_, leaked_, weighted_;
  std::vector<Matrix<V>> inverses_;
  std::vector<Complex<V>> column_;
  std::vector<V> gains_, powers_;
};

}  // namespace torchrelay
