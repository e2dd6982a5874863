// Running searches to their end, one in each lane: the twin of optim/lbfgs.py.
//
// It is a template over a formulation, as factored.hpp and general.hpp have one. That has:
// - `V`, the vector type, and `Data`, from which all draws are read, with a `layout()` and a number of `terms()`;
// - a `feasible_set`, and an `objective` that knows each term's `level`;
// - `load(lane, draw)`, which puts a draw in a lane;
// - `terms(x, out)`, and `gradient(x, weights, out)` for their weighted sum at the same `x`.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <vector>

#include "step.hpp"
#include "team.hpp"

namespace torchrelay {

// The arrays of `Starts` and `Outcome`, and what all searches share.
template <class Real>
struct Searches {
  struct {
    const std::int64_t* draws;
    const Real *x, *multipliers;
    const std::int64_t* spent;
  } starts;
  std::int64_t iterations;
  Real goal, first_progress;
  Index memory;
  Tuning<Real> tuning;
  struct {
    Real *x, *value;
    std::int64_t* iterations;
    Real *residual, *multipliers, *scale;
    std::vector<Real>* history;
  } outcome;
};

// One thread's searches. A lane whose search stops takes the next one at once.
template <class Formulation>
class Searcher {
  using V = typename Formulation::V;
  using Real = Scalar<V>;

 public:
  Searcher(const typename Formulation::Data& data, const Searches<Real>& searches)
      : layout_(data.layout()),
        terms_(data.terms()),
        searches_(searches),
        formulation_(data),
        stepper_(formulation_, layout_, terms_, searches.memory, searches.tuning,
                 4 * Limits<V>::epsilon() + searches.tuning.slack * std::max(searches.goal, Real{})),
        best_x_(stepper_.x),
        shares_(stepper_.shares),
        scale_(stepper_.scale) {}

  void run(Team& team, const GoOn& go_on) {
    int busy = 0;
    for (int lane = 0; lane < kLanes<V>; ++lane) busy += begin(lane, team);
    while (busy && go_on()) {
      stepper_.step();
      keep_the_best();
      for (int lane = 0; lane < kLanes<V>; ++lane) {
        Slot& slot = slots_[lane];
        if (!slot.busy) continue;
        slot.history.push_back(best_[lane]);
        if (residual_[lane] >= searches_.goal && slot.iterations < searches_.iterations) continue;
        end(lane);
        busy -= !begin(lane, team);
      }
    }
  }

 private:
  struct Slot {
    bool busy = false;
    Index search = 0;
    std::int64_t iterations = 0;
    std::vector<Real> history;
  };

  bool begin(int lane, Team& team) {
    Slot& slot = slots_[lane];
    const Index i = slot.search = team.take(1);
    if (!(slot.busy = i < team.tasks())) return false;
    const auto& starts = searches_.starts;
    formulation_.load(lane, starts.draws[i]);
    slot.iterations = starts.spent[i] - 1;
    slot.history.clear();
    layout_.load(stepper_.x.data(), lane, starts.x, i);
    stepper_.reset(lane, starts.multipliers + i * terms_, searches_.first_progress);
    best_[lane] = residual_[lane] = Limits<V>::infinity();
    return true;
  }

  void keep_the_best() {
    V counts{};
    for (int lane = 0; lane < kLanes<V>; ++lane) counts[lane] = Real(++slots_[lane].iterations);
    const V quick = splat<V>(searches_.tuning.quick_search);
    const V remaining = stepper_.gap + stepper_.progress * (at_least(counts, quick) / quick);
    const Mask<V> better = stepper_.value <= best_, closer = ~(remaining > residual_);
    best_ = better ? stepper_.value : best_, residual_ = closer ? remaining : residual_;
    for (std::size_t i = 0; i < best_x_.size(); ++i) best_x_[i] = choose(better, stepper_.x[i], best_x_[i]);
    for (std::size_t t = 0; t < shares_.size(); ++t) shares_[t] = closer ? stepper_.shares[t] : shares_[t];
    for (std::size_t row = 0; row < scale_.size(); ++row) scale_[row] = closer ? stepper_.scale[row] : scale_[row];
  }

  void end(int lane) {
    const Slot& slot = slots_[lane];
    const auto& outcome = searches_.outcome;
    const Index i = slot.search;
    layout_.store(best_x_.data(), lane, outcome.x, i);
    outcome.value[i] = slot.history.back(), outcome.history[i] = slot.history;
    outcome.iterations[i] = slot.iterations, outcome.residual[i] = residual_[lane];
    for (Index t = 0; t < terms_; ++t) outcome.multipliers[i * terms_ + t] = shares_[t][lane];
    Real* scale = outcome.scale + i * layout_.padded_rows;
    std::fill_n(scale, layout_.padded_rows, Real{1});
    for (Index row = 0; row < layout_.rows(); ++row) scale[layout_.row_places[row]] = scale_[row][lane];
  }

  const Layout& layout_;
  const Index terms_;
  const Searches<Real>& searches_;
  Formulation formulation_;
  Stepper<Formulation> stepper_;
  std::array<Slot, kLanes<V>> slots_;
  std::vector<Complex<V>> best_x_;
  std::vector<V> shares_, scale_;
  V best_{}, residual_{};
};

// The terms at one `x` for each draw, and the gradient of their weighted sum.
template <class Formulation>
class Evaluator {
  using V = typename Formulation::V;
  using Real = Scalar<V>;

 public:
  struct Arrays {
    const Real *x, *weights;
    Real *terms, *gradient;
  };

  Evaluator(const typename Formulation::Data& data, const Arrays& arrays)
      : layout_(data.layout()),
        arrays_(arrays),
        formulation_(data),
        x_(layout_.entries()),
        gradient_(x_),
        weights_(data.terms()),
        terms_(weights_) {}

  void load(int lane, Index draw) {
    formulation_.load(lane, draw);
    layout_.load(x_.data(), lane, arrays_.x, draw);
    for (std::size_t t = 0; t < terms_.size(); ++t) weights_[t][lane] = arrays_.weights[draw * terms_.size() + t];
  }

  void compute() {
    formulation_.terms(x_.data(), terms_.data());
    formulation_.gradient(x_.data(), weights_.data(), gradient_.data());
  }

  void store(int lane, Index draw) const {
    layout_.store(gradient_.data(), lane, arrays_.gradient, draw);
    for (std::size_t t = 0; t < terms_.size(); ++t) arrays_.terms[draw * terms_.size() + t] = terms_[t][lane];
  }

 private:
  const Layout& layout_;
  const Arrays arrays_;
  Formulation formulation_;
  std::vector<Complex<V>> x_, gradient_;
  std::vector<V> weights_, terms_;
};

}  // namespace torchrelay
