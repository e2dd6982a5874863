// Python objects in, NumPy arrays out, and the checks that keep the kernel within them.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/complex.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <initializer_list>
#include <numeric>
#include <stdexcept>
#include <string>
#include <vector>

#include "general.hpp"

namespace torchrelay {

namespace nb = nanobind;

template <class T>
using Input = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;

inline void require(bool holds, const std::string& what) {
  if (!holds) throw std::invalid_argument(what);
}

template <class Values>
std::string listed(const Values& values) {
  std::string text;
  for (auto value : values) text += (text.empty() ? "" : ", ") + std::to_string(value);
  return "(" + text + ")";
}

template <class T>
T field(nb::handle object, const char* name) {
  return nb::cast<T>(object.attr(name));
}

// It is not converted, or an array of the other precision could be taken silently.
template <class T>
Input<T> array_of(const char* name, nb::handle given) {
  Input<T> array;
  if (!nb::try_cast(given, array, false))
    throw nb::type_error((std::string(name) + " has an incompatible type").c_str());
  return array;
}

// The entries of an array, if it has this shape. They live as long as `given`.
template <class T>
const T* checked(const char* name, nb::handle given, std::initializer_list<Index> shape) {
  const Input<T> array = array_of<T>(name, given);
  const Indices found(array.shape_ptr(), array.shape_ptr() + array.ndim());
  if (found != Indices(shape))
    throw std::invalid_argument(std::string(name) + " must have shape " + listed(shape) + ", got " + listed(found));
  return array.data();
}

template <class T>
const T* checked_field(nb::handle object, const char* name, std::initializer_list<Index> shape) {
  return checked<T>(name, object.attr(name), shape);
}

template <class Values>
bool all_below(const Values* values, Index count, Index end) {
  return std::all_of(values, values + count, [=](Index i) { return 0 <= i && i < end; });
}

// From a `Data` of kernel.py.
template <class Real>
Problem<Real> checked_problem(nb::handle data) {
  using Entry = std::complex<Real>;
  const nb::object topology = data.attr("topology");
  const auto tx = field<Indices>(topology, "tx_antennas"), rx = field<Indices>(topology, "rx_antennas");
  const auto streams = field<Indices>(topology, "streams"), term_of = field<Indices>(data, "term_of");
  const auto H = array_of<Entry>("H", data.attr("H")), G = array_of<Entry>("G", data.attr("G"));
  const bool two_way = field<bool>(topology, "two_way"), rates = field<bool>(data, "rates");
  const std::size_t nodes = streams.size();
  require(nodes && tx.size() == nodes && rx.size() == nodes, "the sizes must list the same nodes, at least one");
  require(!two_way || nodes % 2 == 0, "a two-way network must have an even number of nodes");
  require(H.ndim() == 4 && G.ndim() == 4 && H.shape(2) && G.shape(3),
          "H and G must have four axes and a relay antenna");
  for (std::size_t j = 0; j < nodes; ++j) {
    const std::size_t receiver = two_way ? (j + nodes / 2) % nodes : j;
    require(streams[j] > 0 && streams[j] <= std::min(tx[j], rx[receiver]) && streams[j] == streams[receiver],
            "streams must be positive, within the antennas, and the same for partners");
    require(!two_way || tx[j] == rx[j], "a two-way node must send and receive with the same antennas");
    require(tx[j] <= Index(H.shape(3)) && rx[j] <= Index(G.shape(2)), "the antennas must lie within H and G");
  }
  require(term_of.size() == nodes && all_below(term_of.data(), nodes, nodes), "term_of must give each node a term");
  const Shape shape(tx, rx, streams, two_way, Index(H.shape(2)), Index(G.shape(3)));
  const Index draws = Index(H.shape(0));
  return {shape,
          draws,
          checked_field<Entry>(data, "H", {draws, shape.nodes(), shape.inputs, shape.most_tx}),
          checked_field<Entry>(data, "G", {draws, shape.nodes(), shape.most_rx, shape.relay}),
          checked_field<Real>(data, "weights", {draws, shape.nodes()}),
          term_of,
          rates,
          field<Real>(data, "resolved")};
}

template <class Real>
Problem<Real> checked_paper_problem(nb::handle data) {
  const Problem<Real> problem = checked_problem<Real>(data);
  require(problem.shape.inputs == problem.shape.relay, "H and G must agree on the relay's antennas");
  return problem;
}

template <class Real>
GeneralProblem<Real> checked_general_problem(nb::handle data) {
  GeneralProblem<Real> problem{checked_problem<Real>(data)};
  const nb::object topology = data.attr("topology"), extras = data.attr("extras");
  const Shape& shape = problem.shape;
  const Index draws = problem.draws, nodes = shape.nodes();
  problem.blocks = topology.attr("blocks").is_none() ? Indices{shape.relay} : field<Indices>(topology, "blocks");
  problem.full_duplex = field<bool>(topology, "full_duplex"), problem.passive = field<bool>(topology, "passive");
  const bool base_station = field<bool>(topology, "base_station");

  const Indices& blocks = problem.blocks;
  require(all_below(blocks.data(), blocks.size(), shape.relay + 1) && !std::count(blocks.begin(), blocks.end(), 0) &&
              std::accumulate(blocks.begin(), blocks.end(), Index{}) == shape.relay,
          "the blocks must add up to the relay's antennas");
  const Index inputs = shape.inputs / blocks.size();
  require(shape.inputs % blocks.size() == 0 &&
              (problem.passive ? inputs == problem.block_size() : inputs <= problem.block_size()),
          "H must have the same rows for each block");
  require(!base_station || shape.tx == nodes * shape.most_tx, "a base station must have one set of antennas");
  if (!extras.attr("direct").is_none())
    problem.direct =
        checked_field<std::complex<Real>>(extras, "direct", {draws, nodes, nodes, shape.most_rx, shape.most_tx});
  if (!extras.attr("uplink_error").is_none())
    problem.uplink_error = checked_field<Real>(extras, "uplink_error", {draws, nodes});
  if (!extras.attr("downlink_error").is_none())
    problem.downlink_error = checked_field<Real>(extras, "downlink_error", {draws, nodes});

  problem.steered = field<bool>(data, "steered"), problem.discount = field<Real>(data, "discount");
  problem.antenna_limits = !extras.attr("source_antenna_power").is_none();
  require(!problem.passive || (problem.full_duplex && !shape.two_way), "a surface must be one-way and full duplex");
  require(problem.passive || !problem.steered, "steered precoders must have a surface");
  problem.lay_out(base_station);
  for (std::size_t i = 0; i < problem.parts.size(); ++i) {
    Part<Real>& part = problem.parts[i];
    Index finer = part.width * part.blocks.size();
    for (nb::handle limit : nb::cast<nb::tuple>(data.attr("limits")[i])) {
      const Input<Real> most = array_of<Real>("a limit", limit);
      const Index groups = most.ndim() == 2 ? most.shape(1) : 0;
      require(groups && finer % groups == 0 && (!part.limits.empty() || groups % part.blocks.size() == 0),
              "the limits must be nested");
      part.limits.push_back({finer = groups, checked<Real>("a limit", limit, {draws, groups})});
    }
  }
  return problem;
}

// Append a new array to `results`, and return its entries, which are still to be written.
template <class T>
T* new_array(nb::list& results, std::initializer_list<Index> shape) {
  const std::vector<std::size_t> axes(shape.begin(), shape.end());
  std::size_t size = 1;
  for (std::size_t axis : axes) size *= axis;
  T* data = static_cast<T*>(::operator new(size * sizeof(T)));
  const nb::capsule owner(data, [](void* memory) noexcept { ::operator delete(memory); });
  results.append(nb::ndarray<nb::numpy, T>(data, axes.size(), axes.data(), owner).cast());
  return data;
}

}  // namespace torchrelay
