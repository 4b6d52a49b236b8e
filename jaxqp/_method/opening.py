"""The opening: look for the active set of a strictly convex problem by guessing it, before any barrier is built.

Each guess holds the limits that the last one violated, and releases those whose multipliers had the wrong sign. That is
the primal-dual active set method. It often ends in a few cheap solves, and it may cycle, in which case the steps begin.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._control import choose, loop, repeat, when
from jaxqp._method import convexity, faces, log
from jaxqp._method.constants import (
    NEGLIGIBLE,
    OPENING_PATIENCE,
    OPENING_SHARE,
    OPENING_SHARE_SEPARABLE,
    OPENING_TRIES,
    POLISH_TRIES,
)
from jaxqp._method.linear import backends, layouts, refinement, tableau
from jaxqp._method.linear.refinement import Diagonals
from jaxqp._method.linear.tableau import FaceSolver
from jaxqp._method.problem import Problem
from jaxqp._method.result import VIOLATED
from jaxqp._method.scaling import Equilibrated
from jaxqp._method.state import Mode, State
from jaxqp._target import target
from jaxqp._vectors import count, geometric_mean, join, largest, total


class _Guess(NamedTuple):
    going: Array
    settled: Array
    side: Array
    """The next one."""
    values: Array
    forces: Array
    fewest: Array
    """The least number of corrections that a guess has needed."""
    patience: Array
    steps: Array
    log: Any


def is_promising(scaled: Equilibrated) -> Array | bool:
    """Whether an opening is to be tried. If so, Q is clearly definite.

    XLA waits for a batch's slowest opening, and then for its slowest steps. Only banded problems still gain, since a
    long horizon has few active limits. A static loop takes all of its turns anyway.
    """
    if not target().kernel and (target().static or not layouts.is_banded(scaled.Q, scaled.C)):
        return False
    return convexity.is_strictly_convex(scaled)


def opened(p: Problem, scaled: Equilibrated, s: State, definite: Array | bool, most_steps: int, *, soft: bool) -> State:
    """The state after the opening, for a solve that was about to start."""
    if definite is False:
        return s
    opens = definite & (s.mode == Mode.START) & ~p.smooth

    def search() -> State:
        by_tableau = not soft and p.penalty is None and tableau.pays(p.Q, p.C, p.equalities)
        solve = tableau.solver(p, scaled) if by_tableau else _by_factors(p, s)
        zero, unknown = jnp.zeros_like(p.low), jnp.full_like(p.curvature, jnp.inf)
        first = _Guess(opens, jnp.array(False), s.trial.side, zero, zero, unknown, s.steps, s.steps, s.log)
        last = repeat(lambda g: g.going, lambda _, g: _guess(p, g, solve), first, min(OPENING_TRIES, most_steps))
        x, length = last.values[: p.n], largest(jnp.abs(last.values[: p.n] - p.origin))
        tries = jnp.where(last.settled, POLISH_TRIES, jnp.int32(1))
        return s._replace(
            mode=jnp.where(last.settled | (last.steps >= most_steps), Mode.POLISH, Mode.START),
            scale=s.scale._replace(length=jnp.where(last.settled & (length > 0), length, s.scale.length)),
            trial=s.trial._replace(x=x, y=last.forces[p.n :], side=last.side, tries=tries),
            steps=last.steps,
            turns=last.steps,
            log=last.log,
        )

    return when(opens, search, s)


def _guess(p: Problem, g: _Guess, solve: FaceSolver) -> _Guess:
    values, forces, sound = solve(jnp.where(g.going, g.side, 0))
    outside, active = faces.outside(p, values), jnp.abs(g.side) == 1
    # More limits are held than can be. If all of them are hard, no multiplier shows the way out.
    missed = largest(jnp.where(active, jnp.abs(values - p.limit(g.side)), 0))
    clashing = ~(missed <= NEGLIGIBLE * largest(jnp.abs(values[: p.n] - p.origin)))
    after, stuck = faces.corrected(p, g.side, outside, forces), clashing | ~sound
    if p.penalty is not None:
        after = when(clashing, functools.partial(_one_yields, p, g.side, after, forces), after)
        stuck = (clashing & ~jnp.any(active[p.n :] & (p.cap < jnp.inf))) | ~sound
    changes, entry = count(after != g.side, values), log.of_guess(p, g.log, g.steps, g.side, values, forces)
    settled, patience = sound & (changes == 0), jnp.where(changes < g.fewest, OPENING_PATIENCE, g.patience - 1)
    going = ~settled & ~stuck & (patience > 0)
    after = _rationed(p, g.side, after, outside, g.going & going)
    return _Guess(going, settled, after, values, forces, jnp.minimum(changes, g.fewest), patience, g.steps + 1, entry)


def _by_factors(p: Problem, s: State) -> FaceSolver:
    def solve(side: Array) -> tuple[Array, Array, Array]:
        (D, E), (x, y) = faces.diagonals(p, side), faces.put_on(p, side, p.origin, jnp.zeros_like(p.softness))
        stiffness = geometric_mean(p.diagonal + D, 1)
        system = refinement.factor(p, Diagonals(D, E, stiffness, jnp.zeros(p.n, bool)), s.tuning)

        def sides(x: Array, y: Array) -> tuple[Array, Array]:
            return -(p.hessian(x) + (p.c + p.C.rmv(y))), p.C.mv(x) - p.softness * y

        force, position = sides(x, y)
        f, g = system.kkt.parts(system.kkt.masked(force, p.limit(side)[p.n :] - position))
        dx, dy, converged = system.factor.solve(f, g, NEGLIGIBLE**2 * largest(jnp.abs(f)))
        force, position = sides(x + dx, y + dy)
        return join(x + dx, position), join(force, y + dy), system.factor.sound & converged

    return solve


def _one_yields(p: Problem, side: Array, after: Array, forces: Array) -> Array:
    """`after`, in which only the row furthest over its penalty starts to pay it, for a face whose rows clash.

    All of their multipliers are then huge, and one row that gives way lets the others hold, as in
    `test_the_opening_finds_the_row_that_gives_way`.
    """
    capped = (jnp.abs(side) == 1) & (jnp.abs(after) == VIOLATED)
    excess = jnp.where(capped, jnp.abs(forces) / jnp.pad(p.cap, (p.n, 0), constant_values=1), 0)
    return jnp.where((excess > 0) & (excess < largest(excess)), side, after)


def _rationed(p: Problem, side: Array, after: Array, outside: Array, wanted: Array) -> Array:
    """Of the limits that `after` adds, the most violated ones, up to a share of the freedom that is left.

    Far from the solution more limits are violated than can hold at once. Each round drops those below the mean.
    """
    violation = jnp.where(side == 0, jnp.abs(outside), 0)
    share = OPENING_SHARE_SEPARABLE if backends.eliminates_x(p.Q, p.C) else OPENING_SHARE
    quota = jnp.maximum(share * (p.n - count((jnp.abs(after) == 1) & (side != 0), side)) + 0.5, 1)

    def above(level: Array) -> tuple[Array, Array]:
        return count(violation > level, side), total(jnp.where(violation > level, violation, 0))

    def raised(_: Array, carry: Any) -> Any:
        going, level, number, mass = carry
        level = jnp.where(going, (1 - NEGLIGIBLE) * mass / number, level)
        fewer, mass = above(level)
        return going & (fewer > quota) & (fewer < number), level, fewer, mass

    number, mass = above(zero := jnp.zeros_like(quota))
    level = loop(lambda carry: carry[0], raised, (wanted & (number > quota), zero, number, mass), len(side))[1]
    return choose((side == 0) & (violation <= level), side, after)
