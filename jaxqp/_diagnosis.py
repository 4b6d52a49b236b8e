"""`jaxqp.diagnose`: find what is wrong with one problem, and say it in the user's terms."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqp._api import OPTIONS, read_call, solve, solve_least_squares
from jaxqp._history import record
from jaxqp._inputs.arrays import Arguments, as_data, as_squares, is_pandas
from jaxqp._inputs.data import Data
from jaxqp._inputs.labels import aligned
from jaxqp._inputs.matrices import Dense, Diagonal, Matrix
from jaxqp._inputs.options import check_names
from jaxqp._inputs.problem import with_masks
from jaxqp._inputs.sparse import Sparse
from jaxqp._method.constants import NOISE
from jaxqp._sharding import is_traced
from jaxqp._solution import Solution
from jaxqp._status import Reason, Status, explanation
from jaxqp._vectors import beyond, denoise

_LISTED = 8
_DENSE_EIGENVALUES, _LOBPCG_STEPS = 1000, 300
_AXES = {"c": "x", "lb": "x", "ub": "x", "Q": "x", "b": "A", "h": "G", "h_lower": "G", "g": "F"}
"""What the first index of an argument counts."""
_NO_LIMIT = {"h": np.inf, "ub": np.inf, "penalty": np.inf, "h_lower": -np.inf, "lb": -np.inf}


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What `jaxqp.diagnose` found. Print it to read the cause, the cure and the iterations.

    Attributes:
        solution: what `jaxqp.solve` returns.
        violation: that of A's rows and then of G's. It is positive above an upper limit, negative below a lower one,
            and zero where a row holds to rounding.
        direction: a ray along which the cost falls without limit, or a direction of negative curvature, or None.
            Its largest entry has the size 1.
    """

    solution: Solution
    violation: Any
    direction: Any
    _text: str

    def __repr__(self) -> str:
        return self._text


def diagnose(
    Q: Any = None,
    c: Any = None,
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    lb: Any = None,
    ub: Any = None,
    **options: Any,
) -> Diagnosis:
    """Solve one problem, outside `jit` and `vmap`, and find the rows, bounds or entries that are at fault.

    Args:
        **options: those of `solve`. With `F` and `g`, the problem is that of `solve_least_squares`.

    >>> import jaxqp
    >>> print(jaxqp.diagnose(1.0, [0.0, 0.0], A=[1.0, 1.0], b=5.0, ub=[1.0, 2.0]))  # doctest: +ELLIPSIS
    LEAST_SQUARES: The hard constraints conflict. ...
      A[0] is 2 below its limit of 5
    ...
      ub[0] = 1
      ub[1] = 2
    ...
    """
    given = {"Q": Q, "c": c, "A": A, "b": b, "G": G, "h": h, "lb": lb, "ub": ub, **options}
    check_names("diagnose", options, [*OPTIONS, "h_lower", "F", "g"])
    for name in Arguments._fields:
        shape = tuple(getattr(given.get(name), "shape", ()))
        if len(shape) > 2 or (name not in ("Q", "A", "G", "F") and len(shape) == 2 and 1 not in shape):
            raise ValueError(f"{name} has shape {shape}, but diagnose takes one problem. Pass one sample, {name}[i].")
    F, g = given.pop("F", None), given.pop("g", None)
    if F is None and g is None:
        solution = solve(**given)
    else:
        solution = solve_least_squares(F, g, **given)
        given |= {"F": F, "g": g, "Q": 0.0 if Q is None else Q, "c": 0.0 if c is None else c}
    require_concrete(solution)
    call = read_call(given)
    ordered, _, labels = aligned(Arguments._make(map(given.get, Arguments._fields)), given.get("warm_start"))
    of_F = next(
        (v.index for v, axes in ((ordered.F, 2), (ordered.g, 1)) if is_pandas(v.__class__) and v.ndim == axes), None
    )
    return Examiner(call[0], {"x": labels.variables, "A": labels.A, "G": labels.G, "F": of_F}).examine(solution, *call)


def require_concrete(solution: Solution) -> None:
    if is_traced(solution):
        raise TypeError("diagnose needs concrete values. Call it outside jit, vmap and grad, on one sample.")


def listing(title: str, sizes: np.ndarray, line: Callable[[int], str]) -> list[str]:
    """A line for each of the largest entries that are not zero, under a title."""
    found = np.flatnonzero(sizes)
    lines = [f"  {line(k)}" for k in found[np.argsort(-np.abs(1.0 * sizes[found]), stable=True)][:_LISTED].tolist()]
    more = [f"  and {len(found) - _LISTED:,} more"] if len(found) > _LISTED else []
    return ["", title, *lines, *more] if lines else []


class Examiner:
    """Writes the diagnosis of a problem. A subclass can give its rows, bounds and variables other names."""

    own_rows: Any = True
    own_variables: Any = True
    """Which rows and variables the user wrote. The others are not listed."""

    def __init__(self, arguments: Arguments, labels: dict[str, Any]) -> None:
        self.data: Data = jax.device_get(_masked(arguments))
        self.arguments, self.labels, self.equalities = arguments, labels, self.data.C.A.shape[0]

    def label(self, axis: str, k: int) -> str:
        index = self.labels.get(axis)
        return str(k) if index is None else repr(index[k : k + 1].tolist()[0])

    def variable(self, j: int) -> str:
        return f"x[{self.label('x', j)}]"

    def row(self, i: int) -> str:
        return f"A[{self.label('A', i)}]" if i < self.equalities else f"G[{self.label('G', i - self.equalities)}]"

    def violated(self, i: int, amount: float) -> str:
        side, limits = ("above", self.data.upper) if amount > 0 else ("below", self.data.lower)
        return f"{self.row(i)} is {abs(amount):.3g} {side} its limit of {limits[i]:g}"

    def bound(self, j: int, upper: bool) -> str:
        name = "ub" if upper else "lb"
        return f"{name}[{self.label('x', j)}] = {getattr(self.data, name)[j]:g}"

    def examine(self, solution: Solution, arguments: Arguments, tol: Any, warm_start: Any, settings: Any) -> Diagnosis:
        """The arguments after the solution are those of the solve, which is repeated to record its iterations."""
        x, status, reason = np.asarray(solution.x), Status(int(solution.status)), Reason(int(solution.reason))
        violation, direction = np.asarray(_violation(self.data, x)), None
        lines, table = [f"{status.name}: {explanation(status, reason, x.dtype)}"], []
        if status == Status.INVALID_INPUT:
            lines += self.invalid(reason)
        elif status == Status.NOT_CONVEX:
            least, error, vector = _least_eigenvalue(self.data.Q, x.dtype)
            if least < 0:
                direction, ridge = vector, 1.01 * (error - least)
                lines += ["", f"The least eigenvalue of Q is {least:.3g}. Adding {ridge:.3g} * I would make it convex."]
                lines += self._along("The cost curves down along this direction:", direction)
        else:
            length = max(2 ** int(solution.iterations).bit_length(), 32)  # Like problems share their program.
            history, ray = jax.device_get(record(arguments, tol, warm_start, settings=settings, length=length))
            table = ["", repr(history)] if history.count else []
            if status != Status.UNBOUNDED:
                lines += self._violations(status, x, violation)
            elif ray.any():
                direction = ray / np.abs(ray).max()
                lines += self._along("The cost falls along this ray, which no bound or hard row blocks:", direction)
        return Diagnosis(solution, violation, direction, "\n".join(lines + table))

    def _along(self, title: str, direction: np.ndarray) -> list[str]:
        shown = self.own_variables & (np.abs(direction) > np.finfo(direction.dtype).eps ** 0.5)
        return listing(title, np.where(shown, direction, 0), lambda j: f"{self.variable(j)}: {direction[j]:+.3g}")

    def _violations(self, status: Status, x: np.ndarray, violation: np.ndarray) -> list[str]:
        def rows(title: str, chosen: Any) -> list[str]:
            sizes = np.where(chosen & self.own_rows, violation, 0)
            return listing(title, sizes, lambda i: self.violated(i, violation[i]))

        data, hard, lines = self.data, np.ones(len(violation), bool), []
        hard &= (data.softness is None or data.softness == 0) & (data.penalty is None or data.penalty == np.inf)
        if status == Status.INACCURATE:
            lines += rows("The best point that was found violates these hard rows:", hard)
        elif status == Status.LEAST_SQUARES:
            lines += rows("These cannot all hold. Loosen one, or give it a penalty or a softness:", hard)
            push = np.where(self.own_variables, _push_on_bounds(data, x, np.where(hard, violation, 0)), 0)
            lines += listing("These bounds keep them from holding:", push, lambda j: self.bound(j, push[j] > 0))
        return lines + rows("These give way, as their penalty or softness lets them:", ~hard)

    def invalid(self, reason: Reason) -> list[str]:
        """The entries at fault in the argument that the reason names."""
        data, title, name = self.data, "These entries are invalid:", reason.name.removeprefix("INVALID_")
        if reason in (Reason.CROSSED_BOUNDS, Reason.CROSSED_ROWS):
            of_rows = reason == Reason.CROSSED_ROWS
            low, high, called = (data.lower, data.upper, self.row) if of_rows else (data.lb, data.ub, self.variable)
            gaps = np.where(low > high, low, 0) - np.where(low > high, high, 0)
            return listing(title, gaps, lambda k: f"{called(k)} must be at least {low[k]:g} and at most {high[k]:g}")

        (b, h_lower), (_, h), squares = (
            *map(data.C.split, (data.lower, data.upper)),
            as_squares(self.arguments, len(data.c)),
        )
        parts = data._asdict() | {"A": data.C.A, "G": data.C.G, "b": b, "h": h, "h_lower": h_lower}
        values, *indices = _entries((parts | (squares._asdict() if squares else {})).get(name))
        is_weight = name in ("penalty", "softness")
        bad = (~np.isfinite(values) & (values != _NO_LIMIT.get(name, 0))) | (is_weight & (values < 0))

        def entry(k: int) -> str:
            place = ", ".join(map(self.label, (_AXES.get(name, name), "x"), (int(index[k]) for index in indices)))
            return f"the {name} of {self.row(k)} is {values[k]:g}" if is_weight else f"{name}[{place}] is {values[k]:g}"

        return listing(title, bad, entry)


def _entries(array: Any) -> tuple[Any, ...]:
    """The values of a vector or a `Matrix`, and their indices along each axis. An operator's are not known."""
    if isinstance(array, Sparse):
        return tuple(map(np.asarray, array.coordinates()))
    values = np.asarray(array.entries if isinstance(array, Dense | Diagonal) else array)
    if values.ndim == 0:
        return (np.zeros(0),)
    indices: Any = np.broadcast_arrays(*np.indices(values.shape, sparse=True))
    return values.ravel(), *(index.flat for index in indices)


@jax.jit
def _masked(arguments: Arguments) -> Data:
    return with_masks(as_data(arguments))


@jax.jit
def _violation(data: Data, x: Any) -> Any:
    position, terms = data.C.with_terms(x)
    return denoise(beyond(position, data.lower, data.upper), NOISE * np.finfo(x.dtype).eps * terms)


@jax.jit
def _push_on_bounds(data: Data, x: Any, violation: Any) -> Any:
    """The multipliers of the bounds in the least-violation problem. As usual, one counts if it exceeds its slack."""
    (slope, terms), (_, size) = (data.C.with_terms(v, transpose=True) for v in (violation, jnp.sign(violation)))
    slack = jnp.where(slope < 0, data.ub - x, x - data.lb)
    beyond_rounding = jnp.abs(slope) > np.finfo(x.dtype).eps ** 0.5 * terms
    return jnp.where(beyond_rounding & (slack >= 0) & (slack * size < jnp.abs(slope) / size), -slope, 0)


def _least_eigenvalue(Q: Matrix, dtype: Any) -> tuple[float, float, np.ndarray]:
    """Its value, the residual that bounds its error, and its eigenvector, whose largest entry is 1."""
    from scipy.sparse.linalg import lobpcg

    n = Q.shape[0]
    if isinstance(Q, Diagonal):
        return float(Q.entries.min()), 0.0, (np.arange(n) == np.argmin(Q.entries)).astype(dtype)

    def times(V: np.ndarray) -> np.ndarray:
        return np.array(_symmetric_products(Q, V.T.astype(dtype)), float).T

    if n <= _DENSE_EIGENVALUES:
        values, vectors = np.linalg.eigh(times(np.eye(n)))
    else:
        diagonal, start = np.abs(Q.diagonal())[:, None], np.random.default_rng(0).normal(size=(n, 1))
        scale = diagonal + (np.median(diagonal) or diagonal.max() or 1)
        with warnings.catch_warnings(action="ignore"):  # It warns if it has not reached the last digit.
            values, vectors = lobpcg(
                times, start, M=lambda V: V / scale, tol=1e-30, maxiter=_LOBPCG_STEPS, largest=False
            )
    least, v = float(values[0]), vectors[:, :1]
    return least, float(np.linalg.norm(times(v) - least * v)), (v[:, 0] / v.flat[np.argmax(np.abs(v))]).astype(dtype)


@jax.jit
def _symmetric_products(Q: Matrix, vectors: Any) -> Any:
    return jax.lax.map(lambda v: Q.mv(v) / 2 + Q.rmv(v) / 2, vectors)
