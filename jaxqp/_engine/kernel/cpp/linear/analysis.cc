#include "linear/analysis.h"

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <algorithm>
#include <cmath>
#include <limits>
#include <list>
#include <mutex>
#include <numeric>
#include <utility>

namespace jaxqp {
namespace {

// The cache holds at most this many analyses, and beyond the newest at most this many indices.
constexpr size_t kMostCached = 32, kMostCachedIndices = size_t{1} << 26;
constexpr int32_t kNone = -1;
// A large factorisation multiplies dense blocks, which is this much faster than following a sparse pattern.
constexpr double kBlockSpeed = 8;
// The solves with one matrix seldom take fewer steps of conjugate gradients than this.
constexpr double kFewestSteps = 500;
// A supernode's block holds each of its columns' diagonal entries, and at most twice their fill.
static_assert(kMostSparseSize + 2 * kMostFactorEntries <= INT32_MAX, "A place in the factor must fit in 32 bits.");

using Indices = std::vector<int32_t>;
using Edges = std::vector<std::pair<int32_t, int32_t>>;

// The place of each unknown in an approximate minimum degree order, which leaves dense rows to the end.
Indices fill_reducing_order(int32_t size, const Edges& edges) {
  Indices place(size);
  std::iota(place.begin(), place.end(), 0);
  if (edges.empty()) return place;
  std::vector<Eigen::Triplet<float>> triplets;
  triplets.reserve(size + edges.size());
  for (int32_t k = 0; k < size; ++k) triplets.emplace_back(k, k, 1);
  for (const auto& [a, b] : edges) triplets.emplace_back(std::min(a, b), std::max(a, b), 1);
  // Eigen hashes a node by the sum of its neighbours' indices, in the matrix's index type. That can pass 2³¹.
  Eigen::SparseMatrix<float, Eigen::ColMajor, int64_t> upper(size, size);
  upper.setFromTriplets(triplets.begin(), triplets.end());
  Eigen::AMDOrdering<int64_t>::PermutationType order;
  Eigen::AMDOrdering<int64_t>()(upper.selfadjointView<Eigen::Upper>(), order);
  for (int32_t k = 0; k < size; ++k) place[order.indices()[k]] = k;
  return place;
}

// For each place, the earlier places that share an edge with it.
Pattern earlier_neighbours(const Indices& place, const Edges& edges) {
  Pattern lower = {Indices(place.size() + 1), Indices(edges.size())};
  for (const auto& [a, b] : edges) ++lower.starts[std::max(place[a], place[b]) + 1];
  std::partial_sum(lower.starts.begin(), lower.starts.end(), lower.starts.begin());
  Indices next = lower.starts;
  for (const auto& [a, b] : edges) lower.columns[next[std::max(place[a], place[b])]++] = std::min(place[a], place[b]);
  return lower;
}

// The parent of each column: the first row below the diagonal in which the factor has an entry.
Indices elimination_tree(const Pattern& lower) {
  const auto size = static_cast<int32_t>(lower.starts.size() - 1);
  Indices parent(size, kNone), shortcut(size, kNone);
  for (int32_t row = 0; row < size; ++row) {
    for (int32_t k = lower.starts[row]; k < lower.starts[row + 1]; ++k) {
      for (int32_t node = lower.columns[k]; node != row && node != kNone;) {
        if (shortcut[node] == kNone) parent[node] = row;
        node = std::exchange(shortcut[node], row);
      }
    }
  }
  return parent;
}

// New places in which each subtree is contiguous and ends with its root. The fill stays the same.
Indices postorder(const Indices& parent) {
  const auto size = static_cast<int32_t>(parent.size());
  Indices weight(size, 1), place(size), unused_end(size);
  for (int32_t node = 0; node < size; ++node) {
    if (parent[node] != kNone) weight[parent[node]] += weight[node];
  }
  for (int32_t node = size - 1, end_of_roots = size; node >= 0; --node) {
    int32_t& end = parent[node] == kNone ? end_of_roots : unused_end[parent[node]];
    unused_end[node] = place[node] = end - 1;
    end -= weight[node];
  }
  return place;
}

// Calls visit(node, row) for each entry of the factor left of the diagonal, row by row, while it returns true.
// `node_of` maps a column to its node in the tree `parent`.
template <class Visit>
bool for_each_fill(const Pattern& lower, const Indices& node_of, const Indices& parent, Visit visit) {
  Indices seen_in(parent.size(), kNone);
  for (int32_t row = 0; row < static_cast<int32_t>(node_of.size()); ++row) {
    seen_in[node_of[row]] = row;
    for (int32_t k = lower.starts[row]; k < lower.starts[row + 1]; ++k) {
      for (int32_t node = node_of[lower.columns[k]]; seen_in[node] != row; node = parent[node]) {
        seen_in[node] = row;
        if (!visit(node, row)) return false;
      }
    }
  }
  return true;
}

// Groups the columns into supernodes, and returns that of each.
Indices find_supernodes(const Indices& parent, const Indices& heights, Elimination& e) {
  Indices owner(parent.size());
  for (int32_t column = 0; column < static_cast<int32_t>(parent.size()); ++column) {
    const bool nested = column > 0 && parent[column - 1] == column && heights[column - 1] == heights[column] + 1;
    if (!nested || e.supernodes.back().width == kWidestSupernode)
      e.supernodes.push_back({column, 0, heights[column], 0, 0, 0, 0});
    ++e.supernodes.back().width;
    owner[column] = static_cast<int32_t>(e.supernodes.size()) - 1;
  }
  int64_t rows = 0;
  for (Supernode& node : e.supernodes) {
    node.rows = rows, node.values = e.entries;
    rows += node.height, e.entries += int64_t{node.height} * node.width;
    e.tallest = std::max(e.tallest, node.height);
  }
  e.rows.resize(rows);
  return owner;
}

void find_rows(const Pattern& lower, const Indices& parent, const Indices& owner, Elimination& e) {
  Indices above;
  std::vector<int64_t> next;
  for (const Supernode& node : e.supernodes) {
    std::iota(e.rows.begin() + node.rows, e.rows.begin() + node.rows + node.width, node.first);
    next.push_back(node.rows + node.width);
    const int32_t column = parent[node.first + node.width - 1];
    above.push_back(column == kNone ? kNone : owner[column]);
  }
  for_each_fill(lower, owner, above, [&](int32_t node, int32_t row) {
    e.rows[next[node]++] = row;
    return true;
  });
}

void find_updates(const Indices& owner, Elimination& e) {
  const auto for_each_update = [&](auto visit) {
    for (int32_t source = 0; source < static_cast<int32_t>(e.supernodes.size()); ++source) {
      const Supernode& node = e.supernodes[source];
      const int32_t* rows = e.rows.data() + node.rows;
      for (int32_t from = node.width, to = from; from < node.height; from = to) {
        while (to < node.height && owner[rows[to]] == owner[rows[from]]) ++to;
        visit(e.supernodes[owner[rows[from]]], Update{source, from, to - from});
      }
    }
  };
  for_each_update([](Supernode& target, Update /*update*/) { ++target.updates_end; });
  int32_t total = 0;
  for (Supernode& node : e.supernodes) node.updates = total, total += std::exchange(node.updates_end, total);
  e.updates.resize(total);
  for_each_update([&](Supernode& target, Update update) { e.updates[target.updates_end++] = update; });
}

Elimination too_large() {
  Elimination e;
  e.work = std::numeric_limits<double>::infinity();
  return e;
}

// The shape is empty and its work infinite if the factor would pass the limit. That is known before its memory is
// taken.
Elimination eliminate(int32_t size, const Edges& edges) {
  Elimination e;
  e.place = fill_reducing_order(size, edges);
  const Indices moved = postorder(elimination_tree(earlier_neighbours(e.place, edges)));
  for (int32_t& place : e.place) place = moved[place];
  const Pattern lower = earlier_neighbours(e.place, edges);
  const Indices parent = elimination_tree(lower);

  Indices heights(size, 1), columns(size);
  std::iota(columns.begin(), columns.end(), 0);
  int64_t fill = 0;
  if (!for_each_fill(lower, columns, parent, [&](int32_t column, int32_t /*row*/) {
        ++heights[column];
        return ++fill <= kMostFactorEntries;
      })) {
    return too_large();
  }
  for (const double height : heights) e.work += height * height / 2;
  const Indices owner = find_supernodes(parent, heights, e);
  find_rows(lower, parent, owner, e);
  find_updates(owner, e);

  const auto locate = [&](int32_t a, int32_t b) {
    const auto [column, row] = std::minmax(e.place[a], e.place[b]);
    const Supernode& node = e.supernodes[owner[column]];
    const int32_t* rows = e.rows.data() + node.rows;
    return static_cast<int32_t>(node.values + int64_t{column - node.first} * node.height +
                                (std::lower_bound(rows, rows + node.height, row) - rows));
  };
  e.edges.reserve(edges.size());
  for (const auto& [a, b] : edges) e.edges.push_back({static_cast<int32_t>(e.edges.size()), locate(a, b)});
  std::sort(e.edges.begin(), e.edges.end(), [](Edge a, Edge b) { return a.at < b.at; });
  return e;
}

void add_edges(const Pattern& pattern, int32_t offset, Edges& edges) {
  for (int32_t row = 0; row + 1 < static_cast<int32_t>(pattern.starts.size()); ++row) {
    for (int32_t k = pattern.starts[row]; k < pattern.starts[row + 1]; ++k)
      edges.emplace_back(row + offset, pattern.columns[k]);
  }
}

std::shared_ptr<const Analysis> analyse_anew(const Call& call, std::ptrdiff_t sample) {
  auto analysis = std::make_shared<Analysis>();
  static_cast<Patterns&>(*analysis) = read_patterns(call, sample);
  const auto n = static_cast<int32_t>(call.n);
  Edges edges;
  add_edges(analysis->Q, 0, edges);
  if (!edges.empty()) analysis->hessian = eliminate(n, edges);
  add_edges(analysis->C, n, edges);
  analysis->kkt =
      std::isinf(analysis->hessian.work) ? too_large() : eliminate(n + static_cast<int32_t>(call.m()), edges);
  return analysis;
}

// The most recently used analyses come first.
class Cache {
 public:
  std::shared_ptr<const Analysis> find(const Call& call, std::ptrdiff_t sample) {
    const std::scoped_lock lock(mutex_);
    const auto known = std::find_if(entries_.begin(), entries_.end(),
                                    [&](const auto& entry) { return entry.first.matches(call, sample); });
    if (known == entries_.end()) return nullptr;
    entries_.splice(entries_.begin(), entries_, known);
    return known->second;
  }

  void add(PatternKey key, std::shared_ptr<const Analysis> analysis) {
    const std::scoped_lock lock(mutex_);
    entries_.emplace_front(std::move(key), std::move(analysis));
    size_t kept = 1, held = 0;
    for (auto entry = std::next(entries_.begin()); entry != entries_.end() && kept < kMostCached; ++entry, ++kept) {
      held += entry->first.indices.size() + size_of(*entry->second);
      if (held > kMostCachedIndices) break;
    }
    entries_.erase(std::next(entries_.begin(), static_cast<std::ptrdiff_t>(kept)), entries_.end());
  }

 private:
  // In indices, about.
  static size_t size_of(const Analysis& analysis) {
    size_t size = analysis.Q.columns.size() + analysis.C.columns.size();
    for (const Indices& slots : analysis.slots) size += slots.size();
    for (const Elimination* e : {&analysis.kkt, &analysis.hessian}) {
      size += e->rows.size() + 3 * e->updates.size() + 2 * e->edges.size() + 12 * e->place.size();
    }
    return size;
  }

  std::mutex mutex_;
  std::list<std::pair<PatternKey, std::shared_ptr<const Analysis>>> entries_;
};

}  // namespace

double Analysis::steps_worth(const Elimination& shape) const {
  const size_t step = 2 * (Q.columns.size() + C.columns.size() + Q.starts.size() + C.starts.size());
  return shape.work / kBlockSpeed / static_cast<double>(step);
}

bool Analysis::prefers(const Elimination& shape) const { return steps_worth(shape) <= kFewestSteps; }

std::shared_ptr<const Analysis> analyse(const Call& call, std::ptrdiff_t sample) {
  // Never destroyed, since XLA's threads may outlive the library's statics at exit.
  static Cache& cache = *new Cache;
  std::shared_ptr<const Analysis> analysis = cache.find(call, sample);
  if (!analysis) cache.add(PatternKey(call, sample), analysis = analyse_anew(call, sample));
  return analysis;
}

}  // namespace jaxqp
