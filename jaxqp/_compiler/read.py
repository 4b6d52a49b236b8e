"""Read a jaxpr into the graph, with one rule for each of JAX's primitives."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core

from jaxqp._compiler.graph import KINDS, Affine, Node, Region, along, identity
from jaxqp._compiler.operations import OPERATIONS
from jaxqp._compiler.simplify import Builder, known

RULES: dict[str, Callable[..., Any]] = {}
"""`rule(builder, equation, *operands)` gives a node, or a list of them."""


def rule(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def read(b: Builder, function: Any, operands: Sequence[Node]) -> list[Node]:
    """The results of a jaxpr, which may be closed."""
    jaxpr, constants = getattr(function, "jaxpr", function), getattr(function, "consts", [])
    nodes = {v: b.const(value, kind_of(v)) for v, value in zip(jaxpr.constvars, constants, strict=True)}
    nodes.update(zip(jaxpr.invars, operands, strict=True))

    def node(atom: Any) -> Node:
        return b.const(atom.val, kind_of(atom)) if isinstance(atom, core.Literal) else nodes[atom]

    for equation in jaxpr.eqns:
        if equation.primitive.name not in RULES:
            raise _unsupported(f"the primitive {equation.primitive.name!r}")
        found = RULES[equation.primitive.name](b, equation, *map(node, equation.invars))
        nodes.update(zip(equation.outvars, found if isinstance(found, list) else [found], strict=True))
    return [node(atom) for atom in jaxpr.outvars]


def kind_of(variable: Any) -> str:
    if variable.aval.dtype not in _KINDS:
        raise _unsupported(f"the dtype {variable.aval.dtype}")
    return _KINDS[variable.aval.dtype]


_KINDS = {np.dtype(name): kind for name, kind in KINDS.items()}


def _unsupported(what: str) -> NotImplementedError:
    return NotImplementedError(f"jaxqp's compiler has no rule for {what}. engine='jax' needs none.")


def _shape(e: Any) -> tuple[int, ...]:
    return e.outvars[0].aval.shape


# Operations on entries.

_RENAMED = {"convert_element_type": "convert", "bitcast_convert_type": "bitcast", "add_any": "add"}


@rule(*OPERATIONS, *_RENAMED)
def _entries(b: Builder, e: Any, *operands: Node) -> Node:
    op, kind = _RENAMED.get(e.primitive.name, e.primitive.name), kind_of(e.outvars[0])
    return b.map({"max": "or", "min": "and"}.get(op, op) if kind == "i1" else op, operands, kind)


@rule("select_n")
def _select(b: Builder, e: Any, which: Node, *cases: Node) -> Node:
    if which.kind != "i1":
        raise _unsupported("a select_n on integers")
    return b.map("select", [which, cases[1], cases[0]], cases[0].kind)


@rule("clamp")
def _clamp(b: Builder, _: Any, least: Node, x: Node, most: Node) -> Node:
    return b.map("min", [b.map("max", [x, least], x.kind), most], x.kind)


@rule("integer_pow", "square")
def _power(b: Builder, e: Any, x: Node) -> Node:
    exponent, one = e.params.get("y", 2), b.full(x.shape, 1, x.kind)
    power = functools.reduce(lambda *pair: b.map("mul", pair, x.kind), [x] * abs(exponent), one)
    return power if exponent >= 0 else b.map("div", [one, power], x.kind)


@rule("iota")
def _iota(b: Builder, e: Any) -> Node:
    count = b.add("iota", [], _shape(e), "i64", e.params["dimension"], lazy=True)
    return b.add("convert", [count], _shape(e), kind_of(e.outvars[0]), lazy=True)


# Views and updates.

RULES["stop_gradient"] = RULES["copy"] = RULES["reshard"] = lambda b, e, x: x
RULES["broadcast_in_dim"] = lambda b, e, x: b.broadcast(x, _shape(e), e.params["broadcast_dimensions"])
RULES["transpose"] = lambda b, e, x: b.broadcast(x, _shape(e), np.argsort(e.params["permutation"]).tolist())
RULES["reshape"] = RULES["squeeze"] = lambda b, e, x: b.reshape(x, _shape(e))
RULES["diagonal"] = lambda b, e, x: b.view(x, _shape(e), identity(_shape(e)) * 2)
RULES["concatenate"] = lambda b, e, *parts: b.concatenate(parts, e.params["dimension"], _shape(e))
RULES["empty"] = lambda b, e: b.undefined(_shape(e), kind_of(e.outvars[0]))


@rule("slice")
def _slice(b: Builder, e: Any, x: Node) -> Node:
    pairs = zip(e.params["start_indices"], e.params["strides"] or itertools.repeat(1), strict=False)
    return b.view(x, _shape(e), [along(_shape(e), axis, *pair) for axis, pair in enumerate(pairs)])


def _with(shape: tuple[int, ...], axis: int, length: int) -> tuple[int, ...]:
    return (*shape[:axis], int(length), *shape[axis + 1 :])


@rule("split", "unstack")
def _split(b: Builder, e: Any, x: Node) -> list[Node]:
    axis, start, parts = e.params["axis"], 0, []
    for length, variable in zip(e.params.get("sizes", itertools.repeat(1)), e.outvars, strict=False):
        shape = _with(x.shape, axis, length)
        part = b.view(x, shape, [along(shape, k, start * (k == axis)) for k in range(len(shape))])
        parts.append(b.reshape(part, variable.aval.shape))
        start += int(length)
    return parts


@rule("stack")
def _stack(b: Builder, e: Any, *parts: Node) -> Node:
    axis = e.params["axis"]
    return b.concatenate([b.reshape(part, _with(_shape(e), axis, 1)) for part in parts], axis, _shape(e))


@rule("pad")
def _pad(b: Builder, e: Any, x: Node, filler: Node) -> Node:
    for axis, (before, after, between) in enumerate(e.params["padding_config"]):
        if between or min(before, after) < 0:
            raise _unsupported("padding that is negative or between entries")
        first, last = (b.broadcast(filler, _with(x.shape, axis, length)) for length in (before, after))
        x = b.concatenate([first, x, last], axis, _with(x.shape, axis, _shape(e)[axis]))
    return x


def _clipped(b: Builder, index: Node, last: int) -> Node:
    return _clamp(b, None, b.const(0, index.kind), index, b.const(last, index.kind))


@rule("dynamic_update_slice")
def _update(b: Builder, e: Any, whole: Node, part: Node, *starts: Node) -> Node:
    if not part.size:
        return whole
    dynamic, index = list[Node](), list(identity(part.shape))
    for axis, start in enumerate(starts):
        start = _clipped(b, start, whole.shape[axis] - part.shape[axis])
        if known(start) is None:
            index[axis] = Affine(0, (*index[axis].terms, (len(starts) + len(dynamic), 1)))
            dynamic.append(start)
        else:
            index[axis] = index[axis]._replace(offset=int(known(start)))
    return b.add("update", [part, whole, *dynamic], whole.shape, whole.kind, tuple(index))


def _positions(b: Builder, e: Any, vector: Node, indices: Node, shape: tuple[int, ...]) -> Node:
    if len(vector.shape) != 1 or indices.shape != (*shape, 1) or e.params["mode"] != lax.GatherScatterMode.CLIP:
        raise _unsupported(f"a {e.primitive.name} that is not on single entries of a vector, with mode='clip'")
    return b.reshape(indices, shape)


@rule("gather")
def _gather(b: Builder, e: Any, vector: Node, indices: Node) -> Node:
    return b.add("take", [_positions(b, e, vector, indices, _shape(e)), vector], _shape(e), vector.kind)


@rule("scatter-add", "scatter-min")
def _scatter(b: Builder, e: Any, vector: Node, indices: Node, terms: Node) -> Node:
    indices = _positions(b, e, vector, indices, terms.shape)
    operation = e.primitive.name.removeprefix("scatter-")
    return b.add("scatter", [terms, vector, indices], vector.shape, vector.kind, operation) if terms.size else vector


# Reductions.


@rule("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or")
def _reduce(b: Builder, e: Any, x: Node) -> Node:
    operation = e.primitive.name.removeprefix("reduce_").replace("sum", "add")
    operation = {"max": "or", "min": "and"}.get(operation, operation) if x.kind == "i1" else operation
    return b.reduce(operation, x, e.params["axes"])


@rule("dot_general")
def _dot(b: Builder, e: Any, left: Node, right: Node) -> Node:
    """A sum over the operands' axes, in an order that reads along their rows."""
    (mine, theirs), (batch, _) = e.params["dimension_numbers"]
    if batch:
        raise _unsupported("a product with batch axes")
    names = [[(side, k) for k in range(len(x.shape))] for side, x in enumerate((left, right))]
    for own, other in zip(mine, theirs, strict=True):
        names[1][other] = names[0][own]
    order = list(dict.fromkeys(names[0] + names[1]))
    if len(right.shape) > 1 and len(right.shape) - 1 in theirs:
        order.append(order.pop(order.index(names[1][-1])))
    shape = tuple((left, right)[side].shape[k] for side, k in order)
    factors = [b.broadcast(x, shape, list(map(order.index, own))) for x, own in zip((left, right), names, strict=True)]
    return b.reduce("add", b.map("mul", factors, left.kind), sorted(order.index((0, k)) for k in mine))


@rule("across_lanes")
def _across_lanes(b: Builder, e: Any, x: Node) -> Node:
    operation = e.params["operation"]
    if b.lanes and known(x) is None:
        return b.add(f"lanes_{operation}", [x], (), x.kind)
    return b.const(False, "i1") if operation == "postpone" else x


# Calls and control.


@rule("jit", "closed_call", "eval_jaxpr", "custom_jvp_call")
def _call(b: Builder, e: Any, *operands: Node) -> list[Node]:
    return read(b, e.params.get("jaxpr") or e.params["call_jaxpr"], operands)


@rule("custom_linear_solve")
def _linear_solve(b: Builder, e: Any, *operands: Node) -> list[Node]:
    counts = e.params["const_lengths"]
    own = operands[counts.matvec + counts.vecmat :][: counts.solve]
    return read(b, e.params["jaxprs"].solve, [*own, *operands[sum(counts) :]])


def _result(owner: Node, args: Sequence[Node], variable: Any) -> Node:
    owner.outs.append(Node("result", args, variable.aval.shape, kind_of(variable), owner))
    return owner.outs[-1]


@rule("routine")
def _routine(b: Builder, e: Any, *operands: Node) -> list[Node]:
    node = b.append(Node("routine", operands, (), "", e.params["routine"]))
    results = [_result(node, [], variable) for variable in e.outvars]
    return [result if result.size else b.full(result.shape, 0, result.kind) for result in results]


@rule("cond")
def _cond(b: Builder, e: Any, index: Node, *operands: Node) -> list[Node]:
    if known(index) is not None:
        return read(b, e.params["branches"][known(index)], operands)
    node, values = Node("cond", [index], (), ""), []
    for k, branch in enumerate(e.params["branches"]):
        node.regions.append(Region())
        with b.inside(node.regions[-1]):
            if k == 1 and index.op == "convert" and index.args[0].kind == "i1":
                b.assume(index.args[0])
            values.append(read(b, branch, operands))
    b.append(node)
    return [
        each[0] if len(set(each)) == 1 or not each[0].size else _result(node, each, variable)
        for variable, *each in zip(e.outvars, *values, strict=True)
    ]


@rule("while")
def _while(b: Builder, e: Any, *operands: Node) -> list[Node]:
    """The test comes before the loop and at the end of its body, so that a loop is one region."""
    tested, used = e.params["cond_nconsts"], e.params["cond_nconsts"] + e.params["body_nconsts"]
    node, first = Node("while", [], (), ""), operands[used:]

    def test(carry: Sequence[Node]) -> Node:
        return read(b, e.params["cond_jaxpr"], [*operands[:tested], *carry])[0]

    carry = [_result(node, [x], variable) if x.size else x for x, variable in zip(first, e.outvars, strict=True)]
    node.args, node.regions = [_result(node, [test(first)], e.params["cond_jaxpr"].jaxpr.outvars[0])], [Region()]
    with b.inside(node.regions[0]):
        b.assume(test(carry))
        after = read(b, e.params["body_jaxpr"], [*operands[tested:used], *carry])
        for result, value in zip([*carry, *node.args], [*after, test(after)], strict=True):
            result.args += [value] * bool(value.size)
    b.append(node)
    return carry
