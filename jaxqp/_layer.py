"""The compiled path from the arguments to `Solution`: solve, attach the derivative, report."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._certificate import Certificate
from jaxqp._derivative.conditions import follow, hessian
from jaxqp._derivative.multipliers import centred
from jaxqp._derivative.overflow import saturating
from jaxqp._derivative.rule import differentiable, unless
from jaxqp._engine import dispatch
from jaxqp._engine.binding import deferred, with_derivative
from jaxqp._engine.result import VIOLATED, Result, Root
from jaxqp._inputs.arrays import Arguments, as_data, as_squares
from jaxqp._inputs.data import Data
from jaxqp._inputs.faults import fault
from jaxqp._inputs.guess import Guess, as_guess
from jaxqp._inputs.masks import with_masks, without_masked_columns
from jaxqp._inputs.options import Settings
from jaxqp._inputs.squares import with_squares, without_squares
from jaxqp._inputs.triangle import is_upper_triangular
from jaxqp._paper import solve as short_step
from jaxqp._sharding import compiled, varying
from jaxqp._solution import Solution
from jaxqp._status import Reason, Status
from jaxqp._vectors import beyond, clamp, is_finite, norm, within_range


@compiled
def layer(
    arguments: Arguments, tol: Array | None, gradient_smoothing: Array | None, warm_start: Any, *, settings: Settings
) -> Solution:
    data = as_data(arguments)
    settings.check_plan(data)
    guess = as_guess(warm_start, len(data.c), data.C.A.shape[0], data.C.G.shape[0], data.c.dtype)
    squares = as_squares(arguments, len(data.c))
    if squares is None:
        solution = _solve(
            without_masked_columns(data) if settings.grow else data, guess, tol, gradient_smoothing, settings
        )
    else:
        solution = _solve(*with_squares(data, guess, squares), tol, gradient_smoothing, settings, len(squares.g))
        y, z = without_squares(data.C, solution.y[len(squares.g) :], solution.z)
        solution = solution._replace(y=y, z=z)
    inputs = lax.stop_gradient((data, squares, tol, gradient_smoothing))
    culprit = deferred(functools.partial(fault, settings=settings), solution.reason, *inputs)
    return solution._replace(reason=jnp.where(_is_invalid(solution.status), culprit, solution.reason))


def _solve(
    data: Data,
    guess: Guess | None,
    tol: Array | None,
    gradient_smoothing: Array | None,
    settings: Settings,
    squares: int = 0,
) -> Solution:
    data = varying(data, (data, tol, gradient_smoothing, guess))
    if gradient_smoothing is None:
        return solve_data(data, tol, guess, settings, squares=squares)
    # Only a derivative uses the second solve, so XLA drops it from a plain call.
    smooth = solve_data(data._replace(smoothing=gradient_smoothing), tol, None, settings.long_step(), squares=squares)
    valid = (gradient_smoothing >= 0) & (gradient_smoothing < jnp.inf)
    exact = solve_data(lax.stop_gradient(data), tol, guess, settings, valid, squares=squares)
    wanted = exact.status <= Status.INACCURATE.value
    doubtful = _if_differentiated(smooth.x, ~smooth.exact_derivative)
    reason = jnp.where(exact.success, jnp.where(doubtful, jnp.int32(Reason.DERIVATIVE), 0), exact.reason)
    return Solution._make(
        [*(unless(wanted, a, b) for a, b in zip(exact[:6], smooth[:6], strict=True)), *exact[6:-1], reason]
    )


def _if_differentiated(x: Array, flag: Array) -> Array:
    """`flag` while a derivative is being taken through x, and otherwise False."""
    return with_derivative(lambda _, arguments, __: (arguments[1], [None]), jnp.zeros_like(flag), (x, flag))


def solve_data(
    data: Data, tol: Array | None, guess: Guess | None, settings: Settings, valid: Any = True, *, squares: int = 0
) -> Solution:
    """The first `squares` rows are those of a least-squares term. They count in the objective, not in the residual."""
    constant, tol, guess, valid = lax.stop_gradient((data, tol, guess, jnp.asarray(valid)))
    valid &= ~is_upper_triangular(constant.Q)
    if settings.method == "short_step":
        x, result = short_step.solve(constant, tol, valid, settings)
    else:
        result = dispatch.solve(constant, tol, guess, valid, settings)
        x = result.root.x
    return _report(with_masks(data), x, result, settings, squares)


def _report(raw: Data, own_x: Array, result: Result, settings: Settings, squares: int) -> Solution:
    """The solution as a differentiable function of the data."""
    data, root = differentiable(settings, raw, result)
    root, number = root._replace(x=follow(own_x, root.x)), result.certificate.gap
    y, z_box, objective, residual = deferred(
        functools.partial(_rest, squares), (root.y, root.x, number, number), data, result, root
    )
    certificate = deferred(_shown, result.certificate, result.status, result.certificate)
    status, steps, reason = result.status, result.iterations, result.reason
    return Solution(
        _final(status, root.x), *data.C.split(y), z_box, objective, residual, status, steps, certificate, reason
    )


def _rest(squares: int, data: Data, result: Result, root: Root) -> list[Array]:
    """What is reported beside x. Many programs read none of it."""
    (x, y, u), Qx = root, clamp(hessian(data.Q, root.x))
    bounded = (result.side[: len(x)] != 0) | (data.smoothing is not None)
    z_box = follow(result.z_box, jnp.where(bounded, -(Qx + data.c + data.C.rmv(y)), 0))
    y, z_box = centred(data, result, y, z_box)
    objective = jnp.sum(x * (0.5 * Qx + data.c))
    if squares:
        objective += 0.5 * jnp.sum((data.C.mv(x) - data.upper)[:squares] ** 2)
    return [_final(result.status, value) for value in (y, z_box, objective, _residual(data, x, u, result, squares))]


def _shown(status: Array, certificate: Certificate) -> Certificate:
    return jax.tree.map(lambda bound: jnp.where(_is_invalid(status), jnp.nan, within_range(bound)), certificate)


def _is_invalid(status: Array) -> Array:
    return status == Status.INVALID_INPUT.value


def _final(status: Array, value: Array) -> Array:
    """Finite unless the input is invalid, and with a derivative only if there is an answer."""
    shown = jnp.where(_is_invalid(status), jnp.nan, clamp(lax.stop_gradient(value)))
    return saturating(unless(status <= Status.INACCURATE.value, shown, value))


def _residual(data: Data, x: Array, u: Array, result: Result, squares: int) -> Array:
    """The norm of the violation. A norm has no derivative at zero, and rounding must not lend it one."""
    if len(u) == squares:
        return jnp.zeros((), x.dtype)
    Cx, rows = data.C.mv(x), result.side[len(x) :]
    violation = lax.stop_gradient(jnp.where(is_finite(Cx), within_range(beyond(Cx, data.lower, data.upper)), u))
    if squares:
        violation = violation.at[:squares].set(0)
    yielding = (u != 0) | (jnp.abs(rows) == VIOLATED)
    if data.softness is not None:
        yielding |= data.softness > 0
    if data.smoothing is not None and data.penalty is not None:
        yielding |= data.penalty < jnp.inf
    yielding &= violation != 0
    limit = jnp.where(yielding, jnp.where(violation > 0, data.upper, data.lower), 0)
    guide = norm(jnp.where(jnp.any(yielding), jnp.where(yielding, follow(violation, Cx - limit), 0), 1))
    return follow(norm(violation), guide)
