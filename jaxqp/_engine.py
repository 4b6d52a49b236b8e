"""An engine's two operations."""

from jax import Array

from jaxqp._derivative import face
from jaxqp._derivative.face import Face, Levels
from jaxqp._inputs.guess import Guess
from jaxqp._inputs.options import Settings
from jaxqp._long_step import solve as long_step
from jaxqp._problem.problem import Data
from jaxqp._result import Result


def solve(data: Data, tol: Array | None, guess: Guess | None, valid: Array, settings: Settings) -> Result:
    return long_step.solve(data, tol, guess, valid, settings)


def solve_on_face(matrices: Face, rhs: Levels, settings: Settings, *, transpose: bool) -> tuple[Levels, Array]:
    return face.solve_on_face(matrices, rhs, transpose=transpose, fixed=settings.fixed)
