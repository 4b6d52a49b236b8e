"""The public functions that solve a QP."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._history import History, record
from jaxqp._inputs import read
from jaxqp._layer import layer
from jaxqp._options import Settings, read_scalar, read_settings
from jaxqp._plan import Plan
from jaxqp._problem import Data
from jaxqp._sharding import call
from jaxqp._solution import Solution
from jaxqp._standard import bounded_layer
from jaxqp._warm_start import read_guess

Scalar = float | Array | None


def solve(
    Q: Any,
    c: Any,
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    tol: Scalar = None,
    method: str | None = None,
    plan: Plan | None = None,
    max_iter: int | None = None,
    early_stop: bool = True,
    one_solve: bool = False,
    smoothing: Scalar = None,
    gradient_smoothing: Scalar = None,
    softness: Scalar = None,
    warm_start: Solution | None = None,
) -> Solution:
    """Minimise ½xᵀQx + cᵀx over those x in [lb, ub] that minimise ‖(Ax − b, (Gx − h)₊)‖₂.

    If the constraints can hold, this is the ordinary QP with Ax = b and Gx ≤ h. One call solves one
    problem; use `jax.vmap` for a batch.

    Args:
        Q: positive semi-definite, and taken as ½(Q + Qᵀ). A vector or a scalar is a diagonal.
            Like A and G, it may be a sparse array or an `Operator`.
        c: the linear cost.
        A: equality rows, of any rank. A vector is one row.
        b: their right side. Like c, h, lb and ub, it may be a scalar.
        G: inequality rows.
        h: their right side; +inf switches a row off.
        lb: lower bounds, which x never leaves; -inf or None for none.
        ub: upper bounds.
        tol: an absolute tolerance on the cost and on the violation. The default is relative to the
            size of the data, and suits the dtype.
        method: "long_step" (the default), or "short_step", which is the paper's Algorithm 1 and
            the default when there is a plan.
        plan: static iteration counts for "short_step", from `jaxqp.plan`.
        max_iter: the iteration limit: 200 by default, or 50 without `early_stop`.
        early_stop: False runs exactly `max_iter` steps, in a loop of static length.
        one_solve: for "short_step", take the path step alone in each round.
        smoothing: τ > 0 returns the point of the central path at τ, with its exact derivative.
        gradient_smoothing: τ > 0 returns the exact solution, with the derivative at τ.
        softness: ω > 0 turns the rows into a penalty ‖violation‖²/2ω.
        warm_start: the `Solution` of a nearby problem, to save iterations.

    >>> import jax.numpy as jnp, jaxqp
    >>> point = jnp.array([0.9, 0.5, -0.4])  # project it onto the simplex
    >>> [round(v, 3) for v in jaxqp.solve(1.0, -point, A=jnp.ones(3), b=1.0, lb=0.0).x.tolist()]
    [0.7, 0.3, 0.0]
    """
    settings = read_settings(method, plan, max_iter, early_stop, one_solve)
    args = _read((Q, c, A, b, G, h, lb, ub), settings, tol, smoothing, gradient_smoothing, softness, warm_start)
    return call(layer, *args, settings=settings)


def solve_box(
    Q: Any,
    c: Any,
    A: Any = None,
    b: Any = None,
    *,
    tol: Scalar = None,
    method: str | None = None,
    plan: Plan | None = None,
    max_iter: int | None = None,
    early_stop: bool = True,
    one_solve: bool = False,
    smoothing: Scalar = None,
    gradient_smoothing: Scalar = None,
    softness: Scalar = None,
    warm_start: Solution | None = None,
) -> Solution:
    """The paper's boxQP: `solve` with −1 ≤ x ≤ 1, and the same options.

    >>> import jaxqp
    >>> s = jaxqp.solve_box(1.0, [0.0, 0.0], A=[1.0, 1.0], b=5.0)  # out of reach
    >>> jaxqp.Status(int(s.status)).name, s.x.tolist(), float(s.residual)
    ('LEAST_SQUARES', [1.0, 1.0], 3.0)
    """
    settings = read_settings(method, plan, max_iter, early_stop, one_solve)._replace(boxed=True, unit_box=True)
    arrays = (Q, c, A, b, None, None, -1.0, 1.0)
    args = _read(arrays, settings, tol, smoothing, gradient_smoothing, softness, warm_start)
    return call(layer, *args, settings=settings)


def solve_standard(
    Q: Any,
    c: Any,
    A: Any,
    b: Any,
    *,
    bound: Scalar = None,
    tol: Scalar = None,
    method: str | None = None,
    plan: Plan | None = None,
    max_iter: int | None = None,
    early_stop: bool = True,
    one_solve: bool = False,
    smoothing: Scalar = None,
    gradient_smoothing: Scalar = None,
    softness: Scalar = None,
    warm_start: Solution | None = None,
) -> Solution:
    """The paper's standardQP: `solve` with x ≥ 0, and the same options.

    `bound` is the paper's π, a promise that a solution has x ≤ π. If it proves false, x is the best
    point within it and the status is `INACCURATE`. Without it, "short_step" tries growing values.

    >>> import jaxqp
    >>> s = jaxqp.solve_standard(0.0, [-1.0, 0.0], [[0.001, 1.0]], [1.0])
    >>> s.x.round().tolist()
    [1000.0, 0.0]
    """
    settings = read_settings(method, plan, max_iter, early_stop, one_solve)
    settings = settings._replace(boxed=bound is not None, grow=bound is None and settings.method == "short_step")
    arrays = (Q, c, A, b, None, None, 0.0, None if bound is None else 1.0)
    data, *options = _read(arrays, settings, tol, smoothing, gradient_smoothing, softness, warm_start)
    if bound is None:
        return call(layer, data, *options, settings=settings)
    return call(bounded_layer, data, read_scalar("bound", bound, data.c.dtype), *options, settings=settings)


def history(
    Q: Any,
    c: Any,
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    tol: Scalar = None,
    method: str | None = None,
    plan: Plan | None = None,
    max_iter: int | None = None,
    one_solve: bool = False,
    smoothing: Scalar = None,
    softness: Scalar = None,
) -> History:
    """Run `solve` and record each iteration. It has no derivative.

    The arrays have length `max_iter`, or the plan's M. With neither, they are as long as the solve
    took, which needs concrete data.

    >>> import jaxqp
    >>> record = jaxqp.history(1.0, [2.0, -0.5], lb=-1, ub=1)
    >>> bool(record.tau[-1] < 1e-4 * record.tau[0])
    True
    """
    settings = read_settings(method, plan, max_iter, True, one_solve)
    data, tol, _, _ = _read((Q, c, A, b, G, h, lb, ub), settings, tol, smoothing, None, softness, None)
    length = max_iter or (plan and plan.M)
    if length:
        return record(data, tol, settings, length)
    count = layer(data, tol, None, None, settings).iterations
    if isinstance(count, jax.core.Tracer):
        raise ValueError("Inside jit or vmap, history needs a static length: pass max_iter, or a plan.")
    padded = record(data, tol, settings, max(int(count), settings.steps))
    return History(*(column[: int(padded.count)] for column in padded[:-1]), padded.count)  # type: ignore[call-arg]


def _read(
    arrays: tuple[Any, ...],
    settings: Settings,
    tol: Any,
    smoothing: Any,
    gradient_smoothing: Any,
    softness: Any,
    warm_start: Any,
) -> tuple[Data, Any, Any, Any]:
    """The arguments of `layer`."""
    Q, c, C, d, lb, ub = read(*arrays)
    softness, smoothing, gradient_smoothing = (
        read_scalar(name, value, c.dtype, zero=True)
        for name, value in (
            ("softness", softness),
            ("smoothing", smoothing),
            ("gradient_smoothing", gradient_smoothing),
        )
    )
    data = Data(Q, c, C, d, lb, ub, softness, smoothing)
    if settings.method == "short_step":
        _check_short_step(data, settings, warm_start)
    if tol is None and settings.plan is not None:
        tol = settings.plan.tol
    guess = read_guess(warm_start, len(c), C.A.shape[0], C.G.shape[0], c.dtype)
    return data, read_scalar("tol", tol, c.dtype), gradient_smoothing, guess


def _check_short_step(data: Data, settings: Settings, warm_start: Any) -> None:
    def infinite(bound: Any) -> bool:
        return not isinstance(bound, jax.core.Tracer) and bool(np.isinf(bound).any())

    for present, what in (
        (data.C.G.shape[0] > 0, "inequality rows G"),
        (infinite(data.lb) or (infinite(data.ub) and not settings.grow), "an absent or infinite lb or ub"),
        (data.smoothing is not None, "smoothing"),
        (data.softness is not None, "softness"),
        (warm_start is not None, "warm_start"),
    ):
        if present:
            raise ValueError(
                f"method='short_step' solves the paper's box QP, and cannot take {what}. Use method='long_step'."
            )
    plan, (m, n) = settings.plan, data.C.shape
    if plan is not None and (plan.n, plan.m, plan.dtype) != (n, m, jnp.dtype(data.c.dtype).name):
        raise ValueError(
            f"plan is for n={plan.n}, m={plan.m} and {plan.dtype}, but the data has n={n}, m={m} and {data.c.dtype}. "
            "Make a plan for these."
        )
