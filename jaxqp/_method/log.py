"""The record of the steps that `jaxqp.history` returns. A solve without one has None for it, and pays nothing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._method import barrier
from jaxqp._method.problem import Problem
from jaxqp._method.state import Grade, Path, State, Turn
from jaxqp._vectors import beyond, norm, total


class Log(NamedTuple):
    """The columns of a `History`, and what else a diagnosis needs."""

    x: Array
    tau: Array
    primal_residual: Array
    dual_residual: Array
    centrality: Array
    step: Array
    ray: Any = None
    """That of an unbounded problem, and otherwise zero."""

    @staticmethod
    def empty(length: int, n: int, dtype: Any) -> "Log":
        return Log(jnp.zeros((length, n), dtype), *[jnp.zeros(length, dtype)] * 5)._replace(ray=jnp.zeros(n, dtype))

    def with_entry(self, place: Array, entry: "Log") -> "Log":
        """A field that the entry lacks stays."""
        here = jnp.arange(len(self.tau), dtype=place.dtype) == place

        def written(column: Array, value: Any) -> Array:
            return column if value is None else jnp.where(here.reshape(-1, *[1] * jnp.ndim(value)), value[None], column)

        return jax.tree.map(written, self, entry)


def _entry(p: Problem, x: Array, tau: Any, dual: Array, centrality: Any, step: Any) -> Log:
    units, violation = p.units, beyond(p.C.mv(x), p.lower, p.upper)
    residuals = norm(violation * units.rows), norm(dual / units.x) * units.cost
    return Log(x * units.x, None if tau is None else tau * units.cost, *residuals, centrality, step)  # type: ignore[arg-type]


def of_step(t: Turn, path: Path, step: Array) -> Log | None:
    p, (x, y, s, z) = t.p, path.iterate
    if t.s.log is None:
        return None
    dual = jnp.where(p.lb < p.ub, p.hessian(x) + p.c + p.C.rmv(y) + barrier.multipliers(p, z)[0], 0)
    centrality = norm(jnp.where(barrier.existing(p), s * z / path.tau - 1, 0))
    return t.s.log.with_entry(t.s.steps, _entry(t.whole, jnp.clip(x, p.lb, p.ub), path.tau, dual, centrality, step))


def of_guess(p: Problem, log: Log | None, place: Array, side: Array, values: Array, forces: Array) -> Log | None:
    """A guess of the active set has slacks or multipliers of the wrong sign, and their squares take the place of τ."""
    if log is None:
        return None
    wrong, unit = jnp.where((forces * side < 0) & ~p.equal, forces, 0), jnp.where(p.stiffness > 0, p.stiffness, 1)
    tau = total(unit * beyond(values, p.low, p.high) ** 2 * (side == 0).astype(unit.dtype) + wrong**2 / unit) / len(
        side
    )
    x = jnp.clip(values[: p.n], p.lb, p.ub)
    return log.with_entry(place, _entry(p, x, tau, wrong[: p.n], jnp.zeros_like(tau), jnp.ones_like(tau)))


def with_ray(p: Problem, log: Log | None, ray: Array) -> Log | None:
    return log and log._replace(ray=ray * p.units.x)


def finished(p: Problem, s: State) -> Log:
    """The step that ends a solve is recorded with its polish."""
    best, place = s.best, jnp.where((s.best.grade == Grade.EXACT) & ~p.smooth, s.steps - 1, -1)
    return s.log.with_entry(
        place, _entry(p, best.at.x, None, jnp.where(best.side[: p.n] == 0, best.at.slope, 0), None, None)
    )
