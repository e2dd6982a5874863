// Running searches to their end, one in each lane: the twin of lbfgs/loop.py and lbfgs/outcome.py.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <vector>

#include "objective.hpp"
#include "step.hpp"
#include "team.hpp"

namespace torchrelay {

// The arrays of `Starts` and `Outcome`, and what all searches share.
template <class Real>
struct Searches {
  Terms<Real> terms;
  struct {
    const std::int64_t* draws;
    const Real *x, *multipliers, *stride;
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
template <class Real>
class Searcher {
  using V = Lanes<Real>;

 public:
  Searcher(const Problem<Real>& problem, const Searches<Real>& searches)
      : problem_(problem),
        searches_(searches),
        packing_(problem.shape),
        objective_(problem.shape, searches.terms),
        stepper_(problem.shape, searches.terms.count, searches.memory, searches.tuning,
                 4 * Limits<V>::epsilon() + searches.tuning.slack * std::max(searches.goal, Real{})),
        best_x_(stepper_.x),
        shares_(stepper_.shares),
        scale_(stepper_.scale) {}

  void run(Team& team, const GoOn& go_on) {
    int busy = 0;
    for (int lane = 0; lane < kLanes<V>; ++lane) busy += begin(lane, team);
    while (busy && go_on()) {
      stepper_.step(objective_);
      keep_the_best();
      for (int lane = 0; lane < kLanes<V>; ++lane) {
        Slot& slot = slots_[lane];
        if (!slot.busy) continue;
        slot.history.push_back(best_[lane] * slot.ceiling);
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
    Real ceiling = 0;
    std::vector<Real> history;
  };

  bool begin(int lane, Team& team) {
    Slot& slot = slots_[lane];
    const Index i = slot.search = team.take(1);
    if (!(slot.busy = i < team.tasks())) return false;
    const auto& starts = searches_.starts;
    slot.ceiling = objective_.load(lane, problem_, starts.draws[i]);
    slot.iterations = starts.spent[i] - 1;
    slot.history.clear();
    packing_.load(stepper_.x.data(), lane, starts.x, i);
    stepper_.reset(lane, starts.multipliers + i * searches_.terms.count, starts.stride[i], searches_.first_progress);
    best_[lane] = residual_[lane] = Limits<V>::infinity();
    return true;
  }

  void keep_the_best() {
    V counts{};
    for (int lane = 0; lane < kLanes<V>; ++lane) counts[lane] = Real(++slots_[lane].iterations);
    const V quick = splat<V>(searches_.tuning.quick_search);
    const V remaining =
        searches_.tuning.gap_weight * stepper_.gap + stepper_.progress * (at_least(counts, quick) / quick);
    const Mask<V> better = stepper_.value <= best_, closer = ~(remaining > residual_);
    best_ = better ? stepper_.value : best_, residual_ = closer ? remaining : residual_;
    for (std::size_t i = 0; i < best_x_.size(); ++i) best_x_[i] = choose(better, stepper_.x[i], best_x_[i]);
    for (std::size_t t = 0; t < shares_.size(); ++t) shares_[t] = closer ? stepper_.shares[t] : shares_[t];
    for (std::size_t row = 0; row < scale_.size(); ++row) scale_[row] = closer ? stepper_.scale[row] : scale_[row];
  }

  void end(int lane) {
    const Slot& slot = slots_[lane];
    const Shape& shape = problem_.shape;
    const auto& outcome = searches_.outcome;
    const Index i = slot.search;
    packing_.store(best_x_.data(), lane, outcome.x, i);
    outcome.value[i] = slot.history.back(), outcome.history[i] = slot.history;
    outcome.iterations[i] = slot.iterations, outcome.residual[i] = residual_[lane];
    for (Index t = 0; t < searches_.terms.count; ++t)
      outcome.multipliers[i * searches_.terms.count + t] = shares_[t][lane];
    Real* scale = outcome.scale + i * shape.padded_rows();
    for (const Block& block : shape.blocks)
      for (Index row = 0; row < shape.most_streams; ++row)
        *scale++ = row < block.rows ? scale_[block.first_row + row][lane] : 1;
  }

  const Problem<Real>& problem_;
  const Searches<Real>& searches_;
  const Packing packing_;
  Objective<V> objective_;
  Stepper<V> stepper_;
  std::array<Slot, kLanes<V>> slots_;
  std::vector<Complex<V>> best_x_;
  std::vector<V> shares_, scale_;
  V best_{}, residual_{};
};

}  // namespace torchrelay
