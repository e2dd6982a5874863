// What the general formulation reads of a problem, and where its matrices lie in `x`.
#pragma once

#include <algorithm>
#include <complex>
#include <vector>

#include "network.hpp"

namespace torchrelay {

// What a `Problem` has beyond the paper's model. Its uplinks have the same number of rows for each block.
template <class Real>
struct GeneralProblem : Problem<Real> {
  Indices blocks{};
  bool full_duplex = false, passive = false, steered = false, antenna_limits = false;
  const std::complex<Real>* direct = nullptr;                     // (n, J, J, most_rx, most_tx)
  const Real *uplink_error = nullptr, *downlink_error = nullptr;  // (n, J)
  Real discount = 0;                                              // That of `DiscountedError`, or 0 for the plain MSE.
  Layout variables{};
  std::vector<Block> precoders{};
  std::vector<Part<Real>> parts{};

  const Layout& layout() const { return variables; }
  Index block_size() const { return *std::max_element(blocks.begin(), blocks.end()); }
  Index slots() const { return direct && !full_duplex ? 2 : 1; }

  // The matrices in `x`, each as its conjugate transpose. Where it is `steered`, `V` stands in for `B`.
  template <class V>
  View<V> Bh(Complex<V>* x, Index j) const {
    return precoders[j].of(x);
  }
  template <class V>
  View<V> Th(Complex<V>* x) const {
    return variables.blocks[parts[1].blocks[0]].of(x);
  }
  template <class V>
  View<V> Uh(Complex<V>* x) const {
    return variables.blocks.back().of(x);
  }

  template <class V>
  View<V> Uh(Complex<V>* x, const User& user) const {
    return rows_of(Uh(x), user).column_block(0, user.rx);
  }

  // `directh` has a row for each sender's antenna, and a column for each receiver's.
  template <class V>
  void load_direct(View<V> directh, int lane, Index draw) const {
    const Shape& sizes = this->shape;
    const std::complex<Real>* link = direct + draw * sizes.nodes() * sizes.nodes() * sizes.most_rx * sizes.most_tx;
    for (const User& receiver : sizes.users)
      for (const User& sender : sizes.users) {
        const View<V> to = directh.row_block(sender.first_tx, sender.tx).column_block(receiver.first_rx, receiver.rx);
        to.each([&](Index t, Index d) { put(to(t, d), lane, std::conj(link[d * sizes.most_tx + t])); });
        link += sizes.most_rx * sizes.most_tx;
      }
  }

  // Set `precoders`, `variables`, and `parts` but for their limits.
  void lay_out(bool base_station) {
    const Shape& sizes = this->shape;
    Indices streams;
    Index first = 0;
    for (const User& user : sizes.users) {
      streams.push_back(user.streams);
      precoders.push_back({first, user.streams, user.tx, 0}), first += user.streams * user.tx;
    }
    const Indices all = leading(streams, sizes.most_streams);
    const Index height = sizes.nodes() * sizes.most_streams, size = block_size(), width = size * blocks.size();
    if (base_station) variables.add(all, leading({sizes.most_tx}), height, sizes.most_tx);
    for (const User& user : sizes.users)
      if (!base_station) variables.add(leading({user.streams}), leading({user.tx}), sizes.most_streams, sizes.most_tx);
    const Index senders = variables.blocks.size();
    const bool square = passive || size == 1;
    variables.add(square ? leading({size}) : all, leading(blocks, size), square ? size : height, width);
    parts = {{leading({senders}), sizes.most_tx, {}}, {{senders}, width, {}}};
    if (steered) variables.add(all, leading({sizes.most_rx}), height, sizes.most_rx);
  }
};

}  // namespace torchrelay
