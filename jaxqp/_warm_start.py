"""Start the long-step method from an earlier solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._inputs import cast, to_array
from jaxqp._lanes import join, total
from jaxqp._mehrotra import Point, seat, slacks
from jaxqp._problem import Problem
from jaxqp._solution import Solution


class Guess(NamedTuple):
    x: Array
    y: Array
    z: Array
    z_box: Array
    usable: Array


def read_guess(warm_start: Any, n: int, equalities: int, inequalities: int, dtype: Any) -> Guess | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Solution):
        raise TypeError(
            f"warm_start must be an earlier Solution, not a {type(warm_start).__name__}. Pass all of it, not its x."
        )
    x, y, z, z_box = (cast(to_array("warm_start", part), dtype) for part in warm_start[:4])
    guess = Guess(x, y, z, z_box, warm_start.status == 0)
    for name, part, length in zip(Guess._fields, guess, (n, equalities, inequalities, n), strict=False):
        if part.shape != (length,):
            raise ValueError(
                f"warm_start.{name} has shape {part.shape}, but this problem needs ({length},). Pass the Solution "
                "of a problem of the same sizes; for a batch, map it through jax.vmap with the data."
            )
    return guess


def warm_point(problem: Problem, guess: Guess) -> tuple[Point, Array]:
    """An interior point next to the guess, and whether the guess is worth using."""
    units = problem.units
    x, z_box = jnp.clip(guess.x, problem.lb, problem.ub), guess.z_box / units.cost
    y, z = guess.y * (units.rows / units.cost), jnp.maximum(guess.z, 0) * (units.rows / units.cost)
    excess = problem.excess(x) - (0 if problem.omega is None else problem.omega * join(y, z))
    s, z = seat(problem, slacks(problem, x, excess), jnp.maximum(join(-z_box, z_box, z), 0))
    return Point(x, y, s, z), jnp.isfinite(total(guess.x) + total(z) + total(y)) & guess.usable
