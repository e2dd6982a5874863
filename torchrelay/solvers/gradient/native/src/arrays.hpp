// NumPy arrays in and out, and the checks that keep the kernel within them.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <algorithm>
#include <initializer_list>
#include <memory>
#include <stdexcept>
#include <string>
#include <tuple>
#include <vector>

#include "network.hpp"

namespace torchrelay {

namespace nb = nanobind;

template <class T>
using Input = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
// Each node's transmit antennas, receive antennas and streams, and whether the network is two-way.
using Sizes = std::tuple<std::vector<Index>, std::vector<Index>, std::vector<Index>, bool>;

inline void require(bool holds, const std::string& what) {
  if (!holds) throw std::invalid_argument(what);
}

template <class Values>
std::string listed(const Values& values) {
  std::string text;
  for (auto value : values) text += (text.empty() ? "" : ", ") + std::to_string(value);
  return "(" + text + ")";
}

// The entries of `array`, if it has this shape.
template <class T>
const T* checked(const char* name, const Input<T>& array, std::initializer_list<Index> shape) {
  const std::vector<Index> given(array.shape_ptr(), array.shape_ptr() + array.ndim());
  if (given != std::vector<Index>(shape))
    throw std::invalid_argument(std::string(name) + " must have shape " + listed(shape) + ", got " + listed(given));
  return array.data();
}

template <class Real>
Problem<Real> checked_problem(const Sizes& sizes, const Input<std::complex<Real>>& H,
                              const Input<std::complex<Real>>& G) {
  const auto& [tx, rx, streams, two_way] = sizes;
  const std::size_t nodes = streams.size();
  require(nodes && tx.size() == nodes && rx.size() == nodes, "the sizes must list the same nodes, at least one");
  require(!two_way || nodes % 2 == 0, "a two-way network must have an even number of nodes");
  require(H.ndim() == 4 && G.ndim() == 4 && H.shape(2) > 0, "H and G must have four axes and a relay antenna");
  for (std::size_t j = 0; j < nodes; ++j) {
    const std::size_t receiver = two_way ? (j + nodes / 2) % nodes : j;
    require(streams[j] > 0 && streams[j] <= std::min(tx[j], rx[receiver]) && streams[j] == streams[receiver],
            "streams must be positive, within the antennas, and the same for partners");
    require(tx[j] <= Index(H.shape(3)) && rx[j] <= Index(G.shape(2)), "the antennas must lie within H and G");
  }
  const Shape shape(tx, rx, streams, two_way, Index(H.shape(2)));
  const Index draws = Index(H.shape(0));
  return {shape, draws, checked("H", H, {draws, shape.nodes(), shape.relay, shape.most_tx}),
          checked("G", G, {draws, shape.nodes(), shape.most_rx, shape.relay})};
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
