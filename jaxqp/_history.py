"""A record of every iteration of either method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._control import choose
from jaxqp._inputs.arrays import Arguments
from jaxqp._inputs.options import Settings
from jaxqp._layer import run
from jaxqp._sharding import compiled, is_traced

_ENDS = 5


class History(NamedTuple):
    """One entry an iteration: a step of the long-step method, or a round of the short-step one.

    Entries from `count` on repeat the last one, with a `step` of zero. Printed, it is a table of the first and the
    last iterations.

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

    def __repr__(self) -> str:
        concrete = all(isinstance(a, Array | np.ndarray) for a in self) and not is_traced(self)
        if not (concrete and self.tau.ndim == 1 and self.count.shape == () and self.count.dtype == jnp.int32):
            return f"History({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"
        lines = [
            f"{k + 1:9}" + "".join(f"{value:17.2e}" for value in row)
            for k, row in enumerate(np.transpose(jax.device_get(self[1:-1]))[: int(self.count)])
        ]
        if len(lines) > 2 * _ENDS + 1:
            lines[_ENDS:-_ENDS] = [f"{'...':>9}"]
        return "\n".join(["iteration" + "".join(f"{name:>17}" for name in self._fields[1:-1]), *lines])


@compiled
def record(
    arguments: Arguments, tol: Array | None, warm_start: Any = None, *, settings: Settings, length: int
) -> tuple[History, Array]:
    """Also the ray of an unbounded problem, which is otherwise zero."""
    result, log, _ = run(arguments, {"tol": tol}, warm_start, settings, length)
    # Each iteration has a τ or a step, and only the first K of Algorithm 1 are not recorded.
    index = jnp.arange(length, dtype=jnp.int32)
    count = jnp.max(jnp.where((log.step != 0) | (log.tau != 0), index + 1, 0))
    *others, step = (column[jnp.minimum(index, count - 1)] for column in log[:-1])
    history = History(*others, jnp.where(index < count, step, 0), count)  # type: ignore[call-arg]
    return choose((count > 0) & (result.iterations > 0), history, jax.tree.map(jnp.zeros_like, history)), log.ray
