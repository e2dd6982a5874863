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

  struct Data {
    Problem<Real> problem;
    const Real* weights;         // (draws, J, most_streams), by sender
    std::vector<Index> term_of;  // For each stream.
    Index terms;

    const Layout& layout() const { return problem.shape.layout; }
  };

  UnitBalls<V> feasible_set;

  explicit Factored(const Data& data)
      : feasible_set(precoders(data.layout())),
        data_(data),
        model_(data.problem.shape),
        weights_(data.problem.shape.streams),
        each_(weights_),
        unserved_(data.terms) {}

  void load(int lane, Index draw) {
    const Shape& shape = data_.problem.shape;
    const Real* weights = data_.weights + draw * shape.nodes() * shape.most_streams;
    model_.channels().load(lane, data_.problem, draw);
    std::fill(unserved_.begin(), unserved_.end(), Real{});
    for (const User& user : shape.users) {
      for (Index i = user.first_stream; i < user.first_stream + user.streams; ++i)
        unserved_[data_.term_of[i]] += weights_[i][lane] = weights[i - user.first_stream];
      weights += shape.most_streams;
    }
    ceiling_[lane] = *std::max_element(unserved_.begin(), unserved_.end());
  }

  void terms(Complex<V>* x, V* out) {
    model_.evaluate(x, each_.data());
    std::fill_n(out, data_.terms, V{});
    for (std::size_t j = 0; j < each_.size(); ++j) out[data_.term_of[j]] += weights_[j] * each_[j];
  }

  void gradient(Complex<V>* x, const V* shares, Complex<V>* out) {
    for (std::size_t j = 0; j < each_.size(); ++j) each_[j] = shares[data_.term_of[j]] * weights_[j];
    model_.gradient(x, each_.data(), out);
  }

  // The twin of `LogitLevels`.
  V level(V term, Real headroom, V& derivative) const {
    const V low = term + std::sqrt(std::sqrt(Limits<V>::min())) * ceiling_, high = headroom * ceiling_ - term;
    derivative = 1 / low + 1 / high;
    return log(low / high);
  }

 private:
  static std::vector<Block> precoders(const Layout& layout) {
    std::vector<Block> found;
    for (std::size_t b = kB; b < layout.blocks.size(); b += kFactors) found.push_back(layout.blocks[b]);
    return found;
  }

  const Data& data_;
  FactoredMse<V> model_;
  std::vector<V> weights_, each_;
  std::vector<Real> unserved_;
  V ceiling_{};
};

}  // namespace torchrelay
