"""Read a CVXPY problem as a QP whose data is affine in the parameters.

CVXPY renames and packs variables and parameters in ways that change with their attributes and its version. So each
expression that we need to find again goes in as a *probe*, a row `expression == 0` whose coefficients say where it is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxqp.cvxpy._affine import Affine, Matrix, renumbering
from jaxqp.cvxpy._attributes import projection
from jaxqp.cvxpy._audit import audit
from jaxqp.cvxpy._checks import check_cones
from jaxqp.cvxpy._internals import Form, expand_atoms, read_tensor


class Program(NamedTuple):
    """Minimise ½xᵀQx + cᵀx + offset, where each row of Cx − d is zero or else at most zero."""

    Q: Matrix
    c: Affine
    offset: Affine
    C: Matrix
    d: Affine
    is_equality: np.ndarray
    rows_of: dict[int, np.ndarray]
    """By id, the rows of each of the user's constraints, in its shape."""
    columns_of: dict[int, np.ndarray]
    """By id, the columns of each variable that was asked for, in its shape. −1 is an entry that is always zero."""
    named_columns: Sequence[tuple[str, np.ndarray]] = ()
    """The name and the columns of each of the problem's variables."""


def read_program(problem: cp.Problem, parameters: Sequence[cp.Parameter], variables: Sequence[cp.Variable]) -> Program:
    cost = -problem.objective.expr if isinstance(problem.objective, cp.Maximize) else problem.objective.expr
    cost, forms, constraints = expanded = expand_atoms(cost, list({c.id: c for c in problem.constraints}.values()))
    check_cones(constraints, problem.variables())
    unknowns = cp.Problem(cp.Minimize(0), [cp.Zero(cost), *constraints]).variables()
    unknowns = list({v.id: v for v in (*variables, *unknowns, *(form.x for form in forms))}.values())
    wanted = [cost, *unknowns]
    probed = _Probed(constraints, wanted + [form.P for form in forms if form.P.parameters()], parameters)

    cost_row = probed.M.rows(probed.rows(cost))
    slopes = cost_row.entries.summed(cost_row.column, probed.M.shape[1])
    terms = [_hessian(form, probed, slopes) for form in forms]
    placeholders = [probed.columns(form.placeholder) for form in forms]
    columns = np.setdiff1d(np.arange(probed.M.shape[1]), np.concatenate([[-1], *placeholders]))
    rows = probed.constraint_rows
    new_row, new_column = renumbering(rows, probed.M.shape[0]), np.r_[renumbering(columns, probed.M.shape[1]), -1]

    none = np.zeros(0, int)
    left, right, entries = zip((none, none, slopes[none]), *terms, strict=True)
    i, j = np.concatenate(left + right), np.concatenate(right + left)  # xᵀPx = ½xᵀ(P + Pᵀ)x
    Q = Matrix.of(new_column[i], new_column[j], Affine.join(entries * 2), (len(columns), len(columns)))

    is_equality = probed.tensor.is_equality[rows]
    sign, C = np.where(is_equality, 1.0, -1.0), probed.M.rows(rows).columns(columns)
    program = Program(
        Q,
        slopes[columns],
        probed.constants[probed.rows(cost)],
        Matrix(C.row, C.column, C.entries.scaled(sign[C.row]), C.shape),
        probed.constants[rows].scaled(-sign),
        is_equality,
        {c.id: _shaped(new_row[probed.tensor.rows_of.get(c.id, none)], c) for c in constraints},
        {v.id: _shaped(new_column[probed.columns(v)], v) for v in unknowns},
    )
    audit(program, expanded, parameters, unknowns)
    return program._replace(
        rows_of={c.id: program.rows_of[c.id] for c in problem.constraints},
        columns_of={v.id: program.columns_of[v.id] for v in variables},
        named_columns=[(v.name(), program.columns_of[v.id]) for v in problem.variables()],
    )


class _Probed:
    """The constraints and the probes together, as rows Mx + constants."""

    def __init__(self, constraints: list[Any], wanted: list[Any], parameters: Sequence[cp.Parameter]) -> None:
        self._probes = {id(e): cp.Zero(cp.vec(e, order="F")) for e in [*wanted, *parameters]}
        self.tensor = tensor = read_tensor([*constraints, *self._probes.values()])
        m, n = len(tensor.is_equality), tensor.variables
        is_probe = np.zeros(m, bool)
        for expression in [*wanted, *parameters]:
            is_probe[self.rows(expression)] = True
        self.constraint_rows = np.flatnonzero(~is_probe)

        packed = Affine(tensor.entries[:, [-1]].toarray().ravel(), tensor.entries[:, :-1])
        free = tensor.column == n
        constants = packed[free].summed(tensor.row[free], m)
        # A packed parameter is the mean of the user's entries that it stands for: two, in a symmetric matrix.
        own_rows = np.concatenate([np.zeros(0, int), *(_shaped(self.rows(p), p).ravel() for p in parameters)])
        copies = constants.linear[own_rows].T.tocsr()
        packing = sp.csr_array(copies.multiply(1 / np.maximum(np.diff(copies.indptr), 1)[:, None]))
        if parameters:  # CVXPY 1.8 packs no parameter, and so would ignore its pattern or symmetry.
            packing = packing @ sp.block_diag([projection(p) for p in parameters], format="csr")
        self.constants = Affine(constants.constant, constants.linear @ packing)
        entries = Affine(packed.constant, packed.linear @ packing)
        self.M = Matrix.of(tensor.row, np.where(free, -1, tensor.column), entries, (m, n))
        self._column_in_row = np.full(m, -1)
        self._column_in_row[self.M.row] = self.M.column

    def rows(self, expression: cp.Expression) -> np.ndarray:
        return self.tensor.rows_of.get(self._probes[id(expression)].id, np.zeros(0, int))

    def columns(self, variable: cp.Expression) -> np.ndarray:
        return self._column_in_row[self.rows(variable)]


def _hessian(form: Form, probed: _Probed, slopes: Affine) -> tuple[np.ndarray, np.ndarray, Affine]:
    """The rows, columns and entries of a form's P, times its weight. By DPP, one of the two is constant."""
    x, weights = probed.columns(form.x), slopes[probed.columns(form.placeholder)]
    if form.P.parameters():
        j, i = np.divmod(np.arange(form.P.size), len(x))
        return x[i], x[j], probed.constants[probed.rows(form.P)].scaled(weights.constant[form.owner[i]])
    P = sp.coo_array(form.P.value if sp.issparse(form.P.value) else np.atleast_2d(form.P.value))
    return x[P.row], x[P.col], weights[form.owner[P.row]].scaled(P.data)


def _shaped(column_major: np.ndarray, like: Any) -> np.ndarray:
    return column_major.reshape(like.shape, order="F")
