// One iteration of the search, for any formulation: the twin of optim/step.py, which explains the state and the
// numbers.
#pragma once

#include <algorithm>
#include <vector>

#include "variables.hpp"

namespace torchrelay {

template <class Real>
struct Tuning {
  Real stride, fading, first_sharpness, most_sharpness, sharpen, multiplier_rate, multiplier_drop, slack, quick_search;
  // From the feasible set.
  Real first_scale;
  std::vector<Real> block_weights;
};

template <class Formulation>
class Stepper {
  using V = typename Formulation::V;
  using Real = Scalar<V>;
  using Vector = std::vector<Complex<V>>;
  static constexpr Real kEps = Limits<V>::epsilon();

 public:
  Vector x;
  std::vector<V> shares, scale;
  V value{}, gap{}, progress{};

  Stepper(Formulation& formulation, const Layout& layout, Index terms, Index memory, const Tuning<Real>& tuning,
          Real slack)
      : x(layout.entries()),
        shares(terms),
        scale(layout.rows()),
        formulation_(formulation),
        layout_(layout),
        tuning_(tuning),
        slack_(slack),
        gradient_(x),
        trial_(x),
        work_(x),
        pairs_(std::max<Index>(memory, 1), Pair{x, x}),
        memory_(memory),
        log_multipliers_(terms),
        terms_(terms),
        below_(terms),
        parts_(terms),
        derivatives_(terms),
        moved_(scale),
        turned_(scale),
        last_move_(scale),
        last_turn_(scale) {}

  // Begin a search in one lane, whose `x` is in place. Its first step has length zero.
  void reset(int lane, const Real* multipliers, Real first_progress) {
    for (std::size_t b = 0; b < layout_.blocks.size(); ++b) {
      const Block& block = layout_.blocks[b];
      Real energy = 0;
      for (Index i = block.first; i < block.first + block.size(); ++i) {
        energy += x[i].re[lane] * x[i].re[lane] + x[i].im[lane] * x[i].im[lane];
        gradient_[i].re[lane] = gradient_[i].im[lane] = 0;
      }
      const Real first = tuning_.first_scale * (energy * size_factor(b) + least_length());
      for (Index row = block.first_row; row < block.first_row + block.rows; ++row) {
        scale[row][lane] = first;
        moved_[row][lane] = first, turned_[row][lane] = 1 / first;
      }
    }
    for (Pair& pair : pairs_) pair.weight[lane] = 0;
    for (std::size_t t = 0; t < shares.size(); ++t)
      shares[t][lane] = multipliers[t], log_multipliers_[t][lane] = std::log(multipliers[t]);
    merit_[lane] = value[lane] = Limits<V>::infinity(), gap[lane] = Limits<V>::quiet_NaN();
    sharpness_[lane] = tuning_.first_sharpness, length_[lane] = 1;
    progress[lane] = first_progress;
  }

  void step() {
    const V promised = propose();
    formulation_.terms(trial_.data(), terms_.data());
    const Mask<V> accepted = weigh();
    formulation_.gradient(trial_.data(), parts_.data(), work_.data());
    learn(accepted, promised);
  }

 private:
  // Where torch scales a pair so that s.y = 1, this keeps 1 / s.y beside it, or 0 if the pair is to be ignored.
  struct Pair {
    Vector s, y;
    V weight{}, amount{};
  };

  static Real least_length() { return std::sqrt(std::sqrt(Limits<V>::min())); }
  Real size_factor(std::size_t b) const { return tuning_.block_weights[b] * tuning_.block_weights[b]; }
  static View<V> entries(Vector& of, const Block& block) { return {&of[block.first], 1, block.size(), 0}; }
  Pair& pair(Index age) { return pairs_[(newest_ + age) % pairs_.size()]; }

  // out = a + amount * b. Returns the inner product of `out` with `next`.
  static V add_and_project(Vector& out, const Vector& a, V amount, const Vector& b, const Vector& next) {
    V re{}, im{};
    Complex<V>* to = out.data();
    const Complex<V>*from = a.data(), *along = b.data(), *onto = next.data();
    for (std::size_t i = 0, count = out.size(); i < count; ++i) {
      const Complex<V> sum = from[i] + along[i] * amount;
      re += sum.re * onto[i].re, im += sum.im * onto[i].im;
      to[i].re = sum.re, to[i].im = sum.im;
    }
    return re + im;
  }

  // Write the L-BFGS direction to `work_`, by the two-loop recursion. Returns its inner product with the gradient.
  V find_direction() {
    const auto weighted = [](const Pair& pair, V dot) { return pair.weight > 0 ? pair.weight * dot : V{}; };
    V dot = add_and_project(work_, gradient_, V{}, pair(0).s, pair(0).s);
    for (Index age = 0; age < memory_; ++age) {
      pair(age).amount = weighted(pair(age), dot);
      dot = add_and_project(work_, work_, -pair(age).amount, pair(age).y, age + 1 < memory_ ? pair(age + 1).s : work_);
    }
    const Vector& oldest = memory_ ? pair(memory_ - 1).y : gradient_;
    dot = V{};
    layout_.each_row([&](Index row, Index first, Index end) {
      V part{};
      for (Index i = first; i < end; ++i) part += inner(work_[i] = work_[i] * scale[row], oldest[i]);
      dot += part;
    });
    for (Index age = memory_ - 1; age >= 0; --age) {
      const V amount = pair(age).amount - weighted(pair(age), dot);
      dot = add_and_project(work_, work_, amount, pair(age).s, age ? pair(age - 1).y : gradient_);
    }
    return dot;
  }

  V propose() {
    const V promised = find_direction();
    V reach{};
    for (std::size_t b = 0; b < layout_.blocks.size(); ++b) {
      const View<V> direction = entries(work_, layout_.blocks[b]), at = entries(x, layout_.blocks[b]);
      const V size = at_least(inner(at, at), splat<V>(least_length() * least_length())) * size_factor(b);
      reach += inner(direction, direction) / size;
    }
    const V length = length_ * tuning_.stride / at_least(sqrt(reach), splat<V>(tuning_.stride));
    for (Index i = 0; i < layout_.entries(); ++i) trial_[i] = x[i] - work_[i] * length;
    formulation_.feasible_set.project(trial_.data());
    return promised;
  }

  // The merit at the trial point. Leaves the terms' shares in `parts_`.
  V merit(V top) {
    V total{};
    for (std::size_t t = 0; t < parts_.size(); ++t)
      total += parts_[t] = exp(log_multipliers_[t] + sharpness_ * below_[t]);
    for (V& part : parts_) part /= total;
    return top + log(total) / sharpness_;
  }

  // Judge the trial point and renew the multipliers. Leaves the terms' weights for the gradient in `parts_`.
  Mask<V> weigh() {
    const std::size_t count = terms_.size();
    V top = splat<V>(-Limits<V>::infinity()), worst = top;
    for (std::size_t t = 0; t < count; ++t) {
      below_[t] = formulation_.objective.level(terms_[t], derivatives_[t]);
      top = at_least(top, below_[t]), worst = at_least(worst, terms_[t]);
    }
    for (V& level : below_) level -= top;
    const Mask<V> accepted = merit(top) <= merit_ + slack_ + 4 * kEps * at_least(top, -top);

    V total{};
    for (std::size_t t = 0; t < count; ++t) {
      const V change = at_least(tuning_.multiplier_rate * sharpness_ * below_[t], splat<V>(-tuning_.multiplier_drop));
      total += exp(parts_[t] = log_multipliers_[t] + change);
    }
    total = log(total);
    for (std::size_t t = 0; t < count; ++t)
      log_multipliers_[t] = accepted ? at_least(parts_[t] - total, splat<V>(std::log(kEps))) : log_multipliers_[t];
    const Mask<V> lagging = sharpness_ * gap * gap > progress;
    sharpness_ =
        at_most((accepted & lagging) ? tuning_.sharpen * sharpness_ : sharpness_, splat<V>(tuning_.most_sharpness));

    const V renewed = merit(top);
    V lead{};
    for (std::size_t t = 0; t < count; ++t) {
      lead -= parts_[t] * below_[t];
      shares[t] = accepted ? parts_[t] : shares[t];
      parts_[t] *= derivatives_[t];
    }
    merit_ = accepted ? renewed : merit_, value = accepted ? worst : value, gap = accepted ? lead : gap;
    return accepted;
  }

  // `work_` holds the gradient at the trial point.
  void learn(Mask<V> accepted, V promised) {
    formulation_.feasible_set.tangent(trial_.data(), work_.data(), accepted);
    newest_ = (newest_ + pairs_.size() - 1) % pairs_.size();
    Pair& latest = pair(0);
    V sy{};
    layout_.each_row([&](Index row, Index first, Index end) {
      V ss{}, yy{}, part{};
      for (Index i = first; i < end; ++i) {
        const Complex<V> s = latest.s[i] = trial_[i] - x[i], y = latest.y[i] = work_[i] - gradient_[i];
        ss += inner(s, s), yy += inner(y, y), part += inner(s, y);
        x[i] = choose(accepted, trial_[i], x[i]), gradient_[i] = choose(accepted, work_[i], gradient_[i]);
      }
      last_move_[row] = ss, last_turn_[row] = yy, sy += part;
    });
    const Mask<V> curved = (sy > kEps * kEps) & (promised > kEps * kEps), broken = sy - sy != 0;
    latest.weight = curved ? 1 / sy : V{};
    // An ignored pair is still multiplied by zero, also in the lane's next search, so it must be finite.
    if (any(broken))
      for (Vector* vector : {&latest.s, &latest.y})
        for (Complex<V>& entry : *vector) entry = choose(broken, {}, entry);

    rescale(curved, latest.weight);
    length_ = accepted ? splat<V>(1) : length_ / 2;
    progress = tuning_.fading * progress + promised;
  }

  void rescale(Mask<V> curved, V weight) {
    const V least = splat<V>(std::sqrt(Limits<V>::min()));
    std::vector<V>& ratio = last_move_;
    V bend{};
    for (Index row = 0; row < layout_.rows(); ++row) {
      const V move = curved ? last_move_[row] * weight : V{}, turn = curved ? last_turn_[row] * weight : V{};
      moved_[row] = at_least(tuning_.fading * moved_[row] + move, least);
      turned_[row] = at_least(tuning_.fading * turned_[row] + turn, least);
      ratio[row] = sqrt(moved_[row] / turned_[row]);
      bend += ratio[row] * turn;
    }
    const V common = 1 / bend;
    for (Index row = 0; row < layout_.rows(); ++row) scale[row] = curved ? ratio[row] * common : scale[row];
  }

  Formulation& formulation_;
  const Layout& layout_;
  const Tuning<Real> tuning_;
  const Real slack_;
  Vector gradient_, trial_, work_;
  std::vector<Pair> pairs_;
  const Index memory_;
  std::size_t newest_ = 0;
  std::vector<V> log_multipliers_, terms_, below_, parts_, derivatives_, moved_, turned_, last_move_, last_turn_;
  V merit_{}, sharpness_{}, length_{};
};

}  // namespace torchrelay
