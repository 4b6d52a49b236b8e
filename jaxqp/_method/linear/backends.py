"""The choice of linear back end from the structure of the matrices, and the regularisation it needs."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqp._inputs.matrices import Dense, Diagonal, Matrix, Rows
from jaxqp._inputs.sparse import Sparse
from jaxqp._method.constants import FEW_ROWS
from jaxqp._method.linear import banded, dense, direct, krylov, layouts, schur
from jaxqp._method.linear.system import Factor, System
from jaxqp._target import target


def working_forms(Q: Matrix, C: Rows) -> tuple[Matrix, Rows]:
    """The symmetric part of Q, and C, as the back ends compute with them."""
    if not target().kernel:
        return layouts.working_forms(Q, C)
    Q, C = Q.canonical(symmetric=True), C.canonical()
    return Q, direct.analysed(Q, C) if any(isinstance(M, Sparse) for M in (Q, C.A, C.G)) else C


def hessian_alone(Q: Matrix) -> tuple[Matrix, Rows]:
    """A Q from `working_forms`, without the rows. It may have a small factor even if the whole system has not."""
    none = Rows(*[Dense(Q.diagonal()[None][:0])] * 2)
    if not isinstance(Q, Sparse):
        return Q, none
    return (Q, direct.analysed(Q, none)) if target().kernel else layouts.working_forms(Q, none)


def has_entries(Q: Matrix, C: Rows) -> bool:
    return isinstance(Q, Dense | Diagonal) and all(isinstance(block, Dense) for block in C.blocks())


def eliminates_x(Q: Matrix, C: Rows) -> bool:
    """Whether dx is found from dy, and so magnifies its rounding wherever a variable has little curvature."""
    if C.analysis is not None or layouts.is_banded(Q, C):
        return False
    m, n = C.shape
    return isinstance(Q, Diagonal) and (2 * m < n if has_entries(Q, C) else m <= FEW_ROWS)


def least_compliance(Q: Matrix, C: Rows, eps: float, failed: Array) -> Any:
    """The ω that a hard row gets in a Newton matrix of size 1: about √eps, or what conjugate gradients cope with."""
    fine, coarse = eps**0.5, max(eps**0.5, krylov.COMPLIANCE)
    if C.analysis is not None:
        return jnp.where(direct.is_chosen(C, failed), fine, coarse)
    factored = has_entries(Q, C) or layouts.is_banded(Q, C) or all(block.shape[0] <= FEW_ROWS for block in C.blocks())
    return fine if factored else coarse


def factor(system: System, shift: Array | float) -> Factor:
    """Factor the system with its diagonal raised by the share `shift`."""
    Q, C = system.Q, system.C
    if C.analysis is not None:
        return direct.factor(system, shift)
    if layouts.is_banded(Q, C):
        return banded.factor(system, shift)
    return (schur if eliminates_x(Q, C) else dense if has_entries(Q, C) else krylov).factor(system, shift)
