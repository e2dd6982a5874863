// What reaches the receivers by way of a passive surface, and the gradient through it.
#pragma once

#include <algorithm>
#include <cstring>
#include <optional>
#include <vector>

#include "steering.hpp"

namespace torchrelay {

// The total channel `A = G F H + direct` as a function of `T`: the twin of `reflection` in general_errors.py and of
// `total_channels` in steering.py.
template <class Real, class V>
class TotalChannel {
 public:
  struct Group {
    Index first, size, first_input;

    View<V> of(View<V> a) const { return a.column_block(first, size); }
    View<V> square(View<V> a) const { return of(a).row_block(0, size); }
    View<V> inputs_of(View<V> a) const { return a.column_block(first_input, size); }
  };

  std::vector<Group> groups;
  Channels<V> channels;
  // The blocks of `F^H`, and of the orthonormalized `T^H` unless they are single elements, lie side by side.
  Matrix<V> Fh, dFh, Qh;
  Matrix<V> paths, A, dA, directh;  // paths = G F.

  explicit TotalChannel(const GeneralProblem<Real>& problem)
      : channels(problem.shape),
        Fh(problem.block_size(), problem.shape.relay),
        dFh(Fh.rows, Fh.columns),
        Qh(Fh.rows, Fh.columns),
        paths(problem.shape.rx, problem.shape.inputs),
        A(problem.shape.rx, problem.shape.tx),
        dA(A.rows, A.columns),
        directh(problem.direct ? A.columns : 0, A.rows),
        problem_(problem),
        shape_(problem.shape),
        roots_(Fh.rows, Fh.columns),
        a_(Fh.rows, Fh.rows),
        b_(Fh.rows, Fh.rows) {
    Index first = 0;
    for (Index size : problem.blocks) groups.push_back({first, size, Index(groups.size()) * Fh.rows}), first += size;
  }

  bool diagonal() const { return Fh.rows == 1; }

  void load(int lane, Index draw) {
    common_[lane] = has_common_uplink(draw) ? -1 : 0;
    all_common_ = all_common_ && common_[lane];
    channels.load(lane, problem_, draw, all_common_);
    if (problem_.direct) problem_.template load_direct<V>(directh, lane, draw);
  }

  void form(View<V> Th) {
    diagonal() ? form_elements(Th) : form_groups(Th);
    const View<V> first = from(A, shape_.users[0]);
    multiply(first, paths, channels.uplink(shape_.users[0]).H());
    for (Index j = 1; j < shape_.nodes(); ++j) {
      const View<V> own = from(A, shape_.users[j]);
      if (!all_common_) multiply(own, paths, channels.uplink(shape_.users[j]).H());
      if (any(common_)) own.each([&](Index d, Index t) { own(d, t) = choose(common_, first(d, t), own(d, t)); });
    }
    if (problem_.direct) A.each([&](Index d, Index t) { A(d, t) = A(d, t) + directh(t, d).conj(); });
  }

  // Write `dFh` from `dA`, which it uses up, and from any further gradient in `paths`.
  void to_surface(View<V> dpaths = {}) {
    const View<V> first = from(dA, shape_.users[0]), G = channels.G, d = paths;
    for (Index j = 1; any(common_) && j < shape_.nodes(); ++j) {
      const View<V> own = from(dA, shape_.users[j]);
      own.each([&](Index k, Index t) {
        first(k, t) = first(k, t) + choose(common_, own(k, t), {});
        own(k, t) = choose(common_, {}, own(k, t));
      });
    }
    const Index used = all_common_ ? first.columns : dA.columns;
    multiply(d, dA.column_block(0, used), channels.Hh.row_block(0, used));
    if (dpaths.columns) add(d, dpaths, splat<V>(1));
    for (Index i = 0; diagonal() && i < G.columns; ++i) {
      Complex<V> sum;
      for (Index k = 0; k < G.rows; ++k) sum = sum + d(k, i).conj() * G(k, i);
      dFh(0, i) = sum;
    }
    if (diagonal()) return;
    for (const Group& group : groups) multiply(group.square(dFh), group.inputs_of(d).H(), group.of(G));
  }

  // Write the gradient in `Th` from `dFh`.
  void to_variables(View<V> Th, View<V> dTh) {
    for (Index i = 0; diagonal() && i < Th.columns; ++i)
      dTh(0, i) = Complex<V>{-Th(0, i).im, Th(0, i).re} * (2 * roots_(0, i).re * (Fh(0, i).conj() * dFh(0, i)).im);
    if (diagonal()) return;
    clear(dTh);
    for (const Group& group : groups) {
      const View<V> a = a_.corner(group.size, group.size), b = b_.corner(group.size, group.size);
      multiply(a, pull(group), group.square(Qh).H());
      b.each([&](Index i, Index k) {
        b(i, k) = i > k ? Complex<V>{} : (a(i, k) - a(k, i).conj()) * splat<V>(i == k ? 0.5 : 1);
      });
      multiply(a, group.square(roots_).H(), b);
      multiply(group.square(dTh), a, group.square(Qh));
    }
  }

  // The gradient in a group's `Qh`. It leaves the group's `dFh` plus its transpose in place of that.
  View<V> pull(const Group& group) {
    const View<V> dF = group.square(dFh), b = b_.corner(group.size, group.size);
    for (Index i = 0; i < group.size; ++i)
      for (Index k = 0; k <= i; ++k) dF(k, i) = dF(i, k) = dF(i, k) + dF(k, i);
    multiply(b, transposed_Q(group), dF);
    return b;
  }

 private:
  // Then one product serves all senders. The choice is each lane's own, so that no draw's rounding depends on another.
  bool has_common_uplink(Index draw) const {
    if (problem_.downlink_error || shape_.tx != shape_.nodes() * shape_.most_tx) return false;
    const Index size = shape_.inputs * shape_.most_tx;
    const auto* H = problem_.H + draw * shape_.nodes() * size;
    return !std::memcmp(H, H + size, (shape_.nodes() - 1) * size * sizeof(*H));
  }

  View<V> transposed_Q(const Group& group) {
    const View<V> a = a_.corner(group.size, group.size), Q = group.square(Qh);
    a.each([&](Index i, Index k) { a(i, k) = Q(i, k).conj(); });
    return a;
  }

  void form_elements(View<V> Th) {
    const View<V> G = channels.G, out = paths;
    for (Index i = 0; i < Th.columns; ++i) {
      const Complex<V> t = Th(0, i), F = Fh(0, i) = t * t * (roots_(0, i).re = 1 / inner(t, t));
      for (Index d = 0; d < G.rows; ++d) out(d, i) = G(d, i) * F.conj();
    }
  }

  void form_groups(View<V> Th) {
    clear<V>(paths);
    for (const Group& group : groups) {
      copy(group.square(Qh), group.square(Th));
      orthonormalize(group.square(Qh), group.square(roots_));
      multiply(group.square(Fh), transposed_Q(group).H(), group.square(Qh));
      multiply(group.inputs_of(paths), group.of(channels.G), group.square(Fh).H());
    }
  }

  const GeneralProblem<Real>& problem_;
  const Shape& shape_;
  Matrix<V> roots_, a_, b_;
  Mask<V> common_{};
  bool all_common_ = true;
};

// Where torch sends the signals through the surface, this takes them through `A`, which the precoders need anyway.
template <class Real, class V>
class Surface {
 public:
  explicit Surface(const GeneralProblem<Real>& problem)
      : problem_(problem),
        shape_(problem.shape),
        total_(problem),
        Sh_(problem.downlink_error ? shape_.streams : 0, shape_.inputs) {
    if (problem.steered) steering_.emplace(problem);
  }

  View<V> Bh(Complex<V>* x, Index j) { return steering_ ? steering_->Bh(j) : problem_.Bh(x, j); }
  View<V> Fh() const { return total_.Fh; }
  void load(int lane, Index draw) { total_.load(lane, draw); }

  // Write what each receiver's antenna gets of each stream, and of any noise at the surface.
  void send(Complex<V>* x, View<V> signals, View<V> noises) {
    total_.form(problem_.Th(x));
    if (steering_) steering_->form(x, total_.A);
    for (Index j = 0; j < shape_.nodes(); ++j)
      multiply(columns_of(signals, shape_.users[j]), from(total_.A, shape_.users[j]), Bh(x, j).H());
    copy<V>(noises, total_.paths);
  }

  // What leaves the surface of a sender's signals: all that reaches it.
  V power(Complex<V>* x, Index j) {
    const View<V> Sh = rows_of<V>(Sh_, shape_.users[j]);
    multiply(Sh, Bh(x, j), total_.channels.uplink(shape_.users[j]));
    return inner(Sh, Sh);
  }

  // Write the gradient in `x`. `dpower` is twice that in each sender's `power`, and `denergy(j)` in its `|B|^2`.
  template <class Prices>
  void send_back(Complex<V>* x, View<V> dsignals, View<V> dnoises, V dpower, Prices denergy, Complex<V>* out) {
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const User& user = shape_.users[j];
      multiply(problem_.Bh(out, j), columns_of(dsignals, user).H(), from(total_.A, user));
      multiply(from(total_.dA, user), columns_of(dsignals, user), Bh(x, j));
      if (problem_.uplink_error) add(problem_.Bh(out, j), Bh(x, j), denergy(j));
      if (!problem_.downlink_error) continue;
      const View<V> dSh = rows_of<V>(Sh_, user);
      scale(dSh, dSh, dpower);
      multiply(problem_.Bh(out, j), dSh, total_.channels.uplink(user).H(), Into::kAdd);
    }
    if (steering_) steering_->gradient(x, total_.A, total_.dA, out);
    total_.to_surface(dnoises);
    total_.to_variables(problem_.Th(x), problem_.Th(out));
  }

 private:
  const GeneralProblem<Real>& problem_;
  const Shape& shape_;
  TotalChannel<Real, V> total_;
  std::optional<Steering<Real, V>> steering_;
  Matrix<V> Sh_;
};

}  // namespace torchrelay
