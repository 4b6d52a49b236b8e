"""What a solve returns."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._certificate import Certificate
from jaxqp._status import Reason, Status, explanation

_LISTED = 10
_DIAGNOSE = "To find the cause in one problem, print jaxqp.diagnose(...), or layer.diagnose(...) for a CVXPY layer."


class SolveError(RuntimeError):
    """Raised by `Solution.raise_for_status`."""


class Solution(NamedTuple):
    """The answer to one QP, or under `vmap` to a batch. The first six fields are differentiable.

    The multipliers satisfy Qx + c + Aᵀy + Gᵀz + z_box = 0 with z ≥ 0, except where `h_lower` presses.

    Attributes:
        x: the solution, always within the bounds.
        y: the multipliers of Ax = b.
        z: those of G's rows: positive at h, negative at h_lower.
        z_box: those of the bounds: negative at lb, positive at ub.
        objective: ½xᵀQx + cᵀx, plus ½‖Fx − g‖² in a least-squares problem. It has no penalty and no masked cost.
        residual: the 2-norm of all rows' violations. If they are all hard, it estimates the least violation χ.
        status: a `Status`, as an integer.
        iterations: the steps taken; K + M for the short-step method.
        certificate: the bounds on the error that the status follows from.
        reason: a `Reason`, as an integer: the cause of a failure or of an inexact derivative.
    """

    x: Array
    y: Array
    z: Array
    z_box: Array
    objective: Array
    residual: Array
    status: Array
    iterations: Array
    certificate: Certificate
    reason: Array

    @staticmethod
    def cold(n: int, equalities: int = 0, inequalities: int = 0, dtype: Any = None) -> "Solution":
        """A placeholder with the shapes and dtypes of a solution, to be the first carry of a `lax.scan`.

        As a `warm_start` it means a cold start. Its x and multipliers are zero, and its status is `INACCURATE`.

        Args:
            n: the number of variables.
            equalities: the number of rows of A.
            inequalities: the number of rows of G.
            dtype: that of the problem's data. None is JAX's default float.

        >>> first = Solution.cold(3, inequalities=2)
        >>> first.x.shape, first.z.shape, bool(first.success)
        ((3,), (2,), False)
        """
        for name, size, least in (("n", n, 1), ("equalities", equalities, 0), ("inequalities", inequalities, 0)):
            if not isinstance(size, numbers.Integral) or size < least:
                raise ValueError(f"{name} must be a Python int of at least {least}, not {size!r}. Pass a static size.")
        dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
        if dtype not in (np.float32, np.float64):
            raise ValueError(f"dtype must be None, float32 or float64, not {dtype}. Pass that of the solution's x.")
        vectors = [jnp.zeros(size, dtype) for size in (n, equalities, inequalities, n)]
        scalars = [jnp.full((), value, dtype) for value in (0, 0, np.inf, np.inf, np.inf, 0, 0)]
        status, iterations, reason = (jnp.int32(code) for code in (Status.INACCURATE.value, 0, Reason.NONE.value))
        return Solution._make([*vectors, *scalars[:2], status, iterations, Certificate(*scalars[2:]), reason])

    @property
    def success(self) -> Array:
        """Whether the status is `SOLVED` or `LEAST_SQUARES`. It works inside `jit`."""
        return self.status <= Status.LEAST_SQUARES.value

    @property
    def exact_derivative(self) -> Array:
        """Whether the solve succeeded, on an active set whose derivative is exact. It works inside `jit`."""
        return self.success & (self.reason == Reason.NONE.value)

    @property
    def message(self) -> str:
        """What happened and what to do, with a line for each outcome in a batch. Not inside `jit`."""
        return self._report(lambda *_: True)

    def raise_for_status(self, strict: bool = False) -> "Solution":
        """Raise `SolveError`, naming the samples that failed and the cure; else return the solution.

        Args:
            strict: also raise if the constraints conflict (`LEAST_SQUARES`), or if the derivative may be inexact.
        """
        if report := self._report(lambda code, cause: any((code, cause)) if strict else code > Status.LEAST_SQUARES):
            raise SolveError(report)
        return self

    def _report(self, wanted: Callable[[int, int], bool]) -> str:
        """A line for each pair of a status and a reason that occurs and is wanted."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "The status has no value inside jit or vmap. Check the Solution outside, or use `.success`."
            )
        status, reason = np.asarray(_on_host(self.status)), np.asarray(_on_host(self.reason))
        found = sorted(set(zip(status.ravel().tolist(), reason.ravel().tolist(), strict=True)))
        outcomes, lines = [pair for pair in found if wanted(*pair)], []
        for code, cause in outcomes:
            samples = _samples((status == code) & (reason == cause))
            lines.append(f"{Status(code).name}{samples}: {explanation(code, cause, self.x.dtype)}")
        return "\n".join([*lines, _DIAGNOSE] if any(code != Status.SOLVED for code, _ in outcomes) else lines)

    def __repr__(self) -> str:
        host = jax.tree.map(_on_host, self)
        leaves = jax.tree.leaves(host)
        concrete = all(
            isinstance(a, Array | np.ndarray | np.generic) and not isinstance(a, jax.core.Tracer) for a in leaves
        )
        if not (concrete and _holds_codes(host.status, Status) and _holds_codes(host.reason, Reason)):
            return f"Solution({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"
        fields = {**host._asdict(), **host.certificate._asdict()}
        shown = ("x", "y", "z", "z_box", "objective", "residual", "gap", "excess", "iterations")
        lines = self.message.splitlines()
        for name in shown:
            if np.size(fields[name]):
                text = np.array2string(np.asarray(fields[name]), precision=6, threshold=12, prefix=" " * 14)
                lines.append(f"{name:<12}{text}")
        return "Solution(\n" + "".join(f"  {line}\n" for line in lines) + ")"


def _on_host(field: Any) -> Any:
    """The fields of a solution from `jaxqp.torch` are tensors, which NumPy may not be able to read."""
    return field.detach().cpu().numpy() if hasattr(field, "detach") else field


def _holds_codes(array: Array, kind: type[Status] | type[Reason]) -> bool:
    """False for the gradient of a Solution, and for the like results of `tree.map`."""
    return getattr(array, "dtype", None) == jnp.int32 and bool(np.isin(array, list(kind)).all())


def _samples(mask: np.ndarray) -> str:
    if mask.ndim == 0:
        return ""
    indices = [str(i[0] if mask.ndim == 1 else tuple(i)) for i in np.argwhere(mask).tolist()]
    more = ", ..." if len(indices) > _LISTED else ""
    return f" in {len(indices)} of {mask.size} samples [{', '.join(indices[:_LISTED])}{more}]"
