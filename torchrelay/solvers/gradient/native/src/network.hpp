// A problem's sizes, channels and objective, and where each user's factors lie in `x`; see factored.py.
#pragma once

#include <algorithm>
#include <complex>
#include <vector>

#include "variables.hpp"

namespace torchrelay {

// A sender, with the receiver that decodes it.
struct User {
  Index receiver;  // Two-way, it is also the partner, who sends the other way.
  Index streams, tx, rx;
  Index first_stream, first_tx, first_rx;  // Rows in the matrices that stack all users.
};

enum Factor { kB, kU, kMix, kFactors };

struct Shape {
  std::vector<User> users;
  Layout layout;
  bool two_way;
  Index inputs, relay;                // The rows of an uplink, and the columns of a downlink.
  Index streams = 0, tx = 0, rx = 0;  // Summed over the users.
  Index most_streams = 0, most_tx = 0, most_rx = 0, columns = 0;  // The padded sizes.

  Shape(const std::vector<Index>& tx_antennas, const std::vector<Index>& rx_antennas,
        const std::vector<Index>& stream_counts, bool is_two_way, Index relay_inputs, Index relay_antennas)
      : two_way(is_two_way), inputs(relay_inputs), relay(relay_antennas) {
    const Index count = static_cast<Index>(stream_counts.size());
    for (Index j = 0; j < count; ++j) {
      const Index receiver = two_way ? (j + count / 2) % count : j;
      const User user{receiver, stream_counts[j], tx_antennas[j], rx_antennas[receiver], streams, tx, rx};
      users.push_back(user);
      streams += user.streams, tx += user.tx, rx += user.rx;
      most_streams = std::max(most_streams, user.streams);
      most_tx = std::max(most_tx, user.tx), most_rx = std::max(most_rx, user.rx);
    }
    columns = std::max({most_tx, most_rx, most_streams * (1 + two_way)});
    for (const User& user : users) {
      const Indices mix = leading(Indices(1 + two_way, user.streams), most_streams);
      for (const Indices& used : {leading({user.tx}), leading({user.rx}), mix})
        layout.add(leading({user.streams}), used, most_streams, columns);
    }
  }

  Index nodes() const { return static_cast<Index>(users.size()); }

  template <class V>
  View<V> factor(Complex<V>* x, Index user, Factor which) const {
    return layout.blocks[user * kFactors + which].of(x);
  }
};

// The channels of a `Problem`: H is (n, J, inputs, most_tx) by sender, G is (n, J, most_rx, relay) by receiver.
template <class Real>
struct Problem {
  Shape shape;
  Index draws;
  const std::complex<Real>*H, *G;
  const Real* weights;  // (n, J), by receiver, as is `term_of`.
  Indices term_of;
  bool rates;  // Whether a term sums negative rates, and not MSEs.
  Real resolved;

  Index terms() const { return 1 + *std::max_element(term_of.begin(), term_of.end()); }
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

// The columns of a sender's antennas.
template <class V>
View<V> from(View<V> stacked, const User& sender) {
  return stacked.column_block(sender.first_tx, sender.tx);
}

// The twin of the built-in objectives of model/objectives.py, and of their `LogitLevels`. Users count by sender.
template <class V>
class Objective {
  using Real = Scalar<V>;

 public:
  explicit Objective(const Problem<Real>& problem)
      : problem_(problem), weights_(problem.shape.nodes()), unserved_(problem.terms()) {
    for (const User& user : problem.shape.users) term_of_.push_back(problem.term_of[user.receiver]);
  }

  void load(int lane, Index draw) {
    std::fill(unserved_.begin(), unserved_.end(), Real{});
    Real heaviest = 0;
    for (std::size_t j = 0; j < weights_.size(); ++j) {
      const User& user = problem_.shape.users[j];
      const Real weight = weights_[j][lane] = problem_.weights[draw * weights_.size() + user.receiver];
      unserved_[term_of_[j]] += weight * Real(user.streams), heaviest = std::max(heaviest, weight);
    }
    const Real ceiling = *std::max_element(unserved_.begin(), unserved_.end());
    floor_[lane] = problem_.rates ? heaviest : std::sqrt(std::sqrt(Limits<V>::min())) * ceiling;
    const Real headroom = problem_.resolved * Limits<V>::epsilon();
    top_[lane] = problem_.rates ? headroom * heaviest : (1 + headroom) * ceiling;
  }

  // From each user's MSE or negative rate.
  void terms(const V* costs, V* out) const {
    std::fill_n(out, unserved_.size(), V{});
    for (std::size_t j = 0; j < weights_.size(); ++j) out[term_of_[j]] += weights_[j] * costs[j];
    if (!problem_.rates || unserved_.size() == 1) return;
    V least = out[0];
    for (std::size_t t = 0; t < unserved_.size(); ++t) least = at_most(least, out[t]);
    for (std::size_t j = 0; j < weights_.size(); ++j) out[term_of_[j]] = weights_[j] > 0 ? out[term_of_[j]] : 2 * least;
  }

  // The weight of a user's cost in the sum of the terms times `shares`.
  V weight(Index user, const V* shares) const { return shares[term_of_[user]] * weights_[user]; }

  V level(V term, V& derivative) const {
    const Real slope = !problem_.rates;
    const V low = slope * term + floor_, high = top_ - term;
    derivative = slope / low + 1 / high;
    return log(low / high);
  }

 private:
  const Problem<Real>& problem_;
  Indices term_of_;
  std::vector<V> weights_;
  std::vector<Real> unserved_;
  V floor_{}, top_{};
};

// All users' H^H and G, stacked by sender.
template <class V>
struct Channels {
  Matrix<V> Hh, G;

  explicit Channels(const Shape& shape) : Hh(shape.tx, shape.inputs), G(shape.rx, shape.relay) {}

  View<V> uplink(const User& user) const { return Hh.row_block(user.first_tx, user.tx); }
  View<V> downlink(const User& user) const { return G.row_block(user.first_rx, user.rx); }

  // Only the first sender's uplink is needed if all have it in `common`.
  template <class Real>
  void load(int lane, const Problem<Real>& problem, Index draw, bool common = false) {
    const Shape& shape = problem.shape;
    for (Index j = 0; j < shape.nodes(); ++j) {
      const User& user = shape.users[j];
      const auto* H_j = problem.H + (draw * shape.nodes() + j) * shape.inputs * shape.most_tx;
      const auto* G_j = problem.G + (draw * shape.nodes() + user.receiver) * shape.most_rx * shape.relay;
      const View<V> up = uplink(user), down = downlink(user);
      if (!j || !common) up.each([&](Index t, Index r) { put(up(t, r), lane, std::conj(H_j[r * shape.most_tx + t])); });
      down.each([&](Index d, Index r) { put(down(d, r), lane, G_j[d * shape.relay + r]); });
    }
  }
};

}  // namespace torchrelay
