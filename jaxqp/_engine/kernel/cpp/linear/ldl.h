// The numbers of a sparse factorisation K = U D⁻¹ Uᵀ, where U is lower triangular and D is its diagonal.
// It never pivots, which a quasi-definite matrix allows. T is Pack in lanes, and double for a single problem.
#pragma once

#include "linear/analysis.h"
#include "linear/library.h"
#include "simd/vectors.h"

namespace jaxqp {

template <class T>
class Ldl {
 public:
  Ldl(Space& space, const Elimination& shape)
      : shape_(shape),
        values_(space.take<T>(shape.entries)),
        inverse_pivots_(space.take<T>(size())),
        x_(space.take<T>(size())),
        relative_(space.take<int32_t>(size())),
        space_(space) {}

  // `sign` is that of the pivot to come, or zero to leave the unknown out.
  void set_diagonal(Index unknown, T value, T sign) {
    at(unknown) = value, inverse_pivots_[shape_.place[unknown]] = sign;
  }

  // `entry(k)` is that of edge k. Each block is filled just before its turn, so a large factor leaves the cache only
  // once. Returns the lanes in which a pivot has the wrong sign.
  template <class Entry>
  Mask factor(Entry entry) {
    const Space::Scope scope(space_);
    T* scratch = space_.take<T>(Index{shape_.tallest} * (kPerPack<T> == 1 ? 1 : 2 * kWidestSupernode)).data;
    decltype(T{} < T{}) failed = {};
    auto edge = shape_.edges.begin();
    for (const Supernode& node : shape_.supernodes) {
      const int32_t* rows = rows_of(node);
      edge = fill(node, edge, entry);
      for (int32_t i = 0; i < node.height && node.updates < node.updates_end; ++i) relative_[rows[i]] = i;
      for (int32_t k = node.updates; k < node.updates_end; ++k) apply(shape_.updates[k], node, scratch);
      for (int32_t j = 0; j < node.width; ++j) {
        T* own = column(node, j);
        for (int32_t t = 0; t < j; ++t) {
          const T* earlier = column(node, t);
          const T multiple = earlier[j] * inverse_pivots_[node.first + t];
          for (int32_t i = j; i < node.height; ++i) own[i] -= multiple * earlier[i];
        }
        T& inverse = inverse_pivots_[node.first + j];
        failed |= (inverse != 0) & !(own[j] * inverse > 0);
        inverse = inverse != 0 ? 1 / own[j] : T{};
      }
    }
    if constexpr (kPerPack<T> == 1) {
      return failed;
    } else {
      return spread_flag(failed);
    }
  }

  // The right side before a solve, and the solution after it.
  [[nodiscard]] T& at(Index unknown) const { return x_[shape_.place[unknown]]; }

  void solve() const {
    const Space::Scope scope(space_);
    T* gathered = space_.take<T>(shape_.tallest).data;
    for (const Supernode& node : shape_.supernodes) forward(node, gathered);
    for (auto node = shape_.supernodes.rbegin(); node != shape_.supernodes.rend(); ++node) backward(*node, gathered);
  }

 private:
  // From this many multiplications on, an update is a product of blocks for the library.
  static constexpr Index kLibraryWork = 2000;

  [[nodiscard]] Index size() const { return static_cast<Index>(shape_.place.size()); }
  [[nodiscard]] const int32_t* rows_of(const Supernode& node) const { return shape_.rows.data() + node.rows; }
  [[nodiscard]] T* column(const Supernode& node, Index j) const { return values_.data + node.values + j * node.height; }

  // Sets a block to the matrix's entries, whose edges begin at `edge`. Returns the first edge of the next block.
  template <class Iterator, class Entry>
  [[nodiscard]] Iterator fill(const Supernode& node, Iterator edge, Entry entry) const {
    const Index end = node.values + Index{node.width} * node.height;
    for (Index k = node.values; k < end; ++k) fetch_ahead(values_.data + k), values_[k] = T{};
    for (; edge != shape_.edges.end() && edge->at < end; ++edge) values_[edge->at] = entry(edge->index);
    for (int32_t j = 0; j < node.width; ++j) column(node, j)[j] = x_[node.first + j];
    return edge;
  }

  void apply(const Update& update, const Supernode& target, T* scratch) const {
    const Supernode& source = shape_.supernodes[update.source];
    const int32_t* rows = rows_of(source) + update.offset;
    const Index height = source.height - update.offset;
    const bool by_library = kPerPack<T> > 1 && source.width > 3 && height * update.count * source.width >= kLibraryWork;
    if (by_library) multiply_blocks(source, update, scratch);
    for (Index j = 0; j < update.count; ++j) {
      T* to = column(target, rows[j] - target.first);
      const T* change = column(source, 0) + update.offset;
      const T multiple = change[j] * inverse_pivots_[source.first];
      if (source.width == 1) {
        for (Index i = j; i < height; ++i) to[relative_[rows[i]]] -= multiple * change[i];
        continue;
      }
      for (Index i = j; i < height && !by_library; ++i) scratch[i] = multiple * change[i];
      for (Index t = 1; t < source.width && !by_library; ++t) {
        change += source.height;
        const T next = change[j] * inverse_pivots_[source.first + t];
        for (Index i = j; i < height; ++i) scratch[i] += next * change[i];
      }
      change = by_library ? scratch + j * height : scratch;
      for (Index i = j; i < height; ++i) to[relative_[rows[i]]] -= change[i];
    }
  }

  // Leaves all of an update's columns at the start of `scratch`.
  void multiply_blocks(const Supernode& source, const Update& update, T* scratch) const {
    if constexpr (kPerPack<T> > 1) {
      const Index height = source.height - update.offset, count = update.count;
      T* multiples = scratch + height * count;
      for (Index t = 0; t < source.width; ++t) {
        for (Index j = 0; j < count; ++j)
          multiples[t * count + j] = column(source, t)[update.offset + j] * inverse_pivots_[source.first + t];
      }
      library::multiply({scratch, height, count, height},
                        {column(source, 0) + update.offset, height, source.width, source.height},
                        {multiples, count, source.width, count});
    }
  }

  void forward(const Supernode& node, T* gathered) const {
    const int32_t* rows = rows_of(node);
    if (node.width == 1) {
      const T multiple = x_[node.first] * inverse_pivots_[node.first], *own = column(node, 0);
      for (Index i = 1; i < node.height; ++i) fetch_ahead(own + i), x_[rows[i]] -= multiple * own[i];
      return;
    }
    for (Index i = 0; i < node.height; ++i) gathered[i] = x_[rows[i]];
    for (Index j = 0; j < node.width; ++j) {
      const T multiple = gathered[j] * inverse_pivots_[node.first + j], *own = column(node, j);
      for (Index i = j + 1; i < node.height; ++i) fetch_ahead(own + i), gathered[i] -= multiple * own[i];
    }
    for (Index i = 0; i < node.height; ++i) x_[rows[i]] = gathered[i];
  }

  void backward(const Supernode& node, T* gathered) const {
    const int32_t* rows = rows_of(node);
    if (node.width == 1) {
      T sum = x_[node.first];
      const T* own = column(node, 0);
      for (Index i = 1; i < node.height; ++i) fetch_ahead<-1>(own + i), sum -= own[i] * x_[rows[i]];
      x_[node.first] = sum * inverse_pivots_[node.first];
      return;
    }
    for (Index i = 0; i < node.height; ++i) gathered[i] = x_[rows[i]];
    for (Index j = node.width; j-- > 0;) {
      const T known = inner(column(node, j) + j + 1, gathered + j + 1, node.height - j - 1);
      x_[node.first + j] = gathered[j] = (gathered[j] - known) * inverse_pivots_[node.first + j];
    }
  }

  static T inner(const T* a, const T* b, Index length) {
    T sum = {};
    Index i = 0;
    if (kPerPack<T> > 1 && length >= kWidth) {
      Pack sums = {}, left, right;
      for (; i + kWidth <= length; i += kWidth) {
        std::memcpy(&left, a + i, sizeof left), std::memcpy(&right, b + i, sizeof right);
        sums += left * right;
      }
      sum = narrow<T>(lane_sum(sums));
    }
    for (; i < length; ++i) fetch_ahead<-1>(a + i), sum += a[i] * b[i];
    return sum;
  }

  const Elimination& shape_;
  Span<T> values_, inverse_pivots_, x_;
  Span<int32_t> relative_;  // Where each row lies in the supernode that is being updated.
  Space& space_;
};

}  // namespace jaxqp
