// One user's MMSE receiver and its errors: the twin of `Reception` in model/signal.py.
#pragma once

#include <algorithm>
#include <complex>
#include <vector>

#include "network.hpp"

namespace torchrelay {

template <class V>
class Receiver {
 public:
  Matrix<V> Z;           // All streams first, then the noises that the relay forwards.
  std::vector<V> noise;  // The receiver's own, for each row.
  Matrix<V> Wh, Delta;   // Delta = W^H Z - target.

  Receiver(const User& user, Index rows, Index columns)
      : Z(rows, columns),
        noise(rows, splat<V>(1)),
        Wh(user.streams, rows),
        Delta(user.streams, columns),
        user_(user),
        inverse_(rows, rows),
        excess_(user.streams, rows),
        column_(rows) {}

  // Find `Wh` and `Delta` from `Z`. At high SNR the inverse alone loses digits that torch's solve keeps, and to
  // `refine` wins them back with one Newton step.
  void solve(bool refine) {
    multiply(inverse_, Z, Z.H(), Into::kReplace, Triangle::kLower);
    for (Index i = 0; i < Z.rows; ++i) inverse_(i, i).re += noise[i];
    invert<V>(inverse_, column_.data());
    multiply(Wh, columns_of<V>(Z, user_).H(), inverse_);
    find_errors();
    if (!refine) return;
    multiply(excess_, Delta, Z.H(), Into::kAdd);
    multiply(Wh, excess_, inverse_, Into::kSubtract);
    find_errors();
  }

  V mse() const { return inner<V>(Delta, Delta) + inner<V>(excess_, Wh); }

  // Write the lower triangle of the error covariance.
  void covariance(View<V> E) const {
    multiply(E, Delta, Delta.H(), Into::kReplace, Triangle::kLower);
    multiply(E, excess_, Wh.H(), Into::kAdd, Triangle::kLower);
  }

 private:
  void find_errors() {
    multiply(Delta, Wh, Z);
    add_to_diagonal(columns_of<V>(Delta, user_), splat<V>(-1));
    Wh.each([&](Index i, Index k) { excess_(i, k) = Wh(i, k) * noise[k]; });
  }

  const User user_;
  Matrix<V> inverse_, excess_;
  std::vector<Complex<V>> column_;
};

// The arrays of a `ScoredDesign`.
template <class Real>
struct Designs {
  std::complex<Real>*B, *F, *W;
  double* mse;

  // Store the precoder of sender `j`, and the receiver that decodes it, which has `slots` sets of rows.
  template <class V>
  void store_user(const Shape& shape, Index slots, int lane, Index draw, Index j, View<V> Bh, const Receiver<V>& own,
                  V error) const {
    const User& user = shape.users[j];
    const Index receiver = draw * shape.nodes() + user.receiver;
    const auto store = [&](View<V> a, std::complex<Real>* all, Index place, Index antennas) {
      std::complex<Real>* to = all + place * antennas * shape.most_streams;
      std::fill_n(to, antennas * shape.most_streams, Real{});
      a.each([&](Index i, Index k) { to[k * shape.most_streams + i] = std::conj(get<Real>(a(i, k), lane)); });
    };
    store(Bh, B, draw * shape.nodes() + j, shape.most_tx);
    for (Index slot = 0; slot < slots; ++slot)
      store(own.Wh.column_block(slot * user.rx, user.rx), W, receiver * slots + slot, shape.most_rx);
    mse[receiver] = error[lane];
  }
};

}  // namespace torchrelay
