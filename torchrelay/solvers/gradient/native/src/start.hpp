// The first start: the twin of `informed_factors` in solvers/starts.py, which explains the numbers.
#pragma once

#include <algorithm>
#include <vector>

#include "network.hpp"

namespace torchrelay {

template <class Real>
class Starter {
  using V = Lanes<Real>;
  static constexpr int kSweeps = 4;
  static constexpr Real kLead = 3, kEqualizeUsers = Real(0.4), kEqualizeStreams = Real(0.3), kNoGain = Real(1e-18);

 public:
  Starter(const Problem<Real>& problem, const Real* weights, bool shared, Real* x)
      : problem_(problem),
        shape_(problem.shape),
        weights_(weights),
        shared_(shared),
        widest_(std::max(shape_.columns, shared ? shape_.relay : 0)),
        out_(x),
        channels_(shape_),
        x_(shape_.layout.entries()),
        gram_(widest_, widest_),
        power_(widest_, widest_),
        rows_(shape_.most_streams, widest_),
        guess_(shape_.most_streams, widest_),
        common_(shape_.most_streams, widest_),
        reach_(2 * widest_, widest_),
        arriving_(shape_.most_streams, shape_.relay),
        column_(widest_),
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
    shared_ ? share_directions() : take_the_strongest();
    for (Index j = 0; j < shape_.nodes(); ++j) {
      measure(j, kB, channels_.uplink(shape_.users[j]), up_);
      measure(j, kU, channels_.downlink(shape_.users[j]), down_);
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
      const View<V> partners = shape_.factor(x_.data(), shape_.users[j].receiver, kMix);
      for (Index i = 0; i < mix.rows; ++i) {
        mix(i, i).re = sqrt(own) * served_[j];
        if (shared_) partners(i, mix.rows + i) = mix(i, i);
      }
    }
  }

  void store(int lane, Index draw) const { shape_.layout.store(x_.data(), lane, out_, draw); }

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

  void take_the_strongest() {
    const auto aim = [&](View<V> Qh, View<V> link, Index padded) {
      multiply(gram_.corner(link.rows, link.rows), link, link.H());
      find_leading(Qh, padded);
    };
    for (Index j = 0; j < shape_.nodes(); ++j) {
      aim(shape_.factor(x_.data(), j, kB), channels_.uplink(shape_.users[j]), shape_.most_tx);
      aim(shape_.factor(x_.data(), j, kU), channels_.downlink(shape_.users[j]), shape_.most_rx);
    }
  }

  // Partners aim at the directions at the relay that both reach best.
  void share_directions() {
    const Index size = shape_.relay;
    const auto uplink = [&](Index j) { return channels_.uplink(shape_.users[j]); };
    for (Index j = 0; j < shape_.nodes(); ++j) up_.total[j] = inner(uplink(j), uplink(j));
    cap(up_, 1);
    for (Index first = 0; first < shape_.nodes() / 2; ++first) {
      const Index pair[] = {first, shape_.users[first].receiver}, streams = shape_.users[first].streams;
      const View<V> reach[] = {reach_.corner(size, size), reach_.row_block(size, size).corner(size, size)};
      const View<V> gram = gram_.corner(size, size), common = common_.corner(streams, size);
      for (int side : {0, 1}) {
        multiply(reach[side], uplink(pair[side]).H(), uplink(pair[side]));
        scale(reach[side], reach[side], up_.cap[pair[side]]);
        add_to_diagonal(reach[side], splat<V>(1));
        invert(reach[side], column_.data());
      }
      gram.each([&](Index i, Index k) { gram(i, k) = reach[0](i, k) + reach[1](i, k); });
      invert(gram, column_.data());
      find_leading(common, size);
      for (int side : {0, 1}) {
        const View<V> Bh = shape_.factor(x_.data(), pair[side], kB), Uh = shape_.factor(x_.data(), pair[1 - side], kU);
        multiply(rows_.corner(streams, size), common, reach[side]);
        multiply(Bh, rows_.corner(streams, size), uplink(pair[side]).H());
        Bh.each([&](Index i, Index k) { Uh(i, k) = Bh(i, k).conj(); });
      }
    }
  }

  // Orthogonal iteration for the leading eigenvectors of `gram_`.
  void find_leading(View<V> Qh, Index padded) {
    const View<V> gram = gram_.corner(Qh.columns, Qh.columns), power = power_.corner(Qh.columns, Qh.columns);
    const View<V> next = rows_.corner(Qh.rows, Qh.columns);
    V size{};
    for (Index i = 0; i < gram.rows; ++i) size += gram(i, i).re;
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
  }

  // Bring a user's directions to unit length, and note their gains.
  void measure(Index j, Factor which, View<V> link, Gains& gains) {
    const View<V> Qh = shape_.factor(x_.data(), j, which), arriving = arriving_.row_block(0, Qh.rows);
    V* stream = &gains.stream[shape_.users[j].first_stream];
    normalize(Qh);
    multiply(arriving, Qh, link);
    std::fill_n(stream, Qh.rows, V{});
    add_inner_by_row(stream, arriving, arriving);
    gains.total[j] = inner(arriving, arriving);
  }

  void cap(Gains& gains, Real lead = kLead) const {
    V weakest = splat<V>(Limits<V>::infinity());
    for (Index j = 0; j < shape_.nodes(); ++j) weakest = served_[j] > 0 ? at_most(weakest, gains.total[j]) : weakest;
    for (Index j = 0; j < shape_.nodes(); ++j)
      gains.cap[j] = at_most((lead * weakest + kNoGain) / (gains.total[j] + kNoGain), splat<V>(1));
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
  const bool shared_;
  const Index widest_;
  Real* out_;
  Channels<V> channels_;
  std::vector<Complex<V>> x_;
  Matrix<V> gram_, power_, rows_, guess_, common_, reach_, arriving_;
  std::vector<Complex<V>> column_;
  std::vector<V> served_;
  Gains up_, down_;
};

}  // namespace torchrelay
