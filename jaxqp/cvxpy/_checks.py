"""Say why a problem, or a list of its parameters or variables, cannot make a layer."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
from cvxpy.constraints import Equality, Inequality
from cvxpy.error import DCPError, DPPError

from jaxqp.cvxpy._internals import is_dpp

_LINEAR = (Equality, Inequality, cp.Zero, cp.NonNeg, cp.constraints.NonPos)
_CONES = {
    "SOC": "a second-order cone (from norm2, or from a square in a constraint or inside another atom)",
    "ExpCone": "an exponential cone (from exp, log, entr or the like)",
    "PSD": "a semidefinite cone",
}


def check_problem(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, but it is a {type(problem).__name__}.")
    discrete = [v.name() for v in problem.variables() if v.attributes["integer"] or v.attributes["boolean"]]
    discrete += [str(c.args[0]) for c in problem.constraints if isinstance(c, cp.FiniteSet)]
    if discrete:
        raise ValueError(f"The problem has integer variables ({', '.join(discrete)}). Relax them to an interval.")
    if any(leaf.is_complex() for leaf in (*problem.variables(), *problem.parameters(), *problem.constants())):
        raise ValueError("The problem is complex, and a layer is real. Split it into real and imaginary parts.")
    if not problem.is_dcp():
        culprit = next((part for part in (problem.objective, *problem.constraints) if not part.is_dcp()), problem)
        raise DCPError(f"The problem is not DCP, so CVXPY cannot show that it is convex. The cause is: {culprit}")
    if not is_dpp(problem):
        raise DPPError(
            "The problem is not DPP: its data is not affine in the parameters. Make each product or other function "
            "of parameters a parameter of its own, and compute its value in JAX. For quad_form(x, P), "
            "write sum_squares(L.T @ x) with P = L @ L.T."
        )


def check_cones(constraints: Sequence[Any], variables: Sequence[cp.Variable]) -> None:
    kinds = {type(c).__name__ for c in constraints if not isinstance(c, _LINEAR)}
    kinds |= {"PSD" for v in variables if v.attributes["PSD"] or v.attributes["NSD"]}
    if kinds:
        needs = " and ".join(_CONES.get(kind, f"the cone {kind}") for kind in sorted(kinds))
        raise ValueError(f"The problem is not a QP or an LP: it needs {needs}. Use a conic layer, such as cvxpylayers.")


def listed(name: str, leaves: Any, kind: type, allowed: Sequence[Any]) -> tuple[Any, ...]:
    if not isinstance(leaves, list | tuple):
        raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}, but it is a {type(leaves).__name__}.")
    known = {id(leaf) for leaf in allowed}
    for leaf in leaves:
        if not isinstance(leaf, kind):
            raise TypeError(f"{name} must list only cvxpy.{kind.__name__}, but it holds {leaf!r}.")
        if id(leaf) not in known:
            raise ValueError(f"{name} lists {leaf.name()}, which is not in the problem.")  # type: ignore[attr-defined]
    return tuple(leaves)


def check_each_once(parameters: Sequence[cp.Parameter], problem: cp.Problem) -> None:
    given = {id(p) for p in parameters}
    if missing := [p.name() for p in problem.parameters() if id(p) not in given]:
        raise ValueError(f"parameters is missing {', '.join(missing)}. List every parameter, or make it a constant.")
    if len(given) < len(parameters):
        raise ValueError("parameters lists a parameter twice. List each once.")
