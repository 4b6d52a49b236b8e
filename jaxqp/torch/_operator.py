"""The PyTorch operator that runs a `Program`, so that PyTorch's dispatcher and tracers see every call.

It returns the program's results and then a *ticket*. If some arguments are `moving`, the ticket stands for the
derivative in them, which lives as long as the ticket's memory. So autograd saves and frees it as it does any tensor.
A `Reverse` that is given the ticket does not run the function again. One that is given none, or a stale one, does.

`torch.library.custom_op` would give such an operator no forward mode and no `torch.func.grad`, so `_autograd` registers
those rules itself.
"""

import secrets
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import torch
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from jaxqp.torch._program import PROGRAMS, Program, Reverse
from jaxqp.torch._shapes import predict
from jaxqp.torch._transfer import device_of, jax_device, to_jax, to_torch, torch_dtype

NAME = "jaxqp::run"
torch.library.define(
    NAME, "(str key, Tensor[] tensors, int[] moving, Tensor? ticket) -> Tensor[]", tags=torch.Tag.cudagraph_unsafe
)
operator = torch.ops.jaxqp.run.default


class _Ticket(np.ndarray):
    """The memory of a ticket, which holds a random number."""

    linear: Any


_TICKETS: "weakref.WeakValueDictionary[Any, _Ticket]" = weakref.WeakValueDictionary()
_TRACED: set[Program] = set()
"""The programs that a graph may name. Nothing tells us when the graph is gone."""


@torch.compiler.disable
def run(program: Program, tensors: Sequence[torch.Tensor], ticket: torch.Tensor | None = None) -> Any:
    """The program's results, as a pytree of tensors."""
    if is_in_torch_dispatch_mode() or torch.jit.is_tracing():
        _TRACED.add(program)
    _, structure = predict(program, tensors)
    return jax.tree.unflatten(structure, operator(program.key, tensors, (), ticket)[:-1])


def find(key: str) -> Program:
    if (program := PROGRAMS.get(key)) is None:
        raise RuntimeError(
            "A graph that calls jaxqp.torch runs only in the process that traced it, since it holds no JAX code. "
            "Save the module itself, and trace it again after loading."
        )
    return program


@torch.compiler.disable
def _execute(key: str, tensors: list[torch.Tensor], moving: list[int], ticket: Any) -> list[torch.Tensor]:
    program, device = find(key), device_of(tensors)
    number = secrets.randbits(63)
    issued = np.array(number, np.int64).view(_Ticket)
    with program.on(jax_device(device)):
        arrays = [to_jax(tensor) for tensor in tensors]
        if isinstance(program, Reverse) and (saved := _redeemed(ticket, program)) is not None:
            results = program.pull_back(saved.linear, *arrays)
        elif moving:
            results, issued.linear = program.linearize(tuple(moving), *arrays)
            _TICKETS[number, program, *moving] = issued
        else:
            results = jax.tree.leaves(program.run(*arrays))
        return [*to_torch(results, device), torch.from_numpy(issued)]


def _redeemed(ticket: torch.Tensor | None, program: Reverse) -> _Ticket | None:
    return None if ticket is None else _TICKETS.get((ticket.item(), program.source, *program.moving))


def _fake(key: str, tensors: list[torch.Tensor], moving: list[int], ticket: Any) -> list[torch.Tensor]:
    (results, _), device = predict(find(key), tensors), device_of(tensors)
    empty = [torch.empty(shape, dtype=torch_dtype(dtype), device=device) for shape, dtype in results]
    return [*empty, torch.empty((), dtype=torch.int64, device="cpu")]


torch.library.impl(NAME, "default", _execute)
torch.library.register_fake(NAME, _fake)
