"""A record of every iteration of either method."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp import _algorithm1, _long_step, _mehrotra, _short_step
from jaxqp._batching import iterate
from jaxqp._lanes import join, norm, total
from jaxqp._layer import prepare
from jaxqp._options import Settings
from jaxqp._problem import Data, Problem, split_pairs, violation
from jaxqp._result import Result
from jaxqp._sharding import varying
from jaxqp._status import Status


class History(NamedTuple):
    """One entry an iteration: a step of the long-step method, or a round of the short-step one.

    Entries from `count` on repeat the last one, with a `step` of zero.

    Attributes:
        x: the iterates.
        tau: the barrier parameter τ; in the long-step method, the mean of slack times multiplier.
        primal_residual: the violation ‖(Ax − b, (Gx − h)₊)‖₂, which tends to χ.
        dual_residual: the norm of the first block of F_τ.
        centrality: ‖slack·multiplier − τ‖₂/τ. The paper's N(τ) keeps it within θ = 0.3.
        step: the length of the step, as a fraction of Newton's.
        count: the number of iterations that ran.
    """

    x: Array
    tau: Array
    primal_residual: Array
    dual_residual: Array
    centrality: Array
    step: Array
    count: Array  # type: ignore[assignment]


@functools.partial(jax.jit, static_argnames=("settings", "length"))
def record(data: Data, tol: Array | None, settings: Settings, length: int) -> History:
    data, tol = lax.stop_gradient((varying(data, (data, tol)), tol))
    problem, blank = prepare(data, tol, settings)
    method = _long_steps if settings.method == "long_step" else _short_steps

    def run(args: tuple[Problem, Array | None, Result], _: None, __: History) -> tuple[Array, History]:
        return jnp.array(True), method(*args, settings, length)

    column = jnp.zeros(length, problem.c.dtype)
    empty = History(column[:, None] + blank.root.x[None], column, column, column, column, column, blank.iterations)
    skip = blank.verdict.status != Status.INACCURATE.value
    history = iterate(run, (problem, tol, blank), skip, empty, lanes=False, repeat=False, fixed=True)
    cost, rows = problem.units
    return history._replace(
        tau=history.tau * cost,
        primal_residual=history.primal_residual * rows,
        dual_residual=history.dual_residual * cost,
    )


def _padded(rows: tuple[Array, ...], ran: Array) -> History:
    count, index = jnp.sum(ran, dtype=jnp.int32), jnp.arange(len(ran), dtype=jnp.int32)
    *others, step = (column[jnp.minimum(index, count - 1)] for column in rows)
    return History(*others, jnp.where(ran, step, 0), count)  # type: ignore[call-arg]


def _long_steps(problem: Problem, tol: Array | None, blank: Result, settings: Settings, length: int) -> History:
    def step(state: _long_step.State, _: Any) -> tuple[_long_step.State, tuple[tuple[Array, ...], Array]]:
        after, progress = _long_step.advance(
            problem, tol, None, None, state, settings._replace(early_stop=False, max_iter=length)
        )
        sub, point = _long_step.subproblem(problem, state), after.walk.point
        x, exists, products = point.x, _mehrotra.existing(sub), point.s * point.z
        lower, upper, _ = split_pairs(point.z, len(x))
        dual = jnp.where(sub.lb < sub.ub, sub.hessian(x) + sub.c + sub.C.rmv(point.multipliers()) - lower + upper, 0)
        tau = total(products) / jnp.maximum(total(exists.astype(x.dtype)), 1)
        distance = norm(jnp.where(exists, products / tau - 1, 0))
        row = (x, tau, norm(violation(problem.C, problem.excess(x))), norm(dual), distance, progress.length)
        return after, (row, state.phase != _long_step.FINISHED)

    return _padded(*lax.scan(step, varying(_long_step.empty_state(problem, blank, None), problem), length=length)[1])


def _short_steps(problem: Problem, tol: Array | None, _: Result, settings: Settings, length: int) -> History:
    plan = _short_step.schedule(problem, tol, settings)
    box, start = _short_step.begin(problem, None, plan, settings)

    def step(z: _algorithm1.Z, k: Array) -> tuple[_algorithm1.Z, tuple[tuple[Array, ...], Array]]:
        tau = _short_step.tau_after(plan, len(problem.c), k + 1)
        z, step_length, _ = _algorithm1.path_round(box, z, tau, one_solve=settings.one_solve)
        r1, _, r3, r4 = _algorithm1.F(box, z, tau)
        return z, (
            (box.outside(z.x), tau, norm(box.residual(z.x)), norm(r1), norm(join(r3, r4) / tau), step_length),
            k < plan.M,
        )

    return _padded(*lax.scan(step, start.z, jnp.arange(length, dtype=jnp.int32))[1])
