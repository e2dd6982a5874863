// The Python module. It is built once for each instruction set, under the name TORCHRELAY_MODULE.
#include <nanobind/nanobind.h>
#include <nanobind/stl/string.h>

#include <algorithm>
#include <cstdint>
#include <type_traits>

#include "adjoint.hpp"
#include "aiming.hpp"
#include "arrays.hpp"
#include "design.hpp"
#include "factored.hpp"
#include "lbfgs.hpp"
#include "spans.hpp"
#include "start.hpp"

namespace torchrelay {
namespace {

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

// Run a `Worker` that is made of `arguments` on each thread, a vector `V` of tasks at a time.
template <class Worker, class V, class... Arguments>
void for_each_task(Index threads, Index tasks, const Arguments&... arguments) {
  without_gil(threads, tasks, kLanes<V>, [&](Team& team, const GoOn& go_on) {
    Worker worker(arguments...);
    in_vectors(team, worker, kLanes<V>, go_on);
  });
}

template <class Work>
void for_each_draw(Index threads, Index draws, Work work) {
  without_gil(threads, draws, 8, [&](Team& team, const GoOn& go_on) {
    for (Index draw; go_on() && (draw = team.take(1)) < draws;) work(draw);
  });
}

// Call `function(Real{})` with the precision of a complex array.
template <class Function>
nb::list in_precision(nb::handle array, Function function) {
  return nb::cast<nb::ndarray<nb::ro>>(array).itemsize() == sizeof(std::complex<float>) ? function(float{})
                                                                                        : function(double{});
}

template <class T>
struct Tag {
  using type = T;
};

// Call `function(Tag<Formulation>, its data)`.
template <class Function>
nb::list in_formulation(nb::handle data, Function function) {
  return in_precision(data.attr("H"), [&](auto real) {
    using Real = decltype(real);
    if (!data.attr("limits").is_none()) return function(Tag<General<Real>>{}, checked_general_problem<Real>(data));
    return function(Tag<Factored<Real>>{}, typename Factored<Real>::Data{checked_paper_problem<Real>(data)});
  });
}

nb::list start(Index threads, nb::handle data, nb::handle B, nb::handle U, nb::handle focus, nb::handle shared,
               nb::handle leads) {
  return in_precision(data.attr("H"), [&](auto real) {
    using Real = decltype(real);
    const Problem<Real> problem = checked_paper_problem<Real>(data);
    const Shape& shape = problem.shape;
    const Index count = nb::len(focus), size = shape.layout.padded_reals;
    const Recipes<Real> recipes{
        checked<std::complex<Real>>("B", B, {count, shape.nodes(), shape.most_tx, shape.most_streams}),
        checked<std::complex<Real>>("U", U, {count, shape.nodes(), shape.most_rx, shape.most_streams}),
        checked<Real>("focus", focus, {count}), checked<Real>("shared", shared, {count}),
        checked<Real>("leads", leads, {count, 2})};
    nb::list results;
    Real* x = new_array<Real>(results, {count * problem.draws, size});
    for_each_task<Starter<Real>, Lanes<Real>>(threads, count * problem.draws, problem, recipes, x);
    return results;
  });
}

nb::list aim(Index threads, nb::handle data, nb::handle x, nb::handle priorities, Index sweeps, double shift) {
  return in_precision(data.attr("H"), [&](auto real) {
    using Real = decltype(real);
    const GeneralProblem<Real> problem = checked_general_problem<Real>(data);
    require(problem.passive && problem.draws, "only a surface can be aimed, and it must have a draw");
    const Index count = nb::len(x), size = problem.layout().padded_reals;
    nb::list results;
    const typename Aimer<Real>::Arguments arguments{
        checked<Real>("x", x, {count, size}), checked<Real>("priorities", priorities, {count, problem.shape.nodes()}),
        sweeps, Real(shift), new_array<Real>(results, {count, size})};
    for_each_task<Aimer<Real>, Lanes<Real>>(threads, count, problem, arguments);
    return results;
  });
}

nb::list naive(Index threads, nb::handle data) {
  return in_precision(data.attr("H"), [&](auto real) {
    using Real = decltype(real);
    const Problem<Real> problem = checked_paper_problem<Real>(data);
    nb::list results;
    Real* x = new_array<Real>(results, {problem.draws, problem.shape.layout.padded_reals});
    Real* values = new_array<Real>(results, {problem.draws});
    for_each_task<NaiveStarter<Real>, Lanes<double>>(threads, problem.draws, problem, x, values);
    return results;
  });
}

template <class Real>
Tuning<Real> read_tuning(nb::handle tuning, nb::handle sizes, const Layout& layout) {
  Tuning<Real> numbers;
#define READ(name) numbers.name = field<Real>(tuning, #name)
  READ(stride), READ(fading), READ(first_sharpness), READ(most_sharpness), READ(sharpen), READ(multiplier_rate);
  READ(multiplier_drop), READ(slack), READ(quick_search);
#undef READ
  numbers.block_weights = nb::cast<std::vector<Real>>(sizes[0]), numbers.first_scale = nb::cast<Real>(sizes[1]);
  require(numbers.block_weights.size() == layout.blocks.size(), "block_weights must have one entry for each block");
  return numbers;
}

nb::list search(Index threads, nb::handle given, nb::handle sizes, nb::handle starts, std::int64_t iterations,
                double goal, double first_progress, Index memory, nb::handle tuning) {
  return in_formulation(given, [&](auto tag, const auto& data) {
    using Formulation = typename decltype(tag)::type;
    using Real = Scalar<typename Formulation::V>;
    const Layout& layout = data.layout();
    const Index count = nb::len(nb::object(starts.attr("draws")));
    const Index terms = data.terms();
    Searches<Real> searches;
    searches.starts = {checked_field<std::int64_t>(starts, "draws", {count}),
                       checked_field<Real>(starts, "x", {count, layout.padded_reals}),
                       checked_field<Real>(starts, "multipliers", {count, terms}),

                       checked_field<std::int64_t>(starts, "spent", {count})};
    require(memory >= 0, "memory must not be negative");
    require(all_below(searches.starts.draws, count, data.draws), "draws must index H and G");
    require(all_below(searches.starts.spent, count, iterations + 1), "spent must lie between 0 and the iterations");
    searches.iterations = iterations, searches.goal = Real(goal), searches.first_progress = Real(first_progress);
    searches.memory = memory, searches.tuning = read_tuning<Real>(tuning, sizes, layout);

    nb::list results;
    std::vector<std::vector<Real>> histories(count);
    searches.outcome = {new_array<Real>(results, {count, layout.padded_reals}),
                        new_array<Real>(results, {count}),
                        new_array<std::int64_t>(results, {count}),
                        new_array<Real>(results, {count}),
                        new_array<Real>(results, {count, terms}),
                        new_array<Real>(results, {count, layout.padded_rows}),
                        histories.data()};
    without_gil(threads, count, kLanes<Lanes<Real>>,
                [&](Team& team, const GoOn& go_on) { Searcher<Formulation>(data, searches).run(team, go_on); });

    Index longest = 1;
    for (const auto& history : histories) longest = std::max(longest, Index(history.size()));
    Real* row = new_array<Real>(results, {count, longest});
    for (const auto& history : histories) {
      std::fill(std::copy(history.begin(), history.end(), row), row + longest, history.back());
      row += longest;
    }
    return results;
  });
}

nb::list evaluate(Index threads, nb::handle given, nb::handle x, nb::handle shares) {
  return in_formulation(given, [&](auto tag, const auto& data) {
    using Formulation = typename decltype(tag)::type;
    using Real = Scalar<typename Formulation::V>;
    const Index draws = data.draws, size = data.layout().padded_reals;
    nb::list results;
    const typename Evaluator<Formulation>::Arrays arrays{
        checked<Real>("x", x, {draws, size}), checked<Real>("shares", shares, {draws, data.terms()}),
        new_array<Real>(results, {draws, data.terms()}), new_array<Real>(results, {draws, size})};
    for_each_task<Evaluator<Formulation>, Lanes<Real>>(threads, draws, data, arrays);
    return results;
  });
}

nb::list adjoint(Index threads, nb::handle given, nb::handle system, Index round, Index steps, double least_sensitivity,
                 double stalled) {
  require(round > 0 && steps > 0 && steps % round == 0, "the steps must be whole rounds");
  const auto solve = [&](auto tag, const auto& data) {
    const Index draws = data.draws, size = data.layout().padded_reals, terms = data.terms();
    const auto read = [&](const char* name, std::initializer_list<Index> shape) {
      return checked_field<double>(system, name, shape);
    };
    nb::list results;
    const Adjoints arrays{read("x", {draws, size}),
                          read("multipliers", {draws, terms}),
                          read("root", {draws, size}),
                          read("normals", {draws, terms, size}),
                          read("duals", {draws, terms, size}),
                          read("right", {draws, size}),
                          read("goal", {draws}),
                          read("tolerance", {draws}),
                          field<double>(system, "step"),
                          least_sensitivity,
                          stalled,
                          field<bool>(system, "central"),
                          round,
                          steps,
                          new_array<double>(results, {draws, size}),
                          new_array<double>(results, {draws})};
    for_each_task<AdjointSolver<typename decltype(tag)::type>, Lanes<double>>(threads, draws, data, arrays);
    return results;
  };
  if (given.attr("limits").is_none())
    return solve(Tag<Factored<double>>{}, Factored<double>::Data{checked_paper_problem<double>(given)});
  return solve(Tag<General<double>>{}, checked_general_problem<double>(given));
}

nb::list design(Index threads, nb::handle given, nb::handle x) {
  return in_formulation(given, [&](auto tag, const auto& data) {
    using Formulation = typename decltype(tag)::type;
    using Real = Scalar<typename Formulation::V>;
    constexpr bool kGeneral = std::is_same_v<Formulation, General<Real>>;
    const Shape& shape = data.shape;
    Index blocks = 1, size = shape.relay, slots = 1;
    if constexpr (kGeneral) blocks = data.blocks.size(), size = data.block_size(), slots = data.slots();
    nb::list results;
    const Designs<Real> designs{
        new_array<std::complex<Real>>(results, {data.draws, shape.nodes(), shape.most_tx, shape.most_streams}),
        new_array<std::complex<Real>>(results, {data.draws, blocks, size, shape.inputs / blocks}),
        new_array<std::complex<Real>>(results, {data.draws, shape.nodes(), slots * shape.most_rx, shape.most_streams}),
        new_array<double>(results, {data.draws, shape.nodes()})};
    for_each_task<std::conditional_t<kGeneral, GeneralDesigner<Real>, Designer<Real>>, Lanes<double>>(
        threads, data.draws, data, checked<Real>("x", x, {data.draws, data.layout().padded_reals}), designs);
    return results;
  });
}

// All of a call whose draws need one start each: the results of `search` from that recipe, of `design`, and the
// objective of the naive design. `whole` is the problem before its relay was shrunk.
nb::list informed(Index threads, nb::handle data, nb::handle whole, nb::tuple recipe, nb::handle sizes,
                  nb::handle starts, std::int64_t iterations, double goal, double first_progress, Index memory,
                  nb::handle tuning) {
  require(recipe.size() == 5, "a recipe must have five arrays");
  const nb::list x = start(threads, data, recipe[0], recipe[1], recipe[2], recipe[3], recipe[4]);
  const nb::object filled = starts.attr("_replace")(nb::arg("x") = x[0]);
  nb::list results = search(threads, data, sizes, filled, iterations, goal, first_progress, memory, tuning);
  results.extend(design(threads, data, results[0]));
  results.append(naive(threads, whole)[1]);
  return results;
}

template <class Real>
Input<std::complex<Real>> checked_matrices(nb::handle given) {
  const auto matrices = array_of<std::complex<Real>>("a batch of matrices", given);
  require(matrices.ndim() == 3, "a batch of matrices must have three axes");
  return matrices;
}

nb::list split_rows(Index threads, nb::handle given, Index size) {
  return in_precision(given, [&](auto real) {
    using Entry = std::complex<decltype(real)>;
    const auto all = checked_matrices<decltype(real)>(given);
    const Index draws = all.shape(0), rows = all.shape(1), columns = all.shape(2);
    nb::list results;
    Entry *L = new_array<Entry>(results, {draws, rows, rows}), *Q = new_array<Entry>(results, {draws, rows, columns});
    for_each_draw(threads, draws, [&](Index i) {
      split(matrix_of(all.data(), i, rows, columns), size, matrix_of(L, i, rows, rows), matrix_of(Q, i, rows, columns));
    });
    return results;
  });
}

nb::list product(Index threads, nb::handle left, nb::handle right) {
  return in_precision(left, [&](auto real) {
    using Entry = std::complex<decltype(real)>;
    const auto a = checked_matrices<decltype(real)>(left);
    const Index draws = a.shape(0), rows = a.shape(1), inner = a.shape(2),
                columns = checked_matrices<decltype(real)>(right).shape(2);
    const Entry* b = checked<Entry>("the right factor", right, {draws, inner, columns});
    nb::list results;
    Entry* out = new_array<Entry>(results, {draws, rows, columns});
    for_each_draw(threads, draws, [&](Index i) {
      multiply(matrix_of(out, i, rows, columns), matrix_of(a.data(), i, rows, inner), matrix_of(b, i, inner, columns));
    });
    return results;
  });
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

}  // namespace
}  // namespace torchrelay

NB_MODULE(TORCHRELAY_MODULE, module) {
  module.def("start", &torchrelay::start).def("naive", &torchrelay::naive).def("search", &torchrelay::search);
  module.def("terms", &torchrelay::evaluate).def("design", &torchrelay::design).def("aim", &torchrelay::aim);
  module.def("adjoint", &torchrelay::adjoint).def("informed", &torchrelay::informed);
  module.def("split", &torchrelay::split_rows).def("product", &torchrelay::product);
  module.def("runnable_variants", &torchrelay::runnable_variants);
  module.attr("vector_bytes") = torchrelay::kVectorBytes;
}
