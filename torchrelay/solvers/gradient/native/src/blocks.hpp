// What each amplifying block sends, and the gradient through it: the twin of `relayed` in general_errors.py, which
// has the formulas. Every matrix is held as its conjugate transpose, so that a column belongs to an antenna.
#pragma once

#include <algorithm>
#include <vector>

#include "network.hpp"

namespace torchrelay {

// The blocks of `F S` and of `F`, side by side, or gradients in them.
template <class V>
struct Sent {
  Matrix<V> signals, F;
};

template <class V>
class Blocks {
 public:
  struct Block {
    Index first, size, first_input, inputs;

    View<V> of(View<V> a) const { return a.column_block(first, size); }
    View<V> F(const Sent<V>& sent) const { return of(sent.F).row_block(0, inputs); }
    View<V> inputs_of(View<V> a) const { return a.column_block(first_input, inputs); }
  };

  std::vector<Block> all;
  Sent<V> sent;

  Blocks(const Shape& shape, const Indices& sizes)
      : sent(new_sent(shape, sizes)),
        inputs_(shape.inputs / sizes.size()),
        diagonal_(*std::max_element(sizes.begin(), sizes.end()) == 1),
        wide_(inputs_ < shape.streams),
        side_(std::min(inputs_, shape.streams)),
        P_(shape.streams, shape.inputs),
        inverses_(side_, side_ * sizes.size()),
        square_(side_, side_),
        dP_(shape.streams, inputs_),
        K_(shape.streams, inputs_),
        column_(side_),
        gains_(shape.relay),
        energies_(shape.relay) {
    Index first = 0;
    for (Index size : sizes) all.push_back({first, size, Index(all.size()) * inputs_, inputs_}), first += size;
  }

  static Sent<V> new_sent(const Shape& shape, const Indices& sizes) {
    return {{shape.streams, shape.relay}, {shape.inputs / Index(sizes.size()), shape.relay}};
  }

  // Whether each block is one antenna, for which `F` has one row and products go entry by entry.
  bool diagonal() const { return diagonal_; }

  void form(View<V> Sh, View<V> Th, V noise, V rho) {
    if (diagonal_) {
      for (Index i = 0; i < Th.columns; ++i) {
        const Complex<V> F = sent.F(0, i) = Th(0, i);
        for (Index k = 0; k < Sh.rows; ++k) sent.signals(k, i) = Sh(k, i) * F;
      }
    } else {
      for (const Block& block : all) {
        filter(block, Sh, Th, rho);
        multiply(block.of(sent.signals), block.inputs_of(Sh), block.F(sent));
      }
    }
    const V least = splat<V>(std::sqrt(Limits<V>::min()));
    for (Index i = 0; i < Th.columns; ++i) {
      const View<V> t = Th.column_block(i, 1), signals = sent.signals.column_block(i, 1), F = sent.F.column_block(i, 1);
      energies_[i] = inner(t, t) + least * sqrt(least);
      gains_[i] = sqrt(energies_[i] / (inner(signals, signals) + noise * inner(F, F) + least));
      scale(signals, signals, gains_[i]), scale(F, F, gains_[i]);
    }
  }

  // Write the gradients in `Sh` and `Th`, and return that in the noise. It uses up `d` and `sent`.
  V gradient(View<V> Sh, View<V> Th, V noise, Sent<V>& d, View<V> dSh, View<V> dTh) {
    V dnoise{};
    for (Index i = 0; i < Th.columns; ++i) {
      const View<V> signals = sent.signals.column_block(i, 1), F = sent.F.column_block(i, 1);
      const View<V> dsignals = d.signals.column_block(i, 1), dF = d.F.column_block(i, 1);
      const V price = (inner(dsignals, signals) + inner(dF, F)) / energies_[i], gain = gains_[i];
      dnoise -= price * inner(F, F) / 2;
      add(dsignals, signals, -price), scale(dsignals, dsignals, gain);
      add(dF, F, -price * noise), scale(dF, dF, gain);
      scale(F, F, 1 / gain), scale(dTh.column_block(i, 1), Th.column_block(i, 1), price);
    }
    for (Index i = 0; diagonal_ && i < Th.columns; ++i) {
      const Complex<V> F = sent.F(0, i);
      Complex<V> dF = d.F(0, i);
      for (Index k = 0; k < Sh.rows; ++k)
        dF = dF + Sh(k, i).conj() * d.signals(k, i), dSh(k, i) = d.signals(k, i) * F.conj();
      dTh(0, i) = dTh(0, i) + dF;
    }
    if (diagonal_) return dnoise;
    for (const Block& block : all) {
      multiply(block.F(d), block.inputs_of(Sh).H(), block.of(d.signals), Into::kAdd);
      multiply(block.inputs_of(dSh), block.of(d.signals), block.F(sent).H());
      filter_back(block, Sh, Th, block.F(d), dSh, dTh);
    }
    return dnoise;
  }

 private:
  View<V> inverse_of(const Block& block) const {
    return inverses_.column_block(block.first_input / inputs_ * side_, side_);
  }

  void filter(const Block& block, View<V> Sh, View<V> Th, V rho) {
    const View<V> S = block.inputs_of(Sh), P = block.inputs_of(P_), inverse = inverse_of(block);
    if (wide_) multiply(inverse, S.H(), S, Into::kReplace, Triangle::kLower);
    if (!wide_) multiply(inverse, S, S.H(), Into::kReplace, Triangle::kLower);
    add_to_diagonal(inverse, rho);
    invert(inverse, column_.data());
    wide_ ? multiply(P, S, inverse) : multiply(P, inverse, S);
    multiply(block.F(sent), P.H(), block.of(Th));
  }

  void filter_back(const Block& block, View<V> Sh, View<V> Th, View<V> dF, View<V> dSh, View<V> dTh) {
    const View<V> S = block.inputs_of(Sh), P = block.inputs_of(P_), dS = block.inputs_of(dSh), Q = square_;
    multiply(block.of(dTh), P, dF, Into::kAdd);
    multiply(dP_, block.of(Th), dF.H());
    wide_ ? multiply(K_, dP_, inverse_of(block)) : multiply(K_, inverse_of(block), dP_);
    wide_ ? multiply(Q, K_.H(), P) : multiply(Q, K_, P.H());
    for (Index i = 0; i < Q.rows; ++i)
      for (Index k = 0; k <= i; ++k) Q(k, i) = (Q(i, k) = Q(i, k) + Q(k, i).conj()).conj();
    add<V>(dS, K_, splat<V>(1));
    wide_ ? multiply(dS, S, Q, Into::kSubtract) : multiply(dS, Q, S, Into::kSubtract);
  }

  const Index inputs_;
  const bool diagonal_, wide_;
  const Index side_;
  Matrix<V> P_, inverses_, square_, dP_, K_;
  std::vector<Complex<V>> column_;
  std::vector<V> gains_, energies_;
};

}  // namespace torchrelay
