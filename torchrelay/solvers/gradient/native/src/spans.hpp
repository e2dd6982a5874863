// The twins of `split` and of the product in model/spans.py. They take one draw at a time, since those may be large.
// Torch would round them differently from batch to batch.
#pragma once

#include <cmath>
#include <complex>
#include <limits>

#include "matrix.hpp"

namespace torchrelay {

// Matrix `draw` of an array. The standard lays out a complex number as `Complex` does.
template <class Real>
View<Real> matrix_of(const std::complex<Real>* all, Index draw, Index rows, Index columns) {
  return {reinterpret_cast<Complex<Real>*>(const_cast<std::complex<Real>*>(all)) + draw * rows * columns, rows, columns,
          columns};
}

// Factor `rows` as `L Q`.
template <class Real>
void split(View<Real> rows, Index size, View<Real> L, View<Real> Q) {
  Matrix<double> exact(rows.rows, rows.columns), factor(rows.rows, rows.rows);
  rows.each([&](Index i, Index k) { exact(i, k) = {rows(i, k).re, rows(i, k).im}; });
  multiply(factor, exact, exact.H(), Into::kReplace, Triangle::kLower);
  for (Index i = 0; i < rows.rows; ++i) {
    const double shift = 4 * size * std::numeric_limits<double>::epsilon() * factor(i, i).re;
    factor(i, i).re += shift > 0 ? shift : 1;
    for (Index k = 0; k <= i; ++k) {
      Complex<double> rest = factor(i, k);
      for (Index m = 0; m < k; ++m) rest = rest - factor(i, m) * factor(k, m).conj();
      factor(i, k) = k < i ? rest * (1 / factor(k, k).re) : Complex<double>{std::sqrt(rest.re), 0};
    }
    const View<double> row = exact.row_block(i, 1);
    multiply(row, factor.row_block(i, 1).column_block(0, i), exact.row_block(0, i), Into::kSubtract);
    scale(row, row, 1 / factor(i, i).re);
    for (Index k = 0; k < L.columns; ++k)
      L(i, k) = k <= i && shift > 0 ? Complex<Real>{Real(factor(i, k).re), Real(factor(i, k).im)} : Complex<Real>{};
  }
  Q.each([&](Index i, Index k) { Q(i, k) = {Real(exact(i, k).re), Real(exact(i, k).im)}; });
}

}  // namespace torchrelay
