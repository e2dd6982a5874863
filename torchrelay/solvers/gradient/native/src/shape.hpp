// The sizes of a network, and where each user's part lies in the kernel's unpadded matrices and in torch's padded ones.
#pragma once

#include <algorithm>
#include <vector>

#include "matrix.hpp"

namespace torchrelay {

// A sender, with the receiver that decodes it.
struct User {
  Index receiver;  // Two-way, it is also the partner, who sends the other way.
  Index streams, tx, rx;
  Index first_stream, first_tx, first_rx;  // Rows in the matrices that stack all users.
};

// One factor of one user in `x`; see packing.py. Its rows are streams.
struct Block {
  Index first, rows, columns, first_row;
  Index size() const { return rows * columns; }
};
enum Factor { kB, kU, kMix, kFactors };

struct Shape {
  std::vector<User> users;
  std::vector<Block> blocks;
  bool two_way;
  Index relay;
  Index streams = 0, tx = 0, rx = 0, entries = 0, rows = 0;       // Summed over users or blocks.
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
      for (Index width : {user.tx, user.rx, user.streams * (1 + two_way)}) {
        blocks.push_back({entries, user.streams, width, rows});
        entries += user.streams * width, rows += user.streams;
      }
    }
    columns = std::max({most_tx, most_rx, most_streams * (1 + two_way)});
  }

  Index nodes() const { return static_cast<Index>(users.size()); }
  Index padded_rows() const { return nodes() * kFactors * most_streams; }
  Index padded_reals() const { return padded_rows() * columns * 2; }

  template <class V>
  View<V> factor(Complex<V>* x, Index user, Factor which) const {
    const Block& block = blocks[user * kFactors + which];
    return {x + block.first, block.rows, block.columns, block.columns};
  }

  // For each entry of the kernel's `x`, the place of its real part in torch's.
  std::vector<Index> padded_places() const {
    std::vector<Index> places;
    for (Index b = 0; b < nodes() * kFactors; ++b)
      for (Index row = 0; row < blocks[b].rows; ++row)
        for (Index column = 0; column < blocks[b].columns; ++column) {
          const bool in_C = b % kFactors == kMix && column >= blocks[b].rows;
          places.push_back(2 * ((b * most_streams + row) * columns + column + in_C * (most_streams - blocks[b].rows)));
        }
    return places;
  }
};

}  // namespace torchrelay
