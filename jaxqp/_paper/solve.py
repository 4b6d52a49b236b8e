"""The short-step method: run Algorithm 1, polish the face that it ends beside, and judge the x that is returned."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._certificate import Certificate
from jaxqp._control import choose, repeat
from jaxqp._inputs.data import Data
from jaxqp._inputs.guess import Guess
from jaxqp._inputs.options import Settings
from jaxqp._method.certify import score_of
from jaxqp._method.result import Result
from jaxqp._paper import appendix, schedule
from jaxqp._paper.box import as_box
from jaxqp._paper.finish import finish
from jaxqp._status import Reason, Status
from jaxqp._vectors import converted, geometric_mean, largest, norm, ratio, total


class _Run(NamedTuple):
    """What Algorithm 1 leaves, in the user's units."""

    x: Array
    guess: Guess
    """The same point on the face that it is heading for, with its multipliers."""
    iterations: Array
    complete: Array
    """Whether τ came down as far as the default asks."""
    reason: Array
    """Why x may fall short."""
    log: Any


def solve(
    data: Data, tol: Array | None, fault: Array, settings: Settings, own: Any, input_eps: float, log: Any
) -> tuple[Result, Any]:
    """The polish's result, which has the multipliers and the face for the derivative, with the x to return.

    `own` is the dtype that x is returned in.
    """
    run = (_grow if settings.grow else _in_box)(data, tol, fault == 0, settings, own, log)
    polished = finish(data, tol, run.guess, fault, input_eps)
    exact = polished.status <= Status.LEAST_SQUARES.value

    x = jnp.where(exact, polished.root.x, run.x) if tol is None else run.x
    x = _strictly_inside(*(converted(a, own) for a in (x, data.lb, data.ub))).astype(x.dtype)
    canonical = data._replace(Q=data.Q.canonical(symmetric=True), C=data.C.canonical())
    certificate, direct = _certificates(canonical, x, run.guess.y, polished, tol, own)
    status, reason = polished.status, polished.reason
    if tol is None:
        passing = exact & run.complete
    else:
        better = ~exact | (score_of(direct) < score_of(certificate))
        certificate = choose(better & (not settings.grow), direct, certificate)
        passing = (score_of(certificate) <= 1) & (exact | (not settings.grow))
        status = jnp.where(exact, status, Status.SOLVED.value)
        reason = jnp.where(exact, reason, Reason.DERIVATIVE.value)
    judged = polished.status <= Status.INACCURATE.value
    status = jnp.where(judged, jnp.where(passing, status, Status.INACCURATE.value), polished.status)
    reason = jnp.where(judged, jnp.where(passing, reason, run.reason), fault)
    iterations = jnp.where(status <= Status.UNBOUNDED.value, run.iterations, 0)
    return polished._replace(certificate=certificate, status=status, iterations=iterations, reason=reason, x=x), run.log


def _in_box(data: Data, tol: Array | None, valid: Array, settings: Settings, own: Any, log: Any) -> _Run:
    box, n = as_box(data, settings), len(data.c)
    counts = schedule.of_box(box, tol, own)
    counts = counts._replace(M=jnp.where(valid, counts.M, 1))
    before, (z, _, converged, _), log = schedule.run(box, counts, log)
    rounds, lower = jnp.minimum(counts.M, schedule.most_rounds(settings)), z.left < z.right
    x = jnp.where(lower, data.lb + box.half * z.left, data.ub - box.half * z.right)
    # A round takes σ off each product of a slack and its multiplier. An active slack bears most of that.
    active = jnp.where(lower, z.left / before.left, z.right / before.right) < appendix.sigma(n) ** 0.5
    # Beside a conflict's multipliers, rounding can blur that.
    active |= box.half * jnp.minimum(z.left, z.right) < float(jnp.finfo(own).eps) ** 0.5 * geometric_mean(jnp.abs(x), 0)
    z_box = jnp.where(active & (box.half > 0), jnp.where(lower, -z.mu_L, z.mu_R) / box.half, 0) * box.cost_unit
    on_face = jnp.where(active, jnp.where(lower, data.lb, data.ub), x)
    guess = Guess(on_face, -z.lam * (box.cost_unit / box.row_unit), z_box, valid)

    complete = (rounds == counts.M) | (2 * n * schedule.tau_after(counts, n, rounds) <= schedule.default_tol(own))
    reason = jnp.where(rounds < counts.M, Reason.ITERATIONS.value, jnp.int32(Reason.PRECISION))
    reason = jnp.where(converged, jnp.where(counts.within_plan, reason, Reason.PLAN.value), Reason.INNER_SOLVES.value)
    return _Run(x, guess, counts.K + rounds, complete, reason, log)


def _grow(data: Data, tol: Array | None, valid: Array, settings: Settings, own: Any, log: Any) -> _Run:
    """Standard form: try π, 4π, 16π, ... until x clears the right border, as the paper proposes."""
    C = data.C.canonical().absolute()
    curved = jnp.abs(data.Q.canonical(symmetric=True).diagonal())
    ones = jnp.ones_like(data.c)
    needed = largest(ratio(jnp.abs(data.upper), jnp.where(C.mv(ones) > 0, C.mv(ones), jnp.inf)))
    size = jnp.maximum(needed, geometric_mean(-data.c / curved, 0))
    size, none = jnp.where(size > 0, size, 1), jnp.zeros((), jnp.int32)

    def attempt(k: Array, carry: tuple[Array, _Run]) -> tuple[Array, _Run]:
        pi = (jnp.int32(1) << 2 * (k + 1)).astype(size.dtype) * size
        run = _in_box(data._replace(ub=pi * ones), tol, valid, settings, own, log)
        guess = run.guess._replace(z_box=jnp.minimum(run.guess.z_box, 0))
        return valid & (largest(run.x) >= 0.95 * pi), run._replace(
            guess=guess, iterations=carry[1].iterations + run.iterations
        )

    first = _Run(ones, Guess(ones, jnp.zeros_like(data.upper), ones, valid), none, valid, none, log)
    attempts = 11 if own == jnp.float64 else 6
    return repeat(lambda carry: carry[0], attempt, (jnp.array(True), first), attempts)[1]


def _strictly_inside(x: Array, lb: Array, ub: Array) -> Array:
    info = jnp.finfo(x.dtype)
    margins = [jnp.clip(0.6 * info.eps * jnp.abs(bound), 4 * info.tiny, info.max) for bound in (lb, ub)]
    inner_lb, inner_ub = lb + margins[0], ub - margins[1]
    return jnp.where(inner_lb <= inner_ub, jnp.clip(jnp.nan_to_num(x), inner_lb, inner_ub), lb)


def _certificates(
    data: Data, x: Array, y: Array, polished: Result, tol: Array | None, own: Any
) -> tuple[Certificate, Certificate]:
    """Two certificates for x. The first is the polished point's, plus all that x loses against that point.

    The second is what Algorithm 1's own multipliers show. It takes χ as zero, so it is no use under a conflict. With
    r = Ax − b and ε(g) = max gᵀ(x − ξ) over the box, q(x) − q(x*) ≤ ε(∇q + Aᵀy) − yᵀr + ‖y‖·‖r‖.
    """
    Q, C, info, move = data.Q, data.C, jnp.finfo(x.dtype), x - polished.root.x
    (Qx, curved), (Cx, across), (Cy, along) = Q.with_terms(x), C.with_terms(x), C.with_terms(y, transpose=True)
    slope, r, change = Qx + data.c + Cy, Cx - data.upper, C.mv(move)
    room, terms = jnp.where(slope > 0, x - data.lb, data.ub - x), curved + jnp.abs(data.c) + along
    cost, descent = total(move * (Qx - Q.mv(move) / 2 + data.c)), total((jnp.abs(slope) + info.eps * terms) * room)
    missed, before, moved, rounding, multipliers = map(norm, (r, r - change, change, info.eps * across, y))

    cost, violation = cost + float(jnp.finfo(own).tiny), jnp.minimum(missed - before, moved)
    gap, excess, dual_residual, gap_tol, excess_tol = polished.certificate
    if tol is None:  # A relative tolerance allows for the move inside the box.
        exact = polished.status <= Status.LEAST_SQUARES.value
        gap_tol = gap_tol + jnp.where(exact, jnp.abs(cost), 0)
        excess_tol = excess_tol + jnp.where(exact, jnp.abs(violation), 0)
    beside = Certificate(
        jnp.maximum(gap + cost, 0), jnp.maximum(excess + violation, 0), dual_residual, gap_tol, excess_tol
    )
    gap = descent + 2 * multipliers * (missed + rounding)
    return beside, Certificate(
        jnp.where(jnp.isnan(gap), jnp.inf, gap), missed + rounding, jnp.zeros_like(gap), gap_tol, excess_tol
    )
