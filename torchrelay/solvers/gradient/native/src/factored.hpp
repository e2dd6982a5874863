// The factored formulation, as lbfgs.hpp needs it: the twin of factored.py.
#pragma once

#include <algorithm>
#include <vector>

#include "factored_mse.hpp"

namespace torchrelay {

template <class Real>
class Factored {
 public:
  using V = Lanes<Real>;

  struct Data : Problem<Real> {
    const Layout& layout() const { return this->shape.layout; }
  };

  FeasibleSet<V> feasible_set;
  Objective<V> objective;

  explicit Factored(const Data& data)
      : feasible_set(data.layout(), {precoders(data.shape)}),
        objective(data),
        data_(data),
        model_(data.shape),
        each_(data.shape.streams),
        costs_(data.shape.nodes()) {}

  void load(int lane, Index draw) {
    model_.channels().load(lane, data_, draw);
    objective.load(lane, draw), feasible_set.load(lane, draw);
  }

  void terms(Complex<V>* x, V* out) {
    model_.evaluate(x, each_.data());
    const V* mse = each_.data();
    for (std::size_t j = 0; j < costs_.size(); ++j) {
      costs_[j] = V{};
      for (Index i = 0; i < data_.shape.users[j].streams; ++i) costs_[j] += *mse++;
    }
    objective.terms(costs_.data(), out);
  }

  void gradient(Complex<V>* x, const V* shares, Complex<V>* out) {
    for (Index j = 0; j < data_.shape.nodes(); ++j)
      std::fill_n(&each_[data_.shape.users[j].first_stream], data_.shape.users[j].streams, objective.weight(j, shares));
    model_.gradient(x, each_.data(), out);
  }

 private:
  static Part<Real> precoders(const Shape& shape) {
    Part<Real> part{{}, shape.columns, {{shape.nodes(), nullptr}}};
    for (Index j = 0; j < shape.nodes(); ++j) part.blocks.push_back(j * kFactors + kB);
    return part;
  }

  const Data& data_;
  FactoredMse<V> model_;
  std::vector<V> each_, costs_;
};

}  // namespace torchrelay
