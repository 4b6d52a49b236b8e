"""What a `Solution` has beside x, as a differentiable function of the arguments and the root."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._derivative.conditions import follow, hessian
from jaxqp._derivative.multipliers import centred
from jaxqp._derivative.rule import harmless, has_answer
from jaxqp._inputs.arrays import Arguments, as_data
from jaxqp._inputs.data import Data
from jaxqp._inputs.options import Settings
from jaxqp._inputs.problem import problem_of
from jaxqp._inputs.validity import clean
from jaxqp._method.result import VIOLATED, Result, Root
from jaxqp._status import Status
from jaxqp._vectors import beyond, clamp, is_finite, norm, total, within_range


def report(arguments: Arguments, result: Result, root: Root, settings: Settings) -> list[Array]:
    """y, z, z_box, the objective and the residual. The rows of a least-squares term count only in the objective."""
    data, plain = clean(problem_of(arguments, settings)), as_data(arguments).C
    x, y, u = harmless(result, root if result.x is None else root._replace(x=follow(result.x, root.x)))
    Qx, squares = clamp(hessian(data.Q, x)), len(y) - plain.shape[0]
    bounded = (result.side[: len(x)] != 0) | (data.smoothing is not None)
    z_box = follow(result.z_box, jnp.where(bounded, -(Qx + data.c + data.C.rmv(y)), 0))
    y, z_box = centred(data, result, harmless(result, root).x, y, z_box)
    objective = total(x * (0.5 * Qx + data.c))
    if squares:
        objective += 0.5 * total((data.C.mv(x) - data.upper)[:squares] ** 2)

    def final(value: Array) -> Array:
        """Finite unless the input is invalid, and with a derivative only if there is an answer."""
        shown = jnp.where(result.status == Status.INVALID_INPUT.value, jnp.nan, clamp(lax.stop_gradient(value)))
        return follow(shown, jnp.where(has_answer(result), value, 0))

    return list(map(final, (*plain.split(y[squares:]), z_box, objective, _residual(data, x, u, result, squares))))


def _residual(data: Data, x: Array, u: Array, result: Result, squares: int) -> Array:
    """The norm of the violation. A norm has no derivative at zero, and rounding must not lend it one."""
    if len(u) == squares:
        return jnp.zeros((), x.dtype)
    Cx, rows = data.C.mv(x), result.side[len(x) :]
    violation = lax.stop_gradient(jnp.where(is_finite(Cx), within_range(beyond(Cx, data.lower, data.upper)), u))
    violation = jnp.where(jnp.arange(len(u)) < squares, 0, violation)
    yielding = (u != 0) | (jnp.abs(rows) == VIOLATED)
    if data.softness is not None:
        yielding |= data.softness > 0
    if data.smoothing is not None and data.penalty is not None:
        yielding |= data.penalty < jnp.inf
    yielding &= violation != 0
    limit = jnp.where(yielding, jnp.where(violation > 0, data.upper, data.lower), 0)
    guide = norm(jnp.where(jnp.any(yielding), jnp.where(yielding, follow(violation, Cx - limit), 0), 1))
    return follow(norm(violation), guide)
