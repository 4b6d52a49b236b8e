"""Group the nodes into loops. Nodes of one shape share a loop, as late as their readers allow."""

from __future__ import annotations

from dataclasses import dataclass, field

from jaxqp._compiler.graph import CONTROL, Node, Region, Shape, domain, reads

_WHOLE = ("reduce", "update", "scatter")
"""These have a value only once their loop has ended."""


@dataclass
class Step:
    """A loop, or without a `shape` one node that stands alone."""

    nodes: list[Node]
    shape: Shape | None = None
    varying: bool = False
    axes: tuple[int, ...] | None = None
    """Those that its reductions run over."""
    blocks: list[list[Step]] = field(default_factory=list)
    """The steps of a cond's branches, or of a while's body."""


def with_copies(region: Region, *, shared: bool) -> None:
    """Copy each value that has to lie in the workspace, with the lanes of its reader, and does not."""
    nodes: list[Node] = []

    def copied(value: Node, varying: bool, into: list[Node], *, changed: bool = True) -> Node:
        outside = value.op == "const" or (value.op == "input" and not value.varying)
        fits = not changed or (value.varying, value.shared) == (varying, shared)
        if (fits and not value.lazy and not outside) or (changed and value.op == "undefined"):
            return value
        into.append(Node("copy", [value], value.shape, value.kind))
        into[-1].varying, into[-1].shared = varying if changed else value.varying, shared
        return into[-1]

    for node in region.nodes:
        for inner in node.regions:
            with_copies(inner, shared=shared)
        if node.op == "cond":
            node.args = [copied(node.args[0], False, nodes, changed=False)]
        if node.op in CONTROL:
            places = [nodes] * (node.op == "while") + [inner.nodes for inner in node.regions]
            for out in node.outs:
                out.args = [copied(value, out.varying, into) for value, into in zip(out.args, places, strict=True)]
        elif node.op == "routine":
            node.args = [copied(value, node.varying, nodes, changed=False) for value in node.args]
        elif node.op in ("update", "scatter"):
            node.args[1] = copied(node.args[1], node.varying, nodes)
        elif node.op == "output" and node.varying:
            node.args[0] = copied(node.args[0], True, nodes)
        nodes.append(node)
    region.nodes = nodes


def fuse(region: Region) -> list[Step]:
    """No node moves past a branch or a loop, which would keep the old state alive beside the new."""
    steps: list[Step] = []  # The last comes first.
    latest: dict[Node, int] = {}
    barrier = 0
    for node in reversed(region.nodes):
        if node.op in (*CONTROL, "routine", "input") or (node.op == "output" and node.varying):
            at = len(steps)
            steps.append(Step([node], blocks=[fuse(inner) for inner in node.regions]))
            barrier = len(steps) if node.regions else barrier
        else:
            at = _join(steps, node, max(latest.get(node, 0), barrier))
        for source, direct in [*reads(node), *((base, False) for base in node.args[1:2] if node.op in _WHOLE)]:
            source = source.data if source.op == "result" else source
            latest[source] = max(latest.get(source, 0), at + (not direct or source.op in _WHOLE))
    for step in steps:
        step.nodes.reverse()
    return steps[::-1]


def _join(steps: list[Step], node: Node, first: int) -> int:
    """Put the node into the first of these steps that can take it, or into a new one."""
    shape, axes = domain(node), node.data[1] if node.op == "reduce" else None
    varying = node.varying or node.op.startswith("lanes")
    for at in range(first, len(steps)):
        step = steps[at]
        if step.shape != shape or (shape and step.varying != varying):
            continue
        # A loop that reduces may pass over an entry twice, and a scatter would then add it twice.
        clashes = (node.op == "scatter" and step.axes) or (axes and any(n.op == "scatter" for n in step.nodes))
        if (axes is None or step.axes in (None, axes)) and not (clashes and len(shape) > 1):
            step.nodes.append(node)
            step.axes = axes or step.axes
            return at
    steps.append(Step([node], shape, varying, axes))
    return len(steps) - 1
