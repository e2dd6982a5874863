// The general formulation, as lbfgs.hpp needs it: the twin of general.py and general_errors.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <optional>
#include <vector>

#include "blocks.hpp"
#include "receiver.hpp"
#include "surface.hpp"

namespace torchrelay {

// `Real` is the precision of the arrays, and `Work` that of the arithmetic.
template <class Real, class Work = Real>
class GeneralErrors {
 public:
  using V = Lanes<Work>;

  std::vector<Receiver<V>> receivers;

  explicit GeneralErrors(const GeneralProblem<Real>& problem)
      : problem_(problem),
        shape_(problem.shape),
        noises_(!problem.passive || problem.uplink_error ? shape_.inputs : 0),
        direct_(problem.direct && !problem.passive),
        Z_(shape_.rx, shape_.streams + noises_),
        first_slot_(shape_.rx, shape_.streams),
        directh_(direct_ ? shape_.tx : 0, shape_.rx),
        MWh_(shape_.most_streams, 2 * shape_.most_rx),
        square_(shape_.most_streams, shape_.most_streams),
        column_(shape_.most_streams),
        pivots_(shape_.most_streams),
        users_(shape_.nodes()) {
    if (problem.passive) surface_.emplace(problem);
    if (!problem.passive) relay_.emplace(problem);
    for (const User& user : shape_.users) {
      receivers.emplace_back(user, problem.slots() * user.rx, Z_.columns);
      slopes_.emplace_back(user.streams, user.streams);
    }
  }

  // Those of the last `evaluate`. The blocks of `F^H` lie side by side.
  View<V> Bh(Complex<V>* x, Index j) { return surface_ ? surface_->Bh(x, j) : problem_.Bh(x, j); }
  View<V> Fh() const { return surface_ ? surface_->Fh() : View<V>(relay_->blocks.sent.F); }

  void load(int lane, Index draw) {
    surface_ ? surface_->load(lane, draw) : relay_->channels.load(lane, problem_, draw);
    if (direct_) problem_.template load_direct<V>(directh_, lane, draw);
    const Index nodes = shape_.nodes();
    for (Index j = 0; j < nodes; ++j) {
      if (problem_.uplink_error) users_[j].uplink_error[lane] = problem_.uplink_error[draw * nodes + j];
      if (problem_.downlink_error)
        users_[j].downlink_error[lane] = problem_.downlink_error[draw * nodes + shape_.users[j].receiver];
    }
  }

  // Find the receivers at `x`, and write each user's MSE, or its negative rate.
  void evaluate(Complex<V>* x, V* costs, bool rates, bool refine) {
    surface_ ? reflect(x) : amplify(x);
    for (Index j = 0; j < shape_.nodes(); ++j) {
      listen(j);
      receivers[j].solve(refine);
      costs[j] = rates ? log_determinant(j) * per_nat() : problem_.discount ? discounted(j) : receivers[j].mse();
    }
  }

  // Write the gradient of sum_j weights[j] costs[j] at the `x` of the last `evaluate`, whose results it uses up.
  void gradient(Complex<V>* x, const V* weights, bool rates, Complex<V>* out) {
    for (Index j = 0; j < shape_.nodes(); ++j) listen_back(j, weights[j], rates);
    surface_ ? reflect_back(x, out) : amplify_back(x, out);
  }

 private:
  // Of a sender, and of the receiver that decodes it.
  struct Numbers {
    V uplink_error{}, stray{}, power{}, downlink_error{}, noise{}, dnoise{}, dleaving{};
  };

  struct Relay {
    Blocks<V> blocks;
    Channels<V> channels;
    Matrix<V> Sh, dSh;
    Sent<V> d;

    explicit Relay(const GeneralProblem<Real>& problem)
        : blocks(problem.shape, problem.blocks),
          channels(problem.shape),
          Sh(problem.shape.streams, problem.shape.inputs),
          dSh(problem.shape.streams, problem.shape.inputs),
          d(Blocks<V>::new_sent(problem.shape, problem.blocks)) {}
  };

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

  // Over the receivers that do not cancel this sender.
  V sum_over_hearers(Index sender, V Numbers::* number) const {
    V sum{};
    for (Index k = 0; k < shape_.nodes(); ++k) sum += cancelled(k) == sender ? V{} : users_[k].*number;
    return sum;
  }

  void find_strays(Complex<V>* x) {
    for (Index j = 0; problem_.uplink_error && j < shape_.nodes(); ++j)
      users_[j].stray = users_[j].uplink_error * inner(Bh(x, j), Bh(x, j));
  }

  // Twice the gradient in a sender's `|B|^2`, by way of its stray. `dnoise` is that in the noise which the relay hears.
  V through_stray(Index j, V dnoise) const {
    return 2 * (dnoise + sum_over_hearers(j, &Numbers::dnoise)) * users_[j].uplink_error;
  }

  // `reflect` and `amplify` fill `Z_`. On the way back it holds its own gradient.
  void reflect(Complex<V>* x) {
    surface_->send(x, signals(Z_), noises(Z_));
    find_strays(x);
    gain_ = splat<V>(shape_.relay);
    for (Index j = 0; problem_.downlink_error && j < shape_.nodes(); ++j) users_[j].power = surface_->power(x, j);
  }

  void reflect_back(Complex<V>* x, Complex<V>* out) {
    const auto denergy = [&](Index j) { return through_stray(j, V{}); };
    surface_->send_back(x, signals(Z_), noises(Z_), sum_over_hearers(0, &Numbers::dleaving), denergy, out);
  }

  void amplify(Complex<V>* x) {
    Blocks<V>& blocks = relay_->blocks;
    find_strays(x);
    V rho = splat<V>(1);
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const User& user = shape_.users[j];
      multiply(rows_of<V>(relay_->Sh, user), Bh(x, j), relay_->channels.uplink(user));
      if (direct_) multiply(columns_of<V>(first_slot_, user), direct_from(user).H(), Bh(x, j).H());
      rho += users_[j].uplink_error;
    }
    blocks.form(relay_->Sh, problem_.Th(x), noise_ = noise_without(-1), rho);
    const View<V> G = relay_->channels.G, paths = noises(Z_);
    const Sent<V>& sent = blocks.sent;
    multiply(signals(Z_), G, sent.signals.H());
    if (blocks.diagonal()) paths.each([&](Index d, Index i) { paths(d, i) = G(d, i) * sent.F(0, i).conj(); });
    if (!blocks.diagonal())
      for (const auto& block : blocks.all) multiply(block.inputs_of(paths), block.of(G), block.F(sent).H());
    if (!problem_.downlink_error) return;
    gain_ = inner<V>(sent.F, sent.F);
    for (Index j = 0; j < shape_.nodes(); ++j)
      users_[j].power = inner(rows_of<V>(sent.signals, shape_.users[j]), rows_of<V>(sent.signals, shape_.users[j]));
  }

  void amplify_back(Complex<V>* x, Complex<V>* out) {
    Blocks<V>& blocks = relay_->blocks;
    Sent<V>& d = relay_->d;
    const View<V> G = relay_->channels.G, dpaths = noises(Z_);
    multiply(d.signals, signals(Z_).H(), G);
    clear<V>(d.F);
    if (blocks.diagonal())
      dpaths.each([&](Index k, Index i) { d.F(0, i) = d.F(0, i) + dpaths(k, i).conj() * G(k, i); });
    if (!blocks.diagonal())
      for (const auto& block : blocks.all) multiply(block.F(d), block.inputs_of(dpaths).H(), block.of(G));
    if (problem_.downlink_error) {
      V dgain{};
      for (Index j = 0; j < shape_.nodes(); ++j) {
        const V dpower = sum_over_hearers(j, &Numbers::dleaving);
        add(rows_of<V>(d.signals, shape_.users[j]), rows_of<V>(blocks.sent.signals, shape_.users[j]), dpower);
        dgain += users_[j].dleaving * users_[j].noise;
      }
      add<V>(d.F, blocks.sent.F, dgain);
    }
    const V dnoise = blocks.gradient(relay_->Sh, problem_.Th(x), noise_, d, relay_->dSh, problem_.Th(out));
    for (Index j = 0; j < shape_.nodes(); ++j) {
      const User& user = shape_.users[j];
      multiply(Bh(out, j), rows_of<V>(relay_->dSh, user), relay_->channels.uplink(user).H());
      if (direct_) multiply(Bh(out, j), columns_of<V>(first_slot_, user).H(), direct_from(user).H(), Into::kAdd);
      if (problem_.uplink_error) add(Bh(out, j), Bh(x, j), through_stray(j, dnoise));
    }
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
    if (direct_ && problem_.full_duplex) add(signals(Z), direct, splat<V>(1));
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
    const bool weighted = rates || problem_.discount;
    if (weighted) multiply(MWh, slopes_[j], receiver.Wh);
    scale<V>(MWh, weighted ? MWh : receiver.Wh, 2 * (rates ? weight * per_nat() : weight));
    multiply(dZ, relayed.H(), receiver.Delta);
    if (direct_ && problem_.full_duplex) copy(ddirect, signals(dZ));
    if (problem_.slots() == 2) multiply(ddirect, MWh.column_block(user.rx, user.rx).H(), signals(receiver.Delta));
    own.dleaving = own.downlink_error * inner(relayed, receiver.Wh.column_block(0, user.rx));
    if (!problem_.uplink_error) return;
    own.dnoise = inner(noises(dZ), noises(receiver.Z)) / at_least(2 * own.noise, splat<V>(Limits<V>::min()));
    own.dnoise += own.dleaving * gain_ / 2;
    scale(noises(dZ), noises(dZ), sqrt(own.noise));
  }

  // Of a user's error covariance, whose inverse it keeps.
  V log_determinant(Index j) {
    receivers[j].covariance(slopes_[j]);
    invert<V>(slopes_[j], column_.data(), pivots_.data());
    V sum{};
    for (Index i = 0; i < slopes_[j].rows; ++i) sum += log(pivots_[i]);
    return sum;
  }

  // A user's term of `DiscountedError`.
  V discounted(Index j) {
    const View<V> E = slopes_[j], inverse = square_.corner(E.rows, E.rows);
    const V rest = splat<V>(1 - problem_.discount);
    receivers[j].covariance(E), mirror(E);
    scale(inverse, E, splat<V>(-problem_.discount)), add_to_diagonal(inverse, splat<V>(1));
    invert(inverse, column_.data());
    const V cost = rest * inner(E, inverse);
    multiply(E, inverse, inverse), scale(E, E, rest);
    return cost;
  }

  const GeneralProblem<Real>& problem_;
  const Shape& shape_;
  const Index noises_;
  const bool direct_;  // A surface adds the direct links itself.
  std::optional<Relay> relay_;
  std::optional<Surface<Real, V>> surface_;
  Matrix<V> Z_, first_slot_, directh_, MWh_, square_;
  std::vector<Matrix<V>> slopes_;  // The gradient of each cost in its error covariance, unless that is I.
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
    Index first = 0;
    for (Index own : problem_.blocks) {
      const View<V> Fh = model_.Fh().column_block(first, own).row_block(0, problem_.passive ? own : inputs);
      Fh.each([&](Index k, Index i) { to[i * inputs + k] = std::conj(get<Real>(Fh(k, i), lane)); });
      to += size * inputs, first += own;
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
