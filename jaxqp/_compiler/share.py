"""Find what differs among the lanes, and move what a batch shares into a prologue that runs once."""

from collections.abc import Iterator

from jaxqp._compiler.graph import CONTROL, Node, Region, sources

_UNIFORM = ("lanes_or", "lanes_min")


def mark_varying(body: Region) -> bool:
    """A node varies if anything that flows into it does. Returns whether the lanes can go the same way throughout."""
    readers: dict[Node, list[Node]] = {}
    pending = [each for region in body.walk() for node in region.nodes for each in (node, *node.outs)]
    nodes = set(pending)
    while pending:
        node = pending.pop()
        for arg in [node.data] if node.op == "result" and node.data.op == "routine" else node.args:
            readers.setdefault(arg, []).append(node)
            pending += [] if arg in nodes else [arg]
            nodes.add(arg)
    pending = [node for node in nodes if node.varying or node.op == "lanes_postpone"]
    while pending:
        node = pending.pop()
        node.varying = True
        if node.op in CONTROL or any(index.varying for index in _indices(node)):
            return False
        pending += [reader for reader in readers.pop(node, []) if reader.op not in _UNIFORM]
    return True


def _indices(node: Node) -> list[Node]:
    return node.args[:1] if node.op == "take" else node.args[2:] if node.op in ("update", "scatter") else []


def hoist(region: Region, prologue: Region) -> None:
    """A branch or a loop moves whole if it can. Otherwise its own nodes move, and may then run needlessly."""
    kept = []
    for node in region.nodes:
        inside = [each for inner in node.regions for part in inner.walk() for each in part.nodes]
        own = {each for part in (node, *inside) for each in (part, *part.outs)}
        if all(map(_may_move, (node, *inside))) and all(x.shared or x in own for x in _operands(own)):
            prologue.nodes.append(node)
            for each in own:
                each.shared = True
            continue
        kept.append(node)
        for inner in node.regions:
            hoist(inner, prologue)
    region.nodes = kept


def _may_move(node: Node) -> bool:
    if node.op == "routine":
        return not node.data.private
    return node.shared if node.op == "input" else node.op not in ("output", "lanes_postpone")


def _operands(nodes: set[Node]) -> Iterator[Node]:
    return (source for node in nodes for arg in node.args for source, _ in sources(arg) if source.op != "const")
