"""The compiled path from the arguments to `Solution`: solve, attach the derivative, report."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._binding import call, with_derivative
from jaxqp._certificate import Certificate
from jaxqp._control import choose
from jaxqp._derivative.conditions import follow
from jaxqp._derivative.multipliers import on_feasible_side
from jaxqp._derivative.report import report
from jaxqp._derivative.rule import differentiable
from jaxqp._inputs.arrays import Arguments, as_data, as_squares
from jaxqp._inputs.engine import Engine
from jaxqp._inputs.guess import as_guess
from jaxqp._inputs.options import Settings
from jaxqp._inputs.problem import problem_of, with_masks
from jaxqp._inputs.validity import clean, fault
from jaxqp._method import solve as long_step
from jaxqp._method.linear.refinement import Tuning
from jaxqp._method.log import Log
from jaxqp._method.result import Result, Root
from jaxqp._paper import solve as short_step
from jaxqp._paper.finish import finish
from jaxqp._sharding import compiled
from jaxqp._solution import Solution
from jaxqp._status import Reason, Status
from jaxqp._target import targeting
from jaxqp._vectors import converted, within_range


@compiled
def layer(
    arguments: Arguments, tol: Array | None, gradient_smoothing: Array | None, warm_start: Any, *, settings: Settings
) -> Solution:
    if gradient_smoothing is None:
        return solve_once(arguments, {"tol": tol}, warm_start, settings)
    # Only a derivative uses the second solve, so XLA drops it from a plain call.
    own = 0 if arguments.smoothing is None else arguments.smoothing
    tau = jnp.where(gradient_smoothing == 0, own, gradient_smoothing)
    smooth = solve_once(arguments._replace(smoothing=tau), {"tol": tol}, None, settings.long_step())
    options = {"tol": tol, "gradient_smoothing": gradient_smoothing}
    exact = solve_once(lax.stop_gradient(arguments), options, warm_start, settings)
    doubtful = _if_differentiated(smooth.x, ~smooth.exact_derivative)
    reason = jnp.where(exact.success, jnp.where(doubtful, jnp.int32(Reason.DERIVATIVE), 0), exact.reason)
    wanted = exact.status <= Status.INACCURATE.value
    fields = [follow(value, jnp.where(wanted, guide, 0)) for value, guide in zip(exact[:6], smooth[:6], strict=True)]
    return Solution._make([*fields, *exact[6:-1], reason])


def _if_differentiated(x: Array, flag: Array) -> Array:
    """`flag` while a derivative is being taken through x, and otherwise False."""
    return with_derivative(lambda _, arguments, __: (arguments[1], [None]), jnp.zeros_like(flag), (x, flag))


def solve_once(arguments: Arguments, options: dict[str, Any], warm_start: Any, settings: Settings) -> Solution:
    """`options` has tol, and any other values to be checked. A problem whose "wanted" is false is not solved."""
    result, _, engine = run(arguments, options, warm_start, settings)
    root, data = differentiable(arguments, result, engine), as_data(arguments)
    y, z, number = *data.C.split(data.lower), result.certificate.gap
    rest = call(
        report, (y, z, root.x, number, number), (arguments, result, root), engine.work(converts=False), settings
    )
    x = root.x if result.x is None else follow(result.x, root.x)
    return Solution._make([x, *rest, result.status, result.iterations, result.certificate, result.reason])


def run(
    arguments: Arguments, options: dict[str, Any], warm_start: Any, settings: Settings, length: int = 0
) -> tuple[Result, Any, Engine]:
    """The solve itself, which has no derivative. With a `length`, it also gives a `Log` of so many steps."""
    given = lax.stop_gradient((arguments, options, warm_start))
    data = jax.eval_shape(
        lambda arguments, warm_start: _checked(arguments, warm_start, settings), arguments, warm_start
    )
    engine, (m, n), dtype = Engine.of(arguments, data, settings), data.C.shape, data.c.dtype

    def like(*shape: int, dtype: Any = dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    slacks = None if data.smoothing is None else like(2, n + m * (1 + (data.penalty is not None)))
    root, side, code = Root(like(n), like(m), like(m)), like(n + m, dtype=jnp.int32), like(dtype=jnp.int32)
    tuning, x = jax.eval_shape(lambda: Tuning.first(dtype)), like(n) if settings.method == "short_step" else None
    outcome = Certificate(*[like()] * 5), code, code, code
    result = Result(root, like(n), side, *outcome, like(m, dtype=bool), tuning, slacks, x)
    log = jax.eval_shape(lambda: Log.empty(length, n, dtype)) if length else None
    result, log = call(_solve, (result, log), given, engine.work(), engine, length)
    return result, log, engine


def _checked(arguments: Arguments, warm_start: Any, settings: Settings) -> Any:
    """The problem, once its shapes have been found to agree."""
    data = as_data(arguments)
    settings.check_plan(data)
    as_guess(warm_start, data, None)
    return problem_of(arguments, settings)


def _solve(
    arguments: Arguments, options: dict[str, Any], warm_start: Any, engine: Engine, length: int
) -> tuple[Result, Any]:
    settings, own = engine.settings, arguments.c.dtype
    (dtype, input_eps), plain, options = engine.precision(own), as_data(arguments), dict(options)
    wanted = options.pop("wanted", True)
    squares = as_squares(arguments, len(plain.c))
    is_long = settings.method == "long_step"
    reason = fault(with_masks(plain), squares, options, needs_box=settings.method == "short_step" and not settings.grow)
    reason = jnp.where(wanted, reason, Reason.INVALID_bound.value)
    given = problem_of(arguments, settings), options["tol"], as_guess(warm_start, plain, squares)
    data, tol, guess = jax.tree.map(lambda a: converted(a, dtype), given)
    log = Log.empty(length, len(data.c), dtype) if length else None
    with targeting(static=settings.fixed):
        if is_long:
            result, log = long_step.solve(clean(data), tol, guess, reason, settings.steps, input_eps, log)
        elif settings.method == "polish":
            result = finish(clean(data), tol, guess, reason, input_eps)
        else:
            result, log = short_step.solve(clean(data), tol, reason, settings, own, input_eps, log)
        result = on_feasible_side(clean(data), result)
    result, log = jax.tree.map(lambda a: converted(a, own), (result, log))
    return _shown(result, given[0], settings, rounded=dtype.itemsize < own.itemsize), log


def _shown(result: Result, data: Any, settings: Settings, *, rounded: bool) -> Result:
    """Finite unless the input is invalid. x is within the user's bounds, even if the solve saw them `rounded`."""
    x, free, invalid = result.root.x, result.side[: len(data.c)] == 0, result.status == Status.INVALID_INPUT.value
    if rounded:
        variables = jnp.where(result.reason == 0, result.side[: len(x)], 0)
        x = jnp.where(variables == 0, jnp.clip(x, data.lb, data.ub), jnp.where(variables < 0, data.lb, data.ub))
    overflowed = (result.status < Status.INACCURATE.value) & jnp.any(free & (jnp.abs(x) >= jnp.finfo(x.dtype).max))
    lost = result._replace(status=jnp.int32(Status.INACCURATE), reason=jnp.int32(Reason.PRECISION))
    result = choose(overflowed, lost, result)
    x, own, certificate = jax.tree.map(
        lambda a: jnp.where(invalid, jnp.nan, within_range(a)), (x, result.x, result.certificate)
    )
    counted = settings.early_stop or settings.method == "short_step"
    steps = result.iterations if counted else jnp.full_like(result.iterations, settings.steps)
    return result._replace(root=result.root._replace(x=x), x=own, certificate=certificate, iterations=steps)
