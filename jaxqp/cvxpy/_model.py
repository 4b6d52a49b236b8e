"""From the parameters of one problem to a call of `jaxqp.solve`, and back to CVXPY's terms."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxqp
from jaxqp.cvxpy._affine import Values, take
from jaxqp.cvxpy._bounds import Bounds
from jaxqp.cvxpy._options import is_sparse
from jaxqp.cvxpy._program import Program
from jaxqp.cvxpy._squares import find_squares, substitute


class Output(NamedTuple):
    """The program's columns that make up a variable, or the rows that make up a dual variable."""

    places: np.ndarray
    is_dual: bool


class Model:
    """A program, arranged as jaxqp takes it. `penalty` and `softness` have an entry for each of its rows."""

    def __init__(
        self, program: Program, maximise: bool, penalty: np.ndarray, softness: np.ndarray, options: Mapping[str, Any]
    ) -> None:
        self.program, self.maximise = program, maximise
        self.squares = squares = find_squares(program)
        self.Q, self.c, self.coupling = substitute(program, squares)
        self.C = C = program.C.columns(squares.kept)
        self.bounds = Bounds(C, program.d, ~program.is_equality & (penalty == np.inf) & (softness == 0))
        self.equalities = np.flatnonzero(program.is_equality & ~squares.substituted)
        self.inequalities = np.setdiff1d(np.flatnonzero(~program.is_equality), self.bounds.rows)
        self.rows = rows = np.r_[self.equalities, self.inequalities]
        self.A, self.G = C.rows(self.equalities), C.rows(self.inequalities)
        self.penalty, self.softness = penalty[rows], (softness + squares.softness)[rows]
        hessian_entries = None if self.Q.is_diagonal else len(self.Q.row)
        self.sparse = is_sparse(options, (len(rows), C.shape[1]), len(self.A.row) + len(self.G.row), hessian_entries)

    def solve(self, values: Values, checks: Sequence[Array], options: Mapping[str, Any]) -> jaxqp.Solution:
        """The input is invalid unless all the `checks` of the parameters' attributes are true."""
        arguments = self.arguments(values)
        if not checks:
            return jaxqp.solve(**arguments, **options)
        valid = functools.reduce(jnp.logical_and, map(jnp.all, checks))
        arguments["c"] = jnp.where(valid, arguments["c"], np.nan)
        solution = jaxqp.solve(**arguments, **options)
        return solution._replace(reason=jnp.where(valid, solution.reason, jaxqp.Reason.INVALID_parameter.value))

    def read(self, values: Values, solution: jaxqp.Solution, outputs: Sequence[Output]) -> tuple[Array, ...]:
        def variable(columns: np.ndarray) -> Array:
            zero = len(solution.x)
            return take(jnp.pad(solution.x, (0, 1)), np.where(columns < 0, zero, self.squares.source[columns]))

        multipliers = self._multipliers(values, solution) if any(output.is_dual for output in outputs) else None
        return tuple(
            (take(multipliers, places.ravel()) if is_dual else variable(places.ravel())).reshape(places.shape)
            for places, is_dual in outputs
        )

    def arguments(self, values: Values) -> dict[str, Any]:
        """Those of `jaxqp.solve`."""

        def matrix(M: Any) -> Any:
            return M.sparse(values) if self.sparse else M.dense(values)

        arguments = {"Q": self.Q.diagonal()(values) if self.Q.is_diagonal else matrix(self.Q), "c": self.c(values)}
        arguments["lb"], arguments["ub"], _ = self.bounds(values)
        if len(self.coupling.row):
            arguments["c"] = arguments["c"] + self.coupling.times(values, self.squares.shift(values))
        if len(self.equalities):
            arguments |= {"A": matrix(self.A), "b": self.program.d[self.equalities](values)}
        if len(self.inequalities):
            arguments |= {"G": matrix(self.G), "h": self.program.d[self.inequalities](values)}
        if self.softness.any():
            arguments["softness"] = self.softness
        if (self.penalty < np.inf).any():
            arguments["penalty"] = self.penalty
        return arguments

    def _multipliers(self, values: Values, solution: jaxqp.Solution) -> Array:
        """One for each row of the program."""
        sides = [side.multipliers(values, solution.z_box) for side in (self.bounds.lower, self.bounds.upper)]
        known = jnp.concatenate([solution.y, solution.z, *sides])
        return jnp.zeros(self.C.shape[0], values.dtype).at[np.r_[self.rows, self.bounds.rows]].set(known)

    def restated(self, values: Values, solution: jaxqp.Solution) -> jaxqp.Solution:
        """The solution with the objective, the residual and the status of the problem as it was written."""
        program, squares, dtype = self.program, self.squares, values.dtype
        values = Values(_if_answered(solution, values.vectors), dtype)
        x = squares.scale.astype(dtype) * jnp.pad(solution.x, (0, 1))[squares.source] + squares.shift(values)
        cost = jnp.sum(x * (program.Q.times(values, x) / 2 + program.c(values))) + program.offset(values)[0]
        status, residual = solution.status, solution.residual
        if squares.softness.any():

            def excess(rows: np.ndarray) -> Array:
                return self.C.rows(rows).times(values, solution.x) - program.d[rows](values)

            square = np.flatnonzero(squares.softness)
            cost += jnp.sum(excess(square) ** 2 / (2 * squares.softness[square]).astype(dtype))
            residual = _norm(excess(np.setdiff1d(self.equalities, square)), jnp.maximum(excess(self.inequalities), 0))
        *_, gaps = self.bounds(values)
        if gaps is not None:
            residual = _norm(residual[None], gaps)
            conflict = (status == jaxqp.Status.SOLVED.value) & jnp.any(gaps > 0)
            status = jnp.where(conflict, jaxqp.Status.LEAST_SQUARES.value, status)
        cost, residual = _if_answered(solution, (-cost if self.maximise else cost, residual))
        return solution._replace(objective=cost, residual=residual, status=status)


def _if_answered(solution: jaxqp.Solution, arrays: Any) -> Any:
    """The arrays, with no derivative in a sample that failed. Its NaN would reach the gradient of a shared value."""
    answered = solution.status <= jaxqp.Status.INACCURATE.value
    return jax.tree.map(lambda array: jnp.where(answered, array, lax.stop_gradient(array)), arrays)


def _norm(*parts: Array) -> Array:
    """The 2-norm, with a derivative of zero at zero."""
    square = jnp.sum(jnp.concatenate(parts) ** 2)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
