"""Algorithm 1's parameters for one problem, and its two loops."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqp._control import loop, repeat
from jaxqp._inputs.options import Settings
from jaxqp._method.log import Log
from jaxqp._paper import algorithm1, appendix
from jaxqp._paper.algorithm1 import Outcome, Z
from jaxqp._paper.box import Box
from jaxqp._vectors import join, largest, norm, power_of_two

T = TypeVar("T")


class Schedule(NamedTuple):
    """Algorithm 1's parameters, in the box's units."""

    omega: Array
    ridge: Array
    tau_A: Array
    K: Array
    M: Array
    within_plan: Array


def default_tol(dtype: Any) -> float:
    """In the box's units. It has only to bring x near enough for the polish."""
    return 0.01 * float(jnp.finfo(dtype).eps) ** 0.5


def of_box(box: Box, tol: Array | None, own: Any) -> Schedule:
    """`own` is the dtype of the data, whose rounding sets the floors."""
    (m, n), dtype, plan = box.C.shape, box.c.dtype, box.settings.plan
    # An absolute tol is in the user's units.
    if tol is None:
        log_cost = 0 * box.cost_unit
        log_rows = 0 * box.row_unit
        log_tol = jnp.asarray(math.log(default_tol(own)), dtype)
    else:
        log_cost, log_rows, log_tol = -jnp.log(box.cost_unit), -jnp.log(box.row_unit), jnp.log(tol)

    middle, widest = jnp.zeros_like(box.c), power_of_two(largest(box.half))
    squares, log_width = (box.half / widest) ** 2, jnp.log(widest)
    of_Q, of_A = jnp.sqrt(squares * box.Q.squared().mv(squares)), jnp.sqrt(box.C.squared().mv(squares))
    Q, c, A, b = (jnp.log(norm(v)) for v in (of_Q, box.gradient(middle), of_A, box.residual(middle)))
    Q, c = Q + jnp.log(box.curvature) + 2 * log_width - log_cost, c - log_cost
    A, b = A + jnp.log(box.row_size) + log_width - log_rows, b - log_rows
    if plan is None:
        logs, within = appendix.floored(jnp, n, m, log_tol, appendix.LogNorms(Q, c, A, b, A), own), jnp.array(True)
    else:
        logs = {"omega": math.log(plan.omega), "tau_A": math.log(plan.tau_A), "K": plan.K, "M": plan.M}
        # The Frobenius norm is at most √rank times the 2-norm.
        limits = (plan.Q_norm * n**0.5, plan.c_norm, plan.A_norm * min(m, n) ** 0.5, plan.b_norm)
        pairs = zip((Q, c, A, b), limits, strict=True)
        within = functools.reduce(jnp.logical_and, (size <= jnp.log(limit) + 1e-3 for size, limit in pairs))

    def value(logarithm: Any) -> Array:
        limit = 0.6 * math.log(jnp.finfo(dtype).max)
        return jnp.exp(jnp.clip(logarithm, -limit, limit))

    ridge = jnp.minimum(logs["omega"], log_tol - math.log(2000 * n))
    K, M = (jnp.clip(jnp.nan_to_num(jnp.asarray(logs[count], dtype)), 1, 1e7).astype(jnp.int32) for count in "KM")
    omega = value(logs["omega"] + 2 * log_rows - log_cost)
    return Schedule(omega, value(ridge + log_cost), value(logs["tau_A"] + log_cost), K, M, within)


def begin(box: Box, schedule: Schedule) -> tuple[Box, Outcome]:
    box, settings = box._replace(omega=schedule.omega, ridge=schedule.ridge), box.settings
    K = settings.plan.K if settings.plan else 16  # no data asks for more
    first = algorithm1.origin(box, schedule.tau_A)
    return box, _counted(
        schedule.K, lambda _, last: algorithm1.primal_step(box, last, schedule.tau_A), first, K, settings
    )


def tau_after(schedule: Schedule, n: int, rounds: Array) -> Array:
    return jnp.exp(jnp.log(schedule.tau_A) + rounds.astype(schedule.tau_A.dtype) * math.log(appendix.sigma(n)))


def most_rounds(settings: Settings) -> int:
    return min(settings.plan.M if settings.plan else 2**31 - 1, settings.max_iter or 2**31 - 1)


def run(box: Box, schedule: Schedule, log: Log | None) -> tuple[Z, Outcome, Log | None]:
    """The point before the last round, the outcome of that round, and the log."""
    box, start = begin(box, schedule)

    def one_round(k: Array, carry: tuple[Z, Outcome, Any]) -> tuple[Z, Outcome, Any]:
        _, before, log = carry
        tau = tau_after(schedule, len(box.c), k + 1)
        after = algorithm1.path_round(box, before, tau)
        return before.z, after, log and log.with_entry(k, _entry(box, after, tau))

    return _counted(schedule.M, one_round, (start.z, start, log), most_rounds(box.settings), box.settings)


def _entry(box: Box, outcome: Outcome, tau: Array) -> Log:
    x, (r1, _, r3, r4) = outcome.z.x, algorithm1.F(box, outcome.z, tau)
    residuals = norm(box.residual(x)) * box.row_unit, norm(r1) * box.cost_unit
    return Log(box.outside(x), tau * box.cost_unit, *residuals, norm(join(r3, r4) / tau), outcome.length)


def _counted(count: Array, body: Callable[[Array, T], T], carry: T, most: int, settings: Settings) -> T:
    """A loop of `count` turns. With a plan, that is `most`, which is static."""
    if settings.plan is not None:
        return loop(lambda _: True, body, carry, most)
    return repeat(lambda c: c[0] < count, lambda k, c: (k + 1, body(k, c[1])), (jnp.int32(0), carry), most)[1]
