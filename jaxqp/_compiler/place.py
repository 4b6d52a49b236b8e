"""Give each array that outlasts its loop an offset in the workspace.

This is register allocation, with arrays for registers. An array's life is the set of steps at whose end it is needed.
A carry, a branch's result or an update shares the place of the array that flows into it wherever their lives do not
overlap, and so needs no copy. Arrays of one type whose lives do not overlap then take turns in one place.
"""

from collections.abc import Callable, Iterable, Iterator

from jaxqp._compiler.fuse import Step
from jaxqp._compiler.graph import CONTROL, Node, reads

_ALIGNMENT = 64


def moves(node: Node, k: int) -> list[tuple[Node, Node]]:
    """The results of a cond or a while, each with the k-th value that flows into it."""
    return [(out, out.args[k]) for out in node.outs if out.args[k].op != "undefined" and out.args[k] is not out]


def changed_in_place(step: Step) -> list[tuple[Node, Node]]:
    """The updates and scatters of a loop, each with the array that it starts from."""
    return [(n, n.args[1]) for n in step.nodes if n.op in ("update", "scatter") and n.args[1].op != "undefined"]


def needed_by(steps: Iterable[Step]) -> Iterator[Node]:
    """All that the steps read."""
    for step in steps:
        for node in step.nodes:
            yield from (source for source, _ in reads(node))
            yield from (value for out in node.outs for value in out.args if not value.lazy)
        yield from (base for _, base in changed_in_place(step))
        for block in step.blocks:
            yield from needed_by(block)


class Places:
    def __init__(self, steps: list[Step], kept: Iterable[Node], size_of: Callable[[Node], int]) -> None:
        """`kept` are the arrays that are read after these steps."""
        self._lives: dict[Node, int] = {}
        self._flows: list[tuple[int, Node, Node]] = []
        self._now, self._own = 1, set(_written(steps))
        self._walk(steps, self._own.intersection(kept), 0)

        leaders = self._coalesce()
        slots: dict[object, list[list[int]]] = {}
        self.size, offsets = 0, {}
        for node in dict.fromkeys(leaders.values()):
            life, alike = self._lives[node], slots.setdefault((node.shape, node.kind, node.varying), [])
            slot = next((slot for slot in alike if not slot[1] & life), None)
            if slot is None:
                alike.append(slot := [self.size, 0])
                self.size += -(-size_of(node) // _ALIGNMENT) * _ALIGNMENT
            offsets[node] = slot[0]
            slot[1] |= life
        self.offsets = {node: offsets[leader] for node, leader in leaders.items()}

    def _mark(self, nodes: Iterable[Node]) -> None:
        """These are all needed at one step."""
        for node in nodes:
            self._lives[node] = self._lives.get(node, 0) | self._now
        self._now <<= 1

    def _move(self, pairs: list[tuple[Node, Node]], live: set[Node], written: Iterable[Node], depth: int) -> set[Node]:
        self._mark(live)
        self._flows += [(depth, *pair) for pair in pairs]
        return live.difference(written).union(source for _, source in pairs)

    def _walk(self, steps: list[Step], live: set[Node], depth: int) -> set[Node]:
        """From the arrays that are needed after the steps, those that are needed before them."""
        for step in reversed(steps):
            node = step.nodes[0]
            if node.op == "cond":
                ends = [self._move(moves(node, k), live, node.outs, depth) for k in range(len(step.blocks))]
                live = self._own.intersection(source for source, _ in reads(node))
                for block, end in zip(step.blocks, ends, strict=True):
                    live |= self._walk(block, end, depth)
            elif node.op == "while":
                (body,), moved = step.blocks, moves(node, 1)
                outer = self._own.intersection([*needed_by(body), *(value for _, value in moved)]) - {*_written(body)}
                around = outer.union(live, node.outs)
                self._walk(body, self._move(moved, around, [out for out, _ in moved], depth + 1), depth + 1)
                live = self._move(moves(node, 0), around, node.outs, depth)
            else:
                live = self._step(step, live, depth)
        return live

    def _step(self, step: Step, live: set[Node], depth: int) -> set[Node]:
        """A loop that visits each entry once may write over an array whose entry it has just read for the last time."""
        made, bases = {each for node in step.nodes for each in (node, *node.outs)}, changed_in_place(step)
        used = [pair for node in step.nodes for pair in reads(node) if pair[0] in self._own and pair[0] not in made]
        once = step.shape is not None and not (step.axes and len(step.shape) > 1)
        once = once and not any(node.op in ("update", "scatter") for node in step.nodes)
        self._mark([*live, *step.nodes[0].outs, *(source for source, direct in used if not (direct and once))])
        self._flows += [(depth, *pair) for pair in bases]
        return (live - made).union((source for source, _ in used), (base for _, base in bases))

    def _coalesce(self) -> dict[Node, Node]:
        """The array whose place each one shares. Flows in inner loops come first, since their copies cost most."""
        leaders = {node: node for node in self._lives}

        def leader(node: Node) -> Node:
            while leaders[node] is not node:
                node = leaders[node]
            return node

        for _, target, source in sorted(self._flows, key=lambda flow: -flow[0]):
            target, source = leader(target), leader(source)
            if not self._lives[target] & self._lives[source]:
                leaders[source] = target
                self._lives[target] |= self._lives[source]
        return {node: leader(node) for node in leaders}


def _written(steps: Iterable[Step]) -> Iterator[Node]:
    for step in steps:
        for node in step.nodes:
            if node.op not in (*CONTROL, "routine", "output") and (node.op != "input" or node.varying):
                yield node
            yield from node.outs
        for block in step.blocks:
            yield from _written(block)
