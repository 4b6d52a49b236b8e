"""Standard form with a promised bound π on x."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._inputs.arrays import Arguments, as_data
from jaxqp._inputs.data import Data
from jaxqp._inputs.options import Settings
from jaxqp._layer import layer, solve_once
from jaxqp._method.constants import NOISE
from jaxqp._sharding import compiled
from jaxqp._solution import Solution
from jaxqp._status import Reason, Status
from jaxqp._vectors import beyond, norm


@compiled
def bounded_layer(
    arguments: Arguments, tol: Array | None, gradient_smoothing: Array | None, warm_start: Any, *, settings: Settings
) -> Solution:
    """Solve in [0, π]. If x presses on the right border, a solve without it shows whether that cost anything."""
    solution = layer(arguments, tol, gradient_smoothing, warm_start, settings=settings)
    plain, inside = lax.stop_gradient((arguments._replace(smoothing=None), solution))
    data = as_data(plain)
    if arguments.smoothing is not None:
        inside = solve_once(plain, {"tol": tol, "wanted": inside.success}, None, settings)
    pressing = solution.success & jnp.any(inside.x >= 0.95 * plain.ub)
    open_ended, options = plain._replace(ub=None), {"tol": tol, "wanted": pressing}
    if settings.method == "long_step":
        free, undecided = solve_once(open_ended, options, None, settings), jnp.array(False)
    else:  # No long step may stand behind Algorithm 1, so a polish has to tell.
        guess = (inside.x, inside.y, inside.z, jnp.minimum(inside.z_box, 0), jnp.zeros_like(inside.status))
        free = solve_once(open_ended, options, guess, settings._replace(method="polish"))
        undecided = ~free.success
    better = jnp.any(free.x > data.ub) & _is_better(data, free, inside, tol)
    broken = pressing & ((free.status >= Status.UNBOUNDED.value) | better | undecided)
    of_bound = (solution.reason == Reason.INVALID_ub.value) | (solution.reason == Reason.CROSSED_BOUNDS.value)
    reason = jnp.where(of_bound, Reason.INVALID_bound.value, solution.reason)
    return solution._replace(
        status=jnp.where(broken, Status.INACCURATE.value, solution.status),
        reason=jnp.where(broken, Reason.BOUND.value, reason),
    )


def _is_better(data: Data, free: Solution, inside: Solution, tol: Array | None) -> Array:
    """Whether `free` violates the hard rows less, or costs less, by more than tol or rounding."""
    omega = jnp.zeros_like(data.upper) if data.softness is None else data.softness
    cap = jnp.full_like(omega, jnp.inf) if data.penalty is None else data.penalty
    hard = (omega == 0) & (cap == jnp.inf)

    def merits(solution: Solution) -> Array:
        violation = jnp.abs(beyond(data.C.mv(solution.x), data.lower, data.upper))
        force = jnp.where(hard | (violation == 0), 0, jnp.minimum(violation / omega, cap))
        paid = jnp.sum(force * (violation - 0.5 * omega * force))
        return jnp.stack([solution.objective + paid, norm(jnp.where(hard, violation, 0))])

    bounds = jnp.stack(free.certificate[:2]) + jnp.stack(inside.certificate[:2])
    rounding = NOISE * (bounds + jnp.finfo(omega.dtype).eps * jnp.abs(merits(inside)))
    return jnp.any(merits(inside) - merits(free) > (rounding if tol is None else tol))
