// Starts from recipes: the twin of `recipe_factors` in solvers/starts.py, which explains the numbers.
#pragma once

#include <algorithm>
#include <vector>

#include "network.hpp"

namespace torchrelay {

// The arrays of `Recipes`.
template <class Real>
struct Recipes {
  const std::complex<Real>*B, *U;
  const Real *focus, *shared, *leads;
};

// Task `i` is draw `i % draws` under recipe `i / draws`.
template <class Real>
class Starter {
  using V = Lanes<Real>;
  static constexpr int kSweeps = 4;
  static constexpr Real kEqualizeUsers = Real(0.4), kEqualizeStreams = Real(0.3), kNoGain = Real(1e-18);

 public:
  Starter(const Problem<Real>& problem, const Recipes<Real>& recipes, Real* x)
      : problem_(problem),
        shape_(problem.shape),
        recipes_(recipes),
        widest_(std::max(shape_.columns, shape_.two_way ? shape_.relay : 0)),
        out_(x),
        channels_(shape_),
        x_(shape_.layout.entries()),
        guesses_(x_),
        gram_(widest_, widest_),
        power_(widest_, widest_),
        rows_(shape_.most_streams, widest_),
        common_(shape_.most_streams, widest_),
        reach_(2 * widest_, widest_),
        arriving_(shape_.most_streams, std::max(shape_.relay, widest_)),
        column_(widest_),
        served_(shape_.nodes()),
        up_(shape_),
        down_(shape_) {}

  void load(int lane, Index task) {
    const Index draw = task % problem_.draws, recipe = task / problem_.draws;
    channels_.load(lane, problem_, draw);
    const auto guess = [&](Index j, Factor which, const std::complex<Real>* all, Index antennas) {
      const View<V> to = shape_.factor(guesses_.data(), j, which);
      all += (recipe * shape_.nodes() + j) * antennas * shape_.most_streams;
      to.each([&](Index i, Index k) { put(to(i, k), lane, std::conj(all[k * shape_.most_streams + i])); });
    };
    for (Index j = 0; j < shape_.nodes(); ++j)
      guess(j, kB, recipes_.B, shape_.most_tx), guess(j, kU, recipes_.U, shape_.most_rx);
    focus_[lane] = recipes_.focus[recipe], shared_[lane] = shape_.two_way ? recipes_.shared[recipe] : 0;
    up_.lead[lane] = recipes_.leads[2 * recipe], down_.lead[lane] = recipes_.leads[2 * recipe + 1];
    for (Index j = 0; j < shape_.nodes(); ++j)
      served_[j][lane] = problem_.weights[draw * shape_.nodes() + shape_.users[j].receiver] > 0;
  }

  void compute() {
    x_ = guesses_;
    take_the_strongest();
    if (any(shared_ > 0)) share_directions();
    for (Index j = 0; j < shape_.nodes(); ++j) {
      measure(j, kB, channels_.uplink(shape_.users[j]), up_);
      measure(j, kU, channels_.downlink(shape_.users[j]), down_);
    }
    cap(up_, up_.lead), cap(down_, down_.lead);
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
        if (shape_.two_way) partners(i, mix.rows + i) = mix(i, i) * shared_;
      }
    }
  }

  void store(int lane, Index task) const { shape_.layout.store(x_.data(), lane, out_, task); }

 private:
  // On one hop: each stream's gain, each user's, and the factor that brings that down to the lead.
  struct Gains {
    std::vector<V> stream, total, cap;
    V lead{};
    explicit Gains(const Shape& shape) : stream(shape.streams), total(shape.nodes()), cap(shape.nodes()) {}
  };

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
    cap(up_, splat<V>(1));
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
      multiply(common, shape_.factor(guesses_.data(), first, kB), uplink(first));
      find_leading(common, size);
      for (int side : {0, 1}) {
        const View<V> Bh = shape_.factor(x_.data(), pair[side], kB), Uh = shape_.factor(x_.data(), pair[1 - side], kU);
        multiply(rows_.corner(streams, size), common, reach[side]);
        const View<V> aimed = arriving_.corner(streams, Bh.columns);
        multiply(aimed, rows_.corner(streams, size), uplink(pair[side]).H());
        Bh.each([&](Index i, Index k) {
          Bh(i, k) = choose(shared_ > 0, aimed(i, k), Bh(i, k)),
                Uh(i, k) = choose(shared_ > 0, aimed(i, k).conj(), Uh(i, k));
        });
      }
    }
  }

  // Orthogonal iteration for the leading eigenvectors of `gram_`, from the guess in `Qh`.
  void find_leading(View<V> Qh, Index padded) {
    const View<V> gram = gram_.corner(Qh.columns, Qh.columns), power = power_.corner(Qh.columns, Qh.columns);
    const View<V> next = rows_.corner(Qh.rows, Qh.columns);
    V size{};
    for (Index i = 0; i < gram.rows; ++i) size += gram(i, i).re;
    scale(gram, gram, size > 0 ? 1 / size : splat<V>(1));
    multiply(power, gram, gram);
    scale(power, power, focus_);
    add_to_diagonal(power, splat<V>(1e-2 / double(padded * padded)));
    normalize(Qh);
    for (int sweep = 0; sweep < kSweeps; ++sweep) multiply(next, Qh, power), copy(Qh, next), orthonormalize(Qh);
  }

  // Bring a user's directions to unit length, and note their gains.
  void measure(Index j, Factor which, View<V> link, Gains& gains) {
    const View<V> Qh = shape_.factor(x_.data(), j, which), arriving = arriving_.corner(Qh.rows, shape_.relay);
    V* stream = &gains.stream[shape_.users[j].first_stream];
    normalize(Qh);
    multiply(arriving, Qh, link);
    std::fill_n(stream, Qh.rows, V{});
    add_inner_by_row(stream, arriving, arriving);
    gains.total[j] = inner(arriving, arriving);
  }

  void cap(Gains& gains, V lead) const {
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
  const Recipes<Real> recipes_;
  const Index widest_;
  Real* out_;
  Channels<V> channels_;
  std::vector<Complex<V>> x_, guesses_;
  Matrix<V> gram_, power_, rows_, common_, reach_, arriving_;
  std::vector<Complex<V>> column_;
  std::vector<V> served_;
  V focus_{}, shared_{};
  Gains up_, down_;
};

}  // namespace torchrelay
