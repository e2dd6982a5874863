// The general formulation, as lbfgs.hpp needs it: the twin of general.py and general_errors.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <vector>

#include "blocks.hpp"
#include "receiver.hpp"

namespace torchrelay {

// What a `Problem` has beyond the paper's model. Its uplinks have the same number of rows for each block.
template <class Real>
struct GeneralProblem : Problem<Real> {
  Indices blocks{};
  bool full_duplex = false, passive = false;
  const std::complex<Real>* direct = nullptr;                     // (n, J, J, most_rx, most_tx)
  const Real *uplink_error = nullptr, *downlink_error = nullptr;  // (n, J)
  Layout variables{};
  std::vector<Part<Real>> parts{};

  const Layout& layout() const { return variables; }
  Index block_size() const { return *std::max_element(blocks.begin(), blocks.end()); }
  Index slots() const { return direct && !full_duplex ? 2 : 1; }

  // Set `variables`, and `parts` but for their limits.
  void lay_out(bool base_station) {
    const Shape& sizes = this->shape;
    Indices streams;
    for (const User& user : sizes.users) streams.push_back(user.streams);
    const Indices all = leading(streams, sizes.most_streams);
    const Index height = sizes.nodes() * sizes.most_streams, size = block_size(), width = size * blocks.size();
    if (base_station) variables.add(all, leading({sizes.most_tx}), height, sizes.most_tx);
    for (const User& user : sizes.users)
      if (!base_station) variables.add(leading({user.streams}), leading({user.tx}), sizes.most_streams, sizes.most_tx);
    const Index senders = variables.blocks.size();
    const bool square = passive || size == 1;
    variables.add(square ? leading({size}) : all, leading(blocks, size), square ? size : height, width);
    parts = {{leading({senders}), sizes.most_tx, {}}, {{senders}, width, {}}};
  }
};

// `Real` is the precision of the arrays, and `Work` that of the arithmetic.
template <class Real, class Work = Real>
class GeneralErrors {
 public:
  using V = Lanes<Work>;

  Blocks<V> blocks;
  std::vector<Receiver<V>> receivers;

  explicit GeneralErrors(const GeneralProblem<Real>& problem)
      : blocks(problem.shape, problem.blocks, problem.passive),
        problem_(problem),
        shape_(problem.shape),
        noises_(!problem.passive || problem.uplink_error ? shape_.inputs : 0),
        channels_(shape_),
        directh_(problem.direct ? shape_.tx : 0, shape_.rx),
        Sh_(shape_.streams, shape_.inputs),
        dSh_(shape_.streams, shape_.inputs),
        Z_(shape_.rx, shape_.streams + noises_),
        first_slot_(shape_.rx, shape_.streams),
        MWh_(shape_.most_streams, 2 * shape_.most_rx),
        d_(Blocks<V>::new_sent(shape_, problem.blocks)),
        column_(shape_.most_streams),
        pivots_(shape_.most_streams),
        users_(shape_.nodes()) {
    for (const User& user : shape_.users) {
      receivers.emplace_back(user, problem.slots() * user.rx, Z_.columns);
      inverses_.emplace_back(user.streams, user.streams);
    }
    Index first = 0;
    for (const User& user : shape_.users)
      precoders_.push_back({first, user.streams, user.tx, 0}), first += user.streams * user.tx;
  }

  View<V> Bh(Complex<V>* x, Index j) const { return precoders_[j].of(x); }

  void load(int lane, Index draw) {
    channels_.load(lane, problem_, draw);
    const Index nodes = shape_.nodes();
    for (Index j = 0; j < nodes; ++j) {
      const User& user = shape_.users[j];
      if (problem_.uplink_error) users_[j].uplink_error[lane] = problem_.uplink_error[draw * nodes + j];
      if (problem_.downlink_error)
        users_[j].downlink_error[lane] = problem_.downlink_error[draw * nodes + user.receiver];
      for (Index k = 0; problem_.direct && k < nodes; ++k) {
        const auto* link = problem_.direct + ((draw * nodes + k) * nodes + j) * shape_.most_rx * shape_.most_tx;
        const View<V> to =
            directh_.row_block(user.first_tx, user.tx).column_block(shape_.users[k].first_rx, shape_.users[k].rx);
        to.each([&](Index t, Index d) { put(to(t, d), lane, std::conj(link[d * shape_.most_tx + t])); });
      }
    }
  }

  // Find the receivers at `x`, and write each user's MSE, or its negative rate.
  void evaluate(Complex<V>* x, V* costs, bool rates, bool refine) {
    V rho = splat<V>(1);
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const User& user = shape_.users[j];
      multiply(rows_of<V>(Sh_, user), Bh(x, j), channels_.uplink(user));
      if (problem_.direct) multiply(columns_of<V>(first_slot_, user), direct_from(user).H(), Bh(x, j).H());
      if (problem_.uplink_error) users_[j].stray = users_[j].uplink_error * inner(Bh(x, j), Bh(x, j));
      rho += users_[j].uplink_error;
    }
    blocks.form(Sh_, Th(x), noise_ = noise_without(-1), rho);
    send();
    for (Index j = 0; j < shape_.nodes(); ++j) {
      listen(j);
      receivers[j].solve(refine);
      costs[j] = rates ? log_determinant(j) * per_nat() : receivers[j].mse();
    }
  }

  // Write the gradient of sum_j weights[j] costs[j] at the `x` of the last `evaluate`, whose results it uses up.
  void gradient(Complex<V>* x, const V* weights, bool rates, Complex<V>* out) {
    for (Index j = 0; j < shape_.nodes(); ++j) listen_back(j, weights[j], rates);
    send_back();
    const V dnoise = blocks.gradient(Sh_, Th(x), noise_, d_, dSh_, Th(out));
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const User& user = shape_.users[j];
      multiply(Bh(out, j), rows_of<V>(dSh_, user), channels_.uplink(user).H());
      if (problem_.direct)
        multiply(Bh(out, j), columns_of<V>(first_slot_, user).H(), direct_from(user).H(), Into::kAdd);
      if (!problem_.uplink_error) continue;
      V dstray = dnoise;
      for (Index k = 0; k < shape_.nodes(); ++k) dstray += cancelled(k) == j ? V{} : users_[k].dnoise;
      add(Bh(out, j), Bh(x, j), 2 * dstray * users_[j].uplink_error);
    }
  }

 private:
  // Of a sender, and of the receiver that decodes it.
  struct Numbers {
    V uplink_error{}, stray{}, power{}, downlink_error{}, noise{}, dnoise{}, dleaving{};
  };

  View<V> Th(Complex<V>* x) const { return problem_.variables.blocks.back().of(x); }
  View<V> direct_from(const User& user) const { return directh_.row_block(user.first_tx, user.tx); }
  View<V> signals(View<V> Z) const { return Z.column_block(0, shape_.streams); }
  View<V> noises(View<V> Z) const { return Z.column_block(shape_.streams, noises_); }
  Index cancelled(Index j) const { return shape_.two_way ? shape_.users[j].receiver : -1; }
  V per_nat() const { return splat<V>((problem_.full_duplex ? 1 : 0.5) / std::log(2.0)); }

  V noise_without(Index sender) const {
    V noise = splat<V>(!problem_.passive);
    for (Index j = 0; j < shape_.nodes(); ++j) noise += j == sender ? V{} : users_[j].stray;
    return noise;
  }

  // Take what the relay sends over all downlinks.
  void send() {
    const View<V> G = channels_.G, paths = noises(Z_);
    const Sent<V>& sent = blocks.sent;
    multiply(signals(Z_), G, sent.signals.H());
    if (noises_ && blocks.diagonal())
      paths.each([&](Index d, Index i) { paths(d, i) = G(d, i) * sent.F(0, i).conj(); });
    if (noises_ && !blocks.diagonal()) {
      if (problem_.passive) clear(paths);
      for (const auto& block : blocks.all) multiply(block.inputs_of(paths), block.of(G), block.F(sent).H());
    }
    if (!problem_.downlink_error) return;
    gain_ = inner<V>(sent.F, sent.F);
    for (Index j = 0; j < shape_.nodes(); ++j)
      users_[j].power = inner(rows_of<V>(sent.signals, shape_.users[j]), rows_of<V>(sent.signals, shape_.users[j]));
  }

  // `Z_` holds its own gradient.
  void send_back() {
    const View<V> G = channels_.G, dpaths = noises(Z_);
    multiply(d_.signals, signals(Z_).H(), G);
    clear<V>(d_.F);
    if (noises_ && blocks.diagonal())
      dpaths.each([&](Index d, Index i) { d_.F(0, i) = d_.F(0, i) + dpaths(d, i).conj() * G(d, i); });
    if (noises_ && !blocks.diagonal())
      for (const auto& block : blocks.all) multiply(block.F(d_), block.inputs_of(dpaths).H(), block.of(G));
    if (!problem_.downlink_error) return;
    V dgain{};
    for (Index j = 0; j < shape_.nodes(); ++j) {
      V dpower{};
      for (Index k = 0; k < shape_.nodes(); ++k) dpower += cancelled(k) == j ? V{} : users_[k].dleaving;
      add(rows_of<V>(d_.signals, shape_.users[j]), rows_of<V>(blocks.sent.signals, shape_.users[j]), dpower);
      dgain += users_[j].dleaving * users_[j].noise;
    }
    add<V>(d_.F, blocks.sent.F, dgain);
  }

  // Gather what the receiver of sender `j` gets.
  void listen(Index j) {
    const User& user = shape_.users[j];
    Receiver<V>& receiver = receivers[j];
    const View<V> got = Z_.row_block(user.first_rx, user.rx), Z = receiver.Z.row_block(0, user.rx);
    const V noise = users_[j].noise = noise_without(cancelled(j));
    copy(signals(Z), signals(got));
    scale(noises(Z), noises(got), sqrt(noise));
    if (shape_.two_way) clear(columns_of(Z, shape_.users[user.receiver]));
    const View<V> direct = first_slot_.row_block(user.first_rx, user.rx);
    if (problem_.direct && problem_.full_duplex) add(signals(Z), direct, splat<V>(1));
    if (problem_.slots() == 2) copy(signals(receiver.Z.row_block(user.rx, user.rx)), direct);
    if (!problem_.downlink_error) return;
    V leaving = noise * gain_;
    for (Index k = 0; k < shape_.nodes(); ++k) leaving += k == cancelled(j) ? V{} : users_[k].power;
    std::fill_n(receiver.noise.begin(), user.rx, 1 + users_[j].downlink_error * leaving);
  }

  // Write this receiver's rows of the gradients in `Z_` and `first_slot_`.
  void listen_back(Index j, V weight, bool rates) {
    const User& user = shape_.users[j];
    const Receiver<V>& receiver = receivers[j];
    Numbers& own = users_[j];
    const View<V> MWh = MWh_.corner(user.streams, receiver.Z.rows), relayed = MWh.column_block(0, user.rx);
    const View<V> dZ = Z_.row_block(user.first_rx, user.rx), ddirect = first_slot_.row_block(user.first_rx, user.rx);
    if (rates) multiply(MWh, inverses_[j], receiver.Wh);
    scale<V>(MWh, rates ? MWh : receiver.Wh, 2 * (rates ? weight * per_nat() : weight));
    multiply(dZ, relayed.H(), receiver.Delta);
    if (problem_.direct && problem_.full_duplex) copy(ddirect, signals(dZ));
    if (problem_.slots() == 2) multiply(ddirect, MWh.column_block(user.rx, user.rx).H(), signals(receiver.Delta));
    own.dleaving = own.downlink_error * inner(relayed, receiver.Wh.column_block(0, user.rx));
    if (!problem_.uplink_error) return;
    own.dnoise = inner(noises(dZ), noises(receiver.Z)) / at_least(2 * own.noise, splat<V>(Limits<V>::min()));
    own.dnoise += own.dleaving * gain_ / 2;
    scale(noises(dZ), noises(dZ), sqrt(own.noise));
  }

  // Of a user's error covariance, whose inverse it keeps.
  V log_determinant(Index j) {
    receivers[j].covariance(inverses_[j]);
    invert<V>(inverses_[j], column_.data(), pivots_.data());
    V sum{};
    for (Index i = 0; i < inverses_[j].rows; ++i) sum += log(pivots_[i]);
    return sum;
  }

  const GeneralProblem<Real>& problem_;
  const Shape& shape_;
  const Index noises_;
  Channels<V> channels_;
  Matrix<V> directh_, Sh_, dSh_, Z_, first_slot_, MWh_;
  Sent<V> d_;
  std::vector<Matrix<V>> inverses_;
  std::vector<Block> precoders_;
  std::vector<Complex<V>> column_;
  std::vector<V> pivots_;
  std::vector<Numbers> users_;
  V noise_{}, gain_{};
};

template <class Real>
class General {
 public:
  using V = Lanes<Real>;
  using Data = GeneralProblem<Real>;

  FeasibleSet<V> feasible_set;
  Objective<V> objective;

  explicit General(const Data& data)
      : feasible_set(data.layout(), data.parts),
        objective(data),
        rates_(data.rates),
        model_(data),
        each_(data.shape.nodes()) {}

  void load(int lane, Index draw) {
    model_.load(lane, draw), objective.load(lane, draw), feasible_set.load(lane, draw);
  }

  void terms(Complex<V>* x, V* out) {
    model_.evaluate(x, each_.data(), rates_, false);
    objective.terms(each_.data(), out);
  }

  void gradient(Complex<V>* x, const V* shares, Complex<V>* out) {
    for (std::size_t j = 0; j < each_.size(); ++j) each_[j] = objective.weight(j, shares);
    model_.gradient(x, each_.data(), rates_, out);
  }

 private:
  const bool rates_;
  GeneralErrors<Real> model_;
  std::vector<V> each_;
};

// The design that `x` stands for, in double precision. Each block of `F` has as many columns as it has inputs.
template <class Real>
class GeneralDesigner {
  using V = Lanes<double>;

 public:
  GeneralDesigner(const GeneralProblem<Real>& problem, const Real* x, const Designs<Real>& designs)
      : problem_(problem),
        in_(x),
        out_(designs),
        model_(problem),
        x_(problem.layout().entries()),
        mse_(problem.shape.nodes()) {}

  void load(int lane, Index draw) { model_.load(lane, draw), problem_.layout().load(x_.data(), lane, in_, draw); }

  void compute() { model_.evaluate(x_.data(), mse_.data(), false, true); }

  void store(int lane, Index draw) {
    const Shape& shape = problem_.shape;
    const Index size = problem_.block_size(), inputs = shape.inputs / problem_.blocks.size();
    std::complex<Real>* to = out_.F + draw * size * shape.inputs;
    std::fill_n(to, size * shape.inputs, Real{});
    for (const auto& block : model_.blocks.all) {
      const View<V> Fh = block.F(model_.blocks.sent);
      Fh.each([&](Index k, Index i) { to[i * inputs + k] = std::conj(get<Real>(Fh(k, i), lane)); });
      to += size * inputs;
    }
    for (Index j = 0; j < shape.nodes(); ++j)
      out_.store_user(shape, problem_.slots(), lane, draw, j, model_.Bh(x_.data(), j), model_.receivers[j], mse_[j]);
  }

 private:
  const GeneralProblem<Real>& problem_;
  const Real* in_;
  const Designs<Real> out_;
  GeneralErrors<Real, double> model_;
  std::vector<Complex<V>> x_;
  std::vector<V> mse_;
};

}  // namespace torchrelay
