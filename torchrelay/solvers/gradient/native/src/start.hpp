// The first start: the twin of `strongest_directions` and `loaded` in solvers/starts.py, which explains the numbers.
#pragma once

#include <algorithm>
#include <vector>

#include "draws.hpp"

namespace torchrelay {

template <class Real>
class Starter {
  using V = Lanes<Real>;
  static constexpr int kSweeps = 4;
  static constexpr Real kLead = 3, kEqualizeUsers = Real(0.4), kEqualizeStreams = Real(0.3), kNoGain = Real(1e-18);

 public:
  Starter(const Problem<Real>& problem, const Real* weights, Real* x)
      : problem_(problem),
        shape_(problem.shape),
        weights_(weights),
        out_(x),
        packing_(shape_),
        channels_(shape_),
        x_(shape_.entries),
        gram_(shape_.columns, shape_.columns),
        power_(shape_.columns, shape_.columns),
        rows_(shape_.most_streams, shape_.columns),
        guess_(shape_.most_streams, shape_.columns),
        served_(shape_.nodes()),
        up_(shape_),
        down_(shape_) {
    guess_.each([&](Index stream, Index antenna) {
      const double angle = double(antenna + 1) * (double(stream) + 0.5) * 2.4;
      guess_(stream, antenna) = {splat<V>(std::cos(angle) + 2 * (stream == antenna)), splat<V>(-std::sin(angle))};
    });
  }

  void load(int lane, Index draw) {
    channels_.load(lane, problem_, draw);
    for (Index j = 0; j < shape_.nodes(); ++j)
      served_[j][lane] = weights_[draw * shape_.nodes() + shape_.users[j].receiver] > 0;
  }

  void compute() {
    for (Index j = 0; j < shape_.nodes(); ++j) {
      aim(j, kB, channels_.uplink(shape_.users[j]), shape_.most_tx, up_);
      aim(j, kU, channels_.downlink(shape_.users[j]), shape_.most_rx, down_);
    }
    cap(up_), cap(down_);
    const auto share = [&](Index j) { return pow(down_.total[j] * down_.cap[j] + 1, -kEqualizeUsers); };
    V total{};
    for (Index j = 0; j < shape_.nodes(); ++j) total += share(j) * served_[j];
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const V own = share(j) / total;
      give_power(j, kB, up_, up_.cap[j]);
      give_power(j, kU, down_, down_.cap[j] * own);
      const View<V> mix = shape_.factor(x_.data(), j, kMix);
      for (Index i = 0; i < mix.rows; ++i) mix(i, i).re = sqrt(own) * served_[j];
    }
  }

  void store(int lane, Index draw) const { packing_.store(x_.data(), lane, out_, draw); }

 private:
  // On one hop: each stream's gain, each user's, and the factor that brings that down to the lead.
  struct Gains {
    std::vector<V> stream, total, cap;
    explicit Gains(const Shape& shape) : stream(shape.streams), total(shape.nodes()), cap(shape.nodes()) {}
  };

  static void normalize(View<V> a) {
    const V size = inner(a, a);
    scale(a, a, size > 0 ? 1 / sqrt(size) : splat<V>(1));
  }

  // Orthogonal iteration for the strongest directions of a link, and their gains.
  void aim(Index j, Factor which, View<V> link, Index padded, Gains& gains) {
    const View<V> Qh = shape_.factor(x_.data(), j, which), next = rows_.corner(Qh.rows, Qh.columns);
    const View<V> gram = gram_.corner(link.rows, link.rows), power = power_.corner(link.rows, link.rows);
    const V size = inner(link, link);
    multiply(gram, link, link.H());
    scale(gram, gram, size > 0 ? 1 / size : splat<V>(1));
    multiply(power, gram, gram);
    add_to_diagonal(power, splat<V>(1e-2 / double(padded * padded)));
    scale(Qh, guess_.corner(Qh.rows, Qh.columns), splat<V>(1));
    for (int sweep = 0; sweep < kSweeps; ++sweep) {
      multiply(next, Qh, power);
      for (Index i = 0; i < Qh.rows; ++i) {
        const View<V> row = Qh.row_block(i, 1);
        scale(row, next.row_block(i, 1), splat<V>(1));
        normalize(row);
        for (Index later = i + 1; later < Qh.rows; ++later) {
          Complex<V> entry;
          const View<V> overlap{&entry, 1, 1, 1};
          multiply(overlap, next.row_block(later, 1), row.H());
          multiply(next.row_block(later, 1), overlap, row, Into::kSubtract);
        }
      }
    }
    normalize(Qh);
    multiply(next, Qh, gram);
    gains.total[j] = V{};
    for (Index i = 0; i < Qh.rows; ++i) {
      const V gain = at_least(size * inner(next.row_block(i, 1), Qh.row_block(i, 1)), V{});
      gains.total[j] += gains.stream[shape_.users[j].first_stream + i] = gain;
    }
  }

  void cap(Gains& gains) const {
    V weakest = splat<V>(Limits<V>::infinity());
    for (Index j = 0; j < shape_.nodes(); ++j) weakest = served_[j] > 0 ? at_most(weakest, gains.total[j]) : weakest;
    for (Index j = 0; j < shape_.nodes(); ++j)
      gains.cap[j] = at_most((kLead * weakest + kNoGain) / (gains.total[j] + kNoGain), splat<V>(1));
  }

  void give_power(Index j, Factor which, const Gains& gains, V power) {
    const View<V> Qh = shape_.factor(x_.data(), j, which);
    for (Index i = 0; i < Qh.rows; ++i) {
      const V gain = gains.stream[shape_.users[j].first_stream + i];
      scale(Qh.row_block(i, 1), Qh.row_block(i, 1), pow(1 + gain * power, -kEqualizeStreams));
    }
    normalize(Qh);
    scale(Qh, Qh, sqrt(power) * served_[j]);
  }

  const Problem<Real>& problem_;
  const Shape& shape_;
  const Real* weights_;
  Real* out_;
  const Packing packing_;
  Channels<V> channels_;
  std::vector<Complex<V>> x_;
  Matrix<V> gram_, power_, rows_, guess_;
  std::vector<V> served_;
  Gains up_, down_;
};

}  // namespace torchrelay
