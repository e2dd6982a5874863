// Between factors and designs, always in double precision: the twins of `to_design` and `naive_factors` in
// solvers/factors.py, with the receivers and exact errors.
#pragma once

#include <algorithm>
#include <complex>
#include <vector>

#include "factored_mse.hpp"
#include "receiver.hpp"

namespace torchrelay {

template <class V>
std::vector<Receiver<V>> receivers_of(const Shape& shape) {
  std::vector<Receiver<V>> found;
  for (const User& user : shape.users) found.emplace_back(user, user.rx, shape.streams + shape.relay);
  return found;
}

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
        sent_(shape_.relay, shape_.streams + shape_.relay),
        receivers_(receivers_of<V>(shape_)),
        mse_(shape_.nodes()) {}

  void load(int lane, Index draw) {
    relay_.channels.load(lane, problem_, draw);
    shape_.layout.load(x_.data(), lane, in_, draw);
  }

  void compute() {
    relay_.form(x_.data());
    multiply(F(), relay_.Th.H(), relay_.first.Dh);
    multiply(sent_.column_block(0, shape_.streams), F(), relay_.first.Sh.H());
    normalize<V>(sent_);
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const User& user = shape_.users[j];
      multiply(receivers_[j].Z, relay_.channels.downlink(user), sent_);
      if (shape_.two_way) clear(columns_of<V>(receivers_[j].Z, shape_.users[user.receiver]));
      receivers_[j].solve(true);
      mse_[j] = receivers_[j].mse();
    }
  }

  void store(int lane, Index draw) {
    const View<V> relay = F();
    std::complex<Real>* to = out_.F + draw * shape_.relay * shape_.relay;
    relay.each([&](Index i, Index k) { *to++ = get<Real>(relay(i, k), lane); });
    for (Index j = 0; j < shape_.nodes(); ++j)
      out_.store_user(shape_, 1, lane, draw, j, shape_.factor(x_.data(), j, kB), receivers_[j], mse_[j]);
  }

 private:
  View<V> F() const { return sent_.column_block(shape_.streams, shape_.relay); }

  const Problem<Real>& problem_;
  const Shape& shape_;
  const Real* in_;
  const Designs<Real> out_;
  Relay<V> relay_;
  std::vector<Complex<V>> x_;
  Matrix<V> sent_;  // F [S, I]: the relay's output for each stream and for the noise at each of its antennas.
  std::vector<Receiver<V>> receivers_;
  std::vector<V> mse_;
};

// The naive design's objective, and the factors of the best relay matrix for its receivers.
template <class Real>
class NaiveStarter {
  using V = Lanes<double>;

 public:
  NaiveStarter(const Problem<Real>& problem, Real* x, Real* values)
      : problem_(problem),
        shape_(problem.shape),
        out_(x),
        values_(values),
        channels_(shape_),
        x_(shape_.layout.entries()),
        Sh_(shape_.streams, shape_.relay),
        own_(shape_.most_rx, shape_.most_streams),
        receivers_(receivers_of<V>(shape_)),
        weights_(shape_.nodes()),
        terms_(problem.terms()) {}

  void load(int lane, Index draw) {
    channels_.load(lane, problem_, draw);
    for (Index j = 0; j < shape_.nodes(); ++j)
      weights_[j][lane] = problem_.weights[draw * shape_.nodes() + shape_.users[j].receiver];
  }

  void compute() {
    for (const User& user : shape_.users)
      scale(rows_of<V>(Sh_, user), channels_.uplink(user), splat<V>(1 / std::sqrt(user.streams)));
    const V gain = 1 / sqrt(inner<V>(Sh_, Sh_) + double(shape_.relay));
    V total{}, size{};
    for (const V& weight : weights_) total += weight;
    std::fill(terms_.begin(), terms_.end(), V{});
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const User &user = shape_.users[j], &partner = shape_.users[user.receiver];
      Receiver<V>& receiver = receivers_[j];
      const View<V> paths = receiver.Z.column_block(shape_.streams, shape_.relay),
                    own = own_.corner(user.rx, user.streams);
      scale(paths, channels_.downlink(user), gain);
      multiply(receiver.Z.column_block(0, shape_.streams), paths, Sh_.H());
      if (shape_.two_way) copy(own, columns_of<V>(receiver.Z, partner)), clear(columns_of<V>(receiver.Z, partner));
      receiver.solve(false);
      terms_[problem_.term_of[user.receiver]] += weights_[j] * receiver.mse();

      const V root = sqrt(weights_[j] / total);
      const View<V> Uh = factor(j, kU), Ch = factor(user.receiver, kMix).column_block(user.streams, user.streams);
      scale<V>(Uh, receiver.Wh, root);
      size += inner(Uh, Uh);
      if (shape_.two_way) multiply(Ch, own.H(), Uh.H());
      for (Index i = 0; i < user.streams; ++i) {
        factor(j, kB)(i, i).re = weights_[j] > 0 ? splat<V>(1 / std::sqrt(user.streams)) : V{};
        factor(j, kMix)(i, i).re = root;
      }
    }
    for (Index j = 0; j < shape_.nodes(); ++j) scale(factor(j, kU), factor(j, kU), size > 0 ? 1 / sqrt(size) : V{});
    for (const V& term : terms_) terms_[0] = at_least(terms_[0], term);
  }

  void store(int lane, Index draw) const {
    shape_.layout.store(x_.data(), lane, out_, draw);
    values_[draw] = Real(terms_[0][lane]);
  }

 private:
  View<V> factor(Index j, Factor which) { return shape_.factor(x_.data(), j, which); }

  const Problem<Real>& problem_;
  const Shape& shape_;
  Real *out_, *values_;
  Channels<V> channels_;
  std::vector<Complex<V>> x_;
  Matrix<V> Sh_, own_;
  std::vector<Receiver<V>> receivers_;
  std::vector<V> weights_, terms_;
};

}  // namespace torchrelay
