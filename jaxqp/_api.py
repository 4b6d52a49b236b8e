"""The public functions that solve a QP."""

from typing import Any

import numpy as np
from jax import Array

from jaxqp._binding import may_run_by_xla
from jaxqp._bounded import bounded_layer
from jaxqp._history import History, record
from jaxqp._inputs.arrays import Arguments, read
from jaxqp._inputs.guess import read_warm_start
from jaxqp._inputs.labels import aligned
from jaxqp._inputs.options import Settings, check_names, read_scalar, read_settings
from jaxqp._inputs.patterns import with_positions
from jaxqp._inputs.sparse import Sparse
from jaxqp._layer import layer
from jaxqp._plan import Plan
from jaxqp._sharding import is_traced
from jaxqp._solution import Solution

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
    h_lower: Any = None,
    tol: Scalar = None,
    method: str | None = None,
    plan: Plan | None = None,
    max_iter: int | None = None,
    early_stop: bool = True,
    one_solve: bool = False,
    smoothing: Scalar = None,
    gradient_smoothing: Scalar = None,
    softness: Any = None,
    penalty: Any = None,
    warm_start: Any = None,
    engine: str | None = None,
    working_dtype: Any = None,
) -> Solution:
    """Minimise ½xᵀQx + cᵀx over those x in [lb, ub] that minimise ‖(Ax − b, (Gx − h)₊)‖₂.

    If the constraints can hold, this is the ordinary QP with Ax = b and h_lower ≤ Gx ≤ h. One call solves
    one problem; use `jax.vmap` for a batch. pandas arguments are aligned by label, to the first that has labels.

    Args:
        Q: positive semi-definite, and taken as ½(Q + Qᵀ). A vector or a scalar is a diagonal. An upper
            triangle is ambiguous, and is refused. Like A and G, it may be a sparse array or an `Operator`.
        c: the linear cost. An infinite entry that presses its variable against a finite bound holds it there.
        A: equality rows, of any rank. A vector is one row.
        b: their right side. Like c, h, lb and ub, it may be a scalar.
        G: inequality rows.
        h: their right side; +inf switches a row off.
        lb: lower bounds, which x never leaves; -inf or None for none.
        ub: upper bounds.
        h_lower: makes G's rows two-sided, h_lower ≤ Gx ≤ h. Either may be infinite or absent, and they may be equal.
        tol: an absolute tolerance on the cost and on the violation. By default, each optimality
            condition must hold to the rounding of its own terms.
        method: "long_step" (the default), or "short_step", which is the paper's Algorithm 1 and
            the default when there is a plan.
        plan: static iteration counts for "short_step", from `jaxqp.plan`.
        max_iter: the iteration limit: 200 by default, or 50 without `early_stop`.
        early_stop: False gives the JAX engine's loops a static length, except those of conjugate gradients.
            `iterations` is then `max_iter`.
        one_solve: for "short_step", take the path step alone in each round.
        smoothing: τ > 0 returns the point of the central path at τ, with its exact derivative.
        gradient_smoothing: τ > 0 returns the exact solution, with the derivative at τ.
        softness: ω, a scalar or one for each row of A and then of G. A row with ω > 0 costs violation²/2ω.
        penalty: w, in the same form. A row with a finite w costs w·|violation|, so it holds exactly
            unless that costs more than w a unit. With a softness too, its multiplier is violation/ω up to ±w.
        warm_start: the `Solution` of a nearby problem, or a plain x, to save iterations.
        engine: None uses the compiled kernel where it can run, and otherwise the JAX engine. "jax" and "kernel"
            insist on one of them.
        working_dtype: what the solver computes in; results keep the input's dtype. None is float64 on a CPU and a
            GPU, also with x64 off, and the input's dtype on a TPU and for an `Operator`. float32 takes the JAX engine.

    >>> import jax.numpy as jnp, jaxqp
    >>> point = jnp.array([0.9, 0.5, -0.4])  # project it onto the simplex
    >>> [round(v, 3) for v in jaxqp.solve(1.0, -point, A=jnp.ones(3), b=1.0, lb=0.0).x.tolist()]
    [0.7, 0.3, 0.0]
    """
    settings = read_settings(method, plan, max_iter, early_stop, one_solve, engine, working_dtype)
    given = Arguments(Q, c, A, b, G, h, lb, ub, h_lower, softness, penalty, smoothing)
    return layer(*_read(given, settings, tol, gradient_smoothing, warm_start), settings=settings)


OPTIONS = {name: default for name, default in (solve.__kwdefaults__ or {}).items() if name != "h_lower"}
_STATIC = [name for name in Settings._fields if name in OPTIONS]
_OF_HISTORY = OPTIONS.keys() - {"early_stop", "warm_start", "gradient_smoothing"}


def solve_least_squares(
    F: Any,
    g: Any,
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    Q: Any = None,
    c: Any = None,
    h_lower: Any = None,
    **options: Any,
) -> Solution:
    """Minimise ½‖Fx − g‖² + ½xᵀQx + cᵀx under the constraints of `solve`, and with its options.

    The solver works with F itself, so it keeps the digits that passing Q = FᵀF would lose. `objective` includes the
    squares. `y`, `z`, `residual`, `penalty` and `softness` concern the rows of A and G alone. The method
    "short_step" cannot take this problem.

    Args:
        F: a matrix of any shape and rank, in any form that A takes.
        g: the values to fit, one for each row of F.
        Q: as in `solve`, and zero by default. A scalar is the weight of a ridge.
        c: as in `solve`, and zero by default.

    >>> import jaxqp
    >>> F = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
    >>> s = jaxqp.solve_least_squares(F, [1.0, -2.0, 3.0], lb=0.0)  # non-negative least squares
    >>> s.x.round(3).tolist(), round(float(s.objective), 3)
    ([2.0, 0.0], 3.0)
    """
    for name, value in (("F", F), ("g", g)):
        if value is None:
            raise TypeError(f"{name} is None. Pass both F and g, or call jaxqp.solve if the cost has no squares.")
    Q, c = (0.0 if term is None else term for term in (Q, c))
    *call, settings = _read_with("solve_least_squares", options, Arguments(Q, c, A, b, G, h, lb, ub, h_lower, F=F, g=g))
    return layer(*call, settings=settings)


def solve_box(Q: Any, c: Any, A: Any = None, b: Any = None, **options: Any) -> Solution:
    """The paper's boxQP: `solve` with −1 ≤ x ≤ 1, and the same options.

    >>> import jaxqp
    >>> s = jaxqp.solve_box(1.0, [0.0, 0.0], A=[1.0, 1.0], b=5.0)  # out of reach
    >>> jaxqp.Status(int(s.status)).name, s.x.tolist(), float(s.residual)
    ('LEAST_SQUARES', [1.0, 1.0], 3.0)
    """
    *call, settings = _read_with("solve_box", options, Arguments(Q, c, A, b, lb=-1.0, ub=1.0))
    return layer(*call, settings=settings)


def solve_standard(Q: Any, c: Any, A: Any, b: Any, *, bound: Scalar = None, **options: Any) -> Solution:
    """The paper's standardQP: `solve` with x ≥ 0, and the same options.

    `bound` is the paper's π, a promise that a solution has x ≤ π. If it proves false, x is the best
    point within it and the status is `INACCURATE`. Without it, "short_step" tries growing values.

    >>> import jaxqp
    >>> s = jaxqp.solve_standard(0.0, [-1.0, 0.0], [[0.001, 1.0]], [1.0])
    >>> s.x.round().tolist()
    [1000.0, 0.0]
    """
    given = Arguments(Q, c, A, b, lb=0.0, ub=None if bound is None else 1.0)
    arguments, *call, settings = _read_with("solve_standard", options, given, grow=bound is None)
    if bound is None:
        return layer(arguments, *call, settings=settings)
    arguments = arguments._replace(ub=read_scalar("bound", bound, arguments.c.dtype))
    return bounded_layer(arguments, *call, settings=settings)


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
    h_lower: Any = None,
    **options: Any,
) -> History:
    """Run `solve` and record each iteration. It takes no `early_stop`, `warm_start` or `gradient_smoothing`.

    The arrays have length `max_iter`, or the plan's M. With neither, they are as long as the solve
    took, which needs concrete data. They have no derivative.

    >>> import jaxqp
    >>> record = jaxqp.history(1.0, [2.0, -0.5], lb=-1, ub=1)
    >>> record.x[-1].round(3).tolist(), bool(record.tau[-1] < record.tau[0])
    ([-1.0, 0.5], True)
    """
    given = Arguments(Q, c, A, b, G, h, lb, ub, h_lower)
    arguments, tol, _, _, settings = _read_with("history", options, given, known=_OF_HISTORY)
    length = settings.max_iter or (settings.plan and settings.plan.M)
    if length:
        return record(arguments, tol, settings=settings, length=length)[0]
    if is_traced((arguments, tol)):
        raise ValueError("Inside jit or vmap, history needs a static length: pass max_iter, or a plan.")
    length = settings.steps
    if settings.method == "short_step":  # A power of two, so that like problems share their program.
        length = 2 ** int(layer(arguments, tol, None, None, settings=settings).iterations).bit_length()
    padded, _ = record(arguments, tol, settings=settings, length=length)
    return History(*(column[: int(padded.count)] for column in padded[:-1]), padded.count)  # type: ignore[call-arg]


def read_call(given: dict[str, Any]) -> tuple[Arguments, Any, Any, Settings]:
    """The arguments, tol, the warm start and the settings of a call of `solve` with these keywords, and any F and g."""
    options = {name: given[name] for name in OPTIONS if name in given}
    data = Arguments._make(map(given.get, Arguments._fields))
    arguments, tol, _, warm_start, settings = _read_with("solve", options, data)
    return arguments, tol, warm_start, settings


def _read_with(owner: str, options: dict[str, Any], given: Arguments, known: Any = OPTIONS, grow: bool = False) -> Any:
    """The arguments of `layer`, and then the settings."""
    check_names(owner, options, known)
    options = OPTIONS | options
    settings = read_settings(*map(options.get, _STATIC))
    settings = settings._replace(grow=True) if grow and settings.method == "short_step" else settings
    given = given._replace(softness=options["softness"], penalty=options["penalty"], smoothing=options["smoothing"])
    return *_read(given, settings, options["tol"], options["gradient_smoothing"], options["warm_start"]), settings


def _read(
    given: Arguments, settings: Settings, tol: Any, gradient_smoothing: Any, warm_start: Any
) -> tuple[Arguments, Any, Any, Any]:
    """The arguments of `layer`."""
    given, warm_start, _ = aligned(given, warm_start)
    arguments = read(given if given.smoothing is None else given._replace(smoothing=None))
    if any(isinstance(M, Sparse) for M in arguments) and may_run_by_xla(settings.engine):
        arguments = with_positions(arguments, given)
    dtype = arguments.c.dtype
    if given.smoothing is not None:
        arguments = arguments._replace(smoothing=read_scalar("smoothing", given.smoothing, dtype, zero=True))
    if given.softness is not None and arguments.softness.ndim == 0:
        arguments = arguments._replace(softness=read_scalar("softness", given.softness, dtype, zero=True))
    if settings.method == "short_step":
        _check_short_step(arguments, settings, warm_start)
    if tol is None and settings.plan is not None:
        tol = settings.plan.tol
    gradient_smoothing = read_scalar("gradient_smoothing", gradient_smoothing, dtype, zero=True)
    return arguments, read_scalar("tol", tol, dtype), gradient_smoothing, read_warm_start(warm_start)


def _check_short_step(arguments: Arguments, settings: Settings, warm_start: Any) -> None:
    def infinite(bound: Any) -> bool:
        return bound is None or (not is_traced(bound) and bool(np.isinf(bound).any()))

    for present, what in (
        (arguments.F is not None, "a least-squares term F"),
        (arguments.h_lower is not None, "h_lower"),
        (arguments.G is not None and 0 not in arguments.G.shape, "inequality rows G"),
        (infinite(arguments.lb) or (infinite(arguments.ub) and not settings.grow), "an absent or infinite lb or ub"),
        (arguments.smoothing is not None, "smoothing"),
        (arguments.softness is not None, "softness"),
        (arguments.penalty is not None, "penalty"),
        (warm_start is not None, "warm_start"),
    ):
        if present:
            raise ValueError(
                f"method='short_step' solves the paper's box QP, and cannot take {what}. Use method='long_step'."
            )
