"""Standard form with a promised bound π on x."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._layer import layer, solve_data
from jaxqp._options import Settings
from jaxqp._problem import Data
from jaxqp._solution import Solution
from jaxqp._status import Reason, Status
from jaxqp._warm_start import Guess


@functools.partial(jax.jit, static_argnames="settings")
def bounded_layer(
    data: Data,
    bound: Array,
    tol: Array | None,
    gradient_smoothing: Array | None,
    guess: Guess | None,
    settings: Settings,
) -> Solution:
    """Solve in [0, π]. If x nears the right border, a solve in [0, 2π] shows whether that cost anything."""
    data = data._replace(ub=jnp.full_like(data.ub, bound))
    solution = layer(data, tol, gradient_smoothing, guess, settings)
    if data.smoothing is not None:
        return solution
    data, own = lax.stop_gradient((data, solution))
    near = own.success & jnp.any(own.x >= 0.95 * bound)
    wider = solve_data(data._replace(ub=2 * data.ub), tol, None, settings, near)
    gain, relief = own.objective - wider.objective, own.residual - wider.residual
    gap_tol, excess_tol = own.certificate.gap_tol, own.certificate.excess_tol
    if data.softness is None:
        broken = (gain > 2 * gap_tol) | (relief > 2 * excess_tol)
    else:
        penalty = relief * (own.residual + wider.residual) / (2 * data.softness)
        broken = jnp.where(
            data.softness > 0, gain + penalty > 2 * gap_tol, (gain > 2 * gap_tol) | (relief > 2 * excess_tol)
        )
    broken &= near
    return solution._replace(
        status=jnp.where(broken, Status.INACCURATE.value, own.status),
        reason=jnp.where(broken, Reason.BOUND.value, own.reason),
    )
