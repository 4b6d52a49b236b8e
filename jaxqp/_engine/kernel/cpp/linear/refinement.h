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

  // The largest entry of a right side, in the system's units.
  [[nodiscard]] Pack size_of(Vec b) const {
    return space_.largest(b.size, [&](Index k) { return where(kept_[k], abs(b[k]), 0.0) * per_unit_[k]; });
  }

  // One solve with the regularised factor. It changes b.
  [[nodiscard]] Vec plain(Vec b, Pack share) const {
    const Vec v = space_.take(b.size);
    for (Index k = 0; k < b.size; ++k) b[k] = where(kept_[k], b[k], 0.0);
    M_.solve(b.first(M_.n), b.after(M_.n), v.first(M_.n), v.after(M_.n), share);
    return v;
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
    if (null.size == 0) return;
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
    const Mask met = space_.all(size, [&](Index k) { return abs(residual[k]) <= allowed[k]; });
    Answer answer = {space_.zeros(size), {}, {}, kNo, met, ~kNo};
    const Span<Direction> basis = space_.take<Direction>(kMemory);
    int stored = 0;
    Mask going = lanes & ~answer.met;
    for (int turn = 0; turn < most && any(going); ++turn) {
      const Vec wanted = space_.take(size), move = space_.take(size);
      const Vec b =
          space_.make(size, [&](Index k) { return (wanted[k] = denoise(residual[k], allowed[k] / 4)) * units[k]; });
      const Pack share =
          M_.is_direct() ? Pack{} : 1 / space_.largest(size, [&](Index k) { return abs(wanted[k]) / allowed[k]; });
      answer.converged &= ~(going & M_.solve(b.first(M_.n), b.after(M_.n), move.first(M_.n), move.after(M_.n), share));
      if (most == 1) {
        for (Index k = 0; k < size; ++k) answer.v[k] = where(going, move[k] * units[k], 0.0);
        break;
      }
      const Direction found = {move, b, space_.take(size)};
      Pack squares = find_image(found);
      // Returns the lanes that are then met.
      const auto advance = [&](const Direction& along, Pack length) {
        return space_.all(size, [&](Index k) {
          answer.v[k] = where(going, answer.v[k] + length * along.move[k], answer.v[k]);
          residual[k] = where(going, residual[k] - length * along.image[k], residual[k]);
          return abs(residual[k]) <= allowed[k];
        });
      };
      if (turn == 0) {
        going &= is_finite(squares);
        answer.met = advance(found, spread(1));
      } else {
        if (stored > 0) squares = orthogonalise(found, basis.first(std::min(stored, kMemory)));
        const Pack extent = space_.magnitude(found.move), length = sqrt(squares);
        going &= ~take_if_null(found, extent, going, answer) & (length > kEps * extent) & (length < kInf);
        const Pack factor = where(going, 1 / length, 0.0);
        for (Index k = 0; k < size; ++k) found.move[k] *= factor, found.image[k] *= factor, found.own[k] *= factor;
        basis[stored++ % kMemory] = found;
        for (const Direction& along : basis.first(std::min(stored, kMemory)))
          answer.met = advance(along, dot(along.image, wanted));
      }
      going &= ~answer.met;
    }
    return answer;
  }

  // Completes a direction from a `move` that is not yet in the system's units. Returns the square of its image's
  // length.
  [[nodiscard]] Pack find_image(const Direction& found) const {
    const Index n = M_.n;
    const Vec v = found.move, own = found.own, image = found.image;
    M_.products(v.first(n), v.after(n), {own.first(n), image.after(n), image.first(n)});
    Pack squares = {};
    const auto finish = [&](Index k, Pack block) {
      const Pack per_unit = per_unit_[k], part = where(kept_[k], block, 0.0) * per_unit;
      const Pack whole = where(kept_[k], image[k], 0.0) * per_unit + part;
      v[k] *= units[k], own[k] = part, image[k] = whole, squares += whole * whole;
    };
    for (Index j = 0; j < n; ++j) finish(j, curvature_ * own[j] + own_[j] * v[j]);
    for (Index k = n; k < v.size; ++k) finish(k, -own_[k] * v[k]);
    return space_.total(squares);
  }

  [[nodiscard]] Pack dot(Vec a, Vec b) const {
    return space_.sum(a.size, [&](Index k) { return a[k] * b[k]; });
  }

  // Returns the square of the length of the image that is left.
  [[nodiscard]] Pack orthogonalise(const Direction& found, Span<Direction> basis) const {
    const Vec overlaps = space_.make(basis.size, [&](Index k) { return dot(basis[k].image, found.image); });
    for (Index earlier = 0; earlier < basis.size; ++earlier) {
      const auto& [move, image, own] = basis[earlier];
      const Pack overlap = overlaps[earlier];
      for (Index k = 0; k < move.size; ++k)
        found.move[k] -= overlap * move[k], found.image[k] -= overlap * image[k], found.own[k] -= overlap * own[k];
    }
    return dot(found.image, found.image);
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
