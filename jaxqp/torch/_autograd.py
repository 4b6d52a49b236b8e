"""The operator's rules for derivatives and for batches. Each runs a derived program, so they compose in any order."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.autograd.forward_ad import unpack_dual

from jaxqp.torch._operator import NAME, find, operator, run
from jaxqp.torch._program import Places, Program

_LEVELS = 64
"""How deep `is_grads_batched` can nest."""


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(program: Program, moving: Places, ticket: Any, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(_below_autograd(program.key, tensors, moving, ticket))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[torch.Tensor, ...]) -> None:
        ctx.program, _, _, *tensors = inputs
        ctx.results = len(output)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors, output[-1])
        ctx.save_for_forward(*tensors)

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, *cotangents: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        *tensors, ticket = ctx.saved_tensors
        moving = tuple(k for k, needed in enumerate(ctx.needs_input_grad[3:]) if needed)
        used = {k: cotangent for k, cotangent in enumerate(cotangents) if cotangent is not None}
        gradients = run(ctx.program.reverse(moving, tuple(used)), [*used.values(), *tensors], ticket) if used else ()
        found = dict(zip(moving, gradients, strict=False))
        return None, None, None, *(found.get(k) for k in range(len(tensors)))

    @staticmethod
    def jvp(ctx: Any, *tangents: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        moving = {
            k: t for k, t in enumerate(tangents[3:]) if t is not None and (t.is_floating_point() or t.is_complex())
        }
        found = run(ctx.program.forward(tuple(moving)), [*moving.values(), *ctx.saved_tensors])
        return tuple(found.get(k) for k in range(ctx.results))

    @staticmethod
    def vmap(_: Any, axes: Sequence[int | None], program: Program, *rest: Any) -> tuple[Any, Any]:
        *results, ticket = operator(program.mapped(tuple(axes[3:])).key, rest[2:], (), None)
        return (*results, ticket), (*[0] * len(results), None)


def _below_autograd(*args: Any) -> list[torch.Tensor]:
    with torch._C._AutoDispatchBelowAutograd():
        return operator(*args)


@torch.compiler.disable
def _if_differentiated(key: str, tensors: list[torch.Tensor], moving: list[int], ticket: Any) -> list[torch.Tensor]:
    """A plain backward pass has nothing to record, and so saves the time of an `autograd.Function`."""
    recording = torch.is_grad_enabled()
    needed = any((recording and t.requires_grad) or unpack_dual(t).tangent is not None for t in tensors)
    return (_differentiable if needed else _below_autograd)(key, tensors, moving, ticket)


@torch.compiler.disable
def _differentiable(key: str, tensors: list[torch.Tensor], moving: list[int], ticket: Any) -> list[torch.Tensor]:
    if torch.is_grad_enabled():
        moving = [k for k, tensor in enumerate(tensors) if tensor.requires_grad] or moving
    try:
        return list(_Operation.apply(find(key), tuple(moving), ticket, *tensors))
    except RuntimeError as error:
        if "Functionalize rule" in str(error):
            raise NotImplementedError(
                "jaxqp.torch cannot run under torch.func.functionalize. Use torch.export."
            ) from error
        raise


def _batched(key: str, tensors: list[torch.Tensor], moving: list[int], ticket: Any) -> list[torch.Tensor]:
    """The rule for autograd's own `vmap`, which serves `is_grads_batched` and `vectorize=True`."""
    for level in reversed(range(_LEVELS)):
        # A tensor without a batch axis at this level is given one, of the size that we ask for.
        bare = [torch._remove_batch_dim(tensor, level, 0, 0) for tensor in tensors]
        axes = tuple(
            0 if len(torch._remove_batch_dim(tensor, level, 1, 0)) == len(own) else None
            for tensor, own in zip(tensors, bare, strict=True)
        )
        if 0 in axes:
            break
    tensors = [tensor if axis is None else own for tensor, own, axis in zip(tensors, bare, axes, strict=True)]
    *results, ticket = operator(find(key).mapped(axes).key, tensors, (), None)
    return [*(torch._add_batch_dim(result, 0, level) for result in results), ticket]


torch.library.impl(NAME, "Autograd", _if_differentiated)
torch.library.impl(NAME, "FuncTorchDynamicLayerFrontMode", _differentiable)
torch.library.impl(NAME, "Batched", _batched)
