"""The passes, in their order."""

import math
from collections.abc import Sequence
from typing import Any

from jaxqp._compiler import machine as target
from jaxqp._compiler.code import Module
from jaxqp._compiler.emit import Axes, emit
from jaxqp._compiler.fuse import fuse, with_copies
from jaxqp._compiler.graph import Node, Region, domain
from jaxqp._compiler.kernel import Kernel, version
from jaxqp._compiler.machine import Machine
from jaxqp._compiler.read import kind_of, read
from jaxqp._compiler.share import hoist, mark_varying
from jaxqp._compiler.simplify import Builder, prune


def build(
    jaxpr: Any, operands: Sequence[Axes], batch_axes: int, *, lanes: bool, machine: Machine, checked: bool = False
) -> Kernel:
    """Compile the closed jaxpr of one problem for a batch, of whose axes each operand has some and each result all.

    With `lanes`, a group of problems fills the vectors, unless each has indices or branches of its own. Otherwise
    the neighbouring entries of one problem do.
    """
    body, prologue = _graph(jaxpr, operands, lanes), Region()
    prune(body)
    if not mark_varying(body):
        return build(jaxpr, operands, batch_axes, lanes=False, machine=machine, checked=checked)
    work = sum(_work(node) for region in body.walk() for node in region.nodes) / machine.width
    if batch_axes:
        hoist(body, prologue)
    with_copies(prologue, shared=True)
    with_copies(body, shared=False)
    module = Module(machine, machine.width if lanes else 1, checked=checked)
    buffers = [*operands, *[(True,) * batch_axes] * len(jaxpr.out_avals)]
    sizes = emit(module, fuse(prologue), fuse(body), buffers)
    code = target.object_code(module.text(), machine)
    return Kernel(code, machine, module.lanes, batch_axes, *sizes, int(work), version())


def _graph(jaxpr: Any, operands: Sequence[Axes], lanes: bool) -> Region:
    """Flags are bytes in XLA's buffers."""
    b, inputs = Builder(lanes=lanes), []
    for k, (variable, axes) in enumerate(zip(jaxpr.jaxpr.invars, operands, strict=True)):
        kind = kind_of(variable)
        node = b.add("input", [], variable.aval.shape, "i8" if kind == "i1" else kind, k)
        if node.size:
            node.varying, node.shared = lanes and any(axes), bool(axes) and not any(axes)
        inputs.append(b.map("convert", [node], kind))
    for k, result in enumerate(read(b, jaxpr, inputs), len(inputs)):
        if result.size:
            result = b.map("convert", [result], "i8") if result.kind == "i1" else result
            b.append(Node("output", [result], result.shape, result.kind, k)).varying = lanes
    return b.region


def _work(node: Node) -> float:
    return node.data.work if node.op == "routine" else math.prod(domain(node))
