"""Compare the program that was read with CVXPY's own evaluation of the problem, at a random point.

The coefficients come through CVXPY's undocumented names, whose meaning a new version may change without an error.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from jaxqp.cvxpy._affine import Affine, Matrix
from jaxqp.cvxpy._attributes import projection
from jaxqp.cvxpy._internals import MISREAD, Expanded, evaluate

_TOLERANCE = 1e-9
"""A share of the largest number in an evaluation."""


def audit(program: Any, expanded: Expanded, parameters: Sequence[cp.Parameter], variables: Sequence[Any]) -> None:
    """Raise on a mismatch. The program lists the rows of all the constraints, and the columns of all `variables`."""
    rng = np.random.default_rng(0)
    given = [rng.uniform(1, 2, p.size) for p in parameters]
    theta, x = np.concatenate([[], *given]), rng.uniform(1, 2, program.C.shape[1])
    padded = np.r_[x, 0]
    point = {v.id: padded[program.columns_of[v.id]] for v in variables}
    point |= {p.id: (projection(p) @ value).reshape(p.shape) for p, value in zip(parameters, given, strict=True)}
    for form in expanded.forms:
        point[form.placeholder.id] = evaluate(form.atom, point)[0]

    def at(vector: Affine) -> np.ndarray:
        return vector.constant + vector.linear @ theta

    def times(M: Matrix) -> np.ndarray:
        return np.bincount(M.row, at(M.entries) * x[M.column], M.shape[0])

    excess, implied = times(program.C) - at(program.d), np.ones(len(program.d), bool)
    _compare(
        "the cost", x @ (times(program.Q) / 2 + at(program.c)) + at(program.offset), *evaluate(expanded.cost, point)
    )
    for constraint in expanded.constraints:
        rows = program.rows_of[constraint.id]
        implied[rows] = False
        value, size = evaluate(constraint.expr, point)
        _compare(constraint, excess[rows], -value if isinstance(constraint, cp.NonNeg) else value, size)
        _compare(constraint, program.is_equality[rows], isinstance(constraint, cp.Zero | cp.constraints.Equality), 0)

    # The other rows are the variables' signs and bounds, in an order of CVXPY's own.
    limits = [evaluate(limit.expr, point)[0].ravel() for variable in variables for limit in variable.domain]
    wanted = np.sort(np.concatenate([[], *limits]))
    _compare("a variable's attributes", np.sort(np.where(program.is_equality, np.nan, excess)[implied]), wanted, 1)


def _compare(what: Any, read: np.ndarray, value: Any, size: float) -> None:
    same_size = np.size(value) in (1, read.size)
    if not (same_size and np.isclose(read, value, _TOLERANCE, _TOLERANCE * size, equal_nan=True).all()):
        raise RuntimeError(MISREAD.format(what))
