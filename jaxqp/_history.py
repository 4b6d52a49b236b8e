"""A record of every iteration of either method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._control import choose
from jaxqp._inputs.arrays import Arguments
from jaxqp._inputs.options import Settings
from jaxqp._layer import run
from jaxqp._sharding import compiled


class History(NamedTuple):
    """One entry an iteration: a step of the long-step method, or a round of the short-step one.

    Entries from `count` on repeat the last one, with a `step` of zero.

    Attributes:
        x: the iterates. The long-step method's last one is the point that it finished on.
        tau: the barrier parameter τ; in the long-step method, the mean of slack times multiplier. An iteration that
            guesses the active set has the mean square of its negative slacks and multipliers, in the units of the cost.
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


@compiled
def record(arguments: Arguments, tol: Array | None, *, settings: Settings, length: int) -> History:
    result, log, _ = run(arguments, {"tol": tol}, None, settings, length)
    # Each iteration has a τ or a step, and only the first K of Algorithm 1 are not recorded.
    index = jnp.arange(length, dtype=jnp.int32)
    count = jnp.max(jnp.where((log.step != 0) | (log.tau != 0), index + 1, 0))
    *others, step = (column[jnp.minimum(index, count - 1)] for column in log[:-1])
    history = History(*others, jnp.where(index < count, step, 0), count)  # type: ignore[call-arg]
    return choose((count > 0) & (result.iterations > 0), history, jax.tree.map(jnp.zeros_like, history))
