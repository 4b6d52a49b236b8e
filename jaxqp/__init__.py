"""A differentiable convex QP layer for JAX that always answers and shows its accuracy."""

from jax.export import register_namedtuple_serialization as _serialisable

from jaxqp._api import history, solve, solve_box, solve_least_squares, solve_standard
from jaxqp._certificate import Certificate
from jaxqp._diagnosis import Diagnosis, diagnose
from jaxqp._history import History
from jaxqp._inputs.operator import Operator
from jaxqp._paper.planning import plan
from jaxqp._parameters import Parameters, parameters
from jaxqp._plan import Plan
from jaxqp._solution import Solution, SolveError
from jaxqp._status import Reason, Status

__version__ = "0.3.0"

__all__ = [
    "Certificate",
    "Diagnosis",
    "History",
    "Operator",
    "Parameters",
    "Plan",
    "Reason",
    "Solution",
    "SolveError",
    "Status",
    "diagnose",
    "history",
    "parameters",
    "plan",
    "solve",
    "solve_box",
    "solve_least_squares",
    "solve_standard",
]

for _kind in (Solution, Certificate, History):
    _serialisable(_kind, serialized_name=f"jaxqp.{_kind.__name__}")
