// The Python module. It is built once for each instruction set, under the name TORCHRELAY_MODULE.
#include <nanobind/nanobind.h>
#include <nanobind/stl/complex.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <cstdint>

#include "arrays.hpp"
#include "design.hpp"
#include "factored.hpp"
#include "lbfgs.hpp"
#include "start.hpp"

namespace torchrelay {
namespace {

template <class Real>
using Links = Input<std::complex<Real>>;

// Run `work(team, go_on)` on each thread without the GIL, answering Ctrl-C.
template <class Work>
void without_gil(Index threads, Index tasks, int lanes, Work work) {
  Team team(threads, tasks, [] {
    const nb::gil_scoped_acquire gil;
    if (PyErr_CheckSignals()) throw nb::python_error();
  });
  const nb::gil_scoped_release released;
  team.run(lanes, [&](const GoOn& go_on) { work(team, go_on); });
}

template <class Real>
Real* new_x(nb::list& results, const Shape& shape, Index count) {
  return new_array<Real>(results, {count, shape.layout.padded_reals});
}

template <class Real>
const Real* checked_x(const Input<Real>& x, const Shape& shape, Index count) {
  return checked("x", x, {count, shape.layout.padded_reals});
}

auto within(Index end) {
  return [=](Index i) { return 0 <= i && i < end; };
}

template <class Real>
typename Factored<Real>::Data checked_data(const Problem<Real>& problem, const std::vector<Index>& term_of,
                                           const Input<Real>& weights) {
  const Shape& shape = problem.shape;
  require(Index(term_of.size()) == shape.nodes() && std::all_of(term_of.begin(), term_of.end(), within(shape.nodes())),
          "term_of must give each node a term");
  std::vector<Index> by_stream;
  for (Index j = 0; j < shape.nodes(); ++j) by_stream.insert(by_stream.end(), shape.users[j].streams, term_of[j]);
  return {problem, checked("weights", weights, {problem.draws, shape.nodes(), shape.most_streams}), by_stream,
          1 + *std::max_element(term_of.begin(), term_of.end())};
}

template <class Real>
nb::list start(Index threads, const Sizes& sizes, Links<Real> H, Links<Real> G, Input<Real> weights, bool shared) {
  const Problem<Real> problem = checked_problem(sizes, H, G);
  require(!shared || (problem.shape.two_way && problem.shape.most_streams <= problem.shape.relay),
          "shared directions must be two-way, and no more than the relay's antennas");
  const Real* wanted = checked("weights", weights, {problem.draws, problem.shape.nodes()});
  nb::list results;
  Real* x = new_x<Real>(results, problem.shape, problem.draws);
  without_gil(threads, problem.draws, kLanes<Lanes<Real>>, [&](Team& team, const GoOn& go_on) {
    Starter<Real> starter(problem, wanted, shared, x);
    in_vectors(team, starter, kLanes<Lanes<Real>>, go_on);
  });
  return results;
}

template <class Real>
Tuning<Real> read_tuning(nb::handle tuning, const std::vector<double>& block_weights, double first_scale) {
  const auto read = [&](const char* name) { return static_cast<Real>(nb::cast<double>(tuning.attr(name))); };
  Tuning<Real> numbers;
#define READ(name) numbers.name = read(#name)
  READ(stride), READ(stride_growth), READ(scale_prior), READ(scale_memory);
  READ(boldness), READ(first_sharpness), READ(most_sharpness), READ(sharpen), READ(lag), READ(multiplier_rate);
  READ(multiplier_drop), READ(headroom), READ(slack), READ(progress_memory), READ(quick_search), READ(gap_weight);
#undef READ
  numbers.first_scale = Real(first_scale), numbers.block_weights.assign(block_weights.begin(), block_weights.end());
  return numbers;
}

template <class Real>
nb::list search(Index threads, const Sizes& sizes, Links<Real> H, Links<Real> G, const std::vector<Index>& term_of,
                Input<Real> weights, const std::vector<double>& block_weights, double first_scale,
                Input<std::int64_t> draws, Input<Real> x, Input<Real> multipliers, Input<Real> stride,
                Input<std::int64_t> spent, std::int64_t iterations, double goal, double first_progress, Index memory,
                nb::handle tuning) {
  const Problem<Real> problem = checked_problem(sizes, H, G);
  const Shape& shape = problem.shape;
  const Index count = Index(draws.size());
  require(memory >= 0, "memory must not be negative");
  require(block_weights.size() == shape.layout.blocks.size(), "block_weights must have one entry for each block");

  const auto data = checked_data(problem, term_of, weights);
  Searches<Real> searches;
  searches.starts = {checked("draws", draws, {count}), checked_x(x, shape, count),
                     checked("multipliers", multipliers, {count, data.terms}), checked("stride", stride, {count}),
                     checked("spent", spent, {count})};
  require(std::all_of(draws.data(), draws.data() + count, within(problem.draws)), "draws must index H and G");
  require(std::all_of(spent.data(), spent.data() + count, [&](Index i) { return 0 <= i && i <= iterations; }),
          "spent must lie between 0 and the iterations");
  searches.iterations = iterations, searches.goal = Real(goal), searches.first_progress = Real(first_progress);
  searches.memory = memory, searches.tuning = read_tuning<Real>(tuning, block_weights, first_scale);

  nb::list results;
  std::vector<std::vector<Real>> histories(count);
  searches.outcome = {new_x<Real>(results, shape, count),
                      new_array<Real>(results, {count}),
                      new_array<std::int64_t>(results, {count}),
                      new_array<Real>(results, {count}),
                      new_array<Real>(results, {count, data.terms}),
                      new_array<Real>(results, {count, shape.layout.padded_rows}),
                      histories.data()};
  without_gil(threads, count, kLanes<Lanes<Real>>,
              [&](Team& team, const GoOn& go_on) { Searcher<Factored<Real>>(data, searches).run(team, go_on); });

  Index longest = 1;
  for (const auto& history : histories) longest = std::max(longest, Index(history.size()));
  Real* row = new_array<Real>(results, {count, longest});
  for (const auto& history : histories) {
    std::fill(std::copy(history.begin(), history.end(), row), row + longest, history.back());
    row += longest;
  }
  return results;
}

template <class Real>
nb::list terms(Index threads, const Sizes& sizes, Links<Real> H, Links<Real> G, const std::vector<Index>& term_of,
               Input<Real> weights, Input<Real> x, Input<Real> shares) {
  const Problem<Real> problem = checked_problem(sizes, H, G);
  const auto data = checked_data(problem, term_of, weights);
  nb::list results;
  const typename Evaluator<Factored<Real>>::Arrays arrays{
      checked_x(x, problem.shape, problem.draws), checked("shares", shares, {problem.draws, data.terms}),
      new_array<Real>(results, {problem.draws, data.terms}), new_x<Real>(results, problem.shape, problem.draws)};
  without_gil(threads, problem.draws, kLanes<Lanes<Real>>, [&](Team& team, const GoOn& go_on) {
    Evaluator<Factored<Real>> evaluator(data, arrays);
    in_vectors(team, evaluator, kLanes<Lanes<Real>>, go_on);
  });
  return results;
}

template <class Real>
nb::list design(Index threads, const Sizes& sizes, Links<Real> H, Links<Real> G, Input<Real> x) {
  const Problem<Real> problem = checked_problem(sizes, H, G);
  const Shape& shape = problem.shape;
  const Index count = problem.draws;
  const Real* factors = checked_x(x, shape, count);
  nb::list results;
  const Designs<Real> designs{
      new_array<std::complex<Real>>(results, {count, shape.nodes(), shape.most_tx, shape.most_streams}),
      new_array<std::complex<Real>>(results, {count, shape.relay, shape.relay}),
      new_array<std::complex<Real>>(results, {count, shape.nodes(), shape.most_rx, shape.most_streams}),
      new_array<double>(results, {count, shape.nodes()})};
  without_gil(threads, count, kLanes<Lanes<double>>, [&](Team& team, const GoOn& go_on) {
    Designer<Real> designer(problem, factors, designs);
    in_vectors(team, designer, kLanes<Lanes<double>>, go_on);
  });
  return results;
}

// The builds that this processor can run, fastest first. CMakeLists.txt gives each its instruction sets.
std::vector<std::string> runnable_variants() {
  std::vector<std::string> names;
#if defined(TORCHRELAY_X86_VARIANTS)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) names.push_back("avx512");
  if (avx2) names.push_back("avx2");
#endif
  names.push_back("baseline");
  return names;
}

template <class Real>
void define(nb::module_& module) {
  // No conversion, or an array of the other precision could be taken silently.
  const auto exact = [](const char* name) { return nb::arg(name).noconvert(); };
  const auto define_one = [&](const char* name, auto function, auto... arguments) {
    module.def(name, function, nb::arg("threads"), nb::arg("sizes"), exact("H"), exact("G"), arguments...);
  };
  define_one("start", &start<Real>, exact("weights"), nb::arg("shared"));
  define_one("search", &search<Real>, nb::arg("term_of"), exact("weights"), nb::arg("block_weights"),
             nb::arg("first_scale"), exact("draws"), exact("x"), exact("multipliers"), exact("stride"), exact("spent"),
             nb::arg("iterations"), nb::arg("goal"), nb::arg("first_progress"), nb::arg("memory"), nb::arg("tuning"));
  define_one("terms", &terms<Real>, nb::arg("term_of"), exact("weights"), exact("x"), exact("shares"));
  define_one("design", &design<Real>, exact("x"));
}

}  // namespace
}  // namespace torchrelay

NB_MODULE(TORCHRELAY_MODULE, module) {
  torchrelay::define<float>(module);
  torchrelay::define<double>(module);
  module.def("runnable_variants", &torchrelay::runnable_variants);
  module.attr("vector_bytes") = torchrelay::kVectorBytes;
}
