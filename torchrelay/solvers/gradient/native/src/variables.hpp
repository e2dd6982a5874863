// The variables `x` of a search, and their feasible set: the twin of optim/feasible.py.
#pragma once

#include <algorithm>
#include <complex>
#include <vector>

#include "matrix.hpp"

namespace torchrelay {

template <class V, class Real>
void put(Complex<V>& entry, int lane, std::complex<Real> value) {
  entry.re[lane] = value.real(), entry.im[lane] = value.imag();
}

template <class Real, class V>
std::complex<Real> get(const Complex<V>& entry, int lane) {
  return {static_cast<Real>(entry.re[lane]), static_cast<Real>(entry.im[lane])};
}

struct Block {
  Index first, rows, columns, first_row;
  Index size() const { return rows * columns; }

  template <class V>
  View<V> of(Complex<V>* x) const {
    return {x + first, rows, columns, columns};
  }
};

// The kernel's `x` is its blocks one after the other, without the padding that torch's has.
struct Layout {
  std::vector<Block> blocks;
  std::vector<Index> places, row_places;  // In torch's `x` for each entry's real part, and among its rows for each row.
  Index padded_reals = 0, padded_rows = 0;

  Index entries() const { return static_cast<Index>(places.size()); }
  Index rows() const { return static_cast<Index>(row_places.size()); }

  // Append a block. In torch it has `height` rows and `width` columns, of which it uses the first rows and `columns`.
  void add(Index used_rows, const std::vector<Index>& columns, Index height, Index width) {
    blocks.push_back({entries(), used_rows, static_cast<Index>(columns.size()), rows()});
    for (Index row = 0; row < used_rows; ++row) {
      row_places.push_back(padded_rows + row);
      for (Index column : columns) places.push_back(padded_reals + 2 * (row * width + column));
    }
    padded_reals += 2 * height * width, padded_rows += height;
  }

  template <class V, class Real>
  void load(Complex<V>* x, int lane, const Real* all, Index draw) const {
    const Real* from = all + draw * padded_reals;
    for (Index place : places) put(*x++, lane, std::complex<Real>(from[place], from[place + 1]));
  }

  template <class V, class Real>
  void store(const Complex<V>* x, int lane, Real* all, Index draw) const {
    Real* to = all + draw * padded_reals;
    std::fill_n(to, padded_reals, Real{});
    for (Index place : places) to[place] = x->re[lane], to[place + 1] = x->im[lane], ++x;
  }

  // Call `function(row, first entry, end of its entries)` for each row of each block.
  template <class Function>
  void each_row(Function function) const {
    for (const Block& block : blocks)
      for (Index row = 0, first = block.first; row < block.rows; ++row, first += block.columns)
        function(block.first_row + row, first, first + block.columns);
  }
};

// The feasible set in which some blocks have a length of at most 1, and the others are free.
template <class V>
class UnitBalls {
 public:
  explicit UnitBalls(const std::vector<Block>& limited) {
    for (const Block& block : limited) balls_.push_back({{block.first, 1, block.size(), 0}});
  }

  void reset(int lane) {
    for (Ball& ball : balls_) ball.active[lane] = 0;
  }

  // Scale `x` onto the active limits and onto any that it is past.
  void project(Complex<V>* x) {
    for (Ball& ball : balls_) {
      const View<V> entries = ball.block.of(x);
      const V energy = inner(entries, entries);
      ball.on_limit = ball.active | (energy > 1 - 16 * Limits<V>::epsilon());
      scale(entries, entries, ball.on_limit ? 1 / sqrt(energy) : splat<V>(1));
    }
  }

  // Take out of `gradient` what leads past a limit that the projected `x` is on. Where `x` is `accepted`, those limits
  // become the active ones.
  void tangent(Complex<V>* x, Complex<V>* gradient, Mask<V> accepted) {
    for (Ball& ball : balls_) {
      const Block& block = ball.block;
      const V outward = inner(block.of(x), block.of(gradient));
      const Mask<V> active = ball.on_limit & (outward < 0);
      for (Index i = block.first; i < block.first + block.size(); ++i)
        gradient[i] = gradient[i] - x[i] * (active ? outward : V{});
      ball.active = accepted ? active : ball.active;
    }
  }

 private:
  struct Ball {
    Block block;
    Mask<V> active{}, on_limit{};
  };
  std::vector<Ball> balls_;
};

}  // namespace torchrelay
