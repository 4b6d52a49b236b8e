"""jaxqp's JAX primitives, and every use of JAX's internals, apart from the jaxprs that `_compiler` reads."""

from jaxqp._binding.call import Work, call
from jaxqp._binding.derivative import with_derivative
from jaxqp._binding.engines import may_run_by_xla
from jaxqp._binding.sharing import shared_if_single

__all__ = ["Work", "call", "may_run_by_xla", "shared_if_single", "with_derivative"]
