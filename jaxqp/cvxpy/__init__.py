"""Write the problem in CVXPY, and solve it or train it in JAX."""

try:
    import cvxpy  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "cvxpy":
        raise
    raise ImportError('jaxqp.cvxpy needs CVXPY. Install it: pip install "cvxpy>=1.8,<1.11"') from error

from jaxqp.cvxpy._layer import Layer
from jaxqp.cvxpy._solver import JAXQP

__all__ = ["JAXQP", "Layer"]
