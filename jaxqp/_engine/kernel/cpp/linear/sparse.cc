// The back ends for sparse matrices: a direct one, and conjugate gradients for when its factor would be slow.
#include "linear/ldl.h"
#include "linear/matrices.h"

namespace jaxqp {
namespace {

// Calls visit(k, row, column) for each entry.
template <class Visit>
void for_each_entry(const Pattern& pattern, Visit visit) {
  for (Index row = 0; row + 1 < static_cast<Index>(pattern.starts.size()); ++row) {
    for (Index k = pattern.starts[row]; k < pattern.starts[row + 1]; ++k) visit(k, row, Index{pattern.columns[k]});
  }
}

// The storage and the products that both back ends share.
template <class T>
class SparseRows : public Matrices {
 public:
  SparseRows(Space& space, const Call& call, std::shared_ptr<const Analysis> analysis)
      : Matrices(space, call),
        analysis_(std::move(analysis)),
        variables_(call.n),
        rows_(call.m()),
        diagonal_(space.take(n)),
        Q_(space.take(packs_for<T>(static_cast<Index>(analysis_->Q.columns.size())))),
        C_(space.take(packs_for<T>(static_cast<Index>(analysis_->C.columns.size())))) {}

  Sizes load(const Group& group) override {
    for (const Vec values : {diagonal_, Q_, C_}) std::fill(values.begin(), values.end(), Pack{});
    for (size_t matrix = 0; matrix < kMatrices.size(); ++matrix) {
      const std::vector<int32_t>& slots = analysis_->slots[matrix];
      group.with_floats(kMatrices[matrix], [&](const auto& source) {
        for (Index k = 0; k < static_cast<Index>(slots.size()); ++k) {
          if (slots[k] != kPadding) add(kMatrices[matrix], slots[k], source.template at<T>(k));
        }
      });
    }
    return {max(size_of(space, diagonal_), size_of(space, Q_)), size_of(space, C_)};
  }

  void scale(Vec left, Vec rows, Vec columns) override {
    // A factor of zero also clears a NaN.
    const auto scaled = [&](T value, T row, Index j) { return row == 0 ? T{} : value * row * of(columns)[j]; };
    for (Index j = 0; j < variables_; ++j) of(diagonal_)[j] = scaled(of(diagonal_)[j], of(left)[j], j);
    for_each_entry(analysis_->Q, [&](Index k, Index i, Index j) { of(Q_)[k] = scaled(of(Q_)[k], of(left)[i], j); });
    for_each_entry(analysis_->C, [&](Index k, Index i, Index j) { of(C_)[k] = scaled(of(C_)[k], of(rows)[i], j); });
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
      if (Q_.size == 0) return;
      for (Index i = 0; i < variables_; ++i) {
        of(out)[i] += project(analysis_->Q, Q_, i, x, f);
        scatter(analysis_->Q, Q_, i, of(x)[i], out, f);
      }
    });
    return out;
  }

  [[nodiscard]] Vec mv(Vec x, Entry entry) const override {
    const Vec out = space.take(m);
    if (m > 0) out[m - 1] = Pack{};
    with_entry(entry, [&](auto f) {
      for (Index i = 0; i < rows_; ++i) of(out)[i] = project(analysis_->C, C_, i, x, f);
    });
    return out;
  }

  [[nodiscard]] Vec rmv(Vec y, Entry entry) const override {
    const Vec out = space.zeros(n);
    with_entry(entry, [&](auto f) {
      for (Index i = 0; i < rows_; ++i) scatter(analysis_->C, C_, i, of(y)[i], out, f);
    });
    return out;
  }

 protected:
  static T* of(Vec v) { return entries<T>(v.data); }

  const std::shared_ptr<const Analysis> analysis_;
  const Index variables_, rows_;
  Vec diagonal_, Q_, C_;

 private:
  void add(Operand matrix, Index slot, T value) {
    if (matrix != kQ) {
      of(C_)[slot] += value;
    } else if (slot < variables_) {
      of(diagonal_)[slot] += value;
    } else {
      of(Q_)[slot - variables_] += 0.5 * value;
    }
  }

  template <bool Terms>
  void all_products(Vec x, Vec y, const Products& values, const Products& terms) const {
    for (Index p = 0; p < n; ++p) {
      values.Qx[p] = diagonal_[p] * x[p], values.Cy[p] = Pack{};
      if (Terms) terms.Qx[p] = abs(values.Qx[p]), terms.Cy[p] = Pack{};
    }
    std::fill(values.Cx.begin(), values.Cx.end(), Pack{});
    if (Terms) std::fill(terms.Cx.begin(), terms.Cx.end(), Pack{});
    if (Q_.size > 0) both_ways<Terms>(analysis_->Q, Q_, x, x, {values.Qx, values.Qx, terms.Qx, terms.Qx});
    both_ways<Terms>(analysis_->C, C_, x, y, {values.Cx, values.Cy, terms.Cx, terms.Cy});
  }

  // Adds Mx and Mᵀy to the first two of `out`, and with `Terms` the same of the magnitudes to the others.
  template <bool Terms>
  static void both_ways(const Pattern& pattern, Vec values, Vec x, Vec y, const std::array<Vec, 4>& out) {
    const int32_t* columns = pattern.columns.data();
    for (Index i = 0; i + 1 < static_cast<Index>(pattern.starts.size()); ++i) {
      const T own = of(y)[i];
      T sum = {}, size = {};
      for (Index k = pattern.starts[i], end = pattern.starts[i + 1]; k < end; ++k) {
        fetch_ahead(of(values) + k);
        const T along = of(values)[k] * of(x)[columns[k]], across = of(values)[k] * own;
        sum += along, of(out[1])[columns[k]] += across;
        if (Terms) size += abs(along), of(out[3])[columns[k]] += abs(across);
      }
      of(out[0])[i] += sum;
      if (Terms) of(out[2])[i] += size;
    }
  }

  // Row i times x. Even and odd entries have sums of their own, so that a long row is not one chain of additions.
  template <class F>
  static T project(const Pattern& pattern, Vec values, Index i, Vec x, F f) {
    const int32_t* columns = pattern.columns.data();
    T even = {}, odd = {};
    Index k = pattern.starts[i];
    for (; k + 1 < pattern.starts[i + 1]; k += 2) {
      fetch_ahead(of(values) + k), fetch_ahead(of(values) + k + 1);
      even += f(of(values)[k]) * of(x)[columns[k]], odd += f(of(values)[k + 1]) * of(x)[columns[k + 1]];
    }
    return (k < pattern.starts[i + 1] ? even + f(of(values)[k]) * of(x)[columns[k]] : even) + odd;
  }

  // Adds a multiple of row i to `out`.
  template <class F>
  static void scatter(const Pattern& pattern, Vec values, Index i, T multiple, Vec out, F f) {
    const int32_t* columns = pattern.columns.data();
    for (Index k = pattern.starts[i], end = pattern.starts[i + 1]; k < end; ++k)
      fetch_ahead(of(values) + k), of(out)[columns[k]] += multiple * f(of(values)[k]);
  }
};

// LDLᵀ of the whole quasi-definite system.
template <class T>
class Direct : public SparseRows<T> {
 protected:
  using Base = SparseRows<T>;
  using Base::space, Base::n, Base::m, Base::of, Base::analysis_, Base::variables_, Base::rows_, Base::diagonal_,
      Base::Q_, Base::C_;

 public:
  Direct(Space& space, const Call& call, std::shared_ptr<const Analysis> analysis)
      : Base(space, call, std::move(analysis)), ldl_(space, analysis_->kkt) {}

  Mask is_definite(Vec margin) override {
    if (Q_.size == 0) return space.all(n, [&](Index p) { return diagonal_[p] + margin[p] > 0; });
    const Space::Scope scope(space);
    Ldl<T> ldl(space, analysis_->hessian);
    for (Index j = 0; j < variables_; ++j) ldl.set_diagonal(j, of(diagonal_)[j] + of(margin)[j], T{} + 1);
    return ~ldl.factor([&](Index k) { return of(Q_)[k]; });
  }

  Mask factor(const System& system) override {
    const Space::Scope scope(space);
    const Vec kept = space.make(n, [&](Index p) { return indicator(system.free[p]); });
    const Vec live = space.make(m, [&](Index i) { return -indicator(system.weights[i] > kTiny); });
    const Vec compliance = space.make(m, [&](Index i) { return where(live[i] != 0, -1 / system.weights[i], -1.0); });
    // Without curvature of its own, a pivot is raised by the rounding of CᵀWC. Any order of elimination is then stable.
    const Vec from_rows = this->rmv(system.weights, Entry::kSquared), own = space.take(n);
    const T curvature = narrow<T>(system.curvature);
    const Pack extra = system.shift - kUlps * kEps;
    for (Index p = 0; p < n; ++p) {
      const Pack curved = system.curvature * diagonal_[p], plain = curved + system.diagonal[p];
      own[p] = plain + system.shift * abs(plain) + where(curved > 0, extra, system.shift) * from_rows[p];
    }
    for (Index j = 0; j < variables_; ++j) ldl_.set_diagonal(j, of(own)[j], of(kept)[j]);
    for (Index i = 0; i < rows_; ++i)
      ldl_.set_diagonal(variables_ + i, of(compliance)[i] * narrow<T>(1 + system.shift), of(live)[i]);
    return ldl_.factor([&, in_Q = in_Q()](Index k) { return k < in_Q ? curvature * of(Q_)[k] : of(C_)[k - in_Q]; });
  }

  Mask solve(Vec f, Vec g, Vec dx, Vec dy, [[maybe_unused]] Pack share) override {
    for (Index j = 0; j < variables_; ++j) ldl_.at(j) = of(f)[j];
    for (Index i = 0; i < rows_; ++i) ldl_.at(variables_ + i) = of(g)[i];
    ldl_.solve();
    dx[n - 1] = Pack{};
    if (m > 0) dy[m - 1] = Pack{};
    for (Index j = 0; j < variables_; ++j) of(dx)[j] = ldl_.at(j);
    for (Index i = 0; i < rows_; ++i) of(dy)[i] = ldl_.at(variables_ + i);
    return kNo;
  }

 private:
  [[nodiscard]] Index in_Q() const { return static_cast<Index>(analysis_->Q.columns.size()); }

  Ldl<T> ldl_;
};

// Conjugate gradients on the dense back end's matrix, with its diagonal as the preconditioner. Once those on one
// matrix have taken as long as its factorisation would, the rest of the sample's solves are direct.
class Krylov final : public Direct<double> {
 public:
  Krylov(Space& space, const Call& call, std::shared_ptr<const Analysis> analysis)
      : Direct(space, call, std::move(analysis)), preconditioner_(space.take(n)) {}

  void begin() override { factored_ = false; }
  [[nodiscard]] bool is_direct() const override { return factored_; }
  [[nodiscard]] double least_compliance() const override {
    return factored_ ? Direct::least_compliance() : kCompliance;
  }

  // Conjugate directions from an irregular start meet negative curvature early, if it is not slight.
  Mask is_definite(Vec margin) override {
    constexpr int kLanczosSteps = 60;
    if (analysis_->prefers(analysis_->hessian)) return Direct::is_definite(margin);
    const Space::Scope scope(space);
    const Vec x = space.make(n, [&](Index p) { return irregular(space.position(p)); });
    factor({spread(1), Pack{}, margin, space.zeros(m), space.make(n, [](Index) { return ~kNo; })});
    return spread_flag(iterate(x, kLanczosSteps, 0) != Outcome::kIndefinite);
  }

  Mask factor(const System& system) override {
    if (factored_) return Direct::factor(system);
    const Space::Scope scope(space);
    system_ = system, steps_left_ = analysis_->steps_worth(analysis_->kkt);
    const Vec from_rows = rmv(system.weights, Entry::kSquared);
    for (Index p = 0; p < n; ++p) {
      preconditioner_[p] =
          where(system.free[p], 1 / (system.curvature * abs(diagonal_[p]) + system.diagonal[p] + from_rows[p]), 0.0);
    }
    return kNo;
  }

  Mask solve(Vec f, Vec g, Vec dx, Vec dy, Pack share) override {
    constexpr double kMostSteps = 2000;
    if (factored_) return Direct::solve(f, g, dx, dy, share);
    const Space::Scope scope(space);
    const Vec pull = rmv(space.make(m, [&](Index i) { return system_.weights[i] * g[i]; }), Entry::kValue);
    for (Index p = 0; p < n; ++p) dx[p] = where(system_.free[p], f[p] + pull[p], 0.0);
    // The weights enlarge the right side, and the regularisation leaves an error of its own.
    const double goal = share[0] > 0 ? kCompliance * std::max(share[0], kCompliance) : 0;
    const Outcome outcome = iterate(dx, static_cast<int>(steps_left_ < kInf ? steps_left_ : kMostSteps), goal);
    if (outcome != Outcome::kConverged && steps_left_ < kInf) {
      factored_ = true;
      const Mask failed = Direct::factor(system_);
      return failed | Direct::solve(f, g, dx, dy, share);
    }
    const Vec moved = mv(dx, Entry::kValue);
    for (Index i = 0; i < m; ++i) dy[i] = system_.weights[i] * (moved[i] - g[i]);
    return spread_flag(outcome != Outcome::kConverged);
  }

 private:
  enum class Outcome : uint8_t { kConverged, kUnfinished, kIndefinite };

  // The weights of the rows are the matrix's condition number, so they stay small.
  static constexpr double kCompliance = 1e-2;

  // x, which comes in as the right side, becomes the solution. It may leave `share` of that.
  [[nodiscard]] Outcome iterate(Vec x, int steps, double share) {
    const double goal = std::max(share * share, 1e-24), enough = std::max(goal, 1e-12);  // Of the squared residual.
    const Vec r = space.clone(x), direction = space.make(n, [&](Index p) { return preconditioner_[p] * r[p]; });
    const auto size = [&] { return space.sum(n, [&](Index p) { return preconditioner_[p] * square(r[p]); })[0]; };
    std::fill(x.begin(), x.end(), Pack{});
    const double first = size();
    double now = first;
    for (int step = 0; step < steps && now > goal * first; ++step, --steps_left_) {
      const Space::Scope scope(space);
      const Vec moved = mv(direction, Entry::kValue), image = hessian(direction, Entry::kValue);
      const Vec pull = rmv(space.make(m, [&](Index i) { return system_.weights[i] * moved[i]; }), Entry::kValue);
      for (Index p = 0; p < n; ++p)
        image[p] = system_.curvature * image[p] + system_.diagonal[p] * direction[p] + pull[p];
      const double curved = space.sum(n, [&](Index p) { return direction[p] * image[p]; })[0];
      if (curved < 0) return Outcome::kIndefinite;
      for (Index p = 0; p < n; ++p) x[p] += now / curved * direction[p], r[p] -= now / curved * image[p];
      const double before = std::exchange(now, size());
      for (Index p = 0; p < n; ++p) direction[p] = preconditioner_[p] * r[p] + now / before * direction[p];
    }
    return now <= enough * first ? Outcome::kConverged : Outcome::kUnfinished;
  }

  Vec preconditioner_;
  System system_ = {};
  double steps_left_ = 0;
  bool factored_ = false;
};

}  // namespace

std::unique_ptr<Matrices> sparse_matrices(Space& space, const Call& call, std::shared_ptr<const Analysis> analysis) {
  if (!analysis->prefers(analysis->kkt)) return std::make_unique<Krylov>(space, call, std::move(analysis));
  if (space.lanes()) return std::make_unique<Direct<Pack>>(space, call, std::move(analysis));
  return std::make_unique<Direct<double>>(space, call, std::move(analysis));
}

}  // namespace jaxqp
