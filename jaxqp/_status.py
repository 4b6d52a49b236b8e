"""How a solve ended, and what to do about it."""

import enum


class Reason(enum.IntEnum):
    """Why a solve ended `INACCURATE` or, after a success, why its derivative is in doubt."""

    NONE = 0
    PRECISION = 1
    ITERATIONS = 2
    INNER_SOLVES = 3
    BOUND = 4
    PLAN = 5
    DERIVATIVE = 6

    @property
    def message(self) -> str:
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


X64 = 'enable x64 with jax.config.update("jax_enable_x64", True) and pass float64 data'
UNPROVEN = "x is the best point found, but its accuracy could not be shown."

_STATUSES = {
    Status.SOLVED: "x has the least cost and meets the hard constraints, to rounding or within the tol that was given.",
    Status.LEAST_SQUARES: "The hard constraints conflict. x is the best of the points that violate them least.",
    Status.INACCURATE: (
        f"{UNPROVEN} Set a looser tol, raise max_iter, or, in float32, {X64}. Solution.message names the cause."
    ),
    Status.UNBOUNDED: "The cost falls without limit. Add bounds lb and ub, or add a multiple of I to Q.",
    Status.NOT_CONVEX: "Q has a negative eigenvalue. Build it as L @ L.T, or add a multiple of I to it.",
    Status.INVALID_INPUT: (
        "The input holds a NaN, an infinity (only h, ub and penalty may be +inf, and h_lower and lb -inf), lb > ub, "
        "h_lower > h, a negative penalty or softness, or a traced option that is out of range. "
        "Check what produced it. method='short_step' also needs finite bounds; 'long_step' does not."
    ),
}

_REASONS = {
    Reason.NONE: "",
    Reason.PRECISION: "Rounding stopped the progress. Set a looser tol, or scale the data to like sizes.",
    Reason.ITERATIONS: "The iteration limit came first. Raise max_iter.",
    Reason.INNER_SOLVES: (
        "The inner Krylov solves (conjugate gradients) did not converge: the problem is too "
        "ill-conditioned for them. Add a multiple of I to Q, set softness or smoothing, or a looser tol. "
        "Dense matrices are factored instead, and so are sparse ones in the kernel, unless the factor is too large."
    ),
    Reason.BOUND: "x presses against `bound`, so the solution lies beyond it. Raise bound, or pass None.",
    Reason.PLAN: "The data exceeds the plan's bounds. Make a plan with larger norms.",
    Reason.DERIVATIVE: (
        "The derivative may be inexact: the active set is in doubt, or its system is too ill-conditioned for this "
        "dtype. Leave out tol, add a multiple of I to Q, or set softness or smoothing."
    ),
}
