// A network's sizes and channels, and where each user's factors lie in `x`; see factored.py.
#pragma once

#include <algorithm>
#include <complex>
#include <numeric>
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
  Index relay;
  Index streams = 0, tx = 0, rx = 0;                              // Summed over the users.
  Index most_streams = 0, most_tx = 0, most_rx = 0, columns = 0;  // The padded sizes.

  Shape(const std::vector<Index>& tx_antennas, const std::vector<Index>& rx_antennas,
        const std::vector<Index>& stream_counts, bool is_two_way, Index relay_antennas)
      : two_way(is_two_way), relay(relay_antennas) {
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
    const auto first = [](Index width) {
      std::vector<Index> indices(width);
      std::iota(indices.begin(), indices.end(), Index{});
      return indices;
    };
    for (const User& user : users) {
      std::vector<Index> mix = first(user.streams);
      for (Index i = 0; two_way && i < user.streams; ++i) mix.push_back(most_streams + i);
      for (const auto& used : {first(user.tx), first(user.rx), mix})
        layout.add(user.streams, used, most_streams, columns);
    }
  }

  Index nodes() const { return static_cast<Index>(users.size()); }

  template <class V>
  View<V> factor(Complex<V>* x, Index user, Factor which) const {
    return layout.blocks[user * kFactors + which].of(x);
  }
};

// The channels of a `Problem`: H is (n, J, relay, most_tx) by sender, G is (n, J, most_rx, relay) by receiver.
template <class Real>
struct Problem {
  Shape shape;
  Index draws;
  const std::complex<Real>*H, *G;
};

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

}  // namespace torchrelay
