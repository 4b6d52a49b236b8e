"""An engine's operations, and the choice between the JAX engine and the kernel."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._certificate import Certificate
from jaxqp._engine import binding
from jaxqp._engine.binding import Task
from jaxqp._engine.constants import OPENING_TRIES, ULPS
from jaxqp._engine.jax import face as on_face
from jaxqp._engine.jax import solve as long_step
from jaxqp._engine.jax.face import Face
from jaxqp._engine.jax.linear import backends
from jaxqp._engine.jax.linear.system import Step, System
from jaxqp._engine.kernel import library
from jaxqp._engine.kernel.operands import Operation, arrange
from jaxqp._engine.result import Result, Root
from jaxqp._inputs.data import Data
from jaxqp._inputs.guess import Guess
from jaxqp._inputs.masks import with_masks
from jaxqp._inputs.matrices import Matrix, Rows
from jaxqp._inputs.operator import Implicit
from jaxqp._inputs.options import Settings


def solve(data: Data, tol: Array | None, guess: Guess | None, valid: Array, settings: Settings) -> Result:
    """From raw data to the point, its face, the certificate and the status."""
    result = run(_SOLVE, (data, tol, guess, valid), settings, data.Q, data.C, settings)
    if settings.working_dtype == "float32":  # The engine may have seen rounded bounds.
        data = with_masks(data)
        variables, x = result.side[: len(data.c)], jnp.clip(result.root.x, data.lb, data.ub)
        x = jnp.where((variables != 0) & (result.reason == 0), jnp.where(variables < 0, data.lb, data.ub), x)
        result = result._replace(root=result.root._replace(x=jnp.where(result.status <= 2, x, result.root.x)))
    return (
        result if settings.early_stop else result._replace(iterations=jnp.full_like(result.iterations, settings.steps))
    )


def solve_on_face(face: Face, rhs: Array, settings: Settings, *, transpose: bool) -> Array:
    """The linear solve of a derivative, for the two `Levels` stacked."""
    return run(_SOLVE_ON_FACE, (face, rhs), (transpose, settings.fixed), face.Q, face.C, settings)


def pull_back(
    face: Face, rhs: Array, root: Root, names: tuple[str, ...], settings: Settings
) -> tuple[Array, dict[str, Array]]:
    """The transposed `solve_on_face`, and with it the cotangents of the dense matrices that are named.

    Only the kernel has this. The JAX engine gets the same by transposing the conditions.
    """
    levels, *matrices = run(_PULL_BACK, (face, rhs, root), names, face.Q, face.C, settings)
    return levels, dict(zip("QAG", matrices, strict=True))


def solve_system(system: System, shift: Array, f: Array, g: Array, settings: Settings) -> tuple[Step, Array]:
    """One solve for Algorithm 1, and whether its factor was sound. `shift` multiplies the least shift."""
    return run(_SOLVE_SYSTEM, (system, shift, f, g), None, system.Q, system.C, settings)


def may_run_in_jax(settings: Settings) -> bool:
    """Whether a call might reach the JAX engine. A program that is being staged may yet be lowered for any platform."""
    if settings.engine is not None:
        return settings.engine == "jax"
    staged = isinstance(lax.iota(jnp.int32, 1), jax.core.Tracer)
    return staged or jax.default_backend() != "cpu" or library.unavailable() is not None


def expects_kernel(settings: Settings, Q: Matrix, C: Rows) -> bool:
    """Whether a call is likely to reach the kernel. That is certain only once the program is lowered."""
    return settings.engine != "jax" and not _operators(Q, C) and jax.default_backend() == "cpu"


def _operators(Q: Matrix, C: Rows) -> list[str]:
    return [name for name, matrix in zip("QAG", (Q, C.A, C.G), strict=True) if isinstance(matrix, Implicit)]


def run(task: Task, args: tuple[Any, ...], static: Any, Q: Matrix, C: Rows, settings: Settings) -> Any:
    engine, dtype, operators = settings.engine, settings.working_dtype, _operators(Q, C)
    if operators and engine == "kernel":
        raise ValueError(
            f"engine='kernel' needs the entries of {operators[0]}, which is an Operator. Pass engine=None."
        )
    if operators:  # The user's function may compute in the input's dtype, whatever it is given.
        engine, dtype = "jax", dtype or jax.tree.leaves(task.shapes(*args, static))[0].dtype.name
    return binding.call(task, args, static, engine=engine, working_dtype=dtype)


def _solve_shapes(data: Data, *_: Any) -> Result:
    (m, n), like, code = data.C.shape, functools.partial(_shaped, dtype=data.c.dtype), _shaped((), jnp.int32)
    slacks = None if data.smoothing is None else like((2, n + (m if data.penalty is None else 2 * m)))
    root, side = Root(like((n,)), like((m,)), like((m,))), _shaped((n + m,), jnp.int32)
    return Result(root, like((n,)), side, Certificate(*[like(())] * 5), code, code, code, _shaped((m,), bool), slacks)


def _solve_operands(batch_axes: int, data: Data, tol: Any, guess: Any, valid: Any, settings: Settings) -> Any:
    guessed = {} if guess is None else {f"guess_{name}": part for name, part in guess._asdict().items()}
    return arrange(
        Operation.SOLVE,
        batch_axes=batch_axes,
        limits=(settings.steps, settings.turns, OPENING_TRIES if settings.opening is None else settings.opening),
        tol=tol,
        valid=valid,
        **data._asdict(),
        **guessed,
    )


def _face_in_jax(face: Face, rhs: Array, static: tuple[bool, bool], input_eps: float) -> Array:
    return on_face.solve_on_face(face, rhs, transpose=static[0], fixed=static[1], input_eps=input_eps)


def _face_shapes(_: Face, rhs: Array, __: Any) -> Any:
    return _like(rhs)


def _face_operands(batch_axes: int, face: Face, rhs: Array, static: tuple[bool, bool]) -> Any:
    operation = Operation.SOLVE_ON_FACE_TRANSPOSED if static[0] else Operation.SOLVE_ON_FACE
    return arrange(operation, batch_axes=batch_axes, rhs=rhs, **face._asdict())


def _pull_back_shapes(face: Face, rhs: Array, _: Root, names: tuple[str, ...]) -> list[Any]:
    matrices = zip("QAG", (face.Q, face.C.A, face.C.G), strict=True)
    return [_like(rhs), *(_shaped(M.shape if name in names else (0,), rhs.dtype) for name, M in matrices)]


def _pull_back_operands(batch_axes: int, face: Face, rhs: Array, root: Root, _: tuple[str, ...]) -> Any:
    point = {f"root_{name}": part for name, part in root._asdict().items()}
    return arrange(Operation.SOLVE_ON_FACE_TRANSPOSED, batch_axes=batch_axes, rhs=rhs, **face._asdict(), **point)


def _system_in_jax(system: System, shift: Array, f: Array, g: Array, *_: Any) -> tuple[Step, Array]:
    solve, sound = backends.factor(system, shift * ULPS * jnp.finfo(f.dtype).eps)
    dx, dy, converged = solve(f, g, 0.0)
    return Step(dx, dy, jnp.asarray(converged)), sound


def _system_shapes(_: System, __: Array, f: Array, g: Array, ___: None) -> tuple[Step, Array]:
    return Step(_like(f), _like(g), _FLAG), _FLAG


def _system_operands(batch_axes: int, system: System, shift: Any, f: Any, g: Any, _: None) -> Any:
    return arrange(Operation.SOLVE_SYSTEM, batch_axes=batch_axes, shift=shift, f=f, g=g, **system._asdict())


def _shaped(shape: tuple[int, ...], dtype: Any) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype)


def _like(array: Array) -> Any:
    return _shaped(array.shape, array.dtype)


_FLAG = _shaped((), bool)
_SOLVE = Task(long_step.solve, _solve_shapes, _solve_operands)
_SOLVE_ON_FACE = Task(_face_in_jax, _face_shapes, _face_operands)
_PULL_BACK = Task(None, _pull_back_shapes, _pull_back_operands)
_SOLVE_SYSTEM = Task(_system_in_jax, _system_shapes, _system_operands)
