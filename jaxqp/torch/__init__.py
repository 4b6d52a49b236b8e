"""jaxqp on PyTorch tensors, with autograd."""

try:
    import torch  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise ImportError("jaxqp.torch needs PyTorch. Install it: pip install torch") from error

from jaxqp.torch import _autograd  # noqa: F401
from jaxqp.torch._solve import diagnose, solve
from jaxqp.torch._wrap import wrap

__all__ = ["diagnose", "solve", "wrap"]
