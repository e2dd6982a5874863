// Informed starts for a passive surface: the twin of aiming.py, which has the formulas.
#pragma once

#include <cmath>
#include <vector>

#include "surface.hpp"

namespace torchrelay {

// Tasks come start by start, with one for each draw.
template <class Real>
class Aimer {
  using V = Lanes<Real>;

 public:
  struct Arguments {
    const Real *x, *priorities;
    Index sweeps;
    Real shift;
    Real* out;
  };

  Aimer(const GeneralProblem<Real>& problem, const Arguments& arguments)
      : problem_(problem),
        shape_(problem.shape),
        given_(arguments),
        total_(problem),
        x_(problem.layout().entries()),
        sending_(shape_.streams, shape_.most_tx),
        hearing_(shape_.streams, shape_.most_rx),
        matched_(shape_.most_streams, shape_.most_tx),
        priorities_(shape_.nodes()) {}

  void load(int lane, Index task) {
    total_.load(lane, task % problem_.draws);
    problem_.layout().load(x_.data(), lane, given_.x, task);
    for (Index j = 0; j < shape_.nodes(); ++j) priorities_[j][lane] = given_.priorities[task * shape_.nodes() + j];
  }

  void compute() {
    const View<V> Th = problem_.Th(x_.data());
    for (Index j = 0; j < shape_.nodes(); ++j) copy(sending(j), problem_.Bh(x_.data(), j));
    for (Index sweep = 0; sweep <= given_.sweeps; ++sweep) {
      total_.form(Th);
      clear<V>(total_.dA);
      for (Index j = 0; j < shape_.nodes(); ++j) turn_beams(j);
      if (sweep == given_.sweeps) break;
      if (problem_.direct) bring_in_phase(total_.dA, total_.directh);
      total_.to_surface();
      total_.diagonal() ? turn_elements(Th) : turn_groups(Th);
    }
    for (Index j = 0; j < shape_.nodes(); ++j) {
      keep_lengths(problem_.Bh(x_.data(), j), sending(j));
      if (problem_.steered) keep_lengths(problem_.Uh(x_.data(), shape_.users[j]), hearing(j));
    }
  }

  void store(int lane, Index task) const { problem_.layout().store(x_.data(), lane, given_.out, task); }

 private:
  View<V> sending(Index j) const { return rows_of<V>(sending_, shape_.users[j]).column_block(0, shape_.users[j].tx); }
  View<V> hearing(Index j) const { return rows_of<V>(hearing_, shape_.users[j]).column_block(0, shape_.users[j].rx); }

  // Also write the pair's block of `dA`.
  void turn_beams(Index j) {
    const User& user = shape_.users[j];
    const View<V> A = from<V>(total_.A, user).row_block(user.first_rx, user.rx);
    const View<V> dA = from<V>(total_.dA, user).row_block(user.first_rx, user.rx);
    const View<V> beams = sending(j), matched = matched_.corner(user.streams, user.tx);
    multiply(hearing(j), beams, A.H());
    orthonormalize(hearing(j));
    multiply(matched, hearing(j), A);
    const V energy = inner(matched, matched), gain = sqrt(energy + std::sqrt(Limits<V>::min()));
    beams.each([&](Index i, Index t) { beams(i, t) = choose(energy > 0, matched(i, t), beams(i, t)); });
    orthonormalize(beams);
    multiply(dA, hearing(j).H(), beams);
    scale(dA, dA, priorities_[j] * (problem_.terms() == 1 ? gain : 1 / gain));
  }

  static Complex<V> unit(Complex<V> z) { return z * (inner(z, z) > 0 ? 1 / sqrt(inner(z, z)) : V{}); }

  static void bring_in_phase(View<V> wanted, View<V> directh) {
    Complex<V> overlap;
    wanted.each([&](Index d, Index t) { overlap = overlap + (wanted(d, t) * directh(t, d)).conj(); });
    const Complex<V> turn = choose(inner(overlap, overlap) > 0, unit(overlap), {splat<V>(1), V{}});
    wanted.each([&](Index d, Index t) { wanted(d, t) = wanted(d, t) * turn; });
  }

  void turn_elements(View<V> Th) {
    for (Index i = 0; i < Th.columns; ++i)
      Th(0, i) = unit(Th(0, i) * splat<V>(given_.shift) + Th(0, i).conj() * unit(total_.dFh(0, i)));
  }

  void turn_groups(View<V> Th) {
    for (const auto& group : total_.groups) {
      const View<V> pull = total_.pull(group), own = group.square(Th);
      scale(own, own, splat<V>(given_.shift));
      add(own, pull, normalize(group.square(total_.dFh)));
      orthonormalize(own);
    }
  }

  static void keep_lengths(View<V> rows, View<V> directions) {
    for (Index i = 0; i < rows.rows; ++i) {
      const View<V> row = rows.row_block(i, 1);
      scale(row, directions.row_block(i, 1), sqrt(inner(row, row)));
    }
  }

  const GeneralProblem<Real>& problem_;
  const Shape& shape_;
  const Arguments given_;
  TotalChannel<Real, V> total_;
  std::vector<Complex<V>> x_;
  Matrix<V> sending_, hearing_, matched_;
  std::vector<V> priorities_;
};

}  // namespace torchrelay
