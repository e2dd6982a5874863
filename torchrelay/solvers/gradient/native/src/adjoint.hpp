// The adjoint of an optimum, one draw in each lane: the twin of optim/gmres.py on `Adjoint` of optim/implicit.py.
#pragma once

#include <algorithm>
#include <vector>

#include "variables.hpp"

namespace torchrelay {

// The arrays of an `Adjoint`, the constants of optim/gmres.py, and the results.
struct Adjoints {
  const double *x, *multipliers, *root, *normals, *duals, *right, *goal, *tolerance;
  double step, least_sensitivity, stalled;
  bool central;
  Index round, steps;
  double *solution, *sensitivity;
};

// The product of the scaled Hessian of the Lagrangian, from differences of its gradient, tangent to the ties.
template <class Formulation>
class ReducedHessian {
  using V = typename Formulation::V;
  using Vector = std::vector<Complex<V>>;

 public:
  ReducedHessian(const typename Formulation::Data& data, const Adjoints& arrays)
      : layout_(data.layout()),
        arrays_(arrays),
        formulation_(data),
        x_(layout_.entries()),
        root_(x_),
        behind_(x_),
        probe_(x_),
        normals_(data.terms(), x_),
        duals_(normals_),
        multipliers_(data.terms()),
        terms_(multipliers_) {}

  void load(int lane, Index draw) {
    formulation_.load(lane, draw);
    layout_.load(x_.data(), lane, arrays_.x, draw), layout_.load(root_.data(), lane, arrays_.root, draw);
    for (std::size_t t = 0; t < terms_.size(); ++t) {
      const Index row = draw * terms_.size() + t;
      multipliers_[t][lane] = arrays_.multipliers[row];
      layout_.load(normals_[t].data(), lane, arrays_.normals, row);
      layout_.load(duals_[t].data(), lane, arrays_.duals, row);
    }
  }

  // The gradient at the optimum itself tells which limits are active.
  void prepare() { gradient(x_, 0, behind_, ~Mask<V>{}); }

  void apply(const Vector& u, Vector& out) {
    gradient(u, arrays_.step, out, Mask<V>{});
    if (arrays_.central) gradient(u, -arrays_.step, behind_, Mask<V>{});
    const V factor = splat<V>(1 / (arrays_.central ? 2 * arrays_.step : arrays_.step));
    for (std::size_t i = 0; i < out.size(); ++i) out[i] = (out[i] - behind_[i]) * (root_[i].re * factor);
    for (std::size_t t = 0; t < terms_.size(); ++t) terms_[t] = dot(out, duals_[t]);
    for (std::size_t t = 0; t < terms_.size(); ++t) add_to(out, -terms_[t], normals_[t]);
  }

  static V dot(const Vector& a, const Vector& b) {
    V re{}, im{};
    for (std::size_t i = 0; i < a.size(); ++i) re += a[i].re * b[i].re, im += a[i].im * b[i].im;
    return re + im;
  }

  static void add_to(Vector& out, V amount, const Vector& a) {
    for (std::size_t i = 0; i < a.size(); ++i) out[i].re += a[i].re * amount, out[i].im += a[i].im * amount;
  }

 private:
  void gradient(const Vector& u, double step, Vector& out, Mask<V> sets_the_active_limits) {
    for (std::size_t i = 0; i < u.size(); ++i) probe_[i] = x_[i] + u[i] * (root_[i].re * step);
    formulation_.feasible_set.project(probe_.data());
    formulation_.terms(probe_.data(), terms_.data());
    formulation_.gradient(probe_.data(), multipliers_.data(), out.data());
    formulation_.feasible_set.tangent(probe_.data(), out.data(), sets_the_active_limits);
  }

  const Layout& layout_;
  const Adjoints arrays_;
  Formulation formulation_;
  Vector x_, root_, behind_, probe_;
  std::vector<Vector> normals_, duals_;
  std::vector<V> multipliers_, terms_;
};

template <class Formulation>
class AdjointSolver {
  using V = typename Formulation::V;
  using Vector = std::vector<Complex<V>>;
  using Hessian = ReducedHessian<Formulation>;

 public:
  AdjointSolver(const typename Formulation::Data& data, const Adjoints& arrays)
      : layout_(data.layout()),
        arrays_(arrays),
        hessian_(data, arrays),
        residual_(layout_.entries()),
        solution_(residual_),
        u_(residual_),
        again_(residual_),
        amounts_(arrays.steps),
        weights_(amounts_) {}

  void load(int lane, Index draw) {
    hessian_.load(lane, draw);
    layout_.load(residual_.data(), lane, arrays_.right, draw);
    goal_[lane] = arrays_.goal[draw], tolerance_[lane] = arrays_.tolerance[draw], going_[lane] = -1;
  }

  void compute() {
    hessian_.prepare();
    sensitivity_ = splat<V>(arrays_.least_sensitivity), left_ = length(residual_), stalled_ = Mask<V>{};
    for (Index done = 1; any(going_); ++done) {
      extend(done - 1);
      if (done % arrays_.round == 0) look(done);
    }
  }

  void store(int lane, Index draw) const {
    layout_.store(solution_.data(), lane, arrays_.solution, draw);
    arrays_.sensitivity[draw] = sensitivity_[lane];
  }

 private:
  static V length(const Vector& a) { return sqrt(Hessian::dot(a, a)); }

  Mask<V> unsolved() const { return left_ > at_least(goal_, tolerance_ / sensitivity_); }

  // Add a direction to the basis, or zero for a system that is solved.
  void extend(Index step) {
    if (step == Index(images_.size()))
      directions_.push_back(u_), images_.push_back(u_), triangle_.emplace_back(step + 1);
    Vector &direction = directions_[step], &image = images_[step];
    std::vector<V>& column = triangle_[step];
    const Mask<V> wanted = going_ & (left_ > goal_);
    for (std::size_t i = 0; i < direction.size(); ++i) {
      const Complex<V> next = choose(stalled_, images_[std::max<Index>(step - 1, 0)][i], residual_[i] * (1 / left_));
      direction[i] = choose(wanted, next, {});
    }
    hessian_.apply(direction, image);
    for (Index k = 0; k < step; ++k) Hessian::add_to(image, -(column[k] = Hessian::dot(image, images_[k])), images_[k]);
    const V size = length(image);
    column[step] = (wanted & (size > 0)) ? size : splat<V>(1);
    for (Complex<V>& entry : image) entry = choose(wanted, entry * (1 / column[step]), {});
    Hessian::add_to(residual_, -(amounts_[step] = Hessian::dot(image, residual_)), image);
    const V before = left_;
    left_ = length(residual_);
    stalled_ = ~(left_ < arrays_.stalled * before);
  }

  // Work out the solution and its sensitivity where that may end the search.
  void look(Index done) {
    const Mask<V> due = done < arrays_.steps ? going_ & ~unsolved() : going_;
    if (!any(due)) return;
    std::copy_n(amounts_.begin(), done, weights_.begin());
    combine(done, u_);
    for (Index k = 0; k < done; ++k) weights_[k] = Hessian::dot(images_[k], u_);
    combine(done, again_);
    const V growth = length(again_) / Hessian::dot(u_, u_), least = splat<V>(arrays_.least_sensitivity);
    sensitivity_ = due ? (growth > least ? growth : least) : sensitivity_;
    for (std::size_t i = 0; i < u_.size(); ++i) solution_[i] = choose(due, u_[i], solution_[i]);
    going_ = done < arrays_.steps ? going_ & unsolved() : Mask<V>{};
  }

  // The vector whose product has the `weights_` of the images. It uses those up.
  void combine(Index done, Vector& out) {
    std::fill(out.begin(), out.end(), Complex<V>{});
    for (Index k = done - 1; k >= 0; --k) {
      const V weight = weights_[k] / triangle_[k][k];
      for (Index i = 0; i < k; ++i) weights_[i] -= triangle_[k][i] * weight;
      Hessian::add_to(out, weight, directions_[k]);
    }
  }

  const Layout& layout_;
  const Adjoints arrays_;
  Hessian hessian_;
  Vector residual_, solution_, u_, again_;
  std::vector<Vector> directions_, images_;
  std::vector<std::vector<V>> triangle_;
  std::vector<V> amounts_, weights_;
  V goal_{}, tolerance_{}, sensitivity_{}, left_{};
  Mask<V> going_{}, stalled_{};
};

}  // namespace torchrelay
