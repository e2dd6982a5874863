// Small complex matrices with one draw in each lane, and the few operations that the solver needs of them.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#include "lanes.hpp"

namespace torchrelay {

using Index = std::ptrdiff_t;

template <class V>
struct Complex {
  V re{}, im{};

  Complex() = default;
  Complex(V real, V imaginary) : re(real), im(imaginary) {}
  // GCC makes the default copies in pieces of 16 bytes, and a wider load that follows must wait for them.
  Complex(const Complex& other) : re(other.re), im(other.im) {}
  Complex& operator=(const Complex& other) { return re = other.re, im = other.im, *this; }

  Complex conj() const { return {re, -im}; }
  Complex operator+(const Complex& other) const { return {re + other.re, im + other.im}; }
  Complex operator-(const Complex& other) const { return {re - other.re, im - other.im}; }
  Complex operator*(const Complex& other) const {
    return {re * other.re - im * other.im, re * other.im + im * other.re};
  }
  Complex operator*(V factor) const { return {re * factor, im * factor}; }
};

// Re(conj(a) b).
template <class V>
V inner(const Complex<V>& a, const Complex<V>& b) {
  return a.re * b.re + a.im * b.im;
}

template <class V>
Complex<V> choose(Mask<V> mask, const Complex<V>& a, const Complex<V>& b) {
  return {mask ? a.re : b.re, mask ? a.im : b.im};
}

// A matrix, or a block of one, in storage that belongs to another object. `kAdjoint` reads it conjugate transposed.
template <class V, bool kAdjoint = false>
struct View {
  Complex<V>* data = nullptr;
  Index rows = 0, columns = 0, stride = 0;

  // The stored entry, which an adjoint has not yet conjugated.
  Complex<V>& operator()(Index row, Index column) const {
    return kAdjoint ? data[column * stride + row] : data[row * stride + column];
  }
  View<V, !kAdjoint> H() const { return {data, columns, rows, stride}; }
  View row_block(Index first, Index count) const { return {&(*this)(first, 0), count, columns, stride}; }
  View column_block(Index first, Index count) const { return {&(*this)(0, first), rows, count, stride}; }
  View corner(Index height, Index width) const { return {data, height, width, stride}; }

  template <class Function>
  [[gnu::always_inline]] void each(Function function) const {
    for (Index row = 0; row < rows; ++row)
      for (Index column = 0; column < columns; ++column) function(row, column);
  }
};

template <class V>
class Matrix : public View<V> {
 public:
  Matrix(Index height, Index width) : View<V>{nullptr, height, width, width}, entries_(height * width) {
    this->data = entries_.data();
  }
  Matrix(const Matrix&) = delete;
  Matrix(Matrix&&) = default;

 private:
  std::vector<Complex<V>> entries_;
};

// Re tr(a^H b).
template <class V>
[[gnu::always_inline]] inline V inner(View<V> a, View<V> b) {
  V re{}, im{};
  a.each([&](Index i, Index j) { re += a(i, j).re * b(i, j).re, im += a(i, j).im * b(i, j).im; });
  return re + im;
}

template <class V>
void add_inner_by_row(V* sums, View<V> a, View<V> b) {
  for (Index i = 0; i < a.rows; ++i) sums[i] += inner(a.row_block(i, 1), b.row_block(i, 1));
}

// out = a * factor, which may be in place.
template <class V>
void scale(View<V> out, View<V> a, V factor) {
  out.each([&](Index i, Index j) { out(i, j) = a(i, j) * factor; });
}

// out += a * factor.
template <class V>
void add(View<V> out, View<V> a, V factor) {
  out.each([&](Index i, Index j) { out(i, j) = out(i, j) + a(i, j) * factor; });
}

template <class V>
void clear(View<V> out) {
  out.each([&](Index i, Index j) { out(i, j) = {}; });
}

template <class V, bool kAdjoint>
void copy(View<V> out, View<V, kAdjoint> a) {
  out.each([&](Index i, Index j) { out(i, j) = kAdjoint ? a(i, j).conj() : a(i, j); });
}

// Scale to unit length, and return the factor. Zero stays zero.
template <class V>
V normalize(View<V> a) {
  const V size = inner(a, a), factor = size > 0 ? 1 / sqrt(size) : splat<V>(1);
  scale(a, a, factor);
  return factor;
}

template <class V>
void scale_rows(View<V> out, View<V> a, const V* factors, Scalar<V> common) {
  for (Index i = 0; i < a.rows; ++i) scale(out.row_block(i, 1), a.row_block(i, 1), factors[i] * common);
}

template <class V>
void add_to_diagonal(View<V> a, V amount) {
  for (Index i = 0; i < a.rows; ++i) a(i, i).re += amount;
}

enum class Into { kReplace, kAdd, kSubtract };
// kLower computes the lower triangle of a Hermitian product, and may leave the rest as it was.
enum class Triangle { kAll, kLower };

namespace detail {

constexpr int kTile = kRegisters == 32 ? 3 : 2;

// One tile of a product, summed in registers.
template <int kRows, int kColumns, class V, bool kA, bool kB>
void product_tile(const View<V>& out, const View<V, kA>& a, const View<V, kB>& b, Index row, Index column, Into into) {
  V re[kRows][kColumns] = {}, im[kRows][kColumns] = {};
  for (Index k = 0; k < a.columns; ++k) {
#pragma GCC unroll 4
    for (int i = 0; i < kRows; ++i) {
      const V a_re = a(row + i, k).re, a_im = kA ? -a(row + i, k).im : a(row + i, k).im;
#pragma GCC unroll 4
      for (int j = 0; j < kColumns; ++j) {
        const V b_re = b(k, column + j).re, b_im = kB ? -b(k, column + j).im : b(k, column + j).im;
        re[i][j] = re[i][j] + a_re * b_re - a_im * b_im;
        im[i][j] = im[i][j] + a_re * b_im + a_im * b_re;
      }
    }
  }
  const View<V> tile{&out(row, column), kRows, kColumns, out.stride};
  const auto store = [&](auto combine) {
#pragma GCC unroll 4
    for (int i = 0; i < kRows; ++i)
#pragma GCC unroll 4
      for (int j = 0; j < kColumns; ++j) {
        Complex<V>& entry = tile(i, j);
        entry.re = combine(entry.re, re[i][j]), entry.im = combine(entry.im, im[i][j]);
      }
  };
  if (into == Into::kReplace) store([](V, V sum) { return sum; });
  if (into == Into::kAdd) store([](V old, V sum) { return old + sum; });
  if (into == Into::kSubtract) store([](V old, V sum) { return old - sum; });
}

template <int kRows, class V, bool kA, bool kB>
void product_rows(const View<V>& out, const View<V, kA>& a, const View<V, kB>& b, Index row, Into into, Triangle part) {
  const Index end = part == Triangle::kLower ? row + kRows : out.columns;
  Index column = 0;
  for (; column + kTile <= end; column += kTile) product_tile<kRows, kTile>(out, a, b, row, column, into);
  if (end - column == 2) product_tile<kRows, 2>(out, a, b, row, column, into);
  if (end - column == 1) product_tile<kRows, 1>(out, a, b, row, column, into);
}

}  // namespace detail

// out = a b, or as `into` says. `out` shares no entry with `a` or `b`.
template <class V, bool kA, bool kB>
[[gnu::noinline, gnu::flatten]] void multiply(View<V> out, View<V, kA> a, View<V, kB> b, Into into = Into::kReplace,
                                              Triangle part = Triangle::kAll) {
  using namespace detail;
  Index row = 0;
  for (; row + kTile <= out.rows; row += kTile) product_rows<kTile>(out, a, b, row, into, part);
  if (out.rows - row == 2) product_rows<2>(out, a, b, row, into, part);
  if (out.rows - row == 1) product_rows<1>(out, a, b, row, into, part);
}

// Fill a Hermitian matrix from `sign` times its lower triangle.
template <class V>
void mirror(View<V> a, Scalar<V> sign = 1) {
  for (Index i = 0; i < a.rows; ++i) {
    for (Index j = 0; j < i; ++j) a(j, i) = (a(i, j) = a(i, j) * (V{} + sign)).conj();
    a(i, i) = {a(i, i).re * sign, V{}};
  }
}

// Invert a Hermitian positive definite matrix, given by its lower triangle, in place. It sweeps out one pivot after
// another, in any order for such a matrix. `column` is room for one column, and any `pivots` get those.
template <class V>
[[gnu::noinline]] void invert(View<V> a, Complex<V>* __restrict column, V* pivots = nullptr) {
  for (Index k = 0; k < a.rows; ++k) {
    if (pivots) pivots[k] = a(k, k).re;
    const V pivot = 1 / a(k, k).re;
    for (Index j = 0; j < k; ++j) column[j] = std::exchange(a(k, j), {}).conj();
    for (Index i = k; i < a.rows; ++i) column[i] = std::exchange(a(i, k), {});
    column[k] = {splat<V>(-1), V{}};
    for (Index i = 0; i < a.rows; ++i) {
      const Complex<V> u = column[i] * pivot;
      Complex<V>* __restrict row = &a(i, 0);
      for (Index j = 0; j <= i; ++j) {
        row[j].re = row[j].re - u.re * column[j].re - u.im * column[j].im;
        row[j].im = row[j].im - u.im * column[j].re + u.re * column[j].im;
      }
    }
  }
  mirror(a, -1);
}

// Orthonormalize the rows in order, by Gram-Schmidt. If `a` was `L` times the result, any `undo` gets `L^-1`.
template <class V>
void orthonormalize(View<V> a, View<V> undo = {}) {
  clear(undo), add_to_diagonal(undo, splat<V>(1));
  for (Index i = 0; i < a.rows; ++i) {
    const V factor = normalize(a.row_block(i, 1));
    if (undo.rows) scale(undo.row_block(i, 1), undo.row_block(i, 1), factor);
    for (Index later = i + 1; later < a.rows; ++later) {
      Complex<V> overlap;
      for (Index k = 0; k < a.columns; ++k) overlap = overlap + a(later, k) * a(i, k).conj();
      for (Index k = 0; k < a.columns; ++k) a(later, k) = a(later, k) - overlap * a(i, k);
      for (Index k = 0; undo.rows && k <= i; ++k) undo(later, k) = undo(later, k) - overlap * undo(i, k);
    }
  }
}

}  // namespace torchrelay
