// Solves of a KKT system that may be singular, from the factor of a regularised copy.
// It mirrors `_engine/jax/linear/refinement.py`, which explains it.
#pragma once

#include "method/problem.h"

namespace jaxqp::refinement {

// [[curvature·Q + diag(D), Cᵀ], [C, −diag(E)]]. An infinite D holds its variable, and an infinite E drops its row.
struct Kkt {
  Pack curvature;
  Vec diagonal;   // That of curvature·Q.
  Vec diagonals;  // D and then E.

  [[nodiscard]] Pack typical_curvature(const Space& space, Pack otherwise) const {
    return space.geometric_mean(diagonal.size, [&](Index j) { return diagonal[j] + diagonals[j]; }, otherwise);
  }
};

// `left` is empty if all lanes are met, and `null` unless some lane is singular.
struct Answer {
  Vec v, left, null;
  Mask singular, met, converged;
};

inline Pack next_shift(Pack shift, Mask sound) {
  return where(sound, max(shift / kShiftDecay, kUlps * kEps), kShiftGrowth * shift);
}

class Factored {
 public:
  explicit Factored(const Equilibrated& scaled)
      : units(scaled.matrices.space.take(scaled.sizes.size)),
        M_(scaled.matrices),
        space_(M_.space),
        input_(scaled.input),
        per_unit_(space_.take(units.size)),
        own_(space_.take(units.size)),
        regularised_(space_.take(units.size)),
        kept_(space_.take<Mask>(units.size)) {}

  // `floating(j)` is whether only the rows hold a variable. `share` scales the rows' regularisation.
  // Returns the lanes in which the factor is sound.
  template <class Floating>
  Mask factor(const Kkt& kkt, Pack stiffness, Floating floating, Pack shift, Pack share = spread(1)) {
    const Space::Scope scope(space_);
    const Index n = M_.n;
    curvature_ = kkt.curvature, has_units_ = false;
    for (Index k = 0; k < units.size; ++k)
      kept_[k] = kkt.diagonals[k] < kInf, own_[k] = where(kept_[k], kkt.diagonals[k], 0.0);
    const Pack rho = max(shift, kColumnShare) * stiffness, loose = input_.floating * stiffness;
    const Vec rows = M_.mv(space_.make(n,
                                       [&](Index j) {
                                         units[j] = max(kkt.diagonal[j] + own_[j], stiffness);
                                         regularised_[j] = own_[j] + where(floating(j), loose, rho);
                                         return where(kept_[j], 1 / units[j], 0.0);
                                       }),
                           Entry::kSquared);
    const Pack usual = 1 / stiffness;
    const Pack delta = M_.least_compliance() * share;
    for (Index i = 0, k = n; i < M_.m; ++i, ++k) {
      const Pack size = where((rows[i] > 0) & (rows[i] < kUsualRow * usual), max(rows[i], kWeakRow * usual), usual);
      units[k] = max(size, own_[k]), regularised_[k] = 1 / max(kkt.diagonals[k], delta * size);
    }
    noise_ = spread(kNull * input_.eps);
    if (M_.eliminates_x()) {
      const Pack flattest = space_.largest(
          n, [&](Index j) { return where(kept_[j], units[j] / (kkt.diagonal[j] + regularised_[j]), 0.0); });
      noise_ = max(noise_, kNull * kEps * min(flattest, delta / shift));
    }
    return sound = ~M_.factor({curvature_, shift, regularised_.first(n), regularised_.after(n), kept_.first(n)});
  }

  // The opening polish never needs the units, so their roots are taken on demand.
  void prepare_units() {
    for (Index k = 0; k < units.size && !has_units_; ++k) units[k] = sqrt(units[k]), per_unit_[k] = 1 / units[k];
    has_units_ = true;
  }

  // One solve with the regularised factor. It changes b.
  [[nodiscard]] Vec plain(Vec b, Pack share, Mask& converged) const {
    const Vec v = space_.take(b.size);
    for (Index k = 0; k < b.size; ++k) b[k] = where(kept_[k], b[k], 0.0);
    converged &= ~M_.solve(b.first(M_.n), b.after(M_.n), v.first(M_.n), v.after(M_.n), share);
    return v;
  }

  // The products of v with the diagonal blocks, and with the others.
  void blocks(Vec v, Vec own, Vec across) const {
    const Index n = M_.n;
    M_.products(v.first(n), v.after(n), {own.first(n), across.after(n), across.first(n)});
    for (Index k = 0; k < v.size; ++k) {
      own[k] = where(kept_[k], k < n ? curvature_ * own[k] + own_[k] * v[k] : -own_[k] * v[k], 0.0);
      across[k] = where(kept_[k], across[k], 0.0);
    }
  }

  // b − Kv, and the sum of the magnitudes of its terms.
  void residual(Vec b, Vec v, Vec left, Vec terms) const {
    const Space::Scope scope(space_);
    const Index n = M_.n;
    const Vec Qx = space_.take(n), curved = space_.take(n);
    M_.products(v.first(n), v.after(n), {Qx, left.after(n), left.first(n)}, {curved, terms.after(n), terms.first(n)});
    for (Index k = 0; k < v.size; ++k) {
      left[k] = b[k] - (k < n ? curvature_ * Qx[k] + own_[k] * v[k] + left[k] : left[k] - own_[k] * v[k]);
      terms[k] += own_[k] * abs(v[k]) + abs(b[k]) + (k < n ? curvature_ * curved[k] : Pack{});
    }
  }

  // Solves Kv = b in at most `most` directions. Each equation may miss by `allowed(k)`, or by the rounding of b.
  template <class Allowed>
  [[nodiscard]] Answer solve(Vec b, Allowed allowed, int most, Mask lanes) {
    prepare_units();
    const Index size = b.size;
    const Vec residual = space_.make(size, [&](Index k) { return where(kept_[k], b[k], 0.0) * per_unit_[k]; });
    const Pack scale = power_of_two(space_.magnitude(residual)), per_scale = 1 / scale;
    const Vec limits = space_.make(size, [&](Index k) {
      residual[k] *= per_scale;
      return allowed(k) * per_unit_[k] * per_scale + kEps;
    });
    Answer answer = search(residual, limits, most, lanes & sound);
    for (Index k = 0; k < size; ++k) answer.v[k] *= per_unit_[k] * scale;
    if (most == 1 || all(answer.met | ~lanes)) return answer;
    answer.left = space_.make(size, [&](Index k) { return where(answer.met, 0.0, residual[k]) * units[k] * scale; });
    for (Index k = 0; k < answer.null.size; ++k) answer.null[k] *= per_unit_[k];
    return answer;
  }

  // Takes off v its part along a null direction.
  void remove(Vec v, Vec null) const {
    const Pack along = ratio(space_.sum(null.size, [&](Index k) { return null[k] * square(units[k]) * v[k]; }),
                             space_.sum(null.size, [&](Index k) { return square(null[k] * units[k]); }));
    for (Index k = 0; k < null.size; ++k) v[k] = where(null[k] == 0, v[k], v[k] - along * null[k]);
  }

  Vec units;
  Mask sound = {};

 private:
  static inline const double kColumnShare = std::pow(kEps, kColumnPower);

  // A direction and its image, in the system's units. `own` is the part of the image that the diagonal blocks make.
  struct Direction {
    Vec move, image, own;
  };

  [[nodiscard]] Answer search(Vec residual, Vec allowed, int most, Mask lanes) const {
    const Index size = residual.size;
    const auto is_met = [&] { return space_.all(size, [&](Index k) { return abs(residual[k]) <= allowed[k]; }); };
    Answer answer = {space_.zeros(size), {}, {}, kNo, is_met(), ~kNo};
    std::array<Direction, kMemory> basis = {};
    int stored = 0;
    Mask going = lanes & ~answer.met;
    for (int turn = 0; turn < most && any(going); ++turn) {
      const Vec wanted = space_.make(size, [&](Index k) { return denoise(residual[k], allowed[k] / 4); });
      const Pack share =
          M_.is_direct() ? Pack{} : 1 / space_.largest(size, [&](Index k) { return abs(wanted[k]) / allowed[k]; });
      Mask converged = ~kNo;
      const Vec b = space_.make(size, [&](Index k) { return wanted[k] * units[k]; });
      const Direction found = {plain(b, share, converged), b, space_.take(size)};
      answer.converged &= converged | ~going;
      if (most == 1) {
        for (Index k = 0; k < size; ++k) answer.v[k] = where(going, found.move[k] * units[k], 0.0);
        break;
      }
      blocks(found.move, found.own, found.image);
      for (Index k = 0; k < size; ++k) {
        found.move[k] *= units[k], found.own[k] *= per_unit_[k];
        found.image[k] = found.image[k] * per_unit_[k] + found.own[k];
      }
      const auto advance = [&](const Direction& along, Pack length) {
        for (Index k = 0; k < size; ++k) {
          answer.v[k] = where(going, answer.v[k] + length * along.move[k], answer.v[k]);
          residual[k] = where(going, residual[k] - length * along.image[k], residual[k]);
        }
      };
      if (turn == 0) {
        going &= is_finite(dot(found.image, found.image));
        advance(found, spread(1));
      } else {
        orthogonalise(found, basis, std::min(stored, kMemory));
        const Pack extent = space_.magnitude(found.move), length = sqrt(dot(found.image, found.image));
        going &= ~take_if_null(found, extent, going, answer) & (length > kEps * extent) & (length < kInf);
        const Pack factor = where(going, 1 / length, 0.0);
        for (Index k = 0; k < size; ++k) found.move[k] *= factor, found.image[k] *= factor, found.own[k] *= factor;
        basis[stored++ % kMemory] = found;
        for (int k = 0; k < std::min(stored, kMemory); ++k) advance(basis[k], dot(basis[k].image, wanted));
      }
      answer.met = is_met();
      going &= ~answer.met;
    }
    return answer;
  }

  [[nodiscard]] Pack dot(Vec a, Vec b) const {
    return space_.sum(a.size, [&](Index k) { return a[k] * b[k]; });
  }

  void orthogonalise(const Direction& found, const std::array<Direction, kMemory>& basis, int count) const {
    std::array<Pack, kMemory> overlaps = {};
    for (int k = 0; k < count; ++k) overlaps[k] = dot(basis[k].image, found.image);
    for (int earlier = 0; earlier < count; ++earlier) {
      const auto& [move, image, own] = basis[earlier];
      for (Index k = 0; k < move.size; ++k) {
        found.move[k] -= overlaps[earlier] * move[k], found.image[k] -= overlaps[earlier] * image[k];
        found.own[k] -= overlaps[earlier] * own[k];
      }
    }
  }

  // Records the direction in the lanes in which each block maps it to rounding, and returns those.
  Mask take_if_null(const Direction& found, Pack size, Mask going, Answer& answer) const {
    const Index n = M_.n;
    const Vec own = found.own;
    const Pack per_size = 1 / size;
    const Pack limit = noise_ * size,
               heaviest = space_.largest(M_.m, [&](Index i) { return regularised_[n + i] * square(units[n + i]); });
    const Pack leak = kNull * kEps * space_.magnitude(found.move.first(n));
    Mask null = going & space_.all(own.size, [&](Index k) {
      const Pack across = abs(found.image[k] - own[k]);
      return k < n ? across <= limit + heaviest * leak : across + abs(own[k]) <= limit + kFar * leak;
    });
    if (!any(null)) return null;
    null &= space_.sum(n, [&](Index j) { return found.move[j] * per_size * (own[j] * per_size); }) <=
            kUlps * kEps * space_.sum(n, [&](Index j) { return abs(found.move[j] * per_size); }) + square(noise_);
    if (!any(null)) return null;
    if (answer.null.size == 0) answer.null = space_.zeros(own.size);
    for (Index k = 0; k < own.size; ++k) answer.null[k] = where(null, found.move[k] * per_size, answer.null[k]);
    answer.singular |= null;
    return null;
  }

  Matrices& M_;
  Space& space_;
  const Precision& input_;
  Vec per_unit_, own_, regularised_;
  Flags kept_;
  Pack curvature_ = {}, noise_ = {};
  bool has_units_ = false;
};

}  // namespace jaxqp::refinement
