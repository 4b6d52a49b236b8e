"""The choice of linear back end from the structure of the matrices, and the regularisation it needs."""

from jax import Array

from jaxqp._linear import dense, krylov, schur
from jaxqp._linear.matrices import Dense, Diagonal, Matrix, Rows
from jaxqp._linear.system import Solve, System

ULPS = 4.0
"""A factored diagonal is raised by this many eps, so that no rank is needed."""

_LANE_ROWS = 48


def _has_entries(Q: Matrix, C: Rows) -> bool:
    return isinstance(Q, Dense | Diagonal) and all(isinstance(block, Dense) for block in C.blocks())


def _is_schur(Q: Matrix, C: Rows) -> bool:
    m, n = C.shape
    return isinstance(Q, Diagonal) and (m < n if _has_entries(Q, C) else m <= krylov.FEW_ROWS)


def is_dense(Q: Matrix, C: Rows) -> bool:
    """Whether a step factors an n×n matrix."""
    return _has_entries(Q, C) and not _is_schur(Q, C)


def lanes_for(n: int) -> int:
    """How many problems of n variables to lay side by side, or 0 if one at a time is faster."""
    # A chunk stays in cache, and its rows do not fall a multiple of 4 KiB apart.
    return 128 if n <= 12 else 76 if n <= 16 else 52 if n <= 32 else 0


def lanes(Q: Matrix, C: Rows) -> int:
    m, n = C.shape
    return lanes_for(n) if _has_entries(Q, C) and m <= _LANE_ROWS else 0


def compliance(Q: Matrix, C: Rows, eps: float) -> float:
    """The relative ω of a Newton matrix: about √eps, or what conjugate gradients can cope with."""
    direct = _has_entries(Q, C) or all(block.shape[0] <= krylov.FEW_ROWS for block in C.blocks())
    return max(4 * eps**0.5, 0 if direct else 1e-4)


def gram(Q: Matrix, C: Rows, weights: Array) -> Array | None:
    """`System.gram` for these row weights, or None if the back end has no use for it."""
    if not (is_dense(Q, C) and isinstance(C.A, Dense) and C.A.shape[0]):
        return None
    return C.A.gram(C.split(weights)[0] / weights[0])


def prepare(system: System) -> System:
    """Do the work that later systems share if they differ only in `diagonal` and the weights of G."""
    if not (is_dense(system.Q, system.C) and system.C.A.shape[0]):
        return system
    return system._replace(base=dense.base(system), gram=None)


def factor(system: System) -> Solve:
    if is_dense(system.Q, system.C):
        return dense.factor(system)
    return (schur if _is_schur(system.Q, system.C) else krylov).factor(system)
