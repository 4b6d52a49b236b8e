"""A record of every iteration of either method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._control import choose, repeat
from jaxqp._engine import binding, dispatch
from jaxqp._engine.jax import barrier, loop, phases
from jaxqp._engine.jax.solve import prepare
from jaxqp._engine.jax.state import EXACT, NEWTON
from jaxqp._inputs.arrays import Arguments, as_data
from jaxqp._inputs.data import Data
from jaxqp._inputs.masks import with_masks
from jaxqp._inputs.options import Settings
from jaxqp._inputs.triangle import is_upper_triangular
from jaxqp._inputs.validity import clean
from jaxqp._paper import algorithm1, schedule
from jaxqp._paper.box import as_box
from jaxqp._sharding import compiled, varying
from jaxqp._status import Status
from jaxqp._vectors import beyond, join, norm


class History(NamedTuple):
    """One entry an iteration: a step of the long-step method, or a round of the short-step one.

    Entries from `count` on repeat the last one, with a `step` of zero.

    Attributes:
        x: the iterates. The long-step method's last one is the point that it finished on.
        tau: the barrier parameter τ; in the long-step method, the mean of slack times multiplier.
        primal_residual: the 2-norm of the rows' violations, which tends to χ.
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


def _read(arguments: Arguments, settings: Settings) -> Data:
    data = as_data(arguments)
    settings.check_plan(data)
    return lax.stop_gradient(data)


@compiled
def rounds_needed(arguments: Arguments, tol: Array | None, *, settings: Settings) -> Array:
    """Algorithm 1's M."""
    return schedule.schedule(as_box(clean(with_masks(_read(arguments, settings))), settings), tol).M


@compiled
def record(arguments: Arguments, tol: Array | None, *, settings: Settings, length: int) -> History:
    data, tol, settings = _read(arguments, settings), lax.stop_gradient(tol), settings._replace(max_iter=length)
    if settings.method == "long_step":
        rows, count = dispatch.run(_LONG_STEPS, (data, tol), settings, data.Q, data.C, settings)
    else:
        rows, count = _short_steps(data, tol, settings)
    index = jnp.arange(length, dtype=jnp.int32)
    *others, step = (column[jnp.minimum(index, count - 1)] for column in rows)
    history = History(*others, jnp.where(index < count, step, 0), count)  # type: ignore[call-arg]
    return choose(count > 0, history, jax.tree.map(jnp.zeros_like, history))


_Rows = tuple[Array, ...]


def _long_steps(data: Data, tol: Array | None, settings: Settings, input_eps: float) -> tuple[_Rows, Array]:
    *_, whole, status = prepare(data, tol, ~is_upper_triangular(data.Q), input_eps)
    units = whole.units

    def entry(x: Array, tau: Array, dual: Array, centrality: Array, step: Array) -> _Rows:
        violation = beyond(whole.C.mv(x), whole.lower, whole.upper) * units.rows
        return x * units.x, tau * units.cost, norm(violation), norm(dual / units.x) * units.cost, centrality, step

    def turn(_: Array, carry: tuple[Any, _Rows]) -> tuple[Any, _Rows]:
        (before, rows), p = carry, phases.subproblem(whole, carry[0].phase)
        after, step = loop.turn(whole, tol, before, settings)
        (x, y, s, z), tau = after.path.iterate, after.path.tau
        dual = jnp.where(p.lb < p.ub, p.hessian(x) + p.c + p.C.rmv(y) + barrier.multipliers(p, z)[0], 0)
        new = entry(jnp.clip(x, p.lb, p.ub), tau, dual, norm(jnp.where(barrier.existing(p), s * z / tau - 1, 0)), step)
        place = jnp.where(before.mode == NEWTON, before.steps, settings.steps)
        return after, tuple(column.at[place].set(value, mode="drop") for column, value in zip(rows, new, strict=True))

    first = loop.first_state(whole, None, status == Status.INACCURATE.value, None, settings)
    rows = tuple(jnp.zeros(column.shape, whole.c.dtype) for column in _shapes(data, tol, settings)[0])
    last, rows = repeat(
        lambda carry: loop.is_running(carry[0]), turn, varying((first, rows), whole), settings.turns, fixed=False
    )
    # The step that ends the solve is recorded with its polish.
    best, old = last.best, tuple(column[last.steps - 1] for column in rows)
    x, _, primal, dual, _, _ = entry(
        best.at.x, old[1], jnp.where(best.side[: whole.n] == 0, best.at.slope, 0), *old[4:]
    )
    new = choose((best.grade == EXACT) & ~whole.smooth, (x, old[1], primal, dual, *old[4:]), old)
    return tuple(column.at[last.steps - 1].set(value) for column, value in zip(rows, new, strict=True)), last.steps


def _shapes(data: Data, _: Any, settings: Settings) -> tuple[tuple[Any, ...], Any]:
    column = jax.ShapeDtypeStruct((settings.steps,), data.c.dtype)
    return (column.update(shape=(settings.steps, len(data.c))), *[column] * 5), jax.ShapeDtypeStruct((), jnp.int32)


_LONG_STEPS = binding.Task(_long_steps, _shapes)


def _short_steps(data: Data, tol: Array | None, settings: Settings) -> tuple[_Rows, Array]:
    data, *_, status = prepare(data, tol, ~is_upper_triangular(data.Q), float(jnp.finfo(data.c.dtype).eps))
    plan = schedule.schedule(box := as_box(data, settings), tol)
    box, start = schedule.begin(box, plan)

    def one_round(before: algorithm1.Outcome, k: Array) -> tuple[algorithm1.Outcome, _Rows]:
        tau = schedule.tau_after(plan, len(data.c), k + 1)
        after = algorithm1.path_round(box, before, tau)
        r1, _, r3, r4 = algorithm1.F(box, after.z, tau)
        residuals = norm(box.residual(after.z.x)) * box.row_unit, norm(r1) * box.cost_unit
        return after, (box.outside(after.z.x), tau * box.cost_unit, *residuals, norm(join(r3, r4) / tau), after.length)

    rows = lax.scan(one_round, start, jnp.arange(settings.steps, dtype=jnp.int32))[1]
    return rows, jnp.where(status == Status.INACCURATE.value, jnp.minimum(plan.M, settings.steps), 0)
