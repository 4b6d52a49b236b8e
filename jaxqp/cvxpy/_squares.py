"""Take out the variables that CVXPY adds for squares.

CVXPY writes ‖Fx − g‖² as ‖t‖² with rows Fx − t = g. Where such a row ties t to a single variable, t is substituted.
Any other becomes one of jaxqp's soft rows, which costs the same without t. FᵀF is never formed, since that would
square the condition number.
"""

from typing import NamedTuple

import numpy as np

from jaxqp.cvxpy._affine import Affine, Matrix, renumbering
from jaxqp.cvxpy._program import Program


class Squares(NamedTuple):
    """The program's variable j is scale[j]·x[source[j]] + shift[j], or absent where source[j] is −1."""

    kept: np.ndarray
    """The program's columns that make up x."""
    source: np.ndarray
    scale: np.ndarray
    shift: Affine
    substituted: np.ndarray
    """Whether each row is gone."""
    softness: np.ndarray
    """For each row, ω if it now stands for a square, and otherwise 0."""


def find_squares(program: Program) -> Squares:
    C, Q, (m, n) = program.C, program.Q, program.C.shape
    added_row, spare_column = program.is_equality.copy(), np.bincount(C.column, minlength=n) == 1
    for rows in program.rows_of.values():
        added_row[rows] = False
    for columns in program.columns_of.values():
        spare_column[columns[columns >= 0]] = False

    # At most one t in each row: the entry of a column that is in the quadratic cost, and in no other row.
    curvature, fixed = Q.diagonal(), ~C.entries.varies
    entry = np.flatnonzero(added_row[C.row] & spare_column[C.column] & curvature.nonzero[C.column] & fixed)[::-1]
    row, first = np.unique(C.row[entry], return_index=True)
    entry = entry[first]
    t, pivot = C.column[entry], C.entries.constant[entry]

    start = np.searchsorted(C.row, row)
    other = np.minimum(np.where(entry == start, start + 1, start), len(C.row) - 1)
    tied = (C.row_lengths[row] == 2) & fixed[other]
    plain = (Q.row_lengths[t] == 1) & ~curvature.varies[t] & (curvature.constant[t] > 0) & ~program.c.nonzero[t]
    soft = plain & ~tied

    kept = np.setdiff1d(np.arange(n), t[tied | soft])
    source, scale = renumbering(kept, n), np.ones(n)
    source[t[tied]] = source[C.column[other[tied]]]
    scale[t[tied]] = -C.entries.constant[other[tied]] / pivot[tied]
    shift = program.d[row[tied]].scaled(1 / pivot[tied]).summed(t[tied], n)
    substituted, softness = np.zeros(m, bool), np.zeros(m)
    substituted[row[tied]] = True
    softness[row[soft]] = pivot[soft] ** 2 / curvature.constant[t[soft]]
    return Squares(kept, source, scale, shift, substituted, softness)


def substitute(program: Program, squares: Squares) -> tuple[Matrix, Affine, Matrix]:
    """Q, c and K such that the cost in x is ½xᵀQx + (c + K·shift)ᵀx, and a constant."""
    Q, source, scale, n = program.Q, squares.source, squares.scale, len(squares.kept)
    hessian = Matrix.of(source[Q.row], source[Q.column], Q.entries.scaled(scale[Q.row] * scale[Q.column]), (n, n))
    shifted = np.where(squares.shift.nonzero[Q.column], Q.column, -1)
    coupling = Matrix.of(source[Q.row], shifted, Q.entries.scaled(scale[Q.row]), (n, len(source)))
    present = source >= 0
    return hessian, program.c.scaled(scale)[present].summed(source[present], n), coupling
