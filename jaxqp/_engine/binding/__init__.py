"""jaxqp's JAX primitives. Every use of JAX's internals is in this folder."""

from jaxqp._engine.binding import executables
from jaxqp._engine.binding.deferral import deferred
from jaxqp._engine.binding.derivative import with_derivative
from jaxqp._engine.binding.linear import as_linear, forked
from jaxqp._engine.binding.operation import Task, call

__all__ = ["Task", "as_linear", "call", "deferred", "forked", "with_derivative"]

executables.prepare()
