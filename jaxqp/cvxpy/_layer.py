"""A CVXPY problem as a JAX function."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._batch import common_batch, over_batch
from jaxqp._diagnosis import Diagnosis, require_concrete
from jaxqp._inputs.arrays import common_dtype, to_array, unwrapped
from jaxqp._inputs.labels import in_one_order
from jaxqp._solution import Solution
from jaxqp._status import Status
from jaxqp.cvxpy._affine import Values
from jaxqp.cvxpy._attributes import Attributes
from jaxqp.cvxpy._checks import check_each_once, check_problem, listed
from jaxqp.cvxpy._diagnosis import Parameter, abridged, diagnose
from jaxqp.cvxpy._model import Model, Output
from jaxqp.cvxpy._options import SCALARS, STATIC, check_options
from jaxqp.cvxpy._program import Program, read_program


class Layer:
    """The map from a CVXPY problem's parameters to its solution, as a pure JAX function.

    Args:
        problem: a DPP problem that CVXPY reduces to a QP or an LP.
        parameters: all of its parameters, in the order in which a call passes their values.
        variables: those to return. `constraint.dual_variables[0]` asks for a constraint's multiplier.
        penalty: as in `jaxqp.solve`. A number for all of `problem.constraints`, or a dict from some of them to
            numbers or arrays. Variables' attributes and the rows that CVXPY adds stay hard.
        softness: likewise.
        sparse: whether jaxqp gets sparse matrices. By default it does if they are large and mostly zero.
        **options: the other options of `jaxqp.solve`. A call may override these, and add a `warm_start`.

    >>> import cvxpy as cp, jax.numpy as jnp
    >>> x, point = cp.Variable(3, nonneg=True), cp.Parameter(3)
    >>> project = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.sum(x) == 1]), [point], [x])
    >>> (nearest,) = project(jnp.array([0.9, 0.5, -0.4]))
    >>> [round(v, 3) for v in nearest.tolist()]
    [0.7, 0.3, 0.0]
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        *,
        penalty: Any = None,
        softness: Any = None,
        sparse: bool | None = None,
        **options: Any,
    ) -> None:
        check_options("Layer", {**options, "sparse": sparse}, [*STATIC, *SCALARS, "penalty", "softness", "sparse"])
        check_problem(problem)
        duals = [(dual, constraint) for constraint in problem.constraints for dual in constraint.dual_variables]
        parameters = listed("parameters", parameters, cp.Parameter, problem.parameters())
        variables = listed("variables", variables, cp.Variable, problem.variables() + [dual for dual, _ in duals])
        check_each_once(parameters, problem)
        if not variables or not problem.variables():
            raise ValueError("There are no variables to solve for. List at least one.")

        constraint_of = {dual.id: constraint.id for dual, constraint in duals}
        program = read_program(problem, parameters, [v for v in variables if v.id not in constraint_of])
        outputs = [
            Output(program.rows_of[constraint_of[v.id]], True)
            if v.id in constraint_of
            else Output(program.columns_of[v.id], False)
            for v in variables
        ]
        weights = _row_weights("penalty", penalty, np.inf, program), _row_weights("softness", softness, 0.0, program)
        model = Model(program, isinstance(problem.objective, cp.Maximize), *weights, {**options, "sparse": sparse})
        attributes = [Attributes(parameter) for parameter in parameters]
        self._options = options
        self._shapes = [(parameter.name(), parameter.shape) for parameter in parameters]
        self._function = functools.partial(_solve, model, attributes, outputs)
        self._constraints = [(abridged(c), program.rows_of[c.id]) for c in problem.constraints]

    @functools.cached_property
    def _compiled(self) -> Any:
        return jax.jit(self._function, static_argnums=(3, 4, 5, 6))

    def __getstate__(self) -> dict[str, Any]:
        """A compiled function cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    def __call__(self, *values: Any, **options: Any) -> tuple[Array, ...]:
        """The variables, given a value for each parameter. Leading axes are a batch, and broadcast.

        They are NaN in a sample that is invalid, not convex or unbounded.
        """
        return self._run(values, options, with_solution=False)

    def solve(self, *values: Any, **options: Any) -> tuple[tuple[Array, ...], Solution]:
        """The variables, and jaxqp's `Solution`.

        Its `objective` is the problem's own. Its x and multipliers are those of the QP that jaxqp was given, and
        serve as the `warm_start` of a later call.
        """
        return self._run(values, options, with_solution=True)

    def diagnose(self, *values: Any, **options: Any) -> Diagnosis:
        """`jaxqp.diagnose` for one sample, in terms of the problem's own constraints, variables and parameters.

        Its `violation` has an array for each of `problem.constraints`, and its `direction` one for each of
        `problem.variables()`. Its `solution` is that of `solve`.
        """
        arrays, warm_start, scalars, static, batches, _ = self._read(values, options)
        names = [name for name, _ in self._shapes]
        for name, batch in zip(["warm_start", *names], batches, strict=True):
            if batch:
                raise ValueError(f"{name} has the batch axes {batch}, but diagnose takes one problem. Pass one sample.")
        _, solution = self.solve(*values, **options)
        require_concrete(solution)
        model, attributes, _ = self._function.args
        parameters = list(map(Parameter, names, attributes, map(jnp.asarray, arrays)))
        options = {**scalars, **dict(static), "warm_start": warm_start}
        return diagnose(model, self._constraints, parameters, solution, options)

    def _run(self, values: Sequence[Any], options: dict[str, Any], with_solution: bool) -> Any:
        return self._compiled(*self._read(values, options), with_solution)

    def _read(self, values: Sequence[Any], options: dict[str, Any]) -> tuple[Any, ...]:
        if options:
            check_options("A call of a layer", self._options | options, [*STATIC, *SCALARS, "warm_start"])
        options = self._options | options
        warm_start = options.pop("warm_start", None)
        if not isinstance(warm_start, Solution | None):
            raise TypeError(f"warm_start must be a Solution from layer.solve, not a {type(warm_start).__name__}.")
        names = [name for name, _ in self._shapes]
        if len(values) != len(names):
            raise TypeError(
                f"The layer takes a value for each parameter ({', '.join(names)}), but it was given {len(values)}."
            )
        arrays = [to_array(f"The value of {n}", v) for n, v in zip(names, in_one_order(names, values), strict=True)]
        batches = self._batches(arrays, warm_start)
        dtype = common_dtype(list(map(unwrapped, values)))
        static = tuple((name, options.pop(name)) for name in STATIC if name in options)
        return arrays, warm_start, options, static, batches, dtype

    def _batches(self, arrays: Sequence[Any], warm_start: Solution | None) -> tuple[tuple[int, ...], ...]:
        """The leading axes of the warm start, and of each value."""
        batches = [("warm_start", () if warm_start is None else warm_start.x.shape[:-1])]
        for (name, shape), array in zip(self._shapes, arrays, strict=True):
            leading = max(array.ndim - len(shape), 0)
            if array.shape[leading:] != shape:
                raise ValueError(
                    f"The value of {name} has shape {array.shape}, but the parameter has shape {shape}. "
                    "Pass that shape, after any batch axes."
                )
            batches.append((name, array.shape[:leading]))
        common_batch(batches)
        return tuple(batch for _, batch in batches)


def _solve(
    model: Model,
    attributes: Sequence[Attributes],
    outputs: Sequence[Output],
    arrays: Sequence[Array],
    warm_start: Solution | None,
    scalars: dict[str, Any],
    static: tuple[tuple[str, Any], ...],
    batches: Sequence[tuple[int, ...]],
    dtype: Any,
    with_solution: bool,
) -> Any:
    def one(scalars: dict[str, Any], warm_start: Solution | None, *arrays: Array) -> Any:
        tested = [test(array, dtype) for test, array in zip(attributes, arrays, strict=True)]
        values = Values([value.ravel() for value, _ in tested], dtype)
        checks = [f for _, flags in tested for f in flags]
        solution = model.solve(values, checks, {**scalars, **dict(static), "warm_start": warm_start})
        # Without the status, only a NaN can show that a sample has no answer.
        hidden = solution.status >= (Status.INVALID_INPUT if with_solution else Status.UNBOUNDED).value
        variables = tuple(jnp.where(hidden, np.nan, variable) for variable in model.read(values, solution, outputs))
        return (variables, model.restated(values, solution)) if with_solution else variables

    return over_batch(one, [scalars, warm_start, *arrays], [(), *batches])


def _row_weights(name: str, given: Any, hard: float, program: Program) -> np.ndarray:
    """A penalty or a softness for each row of the program."""
    weights = np.full(len(program.d), hard)
    if given is None:
        return weights
    if not isinstance(given, Mapping):
        if np.ndim(given):
            raise ValueError(f"{name} must be a number, or a dict from constraints to their weights.")
        chosen = dict.fromkeys(program.rows_of, given)
    elif all(isinstance(key, cp.Constraint) and key.id in program.rows_of for key in given):
        chosen = {constraint.id: weight for constraint, weight in given.items()}
    else:
        raise ValueError(f"Each key of {name} must be one of problem.constraints.")
    for key, weight in chosen.items():
        if isinstance(weight, jax.core.Tracer):
            raise TypeError(f"A layer's {name} is constant. To learn it, put the term in the cost with a parameter.")
        rows, weight = program.rows_of[key], np.asarray(to_array(name, weight), float)
        if weight.shape not in ((), rows.shape):
            raise ValueError(f"A {name} has shape {weight.shape}, but its constraint has shape {rows.shape}.")
        if not ((weight >= 0) & (np.isfinite(weight) | (weight == hard))).all():
            raise ValueError(f"{name} must be a number of at least 0, not {weight}. A hard row has {hard}.")
        weights[rows] = weight
    return weights
