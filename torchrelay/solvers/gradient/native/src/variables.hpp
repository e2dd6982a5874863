// The variables `x` of a search, and their feasible set: the twin of optim/feasible.py.
#pragma once

#include <algorithm>
#include <complex>
#include <vector>

#include "matrix.hpp"

namespace torchrelay {

template <class V, class Real>
void put(Complex<V>& entry, int lane, std::complex<Real> value) {
  entry.re[lane] = value.real(), entry.im[lane] = value.imag();
}

template <class Real, class V>
std::complex<Real> get(const Complex<V>& entry, int lane) {
  return {static_cast<Real>(entry.re[lane]), static_cast<Real>(entry.im[lane])};
}

using Indices = std::vector<Index>;

// The first `counts[i]` indices of each run of `width`.
inline Indices leading(const Indices& counts, Index width = 0) {
  Indices found;
  for (std::size_t run = 0; run < counts.size(); ++run)
    for (Index i = 0; i < counts[run]; ++i) found.push_back(run * width + i);
  return found;
}

struct Block {
  Index first, rows, columns, first_row;
  Index size() const { return rows * columns; }

  template <class V>
  View<V> of(Complex<V>* x) const {
    return {x + first, rows, columns, columns};
  }
};

// The kernel's `x` is its blocks one after the other, without the padding that torch's has.
struct Layout {
  std::vector<Block> blocks;
  std::vector<Index> places, row_places;  // In torch's `x` for each entry's real part, and among its rows for each row.
  std::vector<Indices> column_places;     // For each block.
  Index padded_reals = 0, padded_rows = 0;

  Index entries() const { return static_cast<Index>(places.size()); }
  Index rows() const { return static_cast<Index>(row_places.size()); }

  // Append a block. In torch it has `height` rows and `width` columns, of which it uses those that are listed.
  void add(const Indices& used_rows, const Indices& columns, Index height, Index width) {
    blocks.push_back({entries(), Index(used_rows.size()), Index(columns.size()), rows()});
    for (Index row : used_rows) {
      row_places.push_back(padded_rows + row);
      for (Index column : columns) places.push_back(padded_reals + 2 * (row * width + column));
    }
    padded_reals += 2 * height * width, padded_rows += height;
    column_places.push_back(columns);
  }

  template <class V, class Real>
  void load(Complex<V>* x, int lane, const Real* all, Index draw) const {
    const Real* from = all + draw * padded_reals;
    for (Index place : places) put(*x++, lane, std::complex<Real>(from[place], from[place + 1]));
  }

  template <class V, class Real>
  void store(const Complex<V>* x, int lane, Real* all, Index draw) const {
    Real* to = all + draw * padded_reals;
    std::fill_n(to, padded_reals, Real{});
    for (Index place : places) to[place] = x->re[lane], to[place + 1] = x->im[lane], ++x;
  }

  // Call `function(row, first entry, end of its entries)` for each row of each block.
  template <class Function>
  void each_row(Function function) const {
    for (const Block& block : blocks)
      for (Index row = 0, first = block.first; row < block.rows; ++row, first += block.columns)
        function(block.first_row + row, first, first + block.columns);
  }
};

// Some blocks of `x` with nested limits on their columns, which torch has side by side, `width` for each block.
template <class Real>
struct Part {
  struct Limit {
    Index groups;
    const Real* most;  // (draws, groups), or null for 1.
  };
  Indices blocks;
  Index width;
  std::vector<Limit> limits;
};

template <class V>
class FeasibleSet {
  using Real = Scalar<V>;

 public:
  FeasibleSet(const Layout& layout, const std::vector<Part<Real>>& parts) {
    for (const Part<Real>& part : parts)
      if (!part.limits.empty()) add_part(layout, part);
  }

  void load(int lane, Index draw) {
    for (Group& group : groups_) {
      group.most[lane] = group.source ? group.source[draw * group.stride] : 1;
      group.active[lane] = 0;
    }
  }

  // Scale `x` onto the active limits and onto any that it is past.
  void project(Complex<V>* x) {
    const V least = splat<V>(std::sqrt(Limits<V>::min())), near = splat<V>(1 - 16 * Limits<V>::epsilon());
    for (Group& group : groups_) group.own = group.other = group.reached = V{};
    for (Run& run : runs_) groups_[run.group].own = run.energy = inner(run.of(x), run.of(x));
    // `own` is the energy that is free to scale, and `other` what the active groups inside take.
    for (Group& group : groups_) {
      group.rate = at_least(group.own, least) / at_least(group.most - group.other, least);
      if (group.parent < 0) continue;
      groups_[group.parent].own += group.active ? V{} : group.own;
      groups_[group.parent].other += group.active ? group.most : group.other;
    }
    for (auto group = groups_.rbegin(); group != groups_.rend(); ++group) {
      const V excess = group->parent < 0 ? splat<V>(1) : groups_[group->parent].rate;
      group->on_limit = group->active | (group->rate > near * excess);
      group->rate = group->on_limit ? group->rate : excess;
    }
    for (Run& run : runs_) {
      const V factor = 1 / groups_[run.group].rate;
      scale(run.of(x), run.of(x), sqrt(factor));
      groups_[run.group].reached = run.energy *= factor;
    }
    for (Group& group : groups_) {
      if (!group.finest) group.on_limit = group.reached > near * group.most;
      if (group.parent >= 0) groups_[group.parent].reached += group.reached;
    }
  }

  // Take out of `gradient` what leads past a limit that the projected `x` is on. Where `x` is `accepted`, those limits
  // become the active ones.
  void tangent(Complex<V>* x, Complex<V>* gradient, Mask<V> accepted) {
    const V least = splat<V>(std::sqrt(std::sqrt(Limits<V>::min())));
    for (Run& run : runs_)
      groups_[run.group].own = inner(run.of(x), run.of(gradient)), groups_[run.group].other = run.energy;
    // `own` is the outward slope of the free groups inside, and `other` their energy.
    for (Index sweep = 0; sweep < depth_; ++sweep) {
      for (Group& group : groups_)
        if (!group.finest) group.own = group.other = V{};
      for (Group& group : groups_) {
        if (group.parent < 0 || sweep >= group.depth) continue;
        groups_[group.parent].own += group.on_limit ? V{} : group.own;
        groups_[group.parent].other += group.on_limit ? V{} : group.other;
      }
      for (auto group = groups_.rbegin(); group != groups_.rend(); ++group) {
        if (sweep >= group->depth) continue;
        const V around = group->parent < 0 ? V{} : groups_[group->parent].rate;
        const V rate = group->own / at_least(group->other, least);
        group->on_limit &= rate < around;
        group->rate = group->on_limit ? rate : around;
      }
    }
    for (Run& run : runs_) add(run.of(gradient), run.of(x), -groups_[run.group].rate);
    for (Group& group : groups_) group.active = accepted ? group.on_limit : group.active;
  }

 private:
  // Finer groups come before the coarser ones.
  struct Group {
    const Real* source;
    Index stride, parent, depth;
    bool finest;
    V most{}, own{}, other{}, rate{}, reached{};
    Mask<V> active{}, on_limit{};
  };

  // The columns of one of the finest groups.
  struct Run {
    Index group, first, rows, columns, stride;
    V energy{};

    View<V> of(Complex<V>* x) const { return {x + first, rows, columns, stride}; }
  };

  void add_part(const Layout& layout, const Part<Real>& part) {
    const Index span = Index(part.blocks.size()) * part.width / part.limits[0].groups, depth = part.limits.size();
    for (std::size_t b = 0; b < part.blocks.size(); ++b) {
      const Block& block = layout.blocks[part.blocks[b]];
      for (Index column = 0; column < block.columns; ++column) {
        const Index group = groups_.size() + (b * part.width + layout.column_places[part.blocks[b]][column]) / span;
        if (runs_.empty() || runs_.back().group != group)
          runs_.push_back({group, block.first + column, block.rows, 0, block.columns});
        ++runs_.back().columns;
      }
    }
    for (Index level = 0; level < depth; ++level) {
      const auto [count, most] = part.limits[level];
      const Index next = groups_.size() + count;
      for (Index i = 0; i < count; ++i) {
        const Index parent = level + 1 < depth ? next + i / (count / part.limits[level + 1].groups) : -1;
        groups_.push_back({most ? most + i : nullptr, count, parent, depth, level == 0});
      }
    }
    depth_ = std::max(depth_, depth);
  }

  std::vector<Group> groups_;
  std::vector<Run> runs_;
  Index depth_ = 0;
};

}  // namespace torchrelay
