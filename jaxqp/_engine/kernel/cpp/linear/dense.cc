// The back ends for dense rows. The dense one eliminates dy and factors the n×n matrix that is left.
// With a diagonal Q and few rows, the Schur one eliminates dx and factors an m×m matrix.
#include <optional>

#include "linear/tableau.h"

namespace jaxqp {
namespace {

// A matrix stored by rows, each padded to whole packs.
template <class T>
struct Rectangle {
  Rectangle() = default;
  Rectangle(Space& space, Index count, Index length)
      : count(count),
        width(packs_for<T>(length)),
        packs(space.zeros(count * width)),
        rows(space.make(count, [&](Index i) { return row(i); })) {}

  [[nodiscard]] Pack* row(Index i) const { return packs.data + i * width; }
  [[nodiscard]] T& at(Index i, Index j) const { return entries<T>(row(i))[j]; }

  // out += Σ factors[i]·f(row i).
  template <class F>
  void combine(const T* factors, Vec out, F f) const {
    Outer<T>{rows.data, factors, count}.combine(out, f);
  }

  // out[i] = f(row i)·x.
  template <class F>
  void project(Vec x, T* out, F f) const {
    for_each_tile(count, [&](Index top, auto height) {
      Pack sums[height] = {};
      for (Index p = 0; p < width; ++p) {
        for (Index r = 0; r < height; ++r) sums[r] += f(row(top + r)[p]) * x[p];
      }
      for (Index r = 0; r < height; ++r) out[top + r] = total<T>(sums[r]);
    });
  }

  template <bool Terms, Index Rows>
  [[gnu::always_inline]] void both_ways_tile(Index top, Vec x, Vec y, const std::array<Vec, 4>& out) const {
    const auto [Mx, My, x_terms, y_terms] = out;
    T own[Rows];
    Pack sums[Rows] = {}, sizes[Rows] = {};
    for (Index r = 0; r < Rows; ++r) own[r] = entries<T>(y.data)[top + r];
    for (Index p = 0; p < width; ++p) {
      Pack sum = My[p], size = Terms ? y_terms[p] : Pack{};
      for (Index r = 0; r < Rows; ++r) {
        const Pack entry = row(top + r)[p];
        sums[r] += entry * x[p], sum += own[r] * entry;
        if (Terms) sizes[r] += abs(entry) * abs(x[p]), size += abs(own[r]) * abs(entry);
      }
      My[p] = sum;
      if (Terms) y_terms[p] = size;
    }
    for (Index r = 0; r < Rows; ++r) {
      entries<T>(Mx.data)[top + r] = total<T>(sums[r]);
      if (Terms) entries<T>(x_terms.data)[top + r] = total<T>(sizes[r]);
    }
  }

  // Mx and Mᵀy in one pass, and with `Terms` the same of the magnitudes.
  template <bool Terms>
  void both_ways(Vec x, Vec y, Vec Mx, Vec My, Vec x_terms, Vec y_terms) const {
    for (Index p = 0; p < width; ++p) My[p] = y_terms[p] = Pack{};
    if (kPerPack<T> > 1 && count > 0) Mx[Mx.size - 1] = x_terms[Mx.size - 1] = Pack{};
    const auto tile = [&](Index top, auto height) {
      both_ways_tile<Terms, height>(top, x, y, {Mx, My, x_terms, y_terms});
    };
    if constexpr (Terms) {  // Twice the sums leave registers for half the rows.
      for (Index top = 0; top + 1 < count; top += 2) tile(top, Count<2>{});
      if (count % 2 == 1) tile(count - 1, Count<1>{});
    } else {
      for_each_tile(count, tile);
    }
  }

  Index count = 0, width = 0;
  Vec packs;
  Span<Pack*> rows;
};

// The storage and the products that both back ends share.
template <class T>
class DenseRows : public Matrices {
 public:
  DenseRows(Space& space, const Call& call, bool needs_transpose)
      : Matrices(space, call),
        variables_(call.n),
        equalities_(call.equalities),
        is_diagonal_(call.diagonal),
        // Along many short rows, sums across lanes would cost more than the products.
        tall_(kPerPack<T> > 1 && call.m() > call.n),
        diagonal_(space.zeros(n)),
        C_(space, call.m(), call.n) {
    if (!is_diagonal_) Q_ = Triangle<T>(space, call.n);
    if (tall_ || needs_transpose) transpose_ = Rectangle<T>(space, call.n, call.m());
  }

  Sizes load(const Group& group) override {
    group.with_floats(kQ, [&](const auto& Q) { load_hessian(Q, entries<T>(diagonal_.data)); });
    group.with_floats(kA, [&](const auto& A) { load_rows(A, 0, equalities_); });
    group.with_floats(kG, [&](const auto& G) { load_rows(G, equalities_, C_.count - equalities_); });
    transposed_ = false;
    return {max(size_of(space, diagonal_), size_of(space, Q_.packs)), size_of(space, C_.packs)};
  }

  void scale(Vec left, Vec rows, Vec columns) override {
    for (Index p = 0; p < n; ++p) diagonal_[p] = where(left[p] == 0, 0.0, diagonal_[p] * left[p] * columns[p]);
    for (Index i = 0; i < Q_.order; ++i) scale_row(Q_.row(i), i / kPerPack<T>, entries<T>(left.data)[i], columns);
    for (Index i = 0; i < C_.count; ++i) scale_row(C_.row(i), 0, entries<T>(rows.data)[i], columns);
    transposed_ = false;
  }

  void diagonal(Vec out) const override { copy(out, diagonal_); }

  void products(Vec x, Vec y, const Products& values) const override { all_products<false>(x, y, values, values); }
  void products(Vec x, Vec y, const Products& values, const Products& terms) const override {
    all_products<true>(x, y, values, terms);
  }

  [[nodiscard]] Vec hessian(Vec x, Entry entry) const override {
    const Vec out = space.take(n);
    with_entry(entry, [&](auto f) {
      for (Index p = 0; p < n; ++p) out[p] = f(diagonal_[p]) * x[p];
      for (Index i = 0; i + 1 < Q_.order; i += 2) add_two_rows(i, x, out, f);
    });
    return out;
  }

  [[nodiscard]] Vec mv(Vec x, Entry entry) const override {
    const Vec out = space.take(m);
    with_entry(entry, [&](auto f) { multiply(x, out, f); });
    return out;
  }

  [[nodiscard]] Vec rmv(Vec y, Entry entry) const override {
    const Vec out = space.zeros(n);
    with_entry(entry, [&](auto f) { add_transposed(y, out, f); });
    return out;
  }

 protected:
  // out = f(C) x.
  template <class F>
  void multiply(Vec x, Vec out, F f) const {
    if constexpr (kPerPack<T> > 1) {
      std::fill(out.begin(), out.end(), Pack{});
      if (tall_) return transpose().combine(entries<T>(x.data), out, f);
    }
    C_.project(x, entries<T>(out.data), f);
  }

  // out += f(C)ᵀ y.
  template <class F>
  void add_transposed(Vec y, Vec out, F f) const {
    if constexpr (kPerPack<T> > 1) {
      if (tall_) {
        const Space::Scope scope(space);
        const Vec product = space.zeros(n);
        transpose().project(y, entries<T>(product.data), f);
        for (Index p = 0; p < n; ++p) out[p] += product[p];
        return;
      }
    }
    C_.combine(entries<T>(y.data), out, f);
  }

  const Rectangle<T>& transpose() const {
    for (Index i = 0; i < C_.count && !transposed_; ++i) {
      for (Index j = 0; j < variables_; ++j) transpose_.at(j, i) = C_.at(i, j);
    }
    transposed_ = true;
    return transpose_;
  }

  // The rows whose weight is not zero in every lane.
  Outer<T> weighted(const Rectangle<T>& matrix, Vec weights) const {
    const auto rows = space.take<Pack*>(matrix.count);
    const auto kept = space.take<T>(matrix.count);
    Index count = 0;
    for (Index i = 0; i < matrix.count; ++i) {
      rows[count] = matrix.row(i), kept[count] = entries<T>(weights.data)[i];
      if constexpr (kPerPack<T> == 1) {
        count += any(kept[count] != 0) ? 1 : 0;
      } else {
        count += kept[count] != 0 ? 1 : 0;
      }
    }
    return {rows.data, kept.data, count};
  }

  const Index variables_, equalities_;
  const bool is_diagonal_, tall_;
  Vec diagonal_;
  Triangle<T> Q_;  // Strictly above the diagonal, and zero elsewhere.
  Rectangle<T> C_;

 private:
  // Both forms read row by row, which is the order in which memory is fast.
  template <class Source>
  void load_hessian(const Source& Q, Pack* diagonal) {
    if (is_diagonal_) {
      Q.copy(0, n, diagonal);
      return;
    }
    const Space::Scope scope(space);
    const Vec row = space.take(n);
    for (Index i = 0; i < n; ++i) {
      Q.copy(i * n, n, row.data);
      for (Index j = 0; j < i; ++j) Q_.at(j, i) += 0.5 * row[j];
      for (Index j = i + 1; j < n; ++j) Q_.at(i, j) = 0.5 * row[j];
      diagonal[i] = row[i];
    }
  }

  // A single problem has a pack's worth of rows mirrored at once.
  template <class Source>
  void load_hessian(const Source& Q, double* diagonal) {
    diagonal_[n - 1] = Pack{};
    for (Index top = 0; top < Q_.order; top += kWidth) {
      const Index end = std::min(top + kWidth, Q_.order), mirrored = end - top == kWidth ? top : 0;
      for (Index j = 0; j < mirrored; ++j) Q_.row(j)[top / kWidth] += 0.5 * Q.strided(top * variables_ + j, variables_);
      for (Index i = top; i < end; ++i) {
        for (Index j = mirrored; j < i; ++j) Q_.at(j, i) += 0.5 * Q.template at<T>(i * variables_ + j);
        Q_.row(i)[i / kWidth] = Q_.row(i)[n - 1] = Pack{};
        for (Index j = i + 1; j < Q_.order; ++j) Q_.at(i, j) = 0.5 * Q.template at<T>(i * variables_ + j);
      }
    }
    for (Index i = 0; i < variables_; ++i) diagonal[i] = Q.template at<T>(is_diagonal_ ? i : i * (variables_ + 1));
  }

  template <class Source>
  void load_rows(const Source& block, Index first, Index count) {
    for (Index i = 0; i < count; ++i) {
      if (kPerPack<T> > 1) C_.row(first + i)[n - 1] = Pack{};
      block.copy(i * variables_, variables_, &C_.at(first + i, 0));
    }
  }

  template <bool Terms>
  void all_products(Vec x, Vec y, const Products& values, const Products& terms) const {
    for (Index p = 0; p < n; ++p) {
      values.Qx[p] = diagonal_[p] * x[p];
      if (Terms) terms.Qx[p] = abs(values.Qx[p]);
    }
    for (Index i = 0; i + 1 < Q_.order; i += 2) {
      add_two_rows(i, x, values.Qx, kAsItIs);
    }
    if (Terms && Q_.order > 0) {
      const Space::Scope scope(space);
      const Vec sizes = space.make(n, [&](Index p) { return abs(x[p]); });
      for (Index i = 0; i + 1 < Q_.order; i += 2) add_two_rows(i, sizes, terms.Qx, [](Pack v) { return abs(v); });
    }
    if (tall_) return transpose().template both_ways<Terms>(y, x, values.Cy, values.Cx, terms.Cy, terms.Cx);
    C_.template both_ways<Terms>(x, y, values.Cx, values.Cy, terms.Cx, terms.Cy);
  }

  // A factor of zero also clears a NaN.
  void scale_row(Pack* row, Index from, T factor, Vec columns) const {
    for (Index p = from; p < n; ++p) row[p] = row[p] * factor * columns[p];
    const Mask cleared = spread(factor) == 0;
    for (Index p = from; any(cleared) && p < n; ++p) row[p] = where(cleared, 0.0, row[p]);
  }

  // What rows i and i + 1 of the triangle, and their mirror images, add to Qx.
  template <class F>
  void add_two_rows(Index i, Vec x, Vec out, F f) const {
    const Pack *upper = Q_.row(i), *lower = Q_.row(i + 1);
    const T first = entries<T>(x.data)[i], second = entries<T>(x.data)[i + 1];
    Pack upper_sum = {}, lower_sum = {};
    for (Index p = (i + 1) / kPerPack<T>; p < n; ++p) {
      const Pack a = f(upper[p]), b = f(lower[p]);
      upper_sum += a * x[p], lower_sum += b * x[p];
      out[p] = out[p] + first * a + second * b;
    }
    entries<T>(out.data)[i] += total<T>(upper_sum), entries<T>(out.data)[i + 1] += total<T>(lower_sum);
  }

  Rectangle<T> transpose_;
  mutable bool transposed_ = false;
};

template <class T>
class Dense final : public DenseRows<T> {
  using Base = DenseRows<T>;
  using Base::space, Base::n, Base::m, Base::Q_, Base::C_, Base::diagonal_, Base::equalities_;

 public:
  Dense(Space& space, const Call& call)
      : Base(space, call, false),
        cholesky_(space, call.n),
        kept_(space.take<Index>(call.n)),
        opens_with_tableau_(prefers_tableau(call, 0)) {
    if (call.operation == Operation::kSolve && equalities_ >= kGramRows) gram_ = Triangle<T>(space, call.n);
    if (space.lanes() && prefers_tableau(call, call.inequalities)) tableau_.emplace(space, call);
  }

  void scale(Vec left, Vec rows, Vec columns) override {
    Base::scale(left, rows, columns);
    has_gram_ = has_tableau_ = false;
  }

  Tableau* tableau([[maybe_unused]] Pack compliance, bool first) override {
    if (!tableau_ || (first && !opens_with_tableau_)) return nullptr;
    if constexpr (kPerPack<T> == 1) {
      const auto Q = [&](Index i, Index j) {
        if (i == j) return diagonal_[i];
        return Q_.order > 0 ? Q_.at(i, j) : Pack{};
      };
      if (!has_tableau_) tableau_->build(Q, [&](Index i, Index j) { return C_.at(i, j); }, compliance);
    }
    has_tableau_ = true;
    return &*tableau_;
  }

  Mask is_definite(Vec margin) override {
    if (this->is_diagonal_) return space.all(n, [&](Index p) { return diagonal_[p] + margin[p] > 0; });
    const Space::Scope scope(space);
    cholesky_.K.resize(this->variables_);
    copy(cholesky_.K.packs, Q_.packs);
    set_diagonal(space.make(n, [&](Index p) { return diagonal_[p] + margin[p]; }), Pack{});
    return ~cholesky_.factor(space.make(n, [](Index) { return ~kNo; }));
  }

  Mask factor(const System& system) override {
    const Space::Scope scope(space);
    system_ = system;
    const Vec weights = space.clone(system.weights);
    cholesky_.K.resize(this->variables_);
    const Pack common = take_common_weight(weights);
    Outer<T> rows = this->weighted(C_, weights);
    const Vec diagonal = space.make(n, [&](Index p) { return system.curvature * diagonal_[p] + system.diagonal[p]; });
    const bool compact = leave_out_held(system.free);
    if (compact) {
      assemble_compact(narrow<T>(system.curvature), narrow<T>(common));
      const auto shortened = space.template take<Pack*>(rows.count);
      for (Index k = 0; k < rows.count; ++k) shortened[k] = compacted(rows.rows[k]).data;
      rows.rows = shortened.data;
    } else {
      assemble(system.curvature, common);
    }
    cholesky_.add(cholesky_.K, rows);
    set_diagonal(compact ? compacted(diagonal.data) : diagonal, system.shift);
    return cholesky_.factor(compact ? space.make(n, [](Index) { return ~kNo; }) : system.free);
  }

  Mask solve(Vec f, Vec g, Vec dx, Vec dy, Pack /*share*/) override {
    const Vec weights = system_.weights;
    for (Index i = 0; i < m; ++i) dy[i] = weights[i] * g[i];
    for (Index p = 0; p < n; ++p) dx[p] = where(system_.free[p], f[p], 0.0);
    this->add_transposed(dy, dx, kAsItIs);
    if (cholesky_.K.order < this->variables_) {
      const Space::Scope scope(space);
      const Vec b = compacted(dx.data);
      cholesky_.solve(b);
      std::fill(dx.begin(), dx.end(), Pack{});
      for (Index i = 0; i < cholesky_.K.order; ++i) entries<T>(dx.data)[kept_[i]] = entries<T>(b.data)[i];
    } else {
      cholesky_.solve(dx);
    }
    this->multiply(dx, dy, kAsItIs);
    for (Index i = 0; i < m; ++i) dy[i] = weights[i] * (dy[i] - g[i]);
    return kNo;
  }

 private:
  // With fewer equalities, forming their part anew is as fast as reading it.
  static constexpr Index kGramRows = 4;

  // Below this order, gathering the free variables costs more than it saves.
  static constexpr Index kCompactOrder = 24;

  // An opening takes about five turns, of which a tableau saves more than half the work. This and the
  // weights below are fitted to timings with AVX2.
  static constexpr double kTableauTurns = 4;

  // Beside factors that have `active` inequalities in them. The shape alone decides, so that sharing a matrix does not
  // change a sample's rounding.
  static bool prefers_tableau(const Call& call, Index active) {
    const auto n = static_cast<double>(call.n), m = static_cast<double>(call.m());
    const auto inequalities = static_cast<double>(call.inequalities);
    const double turn = n * n * (n / 6 + static_cast<double>(active) / 2) + 4 * n * (n + 2 * m);
    const double tableau = ((n + m - inequalities) / 2 + 3) * (n + m) * (n + m);
    return call.opening > 0 && !call.has(kSoftness) && !call.has(kPenalty) && tableau <= kTableauTurns * turn;
  }

  // A single problem factors only its free variables, if enough are held. Returns whether it does.
  bool leave_out_held(Flags free) {
    Triangle<T>& K = cholesky_.K;
    if (kPerPack<T> == 1 || K.order < kCompactOrder || K.for_library()) return false;
    Index count = 0;
    for (Index j = 0; j < K.order; ++j) kept_[count] = j, count += any(flag_at<T>(free, j)) ? 1 : 0;
    if (8 * count > 7 * K.order) return false;
    K.resize(count);
    return true;
  }

  Vec compacted(Pack* whole) const {
    const Vec part = space.zeros(cholesky_.K.width);
    for (Index i = 0; i < cholesky_.K.order; ++i) entries<T>(part.data)[i] = entries<T>(whole)[kept_[i]];
    return part;
  }

  void assemble_compact(T curvature, T common) {
    const Triangle<T>& K = cholesky_.K;
    const Space::Scope scope(space);
    const Vec whole = space.take(n);
    for (Index i = 0; i < K.order; ++i) {
      const Index own = kept_[i];
      for (Index p = own / kPerPack<T>; p < n; ++p)
        whole[p] = (Q_.order > 0 ? curvature * Q_.row(own)[p] : Pack{}) +
                   (gram_.order > 0 ? common * gram_.row(own)[p] : Pack{});
      K.row(i)[Triangle<T>::start(i)] = K.row(i)[i / kPerPack<T>] = K.row(i)[K.width - 1] = Pack{};
      for (Index j = i; j < K.order; ++j) K.at(i, j) = entries<T>(whole.data)[kept_[j]];
    }
  }

  // Where all equalities have one weight, their part is a multiple of AᵀA, which is formed once.
  // Returns that weight, and zeroes it in `weights`.
  Pack take_common_weight(Vec weights) {
    if (gram_.order == 0) return Pack{};
    T* each = entries<T>(weights.data);
    Pack common = spread(each[0]);
    for (Index i = 1; i < equalities_; ++i) common = where(spread(each[i]) == common, common, 0.0);
    for (Index i = 0; i < equalities_; ++i) each[i] -= narrow<T>(common);
    if (!has_gram_) {
      const auto limit = static_cast<double>(equalities_);
      std::fill(gram_.packs.begin(), gram_.packs.end(), Pack{});
      cholesky_.add(gram_,
                    this->weighted(C_, space.make(m, [&](Index i) { return indicator(space.position(i) < limit); })));
      has_gram_ = true;
    }
    return common;
  }

  // K = curvature·Q + common·AᵀA, without Q's diagonal.
  void assemble(Pack curvature, Pack common) {
    const Vec K = cholesky_.K.packs, Q = Q_.packs, gram = gram_.packs;
    for (Index p = 0; p < K.size; ++p)
      K[p] = (Q.size > 0 ? curvature * Q[p] : Pack{}) + (gram.size > 0 ? common * gram[p] : Pack{});
  }

  // Adds `extra` to K's diagonal, and raises the sum by `share` of itself.
  void set_diagonal(Vec extra, Pack share) {
    for (Index i = 0; i < cholesky_.K.order; ++i) {
      const T sum = cholesky_.K.at(i, i) + entries<T>(extra.data)[i];
      cholesky_.K.at(i, i) = sum + narrow<T>(share) * abs(sum);
    }
  }

  Cholesky<T> cholesky_;
  Span<Index> kept_;  // The variable of each row of a compact factor.
  Triangle<T> gram_;
  std::optional<Tableau> tableau_;
  bool opens_with_tableau_, has_gram_ = false, has_tableau_ = false;
  System system_ = {};
};

template <class T>
class Schur final : public DenseRows<T> {
  using Base = DenseRows<T>;
  using Base::space, Base::n, Base::m, Base::diagonal_;

 public:
  Schur(Space& space, const Call& call)
      : Base(space, call, true), cholesky_(space, call.m()), inverse_(space.take(n)), live_(space.take<Mask>(m)) {}

  [[nodiscard]] bool eliminates_x() const override { return true; }

  Mask is_definite(Vec margin) override {
    return space.all(n, [&](Index p) { return diagonal_[p] + margin[p] > 0; });
  }

  Mask factor(const System& system) override {
    const Space::Scope scope(space);
    const Vec from_rows = this->rmv(system.weights, Entry::kSquared);
    for (Index p = 0; p < n; ++p) {
      const Pack h = system.curvature * abs(diagonal_[p]) + system.diagonal[p] + system.shift * from_rows[p];
      inverse_[p] = where(system.free[p], 1 / h, 0.0);
    }
    for (Index i = 0; i < m; ++i) live_[i] = system.weights[i] > kTiny;
    const Vec compliance = space.make(m, [&](Index i) { return where(live_[i], 1 / system.weights[i], 0.0); });
    const Outer<T> columns = this->weighted(this->transpose(), inverse_);
    const Triangle<T>& S = cholesky_.K;
    std::fill(S.packs.begin(), S.packs.end(), Pack{});
    cholesky_.add(S, columns);
    for (Index i = 0; i < S.order; ++i)
      S.at(i, i) = (S.at(i, i) + entries<T>(compliance.data)[i]) * narrow<T>(1 + system.shift);
    return cholesky_.factor(live_);
  }

  Mask solve(Vec f, Vec g, Vec dx, Vec dy, Pack /*share*/) override {
    const Space::Scope scope(space);
    for (Index p = 0; p < n; ++p) dx[p] = where(inverse_[p] != 0, inverse_[p] * f[p], 0.0);
    const Vec moved = this->mv(dx, Entry::kValue);
    for (Index i = 0; i < m; ++i) dy[i] = where(live_[i], moved[i] - g[i], 0.0);
    cholesky_.solve(dy);
    const Vec pull = this->rmv(dy, Entry::kValue);
    for (Index p = 0; p < n; ++p) dx[p] -= inverse_[p] * pull[p];
    return kNo;
  }

 private:
  Cholesky<T> cholesky_;
  Vec inverse_;
  Flags live_;
};

template <class T>
std::unique_ptr<Matrices> dense_or_schur(Space& space, const Call& call) {
  if (call.diagonal && 2 * call.m() < call.n) return std::make_unique<Schur<T>>(space, call);
  return std::make_unique<Dense<T>>(space, call);
}

}  // namespace

std::unique_ptr<Matrices> dense_matrices(Space& space, const Call& call) {
  return space.lanes() ? dense_or_schur<Pack>(space, call) : dense_or_schur<double>(space, call);
}

}  // namespace jaxqp
