// The terms of the objective and their gradient: the twin of `FactoredMse.terms` and `Kernel.slope`.
#pragma once

#include <algorithm>
#include <vector>

#include "factored_mse.hpp"

namespace torchrelay {

template <class Real>
struct Terms {
  const Real* weights;         // (draws, J, most_streams), by sender
  std::vector<Index> term_of;  // For each stream.
  Index count;
};

// The terms of the objective, scaled so that it is 1 when nothing gets through.
template <class V>
class Objective {
  using Real = Scalar<V>;

 public:
  Objective(const Shape& shape, const Terms<Real>& terms)
      : terms_(terms), model_(shape), weights_(shape.streams), each_(shape.streams), ceilings_(terms.count) {}

  // Returns the objective when nothing gets through.
  Real load(int lane, const Problem<Real>& problem, Index draw) {
    const Shape& shape = problem.shape;
    const Real* weights = terms_.weights + draw * shape.nodes() * shape.most_streams;
    model_.channels().load(lane, problem, draw);
    std::fill(ceilings_.begin(), ceilings_.end(), Real{});
    for (const User& user : shape.users) {
      for (Index i = user.first_stream; i < user.first_stream + user.streams; ++i)
        ceilings_[terms_.term_of[i]] += weights_[i][lane] = weights[i - user.first_stream];
      weights += shape.most_streams;
    }
    const Real ceiling = *std::max_element(ceilings_.begin(), ceilings_.end());
    for (V& weight : weights_) weight[lane] /= ceiling;
    return ceiling;
  }

  void terms(Complex<V>* x, V* out) {
    model_.evaluate(x, each_.data());
    std::fill_n(out, terms_.count, V{});
    for (std::size_t j = 0; j < each_.size(); ++j) out[terms_.term_of[j]] += weights_[j] * each_[j];
  }

  void gradient(Complex<V>* x, const V* shares, Complex<V>* out) {
    for (std::size_t j = 0; j < each_.size(); ++j) each_[j] = shares[terms_.term_of[j]] * weights_[j];
    model_.gradient(x, each_.data(), out);
  }

 private:
  const Terms<Real>& terms_;
  FactoredMse<V> model_;
  std::vector<V> weights_, each_;
  std::vector<Real> ceilings_;
};

// The gradient at one `x` for each draw, of the terms weighted by `shares`.
template <class Real>
class Sloper {
  using V = Lanes<Real>;

 public:
  Sloper(const Problem<Real>& problem, const Terms<Real>& terms, const Real* x, const Real* shares, Real* slope)
      : problem_(problem),
        in_(x),
        shares_in_(shares),
        out_(slope),
        packing_(problem.shape),
        objective_(problem.shape, terms),
        x_(problem.shape.entries),
        slope_(x_),
        shares_(terms.count),
        values_(shares_) {}

  void load(int lane, Index draw) {
    objective_.load(lane, problem_, draw);
    packing_.load(x_.data(), lane, in_, draw);
    for (std::size_t t = 0; t < shares_.size(); ++t) shares_[t][lane] = shares_in_[draw * shares_.size() + t];
  }

  void compute() {
    objective_.terms(x_.data(), values_.data());
    objective_.gradient(x_.data(), shares_.data(), slope_.data());
  }

  void store(int lane, Index draw) const { packing_.store(slope_.data(), lane, out_, draw); }

 private:
  const Problem<Real>& problem_;
  const Real *in_, *shares_in_;
  Real* out_;
  const Packing packing_;
  Objective<V> objective_;
  std::vector<Complex<V>> x_, slope_;
  std::vector<V> shares_, values_;
};

}  // namespace torchrelay
