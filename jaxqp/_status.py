"""How a solve ended, and what to do about it."""

import enum
from typing import Any


class Reason(enum.IntEnum):
    """The cause behind a status. `Solution.reason` holds one of these as an integer array, also inside `jit`.

    The codes from `PRECISION` to `PLAN` explain `INACCURATE`, and `DERIVATIVE` marks a success whose derivative is in
    doubt. The others explain `INVALID_INPUT`: each `INVALID_` code ends in the name of the argument at fault.

    >>> import jaxqp
    >>> Reason(int(jaxqp.solve(1.0, [1.0, float("nan")]).reason)).name
    'INVALID_c'
    """

    NONE = 0
    PRECISION = 1
    ITERATIONS = 2
    INNER_SOLVES = 3
    BOUND = 4
    PLAN = 5
    DERIVATIVE = 6
    INVALID_Q = 7
    INVALID_c = 8
    INVALID_A = 9
    INVALID_b = 10
    INVALID_G = 11
    INVALID_h = 12
    INVALID_h_lower = 13
    INVALID_lb = 14
    INVALID_ub = 15
    INVALID_F = 16
    INVALID_g = 17
    CROSSED_BOUNDS = 18
    CROSSED_ROWS = 19
    INVALID_penalty = 20
    INVALID_softness = 21
    INVALID_smoothing = 22
    INVALID_gradient_smoothing = 23
    INVALID_tol = 24
    INVALID_bound = 25
    INVALID_parameter = 26

    @property
    def message(self) -> str:
        """What this reason means, and what to do."""
        return _REASONS[self]


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds one of these as an integer array.

    >>> Status(1).name
    'LEAST_SQUARES'
    """

    SOLVED = 0
    LEAST_SQUARES = 1
    INACCURATE = 2
    UNBOUNDED = 3
    NOT_CONVEX = 4
    INVALID_INPUT = 5

    @property
    def message(self) -> str:
        """What this status means, and what to do."""
        return _STATUSES[self]


def explanation(status: int, reason: int, dtype: Any) -> str:
    """What happened in one solve, and what to do."""
    text = Status(status).message
    if not reason:
        return text
    opening = {Status.INACCURATE: f"{_UNPROVEN} ", Status.INVALID_INPUT: ""}.get(Status(status), f"{text} ")
    rounding = dtype.itemsize == 4 and reason in (Reason.PRECISION, Reason.INNER_SOLVES, Reason.DERIVATIVE)
    return opening + Reason(reason).message + (f" For more digits, {_X64}." if rounding else "")


_X64 = 'enable x64 with jax.config.update("jax_enable_x64", True) and pass float64 data'
_UNPROVEN = "x is the best point found, but its accuracy could not be shown."
TRIANGLE = (
    "upper triangular, which is ambiguous. If it is one triangle of a symmetric matrix, as OSQP, PIQP and Clarabel "
    "read it, pass Q + Q.T - diag(Q.diagonal()). If the cost is x @ Q @ x / 2 as it stands, pass (Q + Q.T) / 2."
)
_NOT_FINITE = "holds a NaN or an infinity"
_NOT_LINEAR = "or is an Operator that is not linear. Check what produced it."
_NEEDS_BOX = "but method='short_step' needs finite bounds."

_STATUSES = {
    Status.SOLVED: "x has the least cost and meets the hard constraints, to rounding or within the tol that was given.",
    Status.LEAST_SQUARES: "The hard constraints conflict. x is the best of the points that violate them least.",
    Status.INACCURATE: (
        f"{_UNPROVEN} Set a looser tol, raise max_iter, or, in float32, {_X64}. Solution.message names the cause."
    ),
    Status.UNBOUNDED: "The cost falls without limit. Add bounds lb and ub, or add a multiple of I to Q.",
    Status.NOT_CONVEX: "Q has a negative eigenvalue. Build it as L @ L.T, or add a multiple of I to it.",
    Status.INVALID_INPUT: (
        "The input holds a NaN, an infinity where none may stand, limits that cross, a matrix or a parameter of the "
        "wrong kind, or an option that is out of range. Solution.message names the argument."
    ),
}

_REASONS = {
    Reason.NONE: "",
    Reason.PRECISION: "Rounding stopped the progress. Set a looser tol, or scale the data to like sizes.",
    Reason.ITERATIONS: "The iteration limit came first. Raise max_iter.",
    Reason.INNER_SOLVES: (
        "The inner Krylov solves (conjugate gradients) did not converge: the problem is too "
        "ill-conditioned for them. Add a multiple of I to Q, set softness or smoothing, or a looser tol. "
        "Dense matrices are factored instead, and so are sparse ones unless the factor is too large. "
        "The JAX engine also needs their indices to be concrete."
    ),
    Reason.BOUND: "x presses against `bound`, so the solution lies beyond it. Raise bound, or pass None.",
    Reason.PLAN: "The data exceeds the plan's bounds. Make a plan with larger norms.",
    Reason.DERIVATIVE: (
        "The derivative may be inexact: the active set is in doubt, or its system is too ill-conditioned for this "
        "dtype. Leave out tol, add a multiple of I to Q, or set softness or smoothing."
    ),
    **{Reason[f"INVALID_{name}"]: f"{name} {_NOT_FINITE}. Check what produced it." for name in "bg"},
    **{Reason[f"INVALID_{name}"]: f"{name} {_NOT_FINITE}, {_NOT_LINEAR}" for name in "AGF"},
    Reason.INVALID_Q: f"Q {_NOT_FINITE}, {_NOT_LINEAR} Or else Q is {TRIANGLE}",
    Reason.INVALID_c: (
        "c holds a NaN, or an infinity that is no mask. Check what produced it. To mask a variable, give it a finite "
        "bound for the infinite cost to press it against: a lower one for +inf, and an upper one for -inf."
    ),
    Reason.INVALID_h: "h holds a NaN or -inf. Check what produced it; +inf switches the limit off.",
    Reason.INVALID_h_lower: "h_lower holds a NaN or +inf. Check what produced it; -inf switches the limit off.",
    Reason.INVALID_lb: f"lb holds a NaN or +inf. Check what produced it; -inf means no bound, {_NEEDS_BOX}",
    Reason.INVALID_ub: f"ub holds a NaN or -inf. Check what produced it; +inf means no bound, {_NEEDS_BOX}",
    Reason.CROSSED_BOUNDS: "lb > ub for some variable. Put them in order, or state them as rows, which can give way.",
    Reason.CROSSED_ROWS: "h_lower > h in some row. Put the limits in order, or give each its own row.",
    Reason.INVALID_penalty: "penalty is negative or NaN. Make it zero or more; +inf keeps the row hard.",
    **{
        Reason[f"INVALID_{name}"]: f"{name} is negative, infinite or NaN. Make it zero, or positive and finite."
        for name in ("softness", "smoothing", "gradient_smoothing")
    },
    **{
        Reason[f"INVALID_{name}"]: f"{name} is not a positive, finite number. Pass one, or None."
        for name in ("tol", "bound")
    },
    Reason.INVALID_parameter: (
        "A CVXPY parameter's value breaks one of its attributes, such as nonneg, PSD, symmetric or sparsity. Compute "
        "it so that it cannot, as with softplus(w) or L @ L.T, or drop the attribute."
    ),
}
