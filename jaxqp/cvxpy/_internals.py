"""All that relies on CVXPY's undocumented names. The rest of the package uses only its manual."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.quad_form import QuadForm, SymbolicQuadForm
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver

VERSION = tuple(int(part) for part in cp.__version__.split(".")[:2])
_INSTALL = 'Install a version that it is tested with: pip install "cvxpy>=1.8,<1.11"'
MISREAD = (
    f"jaxqp cannot read this problem from CVXPY {cp.__version__}: at a test point, its reading of {{}} differs from "
    f"CVXPY's own value. {_INSTALL}"
)
if VERSION < (1, 8):
    raise ImportError(f"CVXPY {cp.__version__} is too old for jaxqp.cvxpy. {_INSTALL}")


def is_dpp(problem: cp.Problem) -> bool:
    """From 1.9, a QP's cost may hold quad_form(x, P) with a parameter P."""
    rules: Any = problem.is_dpp
    return rules() or (VERSION >= (1, 9) and rules(quad_form_dpp="qp"))


class Form(NamedTuple):
    """The placeholder's entry k stands for the sum of xᵢPᵢⱼxⱼ over those i whose owner is k."""

    placeholder: cp.Variable
    x: Any
    """A variable."""
    P: Any
    owner: np.ndarray
    atom: cp.Expression
    """The same, as the atom of x that it came from."""


class Expanded(NamedTuple):
    """A cost that is affine in the variables and in placeholders for its quadratic forms, and cone constraints."""

    cost: cp.Expression
    forms: list[Form]
    constraints: list[Any]


class _Expansion(Dcp2Cone):
    def canonicalize_expr(self, expr: Any, args: Any, affine_above: bool) -> Any:  # type: ignore[override]
        if isinstance(expr, Elementwise) and type(expr) in self.quad_canon_methods and _is_parametric(expr):
            # CVXPY would put the present value of square(parameter) in its place.
            expr = expr.copy([cp.Variable(expr.shape)])
        return super().canonicalize_expr(expr, args, affine_above)


def _is_parametric(expression: cp.Expression) -> bool:
    return expression.is_constant() and bool(expression.parameters())


def _folded(node: Any) -> Any:
    """The tree with a number for each atom of constants that is not affine, for which CVXPY would ask for a cone."""
    if not isinstance(node, Atom | cp.Constraint):
        return node
    if isinstance(node, Atom) and not (isinstance(node, AffAtom) or node.variables() or node.parameters()):
        return cp.Constant(node.value)
    args = [_folded(arg) for arg in node.args]
    return node if all(map(operator.is_, args, node.args)) else node.copy(args)


def expand_atoms(cost: cp.Expression, constraints: list[Any]) -> Expanded:
    """CVXPY could extract the forms too, but through a dense array of variables × parameters."""
    problem = cp.Problem(cp.Minimize(_folded(cost)), [_folded(constraint) for constraint in constraints])
    expanded, _ = _Expansion(quad_obj=True).apply(problem)
    forms: list[Form] = []

    def without_forms(node: Any) -> Any:
        if not isinstance(node, SymbolicQuadForm):
            return node.copy([without_forms(arg) for arg in node.args]) if node.args else node
        (x, P), atom = node.args, node.original_expression
        owner = np.zeros(x.size, int) if node.size == 1 else np.arange(x.size)
        for k, block in enumerate(node.block_indices or ()):
            owner[block] = k
        forms.append(Form(cp.Variable(node.shape), x, P, owner, atom.copy([x, *atom.args[1:]])))
        return forms[-1].placeholder

    return Expanded(without_forms(expanded.objective.expr), forms, expanded.constraints)


def evaluate(expression: cp.Expression, point: Mapping[int, np.ndarray]) -> tuple[np.ndarray, float]:
    """Its value, and the largest finite number on the way. The leaves' values come from `point`, by their ids."""
    sizes = [0.0]

    def value(node: Any, may_be_sparse: bool = False) -> Any:
        if isinstance(node, cp.Variable | cp.Parameter):
            return point[node.id]
        is_product = type(node) in (MulExpression, QuadForm)
        result = node.numeric([value(arg, is_product) for arg in node.args]) if node.args else node.value
        if sp.issparse(result):
            return result if may_be_sparse else result.toarray().reshape(node.shape)
        sizes.append(np.max(np.abs(result), initial=0, where=np.isfinite(result)))
        return np.reshape(result, node.shape)

    with np.errstate(all="ignore"):
        return value(expression), max(sizes)


class Tensor(NamedTuple):
    """Rows M·(x, 1), where M is affine in CVXPY's own vector θ of parameters. A row is 0, or else at least 0."""

    row: np.ndarray
    column: np.ndarray
    entries: sp.csr_array
    """M[row, column] = entries @ (θ, 1)."""
    variables: int
    is_equality: np.ndarray
    rows_of: dict[int, np.ndarray]
    """By a constraint's id, its rows in column-major order."""


class _Named:
    def import_solver(self) -> None:
        """There is nothing more to import."""

    def name(self) -> str:
        return "JAXQP"

    def can_solve(self, problem_form: Any) -> bool:
        """From 1.9, CVXPY's own answer counts a cone for sqrt(2) too. So the cones are judged once they are formed."""
        return True

    def cite(self, data: Any) -> str:
        return ""


class _Reader(_Named, ConicSolver):
    """A solver in name only, which hands back what it is given before any parameter has a value."""

    SUPPORTED_CONSTRAINTS = [cp.Zero, cp.NonNeg]

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"program": problem}, {}

    def solve_via_data(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("This solver only reads.")


def read_tensor(constraints: Sequence[Any]) -> Tensor:
    """The coefficients of affine constraints, and of those that their variables' attributes imply."""
    problem: Any = cp.Problem(cp.Minimize(0), list(constraints))
    backend = None if problem.parameters() else cp.SCIPY_CANON_BACKEND  # From 1.10, the default then forms no tensor.
    program = problem.get_problem_data(_Reader(), canon_backend=backend)[0]["program"]
    sizes = [constraint.size for constraint in program.constraints]
    rows = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    stored = sp.coo_array(program.A)
    stored.eliminate_zeros()
    places, entry = np.unique(stored.row.astype(np.int64), return_inverse=True)
    column, row = np.divmod(places, sum(sizes))
    is_equality = np.repeat([isinstance(constraint, cp.Zero) for constraint in program.constraints], sizes)
    # From 1.10, a solver gets the program formatted, which negates the equalities.
    data = np.where(is_equality[row[entry]] & program.formatted, -stored.data, stored.data)
    return Tensor(
        row,
        column,
        sp.csr_array((data, (entry, stored.col)), shape=(len(places), stored.shape[1])),
        program.x.size,
        is_equality,
        {constraint.id: own for constraint, own in zip(program.constraints, rows, strict=True)},
    )


class Outcome(NamedTuple):
    """What CVXPY is told."""

    status: str
    point: tuple[np.ndarray, float] | None = None
    """x and its cost."""
    multipliers: np.ndarray | None = None
    """Those of A and then of G. Without a point, they are a certificate of infeasibility."""
    seconds: float = 0.0
    iterations: int = 0
    extra: Any = None


class Interface(_Named, QpSolver):
    """CVXPY's side of a QP solver. A subclass supplies `run`."""

    def apply(self, problem: Any) -> Any:
        if problem.is_mixed_integer() or not all(isinstance(c, cp.Zero | cp.NonNeg) for c in problem.constraints):
            raise cp.SolverError("JAXQP solves only QPs and LPs with continuous variables. Choose another solver.")
        return super().apply(problem)

    def run(self, qp: tuple[Any, ...], options: dict[str, Any], previous: Any, verbose: bool) -> Outcome:
        """Solve the QP (Q, c, A, b, G, h). `previous` is the `extra` of an earlier outcome to start from, or None."""
        raise NotImplementedError

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Outcome:
        cache = {} if solver_cache is None else solver_cache
        qp = tuple(data[key] for key in (settings.P, settings.Q, settings.A, settings.B, settings.F, settings.G))
        options = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        outcome = self.run(qp, options, cache.get(self.name()) if warm_start else None, verbose)
        cache[self.name()] = outcome.extra
        return outcome

    def invert(self, solution: Outcome, inverse_data: Any) -> Solution:
        statistics = {
            settings.SOLVE_TIME: solution.seconds,
            settings.NUM_ITERS: solution.iterations,
            settings.EXTRA_STATS: solution.extra,
        }
        failure = failure_solution(solution.status, statistics)
        if solution.multipliers is None:
            return failure
        constraints = [*inverse_data[self.EQ_CONSTR], *inverse_data[self.NEQ_CONSTR]]
        parts = np.split(solution.multipliers, np.cumsum([constraint.size for constraint in constraints], dtype=int))
        duals = {c.id: part.item() if c.size == 1 else part for c, part in zip(constraints, parts, strict=False)}
        if solution.point is None:
            return Solution(solution.status, failure.opt_val, {}, duals, statistics)
        x, cost = solution.point
        primal = {inverse_data[self.VAR_ID]: x}
        return Solution(solution.status, cost + inverse_data[settings.OFFSET], primal, duals, statistics)
